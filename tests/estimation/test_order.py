import numpy as np
import pytest
from scipy.signal import lfilter

from pgac_jax.estimation.order import choose_lags


def record(rows=400, delay=0, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(rows, 1))
    y = lfilter([0] * (delay + 1) + [1], [1, -1.5, 0.7], u + noise * rng.normal(size=u.shape), axis=0)
    return y + 300, u, np.ones(rows - 1, bool)


@pytest.mark.parametrize("delay", [0, 3, 10])
def test_noise_free_data_get_the_fewest_lags_that_fit(delay):
    y, u, linked = record(delay=delay)
    assert choose_lags(y, u, linked) == choose_lags(y, u[:-1], linked) == max(2, delay + 1)
    assert choose_lags(np.hstack([y, 2 * y, 0 * y]), u, linked) == max(2, delay + 1)


@pytest.mark.parametrize("seed", range(3))
def test_the_choice_is_that_of_separate_fits(seed):
    y, u, linked = record(delay=2, seed=seed)
    y += 0.3 * np.random.default_rng(9).normal(size=y.shape)
    t, scores = np.arange(19, 399), []
    for lags in range(1, 21):
        X = np.hstack([np.ones((380, 1)), *(signal[t - k] for k in range(lags) for signal in (y, u))])
        k = X.shape[1] + 1
        scores.append(380 * np.log(np.linalg.lstsq(X, y[t + 1])[1][0]) + 2 * k + 2 * k * (k + 1) / (380 - k - 1))
    assert choose_lags(y, u, linked, most=20) == 1 + np.argmin(scores)


def test_breaks_and_short_records_lower_the_cap():
    y, u, linked = record(delay=3)
    y[::20], linked[::20], linked[19::20] = np.nan, False, False
    assert choose_lags(y, u, linked) == 4
    assert choose_lags(y, u, linked & (np.arange(399) % 2 == 0)) == 1
    assert choose_lags(*record(rows=5)) == 1


def test_the_few_steps_of_a_long_log_are_seen():
    u = np.zeros((400_000, 1))
    u[1000:300_000] = 1
    assert choose_lags(lfilter([0] * 8 + [1], [1, -0.5], u, axis=0), u, np.ones(len(u) - 1, bool)) == 8


def test_the_lags_do_not_swallow_an_early_step():
    u = (np.arange(400.0) >= 5)[:, None] * 1.0
    y = lfilter([0, 1], [1, -0.9], u, axis=0) + 0.1 * np.random.default_rng(0).normal(size=u.shape)
    assert 1 < choose_lags(y, u, np.ones(399, bool)) <= 6

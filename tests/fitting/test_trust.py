import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.fitting import trust
from pgac_jax.fitting.summary import fit_text
from pgac_jax.fitting.trust import check_gain, find_order
from tests.fitting.plants import designed, recorded, simulated, true_radius


def test_no_destabilising_gain_passes_and_few_good_ones_are_doubted(monkeypatch):
    monkeypatch.setattr(trust, "draws", lambda _: 200)
    good, bad = [], []
    for delay in range(11):
        record = recorded(simulated(delay, seed=delay))
        order = find_order(record)
        assert order.dead_time.tolist() == [delay]
        for lags, R in ((1, 1), (1, 300), (2, 0.1), (3, 1), (order.lags, 1)):
            model, gain = designed(record, lags, R)
            stable = true_radius(gain, lags, delay) < 1
            assert stable or lags != order.lags
            (good if stable else bad).append(check_gain(record, model, gain, order).probability)
    assert len(bad) > 10 and max(bad) < 0.95
    assert len(good) > 10 and np.mean(np.less(good, 0.95)) <= 0.1


def test_the_verdict_says_what_to_do():
    found = pg.fit(simulated(3), inputs="u", states="y")
    assert true_radius(found.gain, 1, 3) > 1 and found.stability_probability < 0.05 and not found.trusted
    assert found.verdict.startswith("do not use") and f"call for {found.suggested_lags} lags" in found.verdict
    assert found.notes == [found.verdict] and "above 99" not in fit_text(found)


def test_a_short_log_confirms_nothing():
    found = pg.fit(simulated(10, rows=30), inputs="u", states="y")
    assert found.stability_probability <= 0.95 and not found.trusted and "above 99" not in fit_text(found)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_dead_time_beyond_the_usual_cap_is_found(noise):
    order = find_order(recorded(simulated(45, rows=1500, noise=noise)))
    assert order.dead_time.tolist() == [45] and 45 < order.lags <= 60


def test_a_periodic_input_bounds_the_lags():
    u = np.tile(np.random.default_rng(0).normal(size=7), 60)
    y = np.convolve(u, 0.5 ** np.arange(30))[:420] + 0.1 * np.random.default_rng(1).normal(size=420)
    record = recorded({"u": u[1:], "y": y[:-1]})
    order = find_order(record)
    assert order.lags <= 6 and check_gain(record, *designed(record, order.lags), order).lags <= 6


def test_the_small_gain_test_agrees_with_the_draws(monkeypatch):
    record = recorded(simulated(2, rows=2000))
    order, verdicts, certain = find_order(record), [], trust._is_certain
    monkeypatch.setattr(trust, "_is_certain", lambda *arguments: verdicts.append(certain(*arguments)))
    monkeypatch.setattr(trust, "draws", lambda _: 100)
    model, gain = designed(record, 1)
    shares = np.array([check_gain(record, model, k * gain, order).probability for k in np.linspace(0, 1, 12)])
    assert any(verdicts) and shares.min() == 0 and (shares[verdicts] == 1).all()

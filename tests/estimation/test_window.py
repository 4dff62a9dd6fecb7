import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.estimation.least_squares import excitation, fit_batch
from pgac_jax.estimation.transitions import Batch
from pgac_jax.estimation.window import Window, slide
from tests.helpers import K_OTHER, A, B, Q, R, paper_controller, relative, samples

LENGTH = 12


@jax.jit
def fits(x, u, x_next, usable):
    """After each sample from the twelfth on."""
    first = Batch(x[:LENGTH], u[:LENGTH], x_next[:LENGTH], jnp.ones_like(x[:LENGTH, 0]))

    def step(now, sample):
        now = slide(*now, *sample)
        return now, now[0]

    later = tuple(signal[LENGTH:] for signal in (x, u, x_next, usable))
    return jax.lax.scan(step, (fit_batch(first)[0], Window.of(first, LENGTH)), later)[1]


def error(found, x, u, x_next, usable, t, lane=()):
    """Of the fit, its noise and its covariance, against NumPy's on the latest usable samples up to t."""
    rows = np.flatnonzero(usable[: t + 1])[-LENGTH:]
    D, at = np.hstack([u, x])[rows], jax.tree.map(lambda leaf: np.asarray(leaf)[t - LENGTH][..., *lane], found)
    theta = np.linalg.lstsq(D, x_next[rows])[0]
    residuals = x_next[rows] - D @ theta
    expected = theta.T, residuals.T @ residuals, np.linalg.inv(D.T @ D), (x[rows] ** 2).sum(0), LENGTH
    return max(map(relative, (at.theta, at.scatter, at.factor @ at.factor.T, at.energy, at.weight), expected))


@pytest.mark.parametrize("hit", ["all", "x", "x_next", "fading"])
def test_it_stays_exact_over_a_long_run_and_after_a_burst(hit):
    x, u, x_next = samples(5000)
    usable = np.random.default_rng(1).random(5000) > 0.1
    usable[:LENGTH] = usable[100:130] = True
    x[~usable] = np.nan
    for signal in {"x": [x], "x_next": [x_next]}.get(hit, [x, u, x_next]):
        signal[100:130] *= (np.logspace(7, 0, 30) if hit == "fading" else np.r_[np.ones(29), 1e7])[:, None]
    found = fits(x, u, x_next, usable)
    clean = np.flatnonzero(usable[130:])[LENGTH - 1] + 130
    times = [*range(LENGTH, 100), *range(clean, 200), *range(200, 5000, 97)]
    assert max(error(found, x, u, x_next, usable, t) for t in times) < 1e-10


def test_each_lane_has_its_own_place_in_the_ring():
    lanes = [(*samples(80, seed), np.arange(80) % 13 != 12 - 2 * seed) for seed in range(3)]
    for lane in lanes:
        lane[3][:LENGTH] = True
    found = fits(*(np.stack(signal, -1) for signal in zip(*lanes, strict=True)))
    assert max(error(found, *lane, t, (k,)) for k, lane in enumerate(lanes) for t in range(LENGTH, 80)) < 1e-10


def test_a_window_without_excitation_is_flagged_keeps_its_model_and_recovers():
    x, u, x_next = samples(5000, noise=0.01)
    x_next[50:150] += (x[50:150] @ K_OTHER.T - u[50:150]) @ B.T
    u[50:150] = x[50:150] @ K_OTHER.T
    found = fits(x, u, x_next, usable := np.ones(5000, bool))
    low = np.asarray(jax.vmap(excitation)(found)[1])
    assert low[50 : 150 - LENGTH].all() and not low[: 50 - LENGTH].any() and not low[150:].any()
    assert relative(found.theta[149 - LENGTH], np.hstack([B, A])) < 0.5
    assert error(found, x, u, x_next, usable, 150 + LENGTH) < 1e-10


def test_a_window_that_cannot_work_is_refused_by_name():
    with pytest.raises(ValueError, match="window=4 is too short.* at least 5"):
        pg.AdaptiveLQR(Q, R, window=4).init(pg.Transitions(*samples()))
    with pytest.raises(ValueError, match="window=9 is too short.* at least 10"):
        pg.monte_carlo(pg.LinearPlant(A, B), pg.OutputFeedback(pg.AdaptiveLQR(Q, R, window=9), 2))
    with pytest.raises(ValueError, match="window and forgetting"):
        pg.AdaptiveLQR(Q, R, forgetting=0.9, window=50)


def test_a_saved_window_continues_bit_for_bit(tmp_path):
    controller, data = paper_controller(pg.Direct(0.05), pg.inverse_sqrt(0.1), window=15), samples(60)
    state = controller.init(pg.Transitions(*(signal[:20] for signal in data)))
    for t in range(20, 60):
        if t == 27:
            pg.save_state(tmp_path / "state", state)
        state = controller.update(state, *(signal[t] for signal in data))[0]
    again = pg.load_state(tmp_path / "state", controller)
    for t in range(27, 60):
        again = controller.update(again, *(signal[t] for signal in data))[0]
    np.testing.assert_array_equal(again.gain, state.gain)
    with pytest.raises(ValueError, match="window=15.*window=16"):
        pg.load_state(tmp_path / "state", paper_controller(pg.Direct(0.05), window=16))

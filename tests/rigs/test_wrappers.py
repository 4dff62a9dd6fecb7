"""Tracking and OutputFeedback."""

import chex
import jax
import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import A, B, Q, R, relative

OFFSET = np.array([1.0, -2.0, 0.5])
CALM = 0.8 * A
KEY = jax.random.key(0)


class Rig:
    """Records 40 offline samples, and then runs a controller."""

    def __init__(self, controller, outputs=3, noise=0.0):
        self.controller, self.outputs, self.noise = controller, outputs, noise
        self.rng, self.x, self.offset = np.random.default_rng(0), np.zeros(3), OFFSET
        self.log = [self.step(u) for u in self.rng.normal(size=(40, 2))]
        self.state = controller.init(pg.Transitions(*map(np.array, zip(*self.log, strict=True))))

    def step(self, u):
        before, self.x = self.x, CALM @ self.x + B @ u + self.offset + self.noise * self.rng.normal(size=3)
        return before[: self.outputs], u, self.x[: self.outputs]

    def run(self, steps, controller=None):
        controller = controller or self.controller
        for _ in range(steps):
            u = controller.act(self.state, self.x[: self.outputs], jax.random.key(len(self.log)))
            self.log.append(self.step(np.asarray(u)))
            self.state, self.info = controller.update(self.state, *self.log[-1])
        return self


def tracking(setpoint, probing=0.0, **options):
    return pg.Tracking(pg.AdaptiveLQR(Q, R, probing=probing), setpoint, **options)


def test_the_offset_is_that_of_batch_least_squares():
    rig = Rig(tracking([3, -1, None], probing=1.0, mean_rate=0), noise=0.1).run(30)
    x, u, x_next = map(np.array, zip(*rig.log, strict=True))
    batch = np.linalg.lstsq(np.column_stack([x, u, np.ones(70)]), x_next)[0].T
    assert relative(np.column_stack([rig.state.A, rig.state.B, rig.state.offset]), batch) < 1e-11


def test_a_set_point_is_held_without_steady_error_after_a_disturbance():
    rig = Rig(tracking([3, -1, None])).run(60)
    np.testing.assert_allclose(rig.x[:2], [3, -1], atol=1e-6)
    rig.offset = OFFSET + [0.5, 0.3, -0.4]
    np.testing.assert_allclose(rig.run(600).x[:2], [3, -1], atol=1e-3)


@pytest.mark.slow
def test_limits_hold_and_nothing_winds_up():
    limits = ([-6, -5], [6, 5])
    rig = Rig(tracking([300, -1, None], limits=limits)).run(500)
    applied = np.array([u for _, u, _ in rig.log])
    assert (abs(applied) <= limits[1]).all() and (abs(applied[-1]) == limits[1]).any()
    np.testing.assert_allclose(rig.run(30, tracking([3, -1, None], limits=limits)).x[:2], [3, -1], atol=1e-3)


def test_tracking_ignores_a_bad_sample():
    rig = Rig(tracking([3, -1, None])).run(3)
    state, info = rig.controller.update(rig.state, rig.x, np.array([np.inf, 0]), rig.x)
    chex.assert_trees_all_equal(state, rig.state)
    assert info.status == pg.Status.BAD_SAMPLE


OUTPUT_FEEDBACK = pg.OutputFeedback(pg.Tracking(pg.AdaptiveLQR([2.0, 1.0], R), [3, -1]), lags=4)


@pytest.mark.slow
def test_too_many_lags_on_noise_free_data_still_track():
    quiet = pg.OutputFeedback(pg.Tracking(pg.AdaptiveLQR([2.0, 1.0], R, probing=0.0), [3, -1]), lags=4)
    rig = Rig(OUTPUT_FEEDBACK, outputs=2).run(100)
    assert rig.info.ok
    np.testing.assert_allclose(rig.run(100, quiet).x[:2], [3, -1], atol=1e-5)


def test_no_history_with_a_bad_sample_in_it_is_learnt_from():
    rig = Rig(OUTPUT_FEEDBACK, outputs=2).run(5)
    y, u, _ = rig.step(np.ones(2))
    before = rig.state
    rig.state, info = OUTPUT_FEEDBACK.update(rig.state, y, u, np.full(2, np.nan))
    statuses = [info.status, *(rig.run(1).info.status for _ in range(3))]
    assert statuses == [pg.Status.BAD_SAMPLE] + [pg.Status.REFILLING] * 3
    chex.assert_trees_all_equal(rig.state.inner, before.inner)
    assert rig.run(1).info.ok


def test_no_online_history_spans_a_reset():
    rig = Rig(OUTPUT_FEEDBACK, outputs=2).run(5)
    rig.x = rig.x + 10
    assert [rig.run(1).info.status for _ in range(4)] == [pg.Status.REFILLING] * 3 + [pg.Status.OK]
    assert abs(rig.state.data.scatter).max() < 1e-18


def test_no_offline_history_spans_a_reset():
    log = Rig(OUTPUT_FEEDBACK, outputs=2).log
    state = OUTPUT_FEEDBACK.init(pg.Transitions(*map(np.array, zip(*log[20:], *log[:20], strict=True))))
    assert state.data.weight == 40 - 2 * 3
    assert abs(state.data.scatter).max() < 1e-18


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tracking(0, limits=(1, -1)), "low below high"),
        (lambda: Rig(tracking([1, 2])), "setpoint must be a number or have 3 entries"),
        (lambda: pg.Tracking(OUTPUT_FEEDBACK), r"OutputFeedback\(Tracking"),
        (lambda: pg.OutputFeedback(tracking(0), 0), "lags must be at least 1"),
        (lambda: Rig(pg.OutputFeedback(tracking(0), 10)), "too few offline samples: 10 lags"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

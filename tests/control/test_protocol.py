"""One protocol for every controller and every stack of wrappers."""

from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import pgac_jax as pg
from tests.helpers import scipy_lqr, slow

A, B = np.array([[0.9, 0.3], [-0.1, 0.7]]), np.array([[0.2], [1.0]])
Q, R = np.array([[2.0, 0.3], [0.3, 1.0]]), np.array([[0.7]])
PLANT, (P_STAR, K_STAR) = pg.LinearPlant(A, B, sensor_std=0.05), scipy_lqr(A, B, Q, R)
OFFLINE, STEPS = 40, 12


class Known(NamedTuple):
    gain: jax.Array


class Dithered(pg.Controller):
    Q: jax.Array
    R: jax.Array
    K: jax.Array
    size: float

    def init(self, data, gain=None):
        return Known(jnp.zeros((1, data.x.shape[1])).at[:, :2].set(self.K))

    def act(self, state, x, key):
        return state.gain @ x + self.size * jax.random.normal(key, (1,))

    def update(self, state, x, u, x_next):
        return state, None


def tracked(controller):
    return pg.Tracking(controller, [1.0, None], limits=(-3, 3), rate_limit=4.0)


QUIET, OWN = pg.AdaptiveLQR(Q, R, probing=0.0), Dithered(Q, R, K_STAR, 0.0)
STACKS = {
    "own": OWN,
    "bare": QUIET,
    "tracking": tracked(QUIET),
    "output feedback": pg.OutputFeedback(QUIET, 1),
    "supervised": pg.Supervised(QUIET, 0.5 * K_STAR),
    "all around an own one": pg.Supervised(pg.OutputFeedback(tracked(OWN), 2), 0.5 * K_STAR),
    "all": pg.Supervised(pg.OutputFeedback(tracked(QUIET), 2)),
}


def key(trial):
    return jax.random.fold_in(jax.random.key(0), trial)


@pytest.mark.parametrize("name", [name if name in ("own", "bare") else slow(name) for name in STACKS])
def test_every_way_of_running_gives_the_same_trial(name, tmp_path):
    controller = STACKS[name]
    run = pg.simulate(PLANT, controller, key(1), STEPS, OFFLINE)
    y, u = np.asarray(run.y), np.asarray(run.u)

    state = controller.init(pg.Transitions(y[:OFFLINE], u[:OFFLINE], y[1 : OFFLINE + 1]))
    for t in range(OFFLINE, OFFLINE + STEPS):
        np.testing.assert_allclose(controller.act(state, y[t], key(t)), u[t], atol=1e-7)
        state, _ = controller.update(state, y[t], u[t], y[t + 1])
        if t == OFFLINE + 3:
            pg.save_state(tmp_path / "state", state)
            chex.assert_trees_all_equal(loaded := pg.load_state(tmp_path / "state", controller), state)
            state = loaded
    np.testing.assert_allclose(state.gain, run.gains[-1], atol=1e-7)

    both = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), state)
    inputs = jax.jit(jax.vmap(controller.act, (0, 0, None)))(both, y[-2:], key(0))
    np.testing.assert_allclose(inputs[1], controller.act(state, y[-1], key(0)), atol=1e-7)

    study = pg.monte_carlo(PLANT, controller, 2, STEPS, OFFLINE)
    np.testing.assert_allclose(study.gain[1], run.gains[-1], atol=1e-7)
    assert study.mean_setpoint_cost[1] == pytest.approx(float(run.mean_setpoint_cost), rel=1e-7)


@pytest.mark.slow
def test_updates_of_the_whole_stack_pass_through_jit_and_vmap():
    controller = STACKS["all"]
    run = pg.simulate(PLANT, controller, key(1), STEPS, OFFLINE)
    y, u = np.asarray(run.y), np.asarray(run.u)
    both = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), run.state)
    states, infos = jax.jit(jax.vmap(controller.update, (0, None, None, 0)))(
        both, y[-1], u[-1], np.stack([y[-1], y[-1] * np.nan])
    )
    np.testing.assert_allclose(states.gain[0], controller.update(run.state, y[-1], u[-1], y[-1])[0].gain, atol=1e-9)
    assert infos.status[1] == pg.Status.BAD_SAMPLE and (states.gain[1] == run.state.gain).all()


@pytest.mark.parametrize("name", [name if name in ("bare", "all") else slow(name) for name in list(STACKS)[1:]])
def test_the_input_is_finite_and_within_limits_whatever_the_reading(name):
    controller = STACKS[name]
    state = pg.simulate(PLANT, controller, key(1), STEPS, OFFLINE).state
    for reading in (np.nan, np.inf, -1e308, 1e90):
        u = np.asarray(controller.act(state, np.array([reading, 1.0]), key(0)))
        assert np.isfinite(u).all() and (abs(u) <= 3 or not name.startswith(("all", "tracking")))


def test_the_optimal_gain_with_noise_costs_what_theory_says():
    plant, controller = pg.LinearPlant(A, B), Dithered(Q, R, K_STAR, 0.5)
    excess = 0.25 * (R + B.T @ P_STAR @ B).item()
    study = pg.monte_carlo(plant, controller, 256, 1000, protocol=pg.Protocol(reset=True))
    assert study.mean_cost.mean() == pytest.approx(np.trace(P_STAR) + excess, rel=0.02)
    assert study.quiet_regret.mean() == pytest.approx(1000 * excess, rel=0.05)
    assert abs(study.gap).max() < 1e-12 and len(set(study.mean_cost)) == 256
    run = pg.simulate(plant, controller, key(7), 1000, protocol=pg.Protocol(reset=True))
    assert float(run.mean_cost) == pytest.approx(study.mean_cost[7], rel=1e-10)


class Idle(pg.Controller):
    Q: float = 1.0
    R: float = 1.0

    def init(self, data, gain=None):
        return {"seen": jnp.zeros(data.x.shape[1])}

    def act(self, state, x, key):
        return jnp.zeros(1)

    def update(self, state, x, u, x_next):
        return {"seen": state["seen"] + x}, None


def test_a_controller_needs_no_gain(tmp_path):
    plant = pg.LinearPlant(A, B)
    study = pg.monte_carlo(plant, Idle(), 256, 1000, offline_steps=0)
    assert study.gain is None and study.gap is None and study.always_stable is None
    assert study.mean_cost.mean() == pytest.approx(
        np.trace(scipy.linalg.solve_discrete_lyapunov(A, np.eye(2))), rel=0.03
    )
    pg.save_state(tmp_path / "state", {"seen": np.arange(2.0)})
    assert pg.load_state(tmp_path / "state", Idle())["seen"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("method", "mistake", "message"),
    [
        ("act", lambda *_: jnp.zeros(2), r"Wrong.act must return an input of shape \(1,\), not shape \(2,\)"),
        ("update", lambda *_: ({"seen": jnp.zeros(3)}, None), r"state\['seen'\] changed shape from \(2,\) to \(3,\)"),
        ("update", lambda *_: ({}, None), "structure changed"),
        ("update", lambda _, state, *__: state, r"must return \(state, info\)"),
        ("init", lambda *_: Known(jnp.zeros((2, 1))), r"gain from Wrong.init must have shape \(1, 2\)"),
        ("init", lambda *_: {"name": "text"}, "must be a PyTree of arrays"),
    ],
)
def test_a_mistake_is_named(method, mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pg.simulate(PLANT, type(Idle)("Wrong", (Idle,), {method: mistake})(), key(0), 2)


def test_a_field_of_an_own_controller_can_be_tuned():
    tuning = pg.tune(PLANT, Dithered(Q, R, K_STAR, 2.0), 32, STEPS, settings="size", iterations=5, batch=4)
    assert tuning.tuned["size"] < 1.5 and tuning.after.mean_cost.mean() < tuning.before.mean_cost.mean()


def test_a_start_that_failed_under_jit_stays_visible():
    state = eqx.filter_jit(lambda data: QUIET.init(data, K_STAR))(
        pg.Transitions(*(np.zeros((9, k)) for k in (2, 1, 2)))
    )
    state, info = QUIET.update(state, np.ones(2), np.ones(1), np.ones(2))
    assert info.status == pg.Status.NOT_STARTED
    assert np.isnan(state.gain).all() and np.isnan(QUIET.act(state, np.ones(2), key(0))).all()

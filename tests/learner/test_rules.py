import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import pgac_jax as pg
from pgac_jax.control.part import Scope
from pgac_jax.estimation.transitions import Batch
from tests.helpers import (
    K_OTHER,
    K_STAR,
    P_STAR,
    A,
    B,
    Q,
    R,
    paper_controller,
    reference,
    relative,
    samples,
    scipy_lqr,
    slow,
)
from tests.learner import method

RULES = {
    "indirect": pg.Indirect(0.02),
    "direct": pg.Direct(0.05),
    "natural": pg.Natural(0.05),
    "gauss_newton": pg.GaussNewton(0.3),
    "one_shot": pg.OneShot(),
}
STEP_ZERO = pg.inverse_sqrt(0.0)


def follow(controller, data, offline=20, gain=None):
    state = controller.init(pg.Transitions(*(signal[:offline] for signal in data)), gain)
    states = [state]
    for sample in zip(*(signal[offline:] for signal in data), strict=True):
        states.append(controller.update(states[-1], *sample)[0])
    return states


def scanned(learn, state, data):
    def step(state, sample):
        state, _ = learn(state, *sample)
        return state, state.gain

    return jnp.concatenate([state.gain[None], jax.lax.scan(step, state, tuple(signal[20:] for signal in data))[1]])


@jax.jit
def start_under_vmap(controller, data):
    return jax.vmap(lambda *data: controller.init(pg.Transitions(*(signal[:20] for signal in data))))(*data)


@jax.jit
def learn_under_vmap(controller, states, data):
    return jax.vmap(lambda state, data: scanned(controller.update, state, data))(states, data)


@jax.jit
def start_on_tiles(controller, data):
    return controller.start(
        Batch(*(signal[:20] for signal in data), jnp.ones((20, 2))), None, jnp.zeros((2, 2), jnp.uint32), Scope(3)
    )[0]


@jax.jit
def learn_on_tiles(controller, state, data):
    return scanned(lambda *sample: controller.learn(*sample, jnp.ones(2, bool), Scope(3)), state, data)


@pytest.mark.parametrize("name", [name if name in ("indirect", "direct") else slow(name) for name in RULES])
@pytest.mark.parametrize(("scale", "forgetting"), [(0.0, 1.0), (0.1, 0.97)])
def test_each_rule_follows_the_paper_eagerly_under_vmap_and_on_tiles(name, scale, forgetting):
    data, rule = samples(40), RULES[name]
    stacked = tuple(np.stack([signal, -signal]) for signal in data)
    tiles = tuple(np.moveaxis(signal, 0, -1) for signal in stacked)
    controller, starter = (
        paper_controller(each, pg.inverse_sqrt(scale), forgetting=forgetting) for each in (rule, pg.OneShot())
    )
    expected = method.gains(name, float(getattr(rule, "step", 0)), scale, Q, R, *data, forgetting=forgetting)
    for gains in (
        [state.gain for state in follow(controller, data)],
        learn_under_vmap(controller, start_under_vmap(starter, stacked), stacked)[1],
        learn_on_tiles(controller, start_on_tiles(starter, tiles), tiles)[..., 1],
    ):
        np.testing.assert_allclose(gains, expected, rtol=0, atol=1e-10)


def test_the_transcription_replays_the_recorded_runs():
    (recording,) = reference("replay.json")
    arrays = [np.array(recording[key]) for key in ("Q", "R", "x", "u", "x_next")]
    names = {type(rule).__name__: name for name, rule in RULES.items()} | {"Hewer": "gauss_newton"}
    for run in recording["runs"]:
        gains = method.gains(names[run["rule"]], run["step"] or 0.5, run["c"], *arrays)
        np.testing.assert_allclose(gains, run["gains"], rtol=0, atol=1e-8)


def one_step(rule, strength=0.2):
    """The gain after one update from K_OTHER, and the data's matrices in NumPy."""
    x, u, x_next = data = samples(21)
    state = follow(paper_controller(rule, pg.inverse_sqrt(strength * 2**0.5)), data, gain=K_OTHER)[-1]
    D = np.hstack([u, x]).T
    Phi, X1 = D @ D.T / 21, x_next.T @ D.T / 21
    assert relative(state.Phi, Phi) < 1e-13 and relative(state.X1, X1) < 1e-13
    return state.gain, Phi, X1, np.linalg.solve(Phi, np.vstack([K_OTHER, np.eye(3)]))


def test_the_direct_rule_is_the_projected_step_in_v():
    gain, Phi, X1, V = one_step(pg.Direct(0.05))
    U, projection = Phi[:2], np.eye(5) - np.linalg.pinv(Phi[2:]) @ Phi[2:]
    step = 0.05 / np.linalg.norm(U @ projection @ U.T, 2)
    assert relative(gain, U @ (V - step * projection @ pg.covariance_gradient(V, Phi, X1, Q, R, 0.2))) < 1e-12


def test_the_natural_step_is_the_same_in_v():
    gain, Phi, X1, V = one_step(pg.Natural(0.05))
    U, projection = Phi[:2], np.eye(5) - np.linalg.pinv(Phi[2:]) @ Phi[2:]
    slope = U @ projection @ pg.covariance_gradient(V, Phi, X1, Q, R, 0.2)
    Sigma = scipy.linalg.solve_discrete_lyapunov(X1 @ V, np.eye(3))
    assert relative(gain, K_OTHER - 0.05 * np.linalg.solve(U @ projection @ U.T, slope) @ np.linalg.inv(Sigma)) < 1e-12


@pytest.mark.parametrize("rule", [pg.GaussNewton(0.5), pg.Hewer()])
def test_gauss_newton_at_a_half_is_hewers_step(rule):
    gain, Phi, X1, V = one_step(rule, 0.0)
    B, A = np.split(X1 @ np.linalg.inv(Phi), [2], axis=1)
    P = scipy.linalg.solve_discrete_lyapunov((X1 @ V).T, Q + K_OTHER.T @ R @ K_OTHER)
    assert relative(gain, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)) < 1e-12


def test_one_shot_is_the_riccati_gain_with_the_cross_term():
    gain, Phi, X1, _ = one_step(pg.OneShot())
    B, A = np.split(X1 @ np.linalg.inv(Phi), [2], axis=1)
    W = scipy.linalg.block_diag(R, Q) + 0.2 * np.linalg.inv(Phi)
    W = (W + W.T) / 2
    assert relative(gain, scipy_lqr(A, B, W[2:, 2:], W[:2, :2], W[2:, :2])[1]) < 1e-11


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_without_noise_every_rule_reaches_the_riccati_gain(rule):
    states = follow(paper_controller(rule, STEP_ZERO), samples(600, noise=0), gain=K_OTHER)
    assert relative(states[-1].gain, K_STAR) < 1e-9
    assert jax.tree.map(jax.typeof, states[-1]) == jax.tree.map(jax.typeof, states[0])


def test_a_step_schedule_starts_at_zero():
    rule = pg.Indirect(optax.piecewise_constant_schedule(0.02, {1: 0.0}))
    gains = [state.gain for state in follow(paper_controller(rule), samples(23, noise=0), gain=K_OTHER)]
    assert relative(gains[1], K_OTHER - 0.02 * pg.lqr_gradient(K_OTHER, A, B, Q, R)) < 1e-12
    assert (gains[3] == gains[1]).all()


def test_an_optax_optimiser_takes_the_step_and_keeps_its_state():
    optimizer, K = optax.adam(0.01), K_OTHER
    states = follow(paper_controller(optimizer), samples(30, noise=0), gain=K)
    moments = optimizer.init(K)
    for _ in range(10):
        change, moments = optimizer.update(pg.lqr_gradient(K, A, B, Q, R), moments)
        K = K + change
    assert relative(states[-1].gain, K) < 1e-10


@pytest.mark.parametrize(("rule", "steps"), [(pg.Indirect(10.0), 300), (pg.Natural(0.05), 300), (pg.Hewer(), 5)])
def test_on_a_known_model_the_cost_falls_to_the_optimum(rule, steps):
    result = pg.optimize_gain(K_OTHER, A, B, Q, R, rule=rule, steps=steps).check()
    assert result.costs.shape == (steps + 1,)
    assert (np.diff(result.costs) < 1e-13).all()
    assert result.costs[-1] == pytest.approx(np.trace(P_STAR), rel=1e-11)


def test_a_known_model_refuses_the_opposite_sign():
    with pytest.raises(ValueError, match="python-control"):
        pg.optimize_gain(-K_STAR, A, B, Q, R, rule=pg.Hewer(), steps=5)


@pytest.mark.parametrize(
    ("name", "rule", "scale", "window"),
    [
        ("constant_direct", pg.Direct(0.01, normalize=False), 0.1, None),
        ("gauss_newton", pg.GaussNewton(0.3), -0.2, None),
        ("one_shot", pg.OneShot(), -0.25, None),
        ("direct", pg.Direct(0.05), -0.1, 15),
    ],
)
def test_the_settings_of_the_later_papers_give_their_gains(name, rule, scale, window):
    data, step = samples(60), float(getattr(rule, "step", 0))
    found = [state.gain for state in follow(paper_controller(rule, pg.inverse_sqrt(scale), window=window), data)]
    assert relative(found, method.gains(name, step, scale, Q, R, *data, window=window or np.inf)) < 1e-10


@pytest.mark.parametrize("rule", [pg.GaussNewton(0.3), pg.OneShot()])
def test_weights_that_admit_no_gain_say_so_and_keep_the_old_one(rule):
    controller, data = paper_controller(rule, pg.inverse_sqrt(-50.0)), samples(21)
    offline = pg.Transitions(*(signal[:20] for signal in data))
    state, info = controller.update(controller.init(offline, K_OTHER), *(signal[20] for signal in data))
    assert info.status == pg.Status.INDEFINITE and "regularization" in info.message
    np.testing.assert_array_equal(state.gain, K_OTHER)
    with pytest.raises(ValueError, match="negative regularization"):
        controller.init(offline)

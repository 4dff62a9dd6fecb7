import chex
import equinox as eqx
import jax
import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import K_OTHER, K_STAR, A, B, Q, R, paper_controller, radius, relative, samples, scipy_cost

DATA = pg.Transitions(*samples())
SAMPLE = tuple(signal[0] for signal in samples(1, seed=1))
KEY = jax.random.key(0)
DEFAULT = pg.AdaptiveLQR(Q, R)


def test_the_default_does_not_depend_on_units():
    def inputs(x_unit, u_unit):
        x, u, x_next = samples(60)
        x, u, x_next = x * x_unit, u * u_unit, x_next * x_unit
        controller = pg.AdaptiveLQR(Q / np.outer(x_unit, x_unit), R / np.outer(u_unit, u_unit))
        state, commands = controller.init(pg.Transitions(x[:20], u[:20], x_next[:20])), []
        for t in range(20, 60):
            commands.append(controller.act(state, x[t], jax.random.key(t)) / u_unit)
            state, _ = controller.update(state, x[t], u[t], x_next[t])
        return np.array(commands)

    plain = inputs(np.ones(3), np.ones(2))
    for exponents in [[-4, 0, 4, 4, -4], [4] * 5, [-4] * 5, *np.random.default_rng(0).uniform(-4, 4, (5, 5))]:
        units = 10.0 ** np.array(exponents)
        assert relative(inputs(units[:3], units[3:]), plain) < 1e-6


def test_default_probing_follows_the_offline_inputs():
    x, u, x_next = samples(20)
    state = DEFAULT.init(pg.Transitions(x, u * [100, 0.01], x_next))
    probes = jax.vmap(lambda key: DEFAULT.act(state, np.zeros(3), key))(jax.random.split(KEY, 2000))
    np.testing.assert_allclose(probes.std(0), 0.25 * u.std(0) * [100, 0.01], rtol=0.25)


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("value", [np.nan, np.inf, -1e200])
def test_a_bad_sample_leaves_the_state_exactly_as_it_was(place, value):
    controller = pg.AdaptiveLQR(Q, R, forgetting=0.9)
    state, sample = controller.init(DATA), [signal.copy() for signal in SAMPLE]
    sample[place][1] = value
    after, info = controller.update(state, *sample)
    chex.assert_trees_all_equal(after, state)
    assert info.status == pg.Status.BAD_SAMPLE and not info.ok


@pytest.mark.parametrize("at_rest", [False, True])
def test_lost_excitation_is_flagged_and_forgetting_stays_bounded(at_rest):
    controller = pg.AdaptiveLQR(Q, R, forgetting=0.9)
    state, scale = controller.init(DATA), 0.0 if at_rest else 1.0
    for x in scale * np.random.default_rng(0).normal(size=(10_000, 3)):
        state, info = controller.update(state, x, K_STAR @ x, (A + B @ K_STAR) @ x)
    assert info.status == pg.Status.LOW_EXCITATION
    chex.assert_tree_all_finite(state)
    assert radius(A + B @ state.gain) < 1
    for sample in zip(*samples(300, noise=0), strict=True):
        state, info = controller.update(state, *sample)
    assert info.ok and relative(state.gain, K_STAR) < 1e-6


def test_the_safeguard_shortens_a_step_that_would_raise_the_cost():
    controller = paper_controller(pg.Indirect(50.0), safeguard=True)
    state, info = controller.update(controller.init(DATA, K_OTHER), *SAMPLE)
    model = np.asarray(state.A), np.asarray(state.B)
    assert info.status == pg.Status.SHORTENED
    assert scipy_cost(np.asarray(state.gain), *model) < scipy_cost(K_OTHER, *model)


def test_a_gain_that_does_not_stabilise_the_estimate_falls_back_or_is_kept():
    guarded, bare = (paper_controller(pg.Indirect(0.02), safeguard=flag) for flag in (True, False))
    state, info = guarded.update(guarded.init(DATA, 0 * K_STAR), *SAMPLE)
    assert info.status == pg.Status.FALLBACK
    assert relative(state.gain, pg.solve_riccati(state.A, state.B, Q, R).K) < 1e-12
    state, info = bare.update(bare.init(DATA, 0 * K_STAR), *SAMPLE)
    assert info.status == pg.Status.GAIN_KEPT and not state.gain.any()


def test_the_gain_is_kept_when_the_estimate_cannot_be_stabilised():
    controller = paper_controller(pg.Indirect(0.02), safeguard=True)
    state = controller.init(DATA, K_OTHER)
    state = eqx.tree_at(lambda s: s.data.theta, state, jax.numpy.hstack([0 * B, 2 * A]))
    state, info = controller.update(state, np.zeros(3), np.zeros(2), np.zeros(3))
    assert info.status == pg.Status.GAIN_KEPT and (state.gain == K_OTHER).all()


def test_changing_a_number_traces_nothing():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def command(controller, state):
        return controller.act(state, SAMPLE[0], KEY)

    state = DEFAULT.init(DATA)
    commands = [
        command(pg.AdaptiveLQR(k * Q, R, pg.GaussNewton(k), pg.inverse_sqrt(k), k, forgetting=k), state)
        for k in (1, 0.5, np.float32(0.25))
    ]
    assert len({float(u[0]) for u in commands}) == 3


@pytest.mark.slow
def test_float32_stays_float32():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        state = DEFAULT.init(pg.Transitions(*(signal.astype(np.float32) for signal in samples())))
        state, _ = DEFAULT.update(state, *SAMPLE)
        u = DEFAULT.act(state, [1, 2, 3], KEY)
    assert u.dtype == state.gain.dtype == state.Phi.dtype == np.float32
    assert relative(state.gain, DEFAULT.update(DEFAULT.init(DATA), *SAMPLE)[0].gain) < 1e-5


X, U, X_NEXT = samples()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pg.AdaptiveLQR(np.triu(Q), R), "Q must be symmetric"),
        (lambda: pg.AdaptiveLQR(Q, [1, -1]), "R must be positive semidefinite"),
        (lambda: pg.AdaptiveLQR(Q * np.nan, R), "Q holds NaN"),
        (lambda: pg.AdaptiveLQR(Q, R, forgetting=1.5), "forgetting must be"),
        (lambda: pg.AdaptiveLQR(Q, R, probing=-1), "probing must be"),
        (lambda: pg.AdaptiveLQR(Q, R, rule="natural"), "rule must be"),
        (lambda: pg.Natural(-0.1), "step must be finite and not negative"),
        (lambda: pg.AdaptiveLQR(R, R).init(DATA), r"Q must be.*\(3, 3\).*\(2, 2\)"),
        (lambda: pg.AdaptiveLQR(Q, R, probing=[1, 1, 1]).init(DATA), "probing must be a number or one per input"),
        (lambda: DEFAULT.init(pg.Transitions(*samples(4))), "too few offline samples.*at least 5"),
        (lambda: DEFAULT.init(pg.Transitions(X, X @ K_STAR.T, X_NEXT)), "not exciting.*Add independent noise"),
        (lambda: DEFAULT.init(pg.Transitions(X, U * np.nan, X_NEXT)), "data.u holds NaN"),
        (lambda: paper_controller(pg.Indirect(1)).init(DATA, -K_STAR), "python-control.*pass -gain"),
        (lambda: DEFAULT.init(DATA, K_STAR.T), r"gain must have shape \(2, 3\)"),
        (lambda: DEFAULT.update(DEFAULT.init(DATA), U[0], U[0], X[0]), r"x must have shape \(3,\)"),
        (lambda: DEFAULT.act(DEFAULT.init(DATA), X[0], 0), "key must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

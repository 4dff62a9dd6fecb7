import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import pgac_jax as pg
from tests.helpers import K_OTHER, K_STAR, A, B, Q, R, scipy_cost

pytestmark = pytest.mark.filterwarnings("error")
X = np.random.default_rng(0).normal(size=(3, 3))


def verdict(cost, gradient, at):
    return pg.check_gradient(cost, gradient, at).verdicts["yours"]


def sines(x):
    return jnp.sin(x).sum()


def in_gain_and_model(p):
    F = p["A"] + p["B"] @ p["K"]
    P = scipy.linalg.solve_discrete_lyapunov(F.T, Q + p["K"].T @ R @ p["K"])
    Sigma = scipy.linalg.solve_discrete_lyapunov(F, np.eye(3))
    in_A = 2 * P @ F @ Sigma
    return {"A": in_A, "B": in_A @ p["K"].T, "K": 2 * R @ p["K"] @ Sigma + p["B"].T @ in_A}


@pytest.mark.parametrize("lqr_cost", [pg.lqr_cost, scipy_cost])
def test_a_gradient_in_the_gain_and_the_model(lqr_cost):
    def cost(p):
        return lqr_cost(p["K"], p["A"], p["B"], Q, R)

    def spoilt(p):
        found = in_gain_and_model(p)
        found["B"][2, 1] += 1e-3 * np.linalg.norm(found["B"])
        return found

    at = {"A": A, "B": B, "K": K_OTHER}
    assert pg.check_gradient(cost, in_gain_and_model, at).ok
    assert pg.check_gradient(cost, in_gain_and_model, at | {"K": K_STAR}).ok  # where one leaf's gradient vanishes
    check = pg.check_gradient(cost, spoilt, at)
    assert check.furthest["yours"][:2] == ("at['B']", (2, 1)) and check.verdicts == {"yours": "MISMATCH"}
    assert "at['B'][2, 1]" in str(check) and "factor" not in str(check) and str(check).isascii()
    mirrored = pg.check_gradient(cost, lambda p: (g := in_gain_and_model(p | {"K": -p["K"]})) | {"K": -g["K"]}, at)
    assert "u = -K x" in str(mirrored)


def test_a_cost_that_takes_only_symmetric_weights():
    def cost(weights):
        return scipy.linalg.solve_discrete_are(A, B, *weights).trace()

    Sigma = scipy.linalg.solve_discrete_lyapunov(A + B @ K_STAR, np.eye(3))
    assert verdict(cost, lambda _: (Sigma, K_STAR @ Sigma @ K_STAR.T), (Q, R)) == "ok"
    assert verdict(cost, lambda _: (Sigma, 1.001 * K_STAR @ Sigma @ K_STAR.T), (Q, R)) == "MISMATCH"


def test_a_cost_that_reads_one_triangle_is_explained():
    check = pg.check_gradient(lambda S: np.log(np.linalg.eigvalsh(S)).sum(), np.linalg.inv, Q)
    assert not check.ok and "symmetric part" in str(check)


def uneven(xp, dtype, ratio, factor):
    def cost(p):
        return ratio * xp.sum(np.asarray(p[0]) ** 3 if xp is np else p[0] ** 3) + xp.sum(xp.sin(p[1]))

    at = X[0].astype(dtype), X.astype(dtype)
    return pg.check_gradient(cost, lambda p: (3 * ratio * p[0] ** 2, factor * np.cos(p[1])), at)


@pytest.mark.parametrize(
    ("xp", "dtype", "ratio"),
    [(jnp, dtype, ratio) for dtype in (np.float64, np.float32) for ratio in (1.0, 1e6, 1e20)]
    + [(np, np.float64, 1.0), (np, np.float64, 1e9), (np, np.float32, 1.0)],
)
def test_a_tenth_of_a_percent_shows_beside_a_far_larger_leaf(xp, dtype, ratio):
    assert uneven(xp, dtype, ratio, 1.0).ok
    check = uneven(xp, dtype, ratio, 1.001)
    assert check.verdicts == {"yours": "MISMATCH"} and check.furthest["yours"].leaf == "at[1]"


@pytest.mark.parametrize("factor", [1.0, 1.001])
def test_differences_alone_do_not_pass_a_leaf_that_they_cannot_see(factor):
    check = uneven(np, np.float64, 1e20, factor)
    assert check.verdicts == {"yours": "references disagree"} and "cannot judge at[1]" in str(check)


@pytest.mark.parametrize(
    ("gradient", "words"),
    [
        (lambda x: -np.cos(x), {"sign"}),
        (lambda x: np.cos(x) / 4, {"factor of 0.25"}),
        (lambda x: np.cos(x).T, {"transpose"}),
        (lambda x: -np.cos(x).T, {"transpose", "sign"}),
        (lambda x: 0 * x, {"zero"}),
        (lambda x: np.nan * x, {"NaN"}),
        (lambda x: np.cos(x) + 0.1 * x, set()),
    ],
)
def test_a_mismatch_says_what_it_looks_like_and_nothing_else(gradient, words):
    check = pg.check_gradient(sines, gradient, X)
    every = ("sign", "factor of 0.25", "transpose", "zero", "NaN", "-K x")
    assert check.verdicts == {"yours": "MISMATCH"} and {each for each in every if each in str(check)} == words


def test_one_number_is_not_called_a_multiple_of_another():
    assert "factor" not in str(pg.check_gradient(math.sin, math.exp, 0.3))
    assert "factor of 2" in str(pg.check_gradient(math.sin, lambda x: 2 * math.cos(x), 0.3))


@pytest.mark.parametrize(
    ("cost", "gradient", "at"),
    [
        (math.log, lambda x: 1 / x, 1e-7),
        (lambda x: x**3, lambda x: 3 * x**2, 2),
        (lambda x: np.exp(x).sum(), np.exp, 1e-13 * X),
        (lambda x: np.tanh(1e12 * x).sum(), lambda x: 1e12 / np.cosh(1e12 * x) ** 2, 1e-12 * X),
        (lambda x: sum(map(math.log, x)), lambda x: 1 / x, np.array([1e-12, 1, 1e6])),
        (lambda x: np.sin(x, out=x).sum(), lambda x: np.cos(x, out=x), X),
        (lambda x: jax.lax.while_loop(lambda y: y < 10, lambda y: y * x, x), lambda x: 3 * x**2, 2.5),
    ],
)
def test_awkward_scales_and_functions(cost, gradient, at):
    assert verdict(cost, gradient, at) == "ok"
    assert verdict(cost, lambda x: 1.001 * gradient(x), at) == "MISMATCH"


def test_a_leaf_without_effect_must_have_no_gradient():
    def cost(p):
        return jax.nn.log_softmax(p[0] + p[1])[0]

    def gradient(p, shift=0.0):
        return np.eye(3)[0] - jax.nn.softmax(p[0]), shift

    assert verdict(cost, gradient, (X[0], 0.3)) == "ok"
    assert verdict(cost, lambda p: gradient(p, 1e-6), (X[0], 0.3)) == "MISMATCH"


def test_an_index_is_skipped_and_the_result_says_so():
    check = pg.check_gradient(lambda p: p[0][p[1]] ** 2, lambda p: (2 * p[0] * np.eye(3)[p[1]], 0), (X[0], 1))
    assert check.ok and "not checked" in str(check) and "at[1]" in str(check)


def test_a_network():
    network = eqx.nn.MLP(3, 1, 20, 2, jnp.tanh, key=jax.random.key(0))
    loss = eqx.filter_jit(lambda network: jnp.mean((jax.vmap(network)(X) - 1) ** 2))

    def spoilt(network):
        found = eqx.filter_grad(loss)(network)
        return eqx.tree_at(lambda each: each.layers[1].weight, found, replace_fn=lambda W: W.at[7, 11].mul(1.001))

    assert pg.check_gradient(loss, eqx.filter_grad(loss), network).ok
    check = pg.check_gradient(loss, spoilt, network)
    assert not check.ok and check.furthest["yours"][:2] == ("at.layers[1].weight", (7, 11))


@pytest.mark.parametrize("size", [5, 1000])
def test_autodiff_that_is_wrong_in_one_entry_does_not_pass_itself(size):
    @jax.jit
    def cost(x):
        return sines(x) + 1e-2 * jax.lax.stop_gradient(x[3])

    check = pg.check_gradient(cost, jax.grad(cost), np.linspace(0, 1, size))
    assert check.verdicts == {"yours": "references disagree"}
    assert check.disagreements["yours"] == pytest.approx(1e-2 / np.linalg.norm(np.cos(np.linspace(0, 1, size))), 0.1)


def test_an_optimum_and_a_kink_are_not_judged():
    assert verdict(sines, np.cos, np.full(3, np.pi / 2)) == "references disagree"
    assert verdict(lambda x: jax.nn.relu(x).sum(), lambda x: 1.0 * (x > 0), np.arange(3.0)) == "references disagree"


@pytest.mark.parametrize(
    ("cost", "gradient", "at", "words"),
    [
        (jnp.sin, np.cos, X, "one number"),
        (lambda x: np.inf, np.cos, X, "no gradient there"),
        (sines, np.cos(X), X, "gradient must be a function"),
        (sines, lambda x: np.cos(x).T, B, "transpose"),
        (sines, lambda x: None, X, "nothing to check"),
        (sines, np.cos, X * np.nan, "at holds NaN"),
        (sines, np.cos, X * 1j, "complex"),
        (lambda p: p["a"], lambda p: {"b": 1.0}, {"a": 1.0}, "structure of at"),
        (sum, np.ones_like, [1.0, 2.0], "not a list"),
    ],
)
def test_bad_input_is_refused_by_name(cost, gradient, at, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pg.check_gradient(cost, gradient, at)

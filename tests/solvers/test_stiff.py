"""On stiff plants a derivative is right or NaN, and what is well posed is solved."""

import jax
import numpy as np
import pytest

import pgac_jax as pg
from tests import exact
from tests.helpers import relative, slow
from tests.solvers import hard, stiff

COUNT = 16


@pytest.mark.parametrize(
    ("kind", "continuous", "dtype", "inputs", "mode"),
    [
        ("riccati", True, np.float64, 1, "reverse"),
        ("lyapunov", True, np.float32, 1, "reverse"),
        slow("riccati", True, np.float32, 1, "reverse"),
        slow("riccati", True, np.float64, 2, "forward"),
        slow("riccati", False, np.float64, 1, "reverse"),
        slow("kalman", True, np.float32, 2, "forward"),
        slow("kalman", False, np.float32, 2, "forward"),
        slow("lyapunov", False, np.float64, 1, "forward"),
        slow("cost", False, np.float64, 2, "reverse"),
    ],
)
def test_derivatives_are_right_or_nan(kind, continuous, dtype, inputs, mode):
    cases = [stiff.draw(kind, continuous, dtype, inputs, seed) for seed in range(COUNT)]
    stacked = tuple(map(np.stack, zip(*(case.arguments for case in cases), strict=True)))
    values, (status, _), slopes = jax.tree.map(np.asarray, stiff.batched(kind, continuous, mode)(stacked))
    in_value, in_derivative = hard.BOUNDS[np.dtype(dtype)]
    # Sampling puts a slow pole so near the unit circle that rounding may decide.
    solved = np.flatnonzero(status == 0)
    assert len(solved) >= (COUNT if continuous else COUNT // 2)
    for k in solved:
        assert max(map(exact.error, (M[k] for M in values), cases[k].values)) <= in_value
    errors = np.array([stiff.derivative_errors(cases[k], mode, [M[k] for M in slopes]) for k in solved])
    assert not (errors > in_derivative).any()
    assert np.isnan(errors).mean() <= (0.1 if dtype == np.float32 else 0)


@pytest.mark.slow
def test_a_single_equation_has_the_right_gradient():
    for seed in range(4):
        case = stiff.draw("riccati", True, np.float64, 1, seed)
        slopes = jax.grad(lambda M: pg.solve_riccati(*M, continuous=True).K.sum())(case.arguments)
        assert max(map(exact.error, map(np.asarray, slopes), (J.sum((0, 1)) for J in case.jacobians[1]))) <= 1e-3


@pytest.mark.slow
def test_the_gradient_of_the_cost_is_right_near_the_best_gain():
    model = np.array([[1.05, -0.04], [0.09, 0.94]]), np.array([[0.02], [-0.03]]), 0.01 * np.eye(2), 150 * np.eye(1)
    K = exact.riccati(*map(exact.exact, (*model[:3], 1.001 * model[3])))[1].astype(float)
    arguments = [M.astype(np.float32) for M in (K, *model)]
    right = exact.policy(*map(exact.exact, arguments))[1][0]
    assert exact.error(np.asarray(jax.grad(pg.lqr_cost)(*arguments)), right) <= 5e-2


@pytest.mark.slow
def test_a_cost_to_go_whose_entries_cancel_is_found_in_float32():
    """Fast and slow unstable modes in dense coordinates leave P all but singular."""
    problems = []
    for seed in 2 * [4, 5, 23, 39, 40, 44, 46, 47]:  # these need a change of basis; twice, to share the program above
        A, B, _ = exact.hard_continuous_plant("stiff, unstable", 4, np.random.default_rng(seed))
        problems.append([M.astype(np.float32) for M in (A, B, np.eye(4), np.eye(1))])
    stacked = tuple(map(np.stack, zip(*problems, strict=True)))
    values, (status, _), slopes = jax.tree.map(np.asarray, stiff.batched("riccati", True, "reverse")(stacked))
    assert (status == pg.Status.OK).all()
    for k, problem in enumerate(problems):
        P, K, gradients = exact.continuous_riccati(*map(exact.exact, problem))
        assert max(map(exact.error, (M[k] for M in values), (P, K))) <= 1e-2
        for slope, right in zip((M[k, 0] for M in slopes), gradients, strict=True):
            assert np.isnan(slope).any() or exact.error(slope, right) <= 5e-2


def test_the_error_covers_the_gain_of_two_precise_sensors():
    arguments = np.array([[0.7]]), np.array([[1.0], [2.0]]), np.eye(1), np.diag([3e-13, 1e-12])
    found, (_, L) = (
        pg.solve_kalman(*arguments).check(),
        exact.linearised("kalman", False, *map(exact.exact, arguments))[0],
    )
    assert exact.error(np.asarray(found.L), L) <= 10 * found.error < 1e-5


@pytest.mark.parametrize(("dtype", "rate", "bound"), [(np.float64, 200.0, 1e-12), (np.float32, 50.0, 1e-4)])
def test_discretize_keeps_a_decayed_mode_beside_a_slow_one(dtype, rate, bound):
    A = np.array([[-rate, 0], [1, -(2.0**-10)]], dtype)
    sampled = np.asarray(pg.discretize(A, np.eye(2, 1, dtype=dtype), dtype(1))[0], float)
    assert abs(sampled[0, 0] / np.exp(-rate) - 1) < bound
    assert abs(sampled[1, 1] - np.exp(-(2.0**-10))) <= np.finfo(dtype).eps


def test_a_continuous_discount_may_be_too_small_for_float32():
    a, b, one = np.float32([-500, 800, 1]).reshape(3, 1, 1)
    shifted = -500 - 300 / 2
    found = pg.solve_riccati(a, b, one, one, continuous=True, discount=float(np.exp(-300))).check()
    assert found.P.dtype == np.float32 and relative(found.P, (shifted + np.hypot(shifted, 800)) / 800**2) < 1e-5

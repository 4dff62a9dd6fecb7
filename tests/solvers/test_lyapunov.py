import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import pgac_jax as pg
from tests.helpers import K_STAR, A, B, Q, radius, relative
from tests.solvers.hard import assert_two_derivatives

METHODS = ["doubling", "fixed_point"]
F = A + B @ K_STAR
SKEW = Q + np.triu(np.ones((3, 3)))


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), size=st.floats(0, 0.99))
def test_matches_scipy_for_any_right_hand_side(method, seed, size):
    M, rhs = np.random.default_rng(seed).normal(size=(2, 3, 3))
    M *= size / radius(M)
    found = pg.solve_lyapunov(M, rhs, method).check()
    assert relative(found.value, scipy.linalg.solve_discrete_lyapunov(M, rhs)) < 1e-11
    assert found.residual < 1e-13


def test_a_pole_near_the_circle_is_solved():
    found = pg.solve_lyapunov(np.diag([1 - 2**-30, 0.5, 0]), np.eye(3))
    assert found.value[0, 0] == pytest.approx(1 / (2**-29 - 2**-60), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unstable", [A, np.eye(3), np.roll(np.eye(3), 1, 0), np.diag([0.5, 0.5, -1.001])])
def test_an_unstable_matrix_is_flagged_even_where_q_does_not_see_it(method, unstable):
    found = pg.solve_lyapunov(unstable, np.diag([1.0, 0, 0]), method)
    assert found.status == pg.Status.UNSTABLE
    assert np.isnan(found.value).all()
    with pytest.raises(ArithmeticError, match="unit circle"):
        found.check()


def test_the_iteration_limit_is_flagged():
    found = pg.solve_lyapunov(F, Q, "fixed_point", max_iterations=3)
    assert found.status == pg.Status.ITERATION_LIMIT
    assert np.isnan(found.value).all()


def test_nan_never_looks_converged():
    assert pg.solve_lyapunov(F, Q * np.nan).status == pg.Status.NOT_FINITE


def test_derivatives_to_second_order():
    assert_two_derivatives(lambda A, Q: pg.solve_lyapunov(A, Q).value, F, SKEW)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((F * 1j, Q), TypeError, "A is complex"),
        ((B, Q), ValueError, r"A must be a square matrix.*\(3, 2\)"),
        ((F, np.eye(2)), ValueError, r"Q must be.*\(3, 3\).*\(2, 2\)"),
        (([[1, 2], [3]], 1), ValueError, "A must be a rectangular"),
        ((F, Q, "schur"), ValueError, "method"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        pg.solve_lyapunov(*arguments)

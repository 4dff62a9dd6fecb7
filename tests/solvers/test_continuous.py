"""Continuous time, the Kalman gain, the discount and `discretize`."""

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import pgac_jax as pg
from tests import exact
from tests.helpers import A, B, Q, R, relative, scipy_lqr
from tests.solvers import hard

STIFF = np.array([[-1e-3, 1, 0], [0, -1, 20], [0.1, 0, -1e4]]) - np.diag([0.01, 0, 0])
UNITS_OF_TIME = [1e-6, 1, 3600]
S = 0.1 * B[::-1]


def continuous_riccati(*matrices):
    return pg.solve_riccati(*matrices, continuous=True)


@pytest.mark.parametrize("unit", UNITS_OF_TIME)
def test_lyapunov_matches_scipy(unit):
    found = pg.solve_lyapunov(unit * STIFF, unit * Q, continuous=True).check()
    assert relative(found.value, scipy.linalg.solve_continuous_lyapunov(STIFF, -Q)) < 1e-8
    assert (found.value == found.value.T).all()


def test_an_unstable_matrix_is_told_of_the_imaginary_axis():
    assert "imaginary axis" in pg.solve_lyapunov(A, Q, continuous=True).message


@pytest.mark.parametrize(
    "family", ["filter", "filter, dense input", "integrators", "undamped", "stiff", "stiff, unstable"]
)
def test_riccati_is_right_or_fails(family):
    solved = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, B, C = exact.hard_continuous_plant(family, 4, rng)
        problem = A, B, C.T @ C, 10 ** rng.uniform(-3, 3, (1, 1))
        gradients, found = hard.strictly(continuous_riccati, problem, 4)
        if found.ok:
            P, K, right_gradients = exact.continuous_riccati(*map(exact.exact, problem))
            hard.assert_accurate(found, (found.P, found.K), (P, K), gradients, right_gradients)
            solved += 1
    assert solved >= 8


@pytest.mark.parametrize("unit", UNITS_OF_TIME)
@pytest.mark.parametrize("plant", [A, STIFF], ids=["unstable", "stiff"])
def test_the_filter_matches_python_control(plant, unit):
    L, P, _ = control.lqe(plant, np.eye(3), B.T, Q, R)
    found = pg.solve_kalman(unit * plant, B.T, unit * Q, R / unit, continuous=True).check()
    assert relative(found.P, P) < 1e-8 and relative(found.L, unit * L) < 1e-8


def test_the_discrete_filter_matches_python_control():
    AL, P, _ = control.dlqe(A, np.eye(3), B.T, Q, R)
    found = pg.solve_kalman(A, B.T, Q, R).check()
    assert relative(found.P, P) < 1e-11 and relative(A @ found.L, AL) < 1e-11


def test_a_discount_shrinks_the_plant():
    P, K = scipy_lqr(0.9**0.5 * A, 0.9**0.5 * B, Q, R, S)
    found = pg.solve_riccati(A, B, Q, R, S, discount=0.9).check()
    assert relative(found.P, P) < 1e-11 and relative(found.K, K) < 1e-11
    with pytest.raises(ValueError, match="discount must be"):
        pg.solve_riccati(A, B, Q, R, discount=1.1)


def test_a_continuous_discount_shifts_the_poles_and_has_two_derivatives():
    def gain(A, discount):
        return pg.solve_riccati(A, B, Q, R, S, continuous=True, discount=discount).K

    assert relative(gain(A, 0.9), -control.lqr(A + np.log(0.9) / 2 * np.eye(3), B, Q, R, S)[0]) < 1e-10
    hard.assert_two_derivatives(gain, A, 0.9)


@pytest.mark.parametrize("dt", [1e-6, 0.1, 30.0])
@pytest.mark.parametrize("plant", [A, STIFF, np.eye(3, k=1)], ids=["unstable", "stiff", "integrators"])
def test_discretize_matches_scipy(plant, dt):
    expected = scipy.signal.cont2discrete((plant, B, np.eye(3), 0 * B), dt)
    assert max(map(relative, pg.discretize(plant, B, dt), expected)) < 1e-9


def test_discretize_has_two_derivatives():
    hard.assert_two_derivatives(pg.discretize, A, B, 0.7)

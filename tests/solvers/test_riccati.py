import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import pgac_jax as pg
from tests.helpers import K_STAR, P_STAR, A, B, Q, R, radius, reference, relative, scipy_lqr
from tests.solvers.hard import assert_two_derivatives, padded

S = 0.1 * B[::-1]


def draw(family, rng):
    A, B = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    Q, R = (M @ M.T + 0.1 * np.eye(len(M)) for M in (rng.normal(size=(3, 3)), rng.normal(size=(2, 2))))
    S = np.zeros((3, 2))
    if family == "singular A":
        A[:, 0] = A[:, 1]
    elif family == "singular R":
        R = np.outer(R[0], R[0])
    elif family == "zero R":
        R = 0 * R
    elif family == "undetectable Q":
        A[1:, 0], A[0, 0], Q[0], Q[:, 0] = 0, 1.5, 0, 0
    elif family == "indefinite Q":
        A, Q = 0.3 * A / radius(A), np.diag([1, 0.5, -0.001])
        R += np.eye(2)
    elif family == "cross term":
        M = rng.normal(size=(5, 7))
        Q, R, S = M[:3] @ M[:3].T, M[3:] @ M[3:].T, M[:3] @ M[3:].T
    elif family == "slow poles":
        A, Q = np.linalg.qr(A)[0], 1e-8 * Q
    elif family == "cheap and dear input":
        R *= 10 ** rng.uniform(-10, 8)
    return A, B, Q, R, S


FAMILIES = ["plain", "singular A", "singular R", "zero R", "undetectable Q", "indefinite Q", "cross term"]


@pytest.mark.parametrize("family", [*FAMILIES, "slow poles", "cheap and dear input"])
def test_matches_scipy(family):
    for seed in range(30):
        problem = draw(family, np.random.default_rng(seed))
        found = pg.solve_riccati(*problem).check()
        assert relative(found.P, scipy_lqr(*problem)[0]) < (1e-9 if family in FAMILIES else 1e-6)  # SciPy's own error
        assert found.residual < 1e-11
        assert radius(problem[0] + problem[1] @ found.K) < 1


def test_units_eight_decades_apart():
    T = np.array([1e-4, 1, 1e4])
    found = pg.solve_riccati(T[:, None] * A / T, T[:, None] * B, Q / np.outer(T, T), R, 0 * S)
    np.testing.assert_allclose(found.P * np.outer(T, T), P_STAR, rtol=1e-11)


def test_python_control_has_the_opposite_sign():
    K, P, _ = control.dlqr(A, B, Q, R, S)
    found = pg.solve_riccati(A, B, Q, R, S)
    assert relative(found.K, -K) < 1e-11
    assert relative(found.P, P) < 1e-11


def solved_in_three_states(A, B, Q, R):
    """Padded with states and inputs that do nothing, so that every equation shares one program."""
    A, B, Q, R = (np.atleast_2d(np.array(M, float)) for M in (A, B, Q, R))
    weight = scipy.linalg.block_diag(R, np.eye(2 - len(R)))
    return pg.solve_riccati(padded(A, 3, 3), padded(B, 3, 2), padded(Q, 3, 3), weight, np.zeros((3, 2)))


SHIFT, LAST, ROOT_5 = [[0, 1], [0, 0]], [[0], [1]], 5**0.5
RANK_ONE = np.array([[9, 6], [6, 4]])
KNOWN = {
    "uncontrollable, unobservable": ([[4, 3], [-4.5, -3.5]], [[1], [-1]], RANK_ONE, 1, (1 + ROOT_5) / 2 * RANK_ONE),
    "free input": ([[2, -1], [1, 0]], [[1], [0]], np.diag([0, 1]), 0, np.eye(2)),
    "nilpotent": (SHIFT, LAST, [[1, 2], [2, 4]], 1, [[1, 2], [2, 2 + ROOT_5]]),
    "badly scaled": (1e6 * np.array(SHIFT), LAST, np.eye(2), 1, np.diag([1, 1 + 1e12])),
    "no weight, unstable": (2, 1, 0, 1, [[3]]),
    "no weight, stable": (0.5, 1, 0, 1, [[0]]),
    "no input": (0.5, 0, 3, 1, [[4]]),
    "slow integrator": (1, 1e-8, 1, 1, [[0.5 + (0.25 + 1e16) ** 0.5]]),
    "a cost with no lower bound": (0.5, 1, -10, 1, [[-(10.75 + 75.5625**0.5) / 2]]),
}


@pytest.mark.parametrize("name", KNOWN)
def test_hard_equations_with_a_known_solution(name):
    *problem, P = KNOWN[name]
    found, P = solved_in_three_states(*problem).check(), padded(np.array(P, float), 3, 3)
    assert np.linalg.norm(found.P - P) <= 1e-12 * np.linalg.norm(P) + 1e-30


def test_a_mode_that_b_cannot_reach_is_named():
    message = solved_in_three_states(np.diag([1.25, 0.5]), LAST, np.eye(2), 1).message
    assert "cannot reach the mode of A at 1.25" in message and "discount" in message


def test_reference_equations():
    for case in reference("riccati.json"):
        A, B, Q, R = (np.array(case[name], float) for name in "ABQR")
        S, R = np.array(case.get("S") or 0 * B, float), scipy.linalg.block_diag(R, np.eye(4 - len(R)))
        found = pg.solve_riccati(padded(A, 9, 9), padded(B, 9, 4), padded(Q, 9, 9), R, padded(S, 9, 4))
        if case["P"] is None:
            assert not found.ok and np.isnan(found.P).all() and np.isnan(found.K).all(), case["name"]
        else:
            assert relative(found.P[: len(A), : len(A)], case["P"]) < 1e-8, case["name"]


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"A": np.diag([2, 0.5, 0.5]), "B": B * [[0], [1], [1]]}, pg.Status.NO_SOLUTION),
        ({"A": np.diag([1, 0.5, 0.5]), "Q": np.diag([0.0, 1, 1])}, pg.Status.MARGINAL),
        ({"B": B * [1, 0], "R": np.diag([1.0, 0])}, pg.Status.SINGULAR),
        ({"A": A + np.inf}, pg.Status.NOT_FINITE),
    ],
)
def test_the_status_says_why_there_is_no_solution(changes, status):
    found = pg.solve_riccati(**{"A": A, "B": B, "Q": Q, "R": R, "S": 0 * S, **changes})
    assert found.status == status
    assert np.isnan(found.P).all() and np.isnan(found.K).all()


def test_derivatives_to_second_order():
    def solution(*matrices):
        found = pg.solve_riccati(*matrices)
        return found.P, found.K

    assert_two_derivatives(solution, A, B, Q, R, S)


@pytest.mark.slow
def test_an_unsolvable_member_leaves_the_others_exact():
    def total(Q, B):
        found = pg.solve_riccati(A, B, Q, R)
        return jnp.where(found.ok, jnp.trace(found.P), 0), found.K

    def batch(Q):
        costs, gains = jax.vmap(total, (None, 0))(Q, np.stack([0 * B, B, B * np.nan]))
        return costs.sum(), gains

    slope, gains = jax.jit(jax.grad(batch, has_aux=True))(Q)
    assert relative(gains[1], K_STAR) < 1e-12
    assert np.isnan(gains[::2]).all()
    assert relative(slope, control.dlyap(A + B @ K_STAR, np.eye(3))) < 1e-11  # ∂ tr P / ∂Q = Σ


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"B must have one row per state.*\(2, 3\).*\(3, 3\)"):
        pg.solve_riccati(A, B.T, Q, R)
    with pytest.raises(ValueError, match=r"S must have shape \(3, 2\)"):
        pg.solve_riccati(A, B, Q, R, S.T)
    with pytest.raises(TypeError, match="R is complex"):
        pg.solve_riccati(A, B, Q, 1j)


@pytest.mark.parametrize("dust", [1e-17, 1e-14])
def test_a_pure_delay_with_rounding_dust_is_solved(dust):
    A, B, rng = np.zeros((5, 5)), np.eye(5)[:, 3:4], np.random.default_rng(0)
    A[0, 4] = A[1, 0] = A[2, 1] = A[4, 3] = 1
    found = pg.solve_riccati(A + dust * rng.normal(size=A.shape), B + dust * rng.normal(size=B.shape), np.eye(5)[0], 1)
    np.testing.assert_allclose(found.P, np.diag([1.0, 0, 0, 1, 1]), atol=1e-12)

import jax
import numpy as np
import pytest
import scipy.linalg

import pgac_jax as pg
from pgac_jax.verification.hard_plants import HARD_PLANTS, hard_plant
from tests.helpers import K_OTHER, K_STAR, A, B, Q, R, scipy_cost


def gradient(K, A, B, Q, R, sign=1):
    F = A + B @ K
    P = scipy.linalg.solve_discrete_lyapunov(F.T, Q + K.T @ R @ K)
    return 2 * ((R + B.T @ P @ B) @ K + sign * B.T @ P @ A) @ scipy.linalg.solve_discrete_lyapunov(F, np.eye(len(A)))


def test_every_closed_form_agrees_with_every_reference():
    check = pg.gradcheck(A, B, Q, R)
    assert check.ok and list(check.errors) == ["∇C", "regularised ∇C", "∇J", "Π ∇J"]
    assert f"{check} {check!r}".isascii() and "projected grad J" in str(check)
    for errors in check.errors.values():
        assert max(errors["implicit"], errors["unrolled"]) < 1e-10 and errors["differences"] < 1e-6


@pytest.mark.parametrize("cost", [None, scipy_cost])
def test_the_papers_sign_misprint_is_caught(cost):
    assert pg.gradcheck(A, B, Q, R, K_OTHER, cost=cost, gradient=gradient).ok
    misprint = pg.gradcheck(A, B, Q, R, K_OTHER, cost=cost, gradient=lambda *M: gradient(*M, sign=-1))
    assert not misprint.ok and "MISMATCH" in str(misprint)


def test_nan_is_a_mismatch():
    assert not pg.gradcheck(A, B, Q, R, K_OTHER, gradient=lambda K, *_: K * np.nan).ok


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD_PLANTS)
def test_the_references_can_judge_a_hard_plant(name):
    plant, Q, R = hard_plant(name)
    assert pg.gradcheck(plant.A, plant.B, Q, R, gradient=pg.lqr_gradient).ok
    wrong = pg.gradcheck(plant.A, plant.B, Q, R, gradient=lambda *M: 1.001 * pg.lqr_gradient(*M))
    assert wrong.verdicts == {"yours": "MISMATCH"}


@pytest.mark.parametrize(("factor", "verdict"), [(2, "references disagree"), (3, "MISMATCH")])
def test_references_that_disagree_judge_only_a_gross_error(factor, verdict):
    def cost(K, *_):
        return (K**2).sum() + 1e-3 * jax.lax.stop_gradient((K**2).sum())

    check = pg.gradcheck(A, B, Q, R, K_OTHER, cost=cost, gradient=lambda K, *_: factor * K)
    assert not check.ok and verdict in str(check)
    assert check.disagreements["yours"] == pytest.approx(1e-3, rel=0.01)


@pytest.mark.parametrize("cost", [None, scipy_cost])
def test_a_gradient_for_the_other_sign_of_the_gain_is_named(cost):
    for mirrored in (lambda K, *M: -gradient(-K, *M), lambda K, *M: -pg.lqr_gradient(-K, *M)):
        check = pg.gradcheck(A, B, Q, R, K_OTHER, cost=cost, gradient=mirrored)
        assert check.verdicts == {"yours": "MISMATCH"} and "u = -K x" in str(check)


def test_a_gain_or_a_cost_for_the_other_sign_is_refused_by_name():
    with pytest.raises(ValueError, match="K looks meant for u = -K x"):
        pg.gradcheck(A, B, Q, R, -K_OTHER)
    with pytest.raises(ValueError, match="cost .* written for u = -K x"):
        pg.gradcheck(A, B, Q, R, K_OTHER, cost=lambda K, *M: scipy_cost(-K, *M), gradient=gradient)


def test_nothing_is_judged_at_the_optimum():
    assert pg.gradcheck(A, B, Q, R, K_STAR, gradient=gradient).verdicts == {"yours": "references disagree"}

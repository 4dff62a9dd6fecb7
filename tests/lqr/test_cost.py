import jax
import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.verification.hard_plants import HARD_PLANTS, hard_plant
from tests import exact
from tests.helpers import K_OTHER, K_STAR, P_STAR, A, B, Q, R, relative, samples, scipy_cost
from tests.solvers.hard import assert_two_derivatives

D = np.hstack(samples()[1::-1]).T
PHI = D @ D.T / 20
X1 = np.hstack([B, A]) @ PHI
G = np.vstack([K_OTHER, np.eye(3)])
V = np.linalg.solve(PHI, G)


def test_cost_matches_scipy_and_is_least_at_the_riccati_gain():
    assert pg.lqr_cost(K_OTHER, A, B, Q, R) == pytest.approx(scipy_cost(K_OTHER), rel=1e-13)
    assert pg.lqr_cost(K_STAR, A, B, Q, R) == pytest.approx(np.trace(P_STAR), rel=1e-13)
    assert abs(pg.lqr_gradient(K_STAR, A, B, Q, R)).max() < 1e-12


def test_an_unstable_gain_costs_infinity_and_nan_stays_nan():
    assert pg.lqr_cost(-K_STAR, A, B, Q, R) == np.inf
    assert np.isnan(pg.lqr_gradient(-K_STAR, A, B, Q, R)).all()
    assert np.isnan(pg.lqr_cost(K_STAR * np.nan, A, B, Q, R))


def test_derivatives_in_every_argument_to_second_order():
    assert_two_derivatives(pg.lqr_cost, K_OTHER, A, B, Q, R)


def test_closed_form_equals_autodiff_beside_an_unstable_member():
    slopes = jax.jit(jax.vmap(jax.grad(pg.lqr_cost), (0, None, None, None, None)))(
        np.stack([-K_STAR, K_OTHER]), A, B, Q, R
    )
    assert relative(slopes[1], pg.lqr_gradient(K_OTHER, A, B, Q, R)) < 1e-10
    assert np.isfinite(slopes).all()


def test_the_cost_in_v_is_the_regularised_cost_in_k():
    expected = scipy_cost(K_OTHER, Q=Q + 0.3 * G.T @ V)
    assert pg.regularized_cost(K_OTHER, A, B, Q, R, PHI, 0.3) == pytest.approx(expected, rel=1e-12)
    assert pg.covariance_cost(V, PHI, X1, Q, R, 0.3) == pytest.approx(expected, rel=1e-12)


def test_the_projected_gradient_in_v_is_the_m_scaled_gradient_in_k():
    projection = np.asarray(pg.covariance_projection(PHI, 3))
    np.testing.assert_allclose(projection, np.eye(5) - np.linalg.pinv(PHI[2:]) @ PHI[2:], atol=1e-13)
    M = PHI[:2] @ projection @ PHI[:2].T
    in_V = PHI[:2] @ projection @ pg.covariance_gradient(V, PHI, X1, Q, R, 0.3)
    assert relative(in_V, M @ pg.regularized_gradient(K_OTHER, A, B, Q, R, PHI, 0.3)) < 1e-11


def test_a_transposed_gain_is_named():
    with pytest.raises(ValueError, match=r"K must have shape \(2, 3\).*\(3, 2\)"):
        pg.lqr_cost(K_STAR.T, A, B, Q, R)


def hard_problem(name):
    """A gain near the optimum, with its plant and weights."""
    plant, Q, R = hard_plant(name)
    A, B = np.asarray(plant.A), np.asarray(plant.B)
    return exact.riccati(*map(exact.exact, (A, B, Q, 2 * R)))[1].astype(float), A, B, Q, R


@pytest.mark.parametrize("name", HARD_PLANTS)
def test_cost_and_gradient_on_a_hard_plant(name):
    problem = hard_problem(name)
    P, gradients = exact.policy(*map(exact.exact, problem))
    assert pg.lqr_cost(*problem) == pytest.approx(float(P.trace()), rel=1e-9)
    assert exact.error(pg.lqr_gradient(*problem), gradients[0]) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_the_regularised_gradient_with_a_nearly_singular_phi(seed):
    rng, (K, A, B, Q, R) = np.random.default_rng(seed), hard_problem(HARD_PLANTS[seed % 3])
    U = np.linalg.qr(rng.normal(size=(9, 9)))[0]
    Phi = U * np.geomspace(1, 1e-10, 9) @ U.T
    Phi, G = (Phi + Phi.T) / 2, exact.exact(np.vstack([K, np.eye(8)]))
    pull = exact.solve(exact.exact(Phi), G) / 2**20
    _, gradients = exact.policy(*map(exact.exact, (K, A, B)), exact.exact(Q) + G.T @ pull, exact.exact(R))
    found = pg.regularized_gradient(K, A, B, Q, R, Phi, 2.0**-20)
    assert exact.error(found, gradients[0] + 2 * pull[:1] @ gradients[3]) < 1e-6

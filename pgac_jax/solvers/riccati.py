"""The stabilising solution of the discrete Riccati equation, with its implicit derivative."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..linalg.factor import solve
from ..linalg.kernels import T, identity, mm
from ..linalg.status import Status, first_of
from ..runtime.batching import tiled
from ..runtime.fusion import materialized
from .equation import Equation
from .lyapunov import apply_inverse, with_derivative_of
from .riccati_iteration import plain_solution
from .riccati_search import thorough_solution
from .solution import Solution, masked_for_derivatives, with_hard_lanes_solved

_plain_solution = jax.jit(tiled(plain_solution))


def riccati(
    equation: Equation,
    *,
    tolerance: float,
    thorough: bool,
    low: Equation | None = None,
    wanted: Array | bool = True,
    filtering: bool = False,
) -> Solution:
    """P and K for symmetric Q and R. A failed lane holds zeros, which keep gradients finite.

    With `filtering`, K lacks its last factor A, as a Kalman gain does. The other keywords are those of `cost_to_go`.
    """
    lanes = jnp.broadcast_shapes(*(M.shape[2:] for M in equation))
    equation = jax.tree.map(lambda M: jnp.broadcast_to(M, M.shape[:2] + lanes), equation)
    found = _plain_solution(lax.stop_gradient(equation))
    valid = equation.is_finite
    doubtful = valid & ~((found.status == Status.OK) & (found.error <= tolerance))
    found = found._replace(status=materialized(first_of((~valid, Status.NOT_FINITE), (doubtful, Status.INACCURATE))))
    found, local = with_hard_lanes_solved(
        found, (found.status == Status.INACCURATE) & wanted, thorough_solution if thorough else None, equation, low
    )

    basis = local.basis
    model, local_K = masked_for_derivatives(
        found.status, (with_derivative_of(local.model, basis.local_model(equation)), local.K)
    )
    model = model._replace(R=jnp.where(found.status == Status.OK, model.R, identity(model.R)))
    local_P, local_K = _solved(model, local.P, local_K)
    P, K = with_derivative_of((found.P, found.K), (basis.given_weight(local_P), basis.given_gain(local_K)))
    K = basis.given_gain(_filter_gain(model, local_P)) if filtering else K
    return found._replace(P=P, K=K, local=local)


def _filter_gain(model: Equation, P: Array) -> Array:
    return -mm(_inverse_curvature(model, P), mm(T(model.B), P))


def _inverse_curvature(model: Equation, P: Array) -> Array:
    curvature = model.curvature(P)
    return solve(curvature, jnp.broadcast_to(identity(curvature), curvature.shape))


@jax.custom_jvp
def _solved(model: Equation, P: Array, K: Array) -> tuple[Array, Array]:
    """P and K, which are known to solve the equation, as functions of it."""
    return P, K


@_solved.defjvp
def _solved_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (P, K), model, change = _solved(*primals), primals[0], tangents[0]
    # K is optimal, so to first order its own change does not move P.
    _, forcing = jax.jvp(lambda model: model.residual(P, K), (model,), (change,))
    dP = apply_inverse(T(model.closed_loop(K)), forcing)
    _, slope = jax.jvp(lambda model, P: model.slope(P, K), (model, P), (change, dP))
    return (P, K), (dP, -mm(_inverse_curvature(model, P), slope))

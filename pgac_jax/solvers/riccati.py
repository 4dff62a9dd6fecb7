"""The stabilising solution of the discrete Riccati equation, with its implicit derivative.

Plain doubling comes first (riccati_iteration.py), and the thorough search takes the lanes that it leaves in doubt
(riccati_search.py). Neither is differentiated. The derivative comes from the equation itself, at its solution.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..linalg.factor import solve
from ..linalg.kernels import T, diagonal, epsilon, identity, mm, mv, outer, relative_norm, total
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
    given_K, valid = found.K, equation.is_finite
    if filtering:
        found = _as_filter(lax.stop_gradient(equation), found)
    doubtful = valid & ~((found.status == Status.OK) & (found.error <= tolerance))
    found = found._replace(status=materialized(first_of((~valid, Status.NOT_FINITE), (doubtful, Status.INACCURATE))))
    again = partial(thorough_solution, filtering=filtering) if thorough else None
    found, local = with_hard_lanes_solved(found, (found.status == Status.INACCURATE) & wanted, again, equation, low)
    if filtering:
        assert found.hard is not None
        local = local._replace(K=jnp.where(found.hard, local.K, given_K))
    return riccati_derivatives(equation, found._replace(local=local), filtering)


def riccati_derivatives(equation: Equation, found: Solution, filtering: bool = False) -> Solution:
    """The solution that was found, as a function of the equation. Its derivatives are in working precision."""
    local = found.local
    assert local is not None
    basis = local.basis
    model, local_K = masked_for_derivatives(
        found.status, (with_derivative_of(local.model, basis.local_model(equation)), local.K)
    )
    model = model._replace(R=jnp.where(found.status == Status.OK, model.R, identity(model.R)))
    local_P, local_K = _solved(model, local.P, local_K)
    if filtering:
        local_K = -mm(_inverse_curvature(model, local_P), mm(T(model.B), local_P))
    P, K = with_derivative_of((found.P, found.K), (basis.given_weight(local_P), basis.given_gain(local_K)))
    return found._replace(P=P, K=K)


def _as_filter(model: Equation, found: Solution) -> Solution:
    """With the filter's gain, and an error that covers it. That of K need not, for A can hide any part of it."""
    inverse, root = _inverse_curvature(model, found.P), jnp.sqrt(abs(diagonal(found.P)))
    weighted = mm(inverse, T(model.B))
    gain, reach = -mm(weighted, found.P), mv(T(abs(model.B)), root)
    singularity = total(abs(diagonal(inverse)) * (abs(diagonal(model.R)) + reach**2))
    cancellation = relative_norm(outer(mv(abs(weighted), root), root), gain)
    return found._replace(K=gain, error=found.error + epsilon(gain) * (singularity + cancellation))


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

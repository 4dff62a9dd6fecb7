"""The cost-to-go of a gain, P = stage weight + FᵀPF, with its implicit derivative.

Plain doubling comes first, with an estimate of its own error. Where that is too large the lane is solved again,
thoroughly. Without `thorough` that code is left out, which saves most of the compilation, and such a lane is
INACCURATE: the caller may then ask again.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..linalg import twofold
from ..linalg.kernels import T, congruence, finite, identity, mm
from ..linalg.status import Status, first_of
from ..runtime.batching import recompute_where, tiled
from ..runtime.fusion import materialized
from .equation import Equation
from .exact_model import ExactModel
from .refinement import refine
from .series import Method, doubling, quick_doubling, stability, units
from .solution import Local, Solution, masked_for_derivatives, with_hard_lanes_solved

Tree = TypeVar("Tree")


def cost_to_go(
    model: Equation,
    K: Array,
    *,
    tolerance: float,
    thorough: bool,
    method: Method = quick_doubling,
    covariance: bool = True,
    low: Equation | None = None,
    wanted: Array | bool = True,
) -> Solution:
    """P and, with `covariance`, Σ = I + FΣFᵀ. A failed lane holds zeros, which keep gradients finite.

    Plain doubling is trusted up to an error of `tolerance`. `low` is what rounding took from a computed model.
    No effort is spent on lanes that are not `wanted`.
    """
    model = jax.tree.map(lambda M: jnp.broadcast_to(M, M.shape[:2] + K.shape[2:]), model)
    found = _plain_solver(method, covariance)(*lax.stop_gradient((model, K)))
    doubtful = (found.status == Status.INACCURATE) | ((found.status == Status.OK) & ~(found.error <= tolerance))
    found = found._replace(status=materialized(first_of((doubtful, Status.INACCURATE), (True, found.status))))
    solve = _thorough_solver(method, covariance) if thorough else None
    found, local = with_hard_lanes_solved(found, (found.status == Status.INACCURATE) & wanted, solve, model, K, low)
    return cost_to_go_derivatives(model, K, found._replace(local=local))


def cost_to_go_derivatives(model: Equation, K: Array, found: Solution) -> Solution:
    """The solution that was found, as a function of the model and the gain, with derivatives in working precision."""
    local = found.local
    assert local is not None
    basis = local.basis
    local_problem = with_derivative_of((local.model, local.K), (basis.local_model(model), basis.local_gain(K)))
    model, local_K = masked_for_derivatives(found.status, local_problem)
    F, Sigma = model.closed_loop(local_K), found.Sigma
    P = _solved(T(F), model.stage_weight(local_K), local.P)
    if Sigma is not None:
        Sigma = _solved(F, basis.local_covariance(jnp.broadcast_to(identity(F), F.shape)), Sigma)
    return found._replace(
        P=with_derivative_of(found.P, basis.given_weight(P)), Sigma=Sigma, local=Local(basis, model, local_K, P)
    )


def gramian(A: Array, Q: Array) -> Array:
    """X = A X Aᵀ + Q for a local loop, on which plain doubling is accurate."""
    return _solved(A, Q, _sum_series(*lax.stop_gradient((A, Q))))


def loop_status(F: Array, thorough: bool) -> Array:
    """OK if the loop is stable, and UNSTABLE if not. INACCURATE where this effort cannot tell."""
    status = materialized(stability(F))
    if not thorough:
        return status
    return recompute_where(status == Status.INACCURATE, _thorough_status, (lax.stop_gradient(F),), status)


@functools.cache
def _plain_solver(method: Method, covariance: bool) -> Callable[..., Solution]:
    def solve(model: Equation, K: Array) -> Solution:
        # P and Σ share one loop, from which the compiler drops Σ if nothing reads it.
        F, weight = model.closed_loop(K), model.stage_weight(K)
        series = method(T(F), weight, jnp.broadcast_to(identity(F), F.shape) if covariance else None)
        scale = units(series.X)
        status = first_of((~finite(F + weight), Status.NOT_FINITE), (True, series.status))
        # A controller's model and weights are far less exact than their sums, so its step leaves those out.
        error = series.error(scale, None if method is quick_doubling else model.term_sizes(K, scale))
        return Solution(series.X, K, series.dual, status, series.iterations, error)

    return jax.jit(tiled(solve))


@functools.cache
def _thorough_solver(method: Method, covariance: bool) -> Callable[..., Solution]:
    def solve(model: Equation, K: Array, low: Equation | None) -> Solution:
        eye = jnp.eye(len(model.A), dtype=K.dtype)
        found = refine(ExactModel.of(model, low), twofold.exact(K), eye, method, optimise=False)
        return found if covariance else found._replace(Sigma=None)

    return jax.jit(solve)


def _thorough_status(F: Array) -> Array:
    model = Equation.without_input(F, jnp.zeros_like(F))
    return _thorough_solver(doubling, False)(model, T(model.B), None).status


@jax.custom_jvp
def with_derivative_of(value: Tree, expression: Tree) -> Tree:
    """`value`, with the derivatives of an expression that equals it but for rounding."""
    return value


@with_derivative_of.defjvp
def _with_derivative_of_jvp(primals: tuple[Tree, Tree], tangents: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
    return with_derivative_of(*primals), tangents[1]


@jax.custom_jvp
def _solved(A: Array, Q: Array, X: Array) -> Array:
    """X, which is known to solve X = A X Aᵀ + Q, as a function of A and Q."""
    return X


@_solved.defjvp
def _solved_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    A, X, (dA, dQ, _) = primals[0], _solved(*primals), tangents
    return X, apply_inverse(A, dQ + mm(dA, mm(X, T(A))) + mm(mm(A, X), T(dA)))


plain_series = jax.jit(tiled(quick_doubling))
_sum_series = jax.jit(tiled(lambda A, rhs: doubling(A, rhs).X))


def apply_inverse(A: Array, rhs: Array) -> Array:
    """Solve X − A X Aᵀ = rhs where plain doubling is known to be accurate, as a linear map that JAX can transpose."""
    return lax.custom_linear_solve(
        lambda X: X - congruence(A, X),
        rhs,
        solve=lambda _, rhs: _sum_series(A, rhs),
        transpose_solve=lambda _, rhs: _sum_series(T(A), rhs),
    )

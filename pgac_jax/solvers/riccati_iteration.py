"""Doubling for the Riccati equation, and the plain way to its solution.

Doubling on P − Γ is value iteration from the terminal cost Γ ≻ 0. Unlike a start from zero, that finds
the stabilising solution for an undetectable Q, and it never inverts R. The states are first scaled so that
Γ = I. None of this is differentiable; `riccati` adds the derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.factor import invert_definite, solve
from ..linalg.kernels import (
    T,
    congruence,
    diagonal,
    epsilon,
    identity,
    inner,
    largest,
    mm,
    mv,
    outer,
    power_of_two,
    symmetric,
    total,
)
from ..linalg.status import Status, first_of
from ..runtime import loops
from ..runtime.batching import choose, in_any_lane
from .equation import Equation
from .series import doubling, most_squarings
from .solution import Solution

# How uncertain P may be, relative to its distance from a solution that does not stabilise
_CLEARLY_APART = 0.01


class Horizon(NamedTuple):
    """The optimal control of 2ᵏ steps, as one step."""

    A: Array  # the closed loop over those steps, which vanishes as they grow
    G: Array  # what the inputs can reach in them, per unit of cost
    H: Array  # their cost-to-go, less the terminal cost I
    size: Array  # ‖A‖²
    doublings: Array  # k


def plain_solution(equation: Equation) -> Solution:
    """Doubling, then one of Newton's corrections, whose Lyapunov series also proves the closed loop stable.

    The status is OK or INACCURATE: to name any other cause takes the thorough solver.
    """
    A, B, Q, R, S = equation
    x = state_units(equation)
    B = B / x[:, None]
    u = 1 / power_of_two(jnp.sqrt(abs(diagonal(R)) + (B * B).sum(0)))
    model = Equation(A * outer(1 / x, x), B * u[None], Q * outer(x, x), R * outer(u, u), S * outer(x, u))

    eye = jnp.broadcast_to(identity(A), A.shape)
    horizon = double(model, invert_definite(model.curvature(eye)))
    P = horizon.H + eye
    inverse = invert_definite(model.curvature(P))
    K = -mm(inverse, model.coupling(P))
    F = model.closed_loop(K)
    series = doubling(T(F), model.residual(P, K), congruence(model.B, inverse))
    assert series.dual is not None
    P += symmetric(series.X)
    step = mm(inverse, model.slope(P, K))
    K -= step

    # Errors are measured in these units first, and then carried to the given ones.
    eps = epsilon(A)
    scale = abs(diagonal(P)) + eps**0.5
    root, rounding = jnp.sqrt(scale), series.error(scale, model.term_sizes(K, scale))
    change = largest(largest(abs(series.X) / outer(root, root)))
    merging = (change + rounding) * total(scale * abs(diagonal(series.dual)))
    in_P = rounding + change * (merging + change + rounding)
    reach = mv(T(abs(model.B)), root)
    singularity = eps * total(abs(diagonal(inverse)) * (abs(diagonal(model.R)) + reach**2))
    # The errors of P's entries add up as independent ones do.
    loop = in_P * _spread(T(F), scale) + eps * mv(T(abs(model.A) + mm(abs(model.B), abs(K))), root)
    in_K = outer(_spread(mm(inverse, T(model.B)), scale), loop)
    in_K += singularity * abs(K) + (merging + singularity) * abs(step)

    P, K, in_K = P / outer(x, x), K * outer(u, 1 / x), in_K * outer(u, 1 / x)
    error = jnp.maximum(in_P * total(scale / x**2) / total(abs(diagonal(P))), _size(in_K) / _size(K))
    trusted = (series.status == Status.OK) & (merging < _CLEARLY_APART) & (-largest(-diagonal(inverse)) > 0)
    return Solution(P, K, None, first_of((~trusted, Status.INACCURATE)), horizon.doublings + 1, error)


def double(model: Equation, inverse: Array, ceiling: float | None = None) -> Horizon:
    """Structure-preserving doubling from the terminal cost I, given (R + BᵀB)⁻¹.

    It ends when the horizon is as good as infinite, or once the cost-to-go has passed the ceiling.
    """
    n, eps = model.A.shape[0], epsilon(model.A)
    eye = jnp.broadcast_to(identity(model.A), model.A.shape)

    def is_active(horizon: Horizon) -> Array:
        active = (horizon.size > eps) & (horizon.doublings < most_squarings(eye))
        return active if ceiling is None else active & (abs(horizon.H).max((0, 1)) <= ceiling)

    def twice(horizon: Horizon) -> Horizon:
        A, G, H, _, doublings = horizon
        both = solve(eye + mm(G, H), jnp.concatenate([A, G], 1))
        WA, WG = both[:, :n], both[:, n:]
        A, G, H = mm(A, WA), symmetric(G + congruence(A, WG)), symmetric(H + mm(T(A), mm(H, WA)))
        return choose(is_active(horizon), Horizon(A, G, H, inner(A, A), doublings + 1), horizon)

    K = -mm(inverse, model.coupling(eye))
    A, none = model.closed_loop(K), jnp.zeros(eye.shape[2:], jnp.int32)
    one_step = Horizon(A, symmetric(congruence(model.B, inverse)), model.residual(eye, K), inner(A, A), none)
    return loops.while_loop(lambda horizon: in_any_lane(is_active(horizon)), twice, one_step)


class _Filling(NamedTuple):
    cost: Array
    goes_on: Array


def state_units(equation: Equation) -> Array:
    """For each state, a power of two that costs about 1. A state that Q ignores takes it from those that it drives."""
    A, B, Q, R, _ = equation

    def fill(filling: _Filling) -> _Filling:
        cost = jnp.where(filling.cost == 0, mv(T(A * A), filling.cost), filling.cost)
        return _Filling(cost, jnp.any((filling.cost == 0) & (cost > 0)))

    seen = abs(diagonal(Q))
    seen = loops.while_loop(lambda filling: filling.goes_on, fill, _Filling(seen, jnp.any(seen == 0))).cost
    # One that the cost never sees takes it from the price of moving it.
    price = abs(diagonal(R))
    reach = mv(B * B, jnp.where(price > 0, 1 / price, 0))
    return 1 / power_of_two(jnp.sqrt(jnp.where(seen > 0, seen, jnp.where(reach > 0, 1 / reach, 1))))


def _spread(M: Array, variances: Array) -> Array:
    return jnp.sqrt(mv(M * M, variances))


def _size(M: Array) -> Array:
    return total(abs(M).sum(0)) + jnp.finfo(M.dtype).tiny

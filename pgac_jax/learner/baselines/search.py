"""Projected gradient descent over the confidence ellipsoid.

In the deviations of `Estimate.plausible` the ellipsoid is a ball, so the projection only shortens.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...runtime import loops
from ..estimate import Estimate

_MOST_SOLVES = 20
_SETTLED = 0.02  # a move of this many standard errors no longer matters


class Point(NamedTuple):
    deviation: Array
    value: Array
    slope: Array
    gain: Array


class _Search(NamedTuple):
    best: Point
    candidate: Array
    reach: Array  # the longest move that is still worth a try
    solves: Array


def search(estimate: Estimate, objective: Callable[[Array, Array], Array], scale: Array, step: float) -> Point:
    """Lower `objective(deviation, optimal cost)` from the estimate, moving by at most `step` times its gradient.

    The ellipsoid is ‖deviation‖ ≤ `scale` √(n (m + n)), so at a scale of 1 it reaches the estimate's typical error.
    """
    n, m = estimate.B.shape
    zero = jnp.zeros((n, m + n), estimate.B.dtype)
    radius = (scale * zero.size**0.5).astype(zero.dtype)

    def value_of(deviation: Array) -> tuple[Array, Array]:
        found = estimate.solve(*estimate.plausible(deviation))
        return objective(deviation, found.cost).astype(zero.dtype), found.K

    def advance(now: _Search) -> _Search:
        (value, gain), slope = jax.value_and_grad(value_of, has_aux=True)(now.candidate)
        better = value < now.best.value
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), Point(now.candidate, value, slope, gain), now.best)
        reach = jnp.where(better, now.reach, jnp.linalg.norm(now.candidate - best.deviation) / 2)
        moved = best.deviation - jnp.minimum(step, reach / jnp.linalg.norm(best.slope)) * best.slope
        return _Search(best, moved * jnp.minimum(1, radius / jnp.linalg.norm(moved)), reach, now.solves + 1)

    def unfinished(now: _Search) -> Array:
        moving = jnp.linalg.norm(now.candidate - now.best.deviation) > _SETTLED
        return (now.solves == 0) | (moving & (now.solves < _MOST_SOLVES))

    nothing = Point(zero, jnp.array(jnp.inf, zero.dtype), zero, jnp.full_like(estimate.K, jnp.nan))
    return loops.while_loop(unfinished, advance, _Search(nothing, zero, radius, jnp.int32(0))).best

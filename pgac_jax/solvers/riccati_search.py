"""The thorough way to the Riccati equation's solution: find a stabilising gain, and refine it.

Value iteration is accurate while the cost-to-go stays near the terminal cost. So whenever it has grown, it
becomes the new terminal cost, in a basis where it is the identity. This takes one problem, without lanes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg import twofold
from ..linalg.kernels import epsilon, symmetric
from ..linalg.status import Status, first_of
from ..linalg.twofold import Twofold
from ..runtime import loops
from .basis import SLOW, Basis, extended
from .equation import Equation
from .exact_model import ExactModel
from .refinement import refine
from .riccati_iteration import double, state_units
from .series import doubling
from .solution import Local, Solution

_CEILING = 1e3  # on the cost-to-go, in units of the terminal cost
_MOST_CHANGES = 30
# For each attempt, two powers of ε: one scales the first terminal cost, and one is the least share of it that a state
# gets. An indefinite problem can break down from one start and not the next, and a state that reaches the cost only
# through rounding dust takes absurd units from that.
_STARTS = ((0, 8), (0, 0.25), (-0.25, 8), (0.25, 8), (-0.5, 8), (0, 0))


class _Search(NamedTuple):
    L: Array  # the basis of K
    K: Array
    next_L: Array
    grown: Array
    singular: Array
    doublings: Array  # the last basis's
    changes: Array


class _Attempts(NamedTuple):
    best: Solution
    made: Array


@partial(jax.jit, static_argnames="filtering")
def thorough_solution(equation: Equation, low: Equation | None, filtering: bool = False) -> Solution:
    given, sizes = ExactModel.of(equation, low), 1 / state_units(equation)

    def solve(count: Array) -> Solution:
        scale, least = (epsilon(sizes) ** (jnp.asarray(_STARTS, sizes.dtype) / 2))[count]
        units = jnp.diag(jnp.maximum(sizes, least * sizes.max()))
        search = _stabilising_gain(given, extended(units, scale * jnp.eye(len(sizes), dtype=sizes.dtype)))
        gain = twofold.product(search.K, search.L.T)
        found = refine(given, gain, search.L, doubling, optimise=True, filtering=filtering)
        # Without a solution, the cost-to-go grows for ever, wanders, or creeps toward one that is only marginal.
        failed, unstable = found.status != Status.OK, found.status == Status.UNSTABLE
        creeping = (search.doublings > SLOW) & (search.changes <= 3) & jnp.isfinite(search.K).all()
        status = first_of(
            (failed & search.singular, Status.SINGULAR),
            (failed & search.grown, Status.NO_SOLUTION),
            (unstable & creeping, Status.MARGINAL),
            (unstable, Status.NO_SOLUTION),
            (True, found.status),
        )
        return found._replace(
            P=symmetric(found.P), Sigma=None, status=status, iterations=found.iterations + search.doublings
        )

    def attempt(attempts: _Attempts) -> _Attempts:
        found = solve(attempts.made)
        better = (found.status == Status.OK) | (attempts.made == 0)
        return _Attempts(jax.tree.map(lambda a, b: jnp.where(better, a, b), found, attempts.best), attempts.made + 1)

    def unfinished(attempts: _Attempts) -> Array:
        return (attempts.best.status != Status.OK) & (attempts.made < len(_STARTS))

    P, K, none = equation.Q, equation.B.T, jnp.int32(0)
    nothing = Solution(P, K, None, jnp.int32(Status.INACCURATE), none, P[0, 0], Local(Basis(P, P), equation, K, P))
    return loops.while_loop(unfinished, attempt, _Attempts(nothing, none)).best


def _stabilising_gain(given: ExactModel, L: Array) -> _Search:
    eye, no_gain = jnp.eye(len(L), dtype=L.dtype), jnp.zeros_like(given.rounded.B.T)

    def iterate(search: _Search) -> _Search:
        model = given.local(search.next_L, Twofold(no_gain, no_gain))[0].rounded
        horizon = double(model, jnp.linalg.inv(model.curvature(eye)), _CEILING)
        P = horizon.H + eye
        K = -jnp.linalg.solve(model.curvature(P), model.coupling(P))
        sizes = 1 + abs(P).sum(1)
        factor = jnp.linalg.cholesky(P + eye + 4 * epsilon(P) * jnp.diag(sizes))
        factor = jnp.where(jnp.isfinite(factor).all(), factor, jnp.diag(jnp.sqrt(sizes)))  # P is indefinite
        grown = abs(horizon.H).max() > _CEILING
        singular = (search.changes == 0) & (horizon.doublings == 0) & ~jnp.isfinite(horizon.G).all()
        return _Search(
            search.next_L, K, extended(search.next_L, factor), grown, singular, horizon.doublings, search.changes + 1
        )

    none = jnp.int32(0)
    start = _Search(L, no_gain, L, none == 0, none != 0, none, none)
    return loops.while_loop(lambda search: search.grown & (search.changes < _MOST_CHANGES), iterate, start)

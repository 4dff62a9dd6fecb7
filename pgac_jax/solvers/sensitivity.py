"""The derivatives of a Lyapunov or Riccati equation's solution, in twofold precision and with a test of their own.

`forward` turns a change of the matrices into that of P and K, and `backward` is its transpose. Each has one Lyapunov
equation to solve, and `_settled` does that by repeated corrections. In every round it also corrects P, and disturbs it
by as much as rounding can have done. So two rounds differ by about the error of the result, and a matrix on which
they do not agree becomes NaN. This takes one problem, without lanes.

Below, Z = [A B] and G = [I; K]. A table stacks Z, the weight on [x; u], and [K 0].
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from ..linalg import twofold
from ..linalg.accuracy import tolerances
from ..linalg.kernels import T, epsilon, norm, power_of_two
from ..linalg.twofold import Twofold, join, product
from ..runtime import loops
from .equation import Equation
from .exact_model import ExactModel, Point
from .series import doubling
from .sign import by_sign

_MOST_ROUNDS = 12
_MARGIN = 30  # by which two rounds must agree better than is promised, for their difference is only a sample
# As a power of ε: a derivative that is zero never settles, so it passes if its error is this small beside the solution
_NEGLIGIBLE = 1.5
_ALL = slice(None)

Arguments = tuple[Equation, Array]  # the model and a gain
Values = tuple[Array, Array]  # P and K


class Form(NamedTuple):
    """Which equation it is. A Lyapunov equation has a given gain with no rows."""

    continuous: bool
    gain: Literal["optimal", "filter", "given"]


class _Map(NamedTuple):
    """M ↦ left · M · rightᵀ, where a vector stands for a diagonal of powers of two."""

    left: Twofold
    right: Twofold

    @property
    def T(self) -> "_Map":
        return _Map(self.left.T, self.right.T)

    def __call__(self, M: Twofold | Array) -> Twofold:
        if self.left.high.ndim == 1:
            return twofold.exact(M).map(lambda M: M * self.left.high[:, None] * self.right.high[None])
        return product(product(self.left, M), self.right.T)


class _Problem(NamedTuple):
    """An equation in local coordinates."""

    exact: ExactModel
    P: Twofold
    K: Twofold | None  # if it is given
    inward: _Map  # of a table, from the given coordinates
    outward: _Map  # of [P; K], back to them


class _Round(NamedTuple):
    P: Twofold
    X: Twofold  # the unknown of the derivative's Lyapunov equation
    lift: Array  # a power of two on the given direction and on X, which keeps a tiny derivative from underflow
    result: list[Array]
    changes: Array  # the size of the last change of each matrix in the result
    doubts: Array  # the larger of the last two changes
    rounds: Array


@partial(jax.jit, static_argnums=0)
def forward(
    form: Form, given: ExactModel, basis: Array, P: Twofold, K: Array, values: Values, tangents: Arguments
) -> Values:
    problem, (n, size) = _localised(form, given, basis, P, K), given.dynamics.high.shape
    x, u, Z = slice(n), slice(n, size), problem.exact.dynamics
    table = _table(*tangents)
    unit = power_of_two(abs(table).max())

    def evaluate(local: Twofold, point: Point, P: Twofold, dP: Twofold) -> tuple[Twofold, list[Array]]:
        dZ, dK = local.part(x), local.part(slice(n + size, None), x)
        moved = product(local.part(slice(n + size)), point.G)
        pulled, weighted = product(P, moved.part(x)), moved.part(slice(n, None))
        # `ahead` is the change of M G at a fixed G, with M as in `ExactModel.at`.
        if form.continuous:
            ahead = weighted.plus(product(join([dZ, Z], 0).T, join([P, dP], 0)))
            rest = pulled.plus(product(dP, point.F))
        else:
            carried = product(join([P, dP], 0), point.F)
            carried = join([carried.part(x), carried.part(slice(n, None)).plus(pulled)], 0)
            ahead, rest = weighted.plus(product(join([dZ, Z], 0).T, carried)), dP.negated()
        residual = product(point.G.part(_ALL, x).T, ahead.part(_ALL, x)).plus(rest)
        if point.inverse_curvature is not None:
            gain = product(point.inverse_curvature, ahead.part(u, slice(-n, None))).negated()
        else:
            gain = dK
            if size > n:
                steered = product(dK.T, point.slope)
                residual = residual.plus(steered).plus(steered.T)
        return residual, jnp.split(problem.outward(join([dP, gain], 0)).high, [n])

    shares = [
        _norm(change) / _norm(M) for M, change in zip([*given.rounded, K], jax.tree.leaves(tangents), strict=True)
    ]
    share = jnp.nan_to_num(jnp.stack(shares), posinf=0).max() / unit
    scales = [share * _norm(M) for M in values]
    dP, dK = _settled(form, problem, evaluate, problem.inward(table / unit), False, values, scales)
    return dP * unit, dK * unit


@partial(jax.jit, static_argnums=0)
def backward(
    form: Form, given: ExactModel, basis: Array, P: Twofold, K: Array, values: Values, cotangents: Values
) -> Arguments:
    problem, (n, size) = _localised(form, given, basis, P, K), given.dynamics.high.shape
    x, u, Z = slice(n), slice(n, size), problem.exact.dynamics
    stacked = jnp.concatenate(cotangents)
    unit = power_of_two(abs(stacked).max())

    def evaluate(local: Twofold, point: Point, P: Twofold, Y: Twofold) -> tuple[Twofold, list[Array]]:
        on_P, on_K = local.part(x).symmetric() if size > n else local.part(x), local.part(u)
        ahead, on_gain = product(point.G.part(_ALL, x), Y), on_K.map(jnp.zeros_like)
        if point.inverse_curvature is not None:
            steered = join([jnp.zeros_like(P.high), product(point.inverse_curvature, on_K).negated()], 0)
            ahead = join([ahead, steered], 1) if form.gain == "filter" else ahead.plus(steered)
        elif size > n:
            on_gain = on_K.plus(product(point.slope, Y.plus(Y.T)))
        on_weight = product(ahead, point.G.T)
        if size > n:
            # Q and R are symmetric, and what is not would cancel later, in working precision.
            on_weight = on_weight.symmetric()
        pushed = product(Z, ahead)
        if form.continuous:
            residual = on_P.plus(pushed).plus(product(Y, point.F.T))
            halves = on_weight.T.part(x), on_weight.part(x)
        else:
            residual = on_P.plus(product(pushed, point.F.T)).minus(Y)
            halves = product(point.F, ahead.T), product(pushed, point.G.T)
        on_dynamics = product(join([P, P.T], 1), join(halves, 0))
        on_gain = on_gain.map(lambda M: jnp.pad(M, ((0, 0), (0, size - n))))
        table = problem.inward.T(join([on_dynamics, on_weight, on_gain], 0)).high
        Z_, W = table[x], table[n : n + size]
        return residual, [Z_[:, x], Z_[:, u], W[x, x], W[u, u], W[x, u] + T(W[u, x]), table[n + size :, x]]

    worth = (abs(stacked / unit) * abs(jnp.concatenate(values))).sum()
    like = [*given.rounded, K]
    scales = [jnp.nan_to_num(worth / _norm(M), posinf=0) for M in like]
    *model, gain = _settled(form, problem, evaluate, problem.outward.T(stacked / unit), True, like, scales)
    return Equation(*(M * unit for M in model)), gain * unit


def _localised(form: Form, given: ExactModel, L: Array, P: Twofold, K: Array) -> _Problem:
    ones = jnp.ones(len(K), K.dtype)
    if L.ndim == 1:
        exact, gain, whole = given.scaled(L), twofold.exact(K / L[None]), jnp.concatenate([L, ones])
        inverse = twofold.exact(1 / whole)
        left = twofold.exact(jnp.concatenate([L, 1 / whole, ones]))
    else:
        (exact, gain), whole = given.local(L, twofold.exact(K)), block_diag(L, jnp.diag(ones))
        inverse = twofold.solve_lower(whole, jnp.eye(len(whole), dtype=L.dtype))
        left = jax.tree.map(block_diag, twofold.exact(L.T), inverse, twofold.exact(jnp.diag(ones)))
    outward = _Map(twofold.exact(whole), twofold.exact(L))
    return _Problem(exact, P, gain if form.gain == "given" else None, _Map(left, inverse), outward)


def _table(model: Equation, K: Array) -> Array:
    exact = ExactModel.of(model, None)
    return jnp.concatenate([exact.dynamics.high, exact.weight.high, jnp.pad(K, ((0, 0), (0, len(K))))])


def _settled(
    form: Form,
    problem: _Problem,
    evaluate: Callable[[Twofold, Point, Twofold, Twofold], tuple[Twofold, list[Array]]],
    direction: Twofold,
    dual: bool,
    like: list[Array] | Values,
    scales: list[Array],
) -> list[Array]:
    """The matrices that `evaluate` returns once its residual has vanished, each NaN unless it is accurate.

    A matrix of the size in `scales` would change the solution by its own size.
    """
    n, eps = len(problem.P.high), epsilon(problem.P.high)
    tolerance = tolerances(problem.P.high).derivative / _MARGIN

    def lyapunov(equation: tuple[Twofold, Twofold]) -> Twofold:
        F, weight = equation
        # A discrete loop contracts in the local basis, where working precision is enough for a correction.
        return by_sign(F, None, weight).X if form.continuous else twofold.exact(doubling(T(F.high), weight.high).X)

    def symmetric(P: Twofold) -> Twofold:
        return P.symmetric() if len(problem.exact.rounded.R) else P  # only a Lyapunov equation's Q can be asymmetric

    def allowed(result: list[Array]) -> Array:
        return tolerance * jnp.stack(list(map(_norm, result)))

    def advance(old: _Round) -> _Round:
        point = problem.exact.at(old.P, problem.K, form.continuous, form.gain == "filter")
        residual, result = evaluate(direction.map(lambda M: M * old.lift), point, old.P, old.X)
        F, disturbance = point.F.part(_ALL, slice(n)), jnp.where(old.rounds % 2 == 0, point.rounding, -point.rounding)
        equations = (F, point.residual.plus(disturbance)), (F.T if dual else F, residual)
        steps = lax.map(lyapunov, jax.tree.map(lambda *pair: jnp.stack(pair), *equations))
        in_P, in_X = (steps.map(lambda M, k=k: M[k]) for k in range(2))
        more = jnp.where(old.rounds == 0, 1 / power_of_two(jnp.sqrt(abs(residual.high).max())), 1)
        P, X = symmetric(old.P.plus(in_P)), old.X.plus(in_X).map(lambda M: M * more)
        result = [M / old.lift for M in result]
        apart = jnp.stack([_norm(new - last) for new, last in zip(result, old.result, strict=True)])
        changes = jnp.where(old.rounds == 0, jnp.inf, apart)
        return _Round(P, X, old.lift * more, result, changes, jnp.maximum(changes, old.changes), old.rounds + 1)

    def unsettled(now: _Round) -> Array:
        return jnp.any(now.doubts > allowed(now.result)) & (now.rounds < _MOST_ROUNDS)

    P, dtype = symmetric(problem.P), problem.P.high.dtype
    zeros, unknown = list(map(jnp.zeros_like, like)), jnp.full(len(like), jnp.inf, dtype)
    start = _Round(P, P.map(jnp.zeros_like), jnp.ones((), dtype), zeros, unknown, unknown, jnp.int32(0))
    last = loops.while_loop(unsettled, advance, start)
    accurate = last.doubts <= allowed(last.result) + eps**_NEGLIGIBLE * jnp.stack(scales)
    return [jnp.where(good & jnp.isfinite(M).all(), M, jnp.nan) for M, good in zip(last.result, accurate, strict=True)]


def _norm(M: Array) -> Array:
    return norm(M) if M.size else jnp.zeros((), M.dtype)

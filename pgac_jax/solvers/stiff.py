"""The thorough way to a continuous equation's solution, for poles that lie many decades apart.

The states get units that balance the Hamiltonian matrix. From P = 0 on, `sign.py` then solves the equation for
what P still lacks. All of it is in twofold precision. Each residual is disturbed by as much as rounding can have
done, up and down in turn, so the last correction measures the true error. Where P's own entries cancel too
much for that, it is solved again in a basis that evens it out. This takes one problem, without lanes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg import twofold
from ..linalg.accuracy import tolerances
from ..linalg.factor import solve
from ..linalg.kernels import T, congruence, epsilon, finite, identity, mm, norm, outer, power_of_two
from ..linalg.status import Status, first_of
from ..linalg.twofold import Twofold
from ..runtime import loops
from ..runtime.batching import choose
from .balancing import balance
from .basis import Basis, extended
from .equation import Equation
from .exact_model import ExactModel
from .sign import by_sign

_MOST_CORRECTIONS = 8
# How uncertain P may be, relative to its distance from a solution that does not stabilise
_APART = 0.05
_ROUGH = 0.1  # the error up to which a P that is refused can still suggest a basis
_GENTLY, _IN_OWN_BASIS, _WITH_WEIGHT = 1, 2, 3  # the attempts that follow the first


class Scaled(NamedTuple):
    """A solution in the coordinates units · x."""

    units: Array
    P: Twofold
    K: Array
    status: Array
    iterations: Array
    error: Array

    def given(self) -> tuple[Array, Array]:
        return self.P.high * self.units[:, None] * self.units[None], self.K * self.units[None]


class _Iterate(NamedTuple):
    solution: Scaled
    K: Twofold
    change: Array  # the relative size of the last correction
    doubt: Array
    corrections: Array


class _Attempts(NamedTuple):
    best: Scaled
    nearest: Scaled  # of the least error
    last_status: Array
    made: Array


@jax.jit
def stiff_solution(given: ExactModel) -> Scaled:
    model = given.rounded
    n, m = model.B.shape
    H = hamiltonian(model, solve(model.R, identity(model.R)) if m else model.R)
    both = balance(H)
    units = power_of_two(jnp.sqrt(both[n:]) / jnp.sqrt(both[:n])) if m else _lyapunov_units(model, both)
    exact = given.scaled(units)
    if not m:
        return _corrected(exact, units, gently=False, L=None)

    # The last attempt only seeks the cause of a failure: if a little weight on every state yields a solution, a mode
    # on the axis had none.
    size = abs(H * outer(1 / both, both)).max()
    extra = epsilon(H) ** 0.5 * size * jnp.diag(jnp.arange(n + m) < n).astype(H.dtype)

    def attempt(now: _Attempts) -> _Attempts:
        weight = exact.weight.plus(jnp.where(now.made == _WITH_WEIGHT, extra, 0))
        L = jnp.where(now.made == _IN_OWN_BASIS, _evening_basis(now.nearest), identity(model.A))
        found = _corrected(exact._replace(weight=weight), units, gently=now.made == _GENTLY, L=L)
        nearest = choose(found.error < now.nearest.error, found, now.nearest)
        skipped = (now.made + 1 == _IN_OWN_BASIS) & ~(nearest.error < _ROUGH)
        better = (found.status == Status.OK) | (now.best.status == Status.UNSTABLE)
        best = choose(better & (now.made < _WITH_WEIGHT), found, now.best)
        return _Attempts(best, nearest, found.status, now.made + jnp.where(skipped, 2, 1))

    def unfinished(now: _Attempts) -> Array:
        unstable, inaccurate = now.best.status == Status.UNSTABLE, now.best.status == Status.INACCURATE
        return (unstable & (now.made <= _WITH_WEIGHT)) | (inaccurate & (now.made < _WITH_WEIGHT))

    nothing = _nothing(exact, units)._replace(status=jnp.int32(Status.UNSTABLE))
    best, _, last, _ = loops.while_loop(unfinished, attempt, _Attempts(nothing, nothing, nothing.status, jnp.int32(0)))
    status = first_of(
        (best.status != Status.UNSTABLE, best.status),
        (~finite(H), Status.NOT_FINITE),
        (last == Status.UNSTABLE, Status.NO_SOLUTION),
        (True, Status.MARGINAL),
    )
    return best._replace(status=status)


@partial(jax.jit, static_argnames="dual")
def stiff_cost_to_go(given: ExactModel, units: Array, P: Twofold, weight: Array, dual: bool) -> Array:
    """The X of FᵀX + XF + weight = 0 for the loop F that belongs to the scaled P. With `dual`, for its transpose."""
    no_gain = twofold.exact(T(given.rounded.B))
    F = given.scaled(units).at(P, None if no_gain.high.size else no_gain, continuous=True).F
    F, units = (F.T, 1 / units) if dual else (F, units)
    return by_sign(F, None, twofold.exact(weight / outer(units, units))).X.high * outer(units, units)


def hamiltonian(model: Equation, R_inverse: Array) -> Array:
    """A matrix whose eigenvalues are the closed loop's poles and, if there are inputs, their mirror images."""
    A, B, Q, _, S = model
    F = A - mm(B, mm(R_inverse, T(S)))
    return jnp.block([[F, -congruence(B, R_inverse)], [congruence(S, R_inverse) - Q, -T(F)]]) if B.size else A


def _lyapunov_units(model: Equation, balanced: Array) -> Array:
    """Those that balance A, times a factor that brings Q's largest entry near 1."""
    roots = jnp.sqrt(abs(model.Q)) * outer(jnp.sqrt(balanced), jnp.sqrt(balanced))
    return power_of_two(roots.max()) / balanced


def _evening_basis(rough: Scaled) -> Array:
    """L of the coordinates Lᵀx in which P is about the identity, so that its large part cannot drown its small one."""
    P = rough.P.high
    # Rounding or the error can leave P indefinite. The least shift that mends this is taken.
    shifts = 4 * len(P) * jnp.stack([epsilon(P), rough.error])
    factors = jnp.linalg.cholesky(P[None] + shifts[:, None, None] * jnp.diag(abs(jnp.diagonal(P)))[None])
    return extended(identity(P), jnp.where(finite(factors[0]), factors[0], factors[1]))


def _nothing(exact: ExactModel, units: Array) -> Scaled:
    A, B = exact.rounded[:2]
    zero, none = jnp.zeros_like(A), jnp.int32(0)
    return Scaled(units, twofold.exact(zero), jnp.zeros_like(T(B)), none, none, zero[0, 0] + jnp.inf)


def _corrected(exact: ExactModel, units: Array, gently: Array | bool, L: Array | None) -> Scaled:
    """The work is done in the coordinates Lᵀx, if L is given. The status is UNSTABLE unless a stable loop was found.

    With very cheap control, even twofold precision can lose the slow modes beside B R⁻¹ Bᵀ. To start `gently` is to
    solve for a far dearer input first, and to go on by Newton's method, which does without that matrix.
    """
    (n, m), eps = exact.rounded.B.shape, epsilon(units)
    inputs, start, in_Q = slice(n, None), _nothing(exact, units), 0
    if L is not None:
        # The change of basis rounds Q, which must not pass for a weight on a mode that had none.
        in_Q = eps**2 * jnp.diag(jnp.diagonal(congruence(abs(Basis.of(L).L_inverse), abs(exact.rounded.Q))))
        exact = exact.local(L, twofold.exact(start.K))[0]
    B = exact.dynamics.part(slice(None), inputs)
    steering = twofold.solve(exact.weight.part(inputs, inputs), B.T) if m else B.T  # R⁻¹Bᵀ
    reach = twofold.product(B, steering).symmetric() if m else None

    def relative(change: Array, value: Array, noise: Array | float = 0.0) -> Array:
        return norm(change) / (norm(value) + noise + jnp.finfo(units.dtype).tiny)

    def given(P: Array, K: Array) -> tuple[Array, Array]:
        P, K = (P, K) if L is None else (congruence(L, P), mm(K, T(L)))
        return start._replace(P=twofold.exact(P), K=K).given()

    def correct(old: _Iterate) -> _Iterate:
        point = exact.at(old.solution.P, None if m else B.T, continuous=True)
        rounding = jnp.maximum(point.rounding, in_Q)
        residual = point.residual.plus(jnp.where(old.corrections % 2 == 0, rounding, -rounding))
        far = gently & (old.change > eps**0.5)
        share = jnp.where(far, jnp.where(old.corrections == 0, eps, 0), 1).astype(units.dtype)
        X, doubt, steps = by_sign(point.F, reach and reach.map(lambda M: share * M), residual)
        # With no weight on a stable plant, P is exactly zero, and no correction could be small beside that.
        X = X.map(lambda M: jnp.where((doubt < _APART) & (residual.high == 0).all(), 0, M))
        X = X.symmetric() if m else X
        new = old.solution._replace(P=old.solution.P.plus(X), iterations=old.solution.iterations + steps)
        step = twofold.product(steering, X) if m else B.T
        gain = point.G.part(inputs).minus(step)
        (P, K), (in_P, in_K) = given(new.P.high, gain.high), given(X.high, step.high)
        change = jnp.maximum(relative(X.high, new.P.high), relative(in_P, P))
        if m:
            # A gain that has cancelled to nothing is measured against the rounding of its terms.
            terms = given(P, mm(abs(steering.high), abs(new.P.high)))[1]
            change = jnp.maximum(change, relative(in_K, K, eps * norm(terms)))
        # A correction can be small by chance, so unless it is below rounding, the one before it counts too.
        error = 2 * eps + jnp.where(change <= eps, change, jnp.maximum(change, old.change))
        doubt = jnp.where(far, jnp.maximum(doubt, 1), doubt)
        return _Iterate(new._replace(error=error), gain, change, doubt, old.corrections + 1)

    # From afar, Newton's method only halves the gain in each step.
    most = _MOST_CORRECTIONS + jnp.where(gently, jnp.finfo(units.dtype).nmant, 0)

    def unfinished(now: _Iterate) -> Array:
        hopeful = now.doubt < (jnp.inf if m else _APART)
        return hopeful & ~((now.change <= eps) & (now.doubt < _APART)) & (now.corrections < most)

    first = _Iterate(start, twofold.exact(start.K), start.error, jnp.zeros_like(start.error), jnp.int32(0))
    last = loops.while_loop(unfinished, correct, first)
    P, K = last.solution.P, last.K
    if L is not None:
        back = twofold.product(twofold.join([P, K], 0), T(L))
        P, K = twofold.product(L, back.part(slice(n))).symmetric(), back.part(inputs)
    # With a pole on the axis, P is not even rough.
    found = last.solution._replace(P=P, K=K.high, error=jnp.where(last.doubt < jnp.inf, last.solution.error, jnp.inf))
    status = first_of(
        (~(last.doubt < _APART), Status.UNSTABLE),
        (~jnp.isfinite(jnp.concatenate(found.given())).all(), Status.NOT_FINITE),
        (~(found.error <= tolerances(units).value / 10), Status.INACCURATE),
    )
    return found._replace(status=status)

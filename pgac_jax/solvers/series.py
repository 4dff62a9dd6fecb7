"""The iterations behind the Lyapunov equation: X = Q + A Q Aᵀ + A² Q A²ᵀ + …

Each carries a power of A. That the power vanishes bounds the series' tail and proves A stable, so no
eigenvalue is computed. How far it grew on the way says how much rounding can have done: squaring a power
that has grown by many decades loses everything. None of this is differentiable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..linalg.accuracy import tolerances
from ..linalg.kernels import T, congruence, diagonal, epsilon, finite, inner, largest, mirrored, mm, mv, total, trace
from ..linalg.status import Status, first_of
from ..runtime import loops
from ..runtime.batching import in_any_lane
from ..runtime.target import is_accelerator, is_native

_MOST_TERMS = 100_000
# A series that ends after t terms has a slowest mode that lasts about t / 16 of them.
_DECAY = 16


class Series(NamedTuple):
    """The status is UNSTABLE only where that is certain, and INACCURATE where rounding may have decided."""

    X: Array
    dual: Array | None  # solves Y = Aᵀ Y A + Q_dual on the same powers of A
    status: Array
    iterations: Array
    horizon: Array  # about how many steps the slowest mode lasts
    envelope: Array  # the largest square that each entry of a power has reached

    def error(self, scale: Array, term_sizes: Array | None = None) -> Array:
        """An estimate of the error in X, relative to √(scale_i scale_j). `scale` is X's diagonal, from `units`.

        A squaring rounds by ε times the powers' growth, and the powers that follow amplify that.
        """
        growth = 1 + largest(mv(self.envelope, scale) / scale)
        rounded = jnp.sqrt(growth) + (0 if term_sizes is None else largest(term_sizes))
        return epsilon(scale) * self.horizon * growth * rounded


Method = Callable[[Array, Array, Array | None], Series]


class _Terms(NamedTuple):
    power: Array
    X: Array
    dual: Array | None
    envelope: Array


class _Progress(NamedTuple):
    """What the powers have shown. It stands still in a lane that has its verdict."""

    size: Array  # a squared norm of the power; −|trace| once that has shown instability; NaN after overflow
    peak: Array  # the largest size before that
    iterations: Array


def most_squarings(like: Array) -> int:
    """Beyond this, rounding alone could pull a pole from the unit circle to zero."""
    return int(jnp.finfo(like.dtype).nmant) - 2


def units(X: Array) -> Array:
    """X's diagonal, kept positive: the squared size of each state."""
    sizes = abs(diagonal(X))
    whole = total(sizes)
    return jnp.where(whole > 0, sizes + epsilon(X) ** 2 * whole, 1)


def doubling(
    A: Array, Q: Array, Q_dual: Array | None = None, limit: int | None = None, blind: int = 0, mirror: bool = False
) -> Series:
    """Smith's iteration: each step doubles the number of terms.

    The first `blind` steps test nothing. With `mirror`, for symmetric weights, only the upper triangles are summed.
    """

    def step(terms: _Terms) -> _Terms:
        power, X, Y, envelope = upper(terms)
        Y = None if Y is None else Y + congruence(T(power), Y)
        return _Terms(mm(power, power), X + congruence(power, X), Y, _higher(envelope, power**2))

    def upper(terms: _Terms) -> _Terms:
        return terms._replace(X=mirrored(terms.X), dual=jax.tree.map(mirrored, terms.dual)) if mirror else terms

    terms = _Terms(A, Q, Q_dual, jnp.zeros_like(A))
    for _ in range(blind):
        terms = step(terms)
    cut_short = limit is not None and limit < most_squarings(A)
    terms, progress = _iterate(step, terms, Q, min(limit or _MOST_TERMS, most_squarings(A)) - blind)
    steps = _two_to_the(progress.iterations + blind, A)
    series = _series(upper(terms), progress, steps, Status.ITERATION_LIMIT if cut_short else Status.INACCURATE)
    # The blind steps can overflow on a matrix that is plainly unstable.
    return series._replace(status=jnp.where(_size(A, 1.0) < 0, Status.UNSTABLE, series.status)) if blind else series


def quick_doubling(A: Array, Q: Array, Q_dual: Array | None = None) -> Series:
    """For a controller's steps, whose weights are symmetric.

    Few loops need under three doublings, and on tiles a test costs half of one. On an accelerator a test is a round
    trip to the host, and five doublings cost less.
    """
    return doubling(A, Q, Q_dual, blind=5 if is_accelerator() else 3 if A.ndim > 2 else 0, mirror=is_native())


def fixed_point(A: Array, Q: Array, Q_dual: Array | None = None, limit: int | None = None) -> Series:
    """X ← A X Aᵀ + Q: each step adds one term."""

    def step(terms: _Terms) -> _Terms:
        power, X, Y, envelope = terms
        Y = None if Y is None or Q_dual is None else Q_dual + congruence(T(A), Y)
        return _Terms(mm(A, power), Q + congruence(A, X), Y, _higher(envelope, power**2))

    # Its own powers would take the whole limit to expose a pole on the unit circle.
    status = stability(A)
    start = _Terms(jnp.where(status == Status.OK, A, jnp.nan), Q, Q_dual, jnp.zeros_like(A))
    terms, progress = _iterate(step, start, Q, limit or _MOST_TERMS)
    series = _series(terms, progress, progress.iterations.astype(A.dtype), Status.ITERATION_LIMIT)
    return series._replace(status=first_of((status != Status.OK, status), (True, series.status)))


def stability(A: Array) -> Array:
    """OK if every eigenvalue of A lies inside the unit circle, UNSTABLE if not, and INACCURATE if in doubt."""
    A = lax.stop_gradient(A)
    # Any norm below 1 would do; a half keeps rounding from deciding.
    small = 0.5

    def square(state: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        power, progress = state
        power = mm(power, power)
        return power, _advanced(progress, _size(power, 1.0), small)

    start = _Progress(_size(A, 1.0), jnp.zeros_like(A[0, 0]), jnp.zeros(A.shape[2:], jnp.int32))
    first = square((A, start)) if is_accelerator() else (A, start)  # it mostly spares a round trip to the host
    _, progress = loops.while_loop(lambda state: _unfinished(state[1], small, most_squarings(A)), square, first)
    sure = _is_sure(progress, _two_to_the(progress.iterations, A))
    return first_of((~(sure & (progress.size <= small)), Status.INACCURATE), (progress.size < 0, Status.UNSTABLE))


def _iterate(step: Callable[[_Terms], _Terms], terms: _Terms, Q: Array, limit: int) -> tuple[_Terms, _Progress]:
    # A power counts as small only if it is small in the units that Q implies, too.
    eps, scale = epsilon(Q), units(Q)
    weights = 1 + scale[None] / scale[:, None]

    def advance(state: tuple[_Terms, _Progress]) -> tuple[_Terms, _Progress]:
        terms = step(state[0])
        return terms, _advanced(state[1], _size(terms.power, weights), eps)

    start = _Progress(_size(terms.power, weights), inner(terms.envelope, weights), jnp.zeros(Q.shape[2:], jnp.int32))
    return loops.while_loop(lambda state: _unfinished(state[1], eps, limit), advance, (terms, start))


def _higher(old: Array, new: Array) -> Array:
    """The maximum in one instruction. A power that has been NaN stays so."""
    return jnp.where(old > new, old, new)


def _size(power: Array, weights: Array | float) -> Array:
    # The trace sums the eigenvalues, so it exposes a large one long before the power overflows.
    eigenvalues = abs(trace(power))
    return jnp.where(eigenvalues > power.shape[0] + 1, -eigenvalues, inner(power * weights, power))


def _advanced(progress: _Progress, size: Array, small: float) -> _Progress:
    active = progress.size > small
    peak, iterations = jnp.maximum(progress.peak, progress.size), progress.iterations + active.astype(jnp.int32)
    return _Progress(jnp.where(active, size, progress.size), peak, iterations)


def _unfinished(progress: _Progress, small: float, limit: int) -> Array:
    """NaN neither prolongs the loop nor counts as converged."""
    return in_any_lane((progress.size > small) & (progress.iterations < limit))


def _is_sure(progress: _Progress, steps: Array) -> Array:
    """Whether rounding is too slight to have decided. Growth that the trace accounts for does no harm."""
    growth = 1 + progress.peak / jnp.maximum(-progress.size, 1)
    return epsilon(steps) * steps * growth * jnp.sqrt(growth) < _DECAY * tolerances(steps).derivative


def _series(terms: _Terms, progress: _Progress, steps: Array, at_limit: Status) -> Series:
    size = progress.size
    status = first_of(
        ((size < 0) & _is_sure(progress, steps), Status.UNSTABLE),
        (~((size >= 0) & (size < jnp.inf)), Status.INACCURATE),
        (size > epsilon(size), at_limit),
        (~finite(terms.X), Status.NOT_FINITE),
    )
    return Series(terms.X, terms.dual, status, progress.iterations, 1 + steps / _DECAY, terms.envelope)


def _two_to_the(exponent: Array, like: Array) -> Array:
    info = jnp.finfo(like.dtype)
    bits = (exponent.astype(jnp.int64 if info.bits == 64 else jnp.int32) + (info.maxexp - 1)) << info.nmant
    return lax.bitcast_convert_type(bits, like.dtype)

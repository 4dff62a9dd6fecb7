"""Continuous time, by the Cayley transform s ↦ (γ + s) / (γ − s), which keeps P.

The transform rounds, so the discrete solution is corrected on the continuous equation's own residual, in
twofold precision. The last correction is the estimate of the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from . import loops, twofold
from .accuracy import tolerances
from .equation import Equation
from .factor import orthogonalize, solve
from .kernels import T, congruence, epsilon, mm, norm, outer, power_of_two, symmetric
from .lyapunov import anchored
from .refinement import ExactModel
from .solution import Solution, blanked
from .status import Status, first_of
from .twofold import Twofold

_SHIFTS = (1.0, 1.37, 0.61, 2.3, 0.29)  # multiples of the best γ, in case that is a pole of A
_BALANCING_SWEEPS = 60
_CORRECTIONS = 3


class _Corrected(NamedTuple):
    P: Twofold
    K: Twofold


def by_cayley(model: Equation, discrete: Callable[[Equation], Solution], low: Equation | None = None) -> Solution:
    """The solution of AᵀP + PA + Q − (PB + S) R⁻¹ (PB + S)ᵀ = 0, from a differentiable discrete solver."""
    valid, (n, m) = model.is_finite, model.B.shape
    eye_m = jnp.eye(m, dtype=model.A.dtype)
    model = blanked(first_of((~valid, Status.NOT_FINITE)), model)
    regular = jnp.isfinite(_inverse(lax.stop_gradient(model.R))).all()
    model = model._replace(R=jnp.where(regular, model.R, eye_m))
    R_inverse = _inverse(model.R)
    unit = balance(lax.stop_gradient(model.A))
    shift = _shift(*lax.stop_gradient((model, R_inverse, unit)))

    def reduced(Q: Array) -> tuple[Array, Solution]:
        found = discrete(_cayley(model._replace(Q=Q), shift, unit))
        return found.P, found

    # P's derivative in Q solves the closed loop's Lyapunov equation, as Newton's method asks.
    P, derivative, found = jax.linearize(reduced, model.Q, has_aux=True)
    K = -mm(R_inverse, mm(T(model.B), P) + T(model.S))
    exact = ExactModel.of(*lax.stop_gradient((model, low)))

    def correct(now: _Corrected, _: Array) -> tuple[_Corrected, Array]:
        G, F, weighted = exact.under(now.K)
        # Its rows for the inputs are R K + Sᵀ + BᵀP.
        ahead = weighted.plus(twofold.product(exact.dynamics.T, now.P))
        change = derivative(twofold.product(G.T, ahead).plus(twofold.product(now.P, F)).high)
        step = -mm(R_inverse, ahead.high[n:] + mm(T(model.B), change))
        change, step = lax.stop_gradient((change, step))
        now = _Corrected(now.P.plus(change), now.K.plus(step))
        sizes = _relative(change, now.P.high, exact.rounded.Q / shift), _relative(step, now.K.high, terms)
        return now, jnp.maximum(*sizes)

    terms = lax.stop_gradient(mm(abs(R_inverse), mm(abs(T(model.B)), abs(P)) + abs(T(model.S))))
    start = _Corrected(*map(twofold.exact, lax.stop_gradient((P, K))))
    last, changes = loops.scan(correct, start, jnp.arange(_CORRECTIONS))
    error, limits = changes[-1] + 2 * epsilon(P), tolerances(P)
    # The derivatives are those of the uncorrected solution.
    accurate = (error <= limits.value / 10) & (changes[0] <= limits.derivative / 10)
    status = first_of(
        (~valid, Status.NOT_FINITE),
        (~regular, Status.SINGULAR),
        (found.status != Status.OK, found.status),
        (~accurate, Status.INACCURATE),
    )
    P, K = blanked(status, anchored((last.P.high, last.K.high), (P, K)))
    return Solution(symmetric(P) if m else P, K, None, status, found.iterations, error)


def _cayley(model: Equation, shift: Array, unit: Array) -> Equation:
    """The discrete equation with the same P: the midpoint rule with a step of 2 / γ."""
    A, B, Q, R, S = model
    (n, m), eye = B.shape, jnp.eye(len(A), dtype=A.dtype)
    N = _inverse(shift * eye - A * outer(1 / unit, unit)) * outer(unit, 1 / unit)
    root, NB = jnp.sqrt(2 * shift), mm(N, B)
    midpoint = jnp.block([[root * N, NB], [jnp.zeros_like(T(B)), jnp.eye(m, dtype=A.dtype)]])
    weight = congruence(T(midpoint), jnp.block([[Q, S], [T(S), R]]))
    weight = symmetric(weight) if m else weight
    return Equation(2 * shift * N - eye, root * NB, weight[:n, :n], weight[n:, n:], weight[:n, n:])


def _shift(model: Equation, R_inverse: Array, unit: Array) -> Array:
    """γ: near the geometric mean of the closed loop's rates, which the Hamiltonian has, and clear of A's poles."""
    A, B, Q, _, S = model
    F = A - mm(B, mm(R_inverse, T(S)))
    H = jnp.block([[F, -congruence(B, R_inverse)], [congruence(S, R_inverse) - Q, -T(F)]]) if B.size else A
    units = balance(H)
    H = H * outer(1 / units, units)
    size = power_of_two(abs(H).max())
    rates = abs(jnp.diagonal(orthogonalize(H / size, len(H))[0]))
    mean = size * jnp.exp(jnp.log(jnp.where(rates > 0, rates, 1)).mean())

    def nearness(shift: Array) -> Array:
        N = _inverse(jnp.eye(len(A), dtype=A.dtype) - A * outer(1 / unit, unit) / shift)
        return jnp.nan_to_num(abs(N).max(), nan=jnp.inf)

    shifts = mean * jnp.asarray(_SHIFTS, A.dtype)
    return shifts[lax.map(nearness, shifts).argmin()]


def balance(A: Array) -> Array:
    """Units for the states, in powers of two, that give each row of A about the size of its column."""
    links = abs(A) * (1 - jnp.eye(len(A), dtype=A.dtype))

    def sweep(_: Array, unit: Array) -> Array:
        scaled = links * outer(1 / unit, unit)
        rows, columns = scaled.sum(1) + abs(jnp.diagonal(A)), scaled.sum(0) + abs(jnp.diagonal(A))
        # All states move at once, so each goes half the way.
        return unit * jnp.where((rows > 0) & (columns > 0), (rows / columns) ** 0.25, 1)

    return power_of_two(loops.fori_loop(_BALANCING_SWEEPS, sweep, jnp.ones_like(A[0])))


@jax.custom_jvp
def _inverse(M: Array) -> Array:
    return solve(M, jnp.eye(len(M), dtype=M.dtype)) if M.size else M


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -mm(inverse, mm(tangents[0], inverse))


def _relative(change: Array, value: Array, terms: Array) -> Array:
    """A value that has cancelled to nothing is measured against the rounding of its terms."""
    if not value.size:
        return jnp.zeros((), value.dtype)
    return norm(change) / (norm(value) + epsilon(value) ** 0.5 * norm(terms) + jnp.finfo(value.dtype).tiny)

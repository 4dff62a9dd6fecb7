"""Continuous time, by the Cayley transform s ↦ (γ + s) / (γ − s), which keeps P.

The discrete solution is corrected on the continuous equation's own residual, in twofold precision, and the last
correction is the estimate of the error. Corrections and derivatives are taken in the discrete solver's basis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..linalg import twofold
from ..linalg.accuracy import tolerances
from ..linalg.factor import orthogonalize, solve
from ..linalg.kernels import T, congruence, epsilon, identity, mm, norm, outer, power_of_two, symmetric
from ..linalg.status import Status, first_of
from ..linalg.twofold import Twofold
from ..runtime import loops
from .basis import Basis, GivenBasis
from .equation import Equation
from .lyapunov import apply_inverse, with_derivative_of
from .refinement import ExactModel
from .solution import Solution, zero_where_failed

_SHIFTS = (1.0, 1.37, 0.61, 2.3, 0.29)  # multiples of the best γ, in case that is a pole of A
_BALANCING_SWEEPS = 60
_CORRECTIONS = 3


class _Loop(NamedTuple):
    """A stable loop F, transformed."""

    discrete: Array  # (γ + F) (γ − F)⁻¹
    resolvent: Array  # √(2γ) (γ − F)⁻¹

    def cost_to_go(self, weight: Array) -> Array:
        """The X of FᵀX + XF + weight = 0."""
        return apply_inverse(T(self.discrete), congruence(T(self.resolvent), weight))


class _Corrected(NamedTuple):
    P: Twofold
    K: Twofold


def by_cayley(model: Equation, discrete: Callable[..., Solution], low: Equation | None = None) -> Solution:
    """The solution of AᵀP + PA + Q − (PB + S) R⁻¹ (PB + S)ᵀ = 0, from a solver `discrete(model, low=...)`."""
    valid, eye = model.is_finite, identity(model.R)
    regular = jnp.isfinite(_inverse(lax.stop_gradient(model.R))).all()
    model = zero_where_failed(first_of((~valid, Status.NOT_FINITE)), model)
    model = model._replace(R=jnp.where(valid & regular, model.R, eye))
    exact = ExactModel.of(*lax.stop_gradient((model, low)))
    unit = balance(exact.rounded.A)
    shift = _shift(exact.rounded, _inverse(exact.rounded.R), unit)
    transformed = _cayley(exact, shift, unit)
    found = discrete(transformed.rounded, low=transformed.low)

    assert found.local is not None
    basis, F = found.local.basis, found.local.model.closed_loop(found.local.K)
    loop = _Loop(F, (F + identity(F)) / jnp.sqrt(2 * shift))
    if isinstance(basis, Basis):
        exact = exact.local(basis.L, twofold.exact(found.K))[0]
    last, changes = _corrected(exact, found.local.P * (2 / shift), loop, basis, shift)
    given = basis.given_exactly(*last)
    error, limits = changes[-1] + 2 * epsilon(F), tolerances(F)
    # Derivatives rest on the loop of the uncorrected solution.
    accurate = (error <= limits.value / 10) & (changes[0] <= limits.derivative / 10)
    status = first_of(
        (~valid, Status.NOT_FINITE),
        (~regular, Status.SINGULAR),
        (found.status != Status.OK, found.status),
        (~accurate, Status.INACCURATE),
    )

    given, basis, model, local, *solution = zero_where_failed(
        status, (given, basis, model, exact.rounded, last.P.high, last.K.high, loop)
    )
    local = with_derivative_of(local, basis.local_model(model))
    P, K = _solved(local._replace(R=jnp.where(status == Status.OK, local.R, eye)), *solution)
    P, K = with_derivative_of(given, (basis.given_weight(P), basis.given_gain(K)))
    return Solution(symmetric(P) if len(K) else P, K, None, status, found.iterations, error)


def continuous_residual(model: Equation, P: Array, K: Array) -> Array:
    F = model.closed_loop(K)
    return model.stage_weight(K) + mm(T(F), P) + mm(P, F)


def _corrected(
    exact: ExactModel, P: Array, loop: _Loop, basis: Basis | GivenBasis, shift: Array
) -> tuple[_Corrected, Array]:
    """Newton's method on a fixed loop, and the relative size of each correction."""
    _, B, Q, R, S = exact.rounded
    R_inverse = _inverse(R)
    terms = Q / shift, mm(abs(R_inverse), mm(abs(T(B)), abs(P)) + abs(T(S)))

    def correct(now: _Corrected, _: Array) -> tuple[_Corrected, Array]:
        G, F, weighted = exact.under(now.K)
        # Its rows for the inputs are R K + Sᵀ + BᵀP.
        ahead = weighted.plus(twofold.product(exact.dynamics.T, now.P))
        change = loop.cost_to_go(twofold.product(G.T, ahead).plus(twofold.product(now.P, F)).high)
        step = -mm(R_inverse, ahead.high[len(P) :] + mm(T(B), change))
        now = _Corrected(now.P.plus(change), now.K.plus(step))
        in_P, in_K = (change, now.P.high, terms[0]), (step, now.K.high, terms[1])
        given = _relative(*map(basis.given_weight, in_P)), _relative(*map(basis.given_gain, in_K))
        return now, jnp.maximum(_relative(*in_P), jnp.maximum(*given))

    start = _Corrected(twofold.exact(P), twofold.exact(-mm(R_inverse, mm(T(B), P) + T(S))))
    return loops.scan(correct, start, jnp.arange(_CORRECTIONS))


@jax.custom_jvp
def _solved(model: Equation, P: Array, K: Array, loop: _Loop) -> tuple[Array, Array]:
    """P and K, which are known to solve the equation, as functions of it."""
    return P, K


@_solved.defjvp
def _solved_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (P, K), model, loop, change = _solved(*primals), primals[0], primals[3], tangents[0]
    F = model.closed_loop(K)
    # K is optimal, so to first order its own change does not move P.
    dP = lax.custom_linear_solve(
        lambda X: -mm(T(F), X) - mm(X, F),
        jax.jvp(lambda model: continuous_residual(model, P, K), (model,), (change,))[1],
        solve=lambda _, weight: loop.cost_to_go(weight),
        transpose_solve=lambda _, weight: _Loop(*map(T, loop)).cost_to_go(weight),
    )
    slope = mm(change.R, K) + T(change.S) + mm(T(change.B), P) + mm(T(model.B), dP)
    return (P, K), (dP, -mm(_inverse(model.R), slope))


def _cayley(exact: ExactModel, shift: Array, unit: Array) -> ExactModel:
    """The midpoint rule with a step of 2 / γ. Its cost-to-go, in units of that step, is P."""
    n, size = exact.dynamics.high.shape
    eye = jnp.eye(size, dtype=shift.dtype)
    N = _inverse(shift * eye[:n, :n] - exact.rounded.A * outer(1 / unit, unit)) * outer(unit, 1 / unit)

    def correct(middle: Twofold, _: Array) -> tuple[Twofold, None]:
        # The state at the middle of a step, as a map of [x; u], lies the rate there over γ from x.
        rate = twofold.product(exact.dynamics, twofold.join([middle, eye[n:]], 0))
        return middle.plus(mm(N, rate.minus(twofold.times(middle.minus(eye[:n]), shift)).high)), None

    start = mm(N, jnp.concatenate([shift * eye[:n, :n], exact.rounded.B], 1))
    middle, _ = loops.scan(correct, twofold.exact(start), jnp.arange(_CORRECTIONS))
    both = twofold.join([middle, eye[n:]], 0)
    weight = twofold.product(both.T, twofold.product(exact.weight, both))
    weight = weight.plus(weight.T).map(lambda M: M / 2) if size > n else weight
    return ExactModel(middle.plus(middle).minus(eye[:n]), weight)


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

"""The continuous Lyapunov and Riccati equations.

The Cayley transform s ↦ (γ + s) / (γ − s) turns such an equation into a discrete one with the same P, which
plain doubling solves. That solution is corrected on the continuous equation's own residual, in twofold precision,
and the last correction is the estimate of the error. One shift γ cannot serve poles that lie many decades apart,
so an equation that is left in doubt goes to `stiff.py`. `continuous_solution` does all this, and adds the derivatives.
"""

from collections.abc import Callable
from functools import partial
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
from ..runtime.batching import recompute_where
from .balancing import balance
from .derivatives import Known, is_delicate, with_checked_derivatives
from .equation import Equation
from .exact_model import ExactModel
from .lyapunov import apply_inverse
from .sensitivity import Form
from .solution import Solution, zero_where_failed
from .stiff import Scaled, hamiltonian, stiff_cost_to_go, stiff_solution

_SHIFTS = (1.0, 1.37, 0.61, 2.3, 0.29)  # multiples of the best γ, in case that is a pole of A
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


def continuous_solution(
    model: Equation, discrete: Callable[..., Solution], low: Equation | None, thorough: bool
) -> Solution:
    """The solution of AᵀP + PA + Q − (PB + S) R⁻¹ (PB + S)ᵀ = 0, given a plain solver `discrete(model, tolerance=)`."""
    valid, eye = model.is_finite, identity(model.R)
    regular = jnp.isfinite(_inverse(lax.stop_gradient(model.R))).all()
    model = zero_where_failed(first_of((~valid, Status.NOT_FINITE)), model)
    model = model._replace(R=jnp.where(valid & regular, model.R, eye))
    exact = ExactModel.of(*lax.stop_gradient((model, low)))
    scaled, loop = _by_cayley(exact, discrete)
    status = first_of((~valid, Status.NOT_FINITE), (~regular, Status.SINGULAR), (True, scaled.status))
    scaled, hard = scaled._replace(status=status), status == Status.INACCURATE
    if thorough:
        scaled = recompute_where(hard, stiff_solution, (exact,), scaled)
    P, K = zero_where_failed(scaled.status, scaled.given())
    found = Solution(P, K, None, scaled.status, scaled.iterations, scaled.error, hard=hard)
    loop = zero_where_failed(status, loop)

    if thorough:
        form = Form(continuous=True, gain="optimal" if len(K) else "given")
        delicate = is_delicate(form, exact.rounded, found)
        known = Known(found, exact, scaled.units, scaled.P, delicate, loop)
        P, K = with_checked_derivatives(form, _plain_rule, _careful_rule, model, K, known)
    else:
        P, K = _with_derivatives(model, found, loop, None)
    return found._replace(P=symmetric(P) if len(K) else P, K=K)


def continuous_residual(model: Equation, P: Array, K: Array) -> Array:
    F = model.closed_loop(K)
    return model.stage_weight(K) + mm(T(F), P) + mm(P, F)


def _by_cayley(exact: ExactModel, discrete: Callable[..., Solution]) -> tuple[Scaled, _Loop]:
    unit, limits = balance(exact.rounded.A), tolerances(exact.rounded.A)
    shift = _shift(exact.rounded, _inverse(exact.rounded.R), unit)
    transformed = _cayley(exact, shift, unit).rounded
    # The corrections make up for a rough start.
    found = discrete(transformed, tolerance=limits.step)
    F = transformed.closed_loop(found.K)
    loop = _Loop(F, (F + identity(F)) / jnp.sqrt(2 * shift))
    last, changes = _corrected(exact, found.P * (2 / shift), loop, shift)
    error = changes[-1] + 2 * epsilon(F)
    # Derivatives rest on the loop of the uncorrected solution.
    accurate = (found.status == Status.OK) & (error <= limits.plain) & (changes[0] <= limits.derivative / 10)
    certain = (found.status == Status.UNSTABLE) | (found.status == Status.ITERATION_LIMIT)
    status = first_of((certain, found.status), (~accurate, Status.INACCURATE))
    return Scaled(jnp.ones_like(unit), last.P, last.K.high, status, found.iterations, error), loop


def _corrected(exact: ExactModel, P: Array, loop: _Loop, shift: Array) -> tuple[_Corrected, Array]:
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
        return now, jnp.maximum(_relative(change, now.P.high, terms[0]), _relative(step, now.K.high, terms[1]))

    start = _Corrected(twofold.exact(P), twofold.exact(-mm(R_inverse, mm(T(B), P) + T(S))))
    return loops.scan(correct, start, jnp.arange(_CORRECTIONS))


def _plain_rule(model: Equation, _: Array, known: Known) -> tuple[Array, Array]:
    return _with_derivatives(model, known.found, known.extra, None)


def _careful_rule(model: Equation, _: Array, known: Known) -> tuple[Array, Array]:
    """For higher derivatives, because a stiff equation's transformed loop is of no use."""
    return _with_derivatives(model, known.found, known.extra, known)


def _with_derivatives(model: Equation, found: Solution, loop: _Loop, known: Known | None) -> tuple[Array, Array]:
    model = zero_where_failed(found.status, model)
    model = model._replace(R=jnp.where(found.status == Status.OK, model.R, identity(model.R)))
    return _solved(model, found.P, found.K, loop, known)


@jax.custom_jvp
def _solved(model: Equation, P: Array, K: Array, loop: _Loop, known: Known | None) -> tuple[Array, Array]:
    """P and K, which are known to solve the equation, as functions of it."""
    return P, K


@_solved.defjvp
def _solved_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (P, K), (model, _, _, loop, known), change = _solved(*primals), primals, tangents[0]
    F = model.closed_loop(K)

    def cost_to_go(dual: bool, _: Callable, weight: Array) -> Array:
        X = (_Loop(*map(T, loop)) if dual else loop).cost_to_go(weight)
        if known is None:
            return X
        arguments = known.exact, known.basis, known.P, weight
        return recompute_where(known.delicate, partial(stiff_cost_to_go, dual=dual), arguments, X)

    # K is optimal, so to first order its own change does not move P.
    dP = lax.custom_linear_solve(
        lambda X: -mm(T(F), X) - mm(X, F),
        jax.jvp(lambda model: continuous_residual(model, P, K), (model,), (change,))[1],
        solve=partial(cost_to_go, False),
        transpose_solve=partial(cost_to_go, True),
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
    weight = weight.symmetric() if size > n else weight
    return ExactModel(middle.plus(middle).minus(eye[:n]), weight)


def _shift(model: Equation, R_inverse: Array, unit: Array) -> Array:
    """γ: near the geometric mean of the closed loop's rates, which the Hamiltonian has, and clear of A's poles."""
    A, H = model.A, hamiltonian(model, R_inverse)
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

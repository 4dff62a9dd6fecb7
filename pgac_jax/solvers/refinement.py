"""The thorough way to a gain's cost-to-go, and from there to the optimal gain.

The problem moves to a basis where its loop contracts. There, doubling solves for corrections to residuals
that are computed in twofold precision, so the last correction measures the true error. This takes one
problem, without lanes, and runs only where plain doubling is in doubt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg import twofold
from ..linalg.accuracy import tolerances
from ..linalg.kernels import T, congruence, epsilon, inner, mm, norm, symmetric
from ..linalg.status import Status, first_of
from ..linalg.twofold import Twofold
from ..runtime import loops
from .basis import SLOW, Basis, contracting_basis
from .equation import Equation
from .exact_model import ExactModel
from .series import Method, Series, doubling, units
from .solution import Local, Solution

_MOST_CORRECTIONS = 40
# The share of the way to failure that rounding may cover before a problem counts as being there
_AT_THE_EDGE = 0.05
_NEGLIGIBLE = 0.01  # a relative change in P for each relative change in A


class _Iterate(NamedTuple):
    P: Twofold
    K: Twofold
    correction: Array  # the last, of P
    change: Array  # the relative size of the last corrections
    stalled: Array
    status: Array  # of the last series
    iterations: Array
    corrections: Array


def refine(
    given: ExactModel, gain: Twofold, L: Array, method: Method, optimise: bool, filtering: bool = False
) -> Solution:
    """The cost-to-go of a gain. With `optimise`, each correction improves the gain too, which is Newton's method.

    With `filtering`, the gain that is returned lacks its last factor A, as a Kalman gain does.
    """
    L, status = contracting_basis(given.under(gain)[1], L)
    basis, (exact, gain) = Basis.of(L), given.local(L, gain)
    model, eps = exact.rounded, epsilon(L)
    found = _correct(exact, gain, basis, status, method, optimise)
    P, K = found.P.high, found.K.high
    gain, in_gain = _filter_gain(exact, found, basis) if filtering else (found.K, 0)
    P_given, K_given = basis.given_exactly(found.P, gain)

    F, eye = model.closed_loop(K), jnp.eye(len(L), dtype=L.dtype)
    gramians, Sigma = doubling(T(F), eye, eye), doubling(F, basis.local_covariance(eye)).X
    fragility, scale = _fragility(given.rounded.A, F, gramians, basis), units(gramians.X)
    in_derivative = (
        fragility
        + gramians.error(scale, model._replace(Q=0 * eye, R=0 * model.R, S=0 * model.S).term_sizes(K, scale))
        + _gradient_rounding(given.rounded.A, Local(basis, model, K, P), Sigma, basis)
    )
    error = found.change + in_gain + 10 * eps * (1 + eps * basis.cancellation(given.rounded.A) * gramians.horizon)

    slow = gramians.iterations > SLOW
    on_circle = slow & ~((gramians.status == Status.OK) & (fragility < _AT_THE_EDGE))
    failures = [(status != Status.OK, status)]
    if optimise:
        merging = slow & ~(_merging(given.rounded, model, K, P, found.correction, basis) < _AT_THE_EDGE)
        singularity = _singularity(model, P)
        # Only the public solver filters, and it checks its derivatives itself.
        in_derivative += 0 if filtering else singularity
        failures += [(~(singularity < _AT_THE_EDGE), Status.SINGULAR), (merging, Status.MARGINAL)]
    accurate = (error <= tolerances(L).value / 10) & (in_derivative <= tolerances(L).derivative)
    status = first_of(
        *failures,
        (on_circle, Status.UNSTABLE),
        (found.status != Status.OK, found.status),
        (~jnp.isfinite(P_given).all(), Status.NOT_FINITE),
        (~(accurate & (gramians.status == Status.OK)), Status.INACCURATE),
    )
    iterations = found.corrections if optimise else found.iterations
    return Solution(P_given, K_given, Sigma, status, iterations, error, Local(basis, model, K, P))


def _correct(exact: ExactModel, K: Twofold, basis: Basis, status: Array, method: Method, optimise: bool) -> _Iterate:
    model, eps, n = exact.rounded, epsilon(basis.L), len(basis.L)

    def relative(change: Array, value: Array, noise: Array) -> Array:
        """A value that has cancelled to nothing is measured against the noise of its terms."""
        return norm(change) / (norm(value) + norm(noise) + jnp.finfo(value.dtype).tiny / eps**2)

    def correct(old: _Iterate) -> _Iterate:
        G, F, weighted = exact.under(old.K)
        # Its rows for the inputs are the slope E, and Gᵀ times it, less P, is the residual.
        ahead = weighted.plus(twofold.product(exact.dynamics.T, twofold.product(old.P, F)))
        series = method(T(F.high), twofold.product(G.T, ahead).minus(old.P).high, None)
        P, K, given = old.P.plus(series.X), old.K, basis.given_weight
        change = jnp.maximum(
            relative(series.X, P.high, eps * model.Q), relative(given(series.X), given(P.high), eps * given(model.Q))
        )
        if optimise:
            curvature = model.curvature(P.high)
            step = -jnp.linalg.solve(curvature, ahead.high[n:] + mm(T(model.B), mm(series.X, F.high)))
            K = K.plus(step)
            noise = eps * jnp.sqrt(abs(jnp.diagonal(given(P.high))[None] / jnp.diagonal(curvature)[:, None]))
            change = jnp.maximum(change, relative(basis.given_gain(step), basis.given_gain(K.high), noise))
        # Convergence is fast until rounding stalls it.
        stalled = (change >= old.change) & (change <= eps**0.3)
        keep = (series.status == Status.OK) & jnp.isfinite(change)
        new = _Iterate(P, K, series.X, change, stalled, series.status, series.iterations, old.corrections + 1)
        failed = old._replace(status=first_of((series.status == Status.OK, Status.INACCURATE), (True, series.status)))
        return jax.tree.map(lambda new, old: jnp.where(keep, new, old), new, failed)

    def unfinished(now: _Iterate) -> Array:
        return (now.status == Status.OK) & (now.change > eps) & ~now.stalled & (now.corrections < _MOST_CORRECTIONS)

    zero, none = jnp.zeros_like(basis.L), jnp.int32(0)
    start = _Iterate(twofold.exact(zero), K, zero, jnp.asarray(jnp.inf, zero.dtype), none != 0, status, none, none)
    return loops.while_loop(unfinished, correct, start)


def _filter_gain(exact: ExactModel, found: _Iterate, basis: Basis) -> tuple[Twofold, Array]:
    """−(R + BᵀPB)⁻¹ BᵀP, and the share of it that P's last correction made."""
    model, inputs = exact.rounded, slice(len(basis.L), None)
    B = exact.dynamics.part(slice(None), inputs)
    BP = twofold.product(B.T, found.P)
    gain = twofold.solve(exact.weight.part(inputs, inputs).plus(twofold.product(BP, B)), BP).negated()
    change = mm(T(model.B), found.correction)
    change = jnp.linalg.solve(model.curvature(found.P.high), change + mm(change, mm(model.B, gain.high)))
    noise = epsilon(change) * norm(basis.given_weight(found.P.high)) ** 0.5 / norm(model.curvature(found.P.high)) ** 0.5
    return gain, norm(basis.given_gain(change)) / (
        norm(basis.given_gain(gain.high)) + noise + jnp.finfo(noise.dtype).tiny
    )


def _fragility(A: Array, F: Array, gramians: Series, basis: Basis) -> Array:
    """How far rounding A's entries would move the loop's slowest modes, relative to their distance from the circle.

    A derivative along A is itself rounded so, and can be no more accurate than that.
    """
    assert gramians.dual is not None
    slope = basis.given_gradient(mm(basis.L, mm(gramians.X, mm(F, gramians.dual))))
    return 2 * epsilon(A) * inner(abs(slope), abs(A)) / jnp.trace(gramians.X)


def _gradient_rounding(A: Array, local: Local, Sigma: Array, basis: Basis) -> Array:
    """The relative error of P F Σ, half the gradient of tr P in A, which can cancel on its way to the given basis."""
    _, model, K, P = local

    def gradient(L: Array, P: Array, F: Array, Sigma: Array, L_inverse: Array) -> Array:
        return norm(mm(mm(L, mm(P, mm(F, Sigma))), L_inverse))

    value = gradient(basis.L, P, model.closed_loop(K), Sigma, basis.L_inverse)
    terms = gradient(*map(abs, (basis.L, P, abs(model.A) + mm(abs(model.B), abs(K)), Sigma, basis.L_inverse)))
    negligible = _NEGLIGIBLE * norm(basis.given_weight(P)) / norm(A)
    return jnp.where(terms == 0, 0, epsilon(A) * terms / (value + negligible))


def _merging(given: Equation, model: Equation, K: Array, P: Array, correction: Array, basis: Basis) -> Array:
    """P's uncertainty, relative to its distance from a solution that does not stabilise.

    Those solutions lie at a distance Y⁻¹ from the stabilising one, where Y is the closed loop's Gramian
    of B (R + BᵀPB)⁻¹ Bᵀ. As a pole nears the unit circle, Y grows and they merge.
    """
    rounding = epsilon(P) * congruence(basis.L_inverse, jnp.diag(abs(jnp.diagonal(given.Q))))
    reach = symmetric(mm(model.B, jnp.linalg.solve(model.curvature(P), T(model.B))))
    series = doubling(T(model.closed_loop(K)), rounding, reach)
    assert series.dual is not None
    return abs(inner(correction, series.dual)) + abs(inner(series.X, series.dual))


def _singularity(model: Equation, P: Array) -> Array:
    """The rounding in R + BᵀPB, relative to its distance from a singular matrix."""
    terms = abs(model.R) + congruence(abs(T(model.B)), abs(P))
    return epsilon(P) * inner(abs(jnp.linalg.inv(model.curvature(P))), terms)

"""One step of a rule, and the safeguard around it.

`take_step` asks the rule for a gain, and keeps the old one if that is not finite. With the safeguard, it then halves
the step until the model stays stable and its cost does not rise. Where the old gain no longer stabilises the model,
there is no gradient to follow, and the model's Riccati gain takes its place.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..control.settings import over_lanes
from ..linalg.kernels import T, epsilon, finite, identity, inner, mm, trace
from ..linalg.status import Status, first_of
from ..lqr.evaluation import optimal_gain
from ..runtime import loops
from ..runtime.batching import choose, in_any_lane, where_needed
from ..runtime.fusion import materialized
from ..solvers.lyapunov import plain_series
from ..solvers.series import units
from .estimate import Estimate
from .rules import Rule, runs_on_tiles

_MOST_HALVINGS = 40
_ROUGH = 0.1  # an error in Σ that still leaves the sign of the cost's change


def initial_rule_state(rule: Rule, gain: Array) -> PyTree:
    state = over_lanes(lambda rule, gain: rule.init(gain), gain.ndim - 2, rule, gain)
    # Strong dtypes, or the first update would change them and force a second compilation.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def take_step(
    rule: Rule, estimate: Estimate, rule_state: PyTree, guarded: bool, active: Array
) -> tuple[Array, PyTree, Array]:
    """The next gain, the rule's state and a status. Lanes that are not active keep their gain."""
    gain = estimate.K
    proposal, new_state = _propose(rule, estimate, rule_state)
    valid = active & finite(proposal)
    if rule.needs_stable_gain:
        valid &= estimate.stable
    new_gain, status = jnp.where(valid, proposal, gain), first_of((~valid, Status.GAIN_KEPT))
    rule_state = choose(active if rule.always_advances else valid, new_state, rule_state)
    doubtful = estimate.status == Status.INACCURATE if rule.needs_stable_gain else ~valid

    if guarded and rule.needs_stable_gain:
        fraction = _safe_fraction(*lax.stop_gradient((estimate, new_gain - gain)), valid)
        new_gain = jnp.where(fraction == 1, new_gain, gain + fraction * (new_gain - gain))
        status = first_of((fraction == 0, Status.GAIN_KEPT), (fraction < 1, Status.SHORTENED))
        lost = active & ~estimate.stable

        def fall_back() -> tuple[Array, Array, Array]:
            K, found = optimal_gain(estimate.model, estimate.thorough, lost)
            status = first_of((found == Status.OK, Status.FALLBACK), (True, Status.GAIN_KEPT))
            return jnp.where(found == Status.OK, K, gain), status, doubtful | (found == Status.INACCURATE)

        new_gain, status, doubtful = where_needed(lost, fall_back, (new_gain, status, doubtful))
    return new_gain if estimate.thorough else jnp.where(active & doubtful, jnp.nan, new_gain), rule_state, status


def _propose(rule: Rule, estimate: Estimate, state: PyTree) -> tuple[Array, PyTree]:
    def update(rule: Rule, estimate: Estimate, state: PyTree) -> tuple[Array, PyTree]:
        with jax.default_matmul_precision("highest"):
            gain, new_state = rule.update(estimate, estimate.K, state)
        if jnp.shape(gain) != estimate.K.shape:
            raise ValueError(
                f"{type(rule).__name__}.update must return a gain of shape {estimate.K.shape}, not {jnp.shape(gain)}"
            )
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), (gain, new_state), (estimate.K, state))

    if runs_on_tiles(rule):
        return update(rule, estimate, state)
    if not (estimate.thorough or rule.needs_stable_gain):
        # Such a rule may never read the evaluation. If it reads a doubtful one, its gain shows that.
        local = estimate.local._replace(P=jnp.where(estimate.status == Status.INACCURATE, jnp.nan, estimate.local.P))
        Sigma = jnp.where(estimate.status == Status.INACCURATE, jnp.nan, estimate.local_Sigma)
        estimate = dataclasses.replace(estimate, P=local.P, local=local, local_Sigma=Sigma)
    return over_lanes(update, estimate.count.ndim, rule, estimate, state)


class _Halving(NamedTuple):
    fraction: Array
    pending: Array
    halvings: Array | int


def _safe_fraction(estimate: Estimate, step: Array, valid: Array) -> Array:
    """The largest of 1, ½, ¼ … at which the step keeps the estimate stable and does not raise its cost, or 0."""
    basis, model, K, _ = estimate.local
    step = basis.local_gain(step)
    linear, quadratic = 2 * mm(T(step), estimate.local_E), mm(T(step), mm(estimate.curvature, step))
    slack = epsilon(step) * abs(trace(estimate.P))
    noise = basis.local_covariance(jnp.broadcast_to(identity(linear), linear.shape))

    def attempt(now: _Halving) -> _Halving:
        series = plain_series(jnp.where(now.pending, model.closed_loop(K + now.fraction * step), 0), noise)
        stable = (series.status == Status.OK) & (series.error(units(series.X)) < _ROUGH)
        # C(K + Δ) − C(K) = tr((2 ΔᵀE + Δᵀ(R + BᵀPB)Δ) Σ) with the new Σ: exact, and free of cancellation.
        rise = now.fraction * inner(linear + now.fraction * quadratic, series.X)
        pending = materialized(now.pending & ~(stable & (rise <= slack)))
        return _Halving(jnp.where(pending, now.fraction / 2, now.fraction), pending, now.halvings + 1)

    start = _Halving(valid.astype(step.dtype), valid, 0)
    last = loops.while_loop(lambda now: in_any_lane(now.pending) & (now.halvings < _MOST_HALVINGS), attempt, start)
    return jnp.where(last.pending, 0, last.fraction)

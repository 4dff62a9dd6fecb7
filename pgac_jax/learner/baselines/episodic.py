"""Rules that design a new gain now and then, and hold it in between."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.factor import cholesky
from ...runtime.batching import compute_where
from ...solvers.equation import Equation
from ..estimate import Estimate, Evidence, estimate_at
from ..rules import Rule


class Episode(NamedTuple):
    """How things stood when it began."""

    log_volume: Array  # log det(tΦ)
    began: Array  # the updates until then


class Episodic(Rule):
    """Certainty equivalence in episodes, and the base of any rule that works in episodes: override `design`.

    An episode ends once det(tΦ) has doubled and `shortest` steps have passed; under forgetting, also once det(tΦ)
    has halved. `design` runs only then, even under `vmap`, and no derivative passes through it.

    >>> class Wary(pg.Episodic):
    ...     def design(self, estimate):
    ...         return estimate.solve(R=2 * estimate.plain_R).K
    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=Wary())
    """

    needs_stable_gain: ClassVar[bool] = False
    shortest: ClassVar[int] = 10

    def design(self, estimate: Estimate) -> Array:
        """The next episode's gain. If it is not finite, the old gain stays."""
        return estimate.solve().K

    def init(self, gain: Array) -> Episode:
        return Episode(jnp.array(jnp.finfo(gain.dtype).min), jnp.array(-self.shortest))

    def update(self, estimate: Estimate, gain: Array, state: Episode) -> tuple[Array, Episode]:
        # Without the evaluation of the gain, which would otherwise be computed in every step
        known = jax.lax.stop_gradient((jax.tree.map(jnp.asarray, self), estimate.model, gain, estimate.evidence))
        now = Episode(jax.lax.stop_gradient(_log_volume(estimate)), estimate.count)
        # A volume that rounding has made NaN counts as changed.
        due = ~(abs(now.log_volume - state.log_volume) < math.log(2)) & (now.began - state.began >= self.shortest)
        designed = compute_where(due, _designed, (*known, now.began), jnp.zeros_like(gain))
        gain = jnp.where(due & jnp.isfinite(designed).all(), designed, gain)
        return gain, jax.tree.map(lambda new, old: jnp.where(due, jnp.nan_to_num(new), old), now, state)


def _designed(rule: Episodic, model: Equation, gain: Array, evidence: Evidence, count: Array) -> Array:
    new = rule.design(estimate_at(model, gain, evidence, count, thorough=False))
    if jnp.shape(new) != gain.shape:
        raise ValueError(f"{type(rule).__name__}.design must return a gain of shape {gain.shape}, not {jnp.shape(new)}")
    return jnp.asarray(new, gain.dtype)


def _log_volume(estimate: Estimate) -> Array:
    return -2 * jnp.log(jnp.diagonal(cholesky(estimate.Phi_inverse / estimate.samples)[0])).sum()

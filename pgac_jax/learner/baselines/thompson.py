"""Thompson sampling (Abeille and Lazaric, arXiv 1703.08972)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...control.settings import numbers
from ...linalg.inputs import Numbers
from ..estimate import Estimate
from .episodic import Episodic

_DRAWS = 4
_HUGE = 20  # times the estimate's cost: such a draw can hardly be controlled, and its gain is wild


class Thompson(Episodic):
    """In each episode, the optimal gain of a model drawn from the posterior. By default it adds no probing noise.

    A draw that has no gain, or a huge cost, is redrawn. After four such draws it takes the estimate's own gain.

    Args:
        scale: multiplies the posterior's standard deviation.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=pg.Thompson())
    """

    explores: ClassVar[bool] = True
    scale: Array

    def __init__(self, scale: Numbers = 1.0) -> None:
        self.scale = numbers("scale", scale)

    def draws(self, estimate: Estimate) -> Array:
        """This episode's candidates, as deviations for `estimate.plausible`."""
        n, m = estimate.B.shape
        return (self.scale * jax.random.normal(estimate.key, (_DRAWS, n, m + n))).astype(estimate.B.dtype)

    def design(self, estimate: Estimate) -> Array:
        deviations = jnp.pad(self.draws(estimate), [(0, 1), (0, 0), (0, 0)])  # the last is the estimate itself
        found = jax.lax.map(lambda deviation: estimate.solve(*estimate.plausible(deviation)), deviations)
        return found.K[jnp.argmax(found.ok & (found.cost <= _HUGE * found.cost[-1]))]

"""Reward-biased estimation (Mete, Singh and Kumar, arXiv 2201.10542)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ...control.settings import numbers
from ...linalg.inputs import Numbers
from ..estimate import Estimate
from .episodic import Episodic
from .search import Point, search


class RewardBiased(Episodic):
    """In each episode, the optimal gain of the model that minimises misfit + α · cost in the confidence ellipsoid.

    The misfit is in squared standard errors, and the cost is per unit of noise variance. By default it adds no
    probing noise.

    Args:
        bias: α = `bias` √t, after t samples. It has the units of 1 / Q.
        scale: the ellipsoid's radius, as in `Optimistic`.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=pg.RewardBiased())
    """

    explores: ClassVar[bool] = True
    bias: Array
    scale: Array

    def __init__(self, bias: Numbers = 0.01, scale: Numbers = 0.5) -> None:
        self.bias, self.scale = numbers("bias", bias), numbers("scale", scale)

    def choice(self, estimate: Estimate) -> Point:
        """The model, as a `deviation` for `estimate.plausible`, and its `gain`."""
        alpha = self.bias * jnp.sqrt(estimate.samples)
        # A step of ½ is Newton's for the misfit.
        return search(estimate, lambda deviation, cost: (deviation**2).sum() + alpha * cost, self.scale, step=0.5)

    def design(self, estimate: Estimate) -> Array:
        return self.choice(estimate).gain

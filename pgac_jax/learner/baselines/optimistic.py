"""Optimism in the face of uncertainty (Abbasi-Yadkori and Szepesvári, 2011)."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ...control.settings import numbers
from ...linalg.inputs import Numbers
from ..estimate import Estimate
from .episodic import Episodic
from .search import Point, search


class Optimistic(Episodic):
    """In each episode, the optimal gain of the cheapest model in the confidence ellipsoid, found by local search.

    By default it adds no probing noise.

    Args:
        scale: the ellipsoid's radius, where 1 is the estimate's typical error under the estimated noise. At 1 the
            optimist often destabilises.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=pg.Optimistic())
    """

    explores: ClassVar[bool] = True
    scale: Array

    def __init__(self, scale: Numbers = 0.2) -> None:
        self.scale = numbers("scale", scale)

    def choice(self, estimate: Estimate) -> Point:
        """The model, as a `deviation` for `estimate.plausible`, and its `gain`."""
        return search(estimate, lambda _, cost: jnp.log(cost), self.scale, step=math.inf)

    def design(self, estimate: Estimate) -> Array:
        return self.choice(estimate).gain

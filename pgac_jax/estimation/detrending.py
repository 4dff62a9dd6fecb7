"""Signals less their own moving means.

One linear filter on all signals leaves a linear model as it is, and lets a constant or a load step die away.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..runtime import loops
from .transitions import Batch


class Means(NamedTuple):
    x: Array
    u: Array
    x_next: Array


def moved(means: Means, sample: Means, pace: Array, one: Array | int = 1) -> tuple[Means, Means]:
    """The sample's deviations and the new means, which move by the share `pace`. `one` is the sample's constant.

    At a pace of 1/t this is Welford's recursion, and a fit to the deviations is least squares with a constant term.
    """
    deviations = [value - one * mean for value, mean in zip(sample, means, strict=True)]
    scale = jnp.sqrt(jnp.where(pace < 1, 1 - pace, 1)) * (pace < 1)
    step = pace / jnp.where(one == 0, 1, one)
    new = (mean + step * deviation for mean, deviation in zip(means, deviations, strict=True))
    return Means(*(scale * deviation for deviation in deviations)), Means(*new)


def detrended(batch: Batch, rate: Array) -> tuple[Batch, Means]:
    """The batch less its moving means, and the last of those. They move at `rate`, or at 1/t while that is faster."""

    def advance(state: tuple[Means, Array], row: Batch) -> tuple[tuple[Means, Array], Means]:
        means, weight = state[0], state[1] + row.ones**2
        pace = jnp.where(row.ones == 0, 0, jnp.maximum(rate, row.ones**2 / jnp.where(weight > 0, weight, 1)))
        deviations, means = moved(means, Means(*row[:3]), pace, row.ones)
        return (means, weight), deviations

    start = Means(*(signal.sum(0) * 0 for signal in batch[:3])), batch.ones.sum(0) * 0
    (means, _), deviations = loops.scan(advance, start, batch)
    return Batch._make([*deviations, batch.ones]), means

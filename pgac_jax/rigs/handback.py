"""When the fall-back takes the plant back from the learner, and for how long.

The `Watch` follows the size of the error e = y − r, which is √(eᵀQe). It hands back when that has grown past what is
usual, or when the model's forecasts fail. Either may be a load and no fault of the learner, so the wait is short.

Each hand-back counts as strikes against the learner, and so does each swing of a large error to the other side. Strikes
fade. Several close together show a loop that does not work, and then the wait is long. After a strike only samples that
the model learns from shorten the wait, so a frozen learner stays out.

A change of the set point excuses an error of its own size, for a while. In return the forecasts must then hold more
closely, because the plant may be leaving the range in which it is linear.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.kernels import diagonal, mv, quadratic, total
from .screening import Screen

_GROWN = 2  # times the usual cost
_HABIT = 0.02  # the pace at which a cost that the fall-back cannot lower comes to count as usual
_SHORT_WAIT = 5  # updates
_LONG_WAIT = 50  # settling times, of 1 / pace updates each; over so many, one more failed try adds little to the cost
_USUAL_PACE = 0.015  # where the controller removes errors faster than this, or has no such rate
_HAND_BACK_STRIKES = 1.75  # a swing is one
_MOST_STRIKES = 2.5  # passed by three swings, two hand-backs, or one of each
_LARGE = 12  # times the noise's mean cost: 3.5 standard deviations, which it seldom reaches on both sides in turn
_NEGLIGIBLE = 1e-6  # of the usual cost; no error below this is large, even on a plant without noise
_DRIVEN = 0.25  # of the usual cost, which probing at a quarter of the offline input's size stays below
_STRAYING = 4  # the screen's surprise beyond which the forecasts fail, if the error or the set point moves far
_BLIND = 0.25  # of a change of the set point; a forecast with a larger standard deviation is no guide to it


class Sample(NamedTuple):
    """What one update shows the watch."""

    error: Float[Array, "p *lanes"]
    move: Float[Array, "p *lanes"]  # of the set point, since the last reading
    variance: Float[Array, "p *lanes"]  # of the forecast of this reading
    noise_cost: Array  # the mean of eᵀQe that the noise accounts for
    driven: Array  # whether more than that noise may be moving the loop, as probing does
    outlier: Array
    in_control: Array  # whether the learner had a share in the last input
    learnt: Array  # whether the model learnt from this sample


class Watch(NamedTuple):
    usual_cost: Array  # the largest eᵀQe in the offline data, and what the fall-back has been unable to lower since
    allowance: Array  # the size of error that recent changes of the set point excuse
    peak: Float[Array, "p *lanes"]  # the latest large error, fading
    strikes: Array
    wait: Array  # updates to go until the learner may take over again

    def is_blind_to(self, move: Array, variance: Array, Q: Array) -> Array:
        """Whether the set point jumps beyond the offline data, to where a forecast with this variance is no guide."""
        cost, doubt = quadratic(Q, move), total(diagonal(Q) * jnp.where(variance < jnp.inf, variance, 0))
        return (cost > _GROWN * self.usual_cost) & (doubt > _BLIND**2 * cost)

    def advanced(self, sample: Sample, screen: Screen, Q: Array, pace: Array) -> "Watch":
        """The watch after one more reading. `pace` is the share of a lasting error that is removed in a step, or 0."""
        pace = jnp.where((pace > 0) & (pace < _USUAL_PACE), pace, _USUAL_PACE)
        blind = self.is_blind_to(sample.move, sample.variance, Q)
        in_control, size = sample.in_control & ~blind, _size(Q, sample.error)
        allowance = self.allowance + _size(Q, sample.move)
        unexcused = jnp.maximum(size - allowance, 0) ** 2

        grown = size**2 > _GROWN * (jnp.sqrt(self.usual_cost) + allowance) ** 2
        strays, moving = (screen.surprise > _STRAYING).any(0), allowance**2 > _GROWN * self.usual_cost
        # A swing that grows slowly shows in the forecasts and the error together, long before either is enough alone.
        stirs = ~sample.driven & (size**2 > jnp.maximum(_LARGE * sample.noise_cost, _NEGLIGIBLE * self.usual_cost))
        fails = screen.mismatched | (strays & (moving | stirs)) | (sample.outlier & moving)

        least = jnp.where(sample.driven & screen.explained, _DRIVEN, _NEGLIGIBLE) * self.usual_cost
        large = in_control & (unexcused > jnp.maximum(_LARGE * sample.noise_cost, least))
        peak = jnp.where(in_control, 1 - pace, 0) * self.peak
        is_peak = large & (size > _size(Q, peak))
        swings = is_peak & (total(sample.error * mv(Q, peak)) < 0)
        strikes = jnp.where(in_control, 1 - pace / 2, 1) * self.strikes + swings
        strikes += jnp.where((grown & large) | (fails & in_control), _HAND_BACK_STRIKES, 0)
        out = strikes > _MOST_STRIKES

        restarts = blind | grown | fails | ((self.wait > 0) & ~screen.explained)
        due = jnp.where(out, _LONG_WAIT / pace, _SHORT_WAIT * restarts).astype(self.wait.dtype)
        habit = jnp.where(in_control, 0, _HABIT * jnp.maximum(unexcused - self.usual_cost, 0))
        return Watch(
            self.usual_cost + habit,
            jnp.clip(size, (1 - pace) * allowance, allowance),  # it fades no faster than a slow plant follows
            jnp.where(is_peak, sample.error, peak),
            jnp.where(out, 1, strikes),
            jnp.maximum(self.wait - (sample.learnt | (strikes < 1)), due),
        )


def _size(Q: Array, error: Array) -> Array:
    return jnp.sqrt(abs(quadratic(Q, error)))

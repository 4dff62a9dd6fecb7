"""When the fall-back takes the plant back from the learner, and for how long.

The watch follows the error e = y − r and its cost eᵀQe. It hands back for two reasons:

- The cost has grown past what is usual. That may be a load and no fault of the learner, so the wait is short.
- The error swings from side to side and does not die away. Each reversal is a strike, and so is each hand-back.
  Three strikes close together show a loop that does not work, so the wait is long.

After a strike only samples that the model learns from shorten the wait, so a frozen learner stays out.
`Supervised` advances the watch in each update, and gives the learner no share while `wait` is above 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.kernels import mv, quadratic, total

_GROWN = 2  # times the usual cost
_HABIT = 0.02  # the pace at which a cost that the fall-back cannot lower comes to count as usual
_SHORT_WAIT = 5  # updates
_LONG_WAIT = 50  # settling times, of 1 / pace updates each; over so many, one more failed try adds little to the cost
_STRIKES = 2.5  # three close together; loads that come and go two settling times apart stay below it
_USUAL_PACE = 0.015  # where the controller removes errors faster than this, or has no such rate
# In units of the mean cost that the noise accounts for, which the model can underrate by half:
_LARGE = 12  # 3.5 standard deviations, which noise seldom reaches on both sides in turn
_NOISE_PEAK = 32  # so that `_GROWN` times as much is 8 standard deviations, which it never reaches


class Watch(NamedTuple):
    usual_cost: Array  # the lasting cost, and what is left of the allowances for changes of the set point
    lasting_cost: Array  # the largest in the offline data, and what the fall-back has been unable to lower since
    peak: Float[Array, "p *lanes"]  # the latest large error, fading
    strikes: Array  # they fade while the learner has a share
    wait: Array  # updates to go until the learner may take over again

    @classmethod
    def at_start(cls, usual_cost: Array, lasting_cost: Array, setpoint: Array) -> "Watch":
        zero = jnp.zeros_like(usual_cost)
        return cls(usual_cost, lasting_cost, jnp.zeros_like(setpoint), zero, zero.astype(jnp.int32))

    def advanced(
        self,
        Q: Array,
        error: Array,
        move: Array,
        noise_cost: Array,
        pace: Array,
        in_control: Array,
        learnt: Array,
        explained: Array,
    ) -> "Watch":
        """The watch after one more reading.

        Args:
            move: the change of the set point since the last reading.
            noise_cost: the mean cost that the noise accounts for.
            pace: the share of a lasting error that the controller removes in each step, or 0.
            in_control: whether the learner had a share in the last input.
            learnt, explained: whether the model learnt from this sample, and whether it explains the recent ones.
        """
        cost, pace = quadratic(Q, error), jnp.where((pace > 0) & (pace < _USUAL_PACE), pace, _USUAL_PACE)
        # A change of the set point excuses an error of its own size and no more, so a ramp cannot hide a swing.
        usual = (jnp.sqrt(self.usual_cost) + jnp.sqrt(abs(quadratic(Q, move)))) ** 2
        at_rest = jnp.maximum(self.lasting_cost, _NOISE_PEAK * noise_cost)
        grown, large = cost > _GROWN * usual, in_control & (cost > _LARGE * noise_cost)

        peak = (1 - pace) * self.peak
        excused = cost + _GROWN * at_rest < _GROWN * usual
        reverses = large & (cost > quadratic(Q, peak)) & ~excused & (total(error * mv(Q, peak)) < 0)
        is_peak = large & (cost > quadratic(Q, peak))
        strikes = jnp.where(in_control, 1 - pace / 2, 1) * self.strikes + (reverses | (grown & large))
        out = strikes > _STRIKES

        restarts = grown | ((self.wait > 0) & ~explained)
        due = jnp.where(out, _LONG_WAIT / pace, _SHORT_WAIT * restarts).astype(self.wait.dtype)
        wait = jnp.maximum(self.wait - (learnt | (strikes < 1)), due)

        # The allowance fades as the square of an error does, but no faster than a slow plant follows.
        faded = jnp.minimum(usual, jnp.maximum((1 - 2 * pace) * usual + 2 * pace * at_rest, cost))
        habit = jnp.where(in_control, 0, _HABIT * jnp.maximum(cost - usual, 0))
        return Watch(
            faded + habit, self.lasting_cost + habit, jnp.where(is_peak, error, peak), jnp.where(out, 1, strikes), wait
        )

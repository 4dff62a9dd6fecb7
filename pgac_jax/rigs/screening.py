"""Keeps bad readings away from the controller: outliers, gaps and stuck sensors.

Each update compares the new reading with the model's forecast, channel by channel, in `Screen.advanced`. The screen
remembers that forecast and a margin about it. So the next `act`, which gets the same reading, can put the forecast in
its place with `Screen.cleaned`. The moving mean of the errors also tells how well the model still explains the data.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..estimation.least_squares import largest_usable
from ..estimation.transitions import Batch
from ..linalg.kernels import epsilon
from ..linalg.status import Status, first_of
from ..runtime import loops

_OUTLIER = 8  # standard deviations of the forecast
_MOST_IN_A_ROW = 2  # outliers; a third means a lasting change
_SURPRISE_RATE = 0.05
_MISMATCH = 16  # the mean squared error, in forecast variances, beyond which the model has stopped explaining the data
_EXPLAINED = 2  # the same, within which it explains them well; noise alone gives 1 ± 0.23


class Screen(NamedTuple):
    """One entry for each channel."""

    expected: Array  # the forecast of the latest reading
    margin: Array  # about it, within which a reading is believed
    reading: Array  # the latest, as it came
    stuck: Array  # whether to disbelieve a reading that equals it
    suspect: Array  # readings in a row that were missing, stuck or far off
    surprise: Array  # the moving mean of the squared errors, in forecast variances
    repeats: Array  # readings in a row that equalled the one before
    missed: Array  # the movement that was forecast during those
    patience: Array  # the most repeats that this sensor is known to make
    resolution: Array  # its smallest known step

    @classmethod
    def after(cls, batch: Batch) -> "Screen":
        """The rig may have moved on since these data, so the first readings are believed."""
        zero = jnp.zeros(batch.x.shape[1:], batch.x.dtype)
        steps, none = abs(batch.x_next - batch.x), zero.astype(jnp.int32)

        def count(repeats: Array, step: Array) -> tuple[Array, Array]:
            repeats = jnp.where(step == 0, repeats + 1, 0)
            return repeats, repeats

        patience = loops.scan(count, none, steps)[1].max(0, initial=0)
        resolution = jnp.where(steps > 0, steps, jnp.inf).min(0, initial=jnp.inf)
        last = batch.x_next[-1] if len(steps) else zero
        return cls(
            last,
            zero + largest_usable(zero),
            last,
            none > 0,
            none + _MOST_IN_A_ROW,
            zero + 1,
            none,
            zero,
            patience,
            resolution,
        )

    @property
    def explained(self) -> Array:
        """Whether the recent readings were about as near their forecasts as the model expects."""
        return (self.surprise < _EXPLAINED).all(0)

    @property
    def mismatched(self) -> Array:
        return (self.surprise > _MISMATCH).any(0)

    @property
    def step(self) -> Array:
        """The step of a coarse sensor, and 0 for any other."""
        return jnp.where(self.patience > 0, self.resolution, 0)

    def believes(self, y: Array) -> Array:
        return (abs(y - self.expected) < self.margin) & ~(self.stuck & (y == self.reading))

    def cleaned(self, y: Array) -> Array:
        return jnp.where(self.believes(y), y, self.expected)

    def advanced(self, y: Array, expected: Array, variance: Array) -> tuple["Screen", Array, Array]:
        """The screen after the reading y, whether that is unfit to learn from, and a status."""
        missing = ~(abs(y) < largest_usable(y))
        error = jnp.where(missing, 0, y - expected)
        variance += epsilon(y) * expected**2
        margin = _OUTLIER * jnp.sqrt(variance * jnp.maximum(self.surprise, 1))
        # A coarse sensor may be off by a whole step, however well the model has done while it stood still.
        margin += self.step
        far = abs(error) > margin

        # An encoder repeats its reading too, but not while the plant is forecast to move by many of its steps.
        repeated = y == self.reading
        repeats, missed = jnp.where(repeated, self.repeats + 1, 0), jnp.where(repeated, self.missed + error, 0)
        moved = abs(missed) > _OUTLIER * self.resolution * jnp.sqrt(repeats.astype(y.dtype))
        stuck = repeated & (self.stuck | ((repeats > 2 * self.patience + 1) & moved & (variance < jnp.inf)))

        outlier = far & (self.suspect < _MOST_IN_A_ROW)
        replaced = missing | stuck | outlier
        surprise = self.surprise + jnp.where(replaced, 0, _SURPRISE_RATE * (error**2 / variance - self.surprise))
        screen = self._replace(
            expected=expected,
            margin=jnp.minimum(jnp.where(far & ~outlier, jnp.inf, margin), largest_usable(y)),
            reading=jnp.where(missing, self.reading, y),
            stuck=stuck,
            suspect=jnp.where(replaced | far, self.suspect + 1, 0),
            surprise=surprise,
            repeats=repeats,
            missed=missed,
        )
        status = first_of(
            (missing.any(0), Status.BAD_SAMPLE),
            (stuck.any(0), Status.STUCK_SENSOR),
            (outlier.any(0), Status.OUTLIER),
            (screen.mismatched, Status.MISMATCH),
        )
        # A lasting change is learnt from, but for the jump with which it was let through.
        return screen, (replaced | (far & (self.suspect == _MOST_IN_A_ROW))).any(0), status

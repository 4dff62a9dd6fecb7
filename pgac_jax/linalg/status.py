"""Failure as data: a code that passes through compiled code, and its message."""

import enum
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike

FLOAT64_ADVICE = 'turn float64 on with jax.config.update("jax_enable_x64", True) and pass float64 data'


class Status(enum.IntEnum):
    """What happened in a solve or an update. Compare with `result.status == Status.OK`."""

    OK = 0
    NOT_FINITE = 1
    UNSTABLE = 2
    ITERATION_LIMIT = 3
    INACCURATE = 4
    NO_SOLUTION = 5
    MARGINAL = 6
    SINGULAR = 7
    BAD_SAMPLE = 8
    LOW_EXCITATION = 9
    SHORTENED = 10
    FALLBACK = 11
    GAIN_KEPT = 12
    REFILLING = 13
    NOT_STARTED = 14
    OUTLIER = 15
    STUCK_SENSOR = 16
    MISMATCH = 17
    HANDED_BACK = 18
    UNCERTAIN = 19
    INDEFINITE = 20

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "ok",
    Status.NOT_FINITE: "a matrix holds NaN or infinity, or the solution overflows; check the inputs",
    Status.UNSTABLE: (
        "A, or the closed loop, has an eigenvalue on or outside the unit circle, to working precision; "
        "it must be stable, so let that mode decay a little, as a discount does"
    ),
    Status.ITERATION_LIMIT: "the iteration limit was reached; raise max_iterations or use method='doubling'",
    Status.INACCURATE: (
        "the equation is too ill-conditioned for this precision: rounding its entries would change the answer. "
        f"Use a better-conditioned realisation, such as a cascade of short sections; if it is float32, {FLOAT64_ADVICE}"
    ),
    Status.NO_SOLUTION: (
        "no stabilising solution was found; check that B reaches every mode of A that is not stable "
        "and that the cost is bounded below, or use a discount"
    ),
    Status.MARGINAL: (
        "no stabilising solution: to working precision, the optimal loop has a pole on the unit circle; "
        "give that mode some weight in Q, or use a discount"
    ),
    Status.SINGULAR: "R + B'PB is singular, so the gain is not unique; give every input some weight in R",
    Status.BAD_SAMPLE: "the sample holds NaN, infinity or an absurdly large value and was ignored; check the sensors",
    Status.LOW_EXCITATION: (
        "the data have stopped exciting the plant; raise probing, bring forgetting closer to 1, or lengthen the window"
    ),
    Status.SHORTENED: "the step was shortened to keep the estimate stable and its cost from rising",
    Status.FALLBACK: "the gain no longer stabilised the estimate and was replaced by the estimate's Riccati gain",
    Status.GAIN_KEPT: (
        "no valid step exists on the current estimate, so the gain was kept; "
        "if this persists, raise probing or lower the step, and keep safeguard=True"
    ),
    Status.INDEFINITE: (
        "with this negative regularization the cost has no minimum, so the weights admit no gain, and any "
        "earlier one is kept; bring regularization closer to 0"
    ),
    Status.REFILLING: "learning waits until a bad sample or a gap has left the history of outputs",
    Status.NOT_STARTED: "the offline data could not start the controller; call init outside jit to learn why",
    Status.OUTLIER: "a reading was far from the model's forecast, which stood in for it; a lasting change will pass",
    Status.STUCK_SENSOR: "a reading stands still where it should move, and the forecast stands in; check the sensor",
    Status.MISMATCH: (
        "the model has stopped explaining the data, as after a load or a change of the plant; "
        "if this lasts, check the rig, or lower forgetting"
    ),
    Status.HANDED_BACK: (
        "the learner's share is 0, so any fall-back is in force, and without one the learner acts unguarded: "
        "its loop is not probably stable, its forecasts failed or are too uncertain, or the error grew or swung"
    ),
    Status.UNCERTAIN: (
        "the model's steady-state gain is too uncertain to invert, so offsets are removed more slowly; "
        "record longer, slower changes of the inputs"
    ),
}


def first_of(*cases: tuple[ArrayLike, Status | Array]) -> Array:
    """The status of the first case whose condition holds, or OK."""
    status = jnp.int32(Status.OK)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status


class Outcome(eqx.Module):
    """A result that carries a status."""

    status: Array

    @property
    def ok(self) -> Array:
        """True where the status is `Status.OK`."""
        return self.status == Status.OK

    @property
    def message(self) -> str:
        """The status in words; for a batch, that of the first member that failed."""
        codes = np.asarray(self.status).ravel()
        failed = np.flatnonzero(codes)
        if failed.size == 0:
            return Status.OK.message
        where = f"{failed.size} of {codes.size} failed, first number {failed[0]}: " if codes.size > 1 else ""
        return where + self._explain(Status(codes[failed[0]]))

    def _explain(self, status: Status) -> str:
        return status.message

    def check(self) -> Self:
        """Return the result, or raise `ArithmeticError` with the message. Call it outside `jit`."""
        if np.any(np.asarray(self.status)):
            raise ArithmeticError(self.message)
        return self


def is_inaccurate(status: Array) -> Array | bool:
    """In plain Python where it can be, because even a NumPy operation takes a tenth of a small solve."""
    code = Status.INACCURATE.value
    return status == code if isinstance(status, Tracer) else code in np.asarray(status).ravel().tolist()

"""How a trial begins."""

import equinox as eqx
from jaxtyping import Array

from ..control.settings import numbers, require_entries, stored
from ..linalg import inputs
from ..linalg.inputs import Numbers


class Protocol(eqx.Module):
    """The conditions of a trial's offline steps, for `simulate`, `monte_carlo` and `tune`.

    Args:
        amplitude: the standard deviation of the noise on the input in those steps: a number, or one per input.
        gain: the gain in force during them, which the learner does not see. The default is the trial's first
            `gain` if one is given, then any fall-back of `Supervised`, and otherwise open loop.
        start: the state at t = 0. The default is zero.
        reset: whether the plant returns to that state after the offline steps.

    >>> protocol = pg.Protocol(amplitude=2.0, gain=[[-0.5]], reset=True)
    """

    amplitude: Array
    gain: Array | None
    start: Array
    reset: bool = eqx.field(static=True)

    def __init__(
        self, amplitude: Numbers = 1.0, gain: Numbers | None = None, start: Numbers = 0.0, reset: bool = False
    ) -> None:
        self.amplitude = numbers("amplitude", amplitude, vector=True)
        self.gain = None if gain is None else _finite("the protocol's gain", gain)
        self.start, self.reset = _finite("start", start), inputs.flag("reset", reset)

    def check(self, n: int, m: int) -> None:
        require_entries("amplitude", self.amplitude.shape, m, "input")
        require_entries("start", self.start.shape, n, "state")


def _finite(name: str, value: Numbers) -> Array:
    array = inputs.real_array(name, value)
    inputs.require_finite(name, array)
    return stored(array)

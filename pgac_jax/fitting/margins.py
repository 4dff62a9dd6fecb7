"""The gain and delay margins of the loop, opened at one input of the plant at a time.

The controller remembers the inputs that it commanded, not those that reached the plant. With T the closed loop's
transfer from a disturbance at that input to its command, a factor f there puts a pole on the unit circle where
f = 1 + 1/T. So a real f is a gain margin, and one of size 1 gives a delay margin.
"""

from typing import NamedTuple

import numpy as np

from .frequency import loop_angles, loop_blocks
from .model import Model

_NO_LOOP = 1e-12  # a smaller T is rounding


class Margins(NamedTuple):
    gain: np.ndarray  # for each input, the lowest and the highest factor; the lowest is 0 if it can be turned off
    delay: np.ndarray  # in samples


def loop_margins(model: Model, gain: np.ndarray, closed_loop_poles: np.ndarray) -> Margins:
    m = model.inputs
    if not abs(closed_loop_poles).max() < 1:
        return Margins(np.full((m, 2), np.nan), np.full(m, np.nan))
    angles = loop_angles(model, closed_loop_poles)
    loops = loop_blocks(model, gain, angles)
    transfers = np.concatenate([np.einsum("fkp,fpk->fk", loop.from_error[:, -m:], loop.B) for loop in loops])
    factors, delays = np.empty((m, 2)), np.empty(m)
    for k, T in enumerate(transfers.T):
        real = np.concatenate([_crossings(T.imag[1:-1], T.real[1:-1]), T.real[[0, -1]]])
        critical = 1 + 1 / real[abs(real) > _NO_LOOP]
        factors[k] = critical[critical < 1].max(initial=0), critical[critical > 1].min(initial=np.inf)
        lag = -np.angle(1 + 1 / _crossings(T.real + 0.5, T)) % (2 * np.pi)
        delays[k] = (lag / _crossings(T.real + 0.5, angles)).min(initial=np.inf)
    return Margins(factors, delays)


def _crossings(signal: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values, interpolated to where the signal changes its sign."""
    at = np.flatnonzero((signal[:-1] > 0) != (signal[1:] > 0))
    return values[at] + signal[at] / (signal[at] - signal[at + 1]) * (values[at + 1] - values[at])

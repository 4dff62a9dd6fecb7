"""The gain and delay margins of the loop, opened at one input of the plant at a time.

The controller remembers the inputs that it commanded, not those that reached the plant. With T the closed loop's
transfer from a disturbance at that input to its command, a factor f there puts a pole on the unit circle where
f = 1 + 1/T. So a real f is a gain margin, and one of size 1 gives a delay margin.
"""

from typing import NamedTuple

import numpy as np

from .model import Model

_MOST_POINTS, _FEWEST_POINTS = 4000, 200
_MOST_WORK = 2e9  # multiplications
_BLOCK_ENTRIES = 1 << 20
_NEAR_POLES = 12  # the slowest, each of which gets frequencies of its own
_NO_LOOP = 1e-12  # a smaller T is rounding


class Margins(NamedTuple):
    gain: np.ndarray  # for each input, the lowest and the highest factor; the lowest is 0 if it can be turned off
    delay: np.ndarray  # in samples


def loop_margins(model: Model, gain: np.ndarray, closed_loop_poles: np.ndarray) -> Margins:
    m = model.inputs
    if not abs(closed_loop_poles).max() < 1:
        return Margins(np.full((m, 2), np.nan), np.full(m, np.nan))
    size = model.outputs + m
    angles = _angles(closed_loop_poles, int(np.clip(_MOST_WORK / size**3, _FEWEST_POINTS, _MOST_POINTS)))
    blocks = np.array_split(angles, 1 + len(angles) * (size**2 + model.lags) // _BLOCK_ENTRIES)
    transfers = np.concatenate([_transfer(model, gain, block) for block in blocks if len(block)])
    factors, delays = np.empty((m, 2)), np.empty(m)
    for k, T in enumerate(transfers.T):
        real = np.concatenate([_crossings(T.imag[1:-1], T[1:-1]), T[[0, -1]]]).real
        critical = 1 + 1 / real[abs(real) > _NO_LOOP]
        factors[k] = critical[critical < 1].max(initial=0), critical[critical > 1].min(initial=np.inf)
        lag = -np.angle(1 + 1 / _crossings(T.real + 0.5, T)) % (2 * np.pi)
        delays[k] = (lag / _crossings(T.real + 0.5, angles)).min(initial=np.inf)
    return Margins(factors, delays)


def _angles(poles: np.ndarray, points: int) -> np.ndarray:
    """From 0 to π, and dense wherever a pole is near the unit circle."""
    slow = poles[poles.imag >= 0][:_NEAR_POLES]
    widths = np.sinh(np.linspace(-4, 4, points // (2 * _NEAR_POLES)))
    near = np.angle(slow)[:, None] + (1 - abs(slow))[:, None] * widths
    broad = [np.linspace(0, np.pi, points // 2), np.geomspace(1e-3 * (1 - abs(poles).max()), np.pi, points // 2)]
    angles = np.unique(np.concatenate([*broad, near.ravel()]))
    return np.concatenate([[0], angles[(angles > 0) & (angles < np.pi - 1e-9)], [np.pi]])


def _transfer(model: Model, gain: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """T for each angle and input, from z y = A(z) y + B(z) (u + d) and u = K_y(z) y + K_u(z) u."""
    p, m = model.outputs, model.inputs
    delays = np.exp(-1j * np.outer(angles, np.arange(model.lags)))
    rows = np.vstack([model.slopes, np.pad(gain, ((0, 0), (m, 0)))])
    on_y, on_u = (np.tensordot(delays, rows[:, columns], (1, 1)) for columns in model.columns())
    loop = np.concatenate([on_y, on_u], 2)
    loop[:, :p] *= np.exp(-1j * angles)[:, None, None]
    driven = np.pad(loop[:, :p, p:], ((0, 0), (0, m), (0, 0)))
    return np.linalg.solve(np.eye(p + m) - loop, driven)[:, p:].diagonal(axis1=1, axis2=2)


def _crossings(signal: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values, interpolated to where the signal changes its sign."""
    at = np.flatnonzero((signal[:-1] > 0) != (signal[1:] > 0))
    return values[at] + signal[at] / (signal[at] - signal[at + 1]) * (values[at + 1] - values[at])

"""The closed loop of a model and a gain, frequency by frequency."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .model import Model

_MOST_POINTS, _FEWEST_POINTS = 4000, 200
_MOST_WORK = 2e9  # multiplications
_BLOCK_ENTRIES = 1 << 20
_NEAR_POLES = 12  # the slowest, each of which gets frequencies of its own


class Transfer(NamedTuple):
    """z y = A(z) y + B(z) u + e and u = K_y(z) y + K_u(z) u, at z = exp(i angle). The first axis is the angle."""

    delays: np.ndarray  # z⁻ᵏ for each lag
    from_error: np.ndarray  # the transfer from e to [y; u]
    B: np.ndarray


def loop_angles(model: Model, poles: np.ndarray) -> np.ndarray:
    """From 0 to π, and dense wherever one of the stable closed loop's poles is near the unit circle."""
    points = int(np.clip(_MOST_WORK / (model.outputs + model.inputs) ** 3, _FEWEST_POINTS, _MOST_POINTS))
    slow = poles[np.imag(poles) >= 0][:_NEAR_POLES]
    widths = np.sinh(np.linspace(-4, 4, points // (2 * _NEAR_POLES)))
    near = np.angle(slow)[:, None] + (1 - abs(slow))[:, None] * widths
    broad = [np.linspace(0, np.pi, points // 2), np.geomspace(1e-3 * (1 - abs(poles).max()), np.pi, points // 2)]
    angles = np.unique(np.concatenate([*broad, near.ravel()]))
    return np.concatenate([[0], angles[(angles > 0) & (angles < np.pi - 1e-9)], [np.pi]])


def loop_blocks(model: Model, gain: np.ndarray, angles: np.ndarray) -> Iterator[Transfer]:
    """Some of the angles at a time."""
    p, m = model.outputs, model.inputs
    rows, size = (
        np.vstack([model.slopes, np.pad(gain, ((0, 0), (m, 0)))]),
        _BLOCK_ENTRIES // (model.lags * (p + m) ** 2),
    )
    for block in np.array_split(angles, min(len(angles), 1 + len(angles) // max(size, 1))):
        delays, step = np.exp(-1j * np.outer(block, np.arange(model.lags))), np.exp(-1j * block)[:, None, None]
        on_y, on_u = (np.tensordot(delays, rows[:, columns], (1, 1)) for columns in model.columns())
        feedback = np.concatenate([on_y, on_u], 2)
        feedback[:, :p] *= step
        yield Transfer(delays, np.linalg.solve(np.eye(p + m) - feedback, step * np.eye(p + m, p)), on_u[:, :p])

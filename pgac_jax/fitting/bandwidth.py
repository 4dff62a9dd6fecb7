"""How fast a loop around the plant can be, from its log alone. `commission` sets the rates of `Tracking` by it.

G is the plant's frequency response, from a plain fit with many lags. Two things bound the loop's speed. An LQR acts
only where the weighted gain, Q^½ G R^−½, is above 1. And a model is good only where the response to the logged inputs
stands well clear of the noise. Neither bound is taken lower than the plant's own pace, up to which its gain is level.
With several inputs and outputs G has a gain for each direction, and the slowest direction counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..estimation.compression import Compressed
from ..estimation.order import MOST_LAGS, sample_transitions, supported_lags
from .model import Model

# Frequencies are in radians per sample.
_ORDINARY = 0.05  # from here on, the usual rates do well
_FIFTH = 50  # points of the grid to a factor of five
_ANGLES = _ORDINARY * 5.0 ** (np.arange(-6 * _FIFTH, 1) / _FIFTH)
_CLEAR = 10  # times the noise
_FAINT = 1 / 30  # of the squared gain at rest, or of 1; a level stretch below this is the fit's own error
# Below either, the longest history spans too little of the response to filter the sensors' noise.
_LEAST_WANTED, _LEAST_VISIBLE = 0.002, 0.02


class Bandwidth(NamedTuple):
    wanted: float  # by the weights
    visible: float  # through the noise

    @property
    def slowing(self) -> float:
        """The factor on the usual rates, which is 1 for an ordinary plant."""
        return min(self) / _ORDINARY

    @property
    def thinning(self) -> int:
        """By how much to lengthen the sample time, to be well clear of both limits. It is 1 if there is no need."""
        shortfall = max(_LEAST_WANTED / self.wanted, _LEAST_VISIBLE / self.visible)
        return round(float(f"{5 * shortfall:.1g}")) if shortfall > 1 else 1


def bandwidth(
    y: np.ndarray, u: np.ndarray, linked: np.ndarray, Q: np.ndarray, R: np.ndarray, measured: Sequence[int] = ()
) -> Bandwidth:
    """The signals are rows, as in `estimation.order`. No input moves a `measured` output."""
    p, m = y.shape[1], u.shape[1]
    lags = supported_lags(u, linked, p, MOST_LAGS)
    rows = Compressed.empty(m, p, lags).with_signals(y, u, sample_transitions(u, linked, p, lags))
    fitted = rows.posterior()
    model = Model(fitted.slopes, m, lags)
    model.slopes[list(measured)] = 0
    delays = np.exp(-1j * np.outer(_ANGLES, 1 + np.arange(lags)))
    on_y, on_u = (np.tensordot(delays, model.slopes[:, columns], (1, 1)) for columns in model.columns())
    weighed = np.setdiff1d(np.flatnonzero(Q.diagonal()), measured).astype(int)
    G, Q = np.linalg.solve(np.eye(p) - on_y, on_u)[:, weighed], Q[np.ix_(weighed, weighed)]
    noise = np.diag(fitted.noise.diagonal()[weighed])
    return Bandwidth(_edge(_power(Q, 0.5) @ G @ _power(R, -0.5)), _edge(_power(noise, -0.5) @ G * u.std(0) / _CLEAR))


def _edge(response: np.ndarray) -> float:
    """The highest frequency at which the gain is above 1, or level: its square is half that at a fifth of it."""
    squares = np.linalg.svd(response, compute_uv=False) ** 2
    level = np.maximum(squares[:-_FIFTH], _FAINT * np.minimum(squares[0], 1)) / 2
    reaches = squares[_FIFTH:] >= np.minimum(level, 1)
    return float(np.where(reaches, _ANGLES[_FIFTH:, None], _ANGLES[0]).max(0).min(initial=_ORDINARY))


def _power(weight: np.ndarray, exponent: float) -> np.ndarray:
    """A weight of 0 counts as a tiny one."""
    values, vectors = np.linalg.eigh(weight.astype(float))
    return vectors * np.maximum(values, 1e-30) ** exponent @ vectors.T

"""How fast the loop around a plant will be, from its log alone. `commission` sets the rates of `Tracking` by it.

An LQR acts at the frequencies where the plant's weighted gain, Q^½ G R^−½, is above 1. A plant that is weaker than
that everywhere is left to its own pace, which ends where its squared gain has fallen to half. G comes from a plain fit
with many lags. With several inputs and outputs it has a gain for each direction, and the slowest direction counts.
"""

from collections.abc import Sequence

import numpy as np

from ..estimation.compression import Compressed
from ..estimation.order import MOST_LAGS, sample_transitions, supported_lags
from .model import Model

_ANGLES = np.geomspace(1e-5, np.pi, 400)


def bandwidth(
    y: np.ndarray, u: np.ndarray, linked: np.ndarray, Q: np.ndarray, R: np.ndarray, measured: Sequence[int] = ()
) -> float:
    """In radians per sample. The signals are rows, as in `estimation.order`, and no input moves a `measured` output."""
    p, m = y.shape[1], u.shape[1]
    lags = supported_lags(u, linked, p, MOST_LAGS)
    rows = Compressed.empty(m, p, lags).with_signals(y, u, sample_transitions(u, linked, p, lags))
    model = Model(rows.model()[:, 1:], m, lags)
    model.slopes[list(measured)] = 0
    delays = np.exp(-1j * np.outer(_ANGLES, 1 + np.arange(lags)))
    on_y, on_u = (np.tensordot(delays, model.slopes[:, columns], (1, 1)) for columns in model.columns())
    G = np.linalg.solve(np.eye(p) - on_y, on_u)
    gains = np.linalg.svd(_power(Q, 0.5) @ G @ _power(R, -0.5), compute_uv=False)[:, : np.linalg.matrix_rank(Q)] ** 2
    acts = gains >= np.minimum(1, gains[0] / 2)
    return float(np.where(acts, _ANGLES[:, None], 0).max(0).min(initial=np.pi))


def _power(weight: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(weight)
    return vectors * np.maximum(values, 1e-30) ** exponent @ vectors.T

"""How well a fit to the early rows predicts the rows that it has not seen."""

from typing import NamedTuple

import numpy as np

from ..estimation.compression import Compressed, regressors
from .model import Model
from .record import Record

_MOST_ROWS = 5000
_SHORTEST, _LONGEST = 20, 500  # steps ahead
_SETTLED = 3  # time constants
_GROWTH = 3  # an unstable model is followed until its errors have grown by this factor


class Prediction(NamedTuple):
    """The last held-out rows. The model sees only the inputs, and the outputs again every `horizon` steps."""

    rows: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    horizon: int

    @property
    def fit(self) -> np.ndarray:
        """100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) for each output; NaN where there is nothing to predict."""
        if len(self.rows) < 2:
            return np.full(self.measured.shape[1], np.nan)
        error, spread = (np.linalg.norm(self.measured - y, axis=0) for y in (self.predicted, self.measured.mean(0)))
        return 100 * (1 - error / np.where(np.ptp(self.measured, axis=0) > 0, spread, np.nan))


def one_step_errors(early: Compressed, late: Compressed) -> tuple[np.ndarray, np.ndarray]:
    """Each output's RMS error under the model, and under the guess that it stays as it is."""
    m, p, size = early.inputs, early.outputs, len(early.R) - early.outputs
    if early.samples <= size or not late.samples:
        return np.full(p, np.nan), np.full(p, np.nan)
    return late.prediction_error(early.model()), late.prediction_error(np.eye(p, size, 1 + m))


def predict(record: Record, early: Compressed, rows: np.ndarray) -> Prediction:
    m, p, lags, rows = early.inputs, early.outputs, early.lags, rows[-_MOST_ROWS:]
    if early.samples <= len(early.R) - p or not len(rows):
        return Prediction(rows[:0], record.y[:0], record.y[:0], 0)
    coefficients = early.model()
    horizon = _horizon(abs(Model(coefficients[:, 1:], m, lags).poles()[0]))
    predicted, past, ahead, longest = np.empty((len(rows), p)), slice(1 + m, 1 + m + lags * p), 0, 0
    outputs = np.empty(0)
    for k, regressor in enumerate(regressors(record.y, record.u, rows, lags)):
        ahead = ahead + 1 if 0 < ahead < horizon and rows[k] == rows[k - 1] + 1 else 1
        if ahead > 1:
            regressor[past] = outputs
        predicted[k] = coefficients @ regressor
        outputs, longest = np.concatenate([predicted[k], regressor[past][:-p]]), max(longest, ahead)
    return Prediction(rows + 1, record.y[rows + 1], predicted, longest)


def _horizon(radius: float) -> int:
    rate = max(abs(np.log(max(radius, np.finfo(float).tiny))), 1 / _LONGEST**2)
    if radius > 1:
        return int(np.clip(np.log(_GROWTH) / rate, 1, _LONGEST))
    return int(np.clip(_SETTLED / rate, _SHORTEST, _LONGEST))

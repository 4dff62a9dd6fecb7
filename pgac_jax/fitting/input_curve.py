"""The curve through which an input acts, if it is not a straight line.

A saturation is flat at its ends, and a dead zone in its middle. Three straight pieces describe either. The curve and
the linear model behind it are fitted in turn, each by least squares.
"""

from typing import NamedTuple

import numpy as np

from ..estimation.compression import regressors
from ..estimation.order import triangular_factor
from .model import Model
from .record import Record

_KNOTS = 32  # quantiles of the input, at which two pieces may meet
_ROUNDS = 4  # of fitting in turn; the slopes have then settled
_BENT = 18.0  # noise variances that the bends must explain; chance seldom gets beyond 14
_PROMISING = 10.0  # the same in the first round, whose linear model is still biased by the bends
_NARROWEST = 0.25  # standard deviations of the input; a narrower piece would fit a few rows' noise
_SLIGHT = 0.05  # of the input's effect; a curve that stays this near a line moves the slopes by a few percent
ROUNDING = 1e-12  # of a sum of squares


class Curve(NamedTuple):
    edges: np.ndarray  # of the pieces, from the lowest input to the highest
    slopes: np.ndarray  # relative to the best straight line
    errors: np.ndarray  # standard errors of the slopes

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return u[..., None].clip(self.edges[:-1], self.edges[1:]) @ self.slopes


def input_curve(record: Record, rows: np.ndarray, lags: int, j: int) -> Curve | None:
    """The curve of input j, from the transitions that start at `rows`. None if a straight line does as well."""
    past = record.u[rows[:, None] - np.arange(lags), j]
    edges = np.unique([past.min(), *np.quantile(past[:, 0], np.arange(1, _KNOTS) / _KNOTS, method="lower"), past.max()])
    curve, u, explained = None, past[:, 0], 0.0
    freedom = len(rows) - lags * (record.u.shape[1] + record.y.shape[1]) - 3
    for _ in range(_ROUNDS if len(edges) > 2 else 0):
        R = _effects(record if curve is None else through(record, j, curve), rows, past, edges, j)
        curve, explained = _best_pieces(R, edges, _NARROWEST * u.std(), max(freedom, 1))
        if not explained > _PROMISING:
            return None
        line = np.cov(u, curve(u))[0, 1] / u.var(ddof=1)
        curve = Curve(curve.edges, curve.slopes / line, curve.errors / abs(line))
    return curve if curve is not None and explained > _BENT and (curve(u) - u).std() > _SLIGHT * u.std() else None


def through(record: Record, j: int, curve: Curve) -> Record:
    """The record with input j as the plant feels it."""
    u = record.u.copy()
    u[:, j] = curve(u[:, j])
    return record._replace(u=u)


def _effects(record: Record, rows: np.ndarray, past: np.ndarray, edges: np.ndarray, j: int) -> np.ndarray:
    """The R factor of the effects of min(u, edge) and of the next output, less what the other signals explain.

    Of several outputs, the combination is taken in which the input stands out most from the noise.
    """
    lags, m = past.shape[1], record.u.shape[1]
    posterior = record.compressed(lags, rows).posterior()
    own = Model(posterior.slopes, m, lags).columns()[1][:, j]
    whiten = _whitening(posterior.noise, record.y[rows + 1].std(0))
    outputs, _, responses = np.linalg.svd(whiten @ posterior.slopes[:, own], full_matrices=False)
    others = np.delete(regressors(record.y, record.u, rows, lags), 1 + own, axis=1)
    effects = [(np.minimum(past, edge) - edges[0]) @ responses[0] for edge in edges]
    R = triangular_factor(np.column_stack([others, *effects, record.y[rows + 1] @ whiten.T @ outputs[:, 0]]))
    return R[others.shape[1] :, others.shape[1] :]


def _whitening(noise: np.ndarray, size: np.ndarray) -> np.ndarray:
    size = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(noise / np.outer(size, size))
    return (vectors / np.sqrt(np.maximum(values, ROUNDING))).T / size


def _best_pieces(R: np.ndarray, edges: np.ndarray, narrowest: float, freedom: int) -> tuple[Curve, float]:
    """The best two knots, and the noise variances that they explain beyond a straight line."""
    effects, target, last = R[:, :-1].T, R[:, -1], len(edges) - 1
    low, high = (1 + index for index in np.triu_indices(last - 1))
    knots = np.column_stack([0 * low, low, high, 0 * low + last])
    widths = np.diff(edges[knots])
    knots = knots[((widths == 0) | (widths >= narrowest)).all(1)]
    if not len(knots):
        return Curve(edges[[0, last]], np.ones(1), np.zeros(1)), 0.0
    pieces = np.diff(effects[knots], axis=1)
    inverses = np.linalg.pinv(pieces.mT, ROUNDING**0.5)
    slopes = inverses @ target
    left = ((target - (slopes[:, None] @ pieces)[:, 0]) ** 2).sum(1)
    best, line = left.argmin(), effects[-1:].T
    straight = ((target - line @ np.linalg.lstsq(line, target)[0]) ** 2).sum()
    noise = max(left[best], ROUNDING * (target @ target), np.finfo(float).tiny) / freedom
    wide = np.diff(knots[best]) > 0
    errors = np.sqrt(noise) * np.linalg.norm(inverses[best], axis=1)
    return Curve(np.unique(edges[knots[best]]), slopes[best, wide], errors[wide]), (straight - left[best]) / noise

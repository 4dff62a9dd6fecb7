"""The model's order: which lags the data call for, and how a gain fares on a model that has more.

A model's own posterior cannot see that the model is too short, as it is on a plant with dead time.
"""

from typing import NamedTuple

import numpy as np

from ..estimation.compression import Compressed, Posterior
from ..estimation.order import MOST_LAGS, choose_lags, sample_transitions, supported_lags
from ..estimation.uncertainty import Loop, assess
from .frequency import loop_angles, loop_blocks
from .model import Model, sorted_poles
from .record import Record, dependent_inputs

TRUSTED = 0.95  # the probability of a stable loop from which a gain holds
_MORE_LAGS = 8  # than the model has, for the check
_FEWEST_MORE = 2  # than the model has and than the data call for
_AMPLE, _SCARCE = 10, 1.5  # rows for each coefficient
_LONGEST_SEARCH = 100  # lags, for a long dead time
_LARGEST = 160  # regressors, unless the plant needs more; each draw takes the eigenvalues of a matrix of that size
_SIGNIFICANT = 4.0  # standard errors; among a hundred coefficients, chance reaches it once in 150 fits
_CERTAIN = 6.0  # standard deviations, which no draw reaches
_NEARLY_GAUSSIAN = 100  # degrees of freedom
_NEGLIGIBLE = 1e-7  # of the largest effect: rounding, on noise-free data


class Order(NamedTuple):
    lags: int  # that the data call for
    dead_time: np.ndarray  # of each input, in samples; NaN where no effect shows


class Check(NamedTuple):
    lags: int  # of the richer model; the fit's own if the data support no more
    thorough: bool  # whether the data supported all the lags that the check calls for
    probability: float
    radius: float  # the largest closed-loop pole


class ClosedLoop(NamedTuple):
    model: Model
    gain: np.ndarray
    loop: Loop
    poles: np.ndarray  # largest first

    @property
    def radius(self) -> float:
        return float(abs(self.poles[0]))


def find_order(record: Record) -> Order:
    """Akaike's choice. Only a long dead time takes it beyond `MOST_LAGS`, as more lags filter little better."""
    data = _longest_identified(record, choose_lags(record.y, record.u, record.linked, _LONGEST_SEARCH))
    dead_time = _dead_time(data)
    most = min(MOST_LAGS, max(2, _LARGEST // (data.inputs + data.outputs)))
    return Order(min(data.lags, max(most, most // 2 + int(np.nan_to_num(dead_time).max()))), dead_time)


def check_gain(record: Record, model: Model, gain: np.ndarray, order: Order) -> Check:
    """The share of the models, drawn from the posterior of a richer fit, that the gain stabilises."""
    p, m = model.outputs, model.inputs
    needed, record_of = max(model.lags, order.lags), (record.u, record.linked, p)
    if np.isnan(order.dead_time).all():  # any effect comes later than the data can show
        needed = max(needed, supported_lags(*record_of, min(MOST_LAGS, _LARGEST // (p + m))))
    # Lags that few rows pin down would spread the posterior, and cast doubt on any gain.
    ample = supported_lags(*record_of, min(model.lags + _MORE_LAGS, _LARGEST // (p + m)), _AMPLE)
    lags = max(ample, supported_lags(*record_of, needed + _FEWEST_MORE, _SCARCE))
    data = _longest_identified(record, lags) if lags > model.lags else None
    if data is None or data.lags <= model.lags:
        return Check(model.lags, False, 1.0, np.nan)
    thorough = min(data.lags, supported_lags(*record_of, lags)) >= needed + _FEWEST_MORE
    return Check(data.lags, thorough, *try_gain(model, gain, data.posterior()))


def closed_loop(model: Model, gain: np.ndarray, posterior: Posterior) -> ClosedLoop:
    """The model's gain around another fit, which may have more lags."""
    p, m = model.outputs, model.inputs
    other = Model(posterior.slopes, m, posterior.slopes.shape[1] // (p + m))
    wide = model.widened(np.pad(gain, ((0, 0), (m, 0))), other.lags)[:, m:]
    regressors = np.vstack([wide, np.eye(wide.shape[1])])
    loop = Loop(other.state_space() @ regressors, regressors, np.eye(wide.shape[1], p))
    return ClosedLoop(other, wide, loop, sorted_poles(loop.F))


def try_gain(model: Model, gain: np.ndarray, posterior: Posterior, samples: int | None = None) -> tuple[float, float]:
    """The probability that the model's gain stabilises another fit, and the size of that loop's largest pole."""
    closed, (_, factor, noise, freedom) = closed_loop(model, gain, posterior), posterior
    if _is_certain(closed.model, closed.gain, posterior, closed.poles):
        return 1.0, closed.radius
    samples = draws(len(closed.poles)) if samples is None else max(samples, 1)
    trust = assess(closed.loop, factor, noise, np.asarray(freedom), model.inputs, samples, seed=0)
    return trust.stability_probability, closed.radius


def _is_certain(model: Model, gain: np.ndarray, posterior: Posterior, poles: np.ndarray) -> bool:
    """A small-gain test, which spares a long log the draws: an error in the slopes feeds [u, z] back into y⁺."""
    if abs(poles[0]) >= 1 or posterior.freedom < _NEARLY_GAUSSIAN:
        return False
    p, (values, vectors) = model.outputs, np.linalg.eigh(posterior.noise)
    for loop in loop_blocks(model, gain, loop_angles(model, poles)):
        signals = loop.from_error @ (vectors * np.sqrt(np.maximum(values, 0)))
        regressors = np.empty((len(signals), len(posterior.factor), p), complex)
        for columns, signal in zip(model.columns(), (signals[:, :p], signals[:, p:]), strict=True):
            regressors[:, columns] = loop.delays[:, :, None, None] * signal[:, None]
        spread = np.linalg.norm(np.tensordot(regressors, posterior.factor, (1, 0)), axis=(1, 2))
        if not spread.max() * (np.sqrt(p) + _CERTAIN) < 1:
            return False
    return True


def draws(states: int) -> int:
    return 1000 if states < 30 else 300


def _longest_identified(record: Record, lags: int) -> Compressed:
    """A fit with up to that many lags. A periodic input, or one from a controller, follows from a long enough past."""

    def fitted(lags: int) -> Compressed:
        return record.compressed(lags, sample_transitions(record.u, record.linked, record.y.shape[1], lags))

    data = fitted(lags)
    if lags == 1 or not dependent_inputs(data):
        return data
    low, high = 1, lags
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if dependent_inputs(fitted(middle)) else (middle, high)
    return fitted(low)


def _dead_time(data: Compressed) -> np.ndarray:
    """The lags before an input's coefficient stands out, or their sum so far, as for a response that starts gently."""
    if data.samples <= len(data.R):
        return np.full(data.inputs, np.nan)
    posterior = data.posterior()
    of_u = Model(posterior.slopes, data.inputs, data.lags).columns()[1]
    single = _stands_out(posterior.slopes[:, of_u], posterior.factor[of_u], posterior)
    summed = _stands_out(posterior.slopes[:, of_u].cumsum(1), posterior.factor[of_u].cumsum(0), posterior)
    return np.where((single | summed).any(0), (single | summed).argmax(0), np.nan)


def _stands_out(effects: np.ndarray, factor: np.ndarray, posterior: Posterior) -> np.ndarray:
    """For each lag and input, whether the effect on some output is beyond chance."""
    errors = np.sqrt(posterior.noise.diagonal())[:, None, None] * np.linalg.norm(factor, axis=2)
    spread = np.linalg.norm(factor, axis=2)
    scaled = abs(effects) / np.where(spread > 0, spread, np.inf)
    return ((abs(effects) > _SIGNIFICANT * errors) & (scaled > _NEGLIGIBLE * scaled.max((1, 2), keepdims=True))).any(0)

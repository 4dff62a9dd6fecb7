"""Whether one linear model explains a whole log, and how the gain fares where it does not.

A linear fit cannot see that the plant was not linear, so rival models are fitted that could. Each holds in one regime:
a range of an output, a range of an input, or a stretch of time. A rival counts only if it explains its regime better
than chance would let it. The gain is then tried on it. So noise alone casts no doubt.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..estimation.compression import Compressed, Posterior, regressors
from ..estimation.order import with_full_history
from .input_curve import ROUNDING, input_curve, through
from .model import Model
from .record import Record, dependent_inputs
from .trust import TRUSTED, closed_loop, draws, try_gain

_ENTRIES = 1 << 21  # of the rows that take part, which bounds the time on a long log
_SHARES = (0.5, 0.25, 0.1)  # of the rows in a range; a large one pins its model down, a small one stays off a stop
_ROWS_PER_COEFFICIENT = 2  # with fewer, a regime cannot show its own noise
_MOST_OUTPUTS = 6  # that have ranges of their own; the time grows with their number
_CHANCE = 1e-4  # for each regime, of which a log has some dozens
_JOLT = 6.0  # median errors, which are four standard deviations of Gaussian noise
_MOST_JOLTS = 0.03  # of the rows; more are a regime
_GROSS = 2.0  # times a regime's own noise variance; real rigs that a linear model serves well stay below it
_WORSE = 0.5  # of probability, that a slight difference must cost beyond what its few rows alone would
_FEWER_DRAWS = 5  # times, since there are many rivals
_MARGIN = 2.0  # standard errors, that are added to a slope


class Disagreement(NamedTuple):
    where: str  # a clause that names the regime
    gross: bool
    fails: bool = False  # whether the gain cannot be trusted there
    probability: float = 1.0  # that the gain stabilises the plant there
    radius: float = np.nan


class _Rival(NamedTuple):
    where: str
    gross: bool
    evidence: float  # twice the logarithm of its likelihood over that of the one model
    posterior: Posterior


def find_disagreement(record: Record, model: Model, gain: np.ndarray, lags: int) -> Disagreement | None:
    """The clearest regime in which the gain fails, or else the clearest that differs. The rivals have `lags` lags."""
    rows = np.flatnonzero(with_full_history(record.linked, lags))
    coefficients = lags * (model.inputs + model.outputs)
    if len(rows) < _ROWS_PER_COEFFICIENT * coefficients:
        return None
    rows = np.sort(np.random.default_rng(0).permutation(rows)[: _ENTRIES // coefficients])
    whole = record.compressed(lags, rows)
    rivals = [*_input_rivals(record, rows, whole), *_row_rivals(record, rows, whole)]
    ranked = [(closed_loop(model, gain, rival.posterior).radius < 1, rival) for rival in rivals]
    ranked.sort(key=lambda entry: (not entry[1].gross, entry[0], -entry[1].evidence))
    samples, slopes = draws(coefficients) // _FEWER_DRAWS, whole.posterior().slopes
    for stable, (where, gross, _, posterior) in ranked:
        if stable and not gross:
            continue
        probability, radius = try_gain(model, gain, posterior, samples)
        if probability < TRUSTED:
            # Few rows spread the posterior, and would cast doubt on the gain even if they agreed with the rest.
            alike = try_gain(model, gain, posterior._replace(slopes=slopes), samples)[0] if stable or not gross else 1
            if probability < (TRUSTED * alike if gross else alike - _WORSE):
                return Disagreement(where, gross, True, probability, radius)
    return Disagreement(ranked[0][1].where, ranked[0][1].gross) if ranked else None


def _input_rivals(record: Record, rows: np.ndarray, whole: Compressed) -> Iterator[_Rival]:
    """A model for each piece of an input's curve, the steepest first. The other inputs are at their steepest."""
    curves = {}
    for j in range(whole.inputs):
        if (curve := input_curve(record, rows, whole.lags, j)) is not None:
            curves[j], record = curve, through(record, j, curve)
    if not curves:
        return
    posterior = record.compressed(whole.lags, rows).posterior()
    of_u, steepest = Model(posterior.slopes, whole.inputs, whole.lags).columns()[1], np.ones(len(posterior.factor))
    for j, curve in curves.items():
        steepest[of_u[:, j]] = (curve.slopes + _MARGIN * curve.errors).max()
    evidence = len(rows) * np.log(_noise(whole, whole.posterior()) / _noise(whole, posterior)).max()
    for j, curve in curves.items():
        for k in np.argsort(-curve.slopes):
            scale = steepest.copy()
            scale[of_u[:, j]] = curve.slopes[k] + _MARGIN * curve.errors[k]
            where = (
                f"where {_between(record.input_names[j], curve.edges[k : k + 2])}, "
                f"it acts {round(curve.slopes[k], 1) + 0:g} times as strongly as on average"
            )
            scaled = posterior._replace(slopes=posterior.slopes * scale, factor=posterior.factor * scale[:, None])
            yield _Rival(where, True, evidence, scaled)


def _row_rivals(record: Record, rows: np.ndarray, whole: Compressed) -> Iterator[_Rival]:
    """A fit to the rows without jolts, against the fit to all. Then a fit to each regime, against that one."""
    fitted, rows = whole.model(), rows[~_at_rest(record.u, whole.lags)[rows]]
    if len(rows) < _ROWS_PER_COEFFICIENT * fitted.shape[1]:
        return
    x = regressors(record.y, record.u, rows, whole.lags)
    if (jolts := _is_jolt(record.y[rows + 1] - x @ fitted.T)).any():
        where = f"away from {jolts.sum()} jolts in {record.stretch(*rows[jolts][[0, -1]] + 1)}"
        rows, x = rows[~jolts], x[~jolts]
        yield from _if_better(where, record.compressed(whole.lags, rows), fitted, whole)
        fitted = record.compressed(whole.lags, rows).model()
    for where, chosen in (*_ranges(record, rows, x @ fitted.T, whole.lags), *_stretches(record, rows)):
        if len(chosen) >= _ROWS_PER_COEFFICIENT * fitted.shape[1]:
            yield from _if_better(where, record.compressed(whole.lags, chosen), fitted, whole)


def _if_better(where: str, part: Compressed, fitted: np.ndarray, whole: Compressed) -> Iterator[_Rival]:
    """The fit to a part of the rows, if by an F test it explains them better than `fitted` does."""
    from scipy.special import fdtrc  # slow to import

    p, coefficients, posterior = part.outputs, fitted.shape[1] - 1, part.posterior()
    # Each regime has an offset of its own, since that does not bear on stability.
    errors = ((part.R[1:, -p:] - part.R[1:, 1:-p] @ fitted[:, 1:].T) ** 2).sum(0)
    explained = (errors / _noise(whole, posterior)).max() - posterior.freedom
    chance = fdtrc(coefficients, posterior.freedom, max(explained, 0) / coefficients)
    if chance < _CHANCE and not dependent_inputs(part):
        ratio = (explained + posterior.freedom) / (coefficients + posterior.freedom)
        where = f"{where}, the plant behaves differently"
        yield _Rival(where, bool(ratio > _GROSS), part.samples * np.log(ratio), posterior)


def _is_jolt(errors: np.ndarray) -> np.ndarray:
    """The few rows with far larger errors than the rest. One knock would pull a small regime's fit far off."""
    size = abs(errors)
    return np.asarray((size > np.maximum(_JOLT * np.median(size, 0), np.quantile(size, 1 - _MOST_JOLTS, 0))).any(1))


def _at_rest(u: np.ndarray, lags: int) -> np.ndarray:
    """Where the inputs have stood still for longer than they usually do. A fit to such rows describes only noise."""
    moved = (u[1:] != u[:-1]).any(1)
    usual = np.median(np.diff(np.flatnonzero(moved), prepend=-1, append=len(moved)))
    return np.append(False, with_full_history(~moved, lags + int(usual)))


def _noise(whole: Compressed, posterior: Posterior) -> np.ndarray:
    """Each output's noise variance. Below rounding, all fits are equally good."""
    spread = (whole.R[1:, -whole.outputs :] ** 2).sum(0) / whole.samples
    return np.maximum(posterior.noise.diagonal(), ROUNDING * spread + np.finfo(float).tiny)


def _ranges(record: Record, rows: np.ndarray, predicted: np.ndarray, lags: int) -> Iterator[tuple[str, np.ndarray]]:
    """The rows in which an output stays lowest, highest, nearest its median, and nearest the middle of its range.

    They go by the predicted next output. To choose by the measured one would choose its noise, and bias the fit.
    """
    y, names = record.y[rows], record.output_names
    course = np.stack([record.y[rows - (lags > 1)], y, predicted])
    middle, size = np.quantile(y, [0.01, 0.99], axis=0).mean(0), np.maximum(y.std(0), np.finfo(float).tiny)
    for distance in (abs(course - np.median(y, 0)), abs(course - middle), course - middle, middle - course):
        distance = distance.max(0) / size
        if len(names) > _MOST_OUTPUTS:
            distance = distance.max(1, keepdims=True)
        for k, order in enumerate(np.argsort(distance, axis=0, kind="stable").T):
            for share in _SHARES:
                chosen = order[: max(1, int(share * len(rows)))]
                named = k if distance.shape[1] == len(names) else (y[chosen].std(0) / size).argmin()
                yield f"where {_between(names[named], y[chosen, named])}", np.sort(rows[chosen])


def _stretches(record: Record, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The halves and the fifths of the record."""
    for chosen in (*np.array_split(rows, 2), *np.array_split(rows, 5)):
        if len(chosen):
            yield f"in {record.stretch(chosen[0], chosen[-1] + 1)}", chosen


def _between(name: str, values: np.ndarray) -> str:
    low, high = f"{values.min() + 0:.4g}", f"{values.max() + 0:.4g}"
    return f"{name!r} is {low}" if low == high else f"{name!r} is between {low} and {high}"

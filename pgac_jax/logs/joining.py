"""Signals brought onto one sequence of samples: row by row, or by time where they were logged apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .signals import Signal
from .table import BLANK
from .timing import evenness, is_coarse, pace, steps_of

_LISTED = 20  # places in one note
_FEW = 0.1  # of the rows
_SLOW_SENSOR = 0.45  # the least share of blanks in an output that is read on every second row
_EVEN = 0.8  # the share of usual steps in a signal that has a rate of its own
_LOCKED = 0.7  # the length of the mean phasor, above which a signal keeps a fixed offset from the samples
_LATEST_OFFSET = 0.55  # of a step; an input halfway between two outputs answers the earlier one


class Samples(NamedTuple):
    values: np.ndarray  # the inputs, then the outputs
    rows: np.ndarray
    time: np.ndarray | None
    linked: np.ndarray  # false where the source itself says that the sequence breaks
    notes: list[str]


def by_row(signals: Sequence[Signal], inputs: int) -> Samples:
    values, rows, time = np.stack([signal.values for signal in signals], 1), signals[0].rows, signals[0].time
    notes = []
    if time is not None and is_coarse(time):
        with np.errstate(invalid="ignore"):
            again = np.diff(time, prepend=np.nan) == 0
        if np.array_equal(values[again], values[np.flatnonzero(again) - 1], equal_nan=True):
            notes.append(f"{listed_rows(rows[again])} left out as a copy of the row before")
            values, rows, time = values[~again], rows[~again], time[~again]
    linked = np.ones(max(len(rows) - 1, 0), bool)
    for k, signal in enumerate(signals[:inputs]):
        written = ~np.isnan(values[:, k])
        if _is_mostly_blank(written):
            # The input may have changed in rows that are lost, so no value is held over a gap.
            steps = None if time is None else pace(time, np.isfinite(time[1:]) & np.isfinite(time[:-1]))
            written[1:] |= ~steps.regular if steps and steps.regular.mean() > _EVEN else False
            values[:, k] = values[np.maximum.accumulate(np.where(written, np.arange(len(rows)), 0)), k]
            notes.append(_held(signal))
    return Samples(values, rows, time, linked, notes)


def is_staggered(signals: Sequence[Signal], inputs: int) -> bool:
    """Whether the blanks in one table are rows of other signals, rather than lost readings."""
    written, time = [~np.isnan(signal.values) for signal in signals], signals[0].time
    rarest = min(written[inputs:], key=np.sum)
    if rarest.all() or not all(flags.any() for flags in written):
        return False
    if any((flags & rarest).sum() < _FEW * min(flags.sum(), rarest.sum()) for flags in written):
        return True
    if time is None:
        return False
    own = evenness(time[rarest])
    return own > evenness(time) or (own > _EVEN and 1 - rarest.mean() > _SLOW_SENSOR)


def by_time(signals: Sequence[Signal], inputs: int) -> Samples:
    """The samples are those of the slowest output. Every other signal gives its entry within half a step."""
    entries = [_entries(signal) for signal in signals]
    lead = max(entries[inputs:], key=lambda entries: entries.step)
    if not lead.step > 0:
        raise ValueError(f"{lead.signal.name!r} has values at fewer than two different times")
    columns, notes = [], [f"the signals were logged apart, and are joined at the times of {lead.signal.name!r}"]
    for k, other in enumerate(entries):
        if other is lead:
            columns.append(lead.signal.values)
            continue
        order = np.argsort(other.time, kind="stable")
        time, values = other.time[order], other.signal.values[order]
        centre = lead.time + lead.step * _offset(time, np.sort(lead.time), lead.step)
        # An input counts as it stands in the middle of the step, and an output where it is nearest.
        edges = time if k < inputs else np.concatenate([[-np.inf], (time[1:] + time[:-1]) / 2])
        index = np.searchsorted(edges, centre + 0.499 * lead.step * (k < inputs), "right") - 1
        near = (index >= 0) & (abs(time[index] - centre) <= lead.step / 2)
        earlier = time[0] < lead.time.min() <= time[-1] + np.ptp(lead.time)
        if not near.any() and not (k < inputs and earlier):
            raise ValueError(
                f"{other.signal.name!r} and {lead.signal.name!r} have no time in common: one runs from {time[0]:.12g} "
                f"to {time[-1]:.12g}, the other from {lead.time.min():.12g} to {lead.time.max():.12g}; "
                "give them the same clock and unit"
            )
        if k < inputs and _is_mostly_blank(near) and not other.step < 1.5 * lead.step * (evenness(time) > _EVEN):
            near = index >= 0
            notes.append(_held(other.signal))
        elif 0 < other.step < lead.step / 1.5:
            notes.append(f"{other.signal.name!r} is logged faster, and only one value in each step is used")
        columns.append(np.where(near, values[index], BLANK))
    return Samples(np.stack(columns, 1), lead.signal.rows, lead.signal.time, np.ones(len(lead.time) - 1, bool), notes)


class _Entries(NamedTuple):
    signal: Signal  # without its blanks
    time: np.ndarray  # equal stamps are spread over their tick
    step: float


def _entries(signal: Signal) -> _Entries:
    assert signal.time is not None
    kept = ~np.isnan(signal.values) & np.isfinite(signal.time)
    if not kept.any():
        raise ValueError(f"{signal.name!r} holds no number with a time")
    time = signal.time[kept]
    signal = Signal(signal.name, signal.values[kept], signal.rows[kept], time)
    steps = pace(time, np.ones(len(time) - 1, bool)) if len(time) > 1 else None
    if steps is not None and steps.coarse:
        count = np.arange(len(time))
        first = np.maximum.accumulate(np.where(np.diff(time, prepend=np.nan) == 0, 0, count))
        time = time + (count - first) * steps.sample_time
    return _Entries(signal, time, float(np.median(steps_of(time))) if len(time) > 1 else 0.0)


def _offset(time: np.ndarray, samples: np.ndarray, step: float) -> float:
    """How far a signal's entries usually lie after the samples, in steps. Jitter then cannot flip the match."""
    phases = (time - samples[np.maximum(np.searchsorted(samples, time, "right") - 1, 0)]) / step
    phasor = np.exp(2j * np.pi * phases).mean()
    phase = float(np.angle(phasor)) / (2 * np.pi) % 1
    return (phase if phase < _LATEST_OFFSET else phase - 1) if abs(phasor) > _LOCKED else 0.0


def _is_mostly_blank(written: np.ndarray) -> bool:
    """A signal that fills its own stretch of the log has merely started late or ended early."""
    places = np.flatnonzero(written)
    if 2 * len(places) >= len(written):
        return False
    return len(places) < 3 or 2 * len(places) <= places[-1] - places[0] + 2


def _held(signal: Signal) -> str:
    return f"input {signal.name!r} is mostly blank, as if logged only on change, so each value is held until the next"


def listed_rows(rows: np.ndarray) -> str:
    """The subject of a sentence about these rows. Neighbours are given as a range."""
    rows = np.sort(rows)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1)[:_LISTED] + 1)
    listed = ", ".join(f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs[:_LISTED])
    listed += " ..." * (len(runs) > _LISTED)
    return f"data row {listed} is" if len(rows) == 1 else f"{len(rows):,} data rows ({listed}) are"

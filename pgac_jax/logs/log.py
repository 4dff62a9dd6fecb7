"""Logs as signals, with the places where their sequence breaks."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .columns import Column, Request
from .forms import open_tables
from .frame import frame_table, is_frame
from .joining import Samples, by_row, by_time, is_staggered, listed_rows
from .signals import Clock, Found, named_after, offered, read_signals
from .table import Table
from .text import blamed
from .timing import pace
from .transitions import Steps, transition_samples
from .wild import wild_values

_SCATTERED = 0.05  # with a larger share of breaks between `Transitions`, a row's neighbours say nothing of it
_UNEVEN = 0.2  # with a larger share of gaps, a time that nobody named is not believed


@runtime_checkable
class Frame(Protocol):
    @property
    def columns(self) -> object: ...


Source: TypeAlias = str | os.PathLike[str] | Mapping[str, ArrayLike] | Frame | np.ndarray | Steps


class Log(NamedTuple):
    """Row t holds the output measured at t and the input applied from t on."""

    input_names: list[str]
    output_names: list[str]
    u: np.ndarray
    y: np.ndarray
    linked: np.ndarray  # whether rows t and t + 1 make a transition
    sample_time: float | None
    notes: list[str]
    place: str  # its file, for messages
    clock: Clock | None
    rows: np.ndarray  # their numbers in the file, from the first row of data
    untimed: bool = False  # whether it has other columns, and none of them was found to be a time


def read_log(
    source: Source, inputs: Sequence[Column], outputs: Sequence[Column], time: Column | None = None, skip: int = 0
) -> Log:
    """A fault in the file raises `ValueError`. Rows in the notes count from the first row of data."""
    return next(read_logs([source], Request(inputs, outputs, time), skip))


def read_logs(sources: Sequence[Source], request: Request, skip: int = 0) -> Iterator[Log]:
    """A log for each source. Sources that each hold only some of the signals are joined, in the order given."""
    parts: list[tuple[str, Found]] = []
    opening = sources[0]
    for number, source in enumerate(sources, 1):
        is_file = isinstance(source, str | os.PathLike)
        place = str(source) if is_file else f"log {number}" if len(sources) > 1 else "the log"
        if isinstance(source, Steps) and not is_frame(source):
            with blamed(f"{place}:"):
                names, inputs, samples = transition_samples(source, request)
                yield _log(place, names, inputs, samples, None, {}, skip)
            continue
        with blamed(f"{place}:"):
            found = _found(source, request, alone=len(sources) == 1)
        lacking = _lacking(parts, request)
        repeats = bool(parts) and any(k not in lacking for part in found for k in part.signals)
        opening, parts = opening if parts else source, parts + [(place, part) for part in found]
        if not repeats and not (lacking := _lacking(parts, request)):
            yield _joined(parts, request, skip)
            parts = []
        elif repeats or number == len(sources):
            # Read as if it were alone, the first of them says what it has in place of the missing signal.
            with blamed(f"{parts[0][0]}:"):
                _found(opening, Request([request.signals[k] for k in lacking], [], request.time), alone=True)
                raise ValueError(f"there is no column {request.signals[lacking[0]]!r}")


def _lacking(parts: Sequence[tuple[str, Found]], request: Request) -> list[int]:
    return [k for k in range(len(request.signals)) if not any(k in found.signals for _, found in parts)]


def _found(source: Source, request: Request, alone: bool) -> list[Found]:
    tables = _tables(source, request)
    try:
        return _found_in(tables, request, alone)
    except ValueError as error:
        raise ValueError("; ".join([str(error), *tables[0].unread])) from None


def _found_in(tables: Sequence[Table], request: Request, alone: bool) -> list[Found]:
    """From a workbook, the first sheet with all the signals, or else every sheet that adds one."""
    offers, everything = [offered(table, request) for table in tables], set(range(len(request.signals)))
    if whole := [table for table, offer in zip(tables, offers, strict=True) if offer == everything]:
        found = read_signals(whole[0], request, partly=not alone)
        if len(whole) > 1:
            others = ", ".join(repr(table.title) for table in whole[1:])
            found.notes.append(f"sheet {whole[0].title!r} is read, and not {others}")
        return [found if found.signals else read_signals(whole[0], request, partly=False)]
    adding = [table for k, table in enumerate(tables) if offers[k].difference(*offers[:k])]
    if not adding or (alone and everything.difference(*offers)):
        return [read_signals((adding or tables)[0], request, partly=False)]
    return [read_signals(table, request, partly=True) for table in adding]


def _tables(source: Source, request: Request) -> list[Table]:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        return [named_after(table, table.title or path.stem) for table in open_tables(path, request)]
    if is_frame(source):
        return [frame_table(source)]
    raise TypeError(
        f"must be a path, a data frame, a dict of arrays or Transitions, but has the type {type(source).__name__}"
    )


def _joined(parts: Sequence[tuple[str, Found]], request: Request, skip: int) -> Log:
    groups = {k: (place, found, group) for place, found in reversed(parts) for k, group in found.signals.items()}
    signals = [signal for k in range(len(request.signals)) for signal in groups[k][2]]
    inputs, (_, lead, _) = sum(len(groups[k][2]) for k in range(len(request.inputs))), groups[len(request.inputs)]
    place = " and ".join(dict(parts))
    with blamed(f"{place}:"):
        if len(parts) == 1 and not lead.tagged and not is_staggered(signals, inputs):
            samples, clock = by_row(signals, inputs), lead.clock
        elif lead.clock is not None and all(signal.time is not None for signal in signals):
            samples, clock = by_time(signals, inputs), lead.clock._replace(named=True)
        else:
            raise ValueError("the signals stand on different rows, and only a time can join them; name its column")
        log = _log(place, [signal.name for signal in signals], inputs, samples, clock, lead.faults, skip)
    notes = [f"{place}: {note}" for place, found in parts for note in found.notes]
    for place, found in parts:
        notes += [f"{place}: {listed_rows(np.add(rows, 1))} {why}" for why, rows in found.faults.items() if rows]
    return log._replace(notes=notes + log.notes, untimed=clock is None and lead.spare)


def _log(
    place: str,
    names: list[str],
    inputs: int,
    samples: Samples,
    clock: Clock | None,
    faults: Mapping[str, Sequence[int]],
    skip: int,
) -> Log:
    if skip and len(samples.rows) - skip < 2:
        raise ValueError(f"skipping {skip:,} of its {len(samples.rows):,} rows leaves no transition")
    values, rows, time = samples.values[skip:], samples.rows[skip:], samples.time
    time = None if time is None or clock is None else time[skip:]
    wild = wild_values(values[:, :inputs], values[:, inputs:], (~samples.linked).sum() <= _SCATTERED * len(rows))
    columns, lacking = names, ~np.isfinite(values)
    if time is not None and clock is not None:
        columns, lacking = [*names, clock.name], np.column_stack([lacking, ~np.isfinite(time)])
    for k in np.flatnonzero(lacking.all(0) | np.pad(wild.all(0), (0, len(columns) - len(names)))):
        raise ValueError(f"column {columns[k]!r} holds no {'usable number' if k < len(names) else 'time'}")

    breaks = []
    unexplained = lacking & ~np.isin(rows - 1, [row for found in faults.values() for row in found])[:, None]
    if unexplained.any():
        where = ", ".join(repr(name) for name, column in zip(columns, unexplained.T, strict=True) if column.any())
        breaks.append(f"{listed_rows(np.unique(rows[unexplained.any(1)]))} without a value for {where}")
    for k in np.flatnonzero(wild.any(0)):
        shown = ", ".join(f"{value:g}" for value in np.unique(values[wild[:, k], k])[:3])
        breaks.append(f"{listed_rows(np.unique(rows[wild[:, k]]))} left out for a wild value of {names[k]!r} ({shown})")
    values[wild] = np.nan
    whole = ~np.asarray(lacking.any(1) | wild.any(1))
    linked, notes, sample_time = whole[:-1] & whole[1:] & samples.linked[skip:], list(samples.notes), None
    if time is not None and clock is not None and linked.any():
        sample_time, gaps, remarks = _gaps(time, linked, clock)
        if gaps.any():
            breaks.append(f"{listed_rows(rows[:-1][gaps])} followed by a gap in {clock.name!r}")
        linked, notes = linked & ~gaps, notes + remarks
    notes = [f"{place}: {note}" for note in (*notes, *(f"{note}; no transition spans such a place" for note in breaks))]
    values[~np.isfinite(values)] = np.nan
    u, y = values[:, :inputs], values[:, inputs:]
    clock = clock if sample_time else None
    return Log(names[:inputs], names[inputs:], u, y, linked, sample_time, notes, place, clock, rows)


def _gaps(time: np.ndarray, linked: np.ndarray, clock: Clock) -> tuple[float | None, np.ndarray, list[str]]:
    """The sample time, the linked steps that are too far from it, and any remark."""
    steps = pace(time, linked)
    if not clock.named and (steps is None or (~steps.regular[linked]).mean() > _UNEVEN):
        remark = f"{clock.name!r} looks like a time, but its steps are uneven; the rows are taken as evenly spaced"
        return None, np.zeros_like(linked), [f"{remark}, unless you name it as the time"]
    if steps is None:
        raise ValueError(f"the time in {clock.name!r} does not rise from row to row; sort the rows, or give no time")
    remark = f"the stamps in {clock.name!r} are coarser than the sampling; the rows are taken as evenly spaced"
    return steps.sample_time, linked & ~steps.regular, [remark] * steps.coarse

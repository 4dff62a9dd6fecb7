"""The requested signals in one table, each with its times: from columns, or from rows that each name a tag."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .columns import TAG_NAME, VALUE_NAME, Request, expand, find, holds, is_time_name, listing, matches, settle_numbers
from .numerals import to_number
from .stamps import Stamps, has_clock, has_date, is_stamp, respelling
from .table import UNREADABLE, Pick, Readout, Table
from .text import fold, nearest
from .timing import direction, evenness, unwrapped

_QUALITY = re.compile(r"quality|status", re.I)
_SECONDS = re.compile(r"(^|[ _(\[/])(s|secs?|seconds?)[)\]]?$", re.I)
_TIME_UNIT = re.compile(r"(_|\(|\[)([mµun]?s|m?secs?|seconds?)[)\]]?$", re.I)
_MOST_GUESSES = 3  # of columns that may be the time; each costs time to read
_RARE = 0.1  # of a tag's rows
_TIMED = 0.9  # the share of the rows in which a column that nobody named must have a time


class Signal(NamedTuple):
    """The oldest row comes first."""

    name: str
    values: np.ndarray
    rows: np.ndarray  # their numbers in the file, from the first row of data
    time: np.ndarray | None


class Clock(NamedTuple):
    name: str
    in_seconds: bool  # as stamps are; a number keeps its own unit, which its name may tell
    named: bool  # by the user


class Found(NamedTuple):
    signals: dict[int, list[Signal]]  # by their place in the request; a matrix gives several
    clock: Clock | None
    tagged: bool
    faults: Mapping[str, Sequence[int]]
    notes: list[str]
    spare: bool = False  # whether there are other columns, among which a time might have gone unnoticed


def offered(table: Table, request: Request) -> set[int]:
    """The places in the request of the signals that the table has, or may have among its tags."""
    held = {place for place, column in enumerate(request.signals) if holds(table, column)}
    return held if held or _tag_column(table, request) is None else set(range(len(request.signals)))


def named_after(table: Table, title: str) -> Table:
    """A file or sheet with a single signal may be called by its own name, as in heater.csv with time and value."""
    signals = [k for k, name in enumerate(table.names) if _is_numeric(table.cells[k]) and not is_time_name(name)]
    signals = signals if any(table.names) else [k for k in signals if k]
    return table._replace(groups={title: signals, **table.groups}) if len(signals) == 1 else table


def read_signals(table: Table, request: Request, partly: bool) -> Found:
    """With `partly`, signals that the table lacks are left for another."""
    request = settle_numbers(request, table.names)
    wanted = dict(enumerate(request.signals))
    if not any(holds(table, column) for column in wanted.values()) and (tag := _tag_column(table, request)) is not None:
        return _tagged_signals(table, request, tag, partly)
    columns = {place: expand(column, table) for place, column in wanted.items() if not partly or holds(table, column)}
    indices = [k for group in columns.values() for k in group]
    readout, time, clock = _read_with_time(table, request, [Pick(k) for k in indices])
    rows, values = np.arange(1, len(readout.values) + 1), dict(zip(indices, readout.values.T, strict=False))
    order, time = _oldest_first(time)
    signals = {
        place: [Signal(_name(table, k), values[k][order], rows[order], time) for k in group]
        for place, group in columns.items()
    }
    notes = [*readout.notes, *_reversal(order, clock)]
    return Found(signals, clock, False, readout.faults, notes, len(set(indices)) < len(table.names))


def _name(table: Table, k: int) -> str:
    return table.names[k] or f"column {k + 1}"


def _is_numeric(cells: Sequence[str]) -> bool:
    return 2 * sum(to_number(cell) is not None for cell in cells[:50]) >= len(cells[:50])


def _mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    return 2 * sum(map(test, cells[:50])) > len(cells[:50])


def _is_stamped(cells: Sequence[str]) -> bool:
    return not _is_numeric(cells) and _mostly(is_stamp, cells)


def _oldest_first(time: np.ndarray | None) -> tuple[slice, np.ndarray | None]:
    order = slice(None, None, -1 if time is not None and direction(time) < 0 else 1)
    return order, None if time is None else unwrapped(time[order])


def _reversal(order: slice, clock: Clock | None) -> list[str]:
    return (
        [f"the newest row in {clock.name!r} comes first, so the rows were reversed"] if clock and order.step < 0 else []
    )


def _read_with_time(
    table: Table, request: Request, picks: list[Pick]
) -> tuple[Readout, np.ndarray | None, Clock | None]:
    """The time is the column that the request names, or else the evenest of those that look like one."""
    spellings = {
        k: spell for k, cells in enumerate(table.cells) if not _is_numeric(cells) and (spell := respelling(cells))
    }
    table = table._replace(cells=[list(map(spellings.get(k, str), cells)) for k, cells in enumerate(table.cells)])
    named, stamped = request.time is not None, [k for k, cells in enumerate(table.cells) if _is_stamped(cells)]
    if request.time is not None:
        group = expand(request.time, table)
        candidates = [group[0] if len(group) == 1 else find(request.time, table.names)]
        if not _is_numeric(cells := table.cells[candidates[0]]) and candidates[0] not in stamped:
            raise ValueError(
                f"column {_name(table, candidates[0])!r} holds no time that can be read, but text such as "
                f"{cells[0][:40]!r}; write it as a number, or as in 2024-03-05 12:00:01.5"
            )
    else:
        candidates = _time_guesses(table, stamped, {pick.column for pick in picks})
    # The date may have a column of its own.
    dates = [k for k in stamped if not _mostly(has_clock, table.cells[k])][:1]
    clocks = [k for k in candidates if k in stamped and not _mostly(has_date, table.cells[k])]
    columns = list(dict.fromkeys(candidates + dates * bool(clocks)))
    stamps = {k: Stamps(spellings.get(k)) for k in columns if k in stamped}
    extra = [Pick(k, stamps[k].decode if k in stamps else None, not named or k != columns[0]) for k in columns]
    readout = table.read(picks + extra)
    times = dict(zip(columns, readout.values.T[len(picks) :], strict=True))
    times |= {k: stamps[k].seconds(times[k]) for k in stamps}
    for k in clocks if dates else ():
        if np.isfinite(times[dates[0]]).mean() > _TIMED:
            times[k] = times[k] + times[dates[0]]
    if not named:
        candidates = [k for k in candidates if _is_time(times[k], is_time_name(table.names[k]) or k in stamps)]
    if not candidates:
        return readout, None, None
    k = max(candidates, key=lambda k: round(evenness(times[k]), 1))
    return readout, times[k], Clock(_name(table, k), k in stamps or bool(_SECONDS.search(table.names[k])), named)


def _time_guesses(table: Table, stamped: list[int], taken: set[int]) -> list[int]:
    by_name = [k for k, name in enumerate(table.names) if is_time_name(name) and _is_numeric(table.cells[k])]
    first = [0] if not any(table.names[:-1]) and 0 not in stamped and _is_numeric(table.cells[0]) else []
    stamps = sorted(stamped, key=lambda k: not _mostly(has_clock, table.cells[k]))[:1]
    by_unit = [k for k, name in enumerate(table.names) if _TIME_UNIT.search(name) and _is_numeric(table.cells[k])]
    guesses = [*by_name[: _MOST_GUESSES - 1], *stamps, *first]
    return [k for k in dict.fromkeys(guesses or by_unit[:1]) if k not in taken]


def _is_time(time: np.ndarray, announced: bool) -> bool:
    """A column without the name of a time or a stamp has only its even steps to show for it."""
    return np.isfinite(time).mean() > _TIMED and direction(time) != 0 and (announced or evenness(time) > _TIMED)


def _tag_column(table: Table, request: Request) -> int | None:
    texts = [k for k, cells in enumerate(table.cells) if not _is_numeric(cells) and not _is_stamped(cells)]
    showing = [k for k in texts if any(matches(name, list(set(table.cells[k]))) for name in request.names)]
    unnamed = texts if request.names and texts == [1] and len(table.names) == 3 and not any(table.names) else []
    return next(iter(showing + [k for k in texts if TAG_NAME.fullmatch(table.names[k])] + unnamed), None)


def _tagged_signals(table: Table, request: Request, tag: int, partly: bool) -> Found:
    tags: dict[str, int] = {}
    picks = [Pick(tag, lambda cell: tags.setdefault(cell.strip(), len(tags))), Pick(_value_column(table, request))]
    qualities = [
        k for k, name in enumerate(table.names) if _QUALITY.fullmatch(name) and not _is_numeric(table.cells[k])
    ]
    readout, time, clock = _read_with_time(table, request, picks + [Pick(k, _is_bad) for k in qualities[:1]])
    codes, values = readout.values[:, 0], readout.values[:, 1]
    values = np.where(readout.values[:, 2] == 1, UNREADABLE, values) if qualities else values
    signals, names, notes = {}, list(tags), []
    for place, column in enumerate(request.signals):
        if found := _spellings(str(column), names, codes):
            rows = np.flatnonzero(np.isin(codes, found))
            order, own = _oldest_first(None if time is None else time[rows])
            signals[place] = [Signal(names[found[0]], values[rows][order], rows[order] + 1, own)]
            notes = notes or _reversal(order, clock)
        elif not partly:
            listed = ", ".join(map(repr, names[:30]))
            raise ValueError(
                f"there is no column or tag {column!r} (did you mean {nearest(str(column), names)!r}?); "
                f"the tags in {_name(table, tag)!r} are {listed}{listing(table.names)}"
            )
    return Found(signals, clock, True, readout.faults, [*readout.notes, *notes])


def _spellings(tag: str, names: list[str], codes: np.ndarray) -> list[int]:
    """The tag of that name, and rare ones that differ from it only as typing does. Nothing if several tags fit."""
    closest = matches(tag, names)
    alike = {k for k, name in enumerate(names) if any(fold(name).rstrip(".") == fold(names[c]) for c in closest)}
    counts = {k: int((codes == k).sum()) for k in alike}
    rare = [k for k in alike if counts[k] < _RARE * max(counts.values())]
    main = [k for k in closest if k not in rare] or [k for k in alike if k not in rare]
    return main + rare if len(main) == 1 else []


def _is_bad(quality: str) -> float:
    return quality.strip().casefold().startswith(("bad", "uncertain"))


def _value_column(table: Table, request: Request) -> int:
    time = None if request.time is None else find(request.time, table.names)
    numeric = [k for k, name in enumerate(table.names) if _is_numeric(table.cells[k]) and not is_time_name(name)]
    numeric = [k for k in numeric if k != time and (k or table.names[k])]
    candidates = [k for k in numeric if VALUE_NAME.fullmatch(table.names[k])] or numeric
    if len(candidates) != 1:
        raise ValueError(
            "each row names a tag, but it is unclear which column has its value; "
            f"call that one 'value'{listing(table.names)}"
        )
    return candidates[0]

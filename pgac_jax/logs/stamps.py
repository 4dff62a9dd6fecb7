"""Time stamps as they stand in a log."""

import datetime
import functools
import math
import re
from collections.abc import Callable, Sequence

import numpy as np
from dateutil import parser

from .numerals import is_missing
from .table import BLANK, UNREADABLE

DAY = 86_400.0
_EPOCH = datetime.datetime(1970, 1, 1)
_CLOCK = re.compile(
    r"(?:(?<![\d:])|(?<=\d{4}:))(?P<hours>\d{1,3}):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<milli>\d{1,3})|:(?P<micro>\d{6}))?(?![\d:])\s*(?:(?P<half>[AaPp])\.? ?[Mm]\b\.?)?"
    r"\s*(?:Z\b|(?P<base>UTC|GMT)|(?:[A-Z]{1,4}T|MES?Z|MSK)\b)?"
    r"(?:\s*(?P<sign>[-+\u2212])(?P<zone>(?(base)\d\d??|\d\d)):?(?P<zone_minutes>\d\d)?(?![\d.]))?"
    r"(?:\s*(?:\([A-Za-z][A-Za-z /_]*\)|\[?[A-Z][a-z]+/[A-Z][A-Za-z/_-]+\]?))?"
)
_DATE = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}\.?|\d\d?/\d\d?|\d{8}|(?=.*\d)(?=.*[^\W\d]{3})[\w ,./-]{5,40}")
_DOTTED = re.compile(
    r"(^\s*|(?<=\d\d)[ T_,-]+)([01]?\d|2[0-4])([.-])([0-5]\d)\3([0-5]\d)(?![\d:-]|[ T_,]+\d\d?[.:-]\d\d[.:-])"
)
_TICKS = re.compile(r"((?<![\d:])\d\d?:\d\d?:\d\d?):(\d{1,9})(?![\d:])")
_ELAPSED_DAYS = re.compile(r"(-?\d{1,9}) days?")
_COMPACT = re.compile(r"\d{8}[T_ -]\d{6}([.,]\d+)?Z?")
_SPELLINGS = str.maketrans("年月\u00a0\u202f", "--  ", "日[]()<>\"'")
_MONTHS = (
    "jan january januar jän janv janvier ene enero gen",
    "feb february februar févr fév février febrero fev",
    "mar march mär märz mrz mars marzo mrt",
    "apr april avr avril abr abril",
    "may mai mayo mag mei maj",
    "jun june juni juin junio giu",
    "jul july juli juil juillet julio lug",
    "aug august août ago agosto",
    "sep sept september septembre septiembre set",
    "oct october okt oktober octobre octubre ott out",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre",
)
# Until its date is settled, a stamp is a number below any real time: a slot for the date, and the time within it.
_FIRST_SLOT, _SLOT = -(2.0**32), 2.0**23
_FAR = 100 * 365 * DAY


class _Words(parser.parserinfo):
    MONTHS = [tuple(names.split()) for names in _MONTHS]  # pyright: ignore[reportAssignmentType]


_PARSER = parser.parser(_Words())


class Stamps:
    """Reads one column of stamps. 01/02/03 has three readings, and only the whole column shows which is right."""

    def __init__(self, respell: Callable[[str], str] | None = None) -> None:
        self._dates, self._respell = dict[str, int](), respell

    def decode(self, cell: str) -> float:
        """A provisional number, for `seconds`."""
        cell = cell.strip() if self._respell is None else self._respell(cell).strip()
        if cell[4:5] == "-" or cell[8:9] in "T_ -":
            try:
                stamp = datetime.datetime.fromisoformat(cell)
                seconds = stamp.timestamp() if stamp.tzinfo else (stamp - _EPOCH).total_seconds()
                days, clock = divmod(seconds, DAY)
                return seconds if seconds > _FIRST_SLOT else self._slot(f"{days:.0f} days", clock)
            except ValueError:
                pass
        date, clock = _split(cell)
        if not date:
            return clock if clock is not None else BLANK if is_missing(cell) else UNREADABLE
        return self._slot(date, clock or 0)

    def _slot(self, date: str, clock: float) -> float:
        return _FIRST_SLOT - _SLOT * self._dates.setdefault(date, len(self._dates)) - _SLOT / 2 + clock

    def seconds(self, decoded: np.ndarray) -> np.ndarray:
        """A date that is a century from the others, such as 0001-01-01, is a program's way to say that it has none."""
        seconds = self._dated(decoded) if self._dates else decoded
        known = seconds[np.isfinite(seconds)]
        middle = np.quantile(known, 0.5, method="lower") if len(known) else 0
        return np.where(abs(seconds - middle) > _FAR, UNREADABLE, seconds)

    def _dated(self, decoded: np.ndarray) -> np.ndarray:
        """The reading that keeps successive dates closest together is the right one."""
        readings = np.array([_days(date) for date in self._dates]).T
        days = min(readings, key=lambda days: abs(np.diff(days[np.isfinite(days)])).sum())
        dated, seconds = decoded < _FIRST_SLOT, decoded.copy()
        slot, rest = np.divmod(_FIRST_SLOT - decoded[dated], _SLOT)
        seconds[dated] = DAY * days[slot.astype(int)] + (_SLOT / 2 - rest)
        return seconds


def respelling(cells: Sequence[str]) -> Callable[[str], str] | None:
    """What turns a column's clocks into the usual 12:00:01.5, if they are written in a way that one cell leaves open.

    12.01.01 may be a date. In 12:00:01:5 the last number may count tenths of a second, or milliseconds.
    """
    dotted = [match for cell in cells if (match := _DOTTED.search(cell))]
    if 2 * len(dotted) > len(cells) and 10 * sum(not is_stamp(match.string) for match in dotted) > len(dotted):
        return lambda cell: _DOTTED.sub(r"\1\2:\4:\5", cell, 1)
    ticked = [match for cell in set(cells) if (match := _TICKS.search(cell))]
    if 2 * len(ticked) <= len(set(cells)):
        return None
    widths, seconds = {len(match[2]) for match in ticked}, {match.string[: match.end(1)] for match in ticked}
    padded = len(seconds) < len(ticked) or any(match[2].startswith("0") and len(match[2]) > 1 for match in ticked)
    width = max(widths) if len(widths) == 1 and padded else 3 * math.ceil(max(widths) / 3)
    return lambda cell: _TICKS.sub(lambda match: f"{match[1]}.{match[2].zfill(width)}", cell, 1)


def is_stamp(cell: str) -> bool:
    """Whether the cell is a date, a time of day or both, and nothing else."""
    date, clock = _split(cell.strip())
    if clock is None and (date.isdecimal() or _COMPACT.fullmatch(date)):
        return not date.isdecimal()
    return math.isfinite(_days(date)[0]) if date else clock is not None


def has_clock(cell: str) -> bool:
    return _CLOCK.search(cell) is not None


def has_date(cell: str) -> bool:
    return bool(_split(cell)[0])


def _split(cell: str) -> tuple[str, float | None]:
    """The text of the date, and the seconds since its midnight."""
    clock = _CLOCK.search(cell)
    if clock is None:
        return _tidy(cell), None
    hours, minutes, seconds, fraction, milli, micro, half, _, sign, zone, zone_minutes = clock.groups()
    if seconds is None and fraction:  # a spreadsheet's minutes and seconds, as in 05:30.2
        hours, minutes, seconds = 0, hours, minutes
    hours = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
    time = 3600 * hours + 60 * int(minutes) + int(seconds or 0)
    time += float("." + fraction) if fraction else int(milli or 0) / 1e3 + int(micro or 0) / 1e6
    if sign:
        time -= (1 if sign == "+" else -1) * (3600 * int(zone) + 60 * int(zone_minutes or 0))
    return _tidy(f"{cell[: clock.start()]} {cell[clock.end() :]}"), time


@functools.lru_cache(maxsize=4096)
def _tidy(date: str) -> str:
    date = " ".join(date.translate(_SPELLINGS).split()).strip(" ,:_-@")
    date = re.sub(r"(?<=\d)T$", "", date)
    return date if any(map(str.isdecimal, date)) else ""


@functools.lru_cache(maxsize=4096)
def _days(date: str) -> tuple[float, ...]:
    """Days since 1970, read with the month, the day and the year first."""
    if elapsed := _ELAPSED_DAYS.fullmatch(date):
        return (float(elapsed[1]),) * 3
    if not _DATE.fullmatch(date) or re.search(r"(?<!\d)000[01](?!\d)", date):  # dateutil would make that 2000 or 2001
        return (UNREADABLE,) * 3
    # No year that is written in full is followed by the day, and dots are European.
    year_first, dotted = date[:4].isdecimal(), "." in date
    orders = [(False, True)] * 3 if year_first else [(dotted, False), (not dotted, False), (False, True)]
    leap_year = datetime.datetime(2000, 1, 1)
    try:
        dates = [_PARSER.parse(date, leap_year, True, dayfirst=day, yearfirst=year) for day, year in orders]
    except (ValueError, ArithmeticError, LookupError, TypeError):
        return (UNREADABLE,) * 3
    return tuple(float((date - _EPOCH).days) for date in dates)  # pyright: ignore[reportOperatorIssue]

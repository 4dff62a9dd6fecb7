"""Time stamps as they stand in a log."""

import datetime
import functools
import math
import re

import numpy as np
from dateutil import parser

from .numerals import is_missing
from .table import BLANK, UNREADABLE

DAY = 86_400.0
_EPOCH = datetime.datetime(1970, 1, 1)
_CLOCK = re.compile(
    r"(?:(?<![\d:])|(?<=\d{4}:))(?P<hours>\d{1,3}):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<milli>\d{1,3})|:(?P<micro>\d{6}))?(?![\d:])\s*(?:(?P<half>[AaPp])\.? ?[Mm]\b\.?)?"
    r"\s*(?:Z\b|UTC|GMT|[A-Z]{1,3}T\b)?(?:\s*(?P<sign>[+-])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?(?![\d.]))?"
)
_DATE = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}\.?|\d\d?/\d\d?|\d{8}|(?=.*\d)(?=.*[^\W\d]{3})[\w ,./-]{5,40}")
_ELAPSED_DAYS = re.compile(r"(\d+) days?")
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


class _Words(parser.parserinfo):
    MONTHS = [tuple(names.split()) for names in _MONTHS]  # pyright: ignore[reportAssignmentType]


_PARSER = parser.parser(_Words())


class Stamps:
    """Reads one column of stamps. 01/02/03 has three readings, and only the whole column shows which is right."""

    def __init__(self) -> None:
        self._dates: dict[str, int] = {}

    def decode(self, cell: str) -> float:
        """A provisional number, for `seconds`."""
        cell = cell.strip()
        if cell[4:5] == "-" or cell[8:9] in "T_ -":
            try:
                stamp = datetime.datetime.fromisoformat(cell)
                return stamp.timestamp() if stamp.tzinfo else (stamp - _EPOCH).total_seconds()
            except ValueError:
                pass
        date, clock = _split(cell)
        if not date:
            return clock if clock is not None else BLANK if is_missing(cell) else UNREADABLE
        return _FIRST_SLOT - _SLOT * self._dates.setdefault(date, len(self._dates)) - _SLOT / 2 + (clock or 0)

    def seconds(self, decoded: np.ndarray) -> np.ndarray:
        """The reading that keeps successive dates closest together is the right one."""
        if not self._dates:
            return decoded
        readings = np.array([_days(date) for date in self._dates]).T
        days = min(readings, key=lambda days: abs(np.diff(days[np.isfinite(days)])).sum())
        dated, seconds = decoded < _FIRST_SLOT, decoded.copy()
        slot, rest = np.divmod(_FIRST_SLOT - decoded[dated], _SLOT)
        seconds[dated] = DAY * days[slot.astype(int)] + (_SLOT / 2 - rest)
        return seconds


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
    hours, minutes, seconds, fraction, milli, micro, half, sign, zone, zone_minutes = clock.groups()
    if seconds is None and fraction:  # a spreadsheet's minutes and seconds, as in 05:30.2
        hours, minutes, seconds = 0, hours, minutes
    hours = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
    time = 3600 * hours + 60 * int(minutes) + int(seconds or 0)
    time += float("." + fraction) if fraction else int(milli or 0) / 1e3 + int(micro or 0) / 1e6
    if sign:
        time -= int(sign + "1") * (3600 * int(zone) + 60 * int(zone_minutes or 0))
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
    if not _DATE.fullmatch(date):
        return (UNREADABLE,) * 3
    # No year that is written in full is followed by the day, and dots are European.
    year_first, dotted = date[:4].isdecimal(), "." in date
    orders = [(False, True)] * 3 if year_first else [(dotted, False), (not dotted, False), (False, True)]
    leap_year = datetime.datetime(2000, 1, 1)
    try:
        dates = [_PARSER.parse(date, leap_year, True, dayfirst=day, yearfirst=year) for day, year in orders]
    except (ValueError, OverflowError):
        return (UNREADABLE,) * 3
    return tuple(float((date - _EPOCH).days) for date in dates)  # pyright: ignore[reportOperatorIssue]

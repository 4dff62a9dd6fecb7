"""Time stamps as they stand in a log."""

import contextlib
import datetime
import math
import re
from collections.abc import Sequence

DAY = 86_400.0
_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})")
_CLOCK = re.compile(r"(?<![\d:])(\d\d?):(\d\d)(?::(\d\d))?([.,]\d+)?\s*([ap]m)?", re.IGNORECASE)


def to_seconds(cell: str, day_first: bool) -> float:
    """A date, a time of day or both; NaN if there is neither."""
    with contextlib.suppress(ValueError):
        stamp = datetime.datetime.fromisoformat(cell.strip())
        return stamp.replace(tzinfo=stamp.tzinfo or datetime.UTC).timestamp()
    date, clock = _DATE.search(cell), _CLOCK.search(cell)
    if date is None and clock is None:
        return math.nan
    return (DAY * _day_number(date, day_first) if date else 0) + (_time_of_day(clock) if clock else 0)


def is_day_first(cells: Sequence[str]) -> bool:
    """01/02/2024 has two readings; the right one keeps a log's dates closer together."""
    dates = [date for cell in cells if (date := _DATE.search(cell))]

    def span(day_first: bool) -> float:
        days = [_day_number(date, day_first) for date in dates]
        return max(days) - min(days)

    if not dates or span(True) == span(False):
        return any(date[2] == "." or int(date[1]) > 12 for date in dates)
    return span(True) < span(False)


def _day_number(date: re.Match[str], day_first: bool) -> float:
    first, second, last = int(date[1]), int(date[3]), int(date[4])
    year = last if last >= 100 else 2000 + last
    readings = [(first, second, last)] if len(date[1]) == 4 else [(year, first, second), (year, second, first)]
    for reading in readings[::-1] if day_first else readings:
        with contextlib.suppress(ValueError):
            return (datetime.date(*reading) - datetime.date(1970, 1, 1)).days
    return math.nan


def _time_of_day(clock: re.Match[str]) -> float:
    fraction, half = float((clock[4] or "0").replace(",", ".")), (clock[5] or "").lower()
    hours, minutes = int(clock[1]), int(clock[2])
    if clock[3] is None and clock[4]:  # a spreadsheet's minutes and seconds, as in 05:30.2
        return 60 * hours + minutes + fraction
    hours = hours % 12 + 12 * (half == "pm") if half else hours
    return 3600 * hours + 60 * minutes + int(clock[3] or 0) + fraction

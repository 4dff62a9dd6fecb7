"""What every kind of workbook yields: sheets, whose rows hold only the filled cells, written as in a text table."""

import datetime
import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

from .stamps import DAY
from .table import LONGEST_TEXT, check_size

Cells: TypeAlias = dict[int, str]  # by the index of the column
ERROR = "#N/A"  # stands for any error value
_ENTRY_BYTES = 100  # that Python takes for a short text
MOST_COLUMNS = 16_384  # of Excel and LibreOffice
_LONGEST_CLOCK = 1000 * 3600  # seconds; a stamp has three digits for the hours
_DAY_ZERO = {False: datetime.datetime(1899, 12, 30), True: datetime.datetime(1904, 1, 1)}
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?!(?:h+|m+|s+)\])[^\]]*\]|general|standard')  # in a number format
# Those that are built in, and so not spelt out in a file.
DATE_FORMATS = dict.fromkeys([14, 15, 16, 17, 22], "d") | dict.fromkeys([18, 19, 20, 21, 45, 47], "h") | {46: "[h]"}


class Sheet(NamedTuple):
    name: str
    hidden: bool
    rows: Callable[[], Iterator[tuple[int, int, Cells]]]  # each one's index, how often it stands, and its cells


class SharedTexts:
    """The texts that the sheets share, read only as far as they are used."""

    def __init__(self, texts: Iterator[str]) -> None:
        self.texts, self.known, self.size = texts, list[str](), 0

    def __getitem__(self, index: int) -> str:
        while index >= len(self.known):
            check_size(self.size)
            if (text := next(self.texts, None)) is None:
                raise ValueError("a cell's text is missing")
            self.known.append(text_cell(text))
            self.size += _ENTRY_BYTES + len(self.known[-1])
        return self.known[index]


def text_cell(text: str) -> str:
    text = " ".join(text[:LONGEST_TEXT].split())
    text = text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def number_cell(value: float) -> str:
    """Whole numbers are written as such, so that a header of numbers shows, and 1.234 must not pass for thousands."""
    return str(int(value)) if value.is_integer() else f"{value:.16e}"


def clock_cell(seconds: float) -> str:
    if not 0 <= seconds < _LONGEST_CLOCK:
        return repr(seconds)
    minutes, seconds = divmod(round(seconds, 6), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _date_cell(days: float, from_1904: bool, dated: bool) -> str:
    """Excel's count of days as a date, a time of day or both. It is exact to a millisecond."""
    seconds = round(days * DAY, 3)
    if 0 <= seconds < (DAY if dated else _LONGEST_CLOCK):
        return clock_cell(seconds)
    try:
        stamp = _DAY_ZERO[from_1904] + datetime.timedelta(seconds=seconds)
    except (OverflowError, ValueError):
        return ERROR
    return str(stamp.date() if days.is_integer() else stamp)


@functools.lru_cache(maxsize=256)
def formatted_cell(number_format: str, from_1904: bool) -> Callable[[float], str]:
    """Only its format tells that a number is a duration, as in [h]:mm, or a date."""
    code = _LITERAL.sub("", number_format.lower()).partition(";")[0]
    if "[" in code:
        return lambda days: repr(round(days * DAY, 3))
    if not set(code) & set("dmyhs"):
        return number_cell
    return functools.partial(_date_cell, from_1904=from_1904, dated=bool(set(code) & set("dy")))

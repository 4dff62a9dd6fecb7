"""Finding the column that a user means."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from .table import Table
from .text import fold, nearest

Column: TypeAlias = str | int
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")
_TIME = re.compile(
    r"(?<![a-zа-я])(time(stamp)?s?|date(time)?|stamp|elapsed|uptime|epoch|millis|micros|zeit(stempel)?|uhrzeit|temps|tiempo"
    r"|tempo|tijd|tid|aika|czas|čas|idő|timp|zaman|время|час|χρόνοσ|时间|時間|時刻|시간)"
    r"(?![a-zа-я])|^(t|ts|tout|t_[mun]?s|ms|sec|secs|seconds?|minutes|hours|clock|utc|x_value|x-axis)$"
)
TAG_NAME = re.compile(
    r"_?(tag|signal|variable|field|key|topic|sensor|channel|metric|item|point|name)[ _]?(name|id)?", re.I
)
VALUE_NAME = re.compile(r"_?(value|val|reading|wert|state)\b.*", re.I)
_BY_NAME, _BY_NUMBER = "name:", "column:"
_LISTED = 60


class Request(NamedTuple):
    inputs: Sequence[Column]
    outputs: Sequence[Column]
    time: Column | None = None

    @property
    def signals(self) -> list[Column]:
        return [*self.inputs, *self.outputs]

    @property
    def names(self) -> list[str]:
        """The signals that are asked for by name."""
        return [str(column).removeprefix(_BY_NAME) for column in self.signals if not is_numbered(column)]


def is_numbered(column: Column) -> bool:
    return not isinstance(column, str) or column.strip().removeprefix(_BY_NUMBER).isdecimal()


def is_time_name(name: str) -> bool:
    """A capital T is more often a temperature."""
    bare = _UNIT.sub("", name.strip())
    return bare != "T" and _TIME.search(fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare))) is not None


def matches(column: str, names: Sequence[str]) -> list[int]:
    """The closest kind of match decides: exact, then in any case and spacing, then without the unit."""
    for form in (str.strip, fold, lambda name: _UNIT.sub("", fold(name))):
        wanted = column.strip() if form is str.strip else fold(column)
        if found := [index for index, name in enumerate(names) if name and form(name) == wanted]:
            return found
    # A header that is a comment loses its first sign, as in rostopic's %time.
    bare = column.removeprefix(_BY_NAME).lstrip("#%")
    return matches(bare, names) if bare != column else []


def holds(table: Table, column: Column) -> bool:
    return is_numbered(column) or bool(matches(str(column), [*table.names, *table.groups]))


def expand(column: Column, table: Table) -> Sequence[int]:
    """The columns that a name stands for: one, or all those of a matrix."""
    if not is_numbered(column) and str(column).strip() not in table.names:
        groups = list(table.groups)
        if len(found := matches(str(column), groups)) == 1:
            return table.groups[groups[found[0]]]
    return [find(column, table.names)]


def find(column: Column, names: Sequence[str]) -> int:
    """The index of a column given by name, or by number from 1. A column without a name has an empty one."""
    if is_numbered(column):
        number = int(column.strip().removeprefix(_BY_NUMBER) if isinstance(column, str) else column)
        if not 1 <= number <= len(names):
            raise ValueError(f"there is no column {number}; they count from 1 to {len(names)}{listing(names)}")
        return number - 1
    if not any(names):
        raise ValueError(
            f"there is no header to find {column!r} in; give the columns by number, from 1 to {len(names)}"
        )
    found = matches(str(column), names)
    if not found:
        guess = nearest(str(column), filter(None, names))
        raise ValueError(f"there is no column {column!r} (did you mean {guess!r}?){listing(names)}")
    if len(found) > 1:
        numbers = " and ".join(str(index + 1) for index in found)
        raise ValueError(f"columns {numbers} are all called {column!r}; give the one you mean by its number")
    return found[0]


def settle_numbers(request: Request, names: Sequence[str]) -> Request:
    """Under a header of numbers, a number may be a name or a position. Only one reading may make sense."""
    columns = [*request.signals, request.time]
    numbers = [text for column in columns if (text := str(column).strip()).isdecimal()]
    if not numbers or not all(number in names for number in numbers):
        return request
    if not all(1 <= int(number) <= len(names) for number in numbers):
        named = [f"{_BY_NAME}{column}" if str(column).strip() in numbers else column for column in request.signals]
        time = f"{_BY_NAME}{request.time}" if str(request.time).strip() in numbers else request.time
        return Request(named[: len(request.inputs)], named[len(request.inputs) :], time)
    for number in numbers:
        if names[int(number) - 1] != number:
            raise ValueError(
                f"{' and '.join(numbers)} are both names and positions of columns; write {_BY_NAME}{number} for "
                f"the name, or {_BY_NUMBER}{number} for the position{listing(names)}"
            )
    return request


def listing(names: Sequence[str]) -> str:
    listed = [f"{number} {name!r}" for number, name in enumerate(names[:_LISTED], 1) if name]
    return f"; the columns are {', '.join(listed)}{' ...' * (len(names) > _LISTED)}" if listed else ""

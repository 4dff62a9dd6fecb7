"""Finding the column that a user means."""

import re
from collections.abc import Sequence
from typing import TypeAlias

from .text import fold, nearest

Column: TypeAlias = str | int
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")
_LISTED = 60


def is_numbered(column: Column) -> bool:
    return not isinstance(column, str) or column.strip().isdecimal()


def matches(column: str, names: Sequence[str]) -> list[int]:
    """The closest kind of match decides: exact, then in any case and spacing, then without the unit."""
    for form in (str.strip, fold, lambda name: _UNIT.sub("", fold(name))):
        wanted = column.strip() if form is str.strip else fold(column)
        if found := [index for index, name in enumerate(names) if name and form(name) == wanted]:
            return found
    return []


def find(column: Column, names: Sequence[str]) -> int:
    """The index of a column given by name, or by number from 1. A column without a name has an empty one."""
    if is_numbered(column):
        if not 1 <= int(column) <= len(names):
            raise ValueError(f"there is no column {column}; they count from 1 to {len(names)}{_listing(names)}")
        return int(column) - 1
    if not any(names):
        raise ValueError(
            f"there is no header to find {column!r} in; give the columns by number, from 1 to {len(names)}"
        )
    found = matches(str(column), names)
    if not found:
        guess = nearest(str(column), filter(None, names))
        raise ValueError(f"there is no column {column!r} (did you mean {guess!r}?){_listing(names)}")
    if len(found) > 1:
        numbers = " and ".join(str(index + 1) for index in found)
        raise ValueError(f"columns {numbers} are all called {column!r}; give the one you mean by its number")
    return found[0]


def _listing(names: Sequence[str]) -> str:
    listed = [f"{number} {name!r}" for number, name in enumerate(names[:_LISTED], 1) if name]
    return f"; the columns are {', '.join(listed)}{' …' * (len(names) > _LISTED)}" if listed else ""

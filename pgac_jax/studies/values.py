"""Typed access to the tables of a study file, with errors that name the key."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..logs.text import fold, nearest


class Table:
    """A TOML table with known keys. A getter's default of `...` makes its key required."""

    def __init__(self, content: Any, where: str, keys: Sequence[str]) -> None:
        if not isinstance(content, dict):
            raise ValueError(f"{where} must be a table with the keys {', '.join(keys)}, but is {_shown(content)}")
        for key in content:
            if key not in keys:
                place = f" in {where}" if where else ""
                raise ValueError(
                    f"unknown key {key!r}{place}; did you mean {nearest(key, keys)!r}? The keys are {', '.join(keys)}"
                )
        self.content, self.where = content, where

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def table(self, key: str, keys: Sequence[str]) -> "Table":
        return Table(self.content.get(key, {}), key if self.where else f"[{key}]", keys)

    def tables(self, key: str, keys: Sequence[str]) -> list["Table"]:
        """An array of tables. A single table counts as one, and so does none."""
        content = self.content.get(key) or {}
        listed = content if isinstance(content, list) else [content]
        return [Table(item, f"[[{key}]] {number}", keys) for number, item in enumerate(listed, 1)]

    def replaced(self, **values: Any) -> "Table":
        return Table(self.content | values, self.where, [*self.content, *values])

    def integer(self, key: str, minimum: int, default: Any = ...) -> Any:
        def whole(value: Any) -> bool:
            return _is_number(value) and value % 1 == 0 and value >= minimum

        value = self._get(key, default, whole, f"a whole number of at least {minimum}")
        return None if value is None else int(value)

    def boolean(self, key: str) -> bool:
        return self._get(key, ..., lambda value: isinstance(value, bool), "true or false, without quotes")

    def text(self, key: str, default: Any = ...) -> Any:
        return self._get(key, default, lambda value: isinstance(value, str), "text in quotes")

    def choice(self, key: str, choices: Sequence[str]) -> str:
        value = self.text(key)
        if fold(value) not in choices:
            raise ValueError(
                f"unknown {key} {value!r}; did you mean {nearest(value, choices)!r}? Choose from {', '.join(choices)}"
            )
        return fold(value)

    def numbers(self, key: str, default: Any = ...) -> Any:
        """A number, a vector or a matrix, as floats in lists."""
        value = self._get(key, default, _is_numeric, "a number or a list of numbers, without quotes")
        try:
            return np.array(value, float).tolist()
        except ValueError:
            lengths = ", ".join(str(np.size(row)) if np.ndim(np.array(row, object)) < 2 else "several" for row in value)
            raise ValueError(
                f"{key} is ragged: its rows have {lengths} entries; give them all the same length"
            ) from None

    def number(self, key: str, default: Any = ...) -> float:
        return float(self._get(key, default, _is_number, "a number, without quotes"))

    def sweep(self, key: str, plain_list: bool, keys: Sequence[str]) -> tuple[list[Any], bool]:
        """The values that a setting takes, and whether it is swept. `keys` are those of a value that is a table."""
        value = self.content[key]
        if isinstance(value, dict) and "sweep" in Table(value, key, ("sweep", *keys)):
            value = Table(value, key, ("sweep",)).content["sweep"]
        elif not isinstance(value, list) or key in ("probing", "Q", "R", "noise_std"):
            return [value], False
        elif not plain_list:
            raise ValueError(f"{key} cannot be a list; to try several values, write {key} = {{ sweep = [...] }}")
        if not isinstance(value, list) or not value:
            raise ValueError(f"the sweep of {key} must be a list of one or more values, but is {_shown(value)}")
        return value, True

    def _get(self, key: str, default: Any, is_valid: Any, expected: str) -> Any:
        if key not in self.content:
            if default is ...:
                raise ValueError(f"{key} is missing; give {expected}")
            return default
        if isinstance(self.content[key], dict) and "sweep" in self.content[key]:
            raise ValueError(f"{key} cannot be swept here; a plant's noise_std and a controller's settings can")
        if not is_valid(self.content[key]):
            raise ValueError(f"{key} must be {expected}, but is {_shown(self.content[key])}")
        return self.content[key]


def distinct(names: list[str]) -> list[str]:
    """Namesakes get their number."""
    counts = collections.Counter(names)
    return [f"{name} #{number}" if counts[name] > 1 else name for number, name in enumerate(names, 1)]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_numeric(value: Any) -> bool:
    return bool(value) and all(map(_is_numeric, value)) if isinstance(value, list) else _is_number(value)


def _shown(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."

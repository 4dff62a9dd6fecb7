"""Named arrays as a table: the variables of a file, or the columns of a data frame."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from .columns import Column, Request, is_time_name, matches
from .numerals import is_error, is_missing, to_number
from .stored import Stored, Vector
from .table import BLANK, LONGEST_TEXT, OPAQUE, UNREADABLE, LogError, Pick, Readout, Table, check_size

_SHOWN = 500  # cells of a column of text
_SHOWN_ROWS = 5000  # of a file, from which those are drawn
_WIDEST = 10_000  # columns; a wider matrix is a picture
_WIDEST_TEXT = 100  # columns that are shown; each is loaded apart


def array_table(variables: Iterable[tuple[str, object]]) -> Table:
    """A vector is a column. A matrix x gives the columns x[1], x[2] …, and its bare name stands for them all."""
    names, columns, groups, aliases = [], list[Vector](), {}, []
    arrays = [leaf for name, value in variables for leaf in _leaves(name, value)]
    # Text, and the elements of struct and cell arrays, go last: they do not shift the numbers of plain variables.
    for name, array, label in sorted(arrays, key=lambda leaf: leaf[1].dtype.kind in "OSU" or _is_element(leaf[0])):
        vectors = _vectors(array)
        groups[name] = range(len(names), len(names) + len(vectors))
        aliases += [(alias, groups[name]) for alias in {label, name.rpartition(".")[2]} if alias]
        names += [name] if len(vectors) == 1 else [f"{name}[{k}]" for k in range(1, len(vectors) + 1)]
        columns += vectors
    if not names:
        raise ValueError("it holds no vector or matrix of numbers")
    counts = Counter(alias for alias, _ in aliases)
    groups |= {alias: group for alias, group in aliases if counts[alias] == 1 and not matches(alias, list(groups))}

    def read(picks: Sequence[Pick]) -> Readout:
        lengths = {names[pick.column]: columns[pick.column].rows for pick in picks if not pick.optional}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name!r} has {length}" for name, length in list(lengths.items())[:10])
            raise ValueError(f"the columns must have the same number of rows, but {listed}")
        rows = max(lengths.values())
        check_size(8 * rows * len(picks))
        values = np.full((rows, len(picks)), BLANK)
        for k, pick in enumerate(picks):
            try:
                if columns[pick.column].rows == rows:
                    values[:, k] = as_numbers(columns[pick.column].load(), pick, names[pick.column])
            except LogError:
                if not pick.optional:
                    raise
        return Readout(values)

    return Table(names, [_shown(column) for column in columns], read, groups)


def _vectors(array: Stored) -> list[Vector]:
    """Along the longest axis."""
    axis = array.shape.index(max(array.shape))
    others = (*array.shape[:axis], 1, *array.shape[axis + 1 :])
    return [Vector(array, axis, place) for place in np.ndindex(others)]


def _shown(column: Vector) -> list[str]:
    kind = column.array.dtype
    if kind.kind not in "OSUMm":
        return []
    try:
        wide = math.prod(column.array.shape) > _WIDEST_TEXT * column.rows
        if (wide or kind.itemsize > 4 * LONGEST_TEXT) and not column.array.in_memory:
            return OPAQUE
        return shown_cells(column.load(None if column.array.in_memory else min(column.rows, _SHOWN_ROWS)))
    except LogError:  # which matters only if the column is asked for
        return OPAQUE


def needed(variables: Sequence[str], request: Request) -> list[str]:
    """The variables that the request names, and any time; all of them if it cannot be told which those are."""
    columns = [*request.signals, *([] if request.time is None else [request.time])]
    if not all(any(is_within(column, name) for name in variables) for column in columns):
        return list(variables)
    return [name for name in variables if is_time_name(name) or any(is_within(column, name) for column in columns)]


def is_within(column: Column, variable: str) -> bool:
    """Whether the column is the variable, or a field or an element of it."""
    ends = [k for k, character in enumerate(f"{column}.") if character in ".([{"]
    return any(matches(str(column)[:end], [variable]) for end in ends if end)


def shown_cells(column: np.ndarray) -> list[str]:
    if column.dtype.kind == "m":
        return ["0:00:00"]
    if column.dtype.kind not in "OSUM":
        return []
    places = np.random.default_rng(0).integers(len(column), size=_SHOWN) if len(column) > _SHOWN else slice(None)
    return [cell for cell in map(_text, column[places]) if not is_missing(cell)]


def as_numbers(column: np.ndarray, pick: Pick, name: str) -> np.ndarray:
    """Dates and durations become seconds."""
    kind = column.dtype.kind
    if kind in "mM":
        return (column if kind == "m" else column - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if kind == "c" and not pick.optional:
        raise LogError(f"{name!r} is complex, and only real numbers are supported")
    if kind in "fiubc":
        return np.real(column)
    decode: Callable[[str], float] = pick.decode or _number
    return np.fromiter((decode(_text(cell)) for cell in column), float, len(column))


def _text(cell: object) -> str:
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def _number(cell: str) -> float:
    value = to_number(cell)
    return value if value is not None else BLANK if is_missing(cell) and not is_error(cell) else UNREADABLE


def _is_element(name: str) -> bool:
    return ")." in name or "}" in name


def _leaves(name: str, value: object, label: str = "") -> Iterator[tuple[str, Stored, str]]:
    """The vectors and matrices within a value, under the names that MATLAB would use."""
    if isinstance(value, np.ndarray | Stored) and value.dtype.names:
        value = {key: value.field(key) if isinstance(value, Stored) else value[key] for key in value.dtype.names}
    if isinstance(value, Mapping):
        own = value.get("label")  # Simulink's name for a signal
        for key, item in value.items():
            yield from _leaves(f"{name}.{key}" if name else str(key), item, own if isinstance(own, str) else "")
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        yield from _elements(name, list(value.flat) if isinstance(value, np.ndarray) else value, value)
    elif isinstance(value, np.ndarray | Stored) and _holds_signals(value.shape) and value.dtype.kind != "V":
        yield name, value if isinstance(value, Stored) else Stored.of(value), label


def _holds_signals(shape: tuple[int, ...]) -> bool:
    sizes = sorted(size for size in shape if size != 1)
    return all(sizes) and (len(sizes) == 1 or (len(sizes) == 2 and sizes[0] <= _WIDEST))


def _elements(name: str, items: Sequence[object], whole: object) -> Iterator[tuple[str, Stored, str]]:
    structs = [item for item in items if isinstance(item, Mapping)]
    if structs and len(structs) == len(items):
        # A field that is one number in each element is a column: the struct array has an element to each sample.
        for key in structs[0]:
            column = [struct.get(key, BLANK) for struct in structs]
            if all(isinstance(cell, int | float | np.number | np.ndarray) and np.size(cell) < 2 for cell in column):
                numbers = [np.ravel(cell)[0] if np.size(cell) else BLANK for cell in column]
                yield from _leaves(f"{name}.{key}", np.array(numbers))
        for k, struct in enumerate(structs, 1):
            yield from _leaves(f"{name}({k})", struct)
    elif any(isinstance(item, Mapping | list | np.ndarray | Stored) for item in items):
        for k, item in enumerate(items, 1):
            yield from _leaves(f"{name}{{{k}}}", item)
    elif len(items) > 1:
        cells = np.asarray(whole, object).squeeze()
        if cells.ndim <= 2:
            yield name, Stored.of(cells), ""

"""The wanted columns of a text log, read in one pass."""

import csv
import itertools
import math
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from .columns import Column, find
from .numerals import AmbiguousNumber, is_missing, to_number
from .stamps import is_day_first, to_seconds
from .table_layout import Row, TableLayout, count_numbers, detect_layout, is_comment
from .text import detect_encoding

_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 2_000_000
_LONGEST_LINE = 1_000_000
_LONGEST_FOOTER = _LONGEST_CELL = 10  # lines
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"([^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'([^"]|"")*(?<![,;\t])"([,;\t]|$)')


class Columns(NamedTuple):
    """The inputs, the outputs and any time, in this order, with NaN for what is missing."""

    names: list[str]
    values: np.ndarray
    inputs: int


def read_text_table(path: Path, wanted: Sequence[Sequence[Column]], time: Column | None) -> Columns:
    """`wanted` is the inputs and the outputs."""
    columns = [*wanted[0], *wanted[1], *([] if time is None else [time])]
    with path.open(encoding=detect_encoding(path, list(map(str, columns))), errors="replace") as file:
        lines, sample, size = _records(_lines(file)), [], 0
        for line in lines:
            sample.append(line)
            size += len(line)
            if len(sample) >= _SAMPLE_LINES or size > _SAMPLE_CHARACTERS:
                break
        try:
            layout = detect_layout(sample, columns)
            indices = [find(column, layout.names) for column in columns]
            values = _read_rows(itertools.chain(sample[layout.first :], lines), layout, indices, time is not None)
        except csv.Error as error:
            raise ValueError(f"a line cannot be split into cells: {error}") from None
    return Columns([layout.names[k] or f"column {k + 1}" for k in indices], values, len(wanted[0]))


def _lines(file: IO[str]) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"a line has more than {_LONGEST_LINE:,} characters; put each sample on a line of its own")
        # A logger that loses power leaves zeros behind, and joined files keep their marks.
        yield line.strip("\ufeff\0\x1a")


def _records(lines: Iterator[str]) -> Iterator[str]:
    """A quoted cell may run over a few lines. They are joined, and blank ones keep the line numbers right."""
    for line in lines:
        parts = [line]
        if '"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line):
            for part in itertools.islice(lines, _LONGEST_CELL):
                parts.append(part)
                if '"' in part:
                    break
            if _CLOSING_QUOTE.match(parts[-1]) and len(parts) > 1:
                parts = [" ".join(part.rstrip("\n") for part in parts)] + ["\n"] * (len(parts) - 1)
        yield from parts


def _read_rows(lines: Iterator[str], layout: TableLayout, indices: list[int], timed: bool) -> np.ndarray:
    values, width, size = array("d"), len(layout.names), len(indices)
    parsers = [_parser(layout, k, is_time=timed and place == size) for place, k in enumerate(indices, 1)]
    # Text in a leading column of numbers, such as "Mean", marks a footer if it stands in the last rows.
    read, labelled = [*indices, 0] if layout.numeric[0] == 0 else indices, set()
    quick = all(layout.marks[k] == "." for k in read)
    for number, line in enumerate(lines, layout.first + 1):
        row = layout.split(line)
        if quick and len(row) == width:
            try:
                values.extend([float(row[k]) for k in read][:size])
                continue
            except ValueError:
                pass
        if not "".join(row).strip():
            continue
        if read is not indices and row[0].strip(' "')[:1].isalpha() and not is_missing(row[0]):
            labelled.add(len(values))
        try:
            if _is_header(line, row, layout, indices) or (is_comment(line) and _holds_a_sample(row, layout)):
                values.extend([math.nan] * size)
            elif is_comment(line):
                labelled.discard(len(values))
            elif _is_aligned(row, layout):
                values.extend(parse(row[k] if k < len(row) else "") for parse, k in zip(parsers, indices, strict=True))
            else:
                values.extend([math.nan] * size)
        except ValueError as error:
            raise ValueError(f"line {number} {error}") from None
    footer = next(rows for rows in itertools.count() if len(values) - (rows + 1) * size not in labelled)
    return np.frombuffer(values).reshape(-1, size)[: len(values) // size - footer * (footer <= _LONGEST_FOOTER)]


def _is_header(line: str, row: Row, layout: TableLayout, indices: list[int]) -> bool:
    """Joined logs repeat their header."""
    if not all(layout.names[k] and layout.names[k] in line for k in indices):
        return False
    names = [name.strip() for name in (layout.split(line.lstrip("#% ")) if is_comment(line) else row)]
    if any(layout.names[k] in names and names.index(layout.names[k]) != k for k in indices):
        if all(layout.names[k] in names for k in indices) and len(names) >= layout.shortest and not is_comment(line):
            raise ValueError("is a header with the columns in another order; save the parts as separate logs")
        return False
    return all(layout.names[k] in names for k in indices)


def _holds_a_sample(row: Row, layout: TableLayout) -> bool:
    """A row that was commented out, or that starts with a spreadsheet's ####, leaves a hole."""
    return len(row) >= layout.shortest and count_numbers(row) >= len(layout.numeric) - 1


def _is_aligned(row: Row, layout: TableLayout) -> bool:
    """Whether the row's cells are sure to stand in their columns."""
    width, last = len(layout.names), layout.numeric[-1]
    if len(row) < layout.shortest:
        return False
    if layout.separator == " " and last < width - 1:  # the text at the end may have any number of words
        numbers = count_numbers([row[k] for k in layout.numeric])
        return len(row) == width or (numbers == len(layout.numeric) and not count_numbers(row[last + 1 : last + 2]))
    if "".join(row[width:]).strip() and count_numbers(row) > 1:
        raise ValueError(f"has {len(row)} cells where the others have {width}; mend or remove it")
    return True


def _parser(layout: TableLayout, k: int, is_time: bool) -> Callable[[str], float]:
    mark, day_first = layout.marks[k], is_time and is_day_first(layout.cells[k])

    def parse(cell: str) -> float:
        try:
            value = to_number(cell, mark)
        except AmbiguousNumber:
            raise ValueError(
                f"has {cell.strip()!r}, which could be a fraction or thousands; "
                "save the log with decimal points and no thousands separators"
            ) from None
        if value is not None:
            return value
        if is_time:
            return to_seconds(cell, day_first)
        if k not in layout.numeric and not is_missing(cell):
            name = repr(layout.names[k]) if layout.names[k] else k + 1
            raise ValueError(f"has the text {cell.strip()[:40]!r} in column {name}, which must hold numbers")
        return math.nan

    return parse

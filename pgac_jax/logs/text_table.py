"""Lines of separated cells as a table."""

import functools
import itertools
import statistics
from array import array
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .lines import Lines, first_lines
from .numerals import AmbiguousNumber, is_error, is_missing, to_number, written_length
from .table import BLANK, UNREADABLE, Pick, Readout, Table
from .table_layout import Row, TableLayout, count_numbers, detect_layout, is_comment

_BLOCK_CELLS = 10_000
_LONGEST_FOOTER = 10  # lines
_REPEATED, _CUT = "left out as a repeated header", "left out, since the file ends in the middle of it"


def text_table(lines: Lines, wanted: Sequence[str], separator: str | None = None, grid: bool = False) -> Table:
    layout = detect_layout(first_lines(lines), wanted, separator)._replace(grid=grid)

    def read(picks: Sequence[Pick]) -> Readout:
        return _Rows(layout, picks).read(itertools.islice(lines(), layout.first, None))

    return Table(layout.names, layout.cells, read)


class _Rows:
    """The picked cells of each line, read in one pass."""

    def __init__(self, layout: TableLayout, picks: Sequence[Pick]) -> None:
        self.layout, self.picks, self.values = layout, picks, array("d")
        self.parsers = [(pick.column, _parser(layout, pick)) for pick in picks]
        words = sum(cell[0].isalpha() for cell in layout.cells[0])  # a few may belong to a footer
        self.led_by_words = 0 not in layout.numeric and words > min(_LONGEST_FOOTER, len(layout.cells[0]) / 4)
        self.repeated: list[int] = []
        self.worded: set[int] = set()  # rows of text, which are a footer if they stand last

    def __len__(self) -> int:
        return len(self.values) // len(self.picks)

    def read(self, lines: Iterator[str]) -> Readout:
        number, last = self.layout.first + 1, "\n"
        while block := list(itertools.islice(lines, max(1, _BLOCK_CELLS // len(self.layout.names)))):
            if not self._add_at_once(block):
                self._add_each(block, number)
            number, last = number + len(block), block[-1]
        return self._finish(last)

    def _add_at_once(self, block: list[str]) -> bool:
        """NumPy reads a block several times faster, if every line of it is a plain row."""
        layout, text, columns = self.layout, "".join(block), [pick.column for pick in self.picks]
        marks = {layout.marks[pick.column] for pick in self.picks if pick.decode is None}
        if marks == {","} and layout.separator != "," and "." not in text:
            block = text.replace(",", ".").removesuffix("\n").split("\n")
        elif marks != {"."}:
            return False
        spaced = layout.separator == " "
        cells = len(text.split()) if spaced else text.count(layout.separator) + len(block)
        if (
            '"' in text
            or cells != len(block) * len(layout.names)
            or (spaced and len(layout.numeric) < len(layout.names))
        ):
            return False
        converters: dict[int | str, Callable[[str], float]] = {
            pick.column: pick.decode for pick in self.picks if pick.decode
        }
        if 0 not in layout.numeric:
            converters[0] = functools.partial(self._first_cell, converters.get(0, len))
        used = sorted({0, *columns})
        try:
            delimiter = None if spaced else layout.separator
            rows = np.loadtxt(block, comments=None, delimiter=delimiter, converters=converters, usecols=used, ndmin=2)
        except ValueError:
            return False
        self.values.frombytes(rows[:, np.searchsorted(used, columns)].tobytes())
        return True

    def _first_cell(self, decode: Callable[[str], float], cell: str) -> float:
        if not (cell[:1].isdigit() or self._starts_as_data(cell.strip())):
            raise ValueError(cell)
        return decode(cell)

    def _add_each(self, block: list[str], first: int) -> None:
        layout, width, pairs = self.layout, len(self.layout.names), zip(self.picks, self.parsers, strict=True)
        quick = [(k, float if layout.marks[k] == "." and not pick.decode else parse) for pick, (k, parse) in pairs]
        for number, line in enumerate(block, first):
            row = layout.split(line)
            if len(row) == width and (row[0][:1].isdigit() or self._starts_as_data(row[0].strip())):
                try:  # nearly every line
                    self.values.extend([parse(row[k]) for k, parse in quick])
                    continue
                except ValueError:
                    pass
            try:
                self._add(line, row)
            except ValueError as error:
                raise ValueError(f"line {number} {error}") from None

    def _starts_as_data(self, first: str) -> bool:
        if not first or first in self.layout.headings or first[0] in "#%":
            return False
        return self.led_by_words or not first[0].isalpha()

    def _add(self, line: str, row: Row) -> None:
        layout = self.layout
        if not "".join(row).strip():
            return
        if self._is_header(line, row) or row[0].strip() in layout.headings:
            if self.repeated[-1:] != [len(self) - 1]:  # a block of several lines is one break
                self.repeated.append(len(self))
                self._add_hole()
        elif is_comment(line):
            if _holds_a_sample(row, layout):
                self._add_hole()
        else:
            aligned = _is_aligned(row, layout)
            # Text where the first number should be, such as "Mean", or a rule.
            worded = row[0].strip(' "')[:1].isalpha() or not any(map(str.isalnum, line))
            aside = not row[0].strip() and not count_numbers(row) and any(map(str.isalpha, line))  # a remark
            if (aside or (worded and not is_missing(row[0]))) and not (aligned and self.led_by_words):
                self.worded.add(len(self))
            if aligned:
                self.values.extend([parse(row[k] if k < len(row) else "") for k, parse in self.parsers])
            else:
                self._add_hole()

    def _add_hole(self) -> None:
        self.values.extend([UNREADABLE] * len(self.picks))

    def _is_header(self, line: str, row: Row) -> bool:
        """Joined logs repeat their header."""
        layout = self.layout
        wanted = {pick.column: layout.names[pick.column] for pick in self.picks if not pick.optional}
        if not all(name and name in line and to_number(name) is None for name in wanted.values()):
            return False
        names = [name.strip() for name in (layout.split(line.lstrip("#% ")) if is_comment(line) else row)]
        if not all(name in names for name in wanted.values()):
            return False
        if all(names[k : k + 1] == [name] for k, name in wanted.items()):
            return True
        if len(names) >= layout.shortest and not is_comment(line):
            raise ValueError("is a header with the columns in another order; save the parts as separate logs")
        return False

    def _finish(self, last_line: str) -> Readout:
        rows = len(self)
        footer = next(count for count in itertools.count() if rows - count - 1 not in self.worded)
        values = np.frombuffer(self.values).reshape(-1, len(self.picks))[: rows - footer * (footer <= _LONGEST_FOOTER)]
        faults, notes = {_REPEATED: self.repeated}, list(self.layout.notes)
        if not last_line.endswith("\n") and not footer and rows and not is_comment(last_line):
            certain, possible = self._is_cut(self.layout.split(last_line))
            if certain:
                values[-1], faults[_CUT] = UNREADABLE, [rows - 1]
            elif possible:
                notes.append(f"data row {rows} is kept, but may be cut short: it is the last, and has no line end")
        return Readout(values, faults, notes)

    def _is_cut(self, row: Row) -> tuple[bool, bool]:
        """Many whole files lack the last line end, so ask whether the last cell is shorter than all others, or most."""
        k = len(row) - 1
        if k not in (pick.column for pick in self.picks if pick.decode is None) or is_missing(row[k]):
            return False, False
        others = self.layout.cells[k][:-1] or [row[k]]
        whole = not any(written_length(cell, False) for cell in others)
        length, lengths = written_length(row[k], whole), [written_length(cell, whole) for cell in others]
        return length < min(lengths), length < statistics.mode(lengths)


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
    if not layout.grid and "".join(row[width:]).strip() and count_numbers(row) > 1:
        raise ValueError(f"has {len(row)} cells where the others have {width}; mend or remove it")
    return True


def _parser(layout: TableLayout, pick: Pick) -> Callable[[str], float]:
    k = pick.column
    mark, textual = layout.marks[k], 2 * count_numbers(layout.cells[k]) < len(layout.cells[k])

    def parse(cell: str) -> float:
        if not cell.strip():
            return BLANK
        try:
            value = to_number(cell, mark)
        except AmbiguousNumber:
            if pick.optional:
                return UNREADABLE
            raise ValueError(
                f"has {cell.strip()!r}, which could be a fraction or thousands; "
                "save the log with decimal points and no thousands separators"
            ) from None
        if value is not None:
            return value
        if is_missing(cell):
            return UNREADABLE if is_error(cell) else BLANK
        if textual and not pick.optional:
            name = repr(layout.names[k]) if layout.names[k] else k + 1
            raise ValueError(f"has the text {cell.strip()[:40]!r} in column {name}, which must hold numbers")
        return UNREADABLE

    return pick.decode or parse

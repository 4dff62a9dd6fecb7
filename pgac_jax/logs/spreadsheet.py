"""Excel and OpenDocument workbooks. A sheet is read as its text would be, with titles, units and footers.

Each kind of workbook has a reader that yields its filled cells. Only .xls has a library that will do. Calamine takes an
error value for a blank, and aborts the process on a distant cell. Openpyxl holds every text and a row's empty cells in
memory, and refuses strict files and unusual styles.
"""

import itertools
from collections.abc import Iterator, Sequence

from .sheet import Cells, Sheet
from .table import LogError, Table, check_size, reading
from .table_layout import SAMPLE_LINES
from .text_table import text_table

_CELL_BYTES = 16  # that a cell takes at least, as text and as a number, even if it is only a gap in its row
_SAMPLE_CELLS = 500_000
_WIDEST_GAP = 100  # empty columns; more are not counted, or one distant remark would widen every row


def sheet_tables(sheets: Sequence[Sheet], wanted: Sequence[str]) -> list[Table]:
    """A table for each visible sheet that has rows of numbers."""
    tables, faults = [], []
    unread = [f"sheet {sheet.name!r} is hidden, and is read only once you show it" for sheet in sheets if sheet.hidden]
    for sheet in sheets:
        try:
            if not sheet.hidden and (table := _table(sheet, wanted)):
                tables.append(table)
        except ValueError as error:
            (unread if isinstance(error, LogError) else faults).append(f"sheet {sheet.name!r}: {error}")
    if not tables:
        raise ValueError("; ".join([*unread[:3], *faults[:3]]) or "the file holds no data")
    return [table._replace(unread=unread[:3]) for table in tables]


def _table(sheet: Sheet, wanted: Sequence[str]) -> Table | None:
    """The first rows settle the columns, which count from the leftmost that has a value."""
    rows, sample, size = _rows(sheet), [], 0
    for row in itertools.islice(rows, SAMPLE_LINES):
        sample.append(row)
        if (size := size + len(row[2])) > _SAMPLE_CELLS:
            break
    if not sample:
        return None
    whole = next(rows, None) is None
    filled = sorted({k for *_, cells in sample for k in cells})
    spans = zip(filled, [*filled[1:], filled[-1] + 1], strict=True)
    columns = [k for start, end in spans for k in range(start, min(end, start + 1 + _WIDEST_GAP))]
    check_size(_CELL_BYTES * len(columns) * sum(count for _, count, _ in sample))

    def lines() -> Iterator[str]:
        size, following = 0, 0
        for index, count, cells in sample if whole else _rows(sheet):
            # The first blank rows keep the line numbers right.
            yield from itertools.repeat("\n", min(index, SAMPLE_LINES // 2) - following)
            line, following = "\t".join([cells.get(k, "") for k in columns]) + "\n", index + count
            check_size(size := size + count * max(len(line), _CELL_BYTES * len(columns)))
            yield from itertools.repeat(line, count)

    return text_table(lines, wanted, "\t", grid=True)._replace(title=sheet.name)


def _rows(sheet: Sheet) -> Iterator[tuple[int, int, Cells]]:
    with reading("spreadsheet"):
        yield from (row for row in sheet.rows() if row[2])

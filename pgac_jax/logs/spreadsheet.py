"""Excel and OpenDocument workbooks. A sheet is read as its text would be, with titles, units and footers."""

import datetime
import functools
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .table import Table, check_size, reading
from .text_table import text_table

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_CELL_BYTES = 32  # that calamine takes for each cell within a sheet's extent, be it empty or not
_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


def sheet_tables(path: Path, wanted: Sequence[str]) -> list[Table]:
    """A table for each sheet that has rows of numbers."""
    from python_calamine import CalamineWorkbook

    with reading("spreadsheet"), path.open("rb") as file:
        if zipfile.is_zipfile(path):
            _check_unpacked(path)
        workbook = CalamineWorkbook.from_filelike(file)
        sheets = [workbook.get_sheet_by_name(name) for name in workbook.sheet_names]
    tables, faults = [], []
    for sheet in sheets:
        try:
            if sheet.height:
                tables.append(text_table(functools.partial(_lines, sheet), wanted, "\t")._replace(title=sheet.name))
        except ValueError as error:
            faults.append(f"sheet {sheet.name!r}: {error}")
    if not tables:
        raise ValueError("; ".join(faults[:3]) or "the file holds no data")
    return tables


def _check_unpacked(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        cells = 0
        for name in archive.namelist():
            with archive.open(name) as member:
                if extent := _EXTENT.search(member.read(4096)):
                    cells += int(extent[2]) * functools.reduce(lambda k, letter: 26 * k + letter - 64, extent[1], 0)
        check_size(_CELL_BYTES * cells)


def _lines(sheet: "CalamineSheet") -> Iterator[str]:
    for row in sheet.iter_rows():
        yield "\t".join(map(_text, row)) + "\n"


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return " ".join(cell.replace('"', "").split())
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, int | float):
        # Whole numbers are written as such, so that a header of numbers shows, and 1.234 must not pass for thousands.
        return str(int(cell)) if float(cell).is_integer() else f"{cell:.16e}"
    return str(cell)

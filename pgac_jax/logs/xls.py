"""Excel's .xls files, from before 2007."""

import functools
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .sheet import ERROR, Cells, Sheet, formatted_cell, text_cell
from .table import reading


def xls_sheets(path: Path) -> list[Sheet]:
    import xlrd

    options: Any = dict.fromkeys(["on_demand", "ragged_rows", "formatting_info", "ignore_workbook_corruption"], True)

    @functools.lru_cache(maxsize=1)
    def loaded(index: int) -> Any:
        sheet = book.sheet_by_index(index)
        book.unload_sheet(index)
        return sheet

    def written(cell: Any) -> str:
        if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            return formatted_cell(formats.get(cell.xf_index) or "", bool(book.datemode))(cell.value)
        return ERROR if cell.ctype == xlrd.XL_CELL_ERROR else text_cell(str(cell.value))

    def rows(index: int) -> Iterator[tuple[int, int, Cells]]:
        for k, row in enumerate(loaded(index).get_rows()):
            yield k, 1, {column: text for column, cell in enumerate(row) if cell.ctype and (text := written(cell))}

    with reading("spreadsheet"):
        book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO(), **options)
        formats = {k: book.format_map[style.format_key].format_str for k, style in enumerate(book.xf_list)}
        names = enumerate(book.sheet_names())
        return [Sheet(name, bool(loaded(k).visibility), functools.partial(rows, k)) for k, name in names]

"""OpenDocument workbooks, a row at a time. One element may stand for a million equal cells, and stays one here."""

import functools
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from .numerals import is_error
from .sheet import ERROR, MOST_COLUMNS, Cells, Sheet, clock_cell, number_cell, text_cell
from .stamps import DAY
from .table import LONGEST_TEXT, reading
from .xml_stream import EndOfElement, new_parser, parsed

_CONTENT = "content.xml"
_CELLS = ("table:table-cell", "table:covered-table-cell")
_SPACES = ("text:p", "text:s", "text:tab", "text:line-break")
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


def ods_sheets(path: Path) -> list[Sheet]:
    sheets, hiding, style = deque[Sheet](), set(), ""

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal style
        if tag == "style:style":
            style = attributes.get("style:name", "")
        elif tag == "style:table-properties" and attributes.get("table:display") == "false":
            hiding.add(style)
        elif tag == "table:table" and "table:name" in attributes:
            rows = functools.partial(_rows, path, parser.CurrentByteIndex)
            sheets.append(Sheet(attributes["table:name"], attributes.get("table:style-name") in hiding, rows))

    parser = new_parser(start)
    with reading("spreadsheet"):
        return list(parsed(path, _CONTENT, parser, sheets))


def _rows(path: Path, offset: int) -> Iterator[tuple[int, int, Cells]]:
    sheet = _Reader()
    return parsed(path, _CONTENT, new_parser(sheet.start, sheet.end, sheet.add), sheet.rows, offset)


class _Reader:
    def __init__(self) -> None:
        self.rows, self.cells, self.cell = deque[tuple[int, int, Cells]](), Cells(), dict[str, str]()
        self.row, self.count, self.column, self.text = 0, 1, 0, ""
        self.aside = 0  # the depth within a comment or a drawing, whose text is not the cell's

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if self.aside or tag.startswith(("office:annotation", "draw:")):
            self.aside += 1
        elif tag in _CELLS:
            self.cell, self.text = attributes, ""
        elif tag in _SPACES:
            self.add(" ")
        elif tag == "table:table-row":
            self.cells, self.column, self.count = {}, 0, int(attributes.get("table:number-rows-repeated", 1))

    def add(self, text: str) -> None:
        if not self.aside and len(self.text) < LONGEST_TEXT:
            self.text += text

    def end(self, tag: str) -> None:
        if self.aside:
            self.aside -= 1
        elif tag in _CELLS:
            first, self.column = self.column, self.column + int(self.cell.get("table:number-columns-repeated", 1))
            if value := _cell(self.cell, self.text):
                self.cells.update(dict.fromkeys(range(first, min(self.column, MOST_COLUMNS)), value))
        elif tag == "table:table-row":
            self.rows.append((self.row, self.count, self.cells))
            self.row += self.count
        elif tag == "table:table":
            raise EndOfElement


def _cell(attributes: dict[str, str], text: str) -> str:
    # Some programs store a failed formula as the number 0, and show the error only in its text.
    failed = "table:formula" in attributes and is_error(text)
    if failed or "error" in (attributes.get("calcext:value-type"), attributes.get("office:value-type")):
        return ERROR
    if "office:value" in attributes:
        return number_cell(float(attributes["office:value"]))
    if "office:boolean-value" in attributes:
        return str(int(attributes["office:boolean-value"].lower() == "true"))
    if duration := _DURATION.fullmatch(attributes.get("office:time-value", "")):
        parts = zip(duration.groups()[1:], (DAY, 3600, 60, 1), strict=True)
        return clock_cell(int(duration[1] + "1") * sum(float(part or 0) * unit for part, unit in parts))
    return text_cell(attributes.get("office:date-value") or attributes.get("office:string-value") or text)

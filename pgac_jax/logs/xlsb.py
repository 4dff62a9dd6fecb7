"""Excel's binary .xlsb files, a row at a time. They are laid out as .xlsx files are, with records in place of XML."""

import functools
import struct
import zipfile
from collections.abc import Callable, Container, Iterator
from pathlib import Path

from .sheet import DATE_FORMATS, ERROR, MOST_COLUMNS, Cells, SharedTexts, Sheet, formatted_cell, number_cell, text_cell
from .table import check_size, reading
from .xlsx import linked_members

# The types of the records, as in Microsoft's specification [MS-XLSB].
_ROW, _BLANK, _PACKED, _SHARED, _SHARED_TEXT, _FORMAT, _STYLE, _RICH_TEXT = 0, 1, 2, 7, 19, 44, 47, 62
_BOOK, _SHEET, _CELL_STYLES = 153, 156, 617
_ERRORS, _BOOLEANS, _REALS, _TEXTS = (3, 11), (4, 10), (5, 9), (6, 8)  # as typed, and as a formula's result
_CELLS = {_BLANK, _PACKED, _SHARED, _RICH_TEXT, *_ERRORS, *_BOOLEANS, *_REALS, *_TEXTS}
_NEXT_CELLS = {kind + 11: kind for kind in range(1, 8)}  # leave out the column, which is the one after the last
_BLOCK = 1 << 17  # bytes, which hold the longest text
_LONGEST_HEAD = 6  # bytes, for a record's type and size


def xlsb_sheets(path: Path) -> list[Sheet]:
    with reading("spreadsheet"):
        members, linked = linked_members(path, "workbook.bin")
        book = list(_records(path, members["xl/workbook.bin"], (_BOOK, _SHEET)))
        from_1904 = any(kind == _BOOK and data[0] & 1 for kind, data in book)
        styles = _styles(path, members["xl/styles.bin"], from_1904) if "xl/styles.bin" in members else {}
        texts = _records(path, members.get("xl/sharedstrings.bin", ""), (_SHARED_TEXT,))
        shared, sheets = SharedTexts(_text(data, 1)[0] for _, data in texts), []
        for data in (data for kind, data in book if kind == _SHEET):
            link, end = _text(data, 8)
            if link in linked:
                rows = functools.partial(_rows, path, linked[link], shared, styles)
                sheets.append(Sheet(_text(data, end)[0], data[0] != 0, rows))
        return sheets


def _records(path: Path, member: str, kinds: Container[int]) -> Iterator[tuple[int, bytes]]:
    """The type and the start of each record of these types."""
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        check_size(archive.getinfo(member).file_size)
        data, at = b"", 0
        while True:
            if at + _BLOCK + _LONGEST_HEAD > len(data) and file.tell() < archive.getinfo(member).file_size:
                file.seek(max(at - len(data), 0), 1)
                data, at = data[at:] + file.read(4 * _BLOCK), 0
            if at >= len(data):
                return
            kind, at = _number(data, at)
            size, at = _number(data, at)
            if kind in kinds:
                yield kind, data[at : at + size]
            at += size


def _number(data: bytes, at: int) -> tuple[int, int]:
    """Seven bits to a byte; the eighth says that another follows."""
    value = 0
    for k in range(4):
        value |= (data[at + k] & 0x7F) << 7 * k
        if data[at + k] < 0x80:
            return value, at + k + 1
    raise ValueError("a record has no size")


def _text(data: bytes, at: int) -> tuple[str, int]:
    end = at + 4 + 2 * max(struct.unpack_from("<i", data, at)[0], 0)
    return data[at + 4 : end].decode("utf-16-le", "replace"), end


def _styles(path: Path, member: str, from_1904: bool) -> dict[int, Callable[[float], str]]:
    codes, styles = dict(DATE_FORMATS), {}
    for kind, data in _records(path, member, (_FORMAT, _STYLE, _CELL_STYLES)):
        if kind == _FORMAT:
            codes[int.from_bytes(data[:2], "little")] = _text(data, 2)[0]
        elif kind == _CELL_STYLES:  # those before it were named styles
            styles = {}
        else:
            styles[len(styles)] = formatted_cell(codes.get(int.from_bytes(data[2:4], "little"), ""), from_1904)
    return styles


def _rows(
    path: Path, member: str, shared: SharedTexts, styles: dict[int, Callable[[float], str]]
) -> Iterator[tuple[int, int, Cells]]:
    row, cells, index = 0, Cells(), -1
    for kind, data in _records(path, member, {_ROW, *_CELLS, *_NEXT_CELLS}):
        if kind in _NEXT_CELLS:
            kind, data = _NEXT_CELLS[kind], struct.pack("<I", index + 1) + data
        index = int.from_bytes(data[:4], "little")
        if kind == _ROW:
            yield row, 1, cells
            row, cells, index = index, Cells(), -1
        elif kind != _BLANK and index < MOST_COLUMNS:
            value = _value(kind, data, shared)
            if not isinstance(value, str):
                value = styles.get(int.from_bytes(data[4:7], "little"), number_cell)(value)
            if value:
                cells[index] = value
    yield row, 1, cells


def _value(kind: int, data: bytes, shared: SharedTexts) -> float | str:
    if kind in _REALS:
        return struct.unpack_from("<d", data, 8)[0]
    if kind == _PACKED:  # 30 bits of an integer or of a float, which may count hundredths
        (bits,) = struct.unpack_from("<i", data, 8)
        value = bits >> 2 if bits & 2 else struct.unpack("<d", struct.pack("<ii", 0, bits & ~3))[0]
        return value / (100 if bits & 1 else 1)
    if kind == _SHARED:
        return shared[int.from_bytes(data[8:12], "little")]
    if kind in _BOOLEANS:
        return str(data[8])
    return ERROR if kind in _ERRORS else text_cell(_text(data, 9 if kind == _RICH_TEXT else 8)[0])

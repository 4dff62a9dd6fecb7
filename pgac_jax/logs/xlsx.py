"""Excel's .xlsx files, a row at a time."""

import functools
import itertools
import posixpath
import re
import zipfile
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from .sheet import DATE_FORMATS, ERROR, MOST_COLUMNS, Cells, SharedTexts, Sheet, formatted_cell, number_cell, text_cell
from .table import LONGEST_TEXT, reading
from .xml_stream import new_parser, parsed

_EMPTY_CELL = re.compile(rb'<c r="[^<>]*/>')  # only formatted; there may be millions
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_MOST_ELEMENTS = 500_000  # sheets or styles; Excel allows 64,000 styles


def xlsx_sheets(path: Path) -> list[Sheet]:
    with reading("spreadsheet"):
        members, linked = linked_members(path, "workbook.xml")
        book = _elements(path, members["xl/workbook.xml"], "sheet", "workbookPr")
        from_1904 = any(entry.get("date1904") in ("1", "true") for *_, entry in book)
        styles = _styles(path, members["xl/styles.xml"], from_1904) if "xl/styles.xml" in members else {}
        shared = SharedTexts(_texts(path, members.get("xl/sharedstrings.xml", "")))
        return [
            Sheet(
                entry["name"],
                entry.get("state", "visible") != "visible",
                functools.partial(_rows, path, linked[entry["id"]], shared, styles),
            )
            for _, tag, entry in book
            if tag == "sheet" and entry.get("id") in linked
        ]


def linked_members(path: Path, book: str) -> tuple[dict[str, str], dict[str, str]]:
    """The archive's members, by their names in lower case and by the workbook's links to them."""
    with zipfile.ZipFile(path) as archive:
        members = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    links = _elements(path, members[f"xl/_rels/{book}.rels"], "Relationship")
    targets = {link["Id"]: posixpath.normpath(posixpath.join("/xl", link["Target"].lower()))[1:] for *_, link in links}
    return members, {link: members[target] for link, target in targets.items() if target in members}


@functools.lru_cache(maxsize=256)
def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _elements(path: Path, member: str, *tags: str) -> list[tuple[str, str, dict[str, str]]]:
    """The parent, the tag and the attributes of each such element."""
    found, parents = deque[tuple[str, str, dict[str, str]]](), [""]

    def start(name: str, attributes: dict[str, str]) -> None:
        if _local(name) in tags:
            found.append((parents[-1], _local(name), {_local(key): value for key, value in attributes.items()}))
        parents.append(_local(name))

    elements = parsed(path, member, new_parser(start, lambda _: parents.__delitem__(-1)), found)
    return list(itertools.islice(elements, _MOST_ELEMENTS))


def _styles(path: Path, member: str, from_1904: bool) -> dict[str, Callable[[float], str]]:
    """How to write a number in each style."""
    found = _elements(path, member, "numFmt", "xf")
    own = {int(entry["numFmtId"]): entry.get("formatCode", "") for parent, _, entry in found if parent == "numFmts"}
    codes = DATE_FORMATS | own
    used = (int(entry.get("numFmtId", 0)) for parent, _, entry in found if parent == "cellXfs")
    return {str(k): formatted_cell(codes.get(number, ""), from_1904) for k, number in enumerate(used)}


class _Text:
    """The text of a cell or of a shared string, without its formula and its phonetic reading."""

    def __init__(self) -> None:
        self.value, self.taking, self.phonetic = "", False, False

    def enter(self, tag: str) -> None:
        self.phonetic |= tag == "rPh"
        self.taking = tag in ("v", "t") and not self.phonetic

    def add(self, text: str) -> None:
        if self.taking and len(self.value) < LONGEST_TEXT:
            self.value += text

    def take(self) -> str:
        value, self.value, self.phonetic = self.value, "", False
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value) if "_x" in value else value


def _texts(path: Path, member: str) -> Iterator[str]:
    texts, text = deque[str](), _Text()

    def end(name: str) -> None:
        text.taking = False
        if _local(name) == "si":
            texts.append(text.take())

    return parsed(path, member, new_parser(lambda name, _: text.enter(_local(name)), end, text.add), texts)


@functools.lru_cache(maxsize=MOST_COLUMNS)
def _column(letters: str) -> int:
    return functools.reduce(lambda k, letter: 26 * k + ord(letter) - 64, letters.upper(), 0) - 1


def _rows(
    path: Path, member: str, shared: SharedTexts, styles: dict[str, Callable[[float], str]]
) -> Iterator[tuple[int, int, Cells]]:
    rows, text, cells, cell, row, column = deque[tuple[int, int, Cells]](), _Text(), Cells(), dict[str, str](), -1, -1

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal cell, cells, row, column
        if (tag := _local(name)) == "c":
            cell = attributes
            column = _column(cell["r"].rstrip("0123456789")) if "r" in cell else column + 1
        elif tag == "row":
            cells, row, column = {}, int(attributes.get("r", row + 2)) - 1, -1
        else:
            text.enter(tag)

    def end(name: str) -> None:
        text.taking = False
        if (tag := _local(name)) == "c":
            if (value := text.take()) and column < MOST_COLUMNS and (value := _cell(value, cell, shared, styles)):
                cells[column] = value
        elif tag == "row":
            rows.append((row, 1, cells))

    return parsed(path, member, new_parser(start, end, text.add), rows, ignored=_EMPTY_CELL)


def _cell(
    value: str, attributes: dict[str, str], shared: SharedTexts, styles: dict[str, Callable[[float], str]]
) -> str:
    kind = attributes.get("t", "n")
    if kind == "n":
        try:
            return styles.get(attributes.get("s", "0"), number_cell)(float(value))
        except ValueError:
            pass
    return shared[int(value)] if kind == "s" else ERROR if kind == "e" else text_cell(value)

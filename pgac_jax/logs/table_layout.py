"""How a text table is laid out, judged from its first lines: separator, header, first row and decimal marks."""

import csv
import re
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .columns import Column, is_numbered, matches
from .numerals import decimal_marks, is_missing, may_be_thousands, to_number

Row = list[str]
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\d\S*(?: [AP]M)?|\S+)')
_COMMENT = "#%"


class TableLayout(NamedTuple):
    split: Callable[[str], Row]
    separator: str  # a space stands for any run of white space
    first: int  # the index of the first line of data
    names: list[str]  # empty strings where there is no header
    numeric: list[int]  # the columns that hold numbers
    marks: list[str]  # each column's decimal mark; ? where it is in doubt
    shortest: int  # the cells that a row needs
    cells: list[list[str]]  # a sample of each column


def is_comment(line: str) -> bool:
    """A row that starts with a spreadsheet's #N/A is no comment."""
    line = line.lstrip()
    return line.startswith(tuple(_COMMENT)) and not re.match(r"#(N/A|[A-Z/0]+[!?])[,;\t]", line)


def detect_layout(lines: Sequence[str], wanted: Sequence[Column]) -> TableLayout:
    body = [line for line in lines if line.strip(" \t\r\n,;|") and not is_comment(line)]
    body = body[len(body) // 2 :]
    if not body:
        raise ValueError("the file holds no data")
    separator = _separator(body[-50:])
    split = _splitter(separator, plain=all(line.split() == _words(line) for line in body))
    rows = [_trimmed(split(line)) for line in body]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    cells = [[row[k] for row in rows if k < len(row) and not is_missing(row[k])] for k in range(max(map(len, rows)))]
    numeric = [k for k, column in enumerate(cells[:width]) if 2 * count_numbers(column) > len(column)]
    if len(numeric) < 2:
        raise ValueError("found no rows with two numbers, separated by commas, semicolons, tabs or spaces")

    # A logger may often leave out its last cells; a rare short row is a garbled one.
    usual = [length for length, count in Counter(map(len, rows)).items() if count > max(1, len(rows) // 10)]
    shortest = min(numeric[-1] + 1, *([] if separator == " " else usual), width)
    first = _first_row([[] if is_comment(line) else split(line) for line in lines], numeric, shortest)
    names = _header(lines[:first], separator, width, numeric, [str(c) for c in wanted if not is_numbered(c)])
    if not names and separator == "," and not any(decimal_marks(column) for column in cells):
        _refuse_split_decimals(lines[:first], width, cells)
    names += [""] * (max(width, len(cells) * (separator != " ")) - len(names))
    cells += [[]] * (len(names) - len(cells))
    return TableLayout(split, separator, first, names, numeric, _marks(cells, numeric, separator), shortest, cells)


def _marks(cells: list[list[str]], numeric: list[int], separator: str) -> list[str]:
    """A column's own cells decide; failing that the other columns', and then the separator."""
    proven = [decimal_marks(column) for column in cells]
    commas = separator == ";" and any("," in cell for k in numeric for cell in cells[k])
    usual = _only(set().union(*proven), "," if commas else ".")
    doubtful = [not any(proven) and may_be_thousands(column) for column in cells]
    return ["?" if doubt else _only(own, usual) for own, doubt in zip(proven, doubtful, strict=True)]


def _only(marks: set[str], default: str) -> str:
    return min(marks) if len(marks) == 1 else default


def _separator(lines: Sequence[str]) -> str:
    def score(separator: str) -> tuple[float, float]:
        rows = [_trimmed(_splitter(separator)(line)) for line in lines]
        return statistics.median(map(count_numbers, rows)), statistics.median(map(len, rows))

    # Commas and spaces also stand inside numbers and dates; the other separators do not.
    for separator in ";\t|":
        if score(separator)[0] >= 2:
            return separator
    return max(", ", key=lambda separator: 3 * score(separator)[0] - score(separator)[1])


def _splitter(separator: str, plain: bool = False) -> Callable[[str], Row]:
    if separator == " ":
        return str.split if plain else _words

    def split(line: str) -> Row:
        if '"' not in line:
            return line.split(separator)
        return next(csv.reader([line.rstrip("\r\n")], delimiter=separator, skipinitialspace=True))

    return split


def _words(line: str) -> Row:
    return [quoted or plain for quoted, plain in _WORD.findall(line)]


def _trimmed(row: Row) -> Row:
    row = [cell.strip() for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def count_numbers(cells: Sequence[str]) -> int:
    return sum(to_number(cell) is not None for cell in cells)


def _first_row(rows: Sequence[Row], numeric: list[int], shortest: int) -> int:
    """The first of three whole rows of numbers running, or of the incomplete ones just above them."""

    def is_incomplete(row: Row) -> bool:
        cells = [row[k] for k in numeric if k < len(row) and not is_missing(row[k])]
        return 0 < count_numbers(cells) == len(cells)

    def is_data(row: Row) -> bool:
        cells = [row[k] for k in numeric if k < len(row) and not is_missing(row[k])]
        return len(row) >= shortest and 2 * count_numbers(cells) > len(cells)

    filled = [(index, is_data(row)) for index, row in enumerate(rows) if _trimmed(row)]
    place = next((k for k in range(len(filled)) if all(data for _, data in filled[k : k + 3])), None)
    if place is None:
        raise ValueError("found no rows of numbers")
    while place and is_incomplete(rows[filled[place - 1][0]]):
        place -= 1
    # A frame without column names is saved under the header 0, 1, 2 …
    cells = [cell for cell in _trimmed(rows[filled[place][0]]) if cell]
    counting = len(cells) > 2 and any(cells == [str(k + i) for k in range(len(cells))] for i in (0, 1))
    return filled[place][0] + (counting and any(decimal_marks(rows[k]) for k, _ in filled[place + 1 : place + 2]))


def _header(lines: Sequence[str], separator: str, width: int, numeric: list[int], wanted: list[str]) -> list[str]:
    """The line that has the wanted names; failing that, the top of the full lines above the data, past any units."""
    candidates = [_names(line, separator, width) for line in reversed(lines) if line.strip(" \t\r\n,;|")]
    full = [2 * sum(k < len(names) and bool(names[k]) for k in numeric) > len(numeric) for names in candidates]
    fitting = [names for names, is_full in zip(candidates, full, strict=True) if is_full and len(names) > numeric[-1]]
    hits = [sum(bool(matches(name, names)) for name in wanted) for names in fitting]
    if any(hits):
        return fitting[hits.index(max(hits))]
    for names in candidates:
        if wanted and all(matches(name, names) for name in wanted):
            advice = "; decimal commas need another separator" if separator == "," and len(names) < width else ""
            raise ValueError(f"the header has {len(names)} names but the rows have {width} cells{advice}")
    if wanted and separator == " " and not fitting and candidates:
        raise ValueError(f"the header does not split into {width} names; give the columns by number, from 1")
    return next((names for names in fitting[1::-1] if len(names) == width), fitting[0] if fitting else [])


def _names(line: str, separator: str, width: int) -> Row:
    line = line.strip("\r\n")
    bare = line.lstrip().lstrip(_COMMENT) if is_comment(line) else line
    if separator != " ":
        names = _trimmed(_splitter(separator)(bare))
        # A lone # is the name of a column of row numbers.
        return names if len(names) >= width or len(_words(bare)) != width or separator in bare else _words(bare)
    with_units = re.findall(r"\S+(?: +[(\[][^)\]]*[)\]])?", bare)
    forms = (_words(bare), _words(line), re.split(r"\s{2,}|\t", bare.strip()), with_units, _trimmed(bare.split(",")))
    return next((names for names in forms if len(names) == width), [])


def _refuse_split_decimals(lines: Sequence[str], width: int, cells: list[list[str]]) -> None:
    above = [_trimmed(line.split(",")) for line in lines if line.strip()]
    if above and width / 2 <= len(above[-1]) < width and len(above[-1]) > 1:
        raise ValueError(
            f"the header has {len(above[-1])} names but the rows have {width} cells; "
            "decimal commas need another separator"
        )
    if any(re.fullmatch(r"0\d+", cell) for column in cells[1:] for cell in column):
        raise ValueError("all numbers are whole and some start with 0; decimal commas need another separator")

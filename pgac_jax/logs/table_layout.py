"""How a text table is laid out, judged from its first lines: separator, header, first row and decimal marks."""

import csv
import random
import re
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .columns import TAG_NAME, VALUE_NAME, matches
from .numerals import decimal_marks, is_missing, may_be_thousands, to_number, unit_of, usual_unit
from .stamps import is_stamp
from .text import fold

Row = list[str]
SAMPLE_LINES = 20_000
_JUDGED_LINES = 500
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\w+[-/.]\d+ \d+:\d\S*(?: [AP]M)?|\S+)')
_COMMENT = "#%"
_FILLER = " \t\r\n,;|"


class TableLayout(NamedTuple):
    split: Callable[[str], Row]  # also takes off each column's unit
    separator: str  # a space stands for any run of white space
    first: int  # the index of the first line of data
    names: list[str]  # empty strings where there is no header
    numeric: list[int]  # the columns that hold numbers
    marks: list[str]  # each column's decimal mark; ? where it is in doubt
    shortest: int  # the cells that a row needs
    cells: list[list[str]]  # a sample of each column
    headings: set[str]  # the first cells of the lines above the data
    notes: list[str]
    grid: bool = False  # whether the cells cannot have slipped out of their columns, as in a sheet


def is_comment(line: str) -> bool:
    """A row that starts with a spreadsheet's #N/A is no comment."""
    line = line.lstrip()
    return line.startswith(tuple(_COMMENT)) and not re.match(r"#(N/A|[A-Z/0]+[!?])[,;\t]", line)


def detect_layout(lines: Sequence[str], wanted: Sequence[str], separator: str | None = None) -> TableLayout:
    """`wanted` is the names that the header should have."""
    start, expected = _find_header(lines, wanted)
    separator = separator or detect_separator(lines[start:] or lines)
    body = _body(lines, start, separator)
    split = _splitter(separator, plain=all(line.split() == _words(line) for line in body))
    split = _without_units(split, [usual_unit(column) for column in _columns([split(line) for line in body])])
    rows = [_trimmed(split(line)) for line in body]
    width, cells = Counter(map(len, rows)).most_common(1)[0][0], _columns(rows)
    numeric = [k for k, column in enumerate(cells) if 2 * count_numbers(column) > len(column)]
    numeric = [k for k in numeric if k < width] or numeric
    if not numeric:
        raise ValueError(_no_rows(lines))

    # A logger may often leave out its last cells; a rare short row is a garbled one.
    usual = [length for length, count in Counter(map(len, rows)).items() if count > max(1, len(rows) // 10)]
    shortest = min(numeric[-1] + 1, *([] if separator == " " else usual), width)
    table = [[] if is_comment(line) else split(line) for line in lines]
    first = _first_row(table, start, numeric, shortest)
    numbered = not start and _is_header_of_numbers(table[first], table[:first], numeric, cells)
    notes = [f"line {first + 1} holds numbers, but is taken for a header"] * numbered
    names = _header(lines[: first + numbered], separator, width, numeric, wanted, expected)
    if not names and separator == "," and not any(decimal_marks(column) for column in cells):
        _refuse_split_decimals(lines[:first], width, cells)
    if "0" in names[:2] and numbered:  # a frame's columns without names, which go by position like any such
        names, notes = [], [f"{notes[0]}; the columns count from 1"]
    names += [""] * (max(width, len(cells) * (separator != " ")) - len(names))
    cells += [[]] * (len(names) - len(cells))
    first += numbered
    headings = {row[0].strip() for row in table[:first] if row and not _count_values(row[:1])}
    headings = {cell for cell in headings if not is_missing(cell)} - set(cells[0] if 0 not in numeric else ())
    marks = _marks(cells, numeric, separator)
    return TableLayout(split, separator, first, names, numeric, marks, shortest, cells, headings, notes)


def _find_header(lines: Sequence[str], wanted: Sequence[str]) -> tuple[int, Sequence[str]]:
    """The index after the first line that names the wanted columns or a tag and a value, else 0; and the names."""
    words = [fold(wanted[0]).split(" ")[0], "val"] if len(wanted) > 1 else []
    tagged = None
    for index, line in enumerate(lines):
        if any(word in line.casefold() for word in words):
            cells = [_unquoted(cell) for cell in re.split(r"[,;\t|]", line.lstrip("#% "))]
            cells = cells if len(cells) > 1 else _words(cells[0])
            if _count_values(cells):
                continue
            if all(matches(name, cells) for name in wanted):
                return index + 1, wanted
            if len(cells) > 2 and all(any(map(name.fullmatch, cells)) for name in (TAG_NAME, VALUE_NAME)):
                tagged = tagged or (index + 1, cells)
    return tagged or (0, wanted)


def _unquoted(cell: str) -> str:
    """A quote at the end alone may be a name's sign for inches."""
    cell = cell.strip(" \n")
    return cell[1:].removesuffix('"').replace('""', '"').strip() if cell.startswith('"') else cell


def _body(lines: Sequence[str], start: int, separator: str) -> list[str]:
    """Lines that are likely to be data: some from the later half of those that hold two values."""
    split = _splitter(separator)
    filled = [line for line in lines[start:] if line.strip(_FILLER) and not is_comment(line)]
    if len(filled) > 2 * _JUDGED_LINES:  # at random, since rows may take turns
        drawn = random.Random(0).sample(range(len(filled) - 50), 2 * _JUDGED_LINES - 50)
        filled = [filled[k] for k in sorted(drawn)] + filled[-50:]
    body = [line for line in filled if _count_values(split(line)) >= 2]
    if not body:
        raise ValueError(_no_rows(lines))
    return body[len(body) // 2 :]


def _no_rows(lines: Sequence[str]) -> str:
    filled = [line for line in lines if line.strip(_FILLER)]
    if not filled:
        return "the file holds no data"
    last = re.split(r"[,;\t|]", filled[-1].strip())
    if len(filled) < 4 and max(len(last), len(filled[-1].split())) > 1 and not _count_values(last):
        return "the file has a header but no rows"
    where = f" in the first {len(lines):,} lines" * (len(lines) > 2 * _JUDGED_LINES)
    return f"found no rows with two numbers{where}, separated by commas, semicolons, tabs or spaces"


def _columns(rows: Sequence[Row]) -> list[list[str]]:
    width = max(len(_trimmed(row)) for row in rows)
    return [[row[k].strip() for row in rows if k < len(row) and not is_missing(row[k])] for k in range(width)]


def _without_units(split: Callable[[str], Row], units: Sequence[str]) -> Callable[[str], Row]:
    places = [(k, unit) for k, unit in enumerate(units) if unit]

    def bare(line: str) -> Row:
        row = split(line)
        for k, unit in places:
            if k < len(row):
                row[k] = row[k].rstrip().removesuffix(unit)
        return row

    return bare if places else split


def _marks(cells: list[list[str]], numeric: list[int], separator: str) -> list[str]:
    """A column's own cells decide; failing that the other columns', and then the separator."""
    proven = [decimal_marks(column) for column in cells]
    commas = separator == ";" and any("," in cell for k in numeric for cell in cells[k])
    usual = _only(set().union(*proven), "," if commas else ".")
    doubtful = [not any(proven) and may_be_thousands(column) for column in cells]
    return ["?" if doubt else _only(own, usual) for own, doubt in zip(proven, doubtful, strict=True)]


def _only(marks: set[str], default: str) -> str:
    return min(marks) if len(marks) == 1 else default


def detect_separator(lines: Sequence[str]) -> str:
    """Judged from the last lines that have digits."""
    lines = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    lines = lines[len(lines) // 2 :][-50:] or [""]

    def score(separator: str) -> tuple[float, float]:
        rows = [_trimmed(_splitter(separator)(line)) for line in lines]
        return statistics.median(map(_count_values, rows)), statistics.median(map(len, rows))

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
        try:
            return next(csv.reader([line.rstrip("\r\n")], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"a line cannot be split into cells: {error}") from None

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


def _count_values(cells: Sequence[str]) -> int:
    return sum(to_number(cell) is not None or bool(unit_of(cell)) or is_stamp(cell) for cell in cells)


def _first_row(rows: Sequence[Row], start: int, numeric: list[int], shortest: int) -> int:
    """The first of three rows of numbers running, or of the incomplete and dirty ones just above them."""
    filled = [index for index in range(start, len(rows)) if "".join(rows[index]).strip()]

    def entries(place: int) -> Row:
        row = rows[filled[place]]
        return [row[k] for k in numeric if k < len(row) and not is_missing(row[k])]

    def is_data(place: int) -> bool:
        return len(rows[filled[place]]) >= shortest and 2 * count_numbers(entries(place)) > len(entries(place))

    def is_clean(place: int) -> bool:
        return 0 < count_numbers(entries(place)) == len(entries(place))

    def is_spoilt(place: int) -> bool:
        row = rows[filled[place]]
        above = rows[filled[place - 1]] if place else []
        under_header = (start > 0 and not place) or (len(_trimmed(above)) >= shortest and not _count_values(above))
        signs = under_header, _count_values(row[:1]) > 0, count_numbers(entries(place)) > 0 or not entries(place)
        return len(row) >= shortest and _count_values(row) > 0 and sum(signs) >= 2

    # Settings above the data, such as "Delta_X 0.5 0.5", may look like rows, but none of them is clean.
    for place in filter(is_clean, range(len(filled))):
        if all(map(is_data, range(place, min(place + 3, len(filled))))):
            while place and (is_clean(place - 1) or is_data(place - 1) or is_spoilt(place - 1)):
                place -= 1
            return filled[place]
    raise ValueError("found no three rows of numbers running")


def _is_header_of_numbers(row: Row, above: Sequence[Row], numeric: list[int], cells: list[list[str]]) -> bool:
    """Such as 0,1,2 over a frame without names, or Time,101,102 over numbered channels."""
    if any(len(_trimmed(line)) > numeric[-1] and not _count_values(line) for line in above[-2:]):
        return False
    numbers = {k: row[k].strip() for k in numeric if k < len(row) and to_number(row[k]) is not None}
    if not numbers or not all(map(str.isdecimal, numbers.values())):
        return False
    first = row[0].strip()
    if _count_values(cells[0][-1:]) and not is_missing(first) and not _count_values([first]):
        return len(set(numbers.values())) == len(numbers)

    def stands_out(k: int) -> bool:
        values = [value for cell in cells[k] if (value := to_number(cell)) is not None]
        width = max(values) - min(values)
        outside = not min(values) - width <= int(numbers[k]) <= max(values) + width
        return outside or not any(cell.lstrip("-").isdecimal() for cell in cells[k])

    counting = len(numbers) > 1 and len({int(cell) - k for k, cell in numbers.items()}) == 1
    return counting and any(map(stands_out, list(numbers)[1:]))


def _header(
    lines: Sequence[str], separator: str, width: int, numeric: list[int], wanted: Sequence[str], expected: Sequence[str]
) -> list[str]:
    """The line that has the wanted names; failing that, the top of the full lines above the data, past any units."""
    candidates = [_names(line, separator, width) for line in reversed(lines) if line.strip(_FILLER)]
    full = [2 * sum(k < len(names) and bool(names[k]) for k in numeric) > len(numeric) for names in candidates]
    fitting = [names for names, is_full in zip(candidates, full, strict=True) if is_full and len(names) > numeric[-1]]
    hits = [sum(bool(matches(name, names)) for name in {*wanted, *expected}) for names in fitting]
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

"""Numbers as they stand in a log."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

_MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "null", "none", "missing", "<na>", "nat"}
_SPELLINGS = str.maketrans({"\u2212": "-", "\u2013": "-", "D": "e", "d": "e", "’": "'"})
_SPREADSHEET_ERROR = re.compile(r"#+|#(n/a|nv|[\w/]+[!?])|err:\d{3}")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d*)?")
_WITH_UNIT = re.compile(
    r"\s*[-+\u2212]?[\d.,]*\d(?:[eE][-+]?\d+)?\s*(?![eEdD][-+]?\d)((?:[^\W\d_]|[%°*])[\w%°/^·]{0,7})\s*"
)


class AmbiguousNumber(ValueError):
    """Such as 1,234 among numbers with decimal points."""


def is_missing(cell: str) -> bool:
    """Empty, or a usual word for no value, spreadsheet errors such as #N/A included."""
    cell = cell.strip().casefold()
    return cell in _MISSING or _SPREADSHEET_ERROR.fullmatch(cell) is not None


def is_error(cell: str) -> bool:
    """What a spreadsheet shows for a formula that failed."""
    return _SPREADSHEET_ERROR.fullmatch(cell.strip().casefold()) is not None


def to_number(cell: str, mark: str | None = None) -> float | None:
    """The cell's value, or None if it is no number. `mark` is the column's decimal mark, where that is known."""
    if mark is not None and ("," if mark == "." else ".") not in cell and mark != "?" and "_" not in cell:
        try:  # nearly every cell
            return float(cell.replace(",", "."))
        except ValueError:
            pass
    cell = unicodedata.normalize("NFKC", cell).strip().lstrip("'").translate(_SPELLINGS)
    if _EITHER.fullmatch(cell):
        if mark is not None and mark not in cell:
            raise AmbiguousNumber(cell)
    elif grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped["group"], "")
    try:
        return None if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove. 1,234 proves none."""
    numbers = (cell.strip() for cell in cells if to_number(cell) is not None and not _EITHER.fullmatch(cell.strip()))
    return {match[1] for cell in numbers if (match := re.search(r"([.,])[^.,]*$", cell)) and cell.count(match[1]) == 1}


def may_be_thousands(cells: Iterable[str]) -> bool:
    """Whether whole numbers such as 947 stand beside ones such as 1,034."""
    cells = [cell.strip() for cell in cells]
    return any(map(_EITHER.fullmatch, cells)) and any(re.fullmatch(r"[+-]?\d{3}", cell) for cell in cells)


def unit_of(cell: str) -> str:
    """What follows the number in a cell such as 40.5 °C; nothing if the cell is of another kind."""
    return match[1] if (match := _WITH_UNIT.fullmatch(cell)) else ""


def usual_unit(cells: Sequence[str]) -> str:
    """The unit of most of a column. A cell in another one, such as mV among V, must not pass for a number."""
    unit, count = max(Counter(map(unit_of, cells)).items(), key=lambda item: item[1], default=("", 0))
    return unit if 2 * count > len(cells) else ""


def written_length(cell: str, whole: bool) -> int:
    """The characters from the decimal mark on, or all of them in a column of whole numbers."""
    cell = cell.strip().lstrip("+-")
    return len(cell) if whole else len(cell.lstrip("0123456789"))

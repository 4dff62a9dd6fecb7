"""Numbers as they stand in a log."""

import re
import unicodedata
from collections.abc import Iterable

_MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "null", "none", "missing"}
_SPELLINGS = str.maketrans({"\u2212": "-", "\u2013": "-", "D": "e", "d": "e", "’": "'"})
_SPREADSHEET_ERROR = re.compile(r"#+|#(n/a|nv|[\w/]+[!?])")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d*)?")


class AmbiguousNumber(ValueError):
    """Such as 1,234 among numbers with decimal points."""


def is_missing(cell: str) -> bool:
    """Empty, or a usual word for no value, spreadsheet errors such as #N/A included."""
    cell = cell.strip().casefold()
    return cell in _MISSING or _SPREADSHEET_ERROR.fullmatch(cell) is not None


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

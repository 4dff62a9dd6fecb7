"""A study's rows, for a file and for the terminal."""

import csv
import io
from typing import Any

from ..display.text import printable
from ..engine.summary import Row, statistics, summary_table

__all__ = ["Row", "as_csv", "statistics", "summary_table"]


def as_csv(rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        if not isinstance(value, str):
            return "" if value is None else f"{value:.10g}"
        # A spreadsheet would run text that starts like a formula, unless an apostrophe comes first.
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])
    return text.getvalue()

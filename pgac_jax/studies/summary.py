"""A study's statistics as rows, for a file and for the terminal. What a controller has no value of is None."""

import csv
import io
import itertools
from typing import Any, TypeAlias

import numpy as np

from ..display.tables import percent, quantile, share_with_interval, table
from ..display.text import printable
from ..engine.intervals import Interval, amount
from ..engine.study import Study

Row: TypeAlias = dict[str, Any]
_LEVELS = {"gap_q10": 0.1, "gap_q25": 0.25, "gap_median": 0.5, "gap_q75": 0.75, "gap_q90": 0.9}
_REGRET_LEVELS = {"regret_q25": 0.25, "regret_median": 0.5, "regret_q75": 0.75}
_COUNTS = ("shortened", "fallbacks", "kept", "low_excitation")


def statistics(study: Study) -> Row:
    stable = None if study.always_stable is None else Interval(*share_with_interval(study.always_stable))
    return {
        "trials": len(study.mean_cost),
        **_columns("always_stable", stable),
        "ends_stable": None if study.ends_stable is None else float(study.ends_stable.mean()),
        "diverged": float(study.diverged.mean()),
        **_quantiles(study.gap, _LEVELS),
        "mean_cost": float(study.mean_cost.mean(dtype=float)),
        "median_cost": float(quantile(study.mean_cost, 0.5)),
        "peak_state_q99": float(quantile(study.peak_state, 0.99)),
        **{name: float(getattr(study, name).mean()) for name in _COUNTS},
    }


def regret_statistics(study: Study, first: Study | None) -> Row:
    """`first` is the first controller on the same plant, unless this one is."""
    return {
        **_columns("regret", study.mean_regret),
        "regret_estimator": None if study.regret is None else "plain" if study.quiet_regret is None else "quiet",
        **_quantiles(study.regret, _REGRET_LEVELS),
        **difference(study, first),
    }


def difference(study: Study, other: Study | None) -> Row:
    if other is None or study.regret is None or other.regret is None:
        return _columns("regret_difference", None)
    return _columns("regret_difference", study.paired(other))


def _columns(name: str, interval: Interval | None) -> Row:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval or (None,) * 3, strict=True))


def _quantiles(values: np.ndarray | None, levels: dict[str, float]) -> Row:
    return {name: None if values is None else float(quantile(values, level)) for name, level in levels.items()}


def summary_table(rows: list[Row]) -> str:
    """One table for a single plant, and for several one each, of the regret."""
    plants = {plant: list(group) for plant, group in itertools.groupby(rows, lambda row: row["plant"])}
    header = ["always stable", "ends stable", "median gap", "median cost", "mean cost", "mean regret"]
    if len(plants) == 1:
        return _table("controller", header, rows)
    header = ["ends stable", "median gap", "median regret", "mean regret", "less the first's"]
    return "\n\n".join(_table(plant, header, group) for plant, group in plants.items())


def _table(title: str, header: list[str], rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        def shown(name: str, spell: Any, *suffixes: str) -> str:
            return "" if row[name] is None else spell(*(row[name + suffix] for suffix in ("", *suffixes)))

        def interval(mean: float, low: float, high: float) -> str:
            return str(Interval(mean, low, high))

        every = {
            "always stable": shown("always_stable", percent, "_low", "_high"),
            "ends stable": shown("ends_stable", lambda share: f"{100 * share:.1f} %"),
            "median gap": shown("gap_median", "{:.4g}".format),
            "median cost": shown("median_cost", "{:.4g}".format),
            "mean cost": shown("mean_cost", "{:.4g}".format),
            "median regret": shown("regret_median", amount),
            "mean regret": shown("regret", interval, "_low", "_high"),
            "less the first's": shown("regret_difference", interval, "_low", "_high"),
        }
        return [row["name"], *(every[name] for name in header)]

    return table([title, *header], [cells(row) for row in rows])


def as_csv(rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        if not isinstance(value, str):
            return "" if value is None else f"{value:.10g}"
        # A spreadsheet would run text that starts like a formula, unless an apostrophe comes first.
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])
    return text.getvalue()

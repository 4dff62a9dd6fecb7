"""A study's statistics as a row, and the table of such rows. What a controller has no value of is None."""

import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..display.tables import percent, percentage, quantile, share_with_interval, table
from .intervals import Interval, amount
from .study import Study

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


def _with_interval(name: str, spell: Callable[..., str]) -> tuple[tuple[str, ...], Callable[..., str]]:
    return (name, f"{name}_low", f"{name}_high"), spell


def _interval(mean: float, low: float, high: float) -> str:
    return str(Interval(mean, low, high))


# For each heading, the entries of a row that it shows, and how.
_CELLS = {
    "always stable": _with_interval("always_stable", percent),
    "ends stable": (("ends_stable",), percentage),
    "diverged": (("diverged",), percentage),
    "median gap": (("gap_median",), "{:.4g}".format),
    "median cost": (("median_cost",), "{:.4g}".format),
    "mean cost": (("mean_cost",), "{:.4g}".format),
    "median regret": (("regret_median",), amount),
    "mean regret": _with_interval("regret", _interval),
    "less the first's": _with_interval("regret_difference", _interval),
}
_OUTCOME = ("ends stable", "diverged", "median gap")
_COST = ("median cost", "mean cost")
_REGRET = ("median regret", "mean regret", "less the first's")


def summary_table(rows: list[Row]) -> str:
    """A single plant gets two tables, of which the second holds the regret. Several get a shorter one each."""
    plants = {plant: list(group) for plant, group in itertools.groupby(rows, lambda row: row["plant"])}
    if len(plants) == 1:
        parts = [_table("controller", ("always stable", *_OUTCOME, *_COST), rows), _table("controller", _REGRET, rows)]
    else:
        parts = [
            _table(str(plant), _OUTCOME + (_REGRET if _has("mean regret", group) else _COST), group)
            for plant, group in plants.items()
        ]
    if any(row["diverged"] for row in rows):
        parts.append("A trial that diverged counts as infinite. One is enough to make a mean so; read the medians.")
    return "\n\n".join(part for part in parts if part)


def _has(heading: str, rows: list[Row]) -> bool:
    return any(_cell(heading, row) for row in rows)


def _cell(heading: str, row: Row) -> str:
    names, spell = _CELLS[heading]
    return "" if row[names[0]] is None else spell(*(row[name] for name in names))


def _table(title: str, headings: tuple[str, ...], rows: list[Row]) -> str:
    """Without the columns that would be empty."""
    shown = [heading for heading in headings if _has(heading, rows)]
    cells = [[str(row["name"]), *(_cell(heading, row) for heading in shown)] for row in rows]
    return table([title, *shown], cells) if shown else ""

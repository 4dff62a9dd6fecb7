"""What a finished study leaves in its folder: the summary, the per-trial arrays and the figures."""

import csv
import io
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..display import figures
from ..display.tables import percent, quantile, share_with_interval, table
from ..display.text import printable
from ..engine.monte_carlo import Experiment
from ..engine.study import Study
from ..storage.arrays import write_arrays
from ..storage.atomic import write_text
from ..storage.figure_files import save_figure
from .folder import StudyFolder
from .study_file import StudyFile, spelt

Row: TypeAlias = dict[str, Any]
_LEVELS = {"gap_q10": 0.1, "gap_q25": 0.25, "gap_median": 0.5, "gap_q75": 0.75, "gap_q90": 0.9}
_COUNTS = ("shortened", "fallbacks", "kept", "low_excitation")
_MOST_DRAWN = 60
_MOST_CURVES = 12


def write_results(spec: StudyFile, experiments: list[Experiment], folder: StudyFolder) -> list[Row]:
    """One controller's trials are in memory at a time. The summary comes last, so it marks a finished run."""
    rows, curves, steps = [], [], None
    (folder.path / "trials").mkdir(exist_ok=True)
    for number, (variant, experiment) in enumerate(zip(spec.variants, experiments, strict=True), 1):
        study = experiment.study(folder.collect(number, spec.trials))
        arrays = {name: value for name, value in vars(study).items() if value is not None}
        write_arrays(folder.path / "trials" / f"{number}.npz", arrays)
        settings = {key: spelt(variant.settings[key]) if key in variant.settings else "" for key in ("rule", "step")}
        rows.append({"name": variant.name, **settings, **statistics(study)})
        if study.curve_steps is not None and number <= _MOST_CURVES:
            steps = study.curve_steps + spec.offline_steps
            curves.append([quantile(arrays[name], figures.BAND) for name in ("gap_curve", "cost_curve")])
    _draw_summary(rows[:_MOST_DRAWN], folder.path)
    if steps is not None:
        _draw_curves(steps, curves, [row["name"] for row in rows[:_MOST_CURVES]], folder.path)
    write_text(folder.path / "summary.csv", _as_csv(rows))
    return rows


def statistics(study: Study) -> Row:
    assert study.gap is not None and study.always_stable is not None and study.ends_stable is not None
    share, low, high = share_with_interval(study.always_stable)
    return {
        "trials": len(study.gap),
        "always_stable": share,
        "always_stable_low": low,
        "always_stable_high": high,
        "ends_stable": float(study.ends_stable.mean()),
        "diverged": float(study.diverged.mean()),
        **dict(zip(_LEVELS, quantile(study.gap, list(_LEVELS.values())).tolist(), strict=True)),
        "mean_cost": float(study.mean_cost.mean(dtype=float)),
        "median_cost": float(quantile(study.mean_cost, 0.5)),
        "peak_state_q99": float(quantile(study.peak_state, 0.99)),
        **{name: float(getattr(study, name).mean()) for name in _COUNTS},
    }


def summary_table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        stable = percent(row["always_stable"], row["always_stable_low"], row["always_stable_high"])
        numbers = (f"{row[key]:.4g}" for key in ("gap_median", "median_cost", "mean_cost"))
        return [row["name"], stable, f"{100 * row['ends_stable']:.1f} %", *numbers]

    header = ["controller", "always stable", "ends stable", "median gap", "median cost", "mean cost"]
    return table(header, [cells(row) for row in rows])


def _as_csv(rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        if not isinstance(value, str):
            return f"{value:.10g}"
        # A spreadsheet would run text that starts like a formula, unless an apostrophe comes first.
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])
    return text.getvalue()


def _draw_summary(rows: list[Row], folder: Path) -> None:
    figure, ((stable, gap),) = figures.new_figure(1, 2, (10.0, 1.7 + 0.32 * len(rows)), sharey=True)
    place, colour = np.arange(len(rows)), figures.COLOURS

    def column(name: str) -> np.ndarray:
        return np.array([row[name] for row in rows])

    stable.hlines(place, 100 * column("always_stable_low"), 100 * column("always_stable_high"), colour[0])
    stable.plot(100 * column("always_stable"), place, "o", color=colour[0], label="always, with 95 % interval")
    stable.plot(100 * column("ends_stable"), place, "|", color=colour[1], ms=12, mew=2, label="at the end")
    stable.set_yticks(place, [figures.literal(row["name"]) for row in rows])
    stable.set(xlabel="stable trials (%)", ylabel="controller", ylim=(len(rows) - 0.5, -0.5))

    gaps = np.array([column(name) for name in ("gap_q10", "gap_median", "gap_q90")])
    drawable = gaps[np.isfinite(gaps) & (gaps > 0)]
    left, right = (drawable.min() / 2, drawable.max() * 3) if drawable.size else (1e-3, 1)
    low, median, high = np.clip(gaps, left, right)
    gap.hlines(place, low, high, colour[2])
    gap.plot(np.where(np.isfinite(gaps[1]), median, np.nan), place, "o", color=colour[2], label="median, 10 to 90 %")
    if (unstable := np.isinf(gaps[2])).any():
        gap.plot(high[unstable], place[unstable], ">", color=colour[1], clip_on=False, label="infinite")
    figures.use_log_x(gap, f"final {figures.GAP_LABEL}", left, right)
    for panel in (stable, gap):
        panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    save_figure(figure, folder / "summary.png", folder / "summary.pdf")


def _draw_curves(t: np.ndarray, curves: list[list[np.ndarray]], names: list[str], folder: Path) -> None:
    figure, (axes,) = figures.new_figure(1, 2, (10.0, 4.2 + 0.1 * len(names)))
    lines = []
    for panel, bands, label in zip(
        axes, zip(*curves, strict=True), (figures.GAP_LABEL, figures.COST_LABEL), strict=True
    ):
        lines = figures.draw_bands(panel, t, bands)
        drawn = any(np.isfinite(line.get_ydata()).any() for line in lines)
        panel.set(ylabel=label, yscale="log" if drawn else "linear")
        figures.use_log_time(panel, t)
    title = "median, and the band from 25 to 75 %"
    figure.legend(lines, map(figures.literal, names), loc="outside lower center", ncols=2, frameon=False, title=title)
    save_figure(figure, folder / "curves.png", folder / "curves.pdf")

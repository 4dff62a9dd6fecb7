"""The figures that compare methods: curves over time, and final results against a number that is swept."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from . import figures
from .panel import LANE_POINTS, Line, draw_panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Curves(NamedTuple):
    """One method on one plant."""

    bands: dict[str, np.ndarray]  # for each quantity, three rows: the band's low edge, the line, the high edge
    diverged: float  # shares of the trials
    unstable: float  # at the end; it includes those that diverged


Methods: TypeAlias = Mapping[Any, Curves]
Plants: TypeAlias = Mapping[Any, Methods]

_QUARTILES = "median, and 25 to 75 %"
_MEANINGS = {
    "gap": _QUARTILES,
    "cost": _QUARTILES,
    "mean regret": "mean, with its 95 % interval",
    "median regret": _QUARTILES,
    "diverged": "share, with its 95 % interval",
}
_OVER_TIME = {"gap": figures.GAP_LABEL, "cost": figures.COST_LABEL}
_FINAL = {"gap": f"final {figures.GAP_LABEL}", "cost": "mean cost of a trial", "diverged": "trials that diverged (%)"}
_MARGIN = 0.04  # before the first step, or the axis would hide a line that leaves at once


def draw_curves(plants: Plants, t: np.ndarray, quantities: Sequence[str] | None = None) -> "Figure":
    """A row of panels for each plant, with a line for each method. The time t counts from the first offline step."""
    plants = {plant: _without_runaways(methods, t[-1] - t[0]) for plant, methods in plants.items()}
    rows = {plant: (t, methods) for plant, methods in plants.items()}
    figure, axes = _draw(rows, quantities or _usual_quantities(plants), over_time=True)
    for panel in axes.flat:
        panel.set(xlabel=figures.TIME_LABEL, xlim=(max(0, t[0] - _MARGIN * (t[-1] - t[0])), t[-1]))
    return figure


def draw_sweep(sweeps: Mapping[Any, Plants], steps: int, label: str, over_methods: bool = False) -> "Figure":
    """A row of panels for each sweep. The keys of its plants make the axis, or else those of their methods."""
    rows = {}
    for title, plants in sweeps.items():
        lines = {plant: _without_runaways(methods, steps) for plant, methods in plants.items()}
        if not over_methods:
            lines = {name: {plant: lines[plant][name] for plant in lines} for name in next(iter(lines.values()))}
        keys = sorted(next(iter(lines.values())))
        rows[title] = np.array(keys, float), {name: _joined([at[key] for key in keys]) for name, at in lines.items()}
    plants = {title: methods for title, (_, methods) in rows.items()}
    quantities = _usual_quantities(plants)
    if any(curves.diverged for methods in plants.values() for curves in methods.values()):
        has_regret = any("mean regret" in each.bands for methods in plants.values() for each in methods.values())
        quantities = ["gap", *(["mean regret", "median regret"] if has_regret else ["cost"]), "diverged"]
    figure, axes = _draw(rows, quantities, over_time=False)
    for panels, (x, _) in zip(axes, rows.values(), strict=True):
        for panel in panels:
            panel.set_xlabel(figures.literal(label))
            if x[-1] >= 10 * x[0] > 0:
                figures.use_log_x(panel, figures.literal(label), x[0] / 1.2, x[-1] * 1.2)
    return figure


def _joined(points: list[Curves]) -> Curves:
    known = dict.fromkeys(name for point in points for name in point.bands)
    bands = {name: np.hstack([point.bands.get(name, np.full((3, 1), np.nan)) for point in points]) for name in known}
    return Curves(bands, max(point.diverged for point in points), max(point.unstable for point in points))


def _without_runaways(methods: Methods, steps: int) -> Methods:
    """A trial is slow to count as diverged. So a cost far beyond that of the best method counts as infinite."""
    costs = [curves.bands["cost"] for curves in methods.values()]
    sound = [curves.bands["cost"][1] for curves in methods.values() if curves.unstable < 0.5]
    best = min((peak for line in sound if (peak := np.fmax.reduce(line)) > 0), default=np.inf)
    if np.isinf(best):
        best = min(cost[cost > 0].min(initial=np.inf) for cost in costs)
    most = figures.RUNAWAY * float(best)
    ceilings = {"cost": most, "mean regret": most * steps, "median regret": most * steps}

    def cut(name: str, band: np.ndarray) -> np.ndarray:
        beyond = abs(band.astype(float)) > ceilings.get(name, np.inf)
        # A mean goes together with its interval, whose low edge may be as far below zero.
        return np.where(beyond.any(0) if name == "mean regret" else beyond, np.inf, band.astype(float))

    return {
        name: curves._replace(bands={quantity: cut(quantity, band) for quantity, band in curves.bands.items()})
        for name, curves in methods.items()
    }


def _usual_quantities(plants: Plants) -> list[str]:
    """One trial can spoil a mean, and the median then tells the rest."""
    bands = [curves.bands for methods in plants.values() for curves in methods.values()]
    spoilt = any(np.isinf(each["mean regret"][1]).any() for each in bands if "mean regret" in each)
    return ["gap", "cost", "mean regret", *["median regret"] * spoilt]


def _visible(methods: Methods, quantity: str, over_time: bool) -> list[np.ndarray]:
    """The values that set the scale, in one array for each curve, or for each point of a sweep."""
    bands = [curves.bands[quantity] for curves in methods.values() if quantity in curves.bands]
    if quantity == "diverged":
        return [np.ravel(bands)]
    if not over_time:
        bands = [band[:, [point]] for band in bands for point in range(band.shape[1])]
    # A row that ends infinite was on its way there, so only its start counts.
    working = [band for band in bands if np.isfinite(band[1, -1])]
    if quantity == "mean regret":  # a burst sends the interval far below zero
        return [np.ravel(band[1:]) for band in working] or _visible(methods, "median regret", over_time)
    return [np.append(band[np.isfinite(band[:, -1])], band[:, 0]) for band in working or bands]


def _draw(
    rows: Mapping[Any, tuple[np.ndarray, Methods]], quantities: Sequence[str], over_time: bool
) -> tuple["Figure", Any]:
    names = list(dict.fromkeys(name for _, methods in rows.values() for name in methods))
    known = {quantity for _, methods in rows.values() for curves in methods.values() for quantity in curves.bands}
    quantities = [quantity for quantity in quantities if quantity in known]
    styles = {name: figures.style(index) for index, name in enumerate(names)}
    if not over_time:
        styles = {name: style | {"marker": "o", "markersize": 4} for name, style in styles.items()}
    legends = [
        {name: figures.with_failures(name, each.diverged, each.unstable, not over_time) for name, each in row.items()}
        for _, row in rows.values()
    ]
    legend_width = 0.8 + figures.LETTER_INCHES * max(len(label) for legend in legends for label in legend.values())
    shared = all(legend == legends[0] for legend in legends)

    wrapped = len(rows) == 1 and len(quantities) == 4
    shape = (2, 2) if wrapped else (len(rows), len(quantities))
    width = max(10.0, 4.0 * shape[1])
    size = (width + legend_width * (not shared), 1.1 + 3.2 * shape[0] + 0.08 * len(names))
    figure, axes = figures.new_figure(*shape, size)
    axes = axes.reshape(len(rows), len(quantities))
    for panels, (title, (x, methods)), legend in zip(axes, rows.items(), legends, strict=True):
        lanes = 0
        for panel, quantity in zip(panels, quantities, strict=True):
            lines = [
                Line(curves.bands[quantity], styles[name], curves.unstable)
                for name, curves in methods.items()
                if quantity in curves.bands
            ]
            if not lines:
                panel.text(0.5, 0.5, "not defined here", ha="center", color="0.4", transform=panel.transAxes)
            signed = quantity not in ("gap", "cost")
            lanes = max(lanes, draw_panel(panel, x, lines, _visible(methods, quantity, over_time), signed))
            panel.set_ylabel((_OVER_TIME if over_time else _FINAL).get(quantity, "regret"))
        for panel, quantity in zip(panels, quantities, strict=True):
            text = f"{figures.literal(str(title))}\n" * (title != "") + _MEANINGS[quantity]
            panel.set_title(text, fontsize="medium", pad=6 + LANE_POINTS * lanes)
        if not shared:
            panels[-1].legend(*_entries(legend, styles), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    if shared and any(legends[0].values()):
        columns = max(1, int(width / legend_width))
        figure.legend(*_entries(legends[0], styles), loc="outside lower center", ncols=columns, frameon=False)
    return figure, axes


def _entries(legend: Mapping[Any, str], styles: Mapping[Any, dict[str, Any]]) -> tuple[list[Any], list[str]]:
    from matplotlib.lines import Line2D

    return [Line2D([], [], **styles[name]) for name in legend], list(legend.values())

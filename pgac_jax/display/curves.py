"""The figures of studies: curves over time, and the spread of the trials' results."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from . import figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves: TypeAlias = dict[str, np.ndarray]  # for each quantity, three rows: the band's low edge, the line, the high edge
_QUARTILES = "median, and 25 to 75 %"
_QUANTITIES = {
    "gap": (figures.GAP_LABEL, _QUARTILES),
    "cost": (figures.COST_LABEL, _QUARTILES),
    "mean regret": ("regret", "mean, with its 95 % interval"),
    "median regret": ("regret", _QUARTILES),
}


def draw_curves(
    plants: Mapping[str, Mapping[str, Curves]], quantities: Sequence[str], steps: np.ndarray, offline_steps: int = 0
) -> "Figure":
    """A row of panels for each plant, with a line for each controller."""
    names = list(dict.fromkeys(name for controllers in plants.values() for name in controllers))
    known = {quantity for controllers in plants.values() for curves in controllers.values() for quantity in curves}
    quantities = [quantity for quantity in quantities if quantity in known]
    size = (max(10.0, 4.0 * len(quantities)), 1.1 + 3.0 * len(plants) + 0.08 * len(names))
    figure, axes = figures.new_figure(len(plants), len(quantities), size)
    lines = {}
    for panels, (plant, controllers) in zip(axes, plants.items(), strict=True):
        for panel, quantity in zip(panels, quantities, strict=True):
            bands = {name: curves[quantity] for name, curves in controllers.items() if quantity in curves}
            is_regret, (label, meaning) = quantity.endswith("regret"), _QUANTITIES[quantity]
            t = steps if is_regret else steps + offline_steps
            for name, band in bands.items():
                low, line, high = np.where(np.isfinite(band) & (is_regret | (band > 0) & (t > 0)), band, np.nan)
                style = figures.style(names.index(name))
                panel.fill_between(t, low, high, color=style["color"], alpha=0.1, linewidth=0)
                (lines[name],) = panel.plot(t, line, **style)
                if np.isinf(band[1, -1]):  # or the line would just end
                    where = {"transform": panel.get_xaxis_transform(), "clip_on": False}
                    panel.plot(t[np.isinf(band[1]).argmax()], 1, "^", color=style["color"], **where)
            (_scale_regret if is_regret else _scale_positive)(panel, t)
            panel.set_ylabel(label)
            panel.set_title(f"{figures.literal(plant)}: {meaning}" if plant else meaning, fontsize="medium")
    if any(names):
        labels = map(figures.literal, lines)
        columns = 4 if max(map(len, names)) < 24 else 2
        figure.legend(lines.values(), labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _drawn(panel: Any) -> list[np.ndarray]:
    lines = (np.asarray(line.get_ydata()) for line in panel.lines if line.get_marker() == "None")
    return [finite for values in lines if (finite := values[np.isfinite(values)]).size]


def _scale_positive(panel: Any, t: np.ndarray) -> None:
    panel.set_yscale("log" if _drawn(panel) else "linear")
    figures.use_log_x(panel, "time step $t$", t[0] or min(t[1], t[-1] / 2), t[-1])


def _scale_regret(panel: Any, t: np.ndarray) -> None:
    """Regret starts at zero and may be negative, so the axis is linear up to the best, and logarithmic beyond."""
    panel.set(xlabel="adaptive steps", xlim=(t[0], t[-1]))
    lines = _drawn(panel)
    sizes = [size for values in lines if (size := abs(values).max()) > 0]
    if sizes and max(sizes) > 20 * min(sizes):
        panel.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(min(sizes))))
        panel.set_ylim(1.5 * min(0, *(values.min() for values in lines)), 3 * max(sizes))


def draw_outcomes(outcomes: Mapping[str, np.ndarray | None]) -> "Figure":
    """For each quantity, the share of trials at or below each value. An infinite one keeps the line below 100 %."""
    given = {name: values for name, values in outcomes.items() if values is not None}
    figure, (axes,) = figures.new_figure(1, len(given), (1 + 3.5 * len(given), 3.4), sharey=True)
    for panel, (name, values) in zip(axes, given.items(), strict=True):
        finite = np.sort(values[np.isfinite(values)])
        panel.step(finite, 100 * np.arange(1, len(finite) + 1) / len(values), where="post", **figures.style(0))
        lost = len(values) - len(finite)
        panel.set(xlabel=f"{name} ({lost:,} not finite)" if lost else name, ylim=(0, 101))
        if finite.size and finite[0] > 0 and finite[-1] > 20 * finite[0]:
            panel.set_xscale("log")
        elif finite.size and abs(finite).max() > 20 * (typical := np.median(abs(finite))) > 0:
            panel.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
    axes[0].set_ylabel("trials at or below (%)")
    return figure

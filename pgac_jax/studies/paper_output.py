"""The paper's experiments, as its figures and tables."""

from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import to_json, write_text
from ..display import figures
from ..display.tables import percent, table
from ..storage.figure_files import save_figure
from .folder import versions
from .paper import TIMED_STEPS

_LABELS = {
    "direct": r"direct, $\eta = 0.2$",
    "indirect": r"indirect, $\eta = 0.02$",
    "natural": r"natural, $\eta = 0.2$",
    "gauss-newton": r"Gauss-Newton, $\eta = 0.5$",
    "one-shot": "one-shot",
}
_COLUMN_TITLES = {"unregularised": "none", "regularised": "every gain", "updates_only": "not the first gain"}


def write_output(results: dict[str, Any], folder: Path) -> str:
    """Write everything into the folder, and return the tables."""
    text = _tables(results)
    write_text(folder / "results.json", to_json({**results, "versions": versions()}))
    write_text(folder / "tables.txt", text + "\n")
    for name, curve, label in (("figure2", "gap", figures.GAP_LABEL), ("figure3", "running_cost", figures.COST_LABEL)):
        save_figure(_figure(results, curve, label), folder / f"{name}.png", folder / f"{name}.pdf")
    return text


def _figure(results: dict[str, Any], curve: str, label: str) -> Any:
    figure, ((axes,),) = figures.new_figure()
    curves = results["figures"]
    t = curves["direct"]["t"]
    lines = figures.draw_bands(axes, t, [rule[curve] for rule in curves.values()])
    labels = [_LABELS[name] for name in curves]
    axes.set(xlabel=figures.TIME_LABEL, ylabel=label, xlim=(0, t[-1]))
    if curve == "gap":
        final = np.min([rule[curve][0, -1] for rule in curves.values()])
        lines += axes.plot(t, np.nan_to_num(final, posinf=1e-3) * t[-1] / t / 2, color="0.5", linewidth=1)
        labels.append("slope of $1/t$")
        axes.set_yscale("log")
        figures.use_log_time(axes, t)
    else:
        axes.set_ylim(bottom=0)
    title = f"median of {results['trials']:,} trials; band: 25 to 75 %"
    axes.legend(lines, labels, title=title, frameon=False, fontsize="small", title_fontsize="small", loc="upper right")
    return figure


def _tables(results: dict[str, Any]) -> str:
    timed = results["table_1"]
    first = [
        [name, f"{row['seconds']:.6f}", f"{row['seconds'] / timed['one-shot']['seconds']:.2f}", f"{row['paper']:.3f}"]
        for name, row in timed.items()
    ]
    second = [
        [name, _COLUMN_TITLES[column], percent(cell["always_stable"], *cell["interval"]), f"{cell['median_gap']:.4f}"]
        + (
            [f"{100 * paper['always_stable']:.0f} %", f"{paper['median_gap']:.4f}"]
            if (paper := cell["paper"])
            else ["", ""]
        )
        for name, cells in results["table_2"].items()
        for column, cell in cells.items()
    ]
    slopes = ", ".join(f"{name} {curve['slope']:.2f}" for name, curve in results["figures"].items())
    return "\n\n".join(
        [
            f"Table I: seconds per trial of {TIMED_STEPS} steps, within a study, compilation apart",
            table(["rule", "here", "relative to one-shot", "paper (MATLAB)"], first),
            f"Table II: trials in which every gain stabilises the plant, of {results['trials']:,}, and their "
            "median final gap\n"
            "Regularisation is inverse_sqrt(0.1), the indirect step is 0.2, and the paper ran 100 trials.",
            table(
                ["rule", "regularised", "always stable (95 % interval)", "gap", "paper", "paper's gap"],
                second,
                labels=2,
            ),
            f"Slope of the median gap against t, on log axes: {slopes}",
        ]
    )

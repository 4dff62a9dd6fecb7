"""The figure of a study without curves: how the trials' results are spread."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from . import figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_outcomes(outcomes: Mapping[str, np.ndarray | None], title: str) -> "Figure":
    """For each quantity, the share of trials at or below each value. One that ran away keeps the line below 100 %."""
    given = {name: values for name, values in outcomes.items() if values is not None}
    figure, (axes,) = figures.new_figure(1, len(given), (1 + 3.5 * len(given), 3.4), sharey=True)
    for panel, (name, values) in zip(axes, given.items(), strict=True):
        shown = np.sort(values[np.isfinite(values)])
        typical = float(np.median(abs(shown))) if shown.size else 0
        if typical > 0:
            shown = shown[abs(shown) / figures.RUNAWAY <= typical]
        panel.step(shown, 100 * np.arange(1, len(shown) + 1) / len(values), where="post", **figures.style(0))
        lost = len(values) - len(shown)
        panel.set(xlabel=f"{name} ({lost:,} off scale)" if lost else name, ylim=(0, 101))
        if shown.size and shown[0] > 0 and shown[-1] > figures.WIDE * shown[0]:
            panel.set_xscale("log")
        elif shown.size and abs(shown).max() > figures.WIDE * typical > 0:
            panel.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
    axes[0].set_ylabel("trials at or below (%)")
    if title:
        figure.suptitle(title, fontsize="medium")
    return figure

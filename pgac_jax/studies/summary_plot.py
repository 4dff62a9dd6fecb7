"""The figure of a study's summary: stability and the final gap."""

from typing import TYPE_CHECKING

import numpy as np

from ..display import figures
from ..engine.summary import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_summary(rows: list[Row]) -> "Figure":
    several = len({row["plant"] for row in rows}) > 1
    names = (f"{row['plant']}: " * several + row["name"] for row in rows)
    labels = [figures.with_failures(name, row["diverged"], 0) for name, row in zip(names, rows, strict=True)]
    width = 9.0 + figures.LETTER_INCHES * max(map(len, labels))
    figure, ((stable, gap),) = figures.new_figure(1, 2, (width, 1.7 + 0.32 * len(rows)), sharey=True)
    place, colour = np.arange(len(rows)), figures.COLOURS

    def column(name: str) -> np.ndarray:
        return np.array([row[name] for row in rows], float)

    stable.hlines(place, 100 * column("always_stable_low"), 100 * column("always_stable_high"), colour[0])
    stable.plot(100 * column("always_stable"), place, "o", color=colour[0], label="always, with 95 % interval")
    stable.plot(100 * column("ends_stable"), place, "|", color=colour[1], ms=12, mew=2, label="at the end")
    stable.set_yticks(place, labels)
    stable.set(xlabel="stable trials (%)", ylabel="controller", ylim=(len(rows) - 0.5, -0.5))

    gaps = np.array([column(name) for name in ("gap_q10", "gap_median", "gap_q90")])
    drawable = gaps[np.isfinite(gaps) & (gaps > 0)]
    left, right = (drawable.min() / 2, drawable.max() * 3) if drawable.size else (1e-3, 1)
    low, median, high = np.clip(gaps, left, right)
    gap.hlines(place, low, high, np.where(np.isinf(gaps[1]), colour[1], colour[2]))  # a failure has no good colour
    gap.plot(np.where(np.isfinite(gaps[1]), median, np.nan), place, "o", color=colour[2], label="median, 10 to 90 %")
    if (unstable := np.isinf(gaps[2])).any():
        gap.plot(high[unstable], place[unstable], ">", color=colour[1], clip_on=False, label="infinite")
    figures.use_log_x(gap, f"final {figures.GAP_LABEL}", left, right)
    for panel in (stable, gap):
        panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    return figure

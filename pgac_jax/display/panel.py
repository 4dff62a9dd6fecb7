"""One panel of lines with bands, on a scale that a failing method cannot stretch.

The caller names the values that must be visible. A line that lies above them leaves the panel through its top.
It then goes on in a lane above the panel, so that it never just ends, as if all were well.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .figures import WIDE

LANE_POINTS = 6.0  # the height of a lane
_ROUNDING = 1e-14  # below this share of the largest, a value is as good as zero, as is the gap of the optimal gain


class Line(NamedTuple):
    band: np.ndarray  # three rows: the band's low edge, the line, the high edge
    style: dict[str, Any]
    failed: float  # the share of trials; of two lanes, the worse lies higher


def draw_panel(panel: Any, x: np.ndarray, lines: Sequence[Line], visible: Sequence[np.ndarray], signed: bool) -> int:
    """Returns the number of lanes. Each of `visible` is the part of one curve that must fit."""
    visible = [finite for values in visible if (finite := values[np.isfinite(values)]).size]
    middles = np.ravel([line.band[1] for line in lines])
    (_scale_signed if signed else _scale_positive)(panel, visible, middles[np.isfinite(middles)])
    bottom, top = panel.set_ylim(panel.get_ylim())
    for line in lines:
        low, middle, high = np.clip(line.band, bottom, top + 1e3 * (top - bottom))
        # A band that spans the panel, about a line that has left it, would only suggest that the method may be good.
        low = np.where((middle > top) & (line.band[0] < bottom), middle, low)
        panel.fill_between(x, low, high, color=line.style["color"], alpha=0.1, linewidth=0)
        panel.plot(x, middle, **line.style)
    above = sorted((line for line in lines if (line.band[1] > top).any()), key=lambda line: line.failed)
    for lane, line in enumerate(above, 1):
        _draw_lane(panel, x, line.band[1] > top, line.style, lane)
    if above:
        place = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "right", "va": "center"}
        panel.annotate("off scale", (0, 1), (-6, LANE_POINTS * (len(above) + 2) / 2), fontsize="x-small", **place)
    return len(above)


def _draw_lane(panel: Any, x: np.ndarray, off: np.ndarray, style: dict[str, Any], lane: int) -> None:
    from matplotlib.transforms import offset_copy

    raised = offset_copy(panel.get_xaxis_transform(), panel.figure, y=lane * LANE_POINTS, units="points")
    marked = off if "marker" in style else off & ~np.append(False, off[:-1])
    style = style | {"marker": "^", "markersize": 5, "markevery": marked.tolist()}
    panel.plot(x, np.where(off, 1, np.nan), transform=raised, clip_on=False, **style)


def _scale_positive(panel: Any, visible: list[np.ndarray], others: np.ndarray) -> None:
    top = max((values.max() for values in visible), default=0)
    if top <= 0:
        panel.set_yticks([])
        return
    values = np.concatenate([*visible, others])
    bottom = values[values > _ROUNDING * top].min()
    panel.set_yscale("log" if top > WIDE * bottom else "linear")
    _fit(panel, bottom, top)


def _scale_signed(panel: Any, visible: list[np.ndarray], others: np.ndarray) -> None:
    """Regret starts at zero and may be negative, so the axis is linear up to the best, and logarithmic beyond."""
    sizes = [size for values in visible if (size := abs(values).max()) > 0]
    if not sizes:
        panel.set_yticks([])
        return
    if max(sizes) > WIDE * min(sizes):
        panel.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(max(min(sizes), _ROUNDING * max(sizes)))))
    values = np.concatenate([[0], *visible])
    _fit(panel, min(values.min(), others.min(initial=0)), values.max())


def _fit(panel: Any, bottom: float, top: float) -> None:
    panel.update_datalim([(1, bottom), (1, top)], updatex=False)
    panel.autoscale_view(scalex=False)

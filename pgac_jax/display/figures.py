"""What the figures share. Matplotlib is imported on first use, and no global setting changes."""

import functools
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .tables import percentage
from .text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with colour blindness can tell apart
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
BAND = (0.25, 0.5, 0.75)
WIDE = 20  # the ratio of two values beyond which a linear axis hides the smaller
RUNAWAY = 1000  # times a sound result: no method that works costs as much, and an axis that far is still readable
LETTER_INCHES = 0.075  # the room for each letter of a label
TIME_LABEL = "time step $t$"  # it counts from the first offline step
GAP_LABEL = r"gap $(C(K) - C^*)\,/\,C^*$"
COST_LABEL = r"running mean of $x^\top Q x + u^\top R u$"


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.0, 4.0), **options: Any
) -> tuple["Figure", Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    # A notebook learns to draw figures only once pyplot has made one, but it asks any object for this method.
    vars(figure)["_repr_png_"] = functools.partial(_as_png, figure)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.grid(color="0.9", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _as_png(figure: "Figure") -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


def style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.4}


def literal(name: str) -> str:
    """A user's name as a label: no mathematics between dollars, and short enough to leave room for the plot."""
    text = printable(name)
    return (text if len(text) <= 60 else text[:29] + "…" + text[-30:]).replace("$", r"\$")


def with_failures(name: Any, diverged: float, unstable: float, at_worst: bool = False) -> str:
    """A method's label, with the shares of its trials that diverged and, if more did, that end unstable."""
    shares = [f"{percentage(diverged)} diverged"] * (diverged > 0)
    shares += [f"{percentage(unstable)} end unstable"] * (unstable > diverged)
    label, failures = literal(str(name)), "up to " * (at_worst and bool(shares)) + ", ".join(shares)
    return f"{label} ({failures})" if label and failures else label or failures


def draw_bands(axes: Any, t: np.ndarray, bands: Sequence[np.ndarray]) -> list[Any]:
    """Each median as a line, and its band in the line's colour. What is infinite stays blank."""
    lines = []
    for index, band in enumerate(bands):
        low, median, high = np.where(np.isfinite(band) & (band > 0), band, np.nan)
        axes.fill_between(t, low, high, color=style(index)["color"], alpha=0.1, linewidth=0)
        lines += axes.plot(t, median, **style(index))
    return lines


def use_log_time(axes: Any, t: np.ndarray) -> None:
    use_log_x(axes, TIME_LABEL, t[0], t[-1])


def use_log_x(axes: Any, label: str, left: float, right: float) -> None:
    from matplotlib import ticker

    axes.set(xlabel=label, xscale="log", xlim=(left, right))
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if right < 100 * left else (1,)))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())

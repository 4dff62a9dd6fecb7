"""A fit, as a figure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..display.figures import COLOURS, literal, new_figure, style
from .result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SIGNALS = 6


def plot_fit(fit: Fit) -> "Figure":
    """Each output on the held-out rows beside its prediction many steps ahead, the step responses, and the poles.

    Args:
        fit: what `fit` returned.

    >>> u = np.random.default_rng(0).normal(size=100)
    >>> len(pg.plot_fit(pg.fit({"u": u, "y": np.roll(u, 1)}, inputs="u", states="y")).axes)
    3
    """
    shown = min(len(fit.outputs), _MOST_SIGNALS)
    figure, axes = new_figure(shown, 3, (13.0, max(4.4, 2.6 * shown)), width_ratios=(1.6, 1, 1))
    figure.suptitle(f"Verdict: {fit.verdict.partition('. ')[0]}", x=0.01, ha="left")
    response = fit.step_response()
    for k, (held_out, step, _) in enumerate(axes):
        _draw_prediction(held_out, fit, k)
        for j, name in enumerate(fit.inputs[:_MOST_SIGNALS]):
            t = np.arange(len(response)) * (fit.sample_time or 1)
            step.plot(t, response[:, k, j], label=f"step of {literal(name)}", drawstyle="steps-post", **style(j))
        step.set(xlabel=_time_label(fit), ylabel=f"change of {literal(fit.outputs[k])}")
    for panel in axes[0, :2]:
        panel.legend(fontsize="small")
    for panel in axes[1:, 2]:
        panel.remove()
    axes[0, 2].set_subplotspec(axes[0, 2].get_gridspec()[:, 2])
    _draw_poles(axes[0, 2], fit)
    return figure


def _time_label(fit: Fit) -> str:
    return "samples" if fit.time_unit is None else "time (s)" if fit.time_unit == "s" else literal(fit.time_unit)


def _draw_prediction(axes: "Axes", fit: Fit, k: int) -> None:
    rows, measured, predicted, _ = fit.prediction
    # The lines break where the rows do, and the stretches follow each other closely.
    breaks = np.flatnonzero(np.diff(rows) != 1) + 1
    measured, predicted = (np.insert(signal[:, k], breaks, np.nan) for signal in (measured, predicted))
    t = np.arange(len(measured)) * (fit.sample_time or 1)
    marker = "." if 2 * len(breaks) > len(rows) else ""
    axes.plot(t, measured, marker=marker, color=COLOURS[0], linewidth=1.6, label="measured")
    label = f"predicted up to {fit.horizon} step{'s' * (fit.horizon != 1)} ahead"
    axes.plot(t, predicted, "--", marker=marker, color=COLOURS[1], linewidth=1.2, label=label)
    share = fit.held_out_fit[k]
    axes.set_title("too few held-out rows" if np.isnan(share) else f"held-out rows: fit {share:.1f} %", size="medium")
    axes.set(xlabel=_time_label(fit), ylabel=literal(fit.outputs[k]))


def _draw_poles(axes: "Axes", fit: Fit) -> None:
    def draw(points: np.ndarray, *marks: str, **options: Any) -> None:
        axes.plot(np.real(points), np.imag(points), *marks, **options)

    draw(np.exp(2j * np.pi * np.linspace(0, 1, 200)), color="0.5", linewidth=0.8)
    draw(fit.poles, "x", color=COLOURS[1], label="poles of the model")
    draw(fit.closed_loop_poles, "o", color=COLOURS[0], fillstyle="none", label="with the gain")
    axes.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    axes.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)

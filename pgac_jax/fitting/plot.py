"""A fit, as a figure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..display.figures import COLOURS, literal, new_figure
from .fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_OUTPUTS = 6


def plot_fit(fit: Fit) -> "Figure":
    """The last rows of the last log beside their one-step predictions, the errors, and the poles."""
    measured, predicted = fit._preview
    shown = min(len(fit.outputs), _MOST_OUTPUTS)
    figure, axes = new_figure(shown, 3, (13.0, max(4.0, 2.4 * shown)))
    t = (np.arange(len(measured)) - len(measured) + 1) * (fit.sample_time or 1)
    time_label = f"{'time' if fit.sample_time else 'rows'} from the end of the log"
    for k, (signal, error, _) in enumerate(axes):
        signal.plot(t, measured[:, k], color=COLOURS[0], linewidth=1.6, label="measured")
        signal.plot(t, predicted[:, k], "--", color=COLOURS[1], linewidth=1.0, label="predicted one step ahead")
        signal.set(xlabel=time_label, ylabel=literal(fit.outputs[k]))
        error.plot(t, measured[:, k] - predicted[:, k], color=COLOURS[2], linewidth=0.7)
        error.set(xlabel=time_label, ylabel="prediction error")
    axes[0, 0].legend(fontsize="small")
    for panel in axes[1:, 2]:
        panel.remove()
    axes[0, 2].set_subplotspec(axes[0, 2].get_gridspec()[:, 2])
    _draw_poles(axes[0, 2], fit)
    return figure


def _draw_poles(axes: Any, fit: Fit) -> None:
    def draw(points: np.ndarray, *style: str, **options: Any) -> None:
        axes.plot(np.real(points), np.imag(points), *style, **options)

    draw(np.exp(2j * np.pi * np.linspace(0, 1, 200)), color="0.5", linewidth=0.8)
    draw(fit.poles, "x", color=COLOURS[1], label="poles of the model")
    draw(fit.closed_loop_poles, "o", color=COLOURS[0], fillstyle="none", label="with the gain")
    axes.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    axes.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)

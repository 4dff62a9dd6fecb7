"""The certificates of a run, as a figure."""

from typing import TYPE_CHECKING

import numpy as np

from ..display.figures import COLOURS, new_figure
from ..lqr.certificates import Bound
from .certify import Certificates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_certificates(certificates: Certificates) -> "Figure":
    """Each quantity beside its bound, against the adaptive step.

    Args:
        certificates: from `certify`.

    >>> plant, controller = pg.LinearPlant(A=1.1, B=1.0), pg.AdaptiveLQR(Q=1, R=1)
    >>> run = pg.simulate(plant, controller, jax.random.key(0), steps=30)
    >>> pg.plot_certificates(pg.certify(plant, controller, run)).savefig("certificates.png")
    """
    figure, axes = new_figure(2, 4, (13.0, 6.0))
    c, sequential = certificates, certificates.sequential
    verdict = "not certified" if sequential.start is None else f"certified from step {sequential.start}"
    margins = Bound(1 - c.contraction.value, 1 - c.contraction.limit)
    drift = Bound(sequential.drift.value - 1, sequential.drift.limit - 1)
    panels = (
        ("Excitation and noise", Bound(c.excitation, c.noise), r"$\gamma$", r"$\delta$", "size"),
        ("Scaling of the direct step", c.direct_scaling, r"$\gamma^2$", r"$\sigma_{\min}(M)$", "size"),
        ("Model error", c.model_error, r"$\|[\hat B\ \hat A] - [B\ A]\|$", "1 / SNR", "norm"),
        ("Gradient dominance", c.gradient_dominance, "$C(K) - C^*$", r"$\mu \|\nabla C\|^2$", "cost"),
        ("Strong stability: decay", margins, r"$1 - \|L\|$", r"$\alpha$, a lower bound", "margin"),
        ("Strong stability: gain", c.gain_norm, r"$\|K\|$", r"$\kappa$", "norm"),
        (f"Sequential: {verdict}", drift, r"$\|H_{t+1}^{-1} H_t\| - 1$", r"$\alpha / 2$, the run's own", "drift"),
        ("State", sequential.state, r"$\|x_t\|$", "bound" + " (none)" * (sequential.start is None), "norm"),
    )
    for panel, (title, bound, value, limit, quantity) in zip(axes.flat, panels, strict=True):
        for series, label, line, colour in ((bound.value, value, "-", 0), (bound.limit, limit, "--", 1)):
            shown = np.where(series > 0, series, np.nan)
            panel.plot(shown, line, color=COLOURS[colour], linewidth=1.1, label=label)
        positive = (bound.value > 0).any() or (bound.limit > 0).any()
        panel.set(xlabel="adaptive step", ylabel=quantity, yscale="log" if positive else "linear")
        panel.set_title(title, fontsize="medium")
        panel.legend(fontsize="small")
    return figure

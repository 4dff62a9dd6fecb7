"""The certificates of a run, as a figure."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from ..display.figures import BAND, TIME_LABEL, draw_bands, new_figure
from .certify import Certificates, sequential_verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_certificates(certificates: Certificates) -> "Figure":
    """The SNR, and each quantity beside its bound, against the time from the first offline step.

    Args:
        certificates: from `certify`. Many runs, from `jax.vmap`, are drawn as their median and quartiles.

    >>> plant, controller = pg.LinearPlant(A=1.1, B=1.0), pg.AdaptiveLQR(Q=1, R=1)
    >>> run = pg.simulate(plant, controller, jax.random.key(0), steps=30)
    >>> pg.plot_certificates(pg.certify(plant, controller, run)).savefig("certificates.png")
    """
    figure, axes = new_figure(2, 4, (13.0, 6.0))
    c = jax.tree.map(np.asarray, certificates)
    scaling, error, dominance, decay = c.direct_scaling, c.model_error, c.gradient_dominance, c.contraction
    drift, state = c.sequential.drift, c.sequential.state
    unbounded = bool(np.isnan(state.limit).all())
    panels = {
        ("Signal-to-noise ratio", "size"): {
            r"SNR $= \gamma / \delta$": c.snr,
            r"excitation $\gamma$": c.excitation,
            r"noise $\delta$": c.noise,
        },
        ("Scaling of the direct step", "size"): {r"$\gamma^2$": scaling.value, r"$\sigma_{\min}(M)$": scaling.limit},
        ("Model error", "norm"): {r"$\|[\hat B\ \hat A] - [B\ A]\|$": error.value, "1 / SNR": error.limit},
        ("Gradient dominance", "cost"): {"$C(K) - C^*$": dominance.value, r"$\mu \|\nabla C\|^2$": dominance.limit},
        ("Strong stability: decay", "margin"): {
            r"$1 - \|L\|$": 1 - decay.value,
            r"$\alpha$, a lower bound": 1 - decay.limit,
        },
        ("Strong stability: gain", "norm"): {r"$\|K\|$": c.gain_norm.value, r"$\kappa$": c.gain_norm.limit},
        (f"Sequential: {sequential_verdict(c.sequential, 't =', c.offline_steps)}", "drift"): {
            r"$\|\Sigma_{k+1}^{-1/2} \Sigma_k^{1/2}\| - 1$": drift.value - 1,
            r"$\alpha / 2$, the run's own": drift.limit - 1,
        },
        ("State", "norm"): {r"$\|x\|$": state.value, "bound" + " (none)" * unbounded: state.limit},
    }
    for panel, ((title, quantity), series) in zip(axes.flat, panels.items(), strict=True):
        bands = [_band(values) for values in series.values()]
        t = c.offline_steps + np.arange(bands[0].shape[1])
        for line, label in zip(draw_bands(panel, t, bands), series, strict=True):
            line.set_label(label)
        positive = any((np.isfinite(band[1]) & (band[1] > 0)).any() for band in bands)
        panel.set(xlabel=TIME_LABEL, ylabel=quantity, yscale="log" if positive else "linear")
        panel.set_title(title, fontsize="medium")
        panel.legend(fontsize="small")
    if c.snr.ndim > 1:
        figure.suptitle(f"Median and quartiles of {c.snr[..., 0].size:,} runs, blank where under half have a value")
    return figure


def _band(values: np.ndarray) -> np.ndarray:
    """The quartiles over the runs that have a value. A minority of survivors would flatter the rest, so it has none."""
    runs = values.reshape(-1, values.shape[-1])
    enough = np.isnan(runs).mean(0) <= 0.5
    return np.where(enough, np.nanquantile(np.where(enough, runs, 0), BAND, axis=0, method="inverted_cdf"), np.nan)

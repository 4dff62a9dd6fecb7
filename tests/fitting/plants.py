"""Logs of plants with dead time, and gains for them from SciPy."""

import numpy as np
from scipy.signal import lfilter

from pgac_jax.fitting.model import Model
from pgac_jax.fitting.record import join_logs
from pgac_jax.logs.log import read_log
from tests.helpers import scipy_lqr


def simulated(delay, seed=0, rows=300, noise=0.05, poles=(1, -0.9), hold=4):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=rows), hold)[:rows]
    return {"u": u, "y": lfilter([0] * (delay + 1) + [1], poles, u) + noise * rng.normal(size=rows)}


def recorded(log):
    return join_logs([read_log(log, ["u"], ["y"])])


def designed(record, lags, R=1.0):
    (m, p), rows = (record.u.shape[1], record.y.shape[1]), np.concatenate(record.split(lags))
    model = Model(record.compressed(lags, rows).model()[:, 1:], m, lags)
    B, A = np.hsplit(model.state_space(), [m])
    return model, scipy_lqr(A, B, np.diag(1.0 * (np.arange(len(A)) < p)), R * np.eye(m))[1]


def true_radius(gain, lags, delay, poles=(1, -0.9)):
    """From the characteristic polynomial of the plant with u = K_y(z) y + K_u(z) u."""
    own, fed = np.convolve(poles, [1, *-gain[0, lags:]]), np.convolve([0] * (delay + 1) + [1], gain[0, :lags])
    return abs(np.roots(np.polynomial.polynomial.polysub(own, fed))).max()

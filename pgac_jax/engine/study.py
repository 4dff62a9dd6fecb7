"""The results of many trials."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """NumPy arrays with one row per trial. What needs a true linear model, or was not asked for, is None."""

    gain: np.ndarray | None = None  # the last; NaN if the offline data could not start the controller
    gap: np.ndarray | None = None  # (C(K) − C*) / C* of the last gain; inf if it is unstable
    always_stable: np.ndarray | None = None  # every gain, the first too, stabilises the plant
    ends_stable: np.ndarray | None = None
    mean_cost: np.ndarray  # over the adaptive steps; inf if the trial diverged
    mean_setpoint_cost: np.ndarray | None = None  # the same about the set point
    regret: np.ndarray | None = None  # the adaptive steps' costs, less the optimal mean cost for each
    quiet_regret: np.ndarray | None = None  # has the same mean, and far less noise
    diverged: np.ndarray
    peak_state: np.ndarray  # the largest ‖x‖ from the first adaptive step on
    shortened: np.ndarray  # these four count updates by their status
    fallbacks: np.ndarray
    kept: np.ndarray
    low_excitation: np.ndarray
    gap_curve: np.ndarray | None = None
    cost_curve: np.ndarray | None = None  # the running mean from t = 0, offline steps included
    regret_curve: np.ndarray | None = None
    quiet_regret_curve: np.ndarray | None = None
    curve_steps: np.ndarray | None = None  # the adaptive steps behind each column of the curves

"""Many trials of one controller, as fast as the machine allows."""

import dataclasses
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from ..control.base import Controller, start_failure
from ..display.progress import progress_bar
from ..estimation.history import history_size
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.riccati import solve_riccati
from ..linalg.status import Status
from ..simulation.closed_loop import check_trial
from ..simulation.plants import Plant
from .layout import choose_layout
from .machine import cores, jitted, local_devices, require_memory
from .runner import Arrays, Engine

MOST_TRIALS = 2**31
MOST_STEPS = 2**30


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """NumPy arrays with one row per trial. What needs a true linear model, or was not asked for, is None."""

    gain: np.ndarray  # the last; NaN if the offline data could not start the controller
    gap: np.ndarray | None = None  # (C(K) − C*) / C* of the last gain; inf if it is unstable
    always_stable: np.ndarray | None = None  # every gain, the first too, stabilises the plant
    ends_stable: np.ndarray | None = None
    mean_cost: np.ndarray  # over the adaptive steps; inf if the trial diverged
    diverged: np.ndarray
    peak_state: np.ndarray  # the largest ‖x‖ from the first adaptive step on
    shortened: np.ndarray  # these four count updates by their status
    fallbacks: np.ndarray
    kept: np.ndarray
    low_excitation: np.ndarray
    gap_curve: np.ndarray | None = None
    cost_curve: np.ndarray | None = None  # the running mean from t = 0, offline steps included
    curve_steps: np.ndarray | None = None  # the adaptive steps behind each column of the curves


class Experiment:
    """The checked arguments of a study. Nothing is compiled until trials are asked for."""

    def __init__(
        self,
        plant: Plant,
        controller: Controller,
        trials: int,
        steps: int,
        offline_steps: int,
        seed: int,
        gain: Numbers | None,
        record_every: int | None,
    ) -> None:
        if not inputs.is_concrete(plant, controller, gain):
            raise TypeError("monte_carlo cannot run under jit, vmap or grad; use jax.vmap over simulate there")
        self.gain = check_trial(plant, controller, steps, offline_steps, gain)
        self.plant, self.controller, self.steps, self.offline_steps = plant, controller, int(steps), int(offline_steps)
        self.trials = inputs.whole_number("trials", trials, 1)
        self.seed = inputs.whole_number("seed", seed, 0, 2**32 - 1)
        self.records: tuple[int, int] | None = None
        if record_every is not None:
            every = min(inputs.whole_number("record_every", record_every, 1), self.steps)
            self.records = (-(-self.steps // every) + 1, every)
        self.layout = choose_layout(plant, controller, self.trials, local_devices()[0].platform)
        self._check_memory()
        inputs.whole_number("trials", trials, 1, MOST_TRIALS)
        inputs.whole_number("steps", steps, 1, MOST_STEPS)

    @property
    def result_bytes(self) -> int:
        _, m, p = self.plant._sizes
        curves = 3 * self.records[0] if self.records else 0  # two, and the copy that a quantile sorts
        return 8 * self.trials * (m * history_size(p, m, self.controller._lags) + 6 + curves)

    def _check_memory(self) -> None:
        n, m, p = self.plant._sizes
        size = n + m + history_size(p, m, self.controller._lags)
        per_trial = 8 * size * (8 * self.offline_steps + 40 * size) + 32 * (self.records[0] if self.records else 0)
        require_memory(self.result_bytes + cores() * self.layout.width * per_trial)

    @cached_property
    def engine(self) -> Engine:
        return Engine(
            self.plant, self.controller, self.seed, self.gain, self.steps, self.offline_steps, self.records, self.layout
        )

    @cached_property
    def _optimal_cost(self) -> float:
        plant: Any = self.plant
        Q, R = self.controller._weights(plant.B.shape[0], plant.B.shape[1], plant.A.dtype)
        solve = jitted(solve_riccati, "once", local_devices()[0].platform)
        return float(np.trace(np.asarray(solve(plant.A, plant.B, Q, R).P)))

    def run(self, start: int, stop: int, advance: Any = lambda trials: None) -> Arrays:
        arrays = self.engine.run(start, stop, advance)
        for name in {"gap", "gap_curve"} & arrays.keys():
            with np.errstate(divide="ignore", invalid="ignore"):
                np.subtract(arrays[name] / self._optimal_cost, 1, out=arrays[name], where=np.isfinite(arrays[name]))
        return arrays

    def study(self, arrays: Arrays) -> Study:
        if np.isnan(arrays["gain"][:, 0, 0]).all():
            warnings.warn(
                f"no trial could start: {start_failure(Status.LOW_EXCITATION, self.plant._dtype)}", stacklevel=3
            )
        steps = None if self.records is None else np.minimum(np.arange(self.records[0]) * self.records[1], self.steps)
        return Study(**arrays, curve_steps=steps)


def monte_carlo(
    plant: Plant,
    controller: Controller,
    trials: int = 2000,
    steps: int = 980,
    offline_steps: int = 20,
    seed: int = 0,
    gain: Numbers | None = None,
    *,
    record_every: int | None = None,
    progress: bool = True,
) -> Study:
    """Run independent trials on every core or device. Trial i is `simulate` with `fold_in(key(seed), i)`.

    `record_every=k` adds curves of the gap and the running cost, at every k-th step and the last. A run
    of more than two seconds shows its progress on standard error, unless `progress` is False.
    """
    experiment = Experiment(plant, controller, trials, steps, offline_steps, seed, gain, record_every)
    experiment.engine.workers  # noqa: B018 - compile before the bar starts its clock
    with progress_bar("monte_carlo", experiment.trials, progress) as advance:
        return experiment.study(experiment.run(0, experiment.trials, advance))

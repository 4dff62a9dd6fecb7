"""Many trials of one controller, as fast as the machine allows."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..control.protocol import Controller
from ..control.start_checks import start_failure
from ..display.progress import progress_bar
from ..estimation.history import history_size
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.status import Status
from ..runtime.compilation import cores
from ..runtime.machine import local_devices, require_memory
from ..simulation.closed_loop import check_trial
from ..simulation.family import PlantFamily, example_of
from ..simulation.plants import Plant
from ..simulation.protocol import Protocol
from .layout import Plan, choose_layout
from .runner import Arrays, Engine
from .study import Study
from .tally import Records

MOST_TRIALS = 2**31
MOST_STEPS = 2**30


class Experiment:
    """The checked arguments of a study. Nothing is compiled until trials are asked for."""

    def __init__(
        self,
        plant: Plant | PlantFamily,
        controller: Controller,
        trials: int,
        steps: int,
        offline_steps: int,
        seed: int,
        gain: Numbers | None,
        record_every: int | None,
        protocol: Protocol | None = None,
    ) -> None:
        if not inputs.is_concrete(plant, controller, gain, protocol):
            raise TypeError("monte_carlo cannot run under jit, vmap or grad; use jax.vmap over simulate there")
        self.setup = check_trial(plant, controller, steps, offline_steps, gain, protocol)
        self.plant, self.steps, self.offline_steps = example_of(plant), int(steps), int(offline_steps)
        self.trials = inputs.whole_number("trials", trials, 1)
        self.seed = inputs.whole_number("seed", seed, 0, 2**32 - 1)
        self.records: Records | None = None
        if record_every is not None:
            every = min(inputs.whole_number("record_every", record_every, 1), self.steps)
            self.records = Records(-(-self.steps // every) + 1, every)
        self.layout = choose_layout(self.plant, self.setup.controller, self.trials, local_devices()[0].platform)
        self._check_memory()
        inputs.whole_number("trials", trials, 1, MOST_TRIALS)
        inputs.whole_number("steps", steps, 1, MOST_STEPS)

    def _check_memory(self) -> None:
        n, m, p = self.plant.sizes
        history = history_size(p, m, self.setup.controller.depth)
        curves = 5 * self.records.columns if self.records else 0  # four, and the copy that a quantile sorts
        size = n + m + history
        per_trial = 8 * size * (8 * self.offline_steps + 40 * size) + 16 * curves
        require_memory(8 * self.trials * (m * history + 9 + curves) + cores() * self.layout.width * per_trial)

    @cached_property
    def engine(self) -> Engine:
        return Engine(self.setup, self.seed, self.steps, Plan(self.layout, self.offline_steps, self.records, False))

    def run(self, start: int, stop: int, advance: Callable[[int], Any] = lambda trials: None) -> Arrays:
        return self.engine.run(start, stop, advance)

    def study(self, arrays: Arrays) -> Study:
        if "started" in arrays and not arrays["started"].any():
            warnings.warn(
                f"no trial could start: {start_failure(Status.LOW_EXCITATION, self.plant.dtype)}", stacklevel=3
            )
        steps = self.records and np.minimum(np.arange(self.records.columns) * self.records.every, self.steps)
        return Study(**{name: array for name, array in arrays.items() if name != "started"}, curve_steps=steps)


def monte_carlo(
    plant: Plant | PlantFamily,
    controller: Controller,
    trials: int = 2000,
    steps: int = 980,
    offline_steps: int = 20,
    seed: int = 0,
    gain: Numbers | None = None,
    *,
    protocol: Protocol | None = None,
    record_every: int | None = None,
    progress: bool = True,
) -> Study:
    """Run independent trials on every core or device. Trial i is `simulate` with `fold_in(key(seed), i)`.

    Args:
        plant, controller, steps, offline_steps, gain, protocol: as in `simulate`.
        trials, seed: how many trials, and the seed of their noise.
        record_every: adds curves of the gap, the running cost and the regret, at every k-th step and the last.
        progress: whether a run of more than two seconds shows its progress on standard error.

    Returns:
        A `Study`: NumPy arrays with one row per trial.

    >>> study = pg.monte_carlo(pg.LinearPlant(A=1.1, B=1.0), pg.AdaptiveLQR(Q=1, R=1), trials=100, steps=30)
    >>> print(study.ends_stable.mean())
    1.0
    """
    experiment = Experiment(plant, controller, trials, steps, offline_steps, seed, gain, record_every, protocol)
    experiment.engine.workers  # noqa: B018 - compile before the bar starts its clock
    with progress_bar("monte_carlo", experiment.trials, progress) as advance:
        return experiment.study(experiment.run(0, experiment.trials, advance))

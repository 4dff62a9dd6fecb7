"""A study whose arguments are checked, and which can run any range of its trials."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..control.protocol import Controller
from ..control.start_checks import start_failure
from ..estimation.history import history_size
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.status import Status
from ..runtime.machine import cores, local_devices, require_memory
from ..simulation.closed_loop import check_trial
from ..simulation.family import PlantFamily, example_of
from ..simulation.plants import Plant
from ..simulation.protocol import Protocol
from .conditions import conditions_of
from .identity import fingerprint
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
        engine: str | None = None,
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
    def _runner(self) -> Engine:
        return Engine(self.setup, self.seed, self.steps, Plan(self.layout, self.offline_steps, self.records, False))

    @property
    def width(self) -> int:
        """The trials in one batch. Ranges that start and stop at its multiples waste no work."""
        return self.layout.width

    @property
    def workers(self) -> int:
        """How many batches run at once. The first use waits for the compilation."""
        return len(self._runner.workers)

    @cached_property
    def fingerprint(self) -> str | None:
        """A digest of what the trials compute, numbers included; None where that cannot be told."""
        return fingerprint(self.setup, self.offline_steps)

    def prepare(self) -> None:
        """Start the compilation, which goes on in the background."""
        self._runner  # noqa: B018

    def run(self, start: int, stop: int, advance: Callable[[int], Any] = lambda trials: None) -> Arrays:
        return self._runner.run(start, stop, advance)

    def study(self, arrays: Arrays) -> Study:
        if "started" in arrays and not arrays["started"].any():
            warnings.warn(
                f"no trial could start: {start_failure(Status.LOW_EXCITATION, self.plant.dtype)}", stacklevel=3
            )
        steps = self.records and np.minimum(np.arange(self.records.columns) * self.records.every, self.steps)
        conditions = conditions_of(self.setup, self.steps, self.offline_steps, self.seed, "regret" in arrays)
        fields: dict[str, Any] = {name: array for name, array in arrays.items() if name != "started"}
        return Study(**fields, curve_steps=steps, conditions=conditions)

"""A study whose arguments are checked, and which can run any range of its trials.

`monte_carlo`, study files and a cluster's workers all build one. It chooses a plan (layout.py), has a `Runner` compile
and run that plan (runner.py), and turns the resulting arrays into a `Study`.
"""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..control.protocol import Controller
from ..control.start_checks import start_failure
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.status import Status
from ..runtime.machine import local_devices, require_memory
from ..simulation.closed_loop import check_trial
from ..simulation.family import PlantFamily, example_of
from ..simulation.plants import Plant
from ..simulation.protocol import Protocol
from .conditions import conditions_of
from .identity import fingerprint
from .layout import Batching, choose_plan, requested_engine, result_bytes, share_of, trial_bytes
from .runner import Arrays, Runner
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
        share: int | None = None,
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
        self._devices = local_devices()
        own = Batching(requested_engine(engine), share_of(self.trials, len(self._devices)))
        self.batching = Batching(engine, share) if share else own  # with a share, a folder or a caller has chosen
        self.plan = choose_plan(self.setup, self.batching, self._devices, self.steps, self.offline_steps, self.records)
        self._require_memory()
        inputs.whole_number("trials", trials, 1, MOST_TRIALS)
        inputs.whole_number("steps", steps, 1, MOST_STEPS)

    def _require_memory(self) -> None:
        """The host holds the results, and on a CPU at least one batch. Further cores work only if there is room."""
        needed = self.trials * result_bytes(self.setup, self.records)
        if self._devices[0].platform == "cpu":
            needed += self.width * trial_bytes(self.setup, self.offline_steps, self.records)
        require_memory(needed)

    @cached_property
    def _runner(self) -> Runner:
        return Runner(self.setup, self.seed, self.steps, self.plan, self._devices, bool(self.batching.engine))

    @property
    def engine(self) -> str:
        """The one that runs the first pass. To know it takes a trace, but no compilation."""
        return self._runner.plan.layout.engine

    @property
    def width(self) -> int:
        """The trials in one batch. Ranges that start and stop at its multiples waste no work."""
        return self.plan.layout.width

    @property
    def workers(self) -> int:
        """How many batches run at once. The first use waits for the compilation."""
        return self._runner.workers

    @cached_property
    def fingerprint(self) -> str | None:
        """A digest of what the trials compute, numbers included; None where that cannot be told."""
        return fingerprint(self.setup, self.offline_steps)

    def prepare(self) -> None:
        """Start the compilation, which goes on in the background."""
        self._runner  # noqa: B018

    def run(self, start: int, stop: int, advance: Callable[[int], Any] = lambda trials: None) -> Arrays:
        return self._runner.run(start, stop, advance)

    def study(self, arrays: Arrays, engine: str | None = None) -> Study:
        if "started" in arrays and not arrays["started"].any():
            warnings.warn(
                f"no trial could start: {start_failure(Status.LOW_EXCITATION, self.plant.dtype)}", stacklevel=3
            )
        steps = self.records and np.minimum(np.arange(self.records.columns) * self.records.every, self.steps)
        conditions = conditions_of(self.setup, self.steps, self.offline_steps, self.seed, "regret" in arrays)
        fields: dict[str, Any] = {name: array for name, array in arrays.items() if name != "started"}
        return Study(**fields, curve_steps=steps, engine=engine, conditions=conditions)

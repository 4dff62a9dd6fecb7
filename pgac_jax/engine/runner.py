"""Runs ranges of trials, and keeps every core or device busy.

A batch first runs without the thorough solvers, which take most of the time to compile and which few studies
need. Only a batch that reports a doubtful trial runs again with them, and only that trial's results change.
"""

import functools
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from typing import Any

import jax
import numpy as np

from ..linalg.status import Status
from ..runtime.machine import aligned, cores, free_memory
from ..runtime.native.code import Unsupported
from ..runtime.programs import Program, program
from ..runtime.threads import in_background
from ..simulation.closed_loop import Setup
from .batches import begin_batch, finish_batch, has_shared_optimum, shared_optimum, whole_trial
from .layout import Layout, Plan, trial_bytes

Arrays = dict[str, np.ndarray]
# The results of at least `count` trials from number `first` on, unless the flags in `stop` are set on the way
Worker = Callable[[int, int, np.ndarray], Arrays]

_NATIVE_GRAIN = 16  # trials; a whole number of vectors on every processor
_NATIVE_STEPS = 64_000  # in one call: enough to hide Python's part, and few enough to end on all cores at once
_OPTIMA_AT_ONCE = 256
_PATIENCE = 1.0  # seconds for a batch to notice that the run has ended


class Runner:
    """A study whose programs are compiling, and which can run any range of its trials."""

    def __init__(self, setup: Setup, seed: int, steps: int, plan: Plan, devices: Sequence[Any], insist: bool) -> None:
        """Unless it must `insist` on the plan's engine, tiles take over what native code cannot run."""
        self._setup, self._seed, self._devices = setup, np.uint32(seed), devices
        self._steps = np.asarray(steps, jax.dtypes.canonicalize_dtype(int))
        self._teams: dict[Plan, Callable[[], list[Worker]]] = {}
        self.plan = plan
        try:
            self._team(plan)
        except Unsupported as refusal:
            if insist:
                raise ValueError(f'the native engine cannot compile {refusal}; use engine="tiles"') from None
            self.plan = _on_xla(plan)
            self._team(self.plan)

    @property
    def workers(self) -> int:
        """One for each device, or on a CPU for each core. It waits for the compilation."""
        return len(self._narrowing(lambda: self._team(self.plan)()))

    def run(self, start: int, stop: int, advance: Callable[[int], Any] = lambda trials: None) -> Arrays:
        """The summaries of trials start … stop − 1. Batches are aligned, so any split gives the same bits."""
        results: Arrays = {}
        pending, doubtful = np.ones(stop - start, bool), np.zeros(stop - start, bool)

        def keep(wanted: np.ndarray, first: int, batch: Arrays) -> None:
            low = max(first, start)
            rows = np.flatnonzero(wanted[low - start : first + len(batch["doubtful"]) - start]) + (low - start)
            for name, value in batch.items():
                if name not in results:
                    results[name] = np.empty((stop - start, *value.shape[1:]), value.dtype)
                results[name][rows] = value[rows + (start - first)]
            wanted[rows] = False
            if wanted is pending:
                doubtful[rows] = results["doubtful"][rows]
            advance(len(rows) - int(doubtful[rows].sum()))

        def run_pass(wanted: np.ndarray, plan: Plan) -> None:
            workers, width = self._team(plan)(), plan.layout.width
            if plan.layout.engine == "native":
                share = min(_NATIVE_STEPS // int(self._steps), -(-(stop - start) // len(workers)), 8 * width)
                width = _NATIVE_GRAIN * max(1, share // _NATIVE_GRAIN)
            firsts = range(start - start % (_NATIVE_GRAIN if plan.layout.engine == "native" else width), stop, width)
            batches = ((first, min(width, stop - first)) for first in firsts)
            batches = (batch for batch in batches if wanted[max(batch[0] - start, 0) : sum(batch) - start].any())
            _share_out(workers[: len(firsts)], batches, functools.partial(keep, wanted))

        self._narrowing(lambda: run_pass(pending, self.plan))
        if doubtful.any():
            self._narrowing(lambda: run_pass(doubtful, _on_xla(self.plan)._replace(thorough=True)))
        results.pop("doubtful", None)
        return results

    def _narrowing(self, attempt: Callable[[], Any]) -> Any:
        """`attempt()`, again with half the width whenever a device runs out of memory."""
        while True:
            try:
                return attempt()
            except jax.errors.JaxRuntimeError as error:
                engine, width = self.plan.layout
                if "RESOURCE_EXHAUSTED" not in str(error) or width == 1:
                    raise
                warnings.warn(f"{width:,} trials do not fit the device's memory; going on with half", stacklevel=2)
                self.plan = self.plan._replace(layout=Layout(engine, width // 2))

    def _team(self, plan: Plan) -> Callable[[], list[Worker]]:
        """Starts the plan's compilation. The function that it returns waits for that."""
        if plan not in self._teams:
            is_native = plan.layout.engine == "native"
            makers = [self._native(plan)] if is_native else [self._xla(plan, device) for device in self._devices]

            def team() -> list[Worker]:
                try:
                    workers, may_deadlock = zip(*(make() for make in makers), strict=True)
                except Exception:
                    del self._teams[plan]  # so that the next attempt compiles anew
                    raise
                if self._devices[0].platform != "cpu":
                    return list(workers)
                each = trial_bytes(self._setup, plan.offline_steps, plan.records) * plan.layout.width
                count = 1 if any(may_deadlock) else min(max(cores(), len(workers)), max(1, int(free_memory() / each)))
                return [workers[k % len(workers)] for k in range(count)]

            self._teams[plan] = functools.cache(team)
        return self._teams[plan]

    def _native(self, plan: Plan) -> Callable[[], tuple[Worker, bool]]:
        # The optimum of a fixed plant takes a trial no longer than a few steps do, and so needs no program of its own.
        shared = self._optimum(plan)() if getattr(self._setup.plant, "changes", False) else []
        arguments = self._setup, self._seed, self._steps, shared
        fixed = {"offline_steps": plan.offline_steps, "records": plan.records}
        trial = program(whole_trial, arguments, "native", self._devices[0], **fixed)

        def make() -> tuple[Worker, bool]:
            executable = trial.compiled.result()
            packed = executable.pack(jax.tree.leaves(arguments))

            def work(first: int, count: int, stop: np.ndarray) -> Arrays:
                deferred, *fields = executable(first, count, packed, stop)
                batch = dict(zip(sorted(trial.results), fields, strict=True))
                return batch | {"doubtful": batch["doubtful"] | deferred}

            return work, False

        return make

    def _xla(self, plan: Plan, device: Any) -> Callable[[], tuple[Worker, bool]]:
        setup, large, on_cpu = self._setup, plan.layout.is_serial, device.platform == "cpu"
        arguments = setup, self._seed, np.uint32(0)
        begin = program(begin_batch, arguments, "large" if large else "brief", device, plan=plan._replace(records=None))
        optimum, flags = self._optimum(plan), np.zeros(2, np.uint8) if on_cpu else None
        arguments = setup, self._steps, optimum(shapes_only=True), begin.results, flags
        finish = program(
            finish_batch, arguments, "large" if large else "brief" if plan.thorough else "hot", device, plan=plan
        )

        def make() -> tuple[Worker, bool]:
            leaves, shared = jax.device_put((jax.tree.leaves(setup), optimum()), device)
            for each in (begin, finish):
                each.compiled.result()

            def work(first: int, count: int, stop: np.ndarray) -> Arrays:
                flags = jax.device_put(stop, device, may_alias=True) if on_cpu else None  # XLA then sees them change
                found = finish(leaves, self._steps, shared, begin(leaves, self._seed, np.uint32(first)), flags)
                return jax.device_get(found)

            return work, begin.may_deadlock or finish.may_deadlock

        return make

    def _optimum(self, plan: Plan) -> Callable[..., list[Any]]:
        """Starts the program for the optimum that all trials share. It has one row, or one for each gain."""
        if not has_shared_optimum(self._setup):
            return lambda shapes_only=False: []
        rows = int(self._steps) + 1 if self._setup.plant.changes else 1  # type: ignore
        count = 1 if rows == 1 else _OPTIMA_AT_ONCE
        firsts = np.arange(0, rows, count, dtype=self._steps.dtype) + plan.offline_steps

        def solver(thorough: bool) -> Program:
            use = "rare" if count == 1 else "brief"
            return program(
                shared_optimum, (self._setup, firsts[0]), use, self._devices[0], count=count, thorough=thorough
            )

        quick = solver(False)

        def solve(shapes_only: bool = False) -> list[Any]:
            if shapes_only:
                return [jax.ShapeDtypeStruct((len(firsts) * count, *x.shape[1:]), x.dtype) for x in quick.results]
            blocks, thorough = [], functools.cache(solver)
            for first in firsts:
                block = jax.device_get(quick(self._setup, first))
                blocks.append(thorough(True)(self._setup, first) if Status.INACCURATE in block[-1] else block)
            return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]

        return solve


def _on_xla(plan: Plan) -> Plan:
    return plan._replace(layout=Layout("tiles", plan.layout.width)) if plan.layout.engine == "native" else plan


def _share_out(workers: list[Worker], batches: Iterable[tuple[int, int]], keep: Callable[[int, Arrays], None]) -> None:
    """The first error, or Ctrl-C, ends all the batches that are running."""
    batches, lock, stop = iter(batches), threading.Lock(), aligned(2)

    def work(worker: Worker) -> None:
        while not stop[0]:
            with lock:
                batch = next(batches, None)
            if batch is None:
                return
            found = worker(*batch, stop)
            with lock:
                if not stop[0]:
                    keep(batch[0], found)

    running = []
    try:
        for worker in workers:
            running.append(in_background(functools.partial(work, worker)))
        while (progress := wait(running, _PATIENCE, FIRST_EXCEPTION)).not_done and not any(
            each.exception() for each in progress.done
        ):
            pass  # on Windows, only a wait with a limit lets Ctrl-C through
        for each in progress.done:
            each.result()
    finally:
        with lock:
            stop[:] = 1
        wait(running, _PATIENCE)

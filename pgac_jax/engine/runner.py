"""Runs ranges of trials, and keeps every core or device busy.

A batch first runs without the thorough solvers, which take most of the time to compile and which few studies
need. Only a batch that reports a doubtful trial runs again with them, and only that trial's results change.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..runtime.machine import cores, local_devices
from ..runtime.programs import Program, program
from ..simulation.closed_loop import Setup
from .layout import Plan, begin_batch, finish_batch, shared_optimum

Arrays = dict[str, np.ndarray]
Worker = Callable[[int], dict[str, Array]]


class Engine:
    """A study whose programs are compiling, and which can run any range of its trials."""

    def __init__(self, setup: Setup, seed: int, steps: int, plan: Plan) -> None:
        self._setup, self._seed, self._steps, self._plan = (
            setup,
            np.uint32(seed),
            np.asarray(steps, jax.dtypes.canonicalize_dtype(int)),
            plan,
        )
        self._devices = local_devices()
        self._programs = {False: [self._prepare(device, plan) for device in self._devices]}
        self._workers: dict[bool, list[Worker]] = {}

    @property
    def workers(self) -> list[Worker]:
        """One for each device, or on a CPU for each core. The first use waits for the compilation."""
        return self._team(thorough=False)

    def run(self, start: int, stop: int, advance: Callable[[int], Any] = lambda trials: None) -> Arrays:
        """The summaries of trials start … stop − 1. Batches are whole and aligned, so any split gives the same bits."""
        width, results, again = self._plan.layout.width, {}, {}

        def keep(first: int, batch: Arrays) -> None:
            low, high = max(first, start), min(first + width, stop)
            batch = {name: value[low - first : high - first] for name, value in batch.items()}
            doubtful, chosen = batch.pop("doubtful"), again.pop(first, None)
            for name, value in batch.items():
                if name not in results:
                    results[name] = np.empty((stop - start, *value.shape[1:]), value.dtype)
                rows = slice(None) if chosen is None else chosen
                results[name][low - start : high - start][rows] = value[rows]
            if chosen is None and doubtful.any():
                again[first] = doubtful
            else:
                advance(high - low)

        _share_out(self.workers, range(start - start % width, stop, width), keep)
        if again:
            _share_out(self._team(thorough=True), sorted(again), keep)
        return results

    def _prepare(self, device: Any, plan: Plan) -> tuple[Program, Program, Program]:
        setup, large = self._setup, plan.layout.width == 1
        begin = program(
            begin_batch,
            (setup, self._seed, np.uint32(0)),
            "large" if large else "brief",
            device,
            plan=plan._replace(records=None),
        )
        optimum = program(shared_optimum, (setup,), "rare", device, plan=plan._replace(records=None, offline_steps=0))
        arguments = (setup, self._steps, optimum.results, begin.results)
        return (
            begin,
            optimum,
            program(
                finish_batch, arguments, "large" if large else "brief" if plan.thorough else "hot", device, plan=plan
            ),
        )

    def _team(self, thorough: bool) -> list[Worker]:
        if thorough not in self._programs:
            self._programs[thorough] = [
                self._prepare(device, self._plan._replace(thorough=True)) for device in self._devices
            ]
        if thorough not in self._workers:
            programs = self._programs[thorough]
            workers = [self._worker(device, *each) for device, each in zip(self._devices, programs, strict=True)]
            if self._devices[0].platform == "cpu":
                count = 1 if any(each.may_deadlock for each in programs[0]) else max(cores(), len(workers))
                workers = [workers[index % len(workers)] for index in range(count)]
            self._workers[thorough] = workers
        return self._workers[thorough]

    def _worker(self, device: Any, begin: Program, optimum: Program, finish: Program) -> Worker:
        setup = jax.device_put(jax.tree.leaves(self._setup), device)
        shared = optimum(setup)
        finish.compiled.result()
        return lambda first: finish(setup, self._steps, shared, begin(setup, self._seed, np.uint32(first)))


def _share_out(workers: list[Worker], batches: Sequence[int], keep: Callable[[int, Arrays], None]) -> None:
    firsts, lock, cancelled = iter(batches), threading.Lock(), threading.Event()

    def work(worker: Worker) -> None:
        while not cancelled.is_set():
            with lock:
                first = next(firsts, None)
            if first is None:
                return
            batch = {name: np.asarray(value) for name, value in worker(first).items()}
            with lock:
                keep(first, batch)

    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            for _ in pool.map(work, workers):
                pass
        finally:
            cancelled.set()

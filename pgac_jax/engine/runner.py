"""Runs ranges of trials: compiles once, and keeps every core or device busy."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..control.base import Controller
from ..control.rules import OneShot, runs_on_tiles
from ..simulation.plants import Plant
from .layout import Layout, begin_batch, finish_batch
from .machine import compile_together, cores, jitted, local_devices

Arrays = dict[str, np.ndarray]
Worker = Callable[[np.uint32], dict[str, Array]]


class Engine:
    """A study, traced and ready to run any range of its trials."""

    def __init__(
        self,
        plant: Plant,
        controller: Controller,
        seed: int,
        gain: Array | None,
        steps: int,
        offline_steps: int,
        records: tuple[int, int] | None,
        layout: Layout,
    ) -> None:
        self._layout, self._devices = layout, local_devices()
        # The built-in rules have no state, so they share the offline program, the slower to compile.
        stateless = runs_on_tiles(controller._core.rule)
        starter = eqx.tree_at(lambda c: c._core.rule, controller, OneShot()) if stateless else controller
        platform = self._devices[0].platform
        begin = jitted(begin_batch, "large" if layout.width == 1 else "brief", platform, 5, 6)
        finish = jitted(finish_batch, "large" if layout.width == 1 else "hot", platform, 4, 5, 6)
        self._arguments, self.lowered = [], []
        for device in self._devices:
            early = jax.device_put((plant, starter, jax.random.key(seed), gain), device)
            late = jax.device_put((plant, controller, jnp.asarray(steps, int)), device)
            first = begin.lower(*early, np.uint32(0), layout, offline_steps)
            self._arguments.append((early, late))
            self.lowered += [first, finish.lower(*late, first.out_info, layout, offline_steps, records)]

    @functools.cached_property
    def workers(self) -> list[Worker]:
        """One for each device, or on a CPU for each core. The first use compiles."""
        programs = compile_together(*self.lowered)

        def worker(index: int) -> Worker:
            (early, late), (begin, finish) = self._arguments[index], programs[2 * index : 2 * index + 2]
            return lambda first: finish(*late, begin(*early, first))

        count = len(self._devices)
        if self._devices[0].platform == "cpu":
            # Two batched LAPACK calls at once can deadlock, and a user's own code may hold one.
            alone = self._layout.kind != "serial" and any(map(_calls_lapack, programs[:2]))
            count = 1 if alone else max(cores(), count)
        return [worker(index % len(self._devices)) for index in range(count)]

    def run(self, start: int, stop: int, advance: Callable[[int], Any] = lambda trials: None) -> Arrays:
        """The summaries of trials start … stop − 1. Batches are whole and aligned, so any split gives the same bits."""
        width = self._layout.width
        firsts = iter(range(start - start % width, stop, width))
        results: Arrays = {}
        lock, cancelled = threading.Lock(), threading.Event()

        def work(worker: Worker) -> None:
            while not cancelled.is_set():
                with lock:
                    first = next(firsts, None)
                if first is None:
                    return
                low, high = max(first, start), min(first + width, stop)
                batch = {name: np.asarray(value) for name, value in worker(np.uint32(first)).items()}
                with lock:
                    for name, value in batch.items():
                        if name not in results:
                            results[name] = np.empty((stop - start, *value.shape[1:]), value.dtype)
                        results[name][low - start : high - start] = value[low - first : high - first]
                    advance(high - low)

        with ThreadPoolExecutor(len(self.workers)) as pool:
            try:
                for _ in pool.map(work, self.workers):
                    pass
            finally:
                cancelled.set()
        return results


_LAPACK: dict[Any, bool] = {}


def _calls_lapack(program: Any) -> bool:
    executable = program.runtime_executable()
    if executable.fingerprint not in _LAPACK:
        _LAPACK[executable.fingerprint] = any("lapack_" in module.to_string() for module in executable.hlo_modules())
    return _LAPACK[executable.fingerprint]

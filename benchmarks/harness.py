"""What the benchmarks share: fair timing, and the plants that they run on."""

import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

import pgac_jax as pg

jax.config.update("jax_enable_x64", True)


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Each one's median seconds per call, after a warm-up. They take turns, so a slow spell slows them all."""

    def seconds(call: Callable[[], Any], repeats: int) -> float:
        began = time.perf_counter()
        for _ in range(repeats):
            jax.block_until_ready(call())
        return (time.perf_counter() - began) / repeats

    repeats = {}
    for name, call in contenders.items():
        seconds(call, 1)
        repeats[name] = max(1, int(0.05 / seconds(call, 1)))
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            time.sleep(0.15)  # until the last one's threads stop spinning
            times[name].append(seconds(call, repeats[name]))
    return {name: statistics.median(values) for name, values in times.items()}


def chain(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A, B, Q and R of the paper's plant with n states. Beyond ten it is stable, for the long offline runs."""
    A = (1.01 if n <= 10 else 0.95) * np.eye(n) + 0.01 * (np.eye(n, k=1) + np.eye(n, k=-1))
    return A, np.eye(n), np.eye(n), 1e-3 * np.eye(n)


def first_gain(n: int) -> np.ndarray:
    """One that stabilises the chain."""
    return -0.7 * np.eye(n)


def rules() -> dict[str, Any]:
    """With the paper's steps."""
    return {
        "indirect": pg.Indirect(0.02),
        "direct": pg.Direct(0.2),
        "natural": pg.Natural(0.2),
        "gauss-newton": pg.GaussNewton(0.5),
        "one-shot": pg.OneShot(),
    }


def significant(value: float, digits: int) -> str:
    """Rounded to that many digits, with an exponent only where it is shorter."""
    rounded = float(f"{value:.{digits}g}")
    return (
        f"{rounded:,g}"
        if 1e-4 <= rounded < 1e5
        else f"{rounded:.{digits - 1}e}".replace("e+0", "e").replace("e-0", "e-")
    )


def row(*cells: Any) -> None:
    """A line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def uncached(**settings: str) -> dict[str, str]:
    """An environment in which no cache of JAX's, whoever set it up, hides the time to compile."""
    return {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false", "PGAC_CACHE_DIR": "off", **settings}


def in_new_process(script: str, *arguments: Any) -> list[float]:
    """The numbers that a script prints. Peak memory and compilation can only be measured from a clean start."""
    result = subprocess.run(
        [sys.executable, script, *map(str, arguments)], env=uncached(), stdout=subprocess.PIPE, check=True
    )
    return [float(word) for word in result.stdout.split()]

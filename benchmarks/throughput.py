"""Races the engines and plain JAX on one device, against trials, plant size, rule and precision.

It writes throughput.json after every point, and ends with a table and throughput.png. On a GPU the host's CPU runs
too, so that they say whether the GPU is worth using, and from how many trials.
"""

import argparse
import contextlib
import functools
import json
import os
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import nvidia
from baselines import plain_jax
from harness import chain, first_gain, rules
from throughput_report import plot, report

import pgac_jax as pg
from pgac_jax.atomic import write_text
from pgac_jax.engine.experiment import Experiment
from pgac_jax.runtime import compilation, programs

CPU_TRIALS, GPU_TRIALS, STATES = [512, 128, 2048, 8192], [16384, 256, 2048, 262144], [3, 6, 10, 20]
# XLA leaves loops out of CUDA graphs unless it is told otherwise.
ONE_GRAPH = {"xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE"}
_NATIVE_UP_TO = 10  # states; beyond, native code takes minutes to compile
_TIMED_SECONDS = 1.0


class Point(NamedTuple):
    trials: int
    states: int
    rule: str
    precision: str
    steps: int

    def problem(self) -> tuple[pg.LinearPlant, pg.AdaptiveLQR]:
        A, B, Q, R = chain(self.states)
        plant = pg.LinearPlant(A.astype(self.precision), B.astype(self.precision))
        if self.rule == "default":
            return plant, pg.AdaptiveLQR(Q, R)
        return plant, pg.AdaptiveLQR(Q, R, rules()[self.rule], 0.0, 1.0, safeguard=False)

    def study(self, engine: str | None) -> tuple[np.ndarray, float]:
        """The last gains, and the share of trials that diverged."""
        sizes, gain = (self.trials, self.steps, 20 * self.states), first_gain(self.states)
        found = pg.monte_carlo(*self.problem(), *sizes, gain=gain, progress=False, engine=engine)
        return np.asarray(found.gain), float(found.diverged.mean())

    def plain(self) -> Callable[[], tuple[np.ndarray, float]]:
        A, B, Q, R, gain = (M.astype(self.precision) for M in (*chain(self.states), first_gain(self.states)))
        trials = plain_jax(Q, R, 0.02, self.steps, 20 * self.states)

        def study() -> tuple[np.ndarray, float]:
            with jax.default_matmul_precision("highest"):  # as the engines have it
                gains, stable = jax.device_get(trials(jax.random.split(jax.random.key(0), self.trials), A, B, gain))
            return gains, float(1 - stable.mean())

        return study

    def usual_engine(self) -> str:
        return Experiment(*self.problem(), self.trials, self.steps, 20 * self.states, 0, None, None).plan.layout.engine


def points(trials: list[int], states: list[int], steps: int) -> list[tuple[str, Point]]:
    """What varies, and the point."""
    base = Point(trials[0], states[0], "indirect", "float64", steps)
    sweeps = {"trials": sorted(trials), "states": states, "rule": [*rules(), "default"]}
    sweeps["precision"] = ["float64", "float32"]
    return [(varied, base._replace(**{varied: value})) for varied, values in sweeps.items() for value in values]


def timed(point: Point, study: Callable[[], tuple[np.ndarray, float]]) -> tuple[np.ndarray, dict[str, Any]]:
    for clear in (*compilation.FORGETFUL, jax.clear_caches):
        clear()
    began, times = time.perf_counter(), []
    gains, diverged = study()
    first = time.perf_counter() - began
    while sum(times) < _TIMED_SECONDS:
        began = time.perf_counter()
        study()
        times.append(time.perf_counter() - began)
    seconds = statistics.median(times)
    speed, compilation_time = point.trials * point.steps / seconds, max(first - seconds, 0)
    return gains, {"steps_per_second": speed, "compile_seconds": compilation_time, "diverged": diverged}


def check(gains: np.ndarray, expected: np.ndarray | None, same_noise: bool) -> None:
    """Trial by trial, or where the noise differs, by the mean gain."""
    if expected is None:
        raise ArithmeticError("the CPU gave no result to check it against")
    if same_noise:
        error, allowed = np.quantile(abs(gains - expected).max((1, 2)), 0.99), np.finfo(gains.dtype).eps ** 0.4
    else:
        spread = np.sqrt((gains.var(0).max() + expected.var(0).max()) / len(gains)) if len(gains) > 3 else 1
        error, allowed = abs(gains.mean(0, float) - expected.mean(0, float)).max(), 6 * spread
    if not error <= allowed:
        raise ArithmeticError(f"its gains differ from the CPU's by {error:.1e}")


def measure(point: Point, device: Any) -> dict[str, Any]:
    """The usual engine's figures, and under "engines" each contender's, or its error."""
    on_cpu = device.platform == "cpu"
    first = ["native"] * (point.states <= _NATIVE_UP_TO) if on_cpu else ["cpu"]
    names = first + ["tiles", "vmap"] + ["graph"] * (device.platform == "gpu") + ["plain"] * (point.rule == "indirect")
    engines, expected = {}, None
    for name in names:
        engine = {"cpu": None, "graph": "tiles"}.get(name, name)
        graph = mock.patch.object(programs, "compiler_options", lambda *_: ONE_GRAPH)
        try:
            place = jax.default_device("cpu" if name == "cpu" else device)
            with place, graph if name == "graph" else contextlib.nullcontext():
                gains, found = timed(point, point.plain() if name == "plain" else lambda e=engine: point.study(e))
            expected = gains if expected is None and name != "plain" and (on_cpu or name == "cpu") else expected
            check(gains, expected, same_noise=name != "plain")
            engines[name], speed = found, f"{found['steps_per_second']:,.0f} steps/s"
            print(f"    {name}: {speed}, {found['compile_seconds']:.1f} s to compile", flush=True)
        except Exception as error:  # such as a lack of memory
            engines[name] = {"error": f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"}
            print(f"    {name} failed: {engines[name]['error']}", flush=True)
    usual = None
    with contextlib.suppress(Exception), jax.default_device(device):  # the contenders have then failed too
        usual = point.usual_engine()
    blank = dict.fromkeys(("steps_per_second", "compile_seconds", "diverged"))
    return (
        point._asdict() | blank | engines.get(usual, {"error": "no engine ran"}) | {"engine": usual, "engines": engines}
    )


def chosen_device(name: str | None) -> Any:
    platform, _, index = (name or "").partition(":")
    if (version := nvidia.cuda_version()) and jax.default_backend() == "cpu" and platform != "cpu":
        advice = f'pip install ".[{nvidia.extra()}]"' if nvidia.extra() else "JAX needs a driver for CUDA 12 or later"
        print(f"There is an NVIDIA GPU with CUDA {version}, but JAX cannot use it: {advice}", file=sys.stderr)
    try:
        return jax.devices(platform or None)[int(index or 0)]
    except (RuntimeError, IndexError, ValueError):
        sys.exit(f"error: there is no device {name!r}; JAX has {', '.join(map(str, jax.devices()))}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="cpu, gpu, or a numbered one such as gpu:1; the default is JAX's own")
    parser.add_argument("--trials", type=int, nargs="+", help="the first is used where something else varies")
    parser.add_argument("--states", type=int, nargs="+", default=STATES)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("results/throughput"))
    options = parser.parse_args()
    os.environ["PGAC_CACHE_DIR"] = "off"
    os.environ.pop("PGAC_ENGINE", None)
    jax.config.update("jax_enable_compilation_cache", False)
    device = chosen_device(options.device)

    options.out.mkdir(parents=True, exist_ok=True)
    record = {"format": 1, "device": device.device_kind, "platform": device.platform, "jax": jax.__version__}
    results = record["results"] = {}
    measured = functools.cache(lambda point: measure(point, device))
    trials = options.trials or (CPU_TRIALS if device.platform == "cpu" else GPU_TRIALS)
    for varied, point in points(trials, options.states, options.steps):
        print(f"{varied} = {getattr(point, varied)}", flush=True)
        results.setdefault(varied, []).append(measured(point))
        write_text(options.out / "throughput.json", json.dumps(record, indent=2))
    report(record)
    plot(record).savefig(options.out / "throughput.png", dpi=150)
    print(f"Wrote throughput.json and throughput.png to {options.out}")


if __name__ == "__main__":
    main()

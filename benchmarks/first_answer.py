"""The time to the first answer in a new process, compilation included and imports apart.

Give the folder of another release's source to time that beside this one.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from baselines import plain_jax
from harness import chain, first_gain, header, row, uncached

import pgac_jax as pg

ROUNDS, HERE = 3, Path(__file__).resolve().parent.parent
A, B, Q, R = chain(3)


def mean_cost(probing: Any) -> Any:
    return pg.simulate(pg.LinearPlant(A, B), pg.AdaptiveLQR(Q, R, probing=probing), jax.random.key(0)).mean_cost


def live_step() -> Any:
    controller, x = pg.AdaptiveLQR(Q, R), jax.device_get(jax.random.normal(jax.random.key(0), (3, 20, 3)))
    state = controller.init(pg.Transitions(*x))
    return controller.update(state, x[0, 0], controller.act(state, x[0, 0], jax.random.key(0)), x[2, 0])


def plain() -> Any:
    return plain_jax(Q, R, 0.02, 1000, 60)(jax.random.split(jax.random.key(0), 512), A, B, first_gain(3))


def study(weight: float, seed: int) -> Any:
    return pg.monte_carlo(pg.LinearPlant(A, B), pg.AdaptiveLQR(weight * Q, R), 512, 1000, 60, seed, progress=False).gap


COMMANDS = {"`pgac reproduce`": ["reproduce"], "`pgac league`": ["league", "--out", "league"]}
CALLS: dict[str, Callable[[], Any]] = {
    "plain JAX": plain,
    "study": lambda: study(1.0, 0),
    "study again": lambda: study(2.0, 1),
    "`solve_riccati`": lambda: pg.solve_riccati(A, B, Q, R).P,
    "`simulate`": lambda: mean_cost(1.0),
    "`grad` of `simulate`": lambda: jax.grad(mean_cost)(1.0),
    "`jit(grad)` of `simulate`": lambda: jax.jit(jax.grad(mean_cost))(1.0),
    "a live `init`, `act` and `update`": live_step,
}


def seconds(name: str, source: Path, cache: str) -> float:
    environment = uncached(PYTHONPATH=str(source), PGAC_CACHE_DIR=cache)
    command = (
        ["-m", "pgac_jax", *COMMANDS[name]] if name in COMMANDS else [str(Path(__file__).resolve()), "--time", name]
    )
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        result = subprocess.run(
            [sys.executable, *command], env=environment, cwd=folder, capture_output=True, check=True
        )
    return time.perf_counter() - began if name not in CALLS else float(result.stdout)


def from_cold(*names: str, source: Path = HERE) -> list[float]:
    """One after the other, with one cache that starts empty."""
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(name, source, cache) for name in names]


def main(other: Path | None) -> None:
    rounds = [from_cold("plain JAX") + from_cold("study", "study again") for _ in range(ROUNDS)]
    times = list(map(statistics.median, zip(*rounds, strict=True)))
    header("512 trials of 1,000 steps", "seconds", "relative to plain JAX")
    for name, value in zip(("plain JAX", "the default, empty caches", "again, with other numbers"), times, strict=True):
        row(name, f"{value:.2f}", f"{value / times[0]:.2f}")
    header("first call", "seconds", *["the other release"] * bool(other))
    for name in [*list(CALLS)[3:], *COMMANDS]:
        row(name, *(f"{from_cold(name, source=source)[0]:.1f}" for source in filter(None, (HERE, other))))


if __name__ == "__main__" and sys.argv[1:2] == ["--time"]:
    jax.devices()
    began = time.perf_counter()
    jax.block_until_ready(CALLS[sys.argv[2]]())
    print(time.perf_counter() - began)
elif __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() if sys.argv[1:] else None)

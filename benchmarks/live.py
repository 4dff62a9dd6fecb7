"""One live step from a plain Python loop, beside the learner's step in NumPy and SciPy."""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from baselines import GuardedNumPyController
from harness import header, in_new_process, row

import pgac_jax as pg

STEPS, TURN, LAGS = 6000, 500, 10
Step = Callable[[int], None]


class Plant:
    def __init__(self, sensor_std: float) -> None:
        plant, self.Q, self.R = pg.named_plant("boeing747")
        self.A, self.B, self.rng = np.asarray(plant.A), np.asarray(plant.B), np.random.default_rng(0)
        self.x, self.y, self.sensor_std = np.zeros(4), np.zeros(4), sensor_std

    def step(self, u: np.ndarray) -> np.ndarray:
        noise = self.rng.normal(size=(2, 4))
        self.x = self.A @ self.x + self.B @ u + noise[0]
        self.y = self.x + self.sensor_std * noise[1]
        return self.y

    def record(self, samples: int) -> list[np.ndarray]:
        rows = [(self.y, u, self.step(u)) for u in self.rng.normal(size=(samples, 2))]
        return [np.array(signal) for signal in zip(*rows, strict=True)]


def ours(plant: Plant, controller: Any, state: Any) -> Step:
    keys = list(jax.random.split(jax.random.key(0), STEPS))

    def step(t: int) -> None:
        nonlocal state
        y = plant.y
        u = np.asarray(controller.act(state, y, keys[t]))
        state, info = controller.update(state, y, u, plant.step(u))
        info.status.block_until_ready()

    return step


def in_numpy(plant: Plant, lags: int, samples: int) -> Step:
    """On the same history. It leaves out the screening, the set point and the test of probable stability."""

    def pushed(z: np.ndarray, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y if lags == 1 else np.concatenate([y, z[: 4 * lags - 4], u, z[4 * lags : -2]])

    _, inputs, outputs = plant.record(samples)
    history = [np.zeros(6 * lags - 2)]
    for u, y in zip(inputs, outputs, strict=True):
        history.append(pushed(history[-1], u, y))
    Q, z = np.pad(plant.Q, (0, 6 * lags - 6)), history[-1]
    learner = GuardedNumPyController(np.array(history[:-1]), inputs, np.array(history[1:]), Q, plant.R, step=0.5)

    def step(t: int) -> None:
        nonlocal z
        u = learner.K @ z + plant.rng.normal(size=2)
        learner.update(z, u, z := pushed(z, u, plant.step(u)))

    return step


def contenders(lags: int) -> list[Step]:
    sensor_std, samples = (0, 200) if lags == 1 else (1, 3000)
    plant = Plant(sensor_std)
    data = pg.Transitions(*plant.record(samples))
    if lags == 1:
        controller = pg.AdaptiveLQR(plant.Q, plant.R, probing=1.0)
        pair = controller, controller.init(data)
    else:
        pair = pg.commission(data, plant.Q, plant.R, lags=lags)
    return [ours(plant, *pair), in_numpy(Plant(sensor_std), lags, samples)]


def measure(lags: int) -> None:
    """Prints the median and the 99th percentile, ours and then NumPy's."""
    times: dict[Step, list[float]] = {step: [] for step in contenders(lags)}
    for start in range(0, STEPS if lags == 1 else STEPS // 3, TURN):
        for step, seconds in times.items():
            for t in range(start, start + TURN):
                began = time.perf_counter()
                step(t)
                seconds.append(time.perf_counter() - began)
    print(*np.ravel([np.quantile(seconds[TURN:], [0.5, 0.99]) for seconds in times.values()]))


if __name__ == "__main__" and sys.argv[1:]:
    jax.config.update("jax_cpu_enable_async_dispatch", sys.argv[1] == "on")
    measure(int(sys.argv[2]))
elif __name__ == "__main__":
    header("controller", "asynchronous dispatch", "median", "99th percentile", "NumPy: median", "99th percentile")
    for dispatch, lags in (("off", 1), ("on", 1), ("off", 3), ("off", LAGS)):
        cells = (f"{1e6 * seconds:,.0f} µs" for seconds in in_new_process(__file__, dispatch, lags))
        row("the default" if lags == 1 else f"commissioned, {lags} lags", dispatch, *cells)

"""One live step from a plain Python loop."""

import sys
import time

import jax
import numpy as np
from baselines import GuardedNumPyController
from harness import header, in_new_process, row

import pgac_jax as pg

STEPS = 20_000


def live_step() -> None:
    """Prints the median and the 99th percentile, ours and then NumPy's."""
    plant, Q, R = pg.named_plant("boeing747")
    A, B, rng = np.asarray(plant.A), np.asarray(plant.B), np.random.default_rng(0)
    x, u = rng.normal(size=(200, 4)), rng.normal(size=(200, 2))
    offline = x, u, x @ A.T + u @ B.T + rng.normal(size=x.shape)
    controller, baseline = pg.AdaptiveLQR(Q, R, probing=1.0), GuardedNumPyController(*offline, Q, R, step=0.5)
    state, keys = controller.init(pg.Transitions(*offline)), list(jax.random.split(jax.random.key(0), STEPS))

    def ours(x: np.ndarray, w: np.ndarray, t: int) -> np.ndarray:
        nonlocal state
        u = np.asarray(controller.act(state, x, keys[t]))
        x_next = A @ x + B @ u + w
        state, _ = controller.update(state, x, u, x_next)
        state.gain.block_until_ready()
        return x_next

    def numpy(x: np.ndarray, w: np.ndarray, t: int) -> np.ndarray:
        u = baseline.K @ x + rng.normal(size=2)
        x_next = A @ x + B @ u + w
        baseline.update(x, u, x_next)
        return x_next

    times: dict = {ours: [], numpy: []}
    states = dict.fromkeys(times, np.zeros(4))
    for start in range(0, STEPS, 500):
        for step in times:
            for t, w in enumerate(rng.normal(size=(500, 4)), start):
                began = time.perf_counter()
                states[step] = step(states[step], w, t)
                times[step].append(time.perf_counter() - began)
    print(*np.ravel([np.quantile(seconds[500:], [0.5, 0.99]) for seconds in times.values()]))


if __name__ == "__main__" and len(sys.argv) == 2:
    jax.config.update("jax_cpu_enable_async_dispatch", sys.argv[1] == "on")
    live_step()
elif __name__ == "__main__":
    header("asynchronous dispatch", "median", "99th percentile", "NumPy and SciPy: median", "99th percentile")
    for dispatch in ("off", "on"):
        row(dispatch, *(f"{1e6 * seconds:,.0f} µs" for seconds in in_new_process(__file__, dispatch)))

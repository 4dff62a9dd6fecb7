"""Time and peak memory as the trials or the steps grow."""

import sys
import time

import jax.numpy as jnp
from harness import header, in_new_process, peak_megabytes, row

import pgac_jax as pg


def measure(trials: int, steps: int, window: int) -> None:
    plant, Q, R = pg.named_plant("laplacian")
    controller = pg.AdaptiveLQR(Q, R, pg.Indirect(0.02), 0.0, 1.0, safeguard=False, window=window or None)
    if window:
        plant = pg.LinearPlant(lambda t, A=plant.A: A * (1 + 0.05 * jnp.sin(t / 100)), plant.B)
    pg.monte_carlo(plant, controller, 1, steps, 60, progress=False)
    began = time.perf_counter()
    pg.monte_carlo(plant, controller, trials, steps, 60, progress=False)
    print(time.perf_counter() - began, peak_megabytes())


if __name__ == "__main__" and sys.argv[1:]:
    measure(*map(int, sys.argv[1:]))
elif __name__ == "__main__":
    header("study", "trials", "steps", "seconds", "peak MB")
    for name, window in (("a fixed plant", 0), ("a drifting plant, `window=50`", 50)):
        for trials, steps in ((10_000, 1000), (100_000, 1000), (10_000, 10_000)):
            seconds, megabytes = in_new_process(__file__, trials, steps, window)
            row(name, f"{trials:,}", f"{steps:,}", f"{seconds:.1f}", f"{megabytes:.0f}")

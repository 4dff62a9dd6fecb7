"""`monte_carlo` against plain JAX and against NumPy, on each path. With `safeguard`, what that costs."""

import sys
from functools import partial

import jax
from baselines import numpy_trial, plain_jax
from harness import chain, header, race, row

import pgac_jax as pg

# states: trials, steps. Each has 20 offline samples per state.
SIZES = {3: (512, 1000), 6: (512, 500), 10: (256, 500), 50: (8, 500)}


def against_baselines(n: int, trials: int, steps: int) -> None:
    A, B, Q, R = chain(n)
    plant, controller = pg.LinearPlant(A, B), pg.AdaptiveLQR(Q, R, pg.Indirect(0.02), 0.0, 1.0, safeguard=False)
    plain, keys = plain_jax(A, B, Q, R, 0.02, steps, 20 * n), jax.random.split(jax.random.key(0), trials)
    seconds = race(
        {
            "ours": lambda: pg.monte_carlo(plant, controller, trials, steps, 20 * n, progress=False),
            "plain": lambda: plain(keys),
            "numpy": lambda: numpy_trial(A, B, Q, R, 0.02, steps, 20 * n, seed=0),
        }
    )
    ours = seconds["ours"]
    ratios = f"{seconds['plain'] / ours:.1f}", f"{trials * seconds['numpy'] / ours:,.1f}"
    row(n, f"{trials} × {steps:,}", f"{1e9 * ours / trials / steps:,.0f}", *ratios)


class OwnIndirect(pg.Rule):
    def update(self, estimate: pg.Estimate, gain: jax.Array, state: tuple) -> tuple[jax.Array, tuple]:
        return gain - 0.02 * estimate.gradient, state


def other_paths() -> None:
    """All but the default take the indirect rule's step, as the baseline does."""
    A, B, Q, R = chain(3)
    plant, keys = pg.LinearPlant(A, B), jax.random.split(jax.random.key(0), 512)
    bare, own = (pg.AdaptiveLQR(Q, R, rule, 0.0, 1.0, safeguard=False) for rule in (pg.Indirect(0.02), OwnIndirect()))
    controllers = {
        "the default controller": pg.AdaptiveLQR(Q, R),
        "a user's own rule": own,
        "under `Tracking`": pg.Tracking(bare),
        "under `OutputFeedback`, one lag": pg.OutputFeedback(bare, 1),
    }
    calls = {
        name: partial(pg.monte_carlo, plant, each, 512, 1000, progress=False) for name, each in controllers.items()
    }
    calls["`jit(vmap(simulate))`"] = partial(
        jax.jit(jax.vmap(lambda key: pg.simulate(plant, bare, key, 1000).mean_cost)), keys
    )
    seconds = race({**calls, "plain": partial(plain_jax(A, B, Q, R, 0.02, 1000, 20), keys)})
    for name in calls:
        row(name, f"{1e9 * seconds[name] / 512_000:,.0f}", f"{seconds['plain'] / seconds[name]:.1f}")


def safeguard(name: str) -> None:
    plant, Q, R = pg.named_plant(name)
    guarded, bare = (pg.AdaptiveLQR(Q, R, probing=1.0, safeguard=flag) for flag in (True, False))
    seconds = race(
        {
            "guarded": lambda: pg.monte_carlo(plant, guarded, 1024, 400, progress=False),
            "bare": lambda: pg.monte_carlo(plant, bare, 1024, 400, progress=False),
        }
    )
    row(name, f"{1e9 * seconds['guarded'] / 1024 / 400:,.0f}", f"{seconds['guarded'] / seconds['bare']:.2f}")


if __name__ == "__main__" and sys.argv[1:] == ["safeguard"]:
    header("plant", "the default, ns per trial and step", "relative to `safeguard=False`")
    for name in ("laplacian", "boeing747", "uav"):
        safeguard(name)
elif __name__ == "__main__":
    header("n", "trials × steps", "ns per trial and step", "times as fast as plain JAX", "as NumPy and SciPy")
    for n, size in SIZES.items():
        against_baselines(n, *size)
    header("n = 3, 512 × 1,000", "ns per trial and step", "times as fast as plain JAX")
    other_paths()

"""`monte_carlo`, once compiled, against plain JAX and NumPy. With `extras`, what a safeguard or a window costs."""

import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from baselines import numpy_trial, plain_jax
from harness import chain, first_gain, header, race, row

import pgac_jax as pg

# states: trials, steps. Each has 20 offline samples per state.
SIZES = {3: (512, 1000), 6: (512, 500), 10: (256, 500), 50: (8, 500)}


class OwnIndirect(pg.Rule):
    def update(self, estimate: pg.Estimate, gain: jax.Array, state: tuple) -> tuple[jax.Array, tuple]:
        return gain - 0.02 * estimate.gradient, state


def bare(n: int, rule: pg.Rule | None = None, **settings: Any) -> pg.AdaptiveLQR:
    """The baselines' algorithm."""
    return pg.AdaptiveLQR(*chain(n)[2:], rule or pg.Indirect(0.02), 0.0, 1.0, safeguard=False, **settings)


def study(n: int, controller: pg.Controller, plant: pg.LinearPlant | None = None, times: int = 1) -> Any:
    plant, (trials, steps) = plant or pg.LinearPlant(*chain(n)[:2]), SIZES[n]
    return partial(pg.monte_carlo, plant, controller, times * trials, steps, 20 * n, gain=first_gain(n), progress=False)


def plain(n: int) -> Any:
    (A, B, Q, R), (trials, steps) = chain(n), SIZES[n]
    return partial(
        plain_jax(Q, R, 0.02, steps, 20 * n), jax.random.split(jax.random.key(0), trials), A, B, first_gain(n)
    )


def against_baselines(n: int) -> None:
    (trials, steps), ours = SIZES[n], study(n, bare(n))
    numpy = partial(numpy_trial, *chain(n), 0.02, steps, 20 * n, seed=0)
    seconds = race({"ours": ours, "plain": plain(n), "numpy": numpy})
    ratios = f"{seconds['plain'] / seconds['ours']:.1f}", f"{trials * seconds['numpy'] / seconds['ours']:,.0f}"
    row(n, f"{trials} × {steps:,}", ours().engine, f"{1e9 * seconds['ours'] / trials / steps:,.0f}", *ratios)


def other_paths() -> None:
    """All but the default take the indirect rule's step, as the baseline does."""
    A, B, Q, R = chain(3)
    plant, controller, keys = pg.LinearPlant(A, B), bare(3), jax.random.split(jax.random.key(0), 512)
    simulations = jax.jit(jax.vmap(lambda key: pg.simulate(plant, controller, key, 1000, 60, first_gain(3)).mean_cost))
    calls = {
        "the default controller": study(3, pg.AdaptiveLQR(Q, R)),
        "a user's own rule": study(3, bare(3, OwnIndirect())),
        "under `Tracking`": study(3, pg.Tracking(controller)),
        "under `OutputFeedback`, one lag": study(3, pg.OutputFeedback(controller, 1)),
        "`jit(vmap(simulate))`": partial(simulations, keys),
    }
    seconds = race({**calls, "plain": plain(3)})
    for name in calls:
        row(name, f"{1e9 * seconds[name] / 512_000:,.0f}", f"{seconds['plain'] / seconds[name]:.1f}")


def extras() -> None:
    A, B, Q, R = chain(3)
    drifting = pg.LinearPlant(lambda t: A + 0.05 * jnp.sin(t / 100) * A.T, B)
    pairs = {
        "the default's safeguard": (study(3, pg.AdaptiveLQR(Q, R)), study(3, pg.AdaptiveLQR(Q, R, safeguard=False))),
        "a plant that drifts": (study(3, bare(3), drifting), study(3, bare(3))),
        "the same, with 5,120 trials": (study(3, bare(3), drifting, 10), study(3, bare(3), times=10)),
        "`window=50`": (study(3, bare(3, window=50)), study(3, bare(3))),
    }
    for name, (with_it, without) in pairs.items():
        seconds = race({"with": with_it, "without": without})
        row(name, f"{seconds['with'] / seconds['without']:.2f}")


if __name__ == "__main__" and sys.argv[1:] == ["extras"]:
    header("n = 3, 512 × 1,000", "time relative to the same study without it")
    extras()
elif __name__ == "__main__":
    header("n", "trials × steps", "engine", "ns per trial and step", "times as fast as plain JAX", "as NumPy and SciPy")
    for n in SIZES:
        against_baselines(n)
    header("n = 3, 512 × 1,000", "ns per trial and step", "times as fast as plain JAX")
    other_paths()

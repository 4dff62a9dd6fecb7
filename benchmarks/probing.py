"""The regret that the default learner adds between steps 1,000 and 10,000, by its probing; and its growth after."""

import numpy as np
from harness import header, row, significant

import pgac_jax as pg

TRIALS = 128
RANDOM = [(4, 2, 0), (4, 2, 1), (4, 2, 2), (3, 3, 0), (3, 2, 0), (2, 2, 0), (3, 1, 0), (3, 1, 1), (3, 1, 2)]
PLANTS = {f"`{name}`": pg.named_plant(name) for name in pg.PLANT_NAMES}
RANDOM_PLANTS = {f"`random_plant{sizes}`": pg.random_plant(*sizes) for sizes in RANDOM}


def studies(problem: tuple, probing: object, *lengths: int) -> list:
    """A longer study continues the same trials."""
    plant, Q, R = problem
    controller = pg.AdaptiveLQR(Q, R, probing=probing)
    return [pg.monte_carlo(plant, controller, TRIALS, steps, progress=False) for steps in lengths]


if __name__ == "__main__":
    pg.use_compilation_cache()
    header("plant", "constant, 0.25", "none", "as needed", "over the better", "median gap falls by")
    known = {}
    for name, problem in (PLANTS | RANDOM_PLANTS).items():
        runs = [studies(problem, probing, 1000, 10_000) for probing in (0.25, 0.0, pg.AsNeeded())]
        added = [late.mean_regret.mean - early.mean_regret.mean for early, late in runs]
        early, late = runs[-1]
        known[name] = late, added[-1]
        ratio, fall = added[-1] / min(added[:2]), 1 - np.median(late.gap) / np.median(early.gap)
        row(name, *(significant(value, 3) for value in added), f"{ratio:.2f}", f"{100 * fall:.0f} %")

    header("plant", "added from 1,000 to 10,000", "from 10,000 to 100,000", "exponent")
    for name, problem in PLANTS.items():
        (late, first), (last,) = known[name], studies(problem, pg.AsNeeded(), 100_000)
        second = last.mean_regret.mean - late.mean_regret.mean
        row(name, significant(first, 3), significant(second, 3), f"{np.log10(second / first):.2f}")

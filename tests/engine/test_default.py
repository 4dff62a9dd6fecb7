"""The default controller against regularised one-shot design. benchmarks/robustness.py covers more plants."""

import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import slow

PROBLEMS = {
    name: pg.named_plant(name)
    for name in ("boeing747", "uav", "laplacian", "large_transient", "laplacian_costly_input")
}
PROBLEMS |= {f"random {seed}": pg.random_plant(4, 2, seed, radius) for seed, radius in enumerate((1.1, 1.3, 1.5))}


def compare(plant, Q, R):
    default = pg.monte_carlo(plant, pg.AdaptiveLQR(Q, R, probing=1.0), 1000, 400)
    baseline = pg.monte_carlo(plant, pg.AdaptiveLQR(Q, R, pg.OneShot(), pg.inverse_sqrt(0.1), 1.0), 1000, 400)
    assert default.ends_stable.mean() >= 0.99
    assert np.median(default.gap) <= 1.25 * np.median(baseline.gap)
    return default, baseline


@pytest.mark.parametrize("name", [name if name == "laplacian" else slow(name) for name in PROBLEMS])
def test_the_default_ends_stable_and_near_the_baseline(name):
    default, baseline = compare(*PROBLEMS[name])
    assert default.always_stable.mean() >= baseline.always_stable.mean() - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("radius", [1.3, 1.4, 1.5])
def test_caution_costs_no_accuracy_where_the_state_has_run_away(radius):
    compare(*pg.random_plant(3, 3, 1, radius))

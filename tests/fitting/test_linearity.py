"""A log that one linear model does not explain is doubted, and a linear one is not."""

import re

import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.fitting.linearity import find_disagreement
from pgac_jax.fitting.trust import TRUSTED, check_gain, find_order
from tests.fitting.plants import designed, recorded, simulated
from tests.fitting.seeded_logs import FAULTS, LINEAR, seeded_case
from tests.helpers import slow


def doubted(kind, seeds):
    """For each gain that passes if the plant is taken to be linear, whether it is doubted.

    On a log with a fault, only the gains count that destabilise the plant.
    """
    for seed in seeds:
        case = seeded_case(kind, seed)
        record = recorded({"u": case.u, "y": case.y})
        lags = (order := find_order(record)).lags
        model, gain = designed(record, lags, case.R * case.y.var() / case.u.var())
        if (case.radius(gain, lags) < 1) == (kind in LINEAR):
            check = check_gain(record, model, gain, order)
            if check.thorough and check.probability >= TRUSTED:
                found = find_disagreement(record, model, gain, check.lags)
                yield found is not None and found.fails


@pytest.mark.parametrize(
    ("kind", "seeds"), [("stop", [40, 46]), slow("sensor saturation", [32, 34]), slow("dead zone", range(6))]
)
def test_a_destabilising_gain_is_doubted(kind, seeds):
    found = list(doubted(kind, seeds))
    assert found and all(found)


@pytest.mark.slow
def test_noise_and_knocks_cast_no_doubt():
    found = [*doubted("linear", range(6)), *doubted("untidy linear", [2002, 2026])]
    assert len(found) > 5 and not any(found)


def test_the_verdict_names_the_range():
    case = seeded_case("levitator", 3)
    found = pg.fit({"u": case.u, "y": case.y}, inputs="u", outputs="y", R=case.R, scale_weights=True)
    assert case.radius(found.gain, found.lags) > 1 and not found.trusted and found.stability_probability < 0.05
    assert "One linear model does not explain the log: where 'y' is between" in found.verdict


def test_the_rows_are_named_in_which_the_plant_changed():
    log = simulated(0, rows=1000, hold=1)
    log["u"][800:] *= -1
    record = recorded(log)
    found = find_disagreement(record, *designed(record, 2, 0.1), 4)
    first = re.match(r"in data rows (\d+) to 1000", found.where)[1]
    assert found.fails and found.radius > 1 and abs(int(first) - 800) < 50


@pytest.mark.slow
def test_the_rates_over_many_logs():
    good = [found for kind in LINEAR for found in doubted(kind, range(500, 600))]
    bad = [found for kind in FAULTS for found in doubted(kind, range(500, 560))]
    print(f"doubted: {sum(good)} of {len(good)} good gains, and {sum(bad)} of {len(bad)} destabilising ones")
    assert np.mean(good) <= 0.05 and len(bad) > 50 and all(bad)

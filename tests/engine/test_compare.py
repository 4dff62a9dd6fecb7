"""`compare`, and which studies may be paired."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import pgac_jax as pg
from pgac_jax.engine import compare as module
from pgac_jax.engine.compare import compare
from pgac_jax.engine.experiment import Experiment
from tests.engine.test_regret import Fixed
from tests.helpers import K_OTHER, K_STAR, P_STAR, A, B, Q, R, scipy_cost

SIZES = {"trials": 32, "steps": 60, "offline_steps": 5, "seed": 3}
PLANTS = {noise: pg.LinearPlant(A, B, noise) for noise in (1.0, 0.1, 10)}
CONTROLLERS = {"other": Fixed(Q, R, K_OTHER), "best": Fixed(Q, R, K_STAR), "wild": Fixed(Q, R, 10 * K_STAR)}


@pytest.fixture(scope="module")
def found():
    return compare(PLANTS[1.0], CONTROLLERS, **SIZES)


@pytest.fixture(scope="module")
def swept():
    return compare(PLANTS, CONTROLLERS, **SIZES)


def test_each_study_is_that_of_monte_carlo(found, swept):
    alone = pg.monte_carlo(PLANTS[0.1], CONTROLLERS["other"], **SIZES, record_every=1)
    np.testing.assert_array_equal(swept[0.1, "other"].regret_curve, alone.regret_curve)
    np.testing.assert_array_equal(swept[1.0, "best"].regret, found["best"].regret)
    assert list(found) == list(CONTROLLERS) and len(swept) == 9 and "best" not in swept
    with pytest.raises(KeyError, match=r"a plant of \[1.0, 0.1, 10\] and then a controller of \['other'"):
        swept["best"]


def test_the_table_has_the_paired_difference_and_the_share_that_diverged(found):
    difference = found["best"].quiet_regret - found["other"].quiet_regret
    low, high = scipy.stats.ttest_1samp(difference, 0).confidence_interval()
    first, second = (part.splitlines() for part in str(found).split("\n\n")[:2])
    assert second[3].endswith(f"{difference.mean():.3g} ({low:.3g} to {high:.3g})")
    assert "diverged" in first[0] and first[4].split()[-5:] == ["100.0", "%", "inf", "inf", "inf"]
    assert "nan" not in str(compare(PLANTS[1.0], dict.fromkeys("ab", CONTROLLERS["wild"]), **SIZES))


def test_the_frame_is_indexed_as_the_studies_are(found, swept):
    pytest.importorskip("pandas")
    assert found.to_frame().loc["other", "gap_median"] == pytest.approx(scipy_cost(K_OTHER) / P_STAR.trace() - 1)
    assert swept.to_frame().loc[(10, "other"), "regret"] == pytest.approx(swept[10, "other"].quiet_regret.mean())
    assert not {"engine", "conditions"} & set(found["best"].to_frame())


def test_every_figure_counts_time_from_the_first_offline_step(found):
    for panel in (*found.plot().axes, *found["other"].plot().axes):
        assert panel.get_xlabel() == "time step $t$"
        np.testing.assert_array_equal(panel.lines[0].get_xdata(), np.arange(5, 66))


def test_numbers_as_keys_make_an_axis(swept):
    regret = swept.plot().axes[1]
    assert (regret.get_xlabel(), regret.get_xscale()) == ("noise_std", "log")
    expected = [(noise, swept[noise, "other"].quiet_regret.mean()) for noise in (0.1, 1, 10)]
    np.testing.assert_allclose(regret.lines[0].get_xydata(), expected)

    gains = {share: K_STAR + share * (K_OTHER - K_STAR) for share in (1, 0.5)}
    gap = compare(PLANTS[1.0], {share: Fixed(Q, R, K) for share, K in gains.items()}, **SIZES).plot("share").axes[0]
    expected = [(share, scipy_cost(gains[share]) / P_STAR.trace() - 1) for share in (0.5, 1)]
    np.testing.assert_allclose(gap.lines[0].get_xydata(), expected)
    assert gap.get_xlabel() == "share"


@pytest.fixture
def calls(monkeypatch):
    """The keywords of each study, which does not run."""
    calls = []

    def record(plant, controller, **options):
        calls.append(options)

    record.__wrapped__ = pg.monte_carlo
    monkeypatch.setattr(module, "monte_carlo", record)
    return calls


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"controllers": {"a": CONTROLLERS["best"], "b": pg.AdaptiveLQR(np.eye(2), R)}}, ValueError, "^b: Q must"),
        ({"controllers": {"a": CONTROLLERS["best"], "b": pg.Hewer()}}, TypeError, "^b: controller must be"),
        ({"plant": {1: PLANTS[1.0], "small": pg.LinearPlant(1, 1)}}, ValueError, "^other, on small: Q must"),
        ({"controllers": [CONTROLLERS["best"]]}, TypeError, "a dict by name"),
        ({"controllers": {}}, ValueError, "controllers is empty"),
        ({"plant": {}}, ValueError, "plants is empty"),
        ({"trails": 3}, TypeError, "no argument 'trails'.*trials"),
        ({"record_every": 0}, ValueError, "record_every"),
        ({"trials": 10**9}, MemoryError, "lower trials"),
    ],
)
def test_a_fault_is_named_before_anything_runs(calls, arguments, error, message):
    with pytest.raises(error, match=message):
        compare(**{"plant": PLANTS[1.0], "controllers": CONTROLLERS} | arguments)
    assert not calls


def test_the_curves_take_bounded_memory_unless_asked(calls):
    for options in ({"steps": 10**6}, {"steps": 10**6, "trials": 100_000}, {"record_every": 7, "engine": "vmap"}):
        compare(PLANTS[1.0], CONTROLLERS, **options)
    few, many, asked = calls[::3]
    assert few["record_every"] == 5000 and asked == {"record_every": 7, "engine": "vmap"}
    assert 100e6 < 3 * 100_000 * 4 * 8 * (10**6 / many["record_every"] + 1) <= 200e6


def unrun(plant=PLANTS[1.0], controller=CONTROLLERS["best"], gain=None, protocol=None, **sizes):
    """A study of these arguments, with made-up results."""
    experiment = Experiment(plant, controller, **SIZES | sizes, gain=gain, record_every=None, protocol=protocol)
    names = "regret mean_cost diverged peak_state shortened fallbacks kept low_excitation"
    return experiment.study(dict.fromkeys(names.split(), np.arange(32.0)))


def family(spread):
    return pg.PlantFamily(lambda key: pg.LinearPlant(A + spread * jax.random.normal(key, (3, 3)), B))


def faulty(moment):
    return pg.LinearPlant(A, B, fault=lambda y, previous, t: jnp.where(t == moment, previous, y))


def calling_back(noise_std):
    like = jax.ShapeDtypeStruct(A.shape, A.dtype)
    return pg.LinearPlant(lambda t: jax.pure_callback(lambda t: A, like, t, vmap_method="sequential"), B, noise_std)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"steps": 700}, "same steps, but have 60 and 700"),
        ({}, {"offline_steps": 6}, "same offline_steps"),
        ({}, {"seed": 4}, "same seed"),
        ({}, {"plant": PLANTS[0.1]}, "same plant"),
        ({}, {"plant": pg.LinearPlant(A.T, B)}, "same plant"),
        ({}, {"plant": pg.LinearPlant(A, B, sensor_std=0.1)}, "same plant"),
        ({"plant": family(0.1)}, {"plant": family(0.2)}, "same plant"),
        ({"plant": family(np.eye(3))}, {"plant": family(2 * np.eye(3))}, "same plant"),
        ({"plant": faulty(10)}, {"plant": faulty(11)}, "same plant"),
        ({"plant": calling_back(1.0)}, {"plant": calling_back(2.0)}, "same plant"),
        ({}, {"protocol": pg.Protocol(reset=True)}, "same protocol"),
        ({}, {"protocol": pg.Protocol(start=[0, 1, 0])}, "same protocol"),
        ({}, {"protocol": pg.Protocol(gain=K_STAR)}, "same protocol"),
    ],
)
def test_studies_under_other_conditions_do_not_pair(first, second, message):
    with pytest.raises(ValueError, match=message):
        unrun(**first).paired(unrun(**second))


GUARDED = pg.Supervised(pg.AdaptiveLQR(Q, R, prior=pg.Prior(A, B)), K_STAR)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"plant": pg.LinearPlant(A.tolist(), B.copy(), [1, 1, 1]), "protocol": pg.Protocol(start=[0, 0, 0])}),
        ({"plant": family(0.1)}, {"plant": family(0.1)}),
        ({"plant": faulty(10)}, {"plant": faulty(10)}),
        ({"plant": calling_back(1.0)}, {"plant": calling_back(1.0)}),
        ({}, {"gain": K_OTHER}),
        ({}, {"controller": GUARDED}),
        ({"protocol": pg.Protocol(gain=K_STAR)}, {"protocol": pg.Protocol(gain=K_STAR), "controller": GUARDED}),
    ],
)
def test_equal_conditions_pair_however_they_were_built(first, second):
    assert pickle.loads(pickle.dumps(unrun(**first))).paired(unrun(**second)).mean == 0


def test_a_study_keeps_its_origin_apart_from_its_arrays(found):
    study = pickle.loads(pickle.dumps(dataclasses.replace(found["best"], engine="vmap")))
    assert study.engine == "vmap" and study.conditions == found["best"].conditions
    assert all(isinstance(value, np.ndarray) for value in vars(study).values())

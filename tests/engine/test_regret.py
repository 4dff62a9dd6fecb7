"""Regret, protocols and families against theory, with a gain that never changes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import pgac_jax as pg
from pgac_jax.engine.intervals import mean_with_interval
from pgac_jax.simulation.family import Gaussian, Perturbed
from tests.helpers import K_OTHER, K_STAR, A, B, Q, R, radius, scipy_lqr

NOISE, START, STEPS, TRIALS = np.array([0.5, 1.0, 2.0]), np.array([3.0, 0.0, -1.0]), 30, 1024
FAMILY = pg.PlantFamily(Perturbed(pg.LinearPlant(A, B, NOISE), jnp.array(0.05)))
PROTOCOL = pg.Protocol(amplitude=[2.0, 0.1], gain=K_STAR, start=START, reset=True)


class Fixed(pg.Controller):
    Q: np.ndarray
    R: np.ndarray
    K: np.ndarray

    def init(self, data, gain=None):
        return {"gain": self.K}

    def act(self, state, x, key):
        return state["gain"] @ x

    def update(self, state, x, u, x_next):
        return state, None


def run(K):
    return pg.monte_carlo(FAMILY, Fixed(Q, R, K), TRIALS, STEPS, 5, protocol=PROTOCOL, record_every=10)


@pytest.fixture(scope="module")
def study():
    return run(K_OTHER)


@pytest.fixture(scope="module")
def theory():
    """For a gain, each trial's expected regret on its own plant; and each trial's optimal mean cost."""
    plants = jax.vmap(lambda i: FAMILY.plant_of(jax.random.fold_in(jax.random.key(0), i)))(jnp.arange(TRIALS))
    As, Bs = np.asarray(plants.A), np.asarray(plants.B)
    optimal = np.array([np.diag(scipy_lqr(a, b, Q, R)[0]) @ NOISE**2 for a, b in zip(As, Bs, strict=True)])

    def regret(K):
        F, X, total = As + Bs @ K, np.outer(START, START)[None], 0
        for _ in range(STEPS):
            total = total + ((Q + K.T @ R @ K) * X).sum((1, 2)) - optimal
            X = F @ X @ F.mT + np.diag(NOISE**2)
        return total.mean()

    return regret, optimal


def test_each_trial_is_judged_by_its_own_optimum(study, theory):
    np.testing.assert_allclose(study.regret, STEPS * (study.mean_cost - theory[1]), atol=1e-7)
    np.testing.assert_array_equal(study.regret_curve[:, [0, -1]], np.column_stack([np.zeros(TRIALS), study.regret]))


def test_both_estimators_have_the_mean_of_theory_and_one_is_quiet(study, theory):
    expected = theory[0](K_OTHER)
    for values in (study.regret, study.quiet_regret):
        assert abs(values.mean() - expected) < 3 * scipy.stats.sem(values)
    assert study.quiet_regret.std() < study.regret.std() / 3
    assert study.mean_regret.mean == study.quiet_regret.mean() == pytest.approx(study.mean_regret_curve.mean[-1])


def test_common_noise_sharpens_a_difference(study, theory):
    nearby = 0.9 * K_OTHER + 0.1 * K_STAR
    difference = study.paired(run(nearby))
    width = difference.high - difference.low
    assert abs(difference.mean - (theory[0](K_OTHER) - theory[0](nearby))) < width
    assert 0 < width < (study.mean_regret.high - study.mean_regret.low) / 5
    with pytest.raises(ValueError, match="same trials"):
        study.paired(dataclasses.replace(study, regret=study.regret[:5]))


def test_the_protocol_sets_the_start_the_warm_up_and_the_reset():
    key, plant, controller = jax.random.key(0), pg.LinearPlant(A, B, NOISE), Fixed(Q, R, K_OTHER)
    run = pg.simulate(plant, controller, key, 2, 2000, protocol=PROTOCOL)
    np.testing.assert_array_equal(np.asarray(run.x)[[0, 2000]], [START, START])
    np.testing.assert_allclose((run.u[:2000] - run.x[:2000] @ K_STAR.T).std(0), [2.0, 0.1], rtol=0.05)


def test_random_plants_have_the_radius_asked_for():
    draw = jax.jit(jax.vmap(Gaussian(pg.LinearPlant(A, B), jnp.array(1.3))))
    np.testing.assert_allclose([radius(A) for A in draw(jax.random.split(jax.random.key(0), 50)).A], 1.3, 1e-9)


def test_an_interval_is_students_and_hides_no_failure():
    values = np.array([1.0, 2.0, 4.0])
    np.testing.assert_allclose(mean_with_interval(values)[1:], scipy.stats.ttest_1samp(values, 0).confidence_interval())
    assert mean_with_interval(values[:1]) == (1, -np.inf, np.inf)
    assert mean_with_interval(np.array([1, np.inf])) == (np.inf,) * 3
    assert mean_with_interval(np.array([np.inf, -np.inf]))[1:] == (-np.inf, np.inf)


def test_a_study_prints_briefly_and_plots(study):
    assert repr(study).startswith("Study of 1,024 trials") and str(study.mean_regret) in repr(study)
    assert len(repr(study)) < 300
    np.testing.assert_array_equal(study.plot().axes[2].lines[0].get_ydata(), study.mean_regret_curve.mean)
    spread = dataclasses.replace(study, curve_steps=None, gap=None).plot()
    np.testing.assert_array_equal(spread.axes[1].lines[0].get_xdata(), np.sort(study.regret))


def test_a_study_is_a_data_frame(study):
    pytest.importorskip("pandas")
    frame = study.to_frame()
    assert frame.loc[7, "regret"] == study.regret[7] and frame.loc[7, "gain_1_2"] == K_OTHER[1, 2]
    assert study.to_frame(curves=True).loc[(7, 20), "regret"] == study.regret_curve[7, 2]

import chex
import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32

import pgac_jax as pg
from pgac_jax.simulation.noise import _normal_quantile, draw_normals, threefry
from tests.helpers import K_OTHER, A, B, Q, R, paper_controller, reference

PLANT = pg.LinearPlant(A, B, [0.5, 1.0, 0.2])
KEY = jax.random.key(3)


def test_the_hash_is_that_of_jax():
    key, counts = jnp.array([7, 2**32 - 5], jnp.uint32), jnp.arange(20, dtype=jnp.uint32) * 123457
    np.testing.assert_array_equal(jnp.concatenate(threefry(*key, counts[:10], counts[10:])), threefry_2x32(key, counts))


def test_the_quantile_is_scipys_out_to_the_last_bit():
    x = np.concatenate([np.linspace(-0.999, 0.999, 1000), 1 - np.geomspace(2.0**-24, 1e-3, 1000)])
    np.testing.assert_allclose(_normal_quantile(x), scipy.stats.norm.ppf((1 + x) / 2), rtol=1e-6)


def test_the_noise_is_white_and_normal():
    normals = np.asarray(draw_normals(PLANT, KEY, jnp.arange(40_000)))
    assert scipy.stats.kstest(normals.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.cov(np.hstack([normals[1:], normals[:-1]]).T), np.eye(10), atol=0.025)


def test_a_run_obeys_the_plant_the_gains_and_the_cost():
    run = pg.simulate(PLANT, paper_controller(pg.Natural(0.05), probing=0.5), KEY, 60, 20, K_OTHER)
    x, u, normals = np.asarray(run.x), np.asarray(run.u), np.asarray(draw_normals(PLANT, KEY, jnp.arange(80)))
    assert (x.shape, u.shape, run.gains.shape) == ((81, 3), (80, 2), (61, 2, 3)) and not x[0].any()
    np.testing.assert_allclose(x[1:], x[:-1] @ A.T + u @ B.T + normals[:, 2:] * [0.5, 1, 0.2], atol=1e-12)
    gains = np.concatenate([[K_OTHER] * 20, run.gains[:-1]])
    probing = np.repeat([1, 0.5], [20, 60])[:, None] * normals[:, :2]
    np.testing.assert_allclose(u, np.einsum("tij,tj->ti", gains, x[:-1]) + probing, atol=1e-12)
    np.testing.assert_allclose(run.cost, (x[:-1] @ Q * x[:-1]).sum(1) + (u @ R * u).sum(1))
    assert run.mean_cost == pytest.approx(np.mean(run.cost[20:]))


def mean_cost(settings, gain=None):
    step, strength, probing, forgetting, weight = settings
    controller = pg.AdaptiveLQR(weight * Q, R, pg.Direct(step), pg.inverse_sqrt(strength), probing, forgetting)
    return pg.simulate(PLANT, controller, KEY, 60, 20, gain).mean_cost


@pytest.mark.slow
def test_gradients_match_central_differences():
    point, both = np.array([0.02, 0.1, 0.7, 0.98, 1.3]), jax.jit(jax.value_and_grad(mean_cost))
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-5)


def test_a_diverged_trial_has_infinite_cost_and_finite_gradients():
    def cost(step, probing):
        run = pg.simulate(PLANT, paper_controller(pg.Indirect(step), probing=probing), KEY, 60, 20, K_OTHER)
        return run.mean_cost, run

    (value, run), slopes = jax.jit(jax.value_and_grad(cost, (0, 1), has_aux=True))(50.0, 1.0)
    assert value == np.inf and run.diverged and np.isnan(run.x[-1]).all()
    chex.assert_tree_all_finite(slopes)


def test_plants_convert_to_and_from_python_control():
    plant = pg.LinearPlant.from_statespace(control.ss(A, B, [[1, 0, 2]], 0, 0.1))
    back = plant.to_statespace(0.1)
    assert (back.A == A).all() and (back.B == B).all() and (back.C == [[1, 0, 2]]).all() and back.dt == 0.1
    with pytest.raises(ValueError, match="control.c2d"):
        pg.LinearPlant.from_statespace(control.ss(A, B, np.eye(3), 0))
    assert (pg.LinearPlant.from_statespace(control.ss(A, B, np.eye(3), 0, None)).A == A).all()


def test_the_named_plants_are_the_reference_ones():
    listed = reference("plants.json")
    for expected in listed:
        plant, Q, R = pg.named_plant(expected["name"])
        for name, matrix in {"A": plant.A, "B": plant.B, "Q": Q, "R": R}.items():
            np.testing.assert_allclose(matrix, expected[name], atol=1e-15)
    assert len(listed) == len(pg.PLANT_NAMES)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pg.LinearPlant(A, B, [1, 1]), "noise_std must be a number or one per state"),
        (lambda: pg.LinearPlant(A + np.inf, B), "A holds NaN"),
        (lambda: pg.CustomPlant(lambda x, u, t: u, 3, 2), "dynamics must return one number per state"),
        (lambda: pg.simulate(PLANT, pg.AdaptiveLQR(Q, R), KEY, offline_steps=3), "too few offline samples"),
        (lambda: pg.simulate(PLANT, pg.AdaptiveLQR(Q, R), KEY, steps=9.5), "steps must be a plain integer"),
        (lambda: pg.simulate(PLANT, pg.AdaptiveLQR(Q, R), KEY, gain=-K_OTHER), "pass -gain"),
        (lambda: pg.monte_carlo(PLANT, pg.AdaptiveLQR(Q, R), trials=0), "trials must be at least 1"),
        (lambda: pg.monte_carlo(PLANT, pg.AdaptiveLQR(Q, R), trials=10**12), r"needs about [\d,.]+ GB"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()

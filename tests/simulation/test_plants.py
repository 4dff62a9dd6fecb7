import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pgac_jax as pg

KEY, CONTROLLER = jax.random.key(0), pg.AdaptiveLQR(1, 1)


def test_delay_load_quantisation_and_faults():
    def fault(y, previous, t):
        return jnp.where(t == 25, previous, jnp.where((t == 5) | (t == 30), jnp.nan, y))

    plant = pg.LinearPlant(0.5, 2.0, 0.0, delay=2, load=lambda t: 3.0 * (t >= 10), quantization=0.25, fault=fault)
    run = pg.simulate(plant, pg.OutputFeedback(CONTROLLER, 3), KEY, 15)
    x, y, u = (np.asarray(signal)[:, 0] for signal in (run.x, run.y, run.u))
    np.testing.assert_allclose(x[1:], 0.5 * x[:-1] + 2 * (np.append([0, 0], u[:-2]) + 3 * (np.arange(35) >= 10)))
    expected = np.round(4 * x) / 4
    expected[25], expected[[5, 30]] = expected[24], np.nan
    np.testing.assert_array_equal(y, expected)
    assert not run.diverged and run.status[9] == pg.Status.BAD_SAMPLE


def test_stability_flags_count_the_delay():
    plant = pg.LinearPlant(0.9, 1.0, delay=1)
    study = pg.monte_carlo(plant, pg.AdaptiveLQR(1, 1, pg.Indirect(0.0), safeguard=False), 1, 1, gain=-1.2)
    assert not study.ends_stable[0] and study.gap is None  # the poles solve z² − 0.9 z + 1.2 = 0


def test_a_measured_disturbance_is_fed_forward():
    def dynamics(x, u, t):
        return jnp.array([0.8 * x[0] + u[0] + x[1], jnp.sign(jnp.sin(t / 13))])

    plant, learner = pg.CustomPlant(dynamics, 2, 1, [0.01, 0.0]), pg.AdaptiveLQR([1, 0], 0.01, probing=0.0)
    run = pg.simulate(plant, pg.Tracking(learner, 1.0, measured=1), KEY, 200, 100)
    assert abs(run.x[110:, 0] - 1).max() < 0.1
    assert run.setpoint_cost[110:].mean() < 0.05 < 1 < run.cost[110:].mean()


class Learnt(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x, u, t):
        return 0.5 * x + u + 0.1 * self.network(x)


@pytest.mark.slow
def test_gradients_reach_a_learnt_plant():
    def cost(model):
        return pg.simulate(pg.CustomPlant(model, 1, 1), CONTROLLER, KEY, 10).mean_cost

    for seed in range(2):
        model = Learnt(eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(seed)))
        slope = eqx.filter_grad(cost)(model).network.layers[1].bias
        high, low = (
            cost(eqx.tree_at(lambda m: m.network.layers[1].bias, model, replace_fn=lambda b, h=h: b + h))
            for h in (1e-5, -1e-5)
        )
        assert slope[0] == pytest.approx(float(high - low) / 2e-5, rel=1e-5)


def test_optax_multisteps_moves_every_other_step():
    controller = pg.AdaptiveLQR(1, 1, optax.MultiSteps(optax.sgd(0.01), 2))
    moved = np.diff(pg.simulate(pg.LinearPlant(0.5, 1.0), controller, KEY, 6).gains[:, 0, 0]) != 0
    assert moved.tolist() == [False, True] * 3


@pytest.mark.slow
def test_other_settings_of_jax():
    plant = pg.LinearPlant(0.5, 1.0)
    with jax.numpy_rank_promotion("raise"), jax.default_prng_impl("unsafe_rbg"):
        run = pg.simulate(plant, CONTROLLER, jax.random.fold_in(jax.random.key(0), 1), 5)
        assert pg.monte_carlo(plant, CONTROLLER, 2, 5).mean_cost[1] == pytest.approx(float(run.mean_cost))


@pytest.mark.slow
def test_vmap_over_keys_plants_and_settings_gives_each_trial_and_its_gradient():
    def cost(pole, probing, key):
        plant = pg.LinearPlant(jnp.array([[pole, 0.2], [0.0, 0.5]]), [0.0, 1.0])
        controller = pg.AdaptiveLQR(
            [1.0, pole], 1, pg.Natural(pg.inverse_sqrt(probing / 20)), probing=probing, safeguard=False
        )
        return pg.simulate(plant, controller, key, 8, gain=jnp.zeros(2)).mean_cost

    poles, probing, keys = np.array([0.3, 0.6, 0.9]), np.array([0.5, 1.0, 2.0]), jax.random.split(KEY, 3)
    each = np.array([cost(*trial) for trial in zip(poles, probing, keys, strict=True)])
    np.testing.assert_allclose(jax.jit(jax.vmap(cost))(poles, probing, keys), each, rtol=1e-10)
    slopes = jax.jit(jax.grad(lambda probing: jax.vmap(cost)(poles, probing, keys).sum()))(probing)
    assert slopes[1] == pytest.approx(float(cost(0.6, 1 + 1e-7, keys[1]) - each[1]) / 1e-7, rel=1e-4)

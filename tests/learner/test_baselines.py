from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import pgac_jax as pg
from pgac_jax.control.keys import key_words
from pgac_jax.learner.estimate import Evidence, estimate_at
from pgac_jax.solvers.equation import Equation
from tests.helpers import K_STAR, A, B, Q, R, relative, samples, scipy_lqr

THETA = np.hstack([B, A])
REGRESSORS = np.random.default_rng(0).normal(size=(40, 5)) @ (np.eye(5) + 0.5 * np.eye(5, k=1))
V = REGRESSORS.T @ REGRESSORS
W = np.array([[0.5, 0.2, 0.0], [0.2, 0.3, 0.1], [0.0, 0.1, 0.8]])


def estimate(count=0, V=V, W=W, B=B):
    model = Equation(*map(jnp.asarray, (A, B, 2 * Q, 3 * R, 0 * B)))  # regularised weights, which no baseline uses
    known = map(jnp.asarray, (40 * jnp.linalg.inv(V), W, 40.0, 0.0, Q, R))
    return estimate_at(model, jnp.asarray(K_STAR), Evidence(*known, key_words(None)), jnp.asarray(count), False)


def cost(theta):
    return np.trace(scipy_lqr(theta[:, 2:], theta[:, :2], Q, R)[0] @ W) / np.diag(W).mean()


def misfit(theta):
    return np.trace(np.linalg.solve(W, (theta - THETA) @ V @ (theta - THETA).T))


def chosen(rule):
    def choose():
        point = rule.choice(estimate())
        return jnp.hstack(estimate().plausible(point.deviation)[::-1]), point.gain

    theta, gain = map(np.asarray, jax.jit(choose)())
    assert relative(gain, scipy_lqr(theta[:, 2:], theta[:, :2], Q, R)[1]) < 1e-8
    return theta


def test_thompsons_draws_have_the_posteriors_covariance():
    def draw(count):
        at = estimate(count)
        return jnp.hstack(at.plausible(pg.Thompson().draws(at)[0])[::-1])

    errors = (jax.jit(jax.vmap(draw))(jnp.arange(40_000)) - THETA).reshape(-1, 15)
    white = np.linalg.solve(np.linalg.cholesky(np.kron(W, np.linalg.inv(V))), errors.T)
    assert abs(white @ white.T / 40_000 - np.eye(15)).max() < 0.03


def test_thompson_plays_its_draw_and_falls_back_to_the_estimate():
    @jax.jit
    def play(rule):
        return rule.design(estimate()), estimate().plausible(rule.draws(estimate())[0])

    gain, model = play(pg.Thompson())
    assert relative(gain, scipy_lqr(*map(np.asarray, model), Q, R)[1]) < 1e-8 < relative(gain, K_STAR)
    assert relative(play(pg.Thompson(1e4))[0], K_STAR) < 1e-8


def test_the_optimists_model_is_the_cheapest_in_the_ellipsoid():
    theta, bound = chosen(pg.Optimistic(0.5)), 0.5**2 * 15
    assert misfit(theta) <= bound * (1 + 1e-9) and cost(theta) < cost(THETA)
    inside = {"type": "ineq", "fun": lambda flat: bound - misfit(flat.reshape(3, 5))}
    best = scipy.optimize.minimize(lambda flat: cost(flat.reshape(3, 5)), THETA.ravel(), constraints=inside)
    assert best.success and cost(theta) < 1.001 * best.fun


def test_the_reward_biased_model_minimises_misfit_and_cost():
    def objective(flat):
        return misfit(flat.reshape(3, 5)) + 0.2 * 40**0.5 * cost(flat.reshape(3, 5))

    best = scipy.optimize.minimize(objective, THETA.ravel()).fun
    assert objective(chosen(pg.RewardBiased(0.2))) - best < 0.01 * (objective(THETA) - best)


def test_a_design_runs_only_where_an_episode_starts_and_a_failed_one_keeps_the_gain():
    calls = []

    class Counted(pg.Episodic):
        def design(self, estimate):
            jax.debug.callback(lambda count: calls.append(int(count)), estimate.count)
            return jnp.where(estimate.count == 13, jnp.nan, 2 * estimate.K)

    def step(count, growth):
        rule = Counted()
        _, state = rule.update(estimate(0), K_STAR, rule.init(jnp.asarray(K_STAR)))
        return rule.update(estimate(count, V * growth ** (1 / 5)), jnp.asarray(K_STAR), state)

    counts, growths = jnp.array([9, 10, 11, 12, 13]), jnp.array([9.0, 2.01, 1.99, 0.4, 9.0])
    gains, states = jax.block_until_ready(jax.jit(jax.vmap(step))(counts, growths))
    assert [count for count in calls if count] == [10, 12, 13] and states.began.tolist() == [0, 10, 0, 12, 13]
    np.testing.assert_array_equal(gains, [factor * K_STAR for factor in (1, 2, 1, 2, 1)])


def test_a_model_without_a_gain_is_not_ok_and_noise_free_data_are():
    solve = jax.jit(lambda W, B: (at := estimate(W=W, B=B)).solve(*at.plausible(jnp.ones((3, 5)) * B.any())))
    found = solve(W, 0 * B)
    assert not found.ok and np.isnan(found.K).all() and found.cost == np.inf
    assert relative(solve(0 * W, B).K, K_STAR) < 1e-8


def test_a_rule_that_explores_gets_no_probing_unless_asked():
    assert pg.AdaptiveLQR(Q, R, pg.Thompson()).probing == 0
    assert pg.AdaptiveLQR(Q, R, pg.Optimistic(), probing=0.5).probing == 0.5
    assert pg.AdaptiveLQR(Q, R, pg.Episodic()).probing is None


@pytest.mark.parametrize("advances", [False, True])
def test_a_rejected_rule_moves_on_only_if_it_asks_and_its_keys_are_fresh(advances):
    class Rejected(pg.Rule):
        always_advances: ClassVar[bool] = advances

        def init(self, gain):
            return jnp.zeros(2)

        def update(self, estimate, gain, state):
            return gain * jnp.nan, jnp.array([jax.random.uniform(estimate.key), estimate.samples])

    controller, seen = pg.AdaptiveLQR(Q, R, Rejected(), safeguard=False), []
    for seed in (0, 1, 0):
        state = controller.init(pg.Transitions(*samples()), key=jax.random.key(seed))
        for sample in zip(*samples(2, 1), strict=True):
            state, info = controller.update(state, *sample)
            seen.append(state.rule_state.tolist())
    assert info.status == pg.Status.GAIN_KEPT
    draws, counts = np.transpose(seen)
    if advances:
        assert len(set(draws)) == 4 and draws[0] == draws[4] and counts.tolist() == [21, 22] * 3
    else:
        assert not np.any(seen)


def test_a_prior_is_ridge_regression_towards_the_nominal_model():
    x, u, x_next = samples(2)
    prior = pg.Prior(0.9 * A, 1.1 * B, samples=7, input_std=[2.0, 0.5])
    state = pg.AdaptiveLQR(Q, R, prior=prior).init(pg.Transitions(x, u, x_next))
    z, weight = np.hstack([u, x]), 7 * np.diag([4, 0.25, 1, 1, 1])
    expected = (np.hstack([1.1 * B, 0.9 * A]) @ weight + x_next.T @ z) @ np.linalg.inv(weight + z.T @ z)
    assert relative(np.hstack([state.B, state.A]), expected) < 1e-12

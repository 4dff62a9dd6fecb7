"""A study runs the user's code as it is now."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pgac_jax as pg
from pgac_jax.runtime import identity, programs

PLANT, SETTINGS = pg.LinearPlant(0.5, 1.0), {"size": 0.1}


class Reading(pg.Rule):
    def update(self, estimate, gain, state):
        return gain - SETTINGS["size"] * estimate.E, state


def learner(rule=None, probing=1.0):
    return pg.AdaptiveLQR(1, 1, rule or pg.Natural(), 0.0, probing, safeguard=False)


def cost(plant=PLANT, controller=None, **options):
    return pg.monte_carlo(plant, controller or learner(), 4, 10, gain=-0.1, **options).mean_cost.sum()


STUDIES = {
    "rule": lambda: (PLANT, learner(Reading())),
    "schedule": lambda: (PLANT, learner(probing=lambda k: SETTINGS["size"] + 0 * k)),
    "plant": lambda: (pg.CustomPlant(lambda x, u, t: np.array([SETTINGS["size"]]) * x + u, 1, 1), learner()),
    "matrix": lambda: (pg.LinearPlant(lambda t: SETTINGS["size"] + 0 * t, 1.0), learner()),
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_changed_global_changes_the_next_study(name, monkeypatch):
    same = STUDIES[name]()
    first = cost(*same)
    monkeypatch.setitem(SETTINGS, "size", 0.2)
    second = cost(*same)
    assert first != second == cost(*STUDIES[name]())
    monkeypatch.setitem(SETTINGS, "size", 0.1)
    assert cost(*same) == first


def test_an_unchanged_rule_is_not_traced_whole_again(monkeypatch):
    first = cost(controller=learner(Reading()))
    monkeypatch.setattr(programs, "_find", None)
    assert cost(controller=learner(Reading())) == first


def test_classes_of_one_name_are_told_apart():
    def made(step):
        scope = {"pg": pg, "__name__": "pgac_jax.learner.rules"}
        exec(f"class Natural(pg.Rule):\n def update(self, e, gain, state): return gain - {step} * e.E, state", scope)
        return learner(scope["Natural"]())

    assert cost(controller=made(0.05)) != cost(controller=made(0.4)) == pytest.approx(cost())


@pytest.mark.slow
def test_plants_that_differ_only_in_a_callback_are_told_apart():
    def plant(a):
        def move(x, u, t):
            return jax.pure_callback(lambda x: a * x, x, x, vmap_method="expand_dims") + u

        return pg.CustomPlant(move, 1, 1)

    assert cost(plant(0.9)) != cost(plant(0.5)) == pytest.approx(cost())


def test_the_offset_of_jaxs_seeds_counts():
    first, before = cost(), jax.config.jax_random_seed_offset
    try:
        jax.config.update("jax_random_seed_offset", 3)
        shifted = cost()
    finally:
        jax.config.update("jax_random_seed_offset", before)
    assert first != shifted == cost(seed=3)


def test_ordinary_jax_code_has_a_name_and_a_callback_has_none():
    def ordinary(x):
        network = eqx.nn.MLP(3, 3, 4, 1, key=jax.random.key(0))
        M = jnp.outer(x, jax.random.normal(jax.random.key(1), (3,))).at[0].add(jnp.sort(network(x)))
        step = optax.adam(0.1).update(x, optax.adam(0.1).init(x))[0]
        found = jnp.linalg.solve(M, step), jnp.linalg.eigvalsh(M), jnp.interp(x, x, x), jnp.cumsum(x).argmax()
        return found, jax.grad(lambda x: jax.checkpoint(jax.nn.softplus)(x).sum())(x), pg.solve_riccati(M, M, 1, 1).K

    def name(function):
        return identity.digest(jax.make_jaxpr(lambda x: function(x))(np.ones(3)))

    assert name(ordinary) is not None and name(ordinary) == name(ordinary)
    assert name(lambda x: jax.pure_callback(np.sin, x, x)) is None

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.studies.study_file import read_study
from tests.helpers import K_OTHER, A, B, Q, R, radius, scipy_cost, scipy_lqr, slow

NOISE = np.array([0.5, 1.0, 2.0])


def switching(t):
    return jnp.where(t < 45, A, -1.3 * A.T), B


def drifting(t):
    return A + t / 400 * (A.T - A), B * (1 + jnp.sin(t / 20) / 3)


def plant_of(matrices):
    return pg.LinearPlant(lambda t: matrices(t)[0], lambda t: matrices(t)[1], NOISE)


@pytest.mark.parametrize(
    ("matrices", "engine"),
    [(switching, "native"), (drifting, "native"), slow(drifting, "tiles"), slow(switching, "vmap")],
)
def test_each_gain_is_judged_on_the_plant_frozen_at_its_step(matrices, engine):
    plant, controller = plant_of(matrices), pg.AdaptiveLQR(Q, R, forgetting=0.9, probing=1.0)
    study = pg.monte_carlo(plant, controller, 6, 60, 20, gain=K_OTHER, record_every=1, engine=engine)
    frozen = [tuple(map(np.asarray, matrices(t))) for t in range(20, 81)]
    optima = [scipy_lqr(*each, Q, R)[0] for each in frozen]
    for trial in range(6):
        run = pg.simulate(plant, controller, jax.random.fold_in(jax.random.key(0), trial), 60, 20, K_OTHER)
        gains = list(zip(np.asarray(run.gains), frozen, optima, strict=True))
        gaps = [scipy_cost(K, *each) / np.trace(P) - 1 for K, each, P in gains]
        np.testing.assert_allclose(study.gap_curve[trial], gaps, rtol=1e-6)
        assert study.always_stable[trial] == all(radius(a + b @ K) < 1 for K, (a, b), _ in gains)
        regret = np.cumsum(run.cost[20:] - np.array([np.diag(P) @ NOISE**2 for P in optima[:-1]]))
        np.testing.assert_allclose(study.regret_curve[trial, 1:], regret, rtol=1e-7)
    assert study.always_stable.all() == (matrices is drifting)


def test_the_quiet_regret_has_the_regrets_mean():
    controller = pg.AdaptiveLQR(Q, R, forgetting=0.9, probing=1.0)
    study = pg.monte_carlo(plant_of(drifting), controller, 4000, 60, 20, gain=K_OTHER, record_every=1)
    difference = study.regret - study.quiet_regret
    assert abs(difference.mean()) < 4 * difference.std() / 4000**0.5


@pytest.mark.slow
def test_forgetting_has_a_gradient_on_a_plant_that_changes():
    def cost(forgetting):
        controller = pg.AdaptiveLQR(Q, R, forgetting=forgetting, probing=1.0)
        return pg.simulate(plant_of(drifting), controller, jax.random.key(0), 60, 20, K_OTHER).mean_cost

    np.testing.assert_allclose(jax.grad(cost)(0.9), (cost(0.9 + 1e-6) - cost(0.9 - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("switch = { at = 30, A = 1.5 }", {0: (0.5, 1), 29: (0.5, 1), 30: (1.5, 1), 999: (1.5, 1)}),
        ("drift = { from = 10, to = 50, A = 1.5, B = 3 }", {10: (0.5, 1), 20: (0.75, 1.5), 60: (1.5, 3)}),
        ("switch = { at = 30 }", "give the new A"),
        ("switch = { at = 30, A = [[1, 0], [0, 1]], B = [1, 1] }", "must keep its states"),
        ("drift = { from = 10, to = 10, A = 1 }", "to must be a whole number of at least 11"),
        ("perturbation = 0.1\nswitch = { at = 30, A = 1 }", "either switch or perturbation"),
    ],
)
def test_a_study_file_describes_a_change(tmp_path, change, expected):
    file = tmp_path / "study.toml"
    file.write_text(f"[plant]\nA = 0.5\nB = 1\nQ = 1\nR = 1\n{change}\n[[controller]]\nwindow = {{ sweep = [9, 20] }}")
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            read_study(file)
        return
    spec = read_study(file)
    assert [variant.controller.window for variant in spec.variants] == [9, 20]
    assert {t: tuple(M.item() for M in spec.problems[0].plant.at(t)) for t in expected} == expected

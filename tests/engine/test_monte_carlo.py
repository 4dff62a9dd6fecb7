import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import K_OTHER, P_STAR, A, B, Q, R, paper_controller, radius, relative, scipy_cost, scipy_lqr

PLANT = pg.LinearPlant(A, B)
# A step so long that some trials diverge
RECKLESS = paper_controller(pg.Indirect(0.12))


def key(seed, trial):
    return jax.random.fold_in(jax.random.key(seed), trial)


def study(controller=RECKLESS, trials=150, **options):
    return pg.monte_carlo(PLANT, controller, trials, 200, 20, seed=5, record_every=60, **options)


def test_trials_are_those_of_simulate_beside_neighbours_that_diverge():
    found = study()
    assert 0 < found.diverged.sum() < 140
    assert found.curve_steps.tolist() == [0, 60, 120, 180, 200]
    for trial in range(150):
        run = pg.simulate(PLANT, RECKLESS, key(5, trial), 200, 20)
        gains = np.asarray(run.gains)
        assert found.diverged[trial] == run.diverged
        assert found.always_stable[trial] == all(radius(A + B @ K) < 1 for K in gains)
        if run.diverged:
            assert found.gap[trial] == found.mean_cost[trial] == np.inf
        elif found.always_stable[trial]:
            assert relative(found.gain[trial], gains[-1]) < 1e-8
            assert found.mean_cost[trial] == pytest.approx(float(run.mean_cost), rel=1e-8)
            assert found.peak_state[trial] == pytest.approx(np.linalg.norm(run.x[20:], axis=1).max(), rel=1e-8)
            assert found.kept[trial] == (run.status == pg.Status.GAIN_KEPT).sum()
            gaps = [scipy_cost(K) / np.trace(P_STAR) - 1 for K in gains[found.curve_steps]]
            np.testing.assert_allclose([*found.gap_curve[trial], found.gap[trial]], [*gaps, gaps[-1]], rtol=1e-6)
            running = np.cumsum(run.cost) / np.arange(1, 221)
            np.testing.assert_allclose(found.cost_curve[trial], running[found.curve_steps + 19], rtol=1e-8)


def test_a_trial_does_not_depend_on_how_many_there_are():
    np.testing.assert_array_equal(study(trials=7).gain, study(trials=300).gain[:7])


class Momentum(pg.Rule):
    step: float

    def init(self, gain):
        return jnp.zeros_like(gain)

    def update(self, estimate, gain, velocity):
        velocity = 0.5 * velocity + 2 * (
            estimate.R @ gain + estimate.B.T @ estimate.P @ (estimate.A + estimate.B @ gain)
        )
        return gain - self.step * velocity, velocity


def test_a_rule_of_ones_own_runs_in_the_engine():
    controller = paper_controller(Momentum(0.02))
    found = pg.monte_carlo(PLANT, controller, 4, 200, gain=K_OTHER)
    assert relative(found.gain[3], pg.simulate(PLANT, controller, key(0, 3), 200, gain=K_OTHER).gains[-1]) < 1e-10
    assert found.gap.max() < 0.1


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (jax.grad(lambda *M: pg.solve_riccati(*M).K.sum(), range(4)), (A, B, Q, R)),
        (jax.hessian(lambda A: pg.solve_lyapunov(A, Q, "fixed_point").value.sum()), (A / 2,)),
        (jax.grad(pg.lqr_cost, range(5)), (K_OTHER, A, B, Q, R)),
    ],
    ids=["riccati", "lyapunov", "cost"],
)
def test_it_exports_for_cuda_without_callbacks_and_at_highest_precision(function, arguments):
    text = jax.export.export(jax.jit(lambda: function(*arguments)), platforms=["cuda"])().mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
@pytest.mark.timeout(240, method="thread")
def test_ten_states_do_not_hang():
    plant, Q, R = pg.random_plant(10, 10, seed=0, radius=0.9)
    found = pg.monte_carlo(plant, pg.AdaptiveLQR(Q, R, probing=1.0), 128, 100, 60)
    assert found.ends_stable.all() and np.median(found.gap) < 0.3


@pytest.mark.slow
def test_forgetting_follows_a_plant_that_changes():
    changed = 0.5 * A.T
    plant = pg.CustomPlant(lambda x, u, t: jnp.where(t < 520, A, changed) @ x + B @ u, 3, 2)
    optimum, gaps = np.trace(scipy_lqr(changed, B, Q, R)[0]), []
    for forgetting in (0.99, 1.0):
        found = pg.monte_carlo(plant, pg.AdaptiveLQR(Q, R, probing=1.0, forgetting=forgetting), 100, 1000, gain=K_OTHER)
        assert found.gap is None and found.always_stable is None
        gaps.append(np.median([scipy_cost(K, A=changed) / optimum - 1 for K in found.gain]))
    assert gaps[0] < gaps[1] / 5


@pytest.mark.slow
def test_output_feedback_runs_under_bounded_correlated_noise():
    def noise(key, previous, t):
        return 0.5 * previous + jax.random.uniform(key, (3,), minval=-1, maxval=1)

    plant = pg.LinearPlant(A, B, 0.1, C=[[1, 0, 0], [0, 1, 1]], noise=noise)
    found = pg.monte_carlo(plant, pg.OutputFeedback(pg.AdaptiveLQR(1, R), lags=2), 16, 300, 25)
    assert found.gap is None and found.gain.shape == (16, 2, 6)
    assert found.ends_stable.all()

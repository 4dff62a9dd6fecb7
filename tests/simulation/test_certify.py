import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg

import pgac_jax as pg
from tests.helpers import K_OTHER, P_STAR, A, B, Q, R, paper_controller, scipy_cost

PLANT = pg.LinearPlant(A, B)
BOUNDS = ("direct_scaling", "model_error", "gradient_dominance", "contraction", "gain_norm")


def certified(step, plant=PLANT, seed=0, Q=Q, gain=K_OTHER, forgetting=1.0):
    controller = pg.AdaptiveLQR(Q, R, pg.Natural(step), 0.0, 1.0, forgetting, safeguard=False)
    run = pg.simulate(plant, controller, jax.random.key(seed), 200, 20, gain)
    return run, pg.certify(plant, controller, run)


@pytest.mark.parametrize("seed", range(12))
def test_each_bound_holds_wherever_it_is_claimed(seed):
    plant, Q, _ = pg.random_plant(3, 2, seed, radius=0.9)
    _, found = certified(10.0 ** -(1 + seed % 4), plant, seed, Q, np.zeros((2, 3)), 1 - 0.02 * (seed % 2))
    for name in BOUNDS:
        assert getattr(found, name).holds and np.isfinite(getattr(found, name).limit[0])
    for sequence in (found.sequential, found.sequential_paper):
        assert sequence.state.holds
        assert sequence.drift.holds or sequence.start is None


def test_the_quantities_follow_their_definitions():
    run, found = certified(0.05)
    x, u, K = np.asarray(run.x), np.asarray(run.u), np.asarray(run.gains[-1])
    D, W = np.hstack([u, x[:-1]]).T, (x[1:] - x[:-1] @ A.T - u @ B.T).T
    assert found.excitation[-1] == pytest.approx(np.linalg.eigvalsh(D @ D.T / 220)[0])
    assert found.noise[-1] == pytest.approx(np.linalg.norm(W @ D.T / 220, 2))
    assert found.model_error.value[-1] == pytest.approx(
        np.linalg.norm(np.hstack([run.state.B - B, run.state.A - A]), 2)
    )
    assert found.gradient_dominance.value[-1] == pytest.approx(scipy_cost(K) - np.trace(P_STAR))
    H = scipy.linalg.sqrtm(scipy.linalg.solve_discrete_lyapunov(A + B @ K, np.eye(3)))
    assert found.contraction.value[-1] == pytest.approx(np.linalg.norm(np.linalg.solve(H, (A + B @ K) @ H), 2))
    assert found.gain_norm.limit[-1] ** 2 == pytest.approx(scipy_cost(K) / np.linalg.eigvalsh(Q)[0])


def test_a_slow_run_is_certified_and_a_quick_one_only_later():
    slow, quick = certified(1e-4)[1], certified(0.1)[1]
    assert slow.sequential.certified and slow.sequential_paper.certified
    assert np.isfinite(slow.sequential.state.limit).all()
    assert not quick.sequential.certified and quick.sequential.start > 0


def test_nothing_is_claimed_where_the_conditions_fail():
    _, singular = certified(1e-4, Q=np.diag([1.0, 0, 0]))
    assert np.isnan(singular.gain_norm.limit).all() and singular.sequential_paper.start is None
    assert singular.sequential.certified
    run, diverged = certified(5.0)
    assert run.diverged and diverged.sequential.start is None
    assert len(pg.plot_certificates(diverged).axes) == 8


def test_a_plant_without_a_true_state_is_refused():
    with pytest.raises(TypeError, match="LinearPlant .* sensor_std"):
        pg.certify(pg.LinearPlant(A, B, sensor_std=0.1), paper_controller(pg.Hewer()), certified(0.05)[0])


def test_what_the_theorems_do_not_cover_is_refused_by_name():
    run, controller = certified(0.05)[0], paper_controller(pg.Hewer())
    with pytest.raises(TypeError, match="changes"):
        pg.certify(pg.LinearPlant(lambda t: A, B), controller, run)
    with pytest.raises(TypeError, match="window"):
        pg.certify(PLANT, pg.AdaptiveLQR(Q, R, window=50), run)
    with pytest.raises(TypeError, match="prior"):
        pg.certify(PLANT, pg.AdaptiveLQR(Q, R, prior=pg.Prior(A, B)), run)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_a_regularization_that_turns_negative_is_refused(transform):
    controller = paper_controller(pg.Hewer(), lambda k: 0.1 - 0.001 * k)
    with pytest.raises(ValueError, match="regularization .* negative"):
        transform(lambda run: pg.certify(PLANT, controller, run))(certified(0.05)[0])


@pytest.mark.slow
def test_a_traced_negative_regularization_certifies_nothing():
    def start(strength):
        controller = eqx.tree_at(lambda each: each.regularization, paper_controller(pg.Hewer()), strength)
        return pg.certify(PLANT, controller, run).sequential.start

    run = certified(1e-4)[0]
    assert jax.vmap(start)(np.array([0.0, -0.01])).tolist() == [0, np.inf]


def test_the_drift_and_the_state_bound_follow_their_definitions():
    run, found = certified(0.1)
    loops, x, start = A + B @ np.asarray(run.gains), np.asarray(run.x[20:]), found.sequential.start
    roots = np.array([scipy.linalg.sqrtm(scipy.linalg.solve_discrete_lyapunov(F, np.eye(3))) for F in loops])
    drift = np.linalg.norm(np.linalg.solve(roots[1:], roots[:-1]), 2, (1, 2))
    margins = 1 - np.linalg.norm(np.linalg.solve(roots, loops @ roots), 2, (1, 2))
    np.testing.assert_allclose(found.sequential.drift.value, drift, 1e-9)
    assert start == next(k for k in range(200) if drift[k:].max() <= 1 + margins[k:].min() / 2)
    alpha, kappa = margins[start:].min(), max(np.linalg.norm(M[start:], 2, (1, 2)).max() for M in (roots, run.gains))
    largest = np.linalg.norm(x[1:] - np.einsum("tij,tj->ti", loops[:-1], x[:-1]), axis=1)[start:].max()
    last = kappa * (1 - alpha / 2) ** (200 - start) * np.linalg.norm(x[start]) + 2 * kappa / alpha * largest
    assert found.sequential.state.limit[-1] == pytest.approx(last)
    assert np.isnan(found.sequential.state.limit[:start]).all()


def test_a_plain_call_gives_numpy_arrays_and_python_values():
    found = certified(1e-4)[1]
    assert {type(leaf) for leaf in jax.tree.leaves(found)} == {np.ndarray, int, float}
    assert found.model_error.holds is True and found.sequential.certified is True
    (snr,) = (line for line in pg.plot_certificates(found).axes[0].lines if "SNR" in line.get_label())
    np.testing.assert_array_equal(snr.get_ydata(), found.snr)
    np.testing.assert_array_equal(snr.get_xdata(), np.arange(20, 221))


@pytest.mark.slow
def test_each_member_of_a_batch_gets_its_own_certificates():
    runs, singles = zip(*(certified(step) for step in (1e-4, 0.1, 5.0)), strict=True)
    batch, controller = jax.tree.map(lambda *leaves: np.stack(leaves), *runs), paper_controller(pg.Natural())

    def one(run):
        found = pg.certify(PLANT, controller, run)
        return found, found.model_error.holds, found.sequential.certified

    many, holds, passed = jax.jit(jax.vmap(one))(batch)
    assert holds.tolist() == many.model_error.holds.tolist() == [True] * 3 and passed.tolist() == [True, False, False]
    np.testing.assert_array_equal(np.isnan(many.snr[2]), np.isnan(singles[2].snr))  # the one that diverges
    assert many.sequential.start[2] == np.inf
    for index, single in enumerate(singles[:2]):
        expected = jax.tree.leaves(single, is_leaf=lambda leaf: leaf is None)
        for values, value in zip(jax.tree.leaves(many), expected, strict=True):
            np.testing.assert_allclose(values[index], np.inf if value is None else value, 1e-8)
    assert "3 runs of 201 gains" in repr(many) and "1 certified from step 0" in repr(many)
    assert len(pg.plot_certificates(many).axes) == 8
    with pytest.raises(ValueError, match="vmap"):
        pg.certify(PLANT, controller, batch)


@pytest.mark.slow
def test_the_snr_grows_as_the_root_of_the_samples():
    def snr(plant, controller, key):
        run = pg.simulate(plant, controller, key, 780, 20, K_OTHER)
        return pg.certify(plant, controller, run).snr, run.diverged

    keys = jax.random.split(jax.random.key(0), 200)
    snrs, diverged = jax.jit(jax.vmap(snr, (None, None, 0)))(PLANT, paper_controller(pg.Natural(0.01)), keys)
    assert diverged.mean() < 0.1
    median = np.median(snrs[~diverged], 0)  # NaN if any of these has no SNR
    assert median[780] / median[180] == pytest.approx(2, rel=0.15)

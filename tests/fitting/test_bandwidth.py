import numpy as np
import pytest
import scipy.signal

from pgac_jax.fitting.bandwidth import bandwidth

MIXING = np.array([[0.6, 0.8, 0.0], [0.0, 0.0, 1.0]])  # orthonormal rows, so each output is one direction


def found(times, Q=(1.0, 1.0), R=1.0, noise=1e-6, measured=(), units=1.0):
    """Of two first-order lags with a gain of 5, behind three inputs."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(4000, 3))
    lags = [scipy.signal.lfilter([0, 5 / T], [1, 1 / T - 1], v) for T, v in zip(times, MIXING @ u.T, strict=True)]
    y = units * (np.transpose(lags) + noise * rng.normal(size=(4000, 2)))
    return bandwidth(y, u, np.ones(3999, bool), np.diag(Q) / units**2, R * np.eye(3), measured)


@pytest.mark.parametrize("units", [1.0, 1e4])
@pytest.mark.parametrize(("Q", "R"), [(1.0, 1.0), (4.0, 0.25)])
def test_the_slowest_direction_counts_up_to_its_crossover(Q, R, units):
    crossover = np.sqrt(25 * Q / R - 1) / 1000
    assert found((10, 1000), (1.0, Q), R, units=units).wanted == pytest.approx(crossover, rel=0.05)


def test_a_weak_plant_keeps_its_own_pace():
    assert found((10, 200), R=1e3).wanted == pytest.approx(1 / 200, rel=0.1)


@pytest.mark.parametrize("ignored", [{"Q": (1.0, 0.0)}, {"measured": (1,)}, {"Q": (0.0, 0.0)}])
def test_an_output_that_is_not_controlled_does_not_count(ignored):
    assert found((10, 1000), **ignored).slowing == 1


def test_an_ordinary_plant_is_left_alone_even_with_noise():
    speed = found((5, 15), noise=0.1)
    assert (speed.slowing, speed.thinning) == (1, 1)


def test_the_advised_thinning_is_enough():
    thinning = found((10, 20_000)).thinning
    assert thinning > 10 and found((10, 20_000 / thinning)).thinning == 1

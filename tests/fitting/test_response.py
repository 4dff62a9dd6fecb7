import numpy as np
import pytest
import scipy.signal

from pgac_jax.fitting.margins import loop_margins
from pgac_jax.fitting.model import Model, sorted_poles
from pgac_jax.fitting.prediction import predict
from pgac_jax.fitting.response import modes, steady_state_gain, step_figures, step_response
from tests.fitting.plants import designed, recorded, simulated, true_radius
from tests.helpers import A, B, radius


def margins_of(model, gain):
    closed = model.state_space() @ np.vstack([gain, np.eye(gain.shape[1])])
    return loop_margins(model, gain, sorted_poles(closed))


def two_by_two():
    u = np.random.default_rng(0).normal(size=(300, 2))
    system = (0.8 * A, B, np.eye(2, 3), np.zeros((2, 2)), 1)
    return system, recorded({"u": u, "y": scipy.signal.dlsim(system, u)[1]})


def test_a_sampled_oscillator_shows_its_own_figures():
    damping, frequency, dt = 0.3, 2.0, 0.02
    (b,), a, _ = scipy.signal.cont2discrete(([3 * frequency**2], [1, 2 * damping * frequency, frequency**2]), dt)
    model = Model(np.array([[b[1], -a[1], -a[2], b[2]]]), 1, 2)
    constants, dampings = modes(model.poles())
    np.testing.assert_allclose([constants[0] * dt, dampings[0]], [1 / (damping * frequency), damping])
    np.testing.assert_allclose(steady_state_gain(model), 3)
    overshoot = step_figures(step_response(model)[:, 0, 0], 3).overshoot
    np.testing.assert_allclose(overshoot, np.exp(-np.pi * damping / np.sqrt(1 - damping**2)), rtol=1e-3)
    assert np.isnan(steady_state_gain(Model(np.array([[1, 1.01]]), 1, 1))).all()


def test_the_step_response_with_several_inputs():
    system, record = two_by_two()
    model, _ = designed(record, 3)
    expected = np.stack(scipy.signal.dstep(system, n=301)[1], 2)
    np.testing.assert_allclose(step_response(model, 300), expected, atol=1e-7)
    np.testing.assert_allclose(steady_state_gain(model), expected[-1], atol=1e-7)


@pytest.mark.parametrize(("delay", "poles"), [(0, (1, -0.9)), (3, (1, -0.9)), (1, (1, -1.02)), (2, (1, -1.5, 0.7))])
def test_the_margins_are_where_the_true_loop_turns_unstable(delay, poles):
    lags = max(delay + 1, len(poles) - 1)
    model, gain = designed(recorded(simulated(delay, rows=100, noise=0, poles=poles)), lags)
    ((low, high),), (extra,) = margins_of(model, gain)

    def radius_at(factor=1.0, added=0):
        return true_radius(gain * np.where(np.arange(gain.shape[1]) < lags, factor, 1), lags, delay + added, poles)

    assert (low > 0) == (poles[1] == -1.02)
    for factor in filter(None, (low, high)):
        np.testing.assert_allclose(radius_at(factor), 1, atol=1e-5)
    assert radius_at(added=int(extra)) < 1 < radius_at(added=int(extra) + 1)


def test_the_gain_margin_of_each_of_several_inputs():
    (A, B, C, *_), record = two_by_two()
    model, gain = designed(record, 2, R=0.1)
    for k, (_, high) in enumerate(margins_of(model, gain).gain):
        x, y_before, u_before = np.vsplit(np.eye(7), [3, 5])
        u = gain @ np.vstack([C @ x, y_before, u_before])
        loop = np.vstack([A @ x + B * np.where(np.arange(2) == k, high, 1) @ u, C @ x, u])
        np.testing.assert_allclose(radius(loop), 1, atol=1e-5)


def test_the_prediction_sees_no_output_within_its_horizon():
    log = simulated(3)
    record = recorded(log)
    early, late = record.split(1)
    data = record.compressed(1, early)
    ((offset, b, a),), found = data.model(), predict(record, data, late)
    stretch = late[: found.horizon]
    expected = scipy.signal.lfilter([1], [1, -a], offset + b * log["u"][stretch], zi=[a * log["y"][late[0]]])[0]
    np.testing.assert_allclose(found.predicted[: found.horizon, 0], expected)
    early, late = record.split(8)
    assert found.horizon >= 20 and found.fit < 70 and predict(record, record.compressed(8, early), late).fit > 95

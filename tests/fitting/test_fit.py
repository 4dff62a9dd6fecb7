import json

import jax
import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.fitting.summary import fit_json, fit_text
from tests.helpers import A, B, Q, R, radius, reference_path, relative, scipy_lqr

CALM, OFFSET = 0.8 * A, np.array([10.0, -20.0, 5.0])
COLUMNS = {"inputs": ["u1", "u2"], "states": ["x1", "x2", "x3"]}


def record(rows=300, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=(rows, 2)), np.zeros((rows, 3))
    for t in range(rows - 1):
        x[t + 1] = CALM @ x[t] + B @ u[t] + OFFSET + noise * rng.normal(size=3)
    return np.hstack([u, x])


def write(path, values):
    np.savetxt(path, values, delimiter=",", header="u1,u2,x1,x2,x3")
    return path


def test_the_fit_is_least_squares_on_the_whole_transitions(tmp_path):
    first, second = record(), record(seed=1)
    first[100, 3] = np.nan
    found = pg.fit([write(tmp_path / "a.csv", first), write(tmp_path / "b.csv", second)], **COLUMNS, Q=Q, R=R)
    pairs = np.vstack([np.hstack([log[:-1], np.ones((299, 1)), log[1:, 2:]]) for log in (first, second)])
    pairs = pairs[np.isfinite(pairs).all(1)]
    assert found.transitions == len(pairs) == 596 and len(found.notes) == 1
    assert (
        relative(np.column_stack([found.B, found.A, found.offset]), np.linalg.lstsq(pairs[:, :6], pairs[:, 6:])[0].T)
        < 1e-11
    )
    assert relative(found.gain, scipy_lqr(found.A, found.B, Q, R)[1]) < 1e-10
    np.testing.assert_allclose(found.held_out_error, 0.1, rtol=0.2)
    assert json.loads(fit_json(found))["gain"] == found.gain.tolist()
    assert "u = +K x" in fit_text(found)


def test_a_live_loop_continues_from_a_noise_free_log_with_too_many_lags(tmp_path):
    log = record(noise=0)
    found = pg.fit(write(tmp_path / "log.csv", log), inputs=[1, 2], outputs=[3, 4], lags=4)
    assert found.held_out_error.max() < 1e-6
    pg.save_state(tmp_path / "state", found.state)
    target = log[-1, 2:4] + 3
    controller = pg.OutputFeedback(pg.Tracking(pg.AdaptiveLQR(1, 1, probing=0.0), target), lags=4)
    state, x = pg.load_state(tmp_path / "state", controller), log[-1, 2:]
    for _ in range(200):
        u = np.asarray(controller.act(state, x[:2], jax.random.key(0)))
        before, x = x, CALM @ x + B @ u + OFFSET
        state, _ = controller.update(state, before[:2], u, x[:2])
    np.testing.assert_allclose(x[:2], target, atol=1e-4)


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        (1, lambda log: 70.1, "input 'u2' is constant"),
        (1, lambda log: 2 * log[:, 0] + 1, "input 'u2' duplicates input 'u1'"),
        (4, lambda log: log[:, 2] - log[:, 3], "state 'x3' is a combination of state 'x1' and state 'x2'"),
        (0, lambda log: log[:, 2] - log[:, 4], "input 'u1'.*independent noise"),
    ],
)
def test_a_signal_without_information_is_named(tmp_path, column, values, message):
    log = record()
    log[:, column] = values(log)
    with pytest.raises(ValueError, match=message):
        pg.fit(write(tmp_path / "log.csv", log), **COLUMNS)


def test_sizes_beyond_the_limits_are_refused(tmp_path):
    with pytest.raises(ValueError, match="above the limit of 500"):
        pg.fit("unread.csv", inputs=1, outputs=2, lags=10**9)
    with pytest.raises(ValueError, match="too few rows"):
        pg.fit(write(tmp_path / "log.csv", record(6)), **COLUMNS)


@pytest.mark.parametrize("name", ["tclab_1s.txt", "tclab_3s.txt", "tclab_no_header.csv"])
def test_the_heater_logs_read_as_they_are(name):
    found = pg.fit(reference_path(f"logs/{name}"), inputs=[2, 3], outputs=[4, 5], lags=4, time=1)
    assert found.held_out_error.max() < 0.3 and abs(found.closed_loop_poles).max() < 1


def test_the_pendulum_logs_agree():
    options = {"inputs": "plant_input", "outputs": ["theta", "alpha"], "lags": 16, "time": "t", "skip": 2000}
    fits = [pg.fit(reference_path(f"logs/qube_run{run}.csv"), **options) for run in (1, 2)]
    for found, other in (fits, fits[::-1]):
        assert 13 < np.log(abs(found.poles[0])) / found.sample_time < 16
        assert radius(other.A + other.B @ found.gain) < 1

import json
import warnings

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


@pytest.mark.slow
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


def test_the_pendulum_logs_agree_with_the_lags_left_open(monkeypatch):
    for module in ("fit", "trust"):
        monkeypatch.setattr(f"pgac_jax.fitting.{module}.draws", lambda _: 10)
    options = {"inputs": "plant_input", "outputs": ["theta", "alpha"], "skip": 2000}
    fits = [pg.fit(reference_path(f"logs/qube_run{run}.csv"), **options) for run in (1, 2)]
    for found, other in (fits, fits[::-1]):
        assert 13 < np.log(abs(found.poles[0])) / found.sample_time < 16
        assert radius(other.A + other.B @ found.gain) < 1


def test_data_in_memory_give_the_fit_of_the_file(tmp_path):
    log = record()
    u, x = log[:, :2], log[:, 2:]
    expected, order = pg.fit(write(tmp_path / "log.csv", log), **COLUMNS), np.random.default_rng(0).permutation(299)
    named = pg.fit({"u": u, "x": x}, inputs="u", states="x")
    chained, shuffled = (pg.fit(pg.Transitions(x[t], u[t], x[t + 1])) for t in (np.arange(299), order))
    for found in (named, chained, shuffled):
        assert found.transitions == 299 and relative(found.gain, expected.gain) < 1e-10
    assert chained.trusted and not shuffled.trusted and "above 99" not in fit_text(shuffled)


def test_scaled_weights_give_a_gain_without_units():
    log = record()
    u, x, sizes = log[:, :2], log[:, 2:], np.array([1e-3, 1, 50])
    plain, other = (
        pg.fit({"u": a * u, "x": b * x}, inputs="u", states="x", scale_weights=True) for a, b in ((1, 1), (100, sizes))
    )
    assert (
        relative(plain.gain, scipy_lqr(plain.A, plain.B, np.diag(1 / x[:-1].var(0)), np.diag(1 / u[:-1].var(0)))[1])
        < 1e-9
    )
    assert relative(other.gain * sizes / 100, plain.gain) < 1e-7
    assert "--scale-weights" in fit_text(pg.fit({"u": 1000 * u, "x": x}, inputs="u", states="x"))


def test_what_is_shown_suits_any_console():
    log = record()
    found = pg.fit({"u": log[:, :2], "x": log[:, 2:], "time": np.arange(300) / 2}, inputs="u", states="x")
    assert fit_text(found).encode("cp1252").startswith(b"Verdict: the gain holds")
    assert repr(found).isascii() and len(repr(found)) < 200
    assert "fit" in pg.plot_fit(found).axes[0].get_title()
    released = "inputs outputs lags transitions sample_time A B offset gain poles closed_loop_poles excitation notes"
    released += " input_excitation held_out_error held_out_change A_error B_error stability_probability convention"
    assert set(released.split()) < set(json.loads(fit_json(found)))


def test_a_commissioned_controller_is_that_of_the_whole_transitions():
    log = record(120)[:, [0, 2]].round(1)
    log[60], log[61, 1] = np.nan, log[59, 1]
    found = pg.fit(log, inputs=1, outputs=2, lags=2, R=0.5)
    y, u, y_next = found.data
    assert np.flatnonzero(y[1:] != y_next[:-1]).tolist() == [58]
    with warnings.catch_warnings(action="ignore"):
        _, state = found.commission(limits=(-3, 3))
        _, expected = pg.commission(pg.Transitions(y, u, y_next), 1, 0.5, y.mean(), (-3, 3), lags=2)
    np.testing.assert_array_equal(state.gain, expected.gain)

"""A commissioned controller on a rig with delay, sensor noise, limits and faults. One shape keeps compilation short."""

import control
import jax
import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import radius

A, B, C = np.array([[1.5, -0.56, 0.3], [1, 0, 0], [0, 0, 0]]), np.array([[0.0], [0], [1]]), np.array([[1.0, 0, 0]])
KEY, LAGS, SETTINGS = np.zeros(2, np.uint32), 6, {"Q": 1.0, "R": 0.5, "setpoint": 2.0, "limits": (-3, 3)}


class Rig:
    def __init__(self, samples=400, **settings):
        self.rng, self.x, self.y = np.random.default_rng(0), np.zeros(3), np.zeros(1)
        self.load, self.strength, self.outputs, self.inputs, self.statuses = 0.0, 1.0, [], [], []
        self.data = pg.Transitions(
            *zip(*[(self.y, u, self.step(u)) for u in self.rng.normal(0, 0.5, (samples, 1))], strict=True)
        )
        self.controller, self.state = pg.commission(self.data, **{**SETTINGS, "lags": LAGS, **settings})

    def step(self, u):
        self.x = A @ self.x + B @ (self.strength * u + self.load + 0.02 * self.rng.normal())
        self.y = C @ self.x + 0.01 * self.rng.normal()
        return self.y

    def run(self, steps, fault=lambda y, last: y, learn=True, existing=None):
        self.outputs, self.inputs, self.statuses = [], [], []
        for _ in range(steps):
            y = self.y
            u = np.asarray(self.controller.act(self.state, y, KEY, fallback=existing and existing(y)))
            self.y = fault(self.step(u), y)
            self.state, info = self.controller.update(self.state, y, u, self.y, learn=learn)
            self.outputs.append(self.x[0])
            self.inputs.append(u[0])
            self.statuses.append(pg.Status(int(info.status)))
        return self

    def miss(self, setpoint=2.0):
        return abs(np.array(self.outputs) - setpoint).max()


def test_the_lags_cover_the_dead_time_and_few_samples_get_a_warning():
    assert Rig(lags=None).controller.depth >= 2
    with pytest.warns(UserWarning, match="do not support a safe start"):
        Rig(samples=25)


def test_a_load_is_rejected_and_stays_out_of_the_model():
    rig = Rig().run(100)
    rig.load = 1.0
    assert rig.run(300).run(100).miss() < 0.15 and set(rig.statuses) == {pg.Status.OK}
    assert radius(np.asarray(rig.state.A)) < 0.95


def test_a_new_set_point_compiles_nothing(caplog):
    rig = Rig().run(50)
    with jax.log_compiles():
        rig.controller = rig.controller.with_setpoint(-1)
        assert rig.run(100).run(50).miss(-1) < 0.15
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("steps", "fault", "status"),
    [
        (1, lambda y, last: y + 2, pg.Status.OUTLIER),
        (2, lambda y, last: y * np.nan, pg.Status.BAD_SAMPLE),
        (50, lambda y, last: last, pg.Status.STUCK_SENSOR),
    ],
)
def test_a_fault_is_named_and_does_no_harm(steps, fault, status):
    rig = Rig().run(100)
    assert rig.run(steps, fault).statuses[-1] == status and rig.miss() < 0.2
    assert rig.run(50).miss() < 0.2 and rig.statuses[-1] == pg.Status.OK


def test_a_lasting_change_is_let_through():
    rig = Rig().run(100).run(400, lambda y, last: y + 1)
    assert rig.statuses[:2] == [pg.Status.OUTLIER] * 2 and pg.Status.OUTLIER not in rig.statuses[3:]
    assert abs(np.mean(rig.outputs[-50:]) - 1) < 0.1


def test_it_adapts_where_the_frozen_controller_goes_unstable():
    misses = {}
    for learn in (True, False):
        rig = Rig().run(50)
        rig.strength = 6.0
        assert pg.Status.MISMATCH in rig.run(400, learn=learn).statuses
        misses[learn] = rig.run(100, learn=learn).miss()
    assert misses[True] < 0.3 and misses[False] > 1


def test_frozen_it_is_its_state_space_model():
    rig = Rig().run(100)
    before = rig.state
    rig.load = 0.1
    assert rig.run(300, learn=False).run(20, learn=False).miss() < 0.15
    assert (rig.state.gain == before.gain).all() and (rig.state.A == before.A).all()

    def inputs(readings):
        state, found = rig.state, []
        for y, y_next in zip(readings[:-1], readings[1:], strict=True):
            found.append(np.asarray(rig.controller.act(state, y, KEY)))
            state, _ = rig.controller.update(state, y, found[-1], y_next, learn=False)
        return np.ravel(found)

    change = np.append(0, 1e-3 * np.random.default_rng(1).normal(size=12))
    readings = rig.y + 1e-3 * np.arange(13)[:, None]
    frozen = control.ss(*rig.controller.to_statespace(rig.state), True)
    expected = control.forced_response(frozen, U=change[:-1]).outputs
    np.testing.assert_allclose(inputs(readings + change[:, None]) - inputs(readings), expected, atol=1e-10)
    assert radius(control.feedback(control.ss(A, B, C, 0, True), frozen, sign=1).A) < 1


def test_it_takes_over_from_an_existing_controller_gradually():
    rig = Rig().run(1, existing=lambda y: np.array([0.25]))
    assert rig.inputs == [0.25] and rig.state.share == pytest.approx(0.2)
    assert rig.run(100, existing=lambda y: np.array([0.25])).state.share == 1 and abs(rig.outputs[-1] - 2) < 0.15


def test_the_rate_limit_holds():
    rig = Rig(rate_limit=0.05).run(200)
    assert abs(np.diff(rig.inputs)).max() == pytest.approx(0.05) and abs(rig.outputs[-1] - 2) < 0.2


def test_a_saved_state_continues_without_the_data(tmp_path):
    rig = Rig().run(20)
    pg.save_state(tmp_path / "state", rig.state)
    controller, state = pg.commission(tmp_path / "state", **SETTINGS)
    assert controller.act(state, rig.y, KEY) == rig.controller.act(rig.state, rig.y, KEY)

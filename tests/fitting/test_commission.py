"""A commissioned controller on a rig with delay, sensor noise, limits and faults. One shape keeps compilation short."""

import control
import equinox as eqx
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


@pytest.mark.slow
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


def rates(controller):
    tracking = controller.controller.controller
    return float(tracking.disturbance_rate), float(tracking.mean_rate)


def test_an_ordinary_plant_gets_the_usual_rates_and_given_ones_are_saved(tmp_path):
    usual, rig = Rig(), Rig(disturbance_rate=0.004, mean_rate=0.03).run(5)
    assert rates(usual.controller) == (0.015, 0.1)
    pg.save_state(tmp_path / "state", rig.state)
    assert rates(pg.commission(tmp_path / "state", **SETTINGS)[0]) == (0.004, 0.03)
    assert rates(pg.commission(tmp_path / "state", **SETTINGS, mean_rate=0)[0]) == (0.004, 0)

    usual.state = pg.load_state(tmp_path / "state", usual.controller)
    pg.save_state(tmp_path / "state", usual.run(1).state)
    assert rates(pg.commission(tmp_path / "state", **SETTINGS)[0]) == (0.015, 0.1)


@pytest.mark.parametrize("setting", [{"disturbance_rate": 2}, {"mean_rate": 1}, {"Q": [1, 2]}, {"measured": 3}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Rig(**setting)


class Mixer:
    """A first-order process under a PI, which bears a dead time that the learnt gain does not."""

    def __init__(self):
        self.rng, self.x, self.y, self.integral, self.sent = np.random.default_rng(0), 0.0, np.zeros(1), 0.0, [0.0] * 9
        self.delay, self.load = 1, 0.0
        samples = [(self.y, u := self.pi(0) + 2 * self.rng.normal(), self.step(u)) for _ in range(400)]
        self.controller, self.state = pg.commission(
            pg.Transitions(*zip(*samples, strict=True)), 1.0, 0.001, limits=(-50, 50), lags=LAGS
        )

    def pi(self, setpoint):
        self.integral = self.integral + 0.05 * (setpoint - self.y)
        return setpoint - self.y + self.integral

    def step(self, u):
        self.sent.append(u[0])
        self.x += (self.sent[-1 - self.delay] + self.load - self.x) / 20 + 0.02 * self.rng.normal()
        self.y = np.array([self.x + 0.02 * self.rng.normal()])
        return self.y

    def run(self, steps, setpoint=0.0, learn=True):
        """The errors and the shares."""
        controller, rows = self.controller.with_setpoint(setpoint), []
        for _ in range(steps):
            y = self.y
            u = np.asarray(controller.act(self.state, y, KEY, fallback=self.pi(setpoint)))
            self.state, info = controller.update(self.state, y, u, self.step(u), learn=learn)
            share = float(self.state.share)
            assert ("share is 0" in info.message) == (share == 0) and (info.status != pg.Status.MISMATCH or share == 0)
            rows.append((self.x - setpoint, share))
        return np.transpose(rows)


@pytest.mark.parametrize("learn", [True, False])
@pytest.mark.parametrize("step", [0.0, 20.0])
def test_the_pi_takes_over_for_good_when_the_dead_time_grows(step, learn):
    rig = Mixer()
    rig.run(20)
    assert rig.run(100, step)[1].min() == 1 and rig.run(250)[1].min() == 1
    rig.delay = 8
    rig.run(400, learn=learn)
    errors, shares = rig.run(200, learn=learn)
    assert not shares.any() and errors.std() < 0.12  # the PI alone gives 0.08


@pytest.mark.parametrize("learn", [True, False])
def test_after_a_load_only_a_learner_that_learns_returns(learn):
    rig = Mixer()
    rig.run(50)
    rig.load = 10.0
    assert rig.run(400, learn=learn)[1].min() == 0
    assert (rig.run(100, learn=learn)[1] == learn).all()


def test_the_fall_back_makes_a_large_step_that_the_model_cannot_foresee():
    rig = Rig().run(50)
    far = rig.controller.with_setpoint(40)
    assert far.act(rig.state, rig.y, KEY, fallback=[0.25]) == 3
    # The same model, had its log held a hundred-millionth of the information.
    vague = eqx.tree_at(lambda state: state.inner.inner.inner.data.factor, rig.state, 1e4 * rig.state.data.factor)
    assert far.act(vague, rig.y, KEY, fallback=[0.25]) == 0.25
    assert far.update(vague, rig.y, np.array([0.25]), rig.y)[0].share == 0


def oven(slow, fast, samples=6000):
    """Two lags and a noisy sensor, under held steps."""
    rng, denominator = np.random.default_rng(0), np.poly([1 - 1 / slow, 1 - 1 / fast])
    u = np.repeat(rng.choice([-15.0, 15.0], samples // 200), 200) + 2 * rng.normal(size=samples)
    plant = control.tf([2 / slow / fast], denominator, True)
    y = control.forced_response(plant, U=np.append(u, 0)).outputs + 0.05 * rng.normal(size=samples + 1)
    return pg.Transitions(y[:-1], u, y[1:]), plant


@pytest.mark.slow
@pytest.mark.parametrize("R", [0.1, 1e-5])
def test_a_finely_sampled_plant_gets_a_stable_loop_and_a_warning(R):
    data, plant = oven(2000, 300)
    with pytest.warns(UserWarning, match=r"too finely.* about (\d|[12]0) times"):
        controller, state = pg.commission(data, 1.0, R)
    frozen = control.ss(*controller.to_statespace(state), True)
    assert radius(control.feedback(control.ss(plant), frozen, sign=1).A) < 1

"""Studies and controllers on loops that plain doubling cannot judge."""

import numpy as np
import pytest
import scipy.signal

import pgac_jax as pg
from tests import exact
from tests.control.test_protocol import Known


class Holding(pg.Controller):
    Q: np.ndarray
    R: float

    def init(self, data, gain=None):
        return Known(gain)

    def act(self, state, x, key):
        return state.gain @ x

    def update(self, state, x, u, x_next):
        return state, None


@pytest.mark.slow
def test_gaps_and_flags_on_a_filter():
    A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(8, 0.05))
    problem = [exact.exact(M) for M in (A, B, C.T @ C, 1.0)]
    best, idle = exact.riccati(*problem)[0], exact.policy(exact.exact(np.zeros((1, 8))), *problem)[0]
    study = pg.monte_carlo(pg.LinearPlant(A, B), Holding(C.T @ C, 1.0), 2, 3, 0, gain=np.zeros(8))
    assert study.always_stable.all() and study.ends_stable.all()
    assert study.gap[0] == pytest.approx(float(np.trace(idle) / np.trace(best)) - 1, rel=1e-6)


@pytest.mark.slow
def test_thirty_lags_on_a_finely_sampled_plant():
    numerator, denominator, _ = scipy.signal.cont2discrete(([1], np.poly([-1, -2, -0.5, 0.3])), 0.01)
    rng = np.random.default_rng(0)
    u = rng.normal(size=1001)
    y = scipy.signal.lfilter(numerator[0], denominator, u) + 1e-9 * rng.normal(size=1001)
    controller = pg.OutputFeedback(pg.AdaptiveLQR(1.0, 1e-4, pg.Hewer(), regularization=0.0), 30)
    state = controller.init(pg.Transitions(y[:990], u[:990], y[1:991]))
    for t in range(990, 995):
        state, info = controller.update(state, y[t], u[t], y[t + 1])
        assert info.status in (pg.Status.OK, pg.Status.SHORTENED)
    best = pg.solve_riccati(state.A, state.B, np.eye(59)[0], 1e-4).check()
    assert np.linalg.norm(state.gain - best.K) < 1e-2 * np.linalg.norm(best.K)

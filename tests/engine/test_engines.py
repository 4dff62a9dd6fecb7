"""Every engine gives the same trials."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pgac_jax as pg
from tests.helpers import K_OTHER, A, B, Q, R, paper_controller, slow

PLANT = pg.LinearPlant(A, B)
SEEN = pg.LinearPlant(A, B, 0.1, C=[[1, 0, 0], [0, 1, 1]], sensor_std=0.01, delay=1, quantization=1e-3, load=0.2)
WARM = pg.Protocol(gain=K_OTHER)


def pendulum(x, u, t):
    return x + 0.1 * jnp.array([x[1], -jnp.sin(x[0]) - 0.5 * x[1] + jnp.tanh(u[0]) + 0.1 * jnp.cos(t / 7)])


def coloured(key, previous, t):
    return 0.5 * previous + jax.random.uniform(key, (2,), minval=-1, maxval=1)


class Clipped(pg.Rule):
    def update(self, estimate, gain, state):
        step = jnp.linalg.solve(estimate.curvature, estimate.E)
        return gain - step / jnp.maximum(1, 10 * jnp.linalg.norm(step)), state


def learner(rule=None, **settings):
    return pg.AdaptiveLQR(Q, R, rule, **settings)


CASES = {
    "default": (PLANT, learner(), {"record_every": 3}),
    "diverging": (PLANT, paper_controller(pg.Indirect(0.12)), {"steps": 100}),
    "window": (pg.LinearPlant(lambda t: A * (1 - t / 300), B), learner(pg.Natural(0.05), window=30), {}),
    "nonlinear": (pg.CustomPlant(pendulum, 2, 1, 0.05, noise=coloured), pg.AdaptiveLQR(1, 1, Clipped()), {}),
    "float32": (pg.LinearPlant(A.astype("float32"), B.astype("float32")), learner(), {"protocol": WARM}),
    "long offline": (PLANT, learner(probing=pg.AsNeeded()), {"offline_steps": 3000, "protocol": WARM}),
    "tracking": (PLANT, pg.Tracking(learner(forgetting=0.98), [1.0, None, 0.5], limits=(-5, 5)), {}),
    "supervised": (PLANT, pg.Supervised(learner(window=40), fallback=K_OTHER), {}),
    "outputs": (SEEN, pg.OutputFeedback(pg.Tracking(pg.AdaptiveLQR(1, R), 1.0), 3), {"offline_steps": 40}),
    "prior": (PLANT, learner(prior=pg.Prior(A, B), window=20), {"offline_steps": 0}),
    "optax": (PLANT, learner(optax.adam(0.01)), {}),
    **{
        type(rule).__name__: (PLANT, learner(rule), {})
        for rule in (pg.Direct(), pg.GaussNewton(), pg.Hewer(), pg.OneShot(), pg.Episodic())
    },
    **{
        type(rule).__name__: (PLANT, learner(rule), {"protocol": WARM})
        for rule in (pg.Thompson(), pg.Optimistic(), pg.RewardBiased())
    },
}
QUICK = ("default",)


@pytest.mark.parametrize(
    ("name", "other"),
    [
        *((name, "tiles") if name in QUICK else slow(name, "tiles") for name in CASES),
        *(slow(name, "vmap") for name in ("diverging", "window", "Thompson")),
    ],
)
def test_native_code_gives_the_trials_of_xla(name, other):
    plant, controller, options = CASES[name]
    native, xla = (
        pg.monte_carlo(plant, controller, **{"trials": 37, "steps": 60, "engine": engine, **options})
        for engine in ("native", other)
    )
    assert (native.engine, xla.engine) == ("native", other)
    assert native.diverged.any() == (name == "diverging")
    np.testing.assert_array_equal(native.diverged, xla.diverged)
    calm = native.peak_state < 1e6  # a loop that has run away has magnified its rounding
    assert calm.sum() > 5
    for field, expected in vars(xla).items():
        found, tolerance = getattr(native, field), 2e-3 if name == "float32" else 1e-6
        if expected is None or field == "curve_steps":
            np.testing.assert_array_equal(found, expected)
        else:
            assert found.dtype == expected.dtype
            np.testing.assert_allclose(found[calm], expected[calm], tolerance, tolerance, err_msg=field)


class Spectral(pg.Rule):
    def update(self, estimate, gain, state):
        return gain - estimate.E / jnp.linalg.eigvalsh(estimate.curvature)[-1], state


def test_what_native_code_cannot_do_goes_to_tiles_unless_it_was_asked_for(monkeypatch):
    arguments = pg.LinearPlant(0.5, 1.0), pg.AdaptiveLQR(1, 1, Spectral(), safeguard=False), 3, 5
    assert pg.monte_carlo(*arguments, gain=0.0).engine == "tiles"
    monkeypatch.setenv("PGAC_ENGINE", "native")
    with pytest.raises(ValueError, match="native engine cannot compile.*eigh"):
        pg.monte_carlo(*arguments, gain=0.0)
    monkeypatch.setenv("PGAC_ENGINE", "quick")
    with pytest.raises(ValueError, match="PGAC_ENGINE must be one of"):
        pg.monte_carlo(*arguments)

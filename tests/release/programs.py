"""Programs written against release f47b990. `record.py` runs them on that release, and the tests on today's code."""

import importlib
import inspect
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import typer.main

import pgac_jax as pg

A, B = np.array([[0.9, 0.4], [-0.1, 1.02]]), np.array([[0.1, 1.0], [0.8, -0.2]])
Q, R = np.array([[2.0, 0.3], [0.3, 1.0]]), np.array([[0.7, 0.2], [0.2, 1.5]])
PLANT = pg.LinearPlant(A, B, 0.5)
OFFLINE, STEPS = 20, 12

PAPER = {"regularization": pg.inverse_sqrt(0.1), "probing": 1.0, "safeguard": False}
CONTROLLERS = {
    "default": pg.AdaptiveLQR(Q, R),
    "indirect": pg.AdaptiveLQR(Q, R, pg.Indirect(0.02), **PAPER),
    "direct": pg.AdaptiveLQR(Q, R, pg.Direct(0.05), **PAPER),
    "natural": pg.AdaptiveLQR(Q, R, pg.Natural(0.05), forgetting=0.95, **PAPER),
    "gauss_newton": pg.AdaptiveLQR(Q, R, pg.GaussNewton(0.3), **PAPER),
    "hewer": pg.AdaptiveLQR(Q, R, pg.Hewer(), **PAPER),
    "one_shot": pg.AdaptiveLQR(Q, R, pg.OneShot(), **PAPER),
}


def recording(seed=0, samples=OFFLINE):
    """x, u and x_next of one run in open loop."""
    u, noise = np.random.default_rng(seed).normal(size=(2, samples, 2))
    x = [np.zeros(2)]
    for k in range(samples):
        x.append(0.8 * A @ x[-1] + B @ u[k] + 0.3 * noise[k])
    return np.array(x[:-1]), u, np.array(x[1:])


def fields(result, names):
    return {name: np.asarray(getattr(result, name), float) for name in names.split()}


def simulated(controller):
    run = pg.simulate(PLANT, controller, jax.random.key(3), STEPS, OFFLINE)
    return fields(run, "x y u cost gains mean_cost status diverged")


def studied(controller):
    study = pg.monte_carlo(PLANT, controller, 4, STEPS, OFFLINE, 5, record_every=6, progress=False)
    return fields(
        study,
        "gain gap always_stable ends_stable mean_cost diverged peak_state shortened fallbacks kept low_excitation "
        "gap_curve cost_curve curve_steps",
    )


def lived(controller):
    return continued(controller, controller.init(pg.Transitions(*recording())))


def continued(controller, state):
    """A live loop from the end of the recording on."""
    act, update, shape = controller.act, controller.update, (*state.count.shape, 2)
    if state.count.ndim:
        act, update = jax.vmap(act, (0, 0, None)), jax.vmap(update)
    x, rng, steps = np.broadcast_to(recording()[2][-1], shape), np.random.default_rng(1), []
    for k in range(6):
        u = np.asarray(act(state, x, jax.random.key(k)))
        x_next = 0.8 * x @ A.T + u @ B.T + 0.3 * rng.normal(size=shape)
        state, info = update(state, x, u, x_next)
        steps.append((u, state.gain, state.count, info.status, info.excitation))
        x = x_next
    names = ("u", "gain", "count", "status", "excitation")
    return {name: np.array(values, float) for name, values in zip(names, zip(*steps, strict=True), strict=True)}


WAYS = {"simulate": simulated, "monte_carlo": studied, "live": lived}


class HeavyBall(pg.Rule):
    step: float

    def init(self, gain):
        return {"velocity": jnp.zeros_like(gain)}

    def update(self, estimate, gain, state):
        velocity = 0.3 * state["velocity"] + 2 * estimate.E
        return gain - self.step * velocity, {"velocity": velocity}


TRACKING = pg.Tracking(CONTROLLERS["default"], [0.5, None], limits=(-4, 4))
OWNERS = {
    "bare": CONTROLLERS["default"],
    "optax": pg.AdaptiveLQR(Q, R, optax.adam(0.01), **PAPER),
    "own_rule": pg.AdaptiveLQR(Q, R, HeavyBall(0.05), **PAPER),
    "output_feedback": pg.OutputFeedback(CONTROLLERS["natural"], 2),
    "tracking": TRACKING,
    "output_tracking": pg.OutputFeedback(TRACKING, 2),
    "fit": pg.OutputFeedback(TRACKING, 2),
    "float32": CONTROLLERS["natural"],
    "batched": CONTROLLERS["natural"],
}


def signature(function):
    """Each parameter's name, kind and default; a default that is no plain value counts only as being there."""

    def default(value):
        return "required" if value is inspect.Parameter.empty else repr(value) if is_plain(value) else "some default"

    def is_plain(value):
        return isinstance(value, int | float | str | tuple | None)

    return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]


def flags():
    """For each command, its positional arguments in order, and its options."""
    group = typer.main.get_command(importlib.import_module("pgac_jax.cli.main").app)
    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "options": sorted(o for p in command.params for o in p.opts + p.secondary_opts if o.startswith("-")),
        }
        for name, command in {"pgac": group, **group.commands}.items()
    }


def classes():
    """The package's classes by name, wherever they live."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("pgac_jax")]
    found = (value for module in modules for value in vars(module).values() if inspect.isclass(value))
    return {value.__name__: value for value in found if value.__module__.startswith("pgac_jax")}


def members(cls):
    names = {*dir(cls), *(name for base in cls.__mro__ for name in getattr(base, "__annotations__", ()))}
    return sorted(name for name in names if not name.startswith("_"))

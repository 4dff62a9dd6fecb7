"""One trial, as a pure function."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..control.protocol import Controller
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.status import Status
from ..runtime import loops
from ..runtime.compilation import Jitted
from ..runtime.effort import with_least_effort
from .closed_loop import Sample, Setup, Trial, World, check_trial
from .family import PlantFamily
from .plants import Plant
from .protocol import Protocol
from .vectorised import on_tiles_under_vmap

# Steps times squared regressors, up to which optimising the code would pay only after hundreds of calls
_SHORT = 100_000


class Run(eqx.Module):
    """A trial of T = offline_steps + steps steps.

    If it `diverged`, its signals are NaN and its costs infinite from that step on. A trial whose offline
    data cannot start the controller counts as diverged, and its gains are NaN.
    """

    x: Float[Array, "T+1 n"]
    y: Float[Array, "T+1 p"]  # what the controller saw
    u: Float[Array, "T m"]
    cost: Float[Array, " T"]
    gains: Float[Array, "steps+1 m z"] | None  # those in force; None if the controller has none
    mean_cost: Float[Array, ""]  # over the adaptive steps
    status: Array  # of each update
    diverged: Array
    state: PyTree  # the controller's, at the end
    setpoint_cost: Float[Array, " T"]  # about the set point and the input's moving mean; `cost` if there is none
    mean_setpoint_cost: Float[Array, ""]

    def __repr__(self) -> str:
        if not inputs.is_concrete(self.mean_cost) or self.mean_cost.ndim:
            return f"Run(x: {self.x.shape}, u: {self.u.shape})"
        outcome = "diverged" if self.diverged else f"mean cost {float(self.mean_cost):.4g}"
        return f"Run({len(self.status):,} steps after {len(self.u) - len(self.status):,} offline, {outcome})"


def simulate(
    plant: Plant | PlantFamily,
    controller: Controller,
    key: PRNGKeyArray,
    steps: int = 980,
    offline_steps: int = 20,
    gain: Numbers | None = None,
    *,
    protocol: Protocol | None = None,
) -> Run:
    """Record `offline_steps` samples from x = 0 with u ~ N(0, I), then control and learn for `steps` steps.

    The function passes through `jit`, `vmap` and `grad`; a trial that diverges has a mean cost of +∞ with a
    gradient of zero.

    Args:
        plant, controller: the two sides of the loop.
        key: all the trial's noise depends on it and the time alone.
        steps, offline_steps: their numbers, which are static under `jit`.
        gain: the first gain, which is also in force during the offline steps.
        protocol: other conditions for the offline steps.

    Returns:
        `x`, `y`, `u`, `cost`, `setpoint_cost`, `gains` and `status` by step; `mean_cost`, `mean_setpoint_cost`,
        `diverged`, and the controller's last `state`.

    >>> plant = pg.LinearPlant(A=1.1, B=1.0)
    >>> pg.simulate(plant, pg.AdaptiveLQR(Q=1, R=1), jax.random.key(0), steps=30).gains.shape
    (31, 1, 1)
    """
    setup = check_trial(plant, controller, steps, offline_steps, gain, protocol)
    inputs.require_key(key)
    if not loops.is_key(key):
        key = jax.random.wrap_key_data(key)
    if key.ndim:
        raise ValueError(
            f"key must be a single key, but has shape {key.shape}; use jax.vmap or monte_carlo for several"
        )

    def run(setup: Setup, key: PRNGKeyArray, thorough: bool) -> tuple[Run, Array]:
        use = "rare" if (steps + offline_steps) * setup.regressors**2 <= _SHORT else "single"
        trial = partial(run_trial, use, steps=int(steps), offline_steps=int(offline_steps), thorough=thorough)
        return on_tiles_under_vmap(trial, setup, key)

    return with_least_effort(run, lambda result: result[1], (setup, key))[0]


@Jitted
def run_trial(setup: Setup, key: PRNGKeyArray, steps: int, offline_steps: int, thorough: bool) -> tuple[Run, Array]:
    """The run, and whether it must be repeated thoroughly."""
    trial = setup.trial(key, thorough)
    begun = trial.offline(offline_steps, setup.gain, setup.protocol)
    state, (online, gains, status) = adaptive_steps(trial, begun.world, begun.state, offline_steps + jnp.arange(steps))

    u, cost, setpoint_cost, after = jax.tree.map(lambda *parts: jnp.concatenate(parts), begun.samples, online)
    x, y, u = (jnp.where(after.alive[:, None], signal, jnp.nan) for signal in (after.x, after.y, u))
    x, y = jnp.concatenate([begun.first.x[None], x]), jnp.concatenate([begun.first.y[None], y])
    if setup.protocol.reset:
        x, y = x.at[offline_steps].set(begun.world.x), y.at[offline_steps].set(begun.world.y)
    first_gain, diverged = trial.controller.gain_in_force(begun.state), ~after.alive[-1]
    if first_gain is not None:
        gains = jnp.where(begun.status == Status.OK, jnp.concatenate([first_gain[None], gains]), jnp.nan)
    means = [jnp.where(diverged, jnp.inf, each.mean(0)) for each in (online.cost, online.setpoint_cost)]
    run = Run(x, y, u, cost, gains, means[0], status, diverged, state, setpoint_cost, means[1])
    return run, trial.in_doubt(begun.status, state)


def adaptive_steps(
    trial: Trial, world: World, state: PyTree, times: Array
) -> tuple[PyTree, tuple[Sample, Array, Array]]:
    """The last state, and each step's sample, gain and status."""

    def step(now: tuple[World, PyTree], drawn: tuple[Array, Array]) -> tuple[tuple[World, PyTree], PyTree]:
        state, sample, status = trial.adapt(*now, *drawn)
        return (sample.after, state), (sample, trial.controller.gain_in_force(state), status)

    (_, state), records = loops.scan(step, (world, state), (times, trial.normals(times)))
    return state, records

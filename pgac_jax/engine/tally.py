"""A trial reduced to its summary while it runs, in memory that does not grow with the steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..linalg.kernels import lift, mv, quadratic, total
from ..linalg.status import Status
from ..simulation.closed_loop import Setup, Trial, World
from ..simulation.plants import LinearPlant
from .truth import Optimum, gap, stability

_NOISE_BLOCK = 32  # steps whose noise is drawn at once
_COUNTED = {
    "shortened": Status.SHORTENED,
    "fallbacks": Status.FALLBACK,
    "kept": Status.GAIN_KEPT,
    "low_excitation": Status.LOW_EXCITATION,
}


class Records(NamedTuple):
    """The columns of a curve."""

    columns: int
    every: int


class Start(NamedTuple):
    """A trial after its offline steps."""

    world: World
    state: PyTree
    cost: Array
    status: Array


class _Tally(NamedTuple):
    world: World
    state: PyTree
    cost: Array
    setpoint_cost: Array
    excess: Array  # Σ |u − K* x|² in the metric R + BᵀPB
    peak_squared: Array
    stability: Array  # OK while every gain has stabilised the plant, and then the first other status
    counts: Array


def begin(trial: Trial, setup: Setup, offline_steps: int) -> Start:
    begun = trial.offline(offline_steps, setup.gain, setup.protocol)
    return Start(begun.world, begun.state, begun.samples.cost.sum(0), begun.status)


def summarize(
    trial: Trial, start: Start, optimum: Optimum | None, steps: Array, offline_steps: int, records: Records | None
) -> dict[str, Array]:
    """The fields of a `Study`, whether the trial `started`, and whether it is `doubtful` without thorough solvers."""
    controller, zero = trial.controller, jnp.zeros_like(start.cost)
    has_gain = controller.gain_in_force(start.state) is not None
    judged = has_gain and isinstance(trial.plant, LinearPlant)
    block = _NOISE_BLOCK if records is None else min(_NOISE_BLOCK, records.every)
    every = steps if records is None else records.every

    def step(tally: _Tally, t: Array, normal: Array) -> _Tally:
        status = tally.stability
        if judged:
            status = jnp.where(status == Status.OK, stability(trial, tally.state, status == Status.OK), status)
        state, sample, update = trial.adapt(tally.world, tally.state, t, normal)
        excess = 0 if optimum is None else quadratic(optimum.curvature, sample.u - mv(optimum.K, tally.world.x))
        counted = lift(jnp.asarray(list(_COUNTED.values()), jnp.int32), update.ndim + 1) == update
        peak = jnp.maximum(tally.peak_squared, total(sample.after.x**2))
        costs = tally.cost + sample.cost, tally.setpoint_cost + sample.setpoint_cost, tally.excess + excess
        return _Tally(sample.after, state, *costs, peak, status, tally.counts + counted.astype(jnp.int32))

    def record(tally: _Tally, index: Array) -> tuple[_Tally, dict[str, Array]]:
        done, first = jnp.clip(index * every, 0, steps), offline_steps + jnp.clip((index - 1) * every, 0, steps)
        last = offline_steps + done

        def run_block(index: Array, tally: _Tally) -> _Tally:
            t = first + index * block
            normals = trial.normals(t + jnp.arange(block))
            return lax.fori_loop(
                0, jnp.minimum(block, last - t), lambda k, tally: step(tally, t + k, normals[k]), tally
            )

        tally = lax.fori_loop(0, (last - first + block - 1) // block, run_block, tally)
        running = (start.cost + tally.cost) / jnp.maximum(last, 1).astype(zero.dtype)
        return tally, {"cost": running, **_against_optimum(trial, start, tally, optimum, done.astype(zero.dtype))}

    counts = jnp.zeros((len(_COUNTED), *zero.shape), jnp.int32)
    stable = jnp.where(start.world.alive, jnp.int32(Status.OK), jnp.int32(Status.UNSTABLE))
    tally = _Tally(start.world, start.state, zero, zero, zero, total(start.world.x**2), stable, counts)
    tally, curves = lax.scan(record, tally, jnp.arange(1, 2) if records is None else jnp.arange(records.columns))

    alive, started = tally.world.alive, start.status == Status.OK
    doubtful, statuses = trial.in_doubt(start.status, tally.state), curves.pop("gain_status", None)
    if statuses is not None:
        doubtful |= (statuses == Status.INACCURATE).any(0)
    fields = {
        "mean_cost": tally.cost / steps.astype(zero.dtype),
        "mean_setpoint_cost": tally.setpoint_cost / steps.astype(zero.dtype),
        "diverged": ~alive,
        "peak_state": jnp.where(alive, jnp.sqrt(tally.peak_squared), jnp.inf),
        "started": started,
        **dict(zip(_COUNTED, tally.counts, strict=True)),
        **{name: curve[-1] for name, curve in curves.items() if name != "cost"},
        **{f"{name}_curve": curve for name, curve in curves.items() if records is not None},
    }
    if has_gain:
        fields["gain"] = jnp.where(started, controller.gain_in_force(tally.state), jnp.nan)  # type: ignore
    if judged:
        last = _with_whole_loop(
            trial, tally.state, stability(trial, tally.state, alive) if statuses is None else statuses[-1]
        )
        fields["ends_stable"] = last == Status.OK
        fields["always_stable"] = (last == Status.OK) & (tally.stability == Status.OK)
        doubtful |= (last == Status.INACCURATE) | (tally.stability == Status.INACCURATE)
    if optimum is not None:
        doubtful |= optimum.status == Status.INACCURATE
    return fields | {"doubtful": doubtful}


def _against_optimum(
    trial: Trial, start: Start, tally: _Tally, optimum: Optimum | None, done: Array
) -> dict[str, Array]:
    if optimum is None:
        return {}
    fields, alive, gain = {}, tally.world.alive, trial.controller.gain_in_force(tally.state)
    if gain is not None:
        fields["gap"], fields["gain_status"] = gap(trial, gain, optimum, alive)
    if trial.plant.has_plain_noise:
        # The terms that this leaves out of the regret have a mean of zero, and most of its variance.
        ends = quadratic(optimum.P, start.world.x) - quadratic(optimum.P, tally.world.x)
        fields["regret"] = jnp.where(alive, tally.cost - done * optimum.mean_cost, jnp.inf)
        fields["quiet_regret"] = jnp.where(alive, tally.excess + ends, jnp.inf)
    return fields


def _with_whole_loop(trial: Trial, state: PyTree, status: Array) -> Array:
    """From the gain's status, that of the whole loop, if the controller has more memory than its history."""
    controller, (_, m, p) = trial.controller, trial.plant.sizes
    if trial.rig.memory(m, trial.scope) == (controller.depth - 1) * (p + m):
        return status
    asked = (status == Status.OK) & trial.rig.is_in_control(state)
    return jnp.where(asked, stability(trial, state, asked, whole=True), status)

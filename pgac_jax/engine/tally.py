"""A trial reduced to its summary while it runs, in memory that does not grow with the steps.

`begin` runs the offline steps. `summarize` runs the others, adds each to a `_Tally` of sums and flags, and pauses at
each column of the curves to judge the gain against the true plant (truth.py).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..linalg.kernels import lift, mv, quadratic, total
from ..linalg.status import Status
from ..runtime.target import is_native
from ..simulation.closed_loop import Sample, Setup, Trial, World
from ..simulation.plants import LinearPlant
from .truth import Optimum, gap, stability

_NOISE_BLOCK = 32  # steps whose noise is drawn at once, which suits XLA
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
    optimal_cost: Array  # of a plant that changes: the sum of each step's optimal mean cost
    peak_squared: Array
    stability: Array  # OK while every gain has stabilised the plant, and then the first other status
    counts: Array
    doubtful: Array  # whether an optimum on the way needed the thorough solvers


def begin(trial: Trial, setup: Setup, offline_steps: int) -> Start:
    begun = trial.offline(offline_steps, setup.gain, setup.protocol)
    return Start(begun.world, begun.state, begun.samples.cost.sum(0), begun.status)


def summarize(
    trial: Trial,
    start: Start,
    optimum_at: Callable[[Array], Optimum] | None,
    steps: Array,
    offline_steps: int,
    records: Records | None,
    stop: Array | None = None,
) -> dict[str, Array]:
    """The fields of a `Study`, whether the trial `started`, and whether it is `doubtful` without thorough solvers.

    `optimum_at(t)` is that of the plant frozen at step t. The host may set the two flags in `stop` to end the loop.
    """
    controller, zero = trial.controller, jnp.zeros_like(start.cost)
    has_gain = controller.gain_in_force(start.state) is not None
    judged = has_gain and isinstance(trial.plant, LinearPlant)
    block = _NOISE_BLOCK if records is None else min(_NOISE_BLOCK, records.every)
    every = steps if records is None else records.every

    def step(tally: _Tally, t: Array, normal: Array) -> _Tally:
        status = tally.stability
        if judged:
            status = jnp.where(status == Status.OK, stability(trial, t, tally.state, status == Status.OK), status)
        state, sample, update = trial.adapt(tally.world, tally.state, t, normal)
        if optimum_at is not None:
            tally = _with_excess(tally, sample, optimum_at(t), trial.plant.changes)
        update = jnp.where(update == Status.INDEFINITE, jnp.int32(Status.GAIN_KEPT), update)
        counted = lift(jnp.asarray(list(_COUNTED.values()), jnp.int32), update.ndim + 1) == update
        return tally._replace(
            world=sample.after,
            state=state,
            cost=tally.cost + sample.cost,
            setpoint_cost=tally.setpoint_cost + sample.setpoint_cost,
            peak_squared=jnp.maximum(tally.peak_squared, total(sample.after.x**2)),
            stability=status,
            counts=tally.counts + counted.astype(jnp.int32),
        )

    def run(tally: _Tally, first: Array, last: Array) -> _Tally:
        def goes_on(now: tuple[Array, _Tally]) -> Array:
            # A flag that depends on the step, or XLA would read it only once
            return now[0] < last if stop is None else (now[0] < last) & (stop[now[0] // block % 2] == 0)

        def run_block(now: tuple[Array, _Tally]) -> tuple[Array, _Tally]:
            t, tally = now
            if is_native():
                return t + 1, step(tally, t, trial.normals(t[None])[0])
            normals, count = trial.normals(t + jnp.arange(block)), jnp.minimum(block, last - t)
            return t + count, lax.fori_loop(0, count, lambda k, tally: step(tally, t + k, normals[k]), tally)

        return lax.while_loop(goes_on, run_block, (first, tally))[1]

    def record(tally: _Tally, index: Array) -> tuple[_Tally, dict[str, Array]]:
        done, first = jnp.clip(index * every, 0, steps), offline_steps + jnp.clip((index - 1) * every, 0, steps)
        last = offline_steps + done
        tally = run(tally, first, last)
        running = (start.cost + tally.cost) / jnp.maximum(last, 1).astype(zero.dtype)
        if optimum_at is None:
            return tally, {"cost": running}
        optimum = optimum_at(last)
        tally = tally._replace(doubtful=tally.doubtful | (optimum.status == Status.INACCURATE))
        return tally, {"cost": running, **_against_optimum(trial, last, start, tally, optimum, done.astype(zero.dtype))}

    counts = jnp.zeros((len(_COUNTED), *zero.shape), jnp.int32)
    stable = jnp.where(start.world.alive, jnp.int32(Status.OK), jnp.int32(Status.UNSTABLE))
    tally = _Tally(start.world, start.state, zero, zero, zero, zero, total(start.world.x**2), stable, counts, zero > 0)
    tally, curves = lax.scan(record, tally, jnp.arange(1, 2) if records is None else jnp.arange(records.columns))

    alive, started = tally.world.alive, start.status == Status.OK
    doubtful, statuses = trial.in_doubt(start.status, tally.state) | tally.doubtful, curves.pop("gain_status", None)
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
        end = offline_steps + steps
        last = stability(trial, end, tally.state, alive) if statuses is None else statuses[-1]
        last = _with_whole_loop(trial, end, tally.state, last)
        fields["ends_stable"] = last == Status.OK
        fields["always_stable"] = (last == Status.OK) & (tally.stability == Status.OK)
        doubtful |= (last == Status.INACCURATE) | (tally.stability == Status.INACCURATE)
    return fields | {"doubtful": doubtful}


def _with_excess(tally: _Tally, sample: Sample, optimum: Optimum, changes: bool) -> _Tally:
    x = tally.world.x
    tally = tally._replace(excess=tally.excess + quadratic(optimum.curvature, sample.u - mv(optimum.K, x)))
    if not changes:  # the terms below then add up to what `_against_optimum` works out at once
        return tally
    return tally._replace(
        excess=tally.excess + _fall(optimum, x, sample.after.x),
        optimal_cost=tally.optimal_cost + optimum.mean_cost,
        doubtful=tally.doubtful | (optimum.status == Status.INACCURATE),
    )


def _fall(optimum: Optimum, before: Array, after: Array) -> Array:
    """Of the optimal cost-to-go."""
    return quadratic(optimum.P, before) - quadratic(optimum.P, after)


def _against_optimum(
    trial: Trial, t: Array, start: Start, tally: _Tally, optimum: Optimum, done: Array
) -> dict[str, Array]:
    fields, alive, gain = {}, tally.world.alive, trial.controller.gain_in_force(tally.state)
    if gain is not None:
        fields["gap"], fields["gain_status"] = gap(trial, t, gain, optimum, alive)
    if trial.plant.has_plain_noise:
        # The terms that this leaves out of the regret have a mean of zero, and most of its variance.
        ends = 0 if trial.plant.changes else _fall(optimum, start.world.x, tally.world.x)
        optimal = tally.optimal_cost if trial.plant.changes else done * optimum.mean_cost
        fields["regret"] = jnp.where(alive, tally.cost - optimal, jnp.inf)
        fields["quiet_regret"] = jnp.where(alive, tally.excess + ends, jnp.inf)
    return fields


def _with_whole_loop(trial: Trial, t: Array, state: PyTree, status: Array) -> Array:
    """From the gain's status, that of the whole loop, if the controller has more memory than its history."""
    controller, (_, m, p) = trial.controller, trial.plant.sizes
    if trial.rig.memory(m, trial.scope) == (controller.depth - 1) * (p + m):
        return status
    asked = (status == Status.OK) & trial.rig.is_in_control(state)
    return jnp.where(asked, stability(trial, t, state, asked, whole=True), status)

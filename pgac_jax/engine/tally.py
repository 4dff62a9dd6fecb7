"""A trial reduced to its summary while it runs, in memory that does not grow with the steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..estimation.history import output_loop
from ..linalg.batching import per_lane
from ..linalg.kernels import lift, mm, total
from ..linalg.riccati_iteration import Equation
from ..linalg.series import is_stable
from ..linalg.status import Status
from ..lqr.evaluation import evaluate
from ..simulation.closed_loop import Trial, World, is_state_feedback
from ..simulation.plants import LinearPlant

_NOISE_BLOCK = 32  # steps whose noise is drawn at once
_COUNTED = (Status.SHORTENED, Status.FALLBACK, Status.GAIN_KEPT, Status.LOW_EXCITATION)


class Tally(NamedTuple):
    world: World
    state: Any
    cost: Array
    peak_squared: Array
    always_stable: Array
    counts: Array


class Start(NamedTuple):
    """A trial after its offline steps."""

    world: World
    state: Any
    cost: Array
    ok: Array


def begin(trial: Trial, gain: Array | None, offline_steps: int) -> Start:
    world, state, samples, status = trial.offline(offline_steps, gain)
    return Start(world, state, samples.cost.sum(0), status == Status.OK)


def summarize(
    trial: Trial, start: Start, steps: Array, offline_steps: int, records: tuple[int, int] | None
) -> dict[str, Array | None]:
    """The fields of a `Study`, with the true cost C(K) in place of the gap. `records` is (how many, how often)."""
    world, state = start.world, start.state
    zero = jnp.zeros_like(world.x[0])
    counts = jnp.zeros((len(_COUNTED), *zero.shape), jnp.int32)
    tally = Tally(world, state, zero, total(world.x**2), _stabilises(trial, state.gain, world.alive), counts)

    every = steps if records is None else records[1]
    block = _NOISE_BLOCK if records is None else min(_NOISE_BLOCK, records[1])

    def record(tally: Tally, index: Array) -> tuple[Tally, tuple[Array | None, Array]]:
        first, last = (offline_steps + jnp.clip(k * every, 0, steps) for k in (index - 1, index))
        tally = _advance(trial, tally, first, last, block)
        return tally, (_true_cost(trial, tally), (start.cost + tally.cost) / last.astype(zero.dtype))

    indices = jnp.arange(1, 2) if records is None else jnp.arange(records[0])
    tally, (true_costs, running_costs) = lax.scan(record, tally, indices)
    alive, linear = tally.world.alive, isinstance(trial.plant, LinearPlant)
    return {
        "gain": jnp.where(start.ok, tally.state.gain, jnp.nan),
        "gap": None if true_costs is None else true_costs[-1],
        "always_stable": tally.always_stable & alive if linear else None,
        "ends_stable": _stabilises(trial, tally.state.gain, alive) if linear else None,
        "mean_cost": tally.cost / steps.astype(zero.dtype),
        "diverged": ~alive,
        "peak_state": jnp.where(alive, jnp.sqrt(tally.peak_squared), jnp.inf),
        **dict(zip(("shortened", "fallbacks", "kept", "low_excitation"), tally.counts, strict=True)),
        "gap_curve": None if records is None else true_costs,
        "cost_curve": None if records is None else running_costs,
    }


def _advance(trial: Trial, tally: Tally, first: Array, last: Array, block: int) -> Tally:
    def run_block(index: Array, tally: Tally) -> Tally:
        start = first + index * block
        normals = trial.normals(start + jnp.arange(block))
        return lax.fori_loop(
            0, jnp.minimum(block, last - start), lambda k, tally: _step(trial, tally, start + k, normals[k]), tally
        )

    return lax.fori_loop(0, (last - first + block - 1) // block, run_block, tally)


def _step(trial: Trial, tally: Tally, t: Array, normal: Array) -> Tally:
    state, sample, status = trial.adapt(tally.world, tally.state, t, normal)
    return Tally(
        sample.after,
        state,
        tally.cost + sample.cost,
        jnp.maximum(tally.peak_squared, total(sample.after.x**2)),
        _stabilises(trial, state.gain, tally.always_stable),
        tally.counts + (lift(jnp.asarray(_COUNTED, jnp.int32), status.ndim + 1) == status).astype(jnp.int32),
    )


def _stabilises(trial: Trial, gain: Array, asked: Array) -> Array:
    """Whether the gain stabilises the true plant. Lanes that are not asked cost nothing and give False."""
    plant = trial.plant
    if not isinstance(plant, LinearPlant):
        return asked
    if is_state_feedback(plant, trial.controller):
        F = lift(plant.A, gain.ndim) + mm(lift(plant.B, gain.ndim), gain)
    else:
        C = jnp.eye(len(plant.A), dtype=gain.dtype) if plant.C is None else plant.C
        lanes = gain.ndim - 2
        F = per_lane(lambda K: output_loop(plant.A, plant.B, C, K, trial.controller._lags), lanes)(gain)
    return asked & is_stable(jnp.where(asked, F, 0))


def _true_cost(trial: Trial, tally: Tally) -> Array | None:
    plant, gain = trial.plant, tally.state.gain
    if not (isinstance(plant, LinearPlant) and is_state_feedback(plant, trial.controller)):
        return None
    Q, R = trial.controller._weights(plant.B.shape[0], plant.B.shape[1], gain.dtype)
    model = Equation(*(lift(M, gain.ndim) for M in (plant.A, plant.B, Q, R, jnp.zeros_like(plant.B))))
    return jnp.where(tally.world.alive, evaluate(model, gain).cost, jnp.inf)

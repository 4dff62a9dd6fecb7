"""The functions that a study compiles.

Native code runs `whole_trial`. XLA has a program each for the offline steps (`begin_batch`), the optimum and the rest
(`finish_batch`). They compile side by side, and only the last repays optimising.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..control.keys import trial_keys
from ..linalg.kernels import lift
from ..simulation.closed_loop import Setup, Trial, is_state_feedback
from ..simulation.family import PlantFamily
from .layout import Layout, Plan
from .tally import Records, Start, begin, summarize
from .truth import Optimum, optimum_of


def has_shared_optimum(setup: Setup) -> bool:
    return not isinstance(setup.plant, PlantFamily) and is_state_feedback(setup.plant, setup.controller)


def shared_optimum(setup: Setup, first: Array, count: int, thorough: bool) -> list[Array]:
    """The optimum at `count` steps from `first` on, as the fields of an `Optimum` with the step on the first axis."""
    trial, times = setup.trial(jax.random.key(0), thorough), first + jnp.arange(count)
    if count == 1:
        return [field[None] for field in optimum_of(trial, first)]
    return list(jax.vmap(lambda t: optimum_of(trial, t))(times))


def whole_trial(
    number: Array, setup: Setup, seed: Array, steps: Array, shared: list[Array], offline_steps: int, records: Records
) -> dict[str, Array]:
    trial = setup.trial(trial_keys(jax.random.key(seed), number), thorough=False)
    start = begin(trial, setup, offline_steps)
    return summarize(trial, start, _optimum_at(trial, shared, offline_steps), steps, offline_steps, records)


def begin_batch(setup: Setup, seed: Array, first: Array, plan: Plan) -> list[Array]:
    """The keys of the trials from number `first` on, and their offline steps. Flat, since no class goes to disk."""
    return jax.tree.leaves(_begun(setup, seed, first, plan))


def finish_batch(
    setup: Setup, steps: Array, shared: list[Array], leaves: list[Array], stop: Array | None, plan: Plan
) -> dict[str, Array]:
    """The trials' summaries, with trials on the first axis."""

    def finish(key: PRNGKeyArray, start: Start) -> dict[str, Array]:
        trial = setup.trial(key, plan.thorough)
        optimum_at = _optimum_at(trial, shared, plan.offline_steps)
        return summarize(trial, start, optimum_at, steps, plan.offline_steps, plan.records, stop)

    outline = jax.eval_shape(lambda: _begun(setup, jnp.uint32(0), jnp.uint32(0), plan))
    begun = jax.tree.unflatten(jax.tree.structure(outline), leaves)
    axis = -1 if plan.layout.engine == "tiles" and not plan.layout.is_serial else 0
    return {name: jnp.moveaxis(value, axis, 0) for name, value in _each(plan.layout, finish, *begun).items()}


def _begun(setup: Setup, seed: Array, first: Array, plan: Plan) -> tuple[PRNGKeyArray, Start]:
    keys = trial_keys(jax.random.key(seed), first + jnp.arange(plan.layout.width, dtype=jnp.uint32))
    return keys, _each(plan.layout, lambda key: begin(setup.trial(key, plan.thorough), setup, plan.offline_steps), keys)


def _each(layout: Layout, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    if layout.is_serial:
        return jax.lax.map(lambda each: function(*each), arguments)
    return (function if layout.engine == "tiles" else jax.vmap(function))(*arguments)


def _optimum_at(trial: Trial, shared: list[Array], offline_steps: int) -> Callable[[Array], Optimum] | None:
    """From the `shared` table if there is one, and otherwise the trial's own."""

    def row(k: Array | int) -> Optimum:
        return Optimum._make(lift(field[k], field.ndim - 1 + trial.key.ndim) for field in shared)

    if not is_state_feedback(trial.plant, trial.controller):
        return None
    if trial.plant.changes:
        return lambda t: row(t - offline_steps) if shared else optimum_of(trial, t)
    fixed = row(0) if shared else optimum_of(trial, 0)
    return lambda t: fixed

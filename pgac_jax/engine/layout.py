"""A batch of trials as programs, laid out to suit the plant's size and the device."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..control.keys import trial_keys
from ..control.part import Part
from ..estimation.history import history_size
from ..linalg.kernels import lift
from ..simulation.closed_loop import Setup, is_state_feedback
from ..simulation.family import PlantFamily
from ..simulation.plants import Plant
from .tally import Records, Start, begin, summarize
from .truth import Optimum, optimum_of

# Regressors (m + n) up to which a tile of each width was fastest. Beyond the last, a single trial's
# products already fill the vector registers.
_TILE_WIDTHS = ((8, 128), (12, 64), (20, 32), (34, 16))


class Layout(NamedTuple):
    """How `width` trials are laid out: on the last axis, on the first, or one after another."""

    kind: Literal["tiles", "vmap", "serial"]
    width: int

    def map(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        with jax.numpy_rank_promotion("allow"):
            if self.kind == "serial":
                return jax.lax.map(lambda each: function(*each), arguments)
            return (function if self.kind == "tiles" else jax.vmap(function))(*arguments)


class Plan(NamedTuple):
    """What is fixed when a study's programs are compiled."""

    layout: Layout
    offline_steps: int
    records: Records | None
    thorough: bool


def choose_layout(plant: Plant, controller: Part, trials: int, platform: str) -> Layout:
    """On a CPU the layout does not depend on `trials`, so a trial's rounding does not either."""
    _, m, p = plant.sizes
    size = history_size(p, m, controller.depth) + m
    if platform != "cpu":
        room = max(1, 2**24 // size**2)
        return Layout("vmap", 2 ** min((trials - 1).bit_length(), room.bit_length() - 1, 16))
    width = next((width for largest, width in _TILE_WIDTHS if size <= largest), None)
    return Layout("serial", 1) if width is None else Layout("tiles", width)


def begin_batch(setup: Setup, seed: Array, first: Array, plan: Plan) -> list[Array]:
    """The keys of the trials from number `first` on, and their offline steps. Flat, since no class goes to disk."""
    return jax.tree.leaves(_begun(setup, seed, first, plan.layout, plan.offline_steps, plan.thorough))


@partial(jax.jit, static_argnums=(3, 4, 5))
def _begun(
    setup: Setup, seed: Array, first: Array, layout: Layout, offline_steps: int, thorough: bool
) -> tuple[PRNGKeyArray, Start]:
    keys = trial_keys(jax.random.key(seed), first + jnp.arange(layout.width, dtype=jnp.uint32))
    return keys, layout.map(lambda key: begin(setup.trial(key, thorough), setup, offline_steps), keys)


def shared_optimum(setup: Setup, plan: Plan) -> Optimum | None:
    """That of a plant which all trials share, if it has one."""
    if isinstance(setup.plant, PlantFamily) or not is_state_feedback(setup.plant, setup.controller):
        return None
    with jax.numpy_rank_promotion("allow"):
        return optimum_of(setup.trial(jax.random.key(0), plan.thorough))


def finish_batch(
    setup: Setup, steps: Array, shared: Optimum | None, leaves: list[Array], plan: Plan
) -> dict[str, Array]:
    """The trials' summaries, with trials on the first axis."""

    def finish(key: PRNGKeyArray, start: Start) -> dict[str, Array]:
        trial, optimum = setup.trial(key, plan.thorough), jax.tree.map(lambda M: lift(M, M.ndim + key.ndim), shared)
        if shared is None and is_state_feedback(trial.plant, trial.controller):
            optimum = optimum_of(trial)
        return summarize(trial, start, optimum, steps, plan.offline_steps, plan.records)

    zero = jnp.uint32(0)
    outline = _begun.eval_shape(setup, zero, zero, plan.layout, plan.offline_steps, plan.thorough)
    begun = jax.tree.unflatten(jax.tree.structure(outline), leaves)
    axis = -1 if plan.layout.kind == "tiles" else 0
    return {name: jnp.moveaxis(value, axis, 0) for name, value in plan.layout.map(finish, *begun).items()}

"""A batch of trials as two programs, laid out to suit the plant's size and the device."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..control.adaptive import AdaptiveLQR
from ..control.base import Controller
from ..estimation.history import history_size
from ..simulation.closed_loop import Trial
from ..simulation.plants import Plant
from .tally import Start, begin, summarize

# Regressors (m + n) up to which a tile of each width was fastest. Beyond the last, a single trial's
# products already fill the vector registers.
_TILE_WIDTHS = ((8, 128), (12, 64), (22, 32), (34, 16))


class Layout(NamedTuple):
    """How `width` trials are laid out: on the last axis, on the first, or one after another."""

    kind: Literal["tiles", "vmap", "serial"]
    width: int

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.kind == "serial":
            return jax.lax.map(lambda each: function(*each), arguments)
        with jax.numpy_rank_promotion("allow"):
            return (function if self.kind == "tiles" else jax.vmap(function))(*arguments)


def choose_layout(plant: Plant, controller: Controller, trials: int, platform: str) -> Layout:
    """On a CPU the layout does not depend on `trials`, so a trial's rounding does not either."""
    _, m, p = plant._sizes
    size = history_size(p, m, controller._lags) + m
    if platform != "cpu":
        room = max(1, 2**24 // size**2)
        return Layout("vmap", 2 ** min((trials - 1).bit_length(), room.bit_length() - 1, 16))
    width = next((width for largest, width in _TILE_WIDTHS if size <= largest), None)
    if width is None or not isinstance(controller, AdaptiveLQR):
        return Layout("serial", 1 if width is None else 4)
    return Layout("tiles", width)


def begin_batch(
    plant: Plant,
    controller: Controller,
    key: PRNGKeyArray,
    gain: Array | None,
    first: Array,
    layout: Layout,
    offline_steps: int,
) -> tuple[PRNGKeyArray, Start]:
    """The keys of the trials from number `first` on, and their offline steps."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, first + jnp.arange(layout.width, dtype=jnp.uint32))
    return keys, layout.map(lambda key: begin(Trial(plant, controller, key), gain, offline_steps), keys)


def finish_batch(
    plant: Plant,
    controller: Controller,
    steps: Array,
    begun: tuple[PRNGKeyArray, Start],
    layout: Layout,
    offline_steps: int,
    records: tuple[int, int] | None,
) -> dict[str, Array]:
    """The trials' summaries, with trials on the first axis."""
    fields = layout.map(
        lambda key, start: summarize(Trial(plant, controller, key), start, steps, offline_steps, records), *begun
    )
    axis = -1 if layout.kind == "tiles" else 0
    return {name: jnp.moveaxis(value, axis, 0) for name, value in fields.items() if value is not None}

"""What lets `jax.vmap(simulate)` run on tiles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..control.settings import PerLane
from ..estimation.history import history_size
from ..linalg import inputs
from ..runtime.batching import batch_rule, map_tiles, tile_width
from ..runtime.effort import is_eager
from .closed_loop import Setup
from .family import example_of

Simulation = Callable[[Setup, PRNGKeyArray], PyTree]


def on_tiles_under_vmap(simulation: Simulation, setup: Setup, key: PRNGKeyArray) -> PyTree:
    """`simulation(setup, key)`, for a lane-aware function. Derivatives take the plain way, since tiles have none."""
    if is_eager((setup, key)):
        return simulation(setup, key)
    # A user's function may hold traced numbers in its closure, which no custom rule could see.
    if not inputs.is_concrete(jax.make_jaxpr(simulation)(setup, key).consts):
        return simulation(setup, key)

    @custom_vmap
    def batchable(setup: Setup, key: PRNGKeyArray) -> PyTree:
        return simulation(setup, key)

    batchable.def_vmap(batch_rule(lambda *arguments: _batched(simulation, *arguments), shares=True))

    @jax.custom_jvp
    def differentiable(setup: Setup, key: PRNGKeyArray) -> PyTree:
        return batchable(setup, key)

    def derivative(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {k: t for k, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

        def of_moving(values: dict[int, Array]) -> PyTree:
            return simulation(*jax.tree.unflatten(structure, [values.get(k, leaf) for k, leaf in enumerate(leaves)]))

        return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))

    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable(setup, key)


def _batched(simulation: Simulation, has_axis: tuple[PyTree, bool], setup: Setup, key: PRNGKeyArray) -> PyTree:
    leaves, structure = jax.tree.flatten(setup)
    own = {k: leaf for k, (leaf, has) in enumerate(zip(leaves, jax.tree.leaves(has_axis[0]), strict=True)) if has}
    keys = key if has_axis[1] else jnp.broadcast_to(key, (len(next(iter(own.values()))),))

    def with_own(values: dict[int, PyTree]) -> Setup:
        return jax.tree.unflatten(structure, [values.get(k, leaf) for k, leaf in enumerate(leaves)])

    def plainly(own: dict[int, Array], keys: PRNGKeyArray) -> PyTree:
        return jax.vmap(lambda own, key: simulation(with_own(own), key))(own, keys)

    def on_tiles(own: dict[int, Array], keys: PRNGKeyArray) -> PyTree:
        return map_tiles(lambda own, keys: simulation(with_own(jax.tree.map(PerLane, own)), keys), (own, keys), width)

    one = with_own({k: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for k, leaf in own.items()})
    _, m, p = example_of(one.plant).sizes
    size = history_size(p, m, one.controller.depth)
    width = tile_width(max(size**3, (size + m) ** 2), len(keys))
    return lax.platform_dependent(own, keys, cpu=on_tiles, default=plainly) if width else plainly(own, keys)

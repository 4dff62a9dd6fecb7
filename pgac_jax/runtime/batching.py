"""What makes `jax.vmap` fast: batches become tiles, and rare branches stay rare.

`vmap` puts a batch on the first axis, where small products cannot use vector instructions. `tiled` moves it to the
last. `vmap` also runs both sides of a branch. `where_needed` runs one only if some member needs it, and
`recompute_where` runs a long one for just those members.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from . import loops, target
from .fusion import in_one_kernel

Tree = TypeVar("Tree")

# From this many elements XLA hands a multiply-and-sum to a library that is several times slower on tiles.
_FUSION_LIMIT = 4096
_VECTOR_LANES = 4


def in_any_lane(flags: Array) -> Array:
    """The test of a loop whose further steps do a finished lane no harm, so that no lane needs a mask."""
    return target.any_lane(jnp.any(flags)) if target.is_native() else jnp.any(flags)


@custom_vmap
def anywhere(flags: Array) -> Array:
    """Whether any flag is set, in any lane or in any member of an enclosing `vmap`."""
    return in_any_lane(flags)


@anywhere.def_vmap
def _anywhere_batched(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def choose(condition: Array, a: Tree, b: Tree) -> Tree:
    """Tree `a` in the lanes where the condition holds and `b` in the others."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def where_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree, brief: bool = False) -> Tree:
    """`choose(needed, compute(), otherwise)`, at no cost while no lane needs it.

    A plain `cond` would run both branches under `vmap`. An accelerator has a `brief` computation done sooner than
    it could ask the host whether to.
    """
    if brief and target.is_accelerator():
        return choose(needed, compute(), otherwise)
    return loops.cond(anywhere(needed), lambda: choose(needed, compute(), otherwise), lambda: otherwise)


def per_lane(function: Callable[..., Tree], lanes: int) -> Callable[..., Tree]:
    """A function that knows nothing of lanes, mapped over that many trailing axes."""
    for _ in range(lanes):
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function


def tiled(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Let `vmap` run a lane-aware function of matrices in tiles. The result cannot be differentiated."""

    @custom_vmap
    def wrapped(*matrices: PyTree) -> Tree:
        # A lane's scalars broadcast against its matrices, whatever the caller's own setting.
        with jax.numpy_rank_promotion("allow"):
            return in_one_kernel(function, *matrices)

    def batched(*matrices: PyTree) -> Tree:
        first = jax.tree.leaves(matrices)[0]
        width = tile_width(math.prod(first.shape[1:]) * first.shape[1], len(first))

        def on_cpu(*matrices: PyTree) -> Tree:
            if first.ndim == 3 and width:
                return map_tiles(wrapped, matrices, width)
            return lax.map(lambda member: wrapped(*member), matrices)

        with jax.numpy_rank_promotion("allow"):
            plain = jax.vmap(function)
            return lax.platform_dependent(*matrices, cpu=on_cpu, default=plain) if len(first) else plain(*matrices)

    wrapped.def_vmap(batch_rule(batched))
    return wrapped


def tile_width(products: int, members: int) -> int:
    """For a batch whose largest kernel takes that many products in each member; 0 where tiles do not pay."""
    width = _FUSION_LIMIT // (products + 1)
    return min(members, 64, width - width % _VECTOR_LANES)


def map_tiles(function: Callable[..., Tree], arguments: tuple[PyTree, ...], width: int) -> Tree:
    """A lane-aware function over the first axis of its arguments, `width` members at a time."""
    size = len(jax.tree.leaves(arguments)[0])
    count = -(-size // width)

    def to_tiles(M: Array) -> Array:
        M = jnp.concatenate([M, M[: -size % width]])
        return jnp.moveaxis(M.reshape(count, width, *M.shape[1:]), 1, -1)

    def from_tiles(M: Array) -> Array:
        return jnp.moveaxis(M, -1, 1).reshape(count * width, *M.shape[1:-1])[:size]

    return jax.tree.map(from_tiles, lax.map(lambda tile: function(*tile), jax.tree.map(to_tiles, arguments)))


def batch_rule(batched: Callable[..., Tree], shares: bool = False) -> Callable[..., tuple[Tree, PyTree]]:
    """The rule of a `custom_vmap`, from a function whose arguments all have the batch on their first axis.

    With `shares`, only some have it, and a first argument says which.
    """

    def rule(size: int, flags: list[PyTree], *arguments: PyTree) -> tuple[Tree, PyTree]:
        has_axis = tuple(flags)

        def spread(M: Array, has: bool) -> Array:
            return M if has else jnp.broadcast_to(M, (size, *M.shape))

        results = batched(has_axis, *arguments) if shares else batched(*jax.tree.map(spread, arguments, has_axis))
        return results, jax.tree.map(lambda _: True, results)

    return rule


class _Recomputing(NamedTuple):
    pending: Array
    results: PyTree


def recompute_where(doubtful: Array, solve: Callable[..., Tree], arguments: tuple[PyTree, ...], results: Tree) -> Tree:
    """`results`, but `solve(*arguments)` in the doubtful lanes, which it takes one at a time and without lanes.

    So a rare, long computation is traced once for every layout, and runs for no lane that does not need it.
    Native code leaves those lanes to its caller, and so never compiles `solve`.
    """
    if not target.is_native():
        return _one_at_a_time(doubtful, solve, arguments, results)
    target.defer(jnp.any(doubtful))
    return results


def compute_where(due: Array, solve: Callable[..., Tree], arguments: tuple[PyTree, ...], results: Tree) -> Tree:
    """The same for a computation that every lane needs now and then. Only a CPU's tiles gain by taking turns."""
    if target.is_native() or target.is_accelerator():
        return where_needed(due, lambda: per_lane(solve, due.ndim)(*arguments), results)
    return _one_at_a_time(due, solve, arguments, results)


def _one_at_a_time(doubtful: Array, solve: Callable[..., Tree], arguments: tuple[PyTree, ...], results: Tree) -> Tree:
    @custom_vmap
    def wrapped(doubtful: Array, arguments: tuple[PyTree, ...], results: Tree) -> Tree:
        if not doubtful.ndim:
            return loops.cond(doubtful, lambda: solve(*arguments), lambda: results)

        def redo(now: _Recomputing) -> _Recomputing:
            lane = (..., *jnp.unravel_index(now.pending.argmax(), doubtful.shape))
            found = solve(*jax.tree.map(lambda M: M[lane], arguments))
            results = jax.tree.map(lambda M, new: M.at[lane].set(new), now.results, found)
            return _Recomputing(now.pending.at[lane].set(False), results)

        def redo_all() -> Tree:
            return loops.while_loop(lambda now: now.pending.any(), redo, _Recomputing(doubtful, results)).results

        return redo_all() if doubtful.size else results

    def batched(*trees: PyTree) -> Tree:
        lanes_last = jax.tree.map(lambda M: jnp.moveaxis(M, 0, -1), trees)
        return jax.tree.map(lambda M: jnp.moveaxis(M, -1, 0), wrapped(*lanes_last))

    wrapped.def_vmap(batch_rule(batched))
    lanes = doubtful.shape
    arguments = jax.tree.map(lambda M: jnp.broadcast_to(M, M.shape[: M.ndim - len(lanes)] + lanes), arguments)
    return wrapped(doubtful, arguments, results)

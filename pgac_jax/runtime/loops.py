"""JAX's control flow, made to work inside `jax.shard_map`.

There, a value's type says over which devices it varies, and a loop that starts from a constant and then
reads sharded data is refused. These versions widen the types first. Anywhere else they are JAX's own.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")


def while_loop(unfinished: Callable[[Tree], Any], step: Callable[[Tree], Tree], start: Tree) -> Tree:
    widen = widening(lambda: (start, step(start), unfinished(start)))
    return lax.while_loop(unfinished, lambda state: widen(step(state)), widen(start))


def fori_loop(count: Array | int, step: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    widen = widening(lambda: (start, step(jnp.zeros_like(count), start)))
    return lax.fori_loop(0, count, lambda index, state: widen(step(index, state)), widen(start))


def scan(step: Callable[[Tree, Any], tuple[Tree, Any]], start: Tree, items: PyTree) -> tuple[Tree, Any]:
    widen = widening(lambda: (start, items, step(start, jax.tree.map(_any_member, items))[0]))

    def widened(state: Tree, item: PyTree) -> tuple[Tree, Any]:
        state, record = step(state, item)
        return widen(state), record

    return lax.scan(widened, widen(start), items)


def _any_member(items: Array) -> Array:
    return items[0] if len(items) else items.sum(0)


def cond(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    widen = widening(lambda: (condition, if_true(), if_false()))
    return lax.cond(condition, lambda: widen(if_true()), lambda: widen(if_false()))


def widening(sample: Callable[[], PyTree]) -> Callable[[Tree], Tree]:
    """A function that makes a tree vary over every device that any of `sample()` varies over.

    Only the sample's types are used, so the compiler drops its computation.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    leaves = (jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in jax.tree.leaves(sample()))
    true = functools.reduce(jnp.logical_and, (jnp.ones_like(leaf, bool).all() for leaf in leaves))
    return lambda tree: jax.tree.map(lambda leaf: lax.select(true, leaf, leaf), tree)


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)

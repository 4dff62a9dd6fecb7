"""Compiling the thorough solvers only when a problem asks for them."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike, PyTree

from .sharding import on_any_mesh

Result = TypeVar("Result")


def with_least_effort(compute: Callable[..., Result], doubtful: Callable[[Result], ArrayLike], on: tuple) -> Result:
    """`compute(*on, thorough=False)` if those numbers can be read now and leave no doubt, else with `True`."""
    traced = not is_concrete(on)
    if not traced or is_eager(on):
        result = on_any_mesh(partial(compute, thorough=False), *on) if traced else compute(*on, thorough=False)
        doubt = doubtful(result)
        if doubt is False or not (isinstance(doubt, Tracer) or np.any(doubt)):
            return result
    return on_any_mesh(partial(compute, thorough=True), *on)


def is_eager(tree: PyTree) -> bool:
    """Under `grad` alone the values are known, unlike under `jit` or `vmap`."""
    return all(leaf.to_concrete_value() is not None for leaf in jax.tree.leaves(tree) if not is_concrete(leaf))


def is_concrete(*values: Any) -> bool:
    """Whether the values can be read now, as opposed to being traced."""
    return not any(issubclass(kind, Tracer) for kind in set(map(type, jax.tree_util.tree_leaves(values))))

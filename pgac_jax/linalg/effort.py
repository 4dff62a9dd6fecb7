"""Compiling the thorough solvers only when a problem asks for them."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .inputs import is_concrete
from .sharding import on_any_mesh
from .status import Status

Result = TypeVar("Result")


def with_least_effort(compute: Callable[..., Result], doubtful: Callable[[Result], ArrayLike], on: tuple) -> Result:
    """`compute(*on, thorough=False)` if those numbers can be read now and leave no doubt, else with `True`."""
    if is_eager(on):
        result = on_any_mesh(partial(compute, thorough=False), *on)
        doubt = doubtful(result)
        if is_concrete(doubt) and not np.any(doubt):
            return result
    return on_any_mesh(partial(compute, thorough=True), *on)


def is_inaccurate(status: Array) -> Array | np.ndarray:
    """On the host where it can be, because a JAX operation takes as long as a small solve."""
    return (np.asarray(status) if is_concrete(status) else status) == Status.INACCURATE.value


def is_eager(tree: PyTree) -> bool:
    """Under `grad` alone the values are known, unlike under `jit` or `vmap`."""
    return all(leaf.to_concrete_value() is not None for leaf in jax.tree.leaves(tree) if not is_concrete(leaf))

"""Compiling the thorough solvers only when a problem asks for them."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree

from ..linalg.inputs import is_concrete
from ..linalg.status import Status
from .sharding import on_any_mesh

Result = TypeVar("Result")
_INACCURATE = Status.INACCURATE.value


def with_least_effort(compute: Callable[..., Result], doubtful: Callable[[Result], ArrayLike], on: tuple) -> Result:
    """`compute(*on, thorough=False)` if those numbers can be read now and leave no doubt, else with `True`."""
    traced = not is_concrete(on)
    if not traced or is_eager(on):
        result = on_any_mesh(partial(compute, thorough=False), *on) if traced else compute(*on, thorough=False)
        doubt = doubtful(result)
        if doubt is False or not (isinstance(doubt, Tracer) or np.any(doubt)):
            return result
    return on_any_mesh(partial(compute, thorough=True), *on)


def is_inaccurate(status: Array) -> Array | bool:
    """In plain Python where it can be, because even a NumPy operation takes a tenth of a small solve."""
    return status == _INACCURATE if isinstance(status, Tracer) else _INACCURATE in np.asarray(status).ravel().tolist()


def is_eager(tree: PyTree) -> bool:
    """Under `grad` alone the values are known, unlike under `jit` or `vmap`."""
    return all(leaf.to_concrete_value() is not None for leaf in jax.tree.leaves(tree) if not is_concrete(leaf))

"""Runs the many small judgements of `Supervised` cheaply. A live step spends much of its time starting kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jaxtyping import Array

from ..linalg.kernels import lift
from ..runtime.fusion import in_one_kernel

T = TypeVar("T")


def judged(function: Callable[..., T], lanes: int, *arguments: Any) -> T:
    """A lane-aware function's result, without a derivative. Where there are no lanes, it comes from one kernel."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))
    if lanes or any(leaf.ndim > 2 for leaf in leaves):
        return function(*jax.tree.unflatten(structure, leaves))

    def on_matrices(*matrices: Array) -> T:
        shaped = (M.reshape(leaf.shape + M.shape[2:]) for M, leaf in zip(matrices, leaves, strict=True))
        return function(*jax.tree.unflatten(structure, shaped))

    return in_one_kernel(on_matrices, *(lift(leaf, 2) for leaf in leaves))

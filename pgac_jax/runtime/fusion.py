"""A whole small solve as one CPU kernel.

XLA runs each operation as a task of its own and passes tasks between threads, which on a small matrix
costs several times the arithmetic.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .target import is_accelerator, is_native

# Larger products go to a library, which such a kernel cannot call.
_LARGEST = 11


def in_one_kernel(function: Callable[..., Any], *matrices: Any) -> Any:
    """`function(*matrices)`, for a lane-aware function. Where it can, XLA compiles it into one function."""
    small = all(M.ndim == 2 and max(M.shape) <= _LARGEST for M in jax.tree.leaves(matrices))
    # Inside `shard_map`, XLA aborts on such a kernel.
    if is_native() or is_accelerator() or not (small and jax.sharding.get_abstract_mesh().empty and _is_supported()):
        return function(*matrices)
    on_one_lane = _on_one_lane(function)
    return jax.lax.platform_dependent(*matrices, cpu=_fused(on_one_lane), default=on_one_lane)


def _on_one_lane(function: Callable[..., Any]) -> Callable[..., Any]:
    # With a lane, the kernels use neither matrix products nor LAPACK.
    @jax.jit  # so that both platforms share one trace
    def on_one_lane(*matrices: Any) -> Any:
        return jax.tree.map(lambda M: M[..., 0], function(*jax.tree.map(lambda M: M[..., None], matrices)))

    return on_one_lane


def _fused(function: Callable[..., Any]) -> Callable[..., Any]:
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")  # type: ignore


@functools.cache
def _is_supported() -> bool:
    """XLA's attribute is experimental, so it is first tried on the largest product that a solve holds."""
    try:
        factors = np.ones((_LARGEST, _LARGEST)), np.ones((_LARGEST, 2 * _LARGEST))
        with jax.default_device("cpu"):
            jax.jit(_fused(_on_one_lane(lambda A, B: (A[:, :, None] * B[None]).sum(1)))).lower(*factors).compile()
    except (ImportError, TypeError, RuntimeError):
        return False
    return True


def materialized(code: Array) -> Array:
    """A flag or a small integer that XLA must store. It would otherwise work it out anew in all that it masks."""
    if is_native() or is_accelerator():
        return code
    return (jnp.sqrt(code.astype(jnp.float32) ** 2 + 0.125)).astype(jnp.int32).astype(code.dtype)

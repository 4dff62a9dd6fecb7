"""The hash behind `jax.random`: Threefry-2x32 with 20 rounds (Salmon et al., 2011)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array

from .target import is_native


def threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """XLA runs JAX's own as a loop on the CPU, where it took as long as the rest of a step. The rounds fuse."""
    if is_native():  # one equation to trace, and not a hundred
        return tuple(threefry2x32_p.bind(*jnp.broadcast_arrays(key0, key1, x0, x1)))  # type: ignore
    return threefry_rounds(key0, key1, x0, x1)


def threefry_rounds(key0: Any, key1: Any, x0: Any, x1: Any) -> tuple[Any, Any]:
    keys = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = x0 + key0, x1 + key1
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x0 = x0 + x1
            x1 = x0 ^ ((x1 << bits) | (x1 >> (32 - bits)))
        x0, x1 = x0 + keys[group % 3], x1 + keys[(group + 1) % 3] + group
    return x0, x1

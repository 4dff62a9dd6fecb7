"""Random keys as two plain words, which lanes, saved states and every version of JAX handle alike."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from ..runtime.batching import per_lane
from ..runtime.loops import is_key
from ..runtime.threefry import threefry

Words: TypeAlias = UInt32[Array, "2 *lanes"]
_THREEFRY = "threefry2x32"

# Streams of a trial's key. The noise of the inputs, states and sensors counts its own up from 0.
ACTING, STARTING, STEPPING, DRAWING = range(2**32 - 4, 2**32)


def key_words(key: PRNGKeyArray | None) -> Words:
    """The words of a key, or of an array of keys with one in each lane. No key counts as key 0."""
    if key is None:
        return jnp.zeros(2, jnp.uint32)
    if not is_key(key):
        return key[:2]
    return per_lane(lambda key: jax.random.key_data(key)[:2], key.ndim)(key)


def derived(words: Words, stream: int, count: Array | int = 0) -> Words:
    return jnp.stack(threefry(words[0], words[1], jnp.asarray(count, jnp.uint32), jnp.asarray(np.uint32(stream))))


def as_key(words: UInt32[Array, "*keys 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(words, impl=_THREEFRY)


def trial_keys(key: PRNGKeyArray, numbers: Array) -> PRNGKeyArray:
    """`fold_in(key, i)` for each number. Under `vmap`, some generators would give other keys."""
    if str(jax.random.key_impl(key)) != _THREEFRY:
        return jax.lax.map(lambda number: jax.random.fold_in(key, number), numbers.ravel()).reshape(numbers.shape)
    first, second = key_words(key)
    return as_key(jnp.stack(threefry(first, second, jnp.zeros_like(numbers), numbers), -1))

"""The primitives that are simpler to write in JAX, from those that have a rule. They give what JAX's own give."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.random import threefry_prng_impl
from jaxtyping import Array


def _on_keys(function: Callable[..., Array], keys: Array, *others: Array) -> Array:
    """A function of one key's two words, on arrays of keys and of other arguments that broadcast."""
    shape = jnp.broadcast_shapes(keys.shape, *(each.shape for each in others))
    for _ in shape:
        function = jax.vmap(function)
    words = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return function(words, *(jnp.broadcast_to(each, shape) for each in others))


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _seed(seeds: Array, **_: Any) -> Array:
    return _as_keys(jnp.vectorize(threefry_prng_impl.seed, signature="()->(2)")(seeds))


def _iota_in_two_words(shape: tuple[int, ...]) -> list[Array]:
    return [jnp.zeros(shape, jnp.uint32), lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)]


def _position(best: Callable[..., Array], x: Array, axes: tuple[int], index_dtype: Any) -> Array:
    """That of the first NaN, or else of the first best entry."""
    found = (x != x) | (x == best(x, axes, keepdims=True))
    return jnp.where(found, lax.broadcasted_iota(index_dtype, x.shape, axes[0]), x.shape[axes[0]]).min(axes)


def _cumulative(combine: Callable[[Array, Array], Array], x: Array, axis: int, reverse: bool) -> Array:
    if not x.size:
        return x
    rows = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    later = lax.scan(lambda total, row: (new := combine(total, row), new), rows[0], rows[1:])[1]
    found = jnp.moveaxis(jnp.concatenate([rows[:1], later]), 0, axis)
    return jnp.flip(found, axis) if reverse else found


def _on_matrices(function: Callable[..., Any], core: int = 2) -> Callable[..., Any]:
    def batched(*operands: Array, **parameters: Any) -> Any:
        each = functools.partial(function, **parameters)
        for _ in operands[0].shape[:-core]:
            each = jax.vmap(each)
        return each(*operands)

    return batched


def _lu(M: Array) -> tuple[Array, Array, Array]:
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in M.shape)

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        pivot = jnp.where(rows >= k, abs(state[0][:, k]), -1).argmax().astype(jnp.int32)
        M, order = (_swapped(each, k, pivot) for each in state)
        factors = jnp.where((rows > k) & (M[k, k] != 0), M[:, k] / M[k, k], M[:, k])[:, None]
        rest = jnp.where((rows[:, None] > k) & (columns > k), M - factors * M[k], M)
        return (jnp.where(columns == k, factors, rest), order), pivot

    (M, order), pivots = lax.scan(eliminate, (M, rows), rows[: len(columns)])
    return M, pivots, order


def _swapped(M: Array, first: Array, second: Array) -> Array:
    return M.at[first].set(M[second]).at[second].set(M[first])


def _permutation(pivots: Array, permutation_size: int) -> Array:
    order = jnp.arange(permutation_size, dtype=pivots.dtype)
    return lax.fori_loop(0, len(pivots), lambda k, order: _swapped(order, k, pivots[k]), order)


def _cholesky(M: Array) -> Array:
    rows = jnp.arange(len(M))

    def eliminate(M: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(rows >= k, M[:, k] / jnp.sqrt(M[k, k]), 0)
        return M - jnp.outer(column, column), column

    L = lax.scan(eliminate, M, rows)[1].T
    return jnp.where(jnp.isfinite(L).all(), L, jnp.nan)


def _triangular_solve(A: Array, B: Array, left_side: bool, lower: bool, transpose_a: bool, **given: Any) -> Array:
    if transpose_a == left_side:
        A, lower = A.T, not lower
    rows = jnp.arange(len(A))[:, None]

    def substitute(X: Array, k: Array) -> tuple[Array, None]:
        row = X[k] if given["unit_diagonal"] else X[k] / A[k, k]
        return jnp.where(rows == k, row, jnp.where(rows > k if lower else rows < k, X - A[:, k, None] * row, X)), None

    X = lax.scan(substitute, B if left_side else B.T, rows[:, 0], reverse=not lower)[0]
    return X if left_side else X.T


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "random_seed": _seed,
    "random_split": lambda keys, shape, **_: _as_keys(_on_keys(lambda key: threefry_prng_impl.split(key, shape), keys)),
    "random_fold_in": lambda keys, data, **_: _as_keys(_on_keys(threefry_prng_impl.fold_in, keys, data)),
    "random_bits": lambda keys, bit_width, shape, **_: _on_keys(
        lambda key: threefry_prng_impl.random_bits(key, bit_width, shape), keys
    ),
    "iota_2x32_shape": _iota_in_two_words,
    "argmax": functools.partial(_position, jnp.max),
    "argmin": functools.partial(_position, jnp.min),
    "cumsum": functools.partial(_cumulative, lax.add),
    "cumprod": functools.partial(_cumulative, lax.mul),
    "cummax": functools.partial(_cumulative, lax.max),
    "cummin": functools.partial(_cumulative, lax.min),
    "lu": _on_matrices(_lu),
    "lu_pivots_to_permutation": _on_matrices(_permutation, 1),
    "cholesky": _on_matrices(_cholesky),
    "triangular_solve": _on_matrices(_triangular_solve),
}

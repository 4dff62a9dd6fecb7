"""Small-matrix kernels that accept trailing axes.

A matrix has shape (rows, columns, *lanes). With no lanes it is an ordinary matrix. With lanes it is a
tile of independent problems, laid out so that one vector instruction advances several of them. Code
that is written with these kernels serves a single problem, a `vmap` and a tile alike.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..runtime.target import is_native

_LONGEST_CHAIN = 8  # of additions; longer ones are slow to compile


def T(A: Float[Array, "r c *lanes"]) -> Float[Array, "c r *lanes"]:
    """The transpose."""
    return A.swapaxes(0, 1)


def mm(A: Float[Array, "r k *#lanes"], B: Float[Array, "k c *#lanes"]) -> Float[Array, "r c *#lanes"]:
    """The matrix product."""
    if A.ndim == 2:
        # At default precision a GPU rounds the factors to ten bits.
        return jnp.matmul(A, B, precision=lax.Precision.HIGHEST)
    return sum_along(A[:, :, None] * B[None], 1, A.ndim - 2)


def mv(A: Float[Array, "r c *#lanes"], x: Float[Array, "c *#lanes"]) -> Float[Array, "r *#lanes"]:
    """The matrix-vector product."""
    if A.ndim == 2 and len(x) > 32:  # from here XLA splits the sum below into three passes
        return jnp.matmul(A, x, precision=lax.Precision.HIGHEST)
    return sum_along(A * x[None], 1, A.ndim - 2)


def outer(x: Float[Array, "r *#lanes"], y: Float[Array, "c *#lanes"]) -> Float[Array, "r c *#lanes"]:
    return x[:, None] * y[None]


def congruence(A: Float[Array, "r c *#lanes"], X: Float[Array, "c c *#lanes"]) -> Float[Array, "r r *#lanes"]:
    """A X Aᵀ."""
    return mm(mm(A, X), T(A))


def quadratic(W: Float[Array, "n n *#lanes"], x: Float[Array, "n *#lanes"]) -> Float[Array, "*#lanes"]:
    """xᵀW x."""
    return total(x * mv(W, x))


def inner(A: Float[Array, "r c *#lanes"], B: Float[Array, "r c *#lanes"]) -> Float[Array, "*#lanes"]:
    """tr(AᵀB)."""
    return total(sum_along(A * B, 0, A.ndim - 2))


def sum_along(A: Array, axis: int, lanes: int) -> Array:
    """`A.sum(axis)`, where that many trailing axes are lanes."""
    # Every call sets up three buffers for each reduction in its program, and for one small problem that
    # takes longer than the arithmetic. Long chains of additions would be slow to compile.
    if lanes and A.shape[-lanes:] == (1,) * lanes and 0 < A.shape[axis] <= _LONGEST_CHAIN:
        return functools.reduce(jnp.add, jnp.unstack(A, axis=axis))
    return A.sum(axis)


def total(x: Float[Array, "n *lanes"]) -> Float[Array, "*lanes"]:
    """The sum of a vector's entries."""
    # XLA leaves a reduction scalar when only the lanes remain, but vectorises a chain of additions.
    return x.sum(0) if x.ndim == 1 or not len(x) else functools.reduce(jnp.add, (x[k] for k in range(len(x))))


def largest(x: Float[Array, "n *lanes"]) -> Float[Array, "*lanes"]:
    return x.max(0) if x.ndim == 1 else functools.reduce(jnp.maximum, (x[k] for k in range(len(x))))


def symmetric(A: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    return (A + T(A)) / 2


def mirrored(A: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    """The symmetric matrix with this upper triangle. Native code then never computes the lower one."""
    return jnp.where(lift(jnp.asarray(np.tri(len(A), dtype=bool)), A.ndim), T(A), A)


def diagonal(A: Float[Array, "n n *lanes"]) -> Float[Array, "n *lanes"]:
    return jnp.diagonal(A) if A.ndim == 2 else sum_along(A * identity(A), 1, A.ndim - 2)


def trace(A: Float[Array, "n n *lanes"]) -> Float[Array, "*lanes"]:
    if A.ndim == 2 or len(A) > _LONGEST_CHAIN:
        return total(diagonal(A))
    return functools.reduce(jnp.add, (A[k, k] for k in range(len(A))))


def identity(like: Float[Array, "n c *lanes"]) -> Float[Array, "n n *ones"]:
    """The identity with as many rows as `like`, ready to broadcast against it."""
    return lift(jnp.asarray(np.eye(like.shape[0], dtype=like.dtype)), like.ndim)


def lift(A: Array, ndim: int) -> Array:
    """`A` with trailing axes of length one, so that every lane shares it."""
    return A.reshape(A.shape + (1,) * (ndim - A.ndim))


def spread(A: Array, lanes: tuple[int, ...]) -> Array:
    """A copy of `A` in every lane."""
    return jnp.broadcast_to(lift(A, A.ndim + len(lanes)), A.shape + lanes)


def finite(A: Float[Array, "r c *lanes"]) -> Bool[Array, "*lanes"]:
    return norm_is_below(np.inf, sum_along(abs(A), 0, A.ndim - 2))


def norm_is_below(limit: float, *vectors: Array) -> Bool[Array, "*lanes"]:
    """Whether the vectors' absolute values sum to less than the limit; False if one is NaN."""
    size = functools.reduce(jnp.add, (total(abs(lax.stop_gradient(vector))) for vector in vectors))
    # XLA recomputes cheap operations for every element that they mask. It stores a root instead.
    return size < limit if is_native() else jnp.sqrt(size) < limit**0.5


def norm(A: Float[Array, "r c *lanes"]) -> Float[Array, "*lanes"]:
    """The Frobenius norm, safe from overflow. For diagnostics: it has no derivative at zero."""
    scale = jnp.maximum(abs(A).max((0, 1)), jnp.finfo(A.dtype).tiny)
    return scale * jnp.sqrt(inner(A / scale, A / scale))


def relative_norm(error: Float[Array, "r c *lanes"], size: Float[Array, "r c *lanes"]) -> Float[Array, "*lanes"]:
    return norm(error) / jnp.maximum(norm(size), jnp.finfo(size.dtype).tiny)


def epsilon(like: Array) -> float:
    """The machine precision of an array; every tolerance derives from it."""
    return float(jnp.finfo(like.dtype).eps)


def power_of_two(values: Array) -> Array:
    """The power of two at or below each positive value, and 1 for any other. Such factors scale without rounding."""
    info = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(jnp.where(values > 0, values, 1), jnp.int64 if info.bits == 64 else jnp.int32)
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, values.dtype)

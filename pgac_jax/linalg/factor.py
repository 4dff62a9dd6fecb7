"""Linear systems, factorisations and the spectral norm, for tiles as well as plain matrices.

Small problems avoid LAPACK: it cannot work across lanes, and two batched calls at once can deadlock.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..runtime import loops
from ..runtime.batching import in_any_lane
from .kernels import T, epsilon, finite, identity, inner, lift, mm, outer, sum_along, trace

_UNROLL_UP_TO = 4
_LAPACK_FROM = 16
_MOST_SQUARINGS = 32


def solve(A: Float[Array, "n n *lanes"], B: Float[Array, "n c *lanes"]) -> Float[Array, "n c *lanes"]:
    """A⁻¹B by elimination with row pivoting; not finite where A is singular."""
    n, lanes = A.shape[0], A.ndim - 2
    if A.ndim == 2 and n >= _LAPACK_FROM:
        return jnp.linalg.solve(A, B)
    M = jnp.concatenate([A, B], 1)
    rows = lift(jnp.arange(n, dtype=jnp.int32), A.ndim - 1)

    # Rows stay in place, and a mask picks the column: an index inside the update would keep it scalar.
    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        M, used = carry
        column = sum_along(jnp.where(lift(rows == k, A.ndim).swapaxes(0, 1), M[:, :n], 0), 1, lanes)
        size = jnp.where(used, -1, abs(lax.stop_gradient(column)))
        pivot = jnp.where(size == size.max(0), rows, n - 1).min(0)
        is_pivot = rows == pivot[None]
        pivot_row = sum_along(jnp.where(is_pivot[:, None], M, 0), 0, lanes)
        pivot_row /= sum_along(jnp.where(is_pivot, column, 0), 0, lanes)[None]
        M = jnp.where(is_pivot[:, None], pivot_row[None], M - outer(column, pivot_row))
        return (M, used | is_pivot), pivot

    (M, _), pivots = loops.scan(eliminate, (M, jnp.zeros(A.shape[1:], bool)), rows.ravel())
    # Unsigned, so that JAX adds no test for negative indices
    return jnp.take_along_axis(M[:, n:], pivots[:, None].astype(jnp.uint32), 0, mode="promise_in_bounds")


def solve_definite(A: Float[Array, "n n *lanes"], B: Float[Array, "n c *lanes"]) -> Float[Array, "n c *lanes"]:
    """A⁻¹B for a definite or triangular A, which needs no pivoting."""
    n = A.shape[0]
    if A.ndim == 2 and n >= _LAPACK_FROM:
        return jnp.linalg.solve(A, B)
    M = jnp.concatenate([A, B], 1)
    if n <= _UNROLL_UP_TO:
        for k in range(n):
            M = _clear_column(M, M[k], k)
        return M[:, n:]
    return loops.fori_loop(n, lambda k, M: _clear_column(M, M[k], k), M)[:, n:]


def invert_definite(A: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    return solve_definite(A, jnp.broadcast_to(identity(A), A.shape))


def _clear_column(M: Array, pivot_row: Array, k: Array | int) -> Array:
    """One Gauss-Jordan step: the scaled pivot row becomes row k, and column k vanishes from the others."""
    pivot_row = pivot_row / pivot_row[k]
    is_k = lift(jnp.arange(M.shape[0]) == k, M.ndim)
    return jnp.where(is_k, pivot_row[None], M - outer(M[:, k], pivot_row))


def cholesky(A: Float[Array, "n n *lanes"]) -> tuple[Float[Array, "n n *lanes"], Float[Array, "n n *lanes"]]:
    """The lower-triangular L of A = L Lᵀ, and its inverse; not finite unless A is positive definite."""
    n = A.shape[0]

    def eliminate(M: Array, k: Array) -> tuple[Array, Array]:
        row = jnp.where(lift(jnp.arange(2 * n) >= k, A.ndim - 1), M[k], 0) * lax.rsqrt(M[k, k])
        return M - outer(row[:n], row), row

    _, rows = loops.scan(eliminate, jnp.concatenate([A, jnp.broadcast_to(identity(A), A.shape)], 1), jnp.arange(n))
    return T(rows[:, :n]), rows[:, n:]


def is_definite(A: Float[Array, "n n *lanes"]) -> Array:
    """Whether the symmetric A is positive definite: its first pivot, and then all that elimination leaves."""
    A = lax.stop_gradient(A)
    if len(A) > _UNROLL_UP_TO:
        return finite(cholesky(A)[0])
    return (A[0, 0] > 0) & (len(A) == 1 or is_definite(A[1:, 1:] - outer(A[1:, 0], A[0, 1:] / A[0, 0])))


def orthogonalize(
    M: Float[Array, "t c *lanes"], columns: int
) -> tuple[Float[Array, "k c *lanes"], Float[Array, "t c *lanes"]]:
    """Modified Gram-Schmidt on the leading columns: their rows of the R factor, and what is left of M."""

    def project_out(M: Array, k: Array) -> tuple[Array, Array]:
        squared = (M[:, k] ** 2).sum(0)
        direction = M[:, k] * lax.rsqrt(jnp.where(squared > 0, squared, 1))
        row = (direction[:, None] * M).sum(0)
        row = jnp.where(lift(jnp.arange(M.shape[1]) >= k, row.ndim), row, 0)
        return M - outer(direction, row), row

    rest, R = loops.scan(project_out, M, jnp.arange(columns))
    return R, rest


class _Power(NamedTuple):
    X: Array  # with unit trace
    purity: Array  # tr X² before the last squaring; 1 for a projector
    squarings: Array | int


@jax.custom_jvp
def largest_eigenvalue(M: Float[Array, "n n *lanes"]) -> Float[Array, "*lanes"]:
    """‖M‖₂ of a positive definite M. Its normalised powers tend to the top eigenvector's projector."""

    def unsettled(power: _Power) -> Array:
        # The squaring that measured the purity has squared the error once more.
        return in_any_lane(1 - power.purity > epsilon(M) ** 0.5) & (power.squarings < _MOST_SQUARINGS)

    start = _Power(M / trace(M), jnp.zeros_like(M[0, 0]), 0)
    return inner(loops.while_loop(unsettled, lambda p: _Power(*_square(p.X), p.squarings + 1), start).X, M)


@largest_eigenvalue.defjvp
def _largest_eigenvalue_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (M,), (dM,) = primals, tangents
    # A loop of fixed length, so that this rule can be differentiated in turn.
    X = loops.fori_loop(_MOST_SQUARINGS, lambda _, X: _square(X)[0], M / trace(M))
    return inner(X, M), inner(X, dM)


def _square(X: Array) -> tuple[Array, Array]:
    purity = inner(X, X)
    return mm(X, X) * (1 / purity), purity

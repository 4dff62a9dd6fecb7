"""A basis in which the powers of a far-from-normal matrix do not grow.

With P = L Lᵀ the loop's own Gramian, the coordinates z = Lᵀx make the loop a contraction, and doubling is
accurate there. The Gramian need not be exact. The change of basis must be, so it is made in twofold
precision, always from the numbers that were given. The search takes one problem, without lanes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..linalg import twofold
from ..linalg.kernels import T, congruence, epsilon, mm, power_of_two
from ..linalg.status import Status, first_of
from ..linalg.twofold import Twofold
from ..runtime import loops
from .equation import Equation
from .series import most_squarings

_GROWN = 30  # an entry of a power up to which its square is still accurate
_MOST_CHANGES = 40
SLOW = 13  # a loop that needs more doublings than this has a pole beyond 0.997


class Basis(NamedTuple):
    """The coordinates z = Lᵀx. A matrix in them is called local."""

    L: Array
    L_inverse: Array

    @classmethod
    def of(cls, L: Array) -> "Basis":
        return cls(L, solve_triangular(L, jnp.eye(len(L), dtype=L.dtype), lower=True))

    def local_model(self, model: Equation) -> Equation:
        A, B, Q, R, S = model
        L, inverse = self
        return Equation(mm(T(L), self.local_gain(A)), mm(T(L), B), congruence(inverse, Q), R, mm(inverse, S))

    def local_gain(self, K: Array) -> Array:
        return mm(K, T(self.L_inverse))

    def given_gain(self, K: Array) -> Array:
        return mm(K, T(self.L))

    def given_weight(self, P: Array) -> Array:
        return congruence(self.L, P)

    def given_exactly(self, P: Twofold, K: Twofold) -> tuple[Array, Array]:
        """A cost-to-go and a gain, rounded only once they are back."""
        n, back = len(self.L), twofold.product(twofold.join([P, K], 0), self.L.T)
        return twofold.product(self.L, back.map(lambda M: M[:n])).high, back.high[n:]

    def local_covariance(self, W: Array) -> Array:
        return congruence(T(self.L), W)

    def given_covariance(self, W: Array) -> Array:
        return congruence(T(self.L_inverse), W)

    def given_gradient(self, G: Array) -> Array:
        return mm(G, self.L_inverse)

    def cancellation(self, A: Array) -> Array:
        """The size of the terms that sum to the local form of the loop A."""
        return mm(abs(T(self.L)), mm(abs(A), abs(T(self.L_inverse)))).max()


class GivenBasis(NamedTuple):
    """A `Basis` that changes nothing, and costs nothing."""

    def unchanged(self, value: Any) -> Any:
        return value

    def given_exactly(self, P: Twofold, K: Twofold) -> tuple[Array, Array]:
        return P.high, K.high

    local_model = local_gain = given_gain = given_weight = unchanged
    local_covariance = given_covariance = given_gradient = unchanged


def extended(L: Array, factor: Array) -> Array:
    """L · factor, with its columns scaled to have powers of two on the diagonal."""
    L = jnp.tril(mm(L, factor))
    pivots = power_of_two(2**0.5 * abs(jnp.diagonal(L)))
    return jnp.tril(L * (pivots / jnp.diagonal(L))[None], -1) + jnp.diag(pivots)


class _Walk(NamedTuple):
    """The squares of a matrix, while they are accurate."""

    factor: Array  # of the Gramian so far
    power: Array
    squarings: Array
    status: Array  # ITERATION_LIMIT while it goes on, and INACCURATE once a power has grown


class _Search(NamedTuple):
    L: Array
    status: Array
    squarings: Array  # the most in any basis
    changes: Array


def contracting_basis(F: Twofold, L: Array) -> tuple[Array, Array]:
    """From the basis L on: one in which the loop F contracts, and OK, UNSTABLE or INACCURATE."""

    def change(search: _Search) -> _Search:
        walk = _walk(twofold.solve_lower(search.L, twofold.product(F.T, search.L)).high)
        squarings = jnp.maximum(search.squarings, walk.squarings)
        return _Search(extended(search.L, walk.factor), walk.status, squarings, search.changes + 1)

    def unfinished(search: _Search) -> Array:
        representable = epsilon(L) ** 1.5 * Basis.of(search.L).cancellation(F.high) < 1
        return (search.status == Status.INACCURATE) & (search.changes < _MOST_CHANGES) & representable

    zero = jnp.int32(0)
    found = loops.while_loop(unfinished, change, _Search(L, jnp.int32(Status.INACCURATE), zero, zero))
    # Powers that still grow after so long belong to a repeated pole on the unit circle.
    endless = (found.status == Status.INACCURATE) & (found.squarings > SLOW)
    return found.L, first_of((endless, Status.UNSTABLE), (True, found.status))


def _walk(A: Array) -> _Walk:
    n = len(A)

    def square(walk: _Walk) -> _Walk:
        power, eigenvalues = walk.power, abs(jnp.trace(walk.power))
        status = first_of(
            ((eigenvalues > n + 1) | (walk.squarings >= most_squarings(A)), Status.UNSTABLE),
            (~(abs(power).max() <= _GROWN * (1 + eigenvalues)), Status.INACCURATE),
            ((power**2).sum() > epsilon(A) ** 0.5, Status.ITERATION_LIMIT),
        )
        factor = jnp.linalg.qr(jnp.concatenate([walk.factor, mm(power, walk.factor)], 1).T, mode="r").T
        return _Walk(factor, mm(power, power), walk.squarings + 1, status)

    start = _Walk(jnp.eye(n, dtype=A.dtype), A, jnp.int32(0), jnp.int32(Status.ITERATION_LIMIT))
    return loops.while_loop(lambda walk: walk.status == Status.ITERATION_LIMIT, square, start)

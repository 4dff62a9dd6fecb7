"""Units for the states in which a matrix has no needlessly large entries.

A continuous plant in physical units can hold numbers that are many decades apart. `balance` finds powers of two
that even them out, so the change of units rounds nothing. The continuous solvers and `discretize` begin with it.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.kernels import outer, power_of_two
from ..runtime import loops

_BALANCING_SWEEPS = 60


def balance(A: Array) -> Array:
    """Units for the states, in powers of two, that give each row of A about the size of its column."""
    links = abs(A) * (1 - jnp.eye(len(A), dtype=A.dtype))

    def sweep(_: Array, unit: Array) -> Array:
        scaled = links * outer(1 / unit, unit)
        rows, columns = scaled.sum(1) + abs(jnp.diagonal(A)), scaled.sum(0) + abs(jnp.diagonal(A))
        # All states move at once, so each goes half the way.
        return unit * jnp.where((rows > 0) & (columns > 0), jnp.sqrt(jnp.sqrt(rows) / jnp.sqrt(columns)), 1)

    return power_of_two(loops.fori_loop(_BALANCING_SWEEPS, sweep, jnp.ones_like(A[0])))

"""The linear-quadratic problem that every solver works on."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..linalg import inputs
from ..linalg.kernels import T, congruence, diagonal, finite, identity, mm, mv, sum_along, symmetric


class Equation(NamedTuple):
    """x⁺ = A x + B u, with the stage cost xᵀQx + uᵀRu + 2xᵀSu. With no inputs it is a Lyapunov equation."""

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array

    @classmethod
    def without_input(cls, A: Array, Q: Array) -> "Equation":
        """Its cost-to-go solves P = Q + AᵀPA."""
        return cls(A, A[:, :0], Q, A[:0, :0], A[:, :0])

    @property
    def is_finite(self) -> Array:
        return finite(self.A + self.Q) & finite(jnp.concatenate([self.B + self.S, self.R]))

    def closed_loop(self, K: Array) -> Array:
        return self.A + mm(self.B, K)

    def stage_weight(self, K: Array) -> Array:
        """The stage cost under u = K x, as a weight on x."""
        return self.Q + mm(self.S, K) + mm(T(K), T(self.S) + mm(self.R, K))

    def curvature(self, P: Array) -> Array:
        return self.R + congruence(T(self.B), P)

    def coupling(self, P: Array) -> Array:
        return T(self.S) + mm(mm(T(self.B), P), self.A)

    def slope(self, P: Array, K: Array) -> Array:
        """E = R K + Sᵀ + BᵀPF: half the natural gradient, and zero at the optimal gain."""
        return mm(self.R, K) + T(self.S) + mm(mm(T(self.B), P), self.closed_loop(K))

    def residual(self, P: Array, K: Array) -> Array:
        """stage weight + FᵀPF − P, written in F − I so that a pole near 1 cancels nothing."""
        drift = (self.A - identity(self.A)) + mm(self.B, K)
        change = mm(P, drift)
        return symmetric(self.stage_weight(K) + change + mm(T(drift), P + change))

    def term_sizes(self, K: Array, scale: Array) -> Array:
        """For each state, the size of what is summed into the closed loop and its weight, in units of √scale.

        It is about 1 unless those sums cancel, and then it multiplies their rounding errors.
        """
        root, K, lanes = jnp.sqrt(scale), abs(K), K.ndim - 2
        loop = mv(T(abs(self.A)), root) + mv(T(K), mv(T(abs(self.B)), root))
        weight = abs(diagonal(self.Q)) + mv(T(K), jnp.sqrt(abs(diagonal(self.R)))) ** 2
        return loop / root + (weight + 2 * sum_along(abs(T(self.S)) * K, 0, lanes)) / scale


def checked_equation(A: Array, B: Array, Q: Array, R: Array, S: Array | None = None) -> Equation:
    """A user's matrices, with their shapes checked and their weights expanded."""
    A, B = inputs.system(A, B)
    n, m = B.shape
    cross = jnp.zeros_like(B) if S is None else inputs.shaped("S", S, (n, m), "the shape of B")
    return Equation(A, B, symmetric(inputs.weight_matrix("Q", Q, n)), symmetric(inputs.weight_matrix("R", R, m)), cross)

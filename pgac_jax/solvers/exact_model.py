"""An equation in twofold precision, on which the thorough solvers and the checked derivatives work.

`ExactModel` holds the matrices, and moves them to another basis with no loss. Its method `at` puts a trial
solution into the equation. The `Point` that it returns holds what a correction or a derivative needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg import twofold
from ..linalg.kernels import T, epsilon, mm, outer
from ..linalg.twofold import Twofold
from .equation import Equation


class Point(NamedTuple):
    """An equation at a trial solution. For a filter with the gain L, G and F go on with [0; −Lᵀ] and I − B Lᵀ."""

    G: Twofold  # [I; K]
    F: Twofold  # the closed loop
    residual: Twofold
    slope: Twofold  # E, which is zero at the best gain
    inverse_curvature: Twofold | None  # of R + BᵀPB, or of R in continuous time; None if the gain was given
    rounding: Array  # a weight as large as what twofold precision may have left in the residual


class ExactModel(NamedTuple):
    """An `Equation` in twofold precision, as two matrices on [x; u]."""

    dynamics: Twofold  # [A B]
    weight: Twofold  # [Q S; Sᵀ R]

    @classmethod
    def of(cls, model: Equation, low: Equation | None) -> "ExactModel":
        """`low` holds what rounding took from a model that was itself computed."""
        parts = (model, jax.tree.map(jnp.zeros_like, model) if low is None else low)
        dynamics = (jnp.concatenate([part.A, part.B], 1) for part in parts)
        weight = (jnp.block([[part.Q, part.S], [part.S.T, part.R]]) for part in parts)
        return cls(Twofold(*dynamics), Twofold(*weight))

    @property
    def rounded(self) -> Equation:
        return _blocks(self.dynamics.high, self.weight.high)

    @property
    def low(self) -> Equation:
        return _blocks(self.dynamics.low, self.weight.low)

    def local(self, L: Array, K: Twofold) -> tuple["ExactModel", Twofold]:
        """The model and a gain in the coordinates Lᵀx."""
        n, size = self.dynamics.high.shape
        whole = jnp.eye(size, dtype=L.dtype).at[:n, :n].set(L)
        rows = twofold.join(
            [twofold.product(L.T, self.dynamics), K.map(lambda K: jnp.pad(K, ((0, 0), (0, size - n))))], 0
        )
        rows = twofold.solve_lower(whole, twofold.join([rows, self.weight], 0).T).T
        weight = twofold.solve_lower(whole, rows.map(lambda M: M[size:]))
        return ExactModel(rows.map(lambda M: M[:n]), weight), rows.map(lambda M: M[n:size, :n])

    def under(self, K: Twofold) -> tuple[Twofold, Twofold, Twofold]:
        """G = [I; K], the closed loop, and the weight times G."""
        n = len(self.dynamics.high)
        G = twofold.join([jnp.eye(n, dtype=K.high.dtype), K], 0)
        both = twofold.product(twofold.join(list(self), 0), G)
        return G, both.map(lambda M: M[:n]), both.map(lambda M: M[n:])

    def scaled(self, units: Array) -> "ExactModel":
        """The model in the coordinates units · x. They are powers of two, so nothing is rounded."""
        inverse = 1 / jnp.ones_like(self.weight.high[0]).at[: len(units)].set(units)
        return ExactModel(
            self.dynamics.map(lambda M: M * outer(units, inverse)),
            self.weight.map(lambda M: M * inverse[:, None] * inverse[None]),
        )

    def at(self, P: Twofold, K: Twofold | None, continuous: bool, filtering: bool = False) -> Point:
        """The equation at the cost-to-go P, under the gain K or, if that is None, under the best gain for P."""
        Z, (n, size) = self.dynamics, self.dynamics.high.shape
        x, u, eye = slice(n), slice(n, size), jnp.eye(size, dtype=P.high.dtype)

        def padded(M: Array) -> Array:
            return jnp.pad(M, [(0, size - length) for length in M.shape])

        # [x; u]ᵀ M [x; u] is the stage cost plus the change of xᵀPx.
        PZ, sizes = twofold.product(P, Z), mm(abs(P.high), abs(Z.high))
        if continuous:
            ZP = PZ.T if size > n else twofold.product(Z.T, P)  # only a Lyapunov equation's P can be asymmetric
            M, sizes = self.weight.plus(PZ.map(padded)).plus(ZP.map(padded)), 2 * padded(sizes)
        else:
            M = self.weight.plus(twofold.product(Z.T, PZ)).minus(P.map(padded))
            sizes = mm(T(abs(Z.high)), sizes) + padded(abs(P.high))

        inverse = None
        if K is None:
            couplings = [M.part(u, x), PZ.T.part(u)] if filtering else [M.part(u, x)]
            solved = twofold.solve(M.part(u, u), twofold.join([eye[u, u], *couplings], 1))
            inverse, K = solved.map(lambda M: M[:, : size - n]), solved.map(lambda M: -M[:, size - n :])
        assert K is not None
        G = twofold.join([jnp.eye(n, K.high.shape[1], dtype=eye.dtype), K], 0)
        both = twofold.product(twofold.join([Z, M], 0), G)
        F, MG, control = both.part(x), both.part(slice(n, None), x), G.part(slice(None), x)
        if filtering:
            F = F.plus(jnp.eye(n, 2 * n, n, dtype=eye.dtype))
        # Under the best gain, the rows of M G for the inputs vanish but for rounding.
        residual = twofold.product(control.T, MG) if size > n else MG
        terms = (abs(control.high) * mm(abs(self.weight.high) + sizes, abs(control.high))).sum(0)
        return Point(G, F, residual, MG.part(u), inverse, epsilon(eye) ** 2 * jnp.diag(terms))


def _blocks(M: Array, W: Array) -> Equation:
    n = len(M)
    return Equation(M[:, :n], M[:, n:], W[:n, :n], W[n:, n:], W[:n, n:])

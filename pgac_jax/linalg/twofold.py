"""Matrices in twice the working precision, as the unevaluated sum of two.

A residual or a change of basis cancels most of its digits on a far-from-normal matrix. In this arithmetic
enough of them remain. Every product that matters is exact, so fused multiply-adds change nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..runtime import loops


class Twofold(NamedTuple):
    """high + low, where `high` is that sum rounded to the working precision."""

    high: Array
    low: Array

    def map(self, function: Callable[[Array], Array]) -> "Twofold":
        """For a function that does not round, such as a slice or a change of sign."""
        return Twofold(function(self.high), function(self.low))

    @property
    def T(self) -> "Twofold":
        return self.map(jnp.transpose)

    def part(self, *index: slice | Array) -> "Twofold":
        return self.map(lambda M: M[index])

    def negated(self) -> "Twofold":
        return self.map(jnp.negative)

    def symmetric(self) -> "Twofold":
        return self.plus(self.T).map(lambda M: M / 2)

    def plus(self, other: "Twofold | Array") -> "Twofold":
        other = exact(other)
        total = _sum(self.high, other.high)
        return _sum(total.high, total.low + (self.low + other.low))

    def minus(self, other: "Twofold | Array") -> "Twofold":
        return self.plus(exact(other).negated())


def exact(M: Twofold | Array) -> Twofold:
    return M if isinstance(M, Twofold) else Twofold(M, jnp.zeros_like(M))


def join(parts: Sequence[Twofold | Array], axis: int) -> Twofold:
    return Twofold(*(jnp.concatenate(halves, axis) for halves in zip(*map(exact, parts), strict=True)))


def times(a: Twofold | Array, b: Twofold | Array) -> Twofold:
    """The product entry by entry."""
    a, b = exact(a), exact(b)
    return _sum(*_add_product(exact(jnp.zeros_like(a.high * b.high)), a, b))


@jax.jit  # so that products of one shape share a trace
def product(A: Twofold | Array, B: Twofold | Array) -> Twofold:
    """The matrix product."""
    A, B = exact(A), exact(B)

    def add_term(total: Twofold, factors: tuple[Twofold, Twofold]) -> tuple[Twofold, None]:
        return _add_outer(total, *factors), None

    zero = jnp.zeros((A.high.shape[0], B.high.shape[1]), A.high.dtype)
    return _sum(*loops.scan(add_term, exact(zero), (A.T, B))[0])


def solve_lower(L: Array, B: Twofold | Array) -> Twofold:
    """L⁻¹B for a lower-triangular L with powers of two on its diagonal, by which division is exact."""
    pivots = jnp.diagonal(L)
    below = jnp.tril(-L / pivots[None], -1)

    def substitute(k: Array, rest: Twofold) -> Twofold:
        return _add_outer(rest, exact(below[:, k]), _sum(rest.high[k], rest.low[k]))

    return _sum(*loops.fori_loop(len(L), substitute, exact(B))).map(lambda M: M / pivots[:, None])


@jax.jit
def solve(A: Twofold | Array, B: Twofold | Array) -> Twofold:
    """The X of A X = B, by elimination with row pivoting. A may have surplus rows, if they agree with the others."""
    rows, columns = exact(A).high.shape
    index = jnp.arange(rows)

    def eliminate(k: Array, M: Twofold) -> Twofold:
        pivot = jnp.where(index >= k, abs(M.high[:, k]), -1).argmax()
        M = M.part(jnp.where(index == k, pivot, jnp.where(index == pivot, k, index)))
        row = times(M.part(k), _reciprocal(M.part(k, k)))
        cleared = _sum(*_add_outer(M, M.part(slice(None), k).negated(), row))
        return jax.tree.map(lambda M, row: M.at[k].set(row), cleared, row)

    return loops.fori_loop(columns, eliminate, join([A, B], 1)).map(lambda M: M[:columns, columns:])


def _reciprocal(a: Twofold) -> Twofold:
    guess = 1 / a.high
    one = times(a, guess)
    return _sum(guess, guess * ((1 - one.high) - one.low))


def _add_outer(total: Twofold, column: Twofold, row: Twofold) -> Twofold:
    return _add_product(total, column.map(lambda v: v[:, None]), row.map(lambda v: v[None]))


def _add_product(total: Twofold, a: Twofold, b: Twofold) -> Twofold:
    (a1, a2), (b1, b2) = _halves(a.high), _halves(b.high)
    first = _sum(total.high, a1 * b1)
    second = _sum(first.high, a1 * b2 + a2 * b1)
    return Twofold(second.high, total.low + (first.low + second.low) + (a2 * b2 + a.high * b.low + a.low * b.high))


def _halves(a: Array) -> tuple[Array, Array]:
    """Two numbers of half the digits each, whose products need no rounding (Dekker)."""
    info = jnp.finfo(a.dtype)
    upper = lax.reduce_precision(a, info.nexp, (info.nmant + 1) // 2 - 1)
    return upper, a - upper


def _sum(a: Array, b: Array) -> Twofold:
    """a + b and its rounding error (Knuth)."""
    rounded = a + b
    from_b = rounded - a
    return Twofold(rounded, (a - (rounded - from_b)) + (b - from_b))

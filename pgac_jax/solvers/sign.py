"""The continuous equation FᵀX + XF − XGX + weight = 0, by the matrix sign function in twofold precision.

The sign of a matrix has the same eigenvectors, with each eigenvalue replaced by −1 or 1 as it lies left or right of
the imaginary axis. Newton's iteration M ← (M + M⁻¹) / 2 finds it. Each step is scaled so that the fastest pole falls
on the slowest, and so a few steps serve any number of decades. X is then read from the sign of the Hamiltonian
matrix. With G = 0 the equation is Lyapunov's. This takes one problem, without lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg import twofold
from ..linalg.kernels import T, epsilon, power_of_two
from ..linalg.twofold import Twofold
from ..runtime import loops

# A pole with the damping ζ takes log₂(1 / ζ) steps, and these many more. The limit leaves ζ > ε, or about that.
_FURTHER_STEPS = 10
# The share of the way to a singular matrix that rounding may cover before a pole counts as being on the axis
_NEARLY_SINGULAR = 0.1


class Signed(NamedTuple):
    X: Twofold
    # It is 0 if F is stable and X is small, about 1 if X is as large as the distance to a solution that does not
    # stabilise, at least 2 for an unstable F with G = 0, and infinite for a pole on the imaginary axis.
    doubt: Array
    steps: Array


class _Iterate(NamedTuple):
    M: Twofold
    terms: Array  # the sizes of what was summed into M
    settled: Array  # for how many steps
    regular: Array
    steps: Array


@jax.jit
def by_sign(F: Twofold, G: Twofold | None, weight: Twofold) -> Signed:
    """The stabilising solution. Without G, it is meaningless unless F is stable."""
    n, eps = len(F.high), epsilon(F.high)
    eye = jnp.eye(2 * n, dtype=F.high.dtype)
    lower = twofold.join([jnp.zeros_like(F.high) if G is None else G, F.negated()], 1)
    hamiltonian = twofold.join([twofold.join([F.T, weight], 1), lower], 0)

    def step(now: _Iterate) -> _Iterate:
        inverse = twofold.solve(now.M, eye)
        regular = eps * (eps * now.terms * abs(T(inverse.high))).sum() < _NEARLY_SINGULAR
        ratio = jnp.sqrt(2 * _rate(inverse.high)) / jnp.sqrt(_rate(now.M.high))
        scale = power_of_two(jnp.where(jnp.isfinite(ratio), ratio, 1))
        a, b = now.M.map(lambda M: M * (scale / 2)), inverse.map(lambda M: M / (2 * scale))
        M, change = a.plus(b), a.high - b.high
        small = (_rate(change) <= eps**0.5 * _rate(M.high)) & (abs(change).max() <= eps**0.5 * abs(M.high).max())
        return _Iterate(M, abs(a.high) + abs(b.high), jnp.where(small, now.settled + 1, 0), regular, now.steps + 1)

    def unfinished(now: _Iterate) -> Array:
        # Each step squares the error, so two that change little leave twofold precision.
        return now.regular & (now.settled < 2) & (now.steps < jnp.finfo(eye.dtype).nmant + _FURTHER_STEPS)

    none = jnp.int32(0)
    last = loops.while_loop(unfinished, step, _Iterate(hamiltonian, abs(hamiltonian.high), none, none == 0, none))
    if G is None:
        X = last.M.map(lambda M: M[:n, n:] / 2)
    else:
        # The sign leaves the columns of [X; I] as they are.
        shifted = last.M.minus(eye)
        X = twofold.solve(shifted.map(lambda M: M[:, :n]), shifted.map(lambda M: -M[:, n:]))
    doubt = abs(jnp.trace(last.M.high[:n, :n]) + jnp.trace(last.M.low[:n, :n]) + n)
    return Signed(X, jnp.where(last.regular & (last.settled == 2), doubt, jnp.inf), last.steps)


def _rate(M: Array) -> Array:
    """About the largest eigenvalue's size, whatever the units of the states."""
    root = jnp.sqrt(abs(M))
    return (root * T(root)).sum()

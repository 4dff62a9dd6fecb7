"""Two ways to a gradient that need no derivation: autodiff and central differences.

Each also estimates its own error in each leaf. That tells a wrong gradient from a reference that is too blunt to
judge it, as differences are on a leaf that barely moves the cost.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .leaves import Leaves, Problem

_MARGIN = 4  # on an estimate of an error, which rests on few numbers
_NUDGES = 6  # so many, that rounding is unlikely to come out alike in all
_STEP_RATIO = 3.7  # no power of two, whose steps would all round alike
_MOST_ENTRIES = 256  # of a leaf, for differences one by one; each takes about a dozen calls of the cost
_DIRECTIONS = 32  # for a larger leaf; they give the size of an error to about a tenth
# What a function raises when a step leaves its domain
OUT_OF_DOMAIN = (ValueError, ArithmeticError, AssertionError)


class Reference(NamedTuple):
    """The gradient in one leaf."""

    value: np.ndarray
    uncertainty: float  # the norm of the error that it may have


def norm(values: Any) -> float:
    """The Euclidean norm of all the entries, safe from overflow."""
    return math.hypot(*np.ravel(values).tolist())


def by_autodiff(problem: Problem) -> list[Reference]:
    """Raises if JAX cannot differentiate the cost."""

    def scalar(leaves: Leaves) -> jax.Array:
        return jnp.asarray(problem.cost(leaves)).reshape(())

    try:
        found = (derivative := jax.grad(scalar))(problem.at)
    except ValueError:  # only forward mode passes through a while loop
        found = (derivative := jax.jacfwd(scalar))(problem.at)
    found = [np.asarray(leaf) for leaf in found]
    return list(map(Reference, found, rounding(derivative, found, problem)))


def rounding(gradient: Callable[[Leaves], Leaves], found: Leaves, problem: Problem) -> list[float]:
    """For each leaf, how far the gradient moves from `found` when the point moves in its last digits."""
    rng, moves = np.random.default_rng(0), [np.zeros(len(found))]
    for _ in range(_NUDGES):
        nudged = [
            np.asarray(leaf * (1 + problem.eps * rng.uniform(-2, 2, leaf.shape)), leaf.dtype) for leaf in problem.at
        ]
        with contextlib.suppress(*OUT_OF_DOMAIN):
            moves.append(np.array([norm(np.asarray(a) - b) for a, b in zip(gradient(nudged), found, strict=True)]))
    return list(_MARGIN * np.fmax.reduce(moves))


def by_differences(problem: Problem, index: int, autodiff: Reference | None) -> Reference:
    """In leaf number `index`.

    A large leaf is moved in a few random directions, and not entry by entry. The result is then `autodiff`, put as
    far off as the differences find it to be. Each direction moves every entry, so no wrong one escapes.
    """
    leaf = problem.at[index]
    if autodiff is None or leaf.size <= _MOST_ENTRIES or not np.isfinite(autodiff.value).all():
        units = (np.eye(1, leaf.size, k).reshape(leaf.shape) for k in range(leaf.size))
        if _must_stay_symmetric(problem, index):
            units = (np.maximum(unit, unit.T) for unit in units)
        slopes, doubts = np.array([_slope(problem, index, unit) / unit.sum() for unit in units]).T
        return Reference(slopes.reshape(leaf.shape), _MARGIN * norm(doubts))
    signs = np.random.default_rng(index).choice(np.array([-1, 1], np.int8), (_DIRECTIONS, *leaf.shape))
    slopes, doubts = np.array([_slope(problem, index, direction) for direction in signs]).T
    misses = slopes - np.tensordot(signs, autodiff.value.astype(float), leaf.ndim)
    change = np.tensordot(misses, signs, 1) / np.sqrt(_DIRECTIONS * leaf.size)
    return Reference(autodiff.value + change, _MARGIN * norm(doubts) / np.sqrt(_DIRECTIONS))


def is_symmetric(leaf: np.ndarray, eps: float) -> bool:
    return leaf.ndim == 2 and leaf.shape == leaf.T.shape and norm(leaf - leaf.T) <= len(leaf) * eps * norm(leaf)


def _must_stay_symmetric(problem: Problem, index: int) -> bool:
    """Whether the cost refuses any other matrix, as SciPy's Riccati solver does. Entries then move in pairs."""
    leaf = problem.at[index]
    if not is_symmetric(leaf, problem.eps):
        return False
    above = np.triu(np.full_like(leaf, problem.eps**0.5 * norm(leaf)), 1)
    lopsided, paired = (_cost_with(problem, index, leaf + change) for change in (above, above + above.T))
    return math.isnan(lopsided) and math.isfinite(paired)


def _cost_with(problem: Problem, index: int, leaf: np.ndarray) -> float:
    try:
        return float(np.asarray(problem.cost([*problem.at[:index], leaf, *problem.at[index + 1 :]])).item())
    except OUT_OF_DOMAIN:
        return np.nan


def _slope(problem: Problem, index: int, direction: np.ndarray) -> np.ndarray:
    """The derivative along `direction`, and its likely error."""
    size = float(abs(problem.at[index]).max()) or 1.0
    slope, doubt = _best_step(problem, index, direction, size)
    if size < 1 and not doubt <= problem.eps**0.5 * abs(slope):
        # A leaf may be small by chance, as a bias near zero is, and then needs steps larger than itself.
        wider, less = _best_step(problem, index, direction, 1.0)
        if less < doubt and abs(wider - slope) <= _MARGIN * doubt:
            slope, doubt = wider, less
    return np.array([slope, doubt])


def _best_step(problem: Problem, index: int, direction: np.ndarray, size: float) -> tuple[float, float]:
    """A large step meets curvature, and a small one rounding. This takes the step at which the slope changes least."""
    leaf, step = problem.at[index], 0.1 * size
    smallest = problem.eps**0.9 * (float(abs(leaf * direction).max()) or size)  # a few units in the last place
    best, least, last_plain, last_slope = np.nan, np.inf, np.nan, np.nan
    while step > smallest:
        above, below = (np.asarray(leaf + sign * step * direction, leaf.dtype) for sign in (1, -1))
        high, low = _cost_with(problem, index, above), _cost_with(problem, index, below)
        width = np.vdot(above.astype(float) - below, direction) / np.count_nonzero(direction)  # as it was rounded
        plain, noise = (high - low) / width, problem.eps * (abs(high) + abs(low)) / width
        slope = plain + (plain - last_plain) / (_STEP_RATIO**2 - 1)  # Richardson's extrapolation
        if (doubt := abs(slope - last_slope) + noise) < least:
            best, least = slope, doubt
        if least <= noise * _STEP_RATIO < np.inf:  # rounding alone would make the next step worse
            break
        step, last_plain, last_slope = step / _STEP_RATIO, plain, slope
    return best, least

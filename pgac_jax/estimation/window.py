"""Least squares on the latest samples alone.

Each step adds the new sample to the fit and takes the oldest out, at a cost that does not grow with the window.
Taking a sample out is a subtraction, which magnifies all earlier rounding: a little for an ordinary sample, and past
repair for a burst. The window keeps count of that as its `wear`, and fits its stored samples afresh when it is due.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.kernels import T, diagonal, epsilon, identity, largest, lift
from ..runtime.batching import anywhere, choose, where_needed
from .least_squares import LeastSquares, fit_batch, with_sample
from .transitions import Batch

_MOST_WEAR = 1e4  # roundings, by a bound that is seldom within a hundredth of being met


class Window(eqx.Module):
    """A ring of samples. A row of zeros stands for none."""

    rows: Float[Array, "length columns *lanes"]  # each holds the fields of a `Batch`, side by side
    oldest: Array
    wear: Array

    @classmethod
    def of(cls, batch: Batch, length: int) -> "Window":
        rows = _joined(*batch, axis=1)
        rows = jnp.pad(rows, [(length - len(rows), 0)] + [(0, 0)] * (rows.ndim - 1))
        return cls(rows, jnp.zeros(rows.shape[2:], jnp.uint32), jnp.zeros_like(rows[0, 0]))


def slide(
    data: LeastSquares, window: Window, x: Array, u: Array, x_next: Array, usable: Array
) -> tuple[LeastSquares, Window]:
    """The fit and the window, one sample on. Lanes whose sample is not usable stay exactly as they are."""
    n, m, new = len(x), len(u), _joined(x, u, x_next, jnp.ones_like(x[0]), axis=0)
    rows, old = _exchanged(window.rows, window.oldest, new, usable)
    added = with_sample(data, *_regression(jnp.where(usable, new, 0), n, m))

    regressor, target, weight = _regression(jnp.where(usable, old, 0), n, m)
    rest = 1 - added.leverage(regressor)  # the share of det(D Dᵀ) that remains
    safe = rest * _MOST_WEAR > 1
    moved = with_sample(added, jnp.where(safe, regressor, 0), jnp.where(safe, target, 0), weight, sign=-1)
    floor = epsilon(x) * added.weight / added.baseline[m:]
    before, after = (diagonal(each.scatter) + floor for each in (added, moved))
    growth = largest(jnp.where(after > 0, before / after, jnp.inf)) / rest
    wear = jnp.where(safe & ~moved.is_starved, (window.wear + 1) * growth, jnp.inf)

    # When one lane is due all take their turn, or some lane of a tile would be due in every step.
    due = usable & anywhere(usable & ~(wear < _MOST_WEAR))
    moved, wear = where_needed(due, lambda: _refit(added, rows, due), (moved, wear))
    oldest = jnp.where(window.oldest + 1 < len(rows), window.oldest + 1, 0)
    return choose(usable, moved, data), Window(rows, *choose(usable, (oldest, wear), (window.oldest, window.wear)))


def _refit(data: LeastSquares, rows: Array, wanted: Array) -> tuple[LeastSquares, Array]:
    """The fit to the rows, and its wear. Where they say too little, faint samples that agree with `data` join them."""
    n, m = data.B.shape[:2]

    def fit(rows: Array) -> tuple[LeastSquares, Array]:
        found, exciting = fit_batch(Batch(rows[:, m : m + n], rows[:, :m], rows[:, m + n : -1], rows[:, -1]))
        return dataclasses.replace(found, baseline=data.baseline), exciting

    def with_faint_samples() -> LeastSquares:
        sizes = jnp.sqrt(data.floor / data.baseline)[:, None]
        faint = jnp.concatenate([sizes * identity(data.factor), sizes * T(data.theta), 0 * sizes], 1)
        found, exciting = fit(jnp.concatenate([rows, faint]))
        return choose(exciting, found, data)

    found, exciting = fit(rows)
    starved = ~exciting | found.is_starved
    return where_needed(wanted & starved, with_faint_samples, found), jnp.where(
        starved, jnp.inf, jnp.zeros_like(data.weight)
    )


def _joined(x: Array, u: Array, x_next: Array, ones: Array, axis: int) -> Array:
    return jnp.concatenate([u, x, x_next, jnp.expand_dims(ones, axis)], axis)


def _regression(row: Array, n: int, m: int) -> tuple[Array, Array, Array]:
    return row[: m + n], row[m + n : -1], row[-1] ** 2


def _exchanged(rows: Array, place: Array, new: Array, wanted: Array) -> tuple[Array, Array]:
    """The rows with the new one at that place, where it is `wanted`, and the one that stood there."""
    if not place.ndim:
        old = jax.lax.dynamic_index_in_dim(rows, place, keepdims=False)
        return jax.lax.dynamic_update_index_in_dim(rows, jnp.where(wanted, new, old), place, 0), old
    index = place[None], lift(jnp.arange(rows.shape[1]), new.ndim), *jnp.indices(place.shape, sparse=True)
    old = rows.at[index].get(mode="promise_in_bounds")
    return rows.at[index].set(jnp.where(wanted, new, old), unique_indices=True), old

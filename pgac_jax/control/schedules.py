"""Settings that are a number or a function of the update count."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.inputs import Numbers
from .settings import as_tree, first_value, numbers, over_lanes, shape_of_result

Schedule: TypeAlias = Callable[[Array], Any]
Setting: TypeAlias = Array | Schedule


class InverseSqrt(eqx.Module):
    scale: Array

    def __call__(self, count: Array | int) -> Array:
        return self.scale / jnp.sqrt(jnp.asarray(count + 1, self.scale.dtype))


def inverse_sqrt(scale: Numbers) -> Schedule:
    """The schedule k ↦ scale / √(k + 1), where k counts updates from 0.

    Args:
        scale: a number, or one per input. It may be negative for `regularization` alone.

    >>> print(pg.inverse_sqrt(1.0)(3))
    0.5
    """
    return InverseSqrt(numbers("the scale of inverse_sqrt", scale, vector=True, signed=True))


def setting(name: str, value: Numbers | Schedule, vector: bool = False, signed: bool = False) -> Setting:
    """A number or a schedule. Of a schedule, only the first value can be checked."""
    if not callable(value):
        return numbers(name, value, vector, signed)
    first = value.scale if isinstance(value, InverseSqrt) else first_value(name, value)
    numbers(f"the first value of {name}", first, vector, signed)
    return as_tree(name, value)


def value_at(value: Setting, count: Array, dtype: np.dtype) -> Array:
    """A setting's value, with the lanes of `count` as its last axes."""
    if callable(value):
        return over_lanes(lambda schedule, count: jnp.asarray(schedule(count)).astype(dtype), count.ndim, value, count)
    return over_lanes(lambda number: jnp.asarray(number, dtype), count.ndim, value)


def shape_of(value: Setting) -> tuple[int, ...]:
    if not callable(value):
        return value.shape
    return shape_of_result("a schedule", value, jax.ShapeDtypeStruct((), jnp.int32)).shape

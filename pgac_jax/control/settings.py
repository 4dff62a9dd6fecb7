"""How numbers and functions are held in a controller or a plant, and read in any layout.

A constructor checks each number with `numbers`, and turns each function into a PyTree with `as_tree`. The module then
passes through `jit` and `grad`. The steps read both kinds with `over_lanes`, which serves one trial and a tile alike.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.kernels import lift
from ..runtime.batching import per_lane
from ..runtime.identity import users_code


class PerLane(eqx.Module):
    """A setting that differs from lane to lane, as under `vmap` or in a family of plants. Read it with `over_lanes`."""

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype


def over_lanes(function: Callable[..., Any], lanes: int, settings: PyTree, *signals: PyTree) -> Any:
    """`function(settings, *signals)`, written for one trial, in that many lanes. Signals have lanes; settings may.

    A user's functions are called through here alone, so every array that `function` reads must be an argument. What
    all lanes share, such as the time, goes with the settings.
    """
    function = functools.partial(users_code, function)
    leaves, structure = jax.tree.flatten(settings, lambda leaf: isinstance(leaf, PerLane))
    axes = [-1 if isinstance(leaf, PerLane) else None for leaf in leaves]
    if -1 in axes:
        values = [leaf.values if axis else leaf for leaf, axis in zip(leaves, axes, strict=True)]
        each = jax.vmap(
            lambda values, signals: function(jax.tree.unflatten(structure, values), *signals), (axes, -1), -1
        )
        return each(values, signals)
    if jax.tree.leaves(signals):
        return per_lane(lambda *signals: function(settings, *signals), lanes)(*signals)
    return jax.tree.map(lambda value: lift(value, value.ndim + lanes), function(settings, *signals))


def vector_like(setting: Array, like: Array) -> Array:
    """A number or a vector, with the entries and the dtype of the vector `like`, and ready for its lanes."""
    return over_lanes(lambda value: jnp.broadcast_to(value, like.shape[:1]).astype(like.dtype), like.ndim - 1, setting)


class Partitioned(eqx.Module):
    """Any object as a PyTree of arrays: its arrays and floats stay traceable, and the rest of it is static."""

    numbers: list[Any]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, value: Any) -> None:
        leaves, self.structure = jax.tree.flatten(value)
        traced = [eqx.is_array(leaf) or isinstance(leaf, float) for leaf in leaves]
        self.numbers = [leaf if is_traced else None for leaf, is_traced in zip(leaves, traced, strict=True)]
        self.others = tuple(None if is_traced else leaf for leaf, is_traced in zip(leaves, traced, strict=True))

    @property
    def value(self) -> Any:
        pairs = zip(self.numbers, self.others, strict=True)
        return jax.tree.unflatten(self.structure, [number if other is None else other for number, other in pairs])

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)


def as_tree(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A callable as a PyTree of arrays, so that the module around it passes through `jit` and `grad`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, but got {function!r}")
    return function if all(map(eqx.is_array_like, jax.tree.leaves(function))) else Partitioned(function)


def shape_of_result(name: str, function: Callable[..., Any], *arguments: Any) -> jax.ShapeDtypeStruct:
    """Of a user's function, which must be one that JAX can trace."""
    try:
        return jax.eval_shape(lambda *arguments: jnp.asarray(function(*arguments)), *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} is compiled, so its arguments are not plain numbers: it cannot use a Python `if`, min, max or "
            "index on them, or NumPy and math. Write jnp.where(condition, a, b) for a choice, and use jax.numpy"
        ) from error


def first_value(name: str, function: Callable[[Array], Any]) -> Any:
    """That of a user's function of the step, at 0."""
    zero = inputs.on_device(np.zeros((), int))
    shape_of_result(name, function, zero)
    return function(zero)


def numbers(name: str, value: Numbers, vector: bool = False, signed: bool = False) -> Array:
    """A number, or optionally a vector, that is finite, and unless it is `signed` not negative."""
    array = inputs.real_array(name, value)
    if array.ndim > vector:
        advice = "a number or a vector" if vector else "a single number; use jax.vmap to try several"
        raise ValueError(f"{name} has shape {array.shape}, but must be {advice}")
    if signed:
        inputs.require_finite(name, array)
    elif inputs.is_concrete(array) and not np.all(np.isfinite(array) & (np.asarray(array) >= 0)):
        raise ValueError(f"{name} must be finite and not negative, but got {array}; pass zero or a positive number")
    return stored(array)


def share(name: str, value: Numbers) -> Array:
    """A number from 0 to 1."""
    number = numbers(name, value)
    if inputs.is_concrete(number) and np.asarray(number) > 1:
        raise ValueError(f"{name} must be between 0 and 1, but got {value}")
    return number


def stored(array: inputs.AnyArray) -> Array:
    """One dtype for 1, 1.0 and np.float32(1), so that changing a number recompiles nothing."""
    return inputs.on_device(array, inputs.float_dtype())


def require_entries(name: str, shape: tuple[int, ...], size: int, each: str) -> None:
    if shape not in ((), (size,)):
        raise ValueError(f"{name} must be a number or have {size} entries, one per {each}, but has shape {shape}")

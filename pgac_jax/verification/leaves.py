"""A cost and its gradient on a PyTree, as functions of a plain list of the leaves that can vary."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..linalg import inputs

Function = Callable[..., Any]
Leaves = list[np.ndarray]


class Problem(NamedTuple):
    cost: Callable[[Leaves], Any]
    gradient: Callable[[Leaves], Leaves]
    at: Leaves
    claimed: Leaves  # the gradient there
    names: list[str]
    skipped: list[str]  # the names of the numbers that do not vary
    eps: float  # of the coarsest precision in use


def flattened(cost: Function, gradient: Function, at: PyTree, root: str = "at") -> Problem:
    """Checks what the two functions return. A leaf is named by `root` and its path, as one would index it."""
    for name, function in (("cost", cost), ("gradient", gradient)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of {root}, but got {type(function).__name__}")
    if not inputs.is_concrete(at):
        raise TypeError(f"{root} is traced, but a check needs numbers; call it outside jit, vmap and grad")
    paths, structure = jax.tree_util.tree_flatten_with_path(at)
    names, given = [root + jax.tree_util.keystr(path) for path, _ in paths], [leaf for _, leaf in paths]
    numbers = {k: inputs.floats(**{names[k]: leaf})[0] for k, leaf in enumerate(given) if _is_numeric(leaf)}
    numbers = {k: np.asarray(leaf) for k, leaf in numbers.items()}

    def tree(values: dict[int, Any]) -> PyTree:
        return structure.unflatten(_like(leaf, values[k]) if k in values else leaf for k, leaf in enumerate(given))

    def parts(values: dict[int, Any]) -> list[Any]:
        result = gradient(tree(values))
        try:
            return structure.flatten_up_to(result)
        except (ValueError, TypeError):
            found = jax.tree.structure(result)
            advice = "; for a vector or a matrix, give an array and not a list" * ("[*" in str(structure))
            raise ValueError(
                f"gradient must return the structure of {root}, {structure}, but returns {found}{advice}"
            ) from None

    def is_real(k: int) -> bool:
        """An integer counts as a real number, unless the cost needs it whole, as an index or a count."""
        if jnp.issubdtype(np.asarray(given[k]).dtype, jnp.floating):
            return True
        try:
            cost(tree({k: numbers[k]}))
        except (TypeError, IndexError, ValueError):
            return False
        return True

    reals = {k: leaf for k, leaf in numbers.items() if is_real(k)}
    first = parts(reals)
    varied = [k for k in reals if reals[k].size and not _is_left_out(first[k])]
    if not varied:
        raise ValueError(f"there is nothing to check: {root} has no real numbers for which gradient returns any")
    for k in varied:
        inputs.require_finite(names[k], reals[k])

    def picked(found: list[Any]) -> Leaves:
        return [_shaped_like(names[k], reals[k], found[k]) for k in varied]

    def cost_of(leaves: Leaves) -> Any:
        return cost(tree(dict(zip(varied, leaves, strict=True))))

    def gradient_of(leaves: Leaves) -> Leaves:
        return picked(parts(reals | dict(zip(varied, leaves, strict=True))))

    point, claimed = [reals[k] for k in varied], picked(first)
    dtypes = [each.dtype for each in (*point, *claimed, _checked_cost(cost_of(point), root))]
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating))
    skipped = [names[k] for k in numbers if k not in varied and numbers[k].size]
    return Problem(cost_of, gradient_of, point, claimed, [names[k] for k in varied], skipped, eps)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def _is_left_out(part: Any) -> bool:
    """As `equinox.filter_grad` and `jax.grad` mark a leaf that has no derivative."""
    return part is None or getattr(part, "dtype", None) == jax.dtypes.float0


def _like(given: Any, value: Any) -> Any:
    """The kind of array that the user's functions expect, as a copy, since they may write to it."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if isinstance(given, jax.Array):
        return inputs.on_device(np.asarray(value))
    return np.array(value) if isinstance(given, np.ndarray) else np.asarray(value)[()]


def _shaped_like(name: str, leaf: np.ndarray, part: Any) -> np.ndarray:
    part = np.array(inputs.real_array(f"the gradient in {name}", part))
    if part.shape != leaf.shape and not part.size == leaf.size == 1:
        advice = ", which looks like its transpose" if part.shape == leaf.shape[::-1] else ""
        raise ValueError(f"gradient must return the shape of {name}, {leaf.shape}, but returns {part.shape}{advice}")
    return part.reshape(leaf.shape)


def _checked_cost(result: Any, root: str) -> np.ndarray:
    if isinstance(result, tuple):
        raise ValueError("cost must return one number, but returns a tuple")
    value = np.asarray(inputs.real_array("what cost returns", result))
    if value.size != 1:
        raise ValueError(f"cost must return one number, but returns the shape {value.shape}")
    if not np.isfinite(value):
        raise ValueError(f"cost({root}) is {value.item()}, so it has no gradient there")
    return value

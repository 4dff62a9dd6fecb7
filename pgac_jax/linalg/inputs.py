"""From what a user typed to arrays of the right shape, or to an error that names the argument."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..runtime.effort import is_concrete

Numbers: TypeAlias = ArrayLike | Sequence[Any]
AnyArray: TypeAlias = Array | np.ndarray
Function = TypeVar("Function", bound=Callable[..., Any])


def real_array(name: str, value: Numbers) -> AnyArray:
    """`value` as an array of real numbers. What is not traced stays on the host, where it can be checked."""
    if not isinstance(value, jax.Array | np.ndarray):
        try:
            value = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        except (ValueError, TypeError):
            raise ValueError(f"{name} must be a rectangular array: give all its rows the same length") from None
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex, and only real numbers are supported; use a real realisation")
    if value.dtype.kind not in "fiub" and not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{name} must hold numbers, but got {value!r}")
    return np.asarray(value) if isinstance(value, np.ndarray) else value


def float_dtype(*values: Any) -> np.dtype:
    """The widest precision among the float arrays, within JAX's own. Lists, numbers and integers have no say."""
    sizes = [
        value.dtype.itemsize
        for value in values
        if isinstance(value, jax.Array | np.ndarray)
        and value.dtype.kind == "f"
        and not getattr(value, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) >= 8 else np.float32)


def floats(**named: Numbers | None) -> list[Any]:
    """The arguments as arrays of one float dtype; None passes through."""
    dtype = float_dtype(*named.values())
    arrays = []
    for name, value in named.items():
        ready = value is None or (isinstance(value, jax.Array | np.ndarray) and value.dtype == dtype)
        arrays.append(value if ready else real_array(name, value).astype(dtype))  # type: ignore
    return arrays


def require_finite(name: str, value: AnyArray) -> None:
    if is_concrete(value) and not np.all(np.isfinite(value)):
        raise ValueError(f"{name} holds NaN or infinity; pass finite numbers")


def whole_number(name: str, value: Any, minimum: int, maximum: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a plain integer (static under jit), but got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {value}")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, but got {value}")
    return int(value)


def shaped(name: str, value: AnyArray, shape: tuple[int, ...], meaning: str) -> Any:
    """`value` with the given shape. A number or a vector will do for a single row or column."""
    if value.shape == shape:
        return value
    if value.ndim < len(shape) and value.size == np.prod(shape) == max(shape):
        return value.reshape(shape)
    raise ValueError(f"{name} must have shape {shape}, {meaning}, but has shape {value.shape}")


def square(name: str, value: AnyArray) -> Any:
    if value.size == 1 and value.ndim < 2:
        return value.reshape(1, 1)
    if value.ndim != 2 or value.shape[0] != value.shape[1] or value.size == 0:
        advice = "; use jax.vmap for a batch" if value.ndim > 2 else ""
        raise ValueError(f"{name} must be a square matrix, but has shape {value.shape}{advice}")
    return value


def system(A: AnyArray, B: AnyArray) -> tuple[Any, Any]:
    """(A, B) as n×n and n×m matrices."""
    A = square("A", A)
    n = A.shape[0]
    if B.ndim < 2 and B.size == n:
        B = B.reshape(n, 1)
    if B.ndim != 2 or B.shape[0] != n or B.size == 0:
        raise ValueError(
            f"B must have one row per state and one column per input, but has shape {B.shape} "
            f"where A has shape {A.shape}"
        )
    return A, B


def weight_matrix(name: str, value: AnyArray, size: int) -> Any:
    """A matrix, a diagonal or a number, as a matrix."""
    if value.shape == (size, size):
        return value
    if value.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be a number, {size} diagonal entries or a matrix of shape {(size, size)}, "
            f"but has shape {value.shape}"
        )
    xp = np if isinstance(value, np.ndarray) else jnp
    return xp.diag(xp.broadcast_to(value, (size,)))


def gain_matrix(name: str, value: AnyArray, states: int, inputs: int) -> Any:
    return shaped(name, value, (inputs, states), "one row per input and one column per state")


def output_matrix(C: AnyArray, states: int) -> Any:
    return shaped("C", C, (len(C) if C.ndim == 2 else 1, states), "one column per state")


def flag(name: str, value: Any) -> bool:
    if type(value) is not bool and (not is_concrete(value) or value not in (True, False)):
        raise TypeError(f"{name} must be True or False (static under jit), but got {value!r}")
    return bool(value)


def require_key(key: Any) -> None:
    if not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), but got {key!r}")


def on_device(array: AnyArray, dtype: np.dtype | None = None) -> Array:
    """`jnp.asarray`, without the small program that it compiles for each shape."""
    if isinstance(array, np.ndarray):
        with jax.ensure_compile_time_eval():
            return jax.device_put(np.array(array, dtype))
    return jnp.asarray(array, dtype)


def broadcasting(function: Function) -> Function:
    """Let a lane's scalars broadcast against its matrices, whatever the caller's own setting."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return cast(Function, wrapped)

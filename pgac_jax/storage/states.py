"""Saved controller states: an .npz of plain arrays, with a JSON header."""

import json
import zipfile
import zlib
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..control.base import Controller
from ..control.state import State
from ..estimation.history import history_size
from ..estimation.transitions import Batch
from ..linalg.status import FLOAT64_ADVICE
from .arrays import write_arrays
from .atomic import PathLike

FORMAT = 1
_KIND = "pgac_jax state"

S = TypeVar("S", bound=State)


def save_state(path: PathLike, state: State) -> None:
    """Write the state to exactly this path, atomically and without pickle."""
    if not isinstance(state, State):
        raise TypeError(f"state must come from a controller's init or update, but got {type(state).__name__}")
    header = {"kind": _KIND, "format": FORMAT, "controller": state._origin}
    arrays: Any = {name: jax.random.key_data(leaf) if _is_key(leaf) else leaf for name, leaf in _named(state).items()}
    write_arrays(path, {"header": json.dumps(header), **arrays})


def load_state(path: PathLike, controller: Controller[S]) -> S:
    """The saved state, from which `controller` continues bit for bit.

    The controller must have the same parts, rule and sizes as the one that made the state. Its numbers,
    such as weights, steps and set points, may differ.
    """
    if not isinstance(controller, Controller):
        raise TypeError(f"controller must be an AdaptiveLQR or wrap one, but got {type(controller).__name__}")
    origin, arrays = _read(path)
    gain = next(array for name, array in arrays.items() if name.replace("inner.", "") == "gain")
    if jax.dtypes.canonicalize_dtype(gain.dtype) != gain.dtype:
        raise ValueError(f"{path} holds a float64 state, which would be rounded; {FLOAT64_ADVICE}")

    refusal = f"{path} holds the state of another controller, {origin} with a gain of shape {gain.shape[-2:]}"
    try:
        template = _template(controller, gain)
    except ValueError as error:
        raise ValueError(f"{refusal}, which does not suit this one: {error}") from None
    if template._origin != origin:
        raise ValueError(f"{refusal}, but this one is {template._origin}")
    expected = _named(template)
    shapes = {name: gain.shape[:-2] + _stored_shape(leaf) for name, leaf in expected.items()}
    if shapes != {name: array.shape for name, array in arrays.items()}:
        raise ValueError(f"{refusal}, whose rule keeps other arrays than this one's")
    leaves = [
        jax.random.wrap_key_data(jnp.asarray(arrays[name]), dtype=leaf.dtype)
        if _is_key(leaf)
        else jnp.asarray(arrays[name])
        for name, leaf in expected.items()
    ]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _read(path: PathLike) -> tuple[str, dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file) as archive:
                header = json.loads(str(archive["header"]))
                if header["kind"] != _KIND:
                    raise KeyError(header["kind"])
                if header["format"] == FORMAT:
                    arrays = {name: archive[name] for name in archive.files if name != "header"}
                    if not any(name.replace("inner.", "") == "gain" for name in arrays):
                        raise KeyError("gain")
                    return header["controller"], arrays
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError, OSError):
            raise ValueError(f"{path} is truncated, damaged, or not a file that save_state wrote") from None
    raise ValueError(f"{path} has format version {header['format']}, and this release reads {FORMAT}; upgrade pgac_jax")


def _template(controller: Controller[S], gain: np.ndarray) -> S:
    """The shapes of the state that the controller would have around this gain."""
    (m, size), lags = gain.shape[-2:], controller._lags
    outputs, samples = (size - (lags - 1) * m) // lags, 2 * (size + m + lags)
    if outputs < 1 or history_size(outputs, m, lags) != size:
        raise ValueError(f"no history of {lags} lags has {size} entries")
    matrix = controller._check(outputs, m, samples, np.zeros((m, size), gain.dtype))
    y, u = (np.zeros((samples, columns), gain.dtype) for columns in (outputs, m))
    return jax.eval_shape(lambda batch: controller._start(batch, matrix)[0], Batch(y, u, y, u[:, 0]))  # type: ignore


def _named(state: State) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in jax.tree.leaves_with_path(state)
    }


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _stored_shape(leaf: Any) -> tuple[int, ...]:
    return jax.eval_shape(jax.random.key_data, leaf).shape if _is_key(leaf) else leaf.shape

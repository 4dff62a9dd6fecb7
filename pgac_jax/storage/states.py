"""Saved controller states: an .npz of plain arrays, with a JSON header."""

import itertools
import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..atomic import PathLike
from ..control.keys import key_words
from ..control.own import Own, as_part
from ..control.part import Part, Scope
from ..control.protocol import Controller
from ..control.start_checks import checked_gain
from ..control.state import State
from ..estimation.history import history_size
from ..estimation.transitions import Batch, Transitions
from ..linalg import inputs
from ..linalg.status import FLOAT64_ADVICE
from ..rigs.wrapper import rig_of
from ..runtime.loops import is_key
from .arrays import write_arrays
from .migration import brought_up_to_date

FORMAT = 3
_KIND = "pgac_jax state"
_OWN = "a controller of the user's"
_MOST_GUESSES = 200


class _Saved(NamedTuple):
    version: int
    origin: str
    arrays: dict[str, np.ndarray]

    def named(self, field: str) -> Iterator[np.ndarray]:
        """The arrays of that name, in whichever part."""
        return (array for name, array in self.arrays.items() if name.replace("inner.", "") == field)

    @property
    def gain(self) -> np.ndarray:
        return next(self.named("gain"))


def save_state(path: PathLike, state: PyTree) -> None:
    """Write a controller's state to exactly this path, atomically and without pickle.

    Args:
        path: the file, which is replaced if it exists.
        state: from a controller's `init` or `update`.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, prior=pg.Prior(A=1.1, B=1.0))
    >>> pg.save_state("rig.state", controller.init(None))
    """
    arrays = _named(state)
    if isinstance(state, Controller) or not all(
        is_key(leaf) or np.asarray(leaf).dtype.kind in "biufc" for leaf in arrays.values()
    ):
        raise TypeError(f"state must come from a controller's init or update, but got {type(state).__name__}")
    header = {"kind": _KIND, "format": FORMAT, "controller": state.origin if isinstance(state, State) else _OWN}
    plain = {name: jax.random.key_data(leaf) if is_key(leaf) else leaf for name, leaf in arrays.items()}
    write_arrays(path, {"header": json.dumps(header), **plain})


def load_state(path: PathLike, controller: Controller) -> Any:
    """The saved state, from which `controller` continues bit for bit.

    Args:
        path: a file from `save_state`, of this release or an earlier one.
        controller: one with the same parts, rule and sizes as that which made the state. Its numbers, such as
            weights, steps and set points, may differ.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, prior=pg.Prior(A=1.1, B=1.0))
    >>> pg.save_state("rig.state", controller.init(None))
    >>> print(pg.load_state("rig.state", controller).count)
    0
    """
    part, saved = as_part(controller), _read(path)
    if any(
        jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
        for array in saved.arrays.values()
        if array.dtype.kind == "f" and array.ndim
    ):
        raise ValueError(f"{path} holds a float64 state, which would be rounded; {FLOAT64_ADVICE}")
    if saved.origin == _OWN:
        return _own_state(path, saved, controller)
    part = controller if isinstance(controller, Part) else part

    gain = saved.gain
    refusal = f"{path} holds the state of another controller, {saved.origin} with a gain of shape {gain.shape[-2:]}"
    try:
        template, scope = _template(part, gain)
    except ValueError as error:
        raise ValueError(f"{refusal}, which does not suit this one: {error}") from None
    if (origin := getattr(template, "origin", type(controller).__name__)) != saved.origin:
        raise ValueError(f"{refusal}, but this one is {origin}")
    expected, batch = _named(template), gain.shape[:-2]
    shapes = {name: batch + _stored(leaf).shape for name, leaf in expected.items()}
    blanks = {name: np.zeros(shapes[name], _stored(leaf).dtype) for name, leaf in expected.items()}
    # The next probing is all that differs between a controller with `AsNeeded` and one without.
    arrays = {name: array for name, array in saved.arrays.items() if name in expected or not _is_probing(name)}
    arrays = {name: blank for name, blank in blanks.items() if _is_probing(name)} | arrays
    arrays = brought_up_to_date(arrays, saved.version, blanks)
    if shapes != {name: array.shape for name, array in arrays.items()}:
        raise ValueError(f"{refusal}, whose rule keeps other arrays than this one's")
    state = _filled(template, arrays)
    if set(arrays) <= set(saved.arrays) or saved.version == FORMAT:
        return state
    complete = inputs.broadcasting(lambda state: rig_of(part).completed(state, scope))
    for _ in batch:
        complete = jax.vmap(complete)
    return _filled(template, _named(jax.jit(complete)(state)) | saved.arrays)


def saved_settings(path: PathLike) -> tuple[int, int, np.ndarray | None]:
    """Of a commissioned controller's saved state: the lags, the outputs, and from format 3 on `nominal_rates`."""
    saved = _read(path)
    if not (found := re.fullmatch(r"Supervised\(OutputFeedback\(.*, lags=(\d+)\)\)", saved.origin)):
        raise ValueError(f"{path} holds the state of {saved.origin}, which commission did not make; use load_state")
    (m, size), lags = saved.gain.shape[-2:], int(found[1])
    rates = next(saved.named("nominal_rates"), None)
    if rates is not None and (rates.shape[-1:] != (2,) or len(rates := np.unique(rates.reshape(-1, 2), axis=0)) != 1):
        raise ValueError(f"{path} does not hold one pair of rates, as a commissioned state does; use load_state")
    return lags, (size - (lags - 1) * m) // lags, None if rates is None else rates[0]


def _read(path: PathLike) -> _Saved:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file) as archive:
                header = json.loads(str(archive["header"]))
                if header["kind"] != _KIND:
                    raise KeyError(header["kind"])
                if header["format"] in range(1, FORMAT + 1):
                    # Under NumPy 2.0, version 1 stored an option of `savez` as one more array.
                    names = [name for name in archive.files if name not in ("header", "allow_pickle")]
                    saved = _Saved(header["format"], header["controller"], {name: archive[name] for name in names})
                    if saved.origin == _OWN or saved.gain.ndim >= 2:
                        return saved
                    raise KeyError("gain")
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            ValueError,
            TypeError,
            RuntimeError,
            OSError,
            StopIteration,
        ):
            raise ValueError(f"{path} is truncated, damaged, or not a file that save_state wrote") from None
    raise ValueError(f"{path} has format version {header['format']}, and this release reads {FORMAT}; upgrade pgac_jax")


def _template(part: Part, gain: np.ndarray) -> tuple[PyTree, Scope]:
    """The shapes of the state that the controller would have around this gain."""
    (m, size), lags = gain.shape[-2:], part.depth
    outputs, samples = (size - (lags - 1) * m) // lags, 2 * (size + m + lags)
    if outputs < 1 or history_size(outputs, m, lags) != size:
        raise ValueError(f"no history of {lags} lags has {size} entries")
    matrix, scope = (
        checked_gain(part, outputs, m, samples, np.zeros((m, size), gain.dtype)),
        Scope(outputs, thorough=False),
    )
    y, u = (np.zeros((samples, columns), gain.dtype) for columns in (outputs, m))
    start = inputs.broadcasting(lambda batch, gain: part.start(batch, gain, key_words(None), scope)[0])
    return jax.eval_shape(start, Batch(y, u, y, u[:, 0]), matrix), scope  # type: ignore


def _own_state(path: PathLike, saved: _Saved, controller: Controller) -> PyTree:
    """The file has only arrays, so the tree around them comes from `init`, on made-up data of sizes that fit."""
    stored, rng = {name: array.shape for name, array in saved.arrays.items()}, np.random.default_rng(0)
    if isinstance(as_part(controller), Own):
        for samples, n, m in itertools.islice(_guesses(saved, controller), _MOST_GUESSES):
            data = Transitions(*(rng.normal(size=(samples, size)) for size in (n, m, n)))
            for gain in (None, jnp.zeros((m, n))):
                try:
                    template = controller.init(data, gain)
                except (TypeError, ValueError, IndexError, AttributeError, np.linalg.LinAlgError):
                    continue
                if {name: _stored(leaf).shape for name, leaf in _named(template).items()} == stored:
                    return _filled(template, saved.arrays)
    raise ValueError(f"{path} holds the state of another controller, with the arrays {stored}")


def _guesses(saved: _Saved, controller: Any) -> Iterator[tuple[int, int, int]]:
    """Numbers of samples, states and inputs: those that the weights give, or that occur in the arrays' shapes."""
    sizes = sorted({1, *(size for array in saved.arrays.values() for size in array.shape if size)})
    sizes += sorted({b - a for a, b in itertools.combinations(sizes, 2)} - set(sizes))
    states, ms = (np.shape(weight)[:1] or sizes for weight in (controller.Q, controller.R))
    return itertools.product([4 * max(*states, *ms) + 20, *sizes], states, ms)


def _filled(template: PyTree, arrays: dict[str, np.ndarray]) -> PyTree:
    def leaf(name: str, like: Any) -> Any:
        array = jnp.asarray(arrays[name])
        return jax.random.wrap_key_data(array, impl=_generator(like)) if is_key(like) else array

    return jax.tree.unflatten(jax.tree.structure(template), [leaf(*item) for item in _named(template).items()])


def _generator(like: Any) -> Any:
    found = []
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), like)
    return found[0]


def _named(state: PyTree) -> dict[str, Any]:
    names = (
        (jax.tree_util.keystr(path, simple=True, separator="."), leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
    )
    # The archive keeps a few names for itself.
    return {f".{name}" if name in ("", "header", "file", "allow_pickle") else name: leaf for name, leaf in names}


def _is_probing(name: str) -> bool:
    return name.replace("inner.", "") == "probing"


def _stored(leaf: Any) -> Any:
    return jax.eval_shape(jax.random.key_data if is_key(leaf) else jnp.asarray, leaf)

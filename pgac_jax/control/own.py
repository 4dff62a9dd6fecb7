"""A user's controller as a part. Its mistakes show while it is traced, and are named here."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..estimation.least_squares import LeastSquares, add_sample, fit_batch, is_usable, sanitised
from ..estimation.transitions import Batch, Transitions
from ..linalg import inputs
from ..linalg.status import Status, first_of
from ..runtime.batching import choose
from ..runtime.loops import is_key
from .keys import Words, as_key
from .live import LiveController
from .part import Draw, Part, Scope
from .protocol import Controller, UpdateInfo
from .settings import Partitioned, over_lanes
from .state import State
from .weights import checked_weight, weight_matrices


def as_part(controller: Controller, with_model: bool = False) -> Part:
    """With `with_model`, the part's state is a `State`: the wrappers need a model of the plant."""
    if not isinstance(controller, Controller):
        raise TypeError(f"controller must be a Controller, such as AdaptiveLQR, but got {type(controller).__name__}")
    if all(getattr(type(controller), name) is getattr(LiveController, name) for name in ("act", "update")):
        return controller  # type: ignore
    return Modelled(Own(controller)) if with_model else Own(controller)


def gain_of(state: PyTree) -> Array | None:
    return state.get("gain") if isinstance(state, dict) else getattr(state, "gain", None)


class Own(Part[PyTree]):
    """Runs `init`, `act` and `update` in each lane."""

    partitioned: Partitioned

    def __init__(self, controller: Controller) -> None:
        for name in "QR":
            if not hasattr(controller, name):
                raise TypeError(f"{type(controller).__name__} needs the fields Q and R, which define its cost")
            checked_weight(name, getattr(controller, name))
        self.partitioned = Partitioned(controller)

    @property
    def learner(self) -> Controller:
        return self.partitioned.value

    def check(self, outputs: int, states: int, m: int) -> None:
        jax.eval_shape(lambda part: part.weights(outputs, m, inputs.float_dtype(), 0), self)

    def weights(self, outputs: int, m: int, dtype: np.dtype, lanes: int) -> tuple[Array, Array]:
        return over_lanes(
            lambda partitioned: weight_matrices(partitioned.value.Q, partitioned.value.R, outputs, m, dtype),
            lanes,
            self.partitioned,
        )

    def samples_needed(self, states: int, m: int) -> int:
        return 0

    def gain_in_force(self, state: PyTree) -> Array | None:
        return gain_of(state)

    def start(self, batch: Batch, gain: Array | None, words: Words, scope: Scope) -> tuple[PyTree, Array]:
        def init(controller: Any, signals: tuple[Array, ...], gain: Array | None, words: Array) -> PyTree:
            options = {"key": as_key(words)} if _takes(controller.init, "key") else {}
            state = controller.init(Transitions(*signals), gain, **options)
            state = jax.tree.map(lambda leaf: _as_array(controller, "init", leaf), state)
            found = gain_of(state)
            if found is not None and jnp.shape(found) != shape:
                raise ValueError(
                    f"the gain from {type(controller).__name__}.init must have shape {shape}, one row per input "
                    f"and one column per state, but has shape {jnp.shape(found)}"
                )
            return state

        lanes, shape = words.shape[1:], (batch.u.shape[1], batch.x.shape[1])
        gain = None if gain is None else jnp.broadcast_to(gain, gain.shape[:2] + lanes)
        return self._each(init, scope, batch.x.sum(0), batch[:3], gain, words), jnp.zeros(lanes, jnp.int32)

    def command(self, state: PyTree, x: Array, draw: Draw, scope: Scope) -> Array:
        m = len(draw.normal)

        def act(controller: Any, state: PyTree, x: Array, words: Array) -> Array:
            u = controller.act(state, x, as_key(words))
            if u is None or jnp.shape(u) != (m,):
                found = "None" if u is None else f"shape {jnp.shape(u)}"
                raise ValueError(f"{type(controller).__name__}.act must return an input of shape {(m,)}, not {found}")
            return jnp.asarray(u, x.dtype)

        return self._each(act, scope, x, state, x, draw.words)

    def learn(
        self, state: PyTree, x: Array, u: Array, x_next: Array, active: Array, scope: Scope
    ) -> tuple[PyTree, UpdateInfo]:
        def update(controller: Any, state: PyTree, sample: tuple[Array, ...], active: Array) -> tuple[PyTree, Array]:
            can_pause = _takes(controller.update, "learn")
            result = controller.update(state, *sample, **({"learn": active} if can_pause else {}))
            if type(result) is not tuple or len(result) != 2:
                raise TypeError(f"{type(controller).__name__}.update must return (state, info); info may be None")
            new = _like(controller, result[0], state)
            return new if can_pause else choose(active, new, state), jnp.int32(getattr(result[1], "status", Status.OK))

        # It never sees a bad sample, which would spoil its state or its derivatives.
        usable = is_usable(x, u, x_next)
        sample = tuple(jnp.where(usable, signal, 0) for signal in (x, u, x_next))
        new, status = self._each(update, scope, x, state, sample, active & usable)
        status = first_of((~usable, Status.BAD_SAMPLE), (True, status))
        return choose(usable, new, state), UpdateInfo(status, jnp.full_like(x[0], jnp.nan))

    def _each(self, method: Callable[..., PyTree], scope: Scope, x: Array, *signals: PyTree) -> PyTree:
        size, dtype = len(x), x.dtype

        def call(partitioned: Partitioned, *signals: PyTree) -> PyTree:
            controller = partitioned.value
            if size > scope.outputs:  # its Q refers to the outputs, and it sees their history
                Q = inputs.weight_matrix("Q", jnp.asarray(controller.Q, dtype), scope.outputs)
                controller = eqx.tree_at(lambda c: c.Q, controller, jnp.pad(Q, (0, size - scope.outputs)))
            with jax.default_matmul_precision("highest"):
                return method(controller, *signals)

        return over_lanes(call, x.ndim - 1, self.partitioned, *signals)


class ModelledState(State):
    own: PyTree
    gain: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    data: LeastSquares  # pyright: ignore[reportIncompatibleMethodOverride]
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    name: str = eqx.field(static=True)

    @property
    def origin(self) -> str:
        return self.name


class Modelled(Part[ModelledState]):
    """A user's controller, with a least-squares model kept beside it. Without a gain of its own, it counts as zero."""

    own: Own

    @property
    def learner(self) -> Controller:
        return self.own.learner

    def check(self, outputs: int, states: int, m: int) -> None:
        self.own.check(outputs, states, m)

    def weights(self, outputs: int, m: int, dtype: np.dtype, lanes: int) -> tuple[Array, Array]:
        return self.own.weights(outputs, m, dtype, lanes)

    def gain_in_force(self, state: ModelledState) -> Array | None:
        return gain_of(state.own)

    def start(self, batch: Batch, gain: Array | None, words: Words, scope: Scope) -> tuple[ModelledState, Array]:
        (own, _), (data, exciting) = self.own.start(batch, gain, words, scope), fit_batch(batch, scope.redundant)
        zero, name = jnp.zeros_like(data.B.swapaxes(0, 1)), type(self.learner).__name__
        state = ModelledState(own, zero, data, jnp.zeros(exciting.shape, int), name)
        return _with_own(state, own), first_of((~exciting, Status.LOW_EXCITATION))

    def command(self, state: ModelledState, x: Array, draw: Draw, scope: Scope) -> Array:
        return self.own.command(state.own, sanitised(x), draw, scope)

    def learn(
        self, state: ModelledState, x: Array, u: Array, x_next: Array, active: Array, scope: Scope
    ) -> tuple[ModelledState, UpdateInfo]:
        own, info = self.own.learn(state.own, x, u, x_next, active, scope)
        learning = active & is_usable(x, u, x_next)
        data = add_sample(state.data, x, u, x_next, learning, jnp.ones_like(x[0]))
        return _with_own(dataclasses.replace(state, data=data, count=state.count + learning), own), info


def _with_own(state: ModelledState, own: PyTree) -> ModelledState:
    gain = gain_of(own)
    return dataclasses.replace(state, own=own, gain=state.gain if gain is None else gain.astype(state.gain.dtype))


def _takes(method: Callable[..., Any], name: str) -> bool:
    return name in inspect.signature(method).parameters


def _as_array(controller: Controller, method: str, leaf: Any) -> Array:
    if not (eqx.is_array_like(leaf) or is_key(leaf)):
        raise TypeError(
            f"the state from {type(controller).__name__}.{method} must be a PyTree of arrays, such as a NamedTuple "
            f"or an equinox.Module, but holds a {type(leaf).__name__}"
        )
    # Strong dtypes, or the first update would change them
    return leaf if is_key(leaf) else jnp.asarray(leaf, jnp.result_type(leaf))


def _like(controller: Controller, new: PyTree, old: PyTree) -> PyTree:
    """The new state, which must have the old one's structure, shapes and kinds of number."""
    fault = f"{type(controller).__name__}.update must return a state like the one that it was given, but"
    if jax.tree.structure(new) != jax.tree.structure(old):
        raise ValueError(f"{fault} its structure changed from {jax.tree.structure(old)} to {jax.tree.structure(new)}")

    def matched(path: Any, new: Any, old: Array) -> Array:
        new, name = _as_array(controller, "update", new), f"state{jax.tree_util.keystr(path)}"
        if new.shape != old.shape:
            raise ValueError(f"{fault} {name} changed shape from {old.shape} to {new.shape}")
        if new.dtype != old.dtype and (is_key(old) or not np.can_cast(new.dtype, old.dtype, "same_kind")):
            raise ValueError(f"{fault} {name} changed dtype from {old.dtype} to {new.dtype}")
        return new if is_key(old) else new.astype(old.dtype)

    return jax.tree.map_with_path(matched, new, old)

"""A part's steps as the calls of a live loop: `init`, `act` and `update`, checked and compiled.

Each call checks its arguments, and then runs one compiled program. So a plain Python loop around them is fast:

    state = controller.init(data)
    u = controller.act(state, x, key)
    state, info = controller.update(state, x, u, x_next)
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..estimation.transitions import Batch, Transitions, checked_batch
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.status import Status, is_inaccurate
from ..runtime.compilation import Jitted
from ..runtime.effort import with_least_effort
from ..runtime.live_program import LiveProgram
from .keys import key_words
from .part import Draw, Part, S, Scope
from .protocol import Controller, UpdateInfo
from .start_checks import check_rows, check_sign, checked_gain, start_failure

Method = TypeVar("Method", bound=Callable[..., Any])

_FEW = 200_000  # numbers to fit, up to which optimising the code takes longer than it saves


class StateSpace(NamedTuple):
    """s⁺ = A s + B y and u = C s + D y, in deviations from a steady state."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


class _QuickMethod:
    """Binds a method as a PyTree, as equinox does, but in 2 µs where equinox takes 40."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self.function
        bound = jax.tree_util.Partial(self.function, instance)
        bound.__doc__ = self.function.__doc__
        return bound


def _quick_method(function: Method) -> Method:
    return cast(Method, _QuickMethod(function))


class LiveController(Part[S], Controller):
    """A built-in controller."""

    def init(self, data: Transitions | None, gain: Numbers | None = None, *, key: PRNGKeyArray | None = None) -> S:
        """Fit the offline data, and start from `gain` (u = K x) or else from the fit's Riccati gain.

        With a prior, `data` may be None. `key` seeds a rule's random numbers. Under `jit`, data that cannot
        start the controller give a gain and inputs of NaN instead of an error.
        """
        batch = self.no_data() if data is None else checked_batch(data)
        check_rows(self, batch)
        matrix = checked_gain(self, batch.x.shape[1], batch.u.shape[1], len(batch.x), gain)
        return first_state(self, batch, matrix, Scope(batch.x.shape[1]), key)

    @_quick_method
    def act(self, state: S, x: Numbers, key: PRNGKeyArray, fallback: Numbers | None = None) -> Array:
        """The input for the reading `x`, with probing noise drawn from `key`. It is finite whatever the reading.

        `fallback` is the input that an existing controller would apply now, for `Supervised` to use.
        """
        inputs.require_key(key)
        return _act(self, state, _array("x", x), key, None if fallback is None else _array("fallback", fallback))

    @_quick_method
    def update(self, state: S, x: Numbers, u: Numbers, x_next: Numbers, learn: Any = True) -> tuple[S, UpdateInfo]:
        """Add a sample, with `u` as it was really applied, and take one step on the new data.

        With `learn=False` the model and the gain stay as they are, while any history and offset go on.
        """
        sample = _array("x", x), _array("u", u), _array("x_next", x_next)
        return _update(self, state, *sample, _flag(learn) if type(learn) in (bool, np.bool_) else learn)

    def to_statespace(self, state: S) -> StateSpace:
        """The learnt controller from y to u, frozen, and without probing or limits: `control.ss(*matrices, dt)`."""
        D = np.asarray(state.gain)
        return StateSpace(D[:0, :0], D[:0], D[:, :0], D)

    def with_setpoint(self, setpoint: Any) -> Self:
        """The same controller with another set point. The state carries over, and nothing is compiled again."""
        raise TypeError(f"{type(self).__name__} has no set point; wrap it in Tracking")

    def no_data(self) -> Batch:
        raise TypeError("data must be Transitions(x, u, x_next); only a controller with a prior can start from None")

    def command_beside(self, state: S, x: Array, draw: Draw, fallback: Array, scope: Scope) -> Array:
        raise TypeError(f"{type(self).__name__} cannot use a fallback; wrap it in Supervised")


def first_state(part: Part[S], batch: Batch, gain: Array | None, scope: Scope, key: PRNGKeyArray | None = None) -> S:
    """The first state, or outside `jit` an error that says why there is none."""
    if key is not None:
        inputs.require_key(key)

    def start(*arguments: Any, thorough: bool) -> tuple[S, Array]:
        use = "rare" if (batch.x.size + batch.u.size) * part.depth <= _FEW else "single"
        return _start(use, *arguments, scope=scope._replace(thorough=thorough))

    state, status = with_least_effort(start, lambda found: is_inaccurate(found[1]), (part, batch, gain, key))
    if inputs.is_concrete(status):
        if np.asarray(status) != Status.OK:
            raise ValueError(start_failure(Status(int(status)), batch.x.dtype))
        if gain is not None:
            check_sign(gain, state.A, state.B, "the model fitted to the data")
    return state


def scope_of(part: Part[S], state: S) -> Scope:
    m, size = state.gain.shape
    return Scope((size - (part.depth - 1) * m) // part.depth)


def _array(name: str, value: Numbers) -> Any:
    # Arrays are checked once, while tracing, which keeps a live step short.
    return value if type(value) is np.ndarray and value.dtype.kind == "f" else inputs.real_array(name, value)


@functools.cache
def _flag(value: bool) -> Array:
    """On the device, where sending it would take a twentieth of a live step."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.bool_(value))


def _vector(name: str, value: Array, size: int, state: Any) -> Array:
    return inputs.shaped(name, value, (size,), "as in the offline data").astype(state.gain.dtype)


@Jitted
def _start(part: Part[S], batch: Batch, gain: Array | None, key: PRNGKeyArray | None, scope: Scope) -> tuple[S, Array]:
    state, status = part.start(batch, gain, key_words(key), scope)
    failed = state.with_gain(jnp.full_like(state.gain, jnp.nan))
    return jax.tree.map(
        lambda good, bad: good if good is bad else jnp.where(status == Status.OK, good, bad), state, failed
    ), status


@functools.partial(LiveProgram, has_doubts=False)
def _act(
    part: LiveController[S], state: S, x: Array, key: PRNGKeyArray, fallback: Array | None, thorough: bool
) -> tuple[Array, None]:
    scope, m = scope_of(part, state), len(state.gain)
    x, draw = (
        _vector("x", x, scope.outputs, state),
        Draw(jax.random.normal(key, (m,), state.gain.dtype), key_words(key)),
    )
    if fallback is None:
        return part.command(state, x, draw, scope), None
    return part.command_beside(state, x, draw, _vector("fallback", fallback, m, state), scope), None


@LiveProgram
def _update(
    part: Part[S], state: S, x: Array, u: Array, x_next: Array, learn: Array, thorough: bool
) -> tuple[tuple[S, UpdateInfo], Array]:
    scope = scope_of(part, state)._replace(thorough=thorough)
    x, x_next = _vector("x", x, scope.outputs, state), _vector("x_next", x_next, scope.outputs, state)
    active = inputs.shaped("learn", jnp.asarray(learn, bool), (), "True or False")
    state, info = part.learn(state, x, _vector("u", u, len(state.gain), state), x_next, active, scope)
    return (state, info), jnp.isnan(state.gain[0, 0])

"""The interface between the built-in controllers, their wrappers and the engine.

A part's steps take lanes and check nothing: `start`, then `command` and `learn` in turn. The rest are questions
that a wrapper or the engine may ask, with the answers of a plain state feedback as defaults. `init`, `act` and
`update` are those same steps for a live loop, checked and compiled.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..estimation.history import history_size
from ..estimation.transitions import Batch, Transitions, checked_batch
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.kernels import mm, mv
from ..linalg.status import Status
from ..runtime.compilation import Jitted
from ..runtime.effort import is_inaccurate, with_least_effort
from .keys import Words, key_words
from .live import TwoEfforts
from .protocol import Controller, UpdateInfo
from .start_checks import check_sign, start_failure

S = TypeVar("S", bound=Any)
Method = TypeVar("Method", bound=Callable[..., Any])

_FEW = 200_000  # numbers to fit, up to which optimising the code takes longer than it saves


class Scope(NamedTuple):
    """What is fixed while a part is traced."""

    outputs: int  # the leading entries of x that are readings; any others are their history
    thorough: bool = True  # if not, a step that needs the thorough solvers leaves a gain of NaN, for good
    redundant: bool = False  # whether entries of x may be combinations of one another


class Draw(NamedTuple):
    """A step's random numbers."""

    normal: Array  # one per input
    words: Words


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


class Part(Controller, Generic[S]):
    """A built-in controller. Its `init`, `act` and `update` compile themselves, so a plain Python loop is fast."""

    def init(self, data: Transitions | None, gain: Numbers | None = None, *, key: PRNGKeyArray | None = None) -> S:
        """Fit the offline data, and start from `gain` (u = K x) or else from the fit's Riccati gain.

        With a prior, `data` may be None. `key` seeds a rule's random numbers. Under `jit`, data that cannot
        start the controller give a gain and inputs of NaN instead of an error.
        """
        batch = self.no_data() if data is None else checked_batch(data)
        matrix = self.checked_gain(batch.x.shape[1], batch.u.shape[1], len(batch.x), gain)
        return started(self, batch, matrix, Scope(batch.x.shape[1]), key)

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
        theta, active = state.data.theta, _flag(learn) if type(learn) in (bool, np.bool_) else learn
        sizes = theta.shape, theta.dtype, *(signal.dtype for signal in sample)
        return _update(sizes, self, state, *sample, active)

    def to_statespace(self, state: S) -> StateSpace:
        """The learnt controller from y to u, frozen, and without probing or limits: `control.ss(*matrices, dt)`."""
        return StateSpace(*map(np.asarray, _realise(self, state)))

    # The steps

    @abc.abstractmethod
    def start(self, batch: Batch, gain: Array | None, words: Words, scope: Scope) -> tuple[S, Array]:
        """A finite first state, and a status that says whether it means anything."""

    @abc.abstractmethod
    def command(self, state: S, x: Array, draw: Draw, scope: Scope) -> Array: ...

    @abc.abstractmethod
    def learn(self, state: S, x: Array, u: Array, x_next: Array, active: Array, scope: Scope) -> tuple[S, UpdateInfo]:
        """Lanes that are not `active` keep their model and gain."""

    def command_beside(self, state: S, x: Array, draw: Draw, fallback: Array, scope: Scope) -> Array:
        raise TypeError(f"{type(self).__name__} cannot use a fallback; wrap it in Supervised")

    # Before tracing

    @abc.abstractmethod
    def check(self, outputs: int, states: int, m: int) -> None:
        """Raise if the settings do not suit these sizes. `states` counts the outputs and any history."""

    def checked_gain(self, outputs: int, m: int, samples: int, gain: Numbers | None) -> Array | None:
        self.check(outputs, outputs, m)
        if samples < (needed := self.samples_needed(outputs, m)):
            sizes = f"{self.depth} lags" if self.depth > 1 else f"{outputs} states and {m} inputs"
            raise ValueError(
                f"too few offline samples: {sizes} need at least {needed}, but the data hold {samples}; record more "
                f"(offline_steps in a simulation), with time on the first axis{', or lower lags' * (self.depth > 1)}"
            )
        if gain is None:
            return None
        matrix = inputs.gain_matrix("gain", inputs.real_array("gain", gain), history_size(outputs, m, self.depth), m)
        inputs.require_finite("gain", matrix)
        return matrix

    def samples_needed(self, states: int, m: int) -> int:
        return states + m

    def require_innermost(self, wrapper: str) -> None:
        """Raise if this part reads the plant itself, and so cannot take its x from that wrapper."""

    def known_gain(self, outputs: int, m: int) -> Array | None:
        """A gain that is known to stabilise the plant."""
        return None

    def no_data(self) -> Batch:
        raise TypeError("data must be Transitions(x, u, x_next); only a controller with a prior can start from None")

    @property
    def depth(self) -> int:
        """How many past readings the gain acts on."""
        return 1

    @property
    def learner(self) -> Controller:
        """The controller inside any wrappers."""
        return self

    def with_setpoint(self, setpoint: Any) -> Self:
        """The same controller with another set point. The state carries over, and nothing is compiled again."""
        raise TypeError(f"{type(self).__name__} has no set point; wrap it in Tracking")

    # Questions

    @abc.abstractmethod
    def weights(self, outputs: int, m: int, dtype: np.dtype, lanes: int) -> tuple[Array, Array]:
        """Q and R as matrices, ready for that many lanes."""

    def gain_in_force(self, state: S) -> Array | None:
        return state.gain

    def is_in_control(self, state: S) -> Array | bool:
        """Whether the learnt controller alone sets the input."""
        return True

    def limit(self, u: Array, state: S | None = None) -> Array:
        """The nearest input that is allowed: at any time, or after this state."""
        return u

    def target(self, state: S, scope: Scope) -> Array | None:
        """The set point, if there is one, with NaN for an output that is free."""
        return None

    def features(self, state: S, x: Array, scope: Scope) -> Array:
        """What the gain multiplies."""
        return x

    def probe(self, state: S, draw: Draw) -> Array:
        """The noise that `command` adds."""
        return jnp.zeros_like(draw.normal)

    def forecast(self, state: S, x: Array, u: Array, scope: Scope) -> tuple[Array, Array]:
        """The mean and the variance of the next reading."""
        regressor = jnp.concatenate([u, x])
        variance = state.data.noise_variance * (1 + state.data.leverage(regressor))
        return mv(state.data.theta, regressor)[: scope.outputs], variance[: scope.outputs]

    def memory(self, m: int, scope: Scope) -> int:
        """The size of the frozen controller's state."""
        return 0

    def respond(self, state: S, memory: Array, x: Array, scope: Scope) -> tuple[Array, Array]:
        """The frozen controller's input and next memory, as linear maps: each column is one case."""
        return mm(cast(Array, self.gain_in_force(state)), x), memory

    def completed(self, state: S, scope: Scope) -> S:
        """The state, with all that follows from its other fields worked out afresh."""
        return state


def started(part: Part[S], batch: Batch, gain: Array | None, scope: Scope, key: PRNGKeyArray | None = None) -> S:
    """The first state, or outside `jit` an error that says why there is none."""
    if key is not None:
        inputs.require_key(key)

    def start(*arguments: Any, thorough: bool) -> tuple[S, Array]:
        use = "once" if (batch.x.size + batch.u.size) * part.depth <= _FEW else "single"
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


@jax.jit
@inputs.broadcasting
def _act(part: Part[S], state: S, x: Array, key: PRNGKeyArray, fallback: Array | None) -> Array:
    scope, m = scope_of(part, state), len(state.gain)
    x, draw = (
        _vector("x", x, scope.outputs, state),
        Draw(jax.random.normal(key, (m,), state.gain.dtype), key_words(key)),
    )
    if fallback is None:
        return part.command(state, x, draw, scope)
    return part.command_beside(state, x, draw, _vector("fallback", fallback, m, state), scope)


@TwoEfforts
def _update(
    part: Part[S], state: S, x: Array, u: Array, x_next: Array, learn: Array, thorough: bool
) -> tuple[tuple[S, UpdateInfo], Array]:
    scope = scope_of(part, state)._replace(thorough=thorough)
    x, x_next = _vector("x", x, scope.outputs, state), _vector("x_next", x_next, scope.outputs, state)
    active = inputs.shaped("learn", jnp.asarray(learn, bool), (), "True or False")
    state, info = part.learn(state, x, _vector("u", u, len(state.gain), state), x_next, active, scope)
    return (state, info), jnp.isnan(state.gain[0, 0])


@jax.jit
@inputs.broadcasting
def _realise(part: Part[S], state: S) -> tuple[Array, ...]:
    scope = scope_of(part, state)
    size = part.memory(len(state.gain), scope)
    basis = jnp.eye(size + scope.outputs, dtype=state.gain.dtype)
    u, memory = part.respond(state, basis[:size], basis[size:], scope)
    return memory[:, :size], memory[:, size:], u[:, :size], u[:, size:]

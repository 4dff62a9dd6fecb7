"""Plants: x⁺ = f(x, u, t) + w, measured as y = h(x) + v."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..control.settings import (
    as_tree,
    first_value,
    numbers,
    over_lanes,
    require_entries,
    shape_of_result,
    stored,
    vector_like,
)
from ..linalg import inputs
from ..linalg.inputs import Numbers, whole_number
from ..linalg.kernels import mv

Noise = Callable[[PRNGKeyArray, Array, Array], Array]
Load = Callable[[Array], Array]
Fault = Callable[[Array, Array, Array], Array]


class Plant(eqx.Module):
    """What a simulation needs of a plant. Its methods accept lanes."""

    is_called_directly: ClassVar[bool] = True

    noise_std: Array
    sensor_std: Array | None
    noise: Noise | None
    quantization: Array | None
    load: Array | Load | None
    fault: Fault | None
    delay: int = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @abc.abstractmethod
    def move(self, x: Array, u: Array, t: Array) -> Array: ...

    @abc.abstractmethod
    def measure(self, x: Array) -> Array: ...

    @property
    def changes(self) -> bool:
        """Whether it is linear, with matrices that depend on the time."""
        return False

    @property
    def has_plain_noise(self) -> bool:
        """Whether white Gaussian noise is all that disturbs it, so that the optimal mean cost is known."""
        return self.noise is None and self.load is None

    def loaded(self, u: Array, t: Array) -> Array:
        if self.load is None:
            return u
        m, dtype = len(u), u.dtype

        def value(timed: tuple[Any, Array]) -> Array:
            load, t = timed
            return jnp.broadcast_to(jnp.asarray(load(t) if callable(load) else load, dtype), m)

        return u + over_lanes(value, u.ndim - 1, (self.load, t))

    def sensed(self, x: Array, normal: Array, previous: Array, t: Array) -> Array:
        """The reading at time t."""
        y = self.measure(x)
        if self.sensor_std is not None:
            y += vector_like(self.sensor_std, y) * normal
        if self.quantization is not None:
            step = vector_like(self.quantization, y)
            rounded = jnp.where(step > 0, step * jnp.round(y / jnp.where(step > 0, step, 1)), y)
            # Its own derivative is zero, which would hide the feedback from a gradient.
            y = jax.lax.stop_gradient(rounded) + (y - jax.lax.stop_gradient(y))
        if self.fault is not None:
            y = call_at(t, self.fault, y, y, previous)
        return y

    def _set_rig(
        self, delay: int, quantization: Numbers | None, load: Numbers | Load | None, fault: Fault | None
    ) -> None:
        self.delay = whole_number("delay", delay, 0)
        self.quantization = None if quantization is None else numbers("quantization", quantization, vector=True)
        self.fault = None if fault is None else as_tree("fault", fault)
        if callable(load):
            self.load = as_tree("load", load)
        else:
            self.load = None if load is None else stored(inputs.real_array("load", load))

    def _set_noise(self, noise_std: Numbers, sensor_std: Numbers | None, noise: Noise | None) -> None:
        self.noise_std = numbers("noise_std", noise_std, vector=True)
        self.sensor_std = None if sensor_std is None else numbers("sensor_std", sensor_std, vector=True)
        self.noise = None if noise is None else as_tree("noise", noise)

    def __check_init__(self) -> None:
        n, m, p = self.sizes
        t, y = jax.ShapeDtypeStruct((), jnp.int32), jax.ShapeDtypeStruct((p,), self.dtype)
        if self.load is not None:
            load = shape_of_result("load", self.load, t) if callable(self.load) else self.load
            require_entries("load", load.shape, m, "input")
        if self.fault is not None:
            _check_result("fault", p, self.fault, y, y, t, each="output")
        for name, std, size, each in (
            ("noise_std", self.noise_std, n, "state"),
            ("sensor_std", self.sensor_std, p, "output"),
            ("quantization", self.quantization, p, "output"),
        ):
            if std is not None and std.shape not in ((), (size,)):
                raise ValueError(f"{name} must be a number or one per {each}, {size}, but has shape {std.shape}")
        if self.noise is not None:
            _check_result("noise", n, self.noise, jax.random.key(0), jnp.zeros(n, self.dtype), jnp.zeros((), int))


class Changing(eqx.Module):
    """A matrix as a function of t."""

    function: Callable[[Array], Array]
    shape: tuple[int, ...] = eqx.field(static=True)
    double: bool = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.double else np.float32)

    def __call__(self, t: Array | int) -> Array:
        with jax.default_matmul_precision("highest"):
            return jnp.asarray(self.function(jnp.asarray(t)), self.dtype).reshape(self.shape)


class Blend(eqx.Module):
    """A matrix that is `first` up to step `start` and `last` from step `stop` on, and moves evenly in between."""

    first: Array
    last: Array
    start: Array
    stop: Array

    def __call__(self, t: Array) -> Array:
        share = jnp.clip((t - self.start) / (self.stop - self.start), 0, 1)
        return (1 - share) * self.first + share * self.last


class LinearPlant(Plant):
    """x⁺ = A x + B u + w, in discrete time. The controller sees x, or y = C x if C is given.

    Args:
        A, B, C: the matrices. A and B may be JAX functions of t, which counts from the first offline step.
        noise_std: the standard deviation of w: a number or one per state.
        sensor_std: that of Gaussian noise on what the controller sees.
        noise: replaces the standard normal that `noise_std` scales, as `noise(key, previous, t)`, where
            `previous` is its own last value (zero at first). That allows bounded or correlated noise.
        delay: the steps that an input takes to reach the plant.
        quantization: the sensors' step: a number, or one per output.
        load: adds to the input, unseen: a number, one per input, or a function of t.
        fault: replaces each reading y by `fault(y, previous, t)`, where `previous` is the last one as it was replaced.

    >>> plant = pg.LinearPlant(A=[[1.0, 0.1], [0.0, 0.9]], B=[0.0, 1.0], C=[1.0, 0.0], sensor_std=0.01, delay=2)
    >>> switching = pg.LinearPlant(lambda t: jnp.where(t < 500, 0.9, 1.1), B=1.0)
    """

    A: Any  # an n × n array, or `Changing`
    B: Any
    C: Float[Array, "p n"] | None

    def __init__(
        self,
        A: Numbers | Callable[[Array], Any],
        B: Numbers | Callable[[Array], Any],
        noise_std: Numbers = 1.0,
        *,
        C: Numbers | None = None,
        sensor_std: Numbers | None = None,
        noise: Noise | None = None,
        delay: int = 0,
        quantization: Numbers | None = None,
        load: Numbers | Load | None = None,
        fault: Fault | None = None,
    ) -> None:
        a, b, c = inputs.floats(A=_at_first("A", A), B=_at_first("B", B), C=C)
        a, b = inputs.system(a, b)
        if c is not None:
            c = inputs.output_matrix(c, len(a))
        for name, matrix in (("A", a), ("B", b), ("C", c)):
            if matrix is not None:
                inputs.require_finite(name, matrix)
        self.A, self.B = (
            Changing(as_tree(name, given), M.shape, M.dtype == np.float64) if callable(given) else inputs.on_device(M)
            for name, given, M in (("A", A, a), ("B", B, b))
        )
        self.C = None if c is None else inputs.on_device(c)
        self._set_noise(noise_std, sensor_std, noise)
        self._set_rig(delay, quantization, load, fault)

    @classmethod
    def from_statespace(
        cls, system: Any, noise_std: Numbers = 1.0, *, sensor_std: Numbers | None = None
    ) -> "LinearPlant":
        """The plant of a discrete python-control `StateSpace`.

        Args:
            system: its `dt` is a sample time, True, or None, which leaves the time base open and is taken as discrete.
            noise_std: as for `LinearPlant`.
            sensor_std: as for `LinearPlant`.

        >>> import control
        >>> import pgac_jax as pg
        >>> pg.LinearPlant.from_statespace(control.ss(0.5, 1, 1, 0, dt=0.1)).A.tolist()
        [[0.5]]
        """
        if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
            raise TypeError(f"system must be a StateSpace, but got {type(system).__name__}; convert it with control.ss")
        if system.dt == 0:
            raise ValueError("system is not in discrete time; sample it first, with control.c2d(system, dt)")
        if np.any(system.D):
            raise ValueError("system has a direct term D, which a plant here cannot have; delay the input by one step")
        C = None if np.array_equal(system.C, np.eye(len(system.A))) else system.C
        return cls(system.A, system.B, noise_std, C=C, sensor_std=sensor_std)

    def to_statespace(self, dt: float | bool = True) -> Any:
        """This plant, without its noise, as a discrete python-control `StateSpace` with the sample time `dt`."""
        try:
            from control import ss  # pyright: ignore[reportMissingImports, reportAttributeAccessIssue]
        except ImportError:
            raise ImportError("to_statespace needs python-control: pip install control") from None
        if self.changes:
            raise ValueError("this plant changes with time, and a StateSpace cannot; convert LinearPlant(*plant.at(t))")
        if not dt > 0:
            raise ValueError(f"dt must be positive, or True for an unspecified sample time, but got {dt!r}")
        A, B, C = jax.tree.map(np.asarray, self.with_queue(0))
        return ss(A, B, np.eye(len(A)) if C is None else C, 0, dt)

    @property
    def changes(self) -> bool:
        return callable(self.A) or callable(self.B)

    def at(self, t: Array | int) -> tuple[Array, Array]:
        """A and B at step t."""
        return self.A(t) if callable(self.A) else self.A, self.B(t) if callable(self.B) else self.B  # type: ignore

    def with_queue(self, t: Array | int) -> tuple[Array, Array, Array | None]:
        """A, B and C, with the inputs that the delay holds back as further states."""
        if not self.delay:
            return *self.at(t), self.C
        n, m, _ = self.sizes
        size = n + self.delay * m
        both = jnp.eye(size, size + m, m, self.dtype).at[:n].set(0).at[:n, : n + m].set(jnp.hstack(self.at(t)))
        C = jnp.eye(n, dtype=self.dtype) if self.C is None else self.C
        return both[:, :size], both[:, size:], jnp.pad(C, ((0, 0), (0, size - n)))

    @property
    def sizes(self) -> tuple[int, int, int]:
        n, m = self.B.shape
        return n, m, n if self.C is None else self.C.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    def move(self, x: Array, u: Array, t: Array) -> Array:
        A, B = over_lanes(lambda timed: timed[0].at(timed[1]), x.ndim - 1, (self, t))
        return mv(A, x) + mv(B, u)

    def measure(self, x: Array) -> Array:
        return x if self.C is None else mv(over_lanes(lambda C: C, x.ndim - 1, self.C), x)


class CustomPlant(Plant):
    """x⁺ = dynamics(x, u, t) + w, for a nonlinear or time-varying JAX function; t counts from the first offline step.

    With no true linear model, a study's `gap`, `regret` and `always_stable` are None.

    Args:
        dynamics: a function, or a module such as a neural network, whose weights can then be differentiated.
        states, inputs: their numbers.
        output: the controller sees `output(x)`; by default x.
        noise_std, sensor_std, noise, delay, quantization, load, fault: as in `LinearPlant`.

    >>> plant = pg.CustomPlant(lambda x, u, t: jnp.sin(x) + u, states=1, inputs=1, noise_std=0.1)
    """

    dynamics: Callable[[Array, Array, Array], Array]
    output: Callable[[Array], Array] | None
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    def __init__(
        self,
        dynamics: Callable[[Array, Array, Array], Array],
        states: int,
        inputs: int,
        noise_std: Numbers = 1.0,
        *,
        output: Callable[[Array], Array] | None = None,
        sensor_std: Numbers | None = None,
        noise: Noise | None = None,
        delay: int = 0,
        quantization: Numbers | None = None,
        load: Numbers | Load | None = None,
        fault: Fault | None = None,
    ) -> None:
        self.dynamics = as_tree("dynamics", dynamics)
        self.output = None if output is None else as_tree("output", output)
        self.states, self.inputs = whole_number("states", states, 1), whole_number("inputs", inputs, 1)
        self.outputs = (
            self.states if output is None else jax.eval_shape(lambda x: jnp.asarray(output(x)), jnp.zeros(states)).size
        )
        self._set_noise(noise_std, sensor_std, noise)
        self._set_rig(delay, quantization, load, fault)
        _check_result("dynamics", states, dynamics, jnp.zeros(states), jnp.zeros(inputs), jnp.zeros((), int))

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.states, self.inputs, self.outputs

    @property
    def dtype(self) -> np.dtype:
        return self.noise_std.dtype

    def move(self, x: Array, u: Array, t: Array) -> Array:
        return call_at(t, self.dynamics, x, x, u)

    def measure(self, x: Array) -> Array:
        if self.output is None:
            return x
        return over_lanes(lambda output, x: jnp.ravel(jnp.asarray(output(x), x.dtype)), x.ndim - 1, self.output, x)


def _at_first(name: str, matrix: Any) -> Any:
    return first_value(name, matrix) if callable(matrix) else matrix


def call_at(t: Array, function: Callable[..., Array], like: Array, *signals: Array) -> Array:
    """A user's `function(*signals, t)` in each lane, as a vector with the lanes and the dtype of `like`."""
    dtype = like.dtype

    def call(timed: tuple[Any, Array], *signals: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return jnp.asarray(timed[0](*signals, timed[1]), dtype)

    return over_lanes(call, like.ndim - 1, (function, t), *signals)


def _check_result(name: str, states: int, function: Callable[..., Array], *args: Any, each: str = "state") -> None:
    shape = shape_of_result(name, function, *args).shape
    if shape != (states,):
        raise ValueError(f"{name} must return one number per {each}, shape {(states,)}, but returns shape {shape}")

"""Plants: x⁺ = f(x, u, t) + w, measured as y = h(x) + v."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..control.schedules import as_tree, numbers
from ..linalg import inputs
from ..linalg.batching import per_lane
from ..linalg.inputs import Numbers, whole_number
from ..linalg.kernels import lift, mv

Noise = Callable[[PRNGKeyArray, Array, Array], Array]


class Plant(eqx.Module):
    """What a simulation needs of a plant. The underscored methods accept lanes."""

    noise_std: Array
    sensor_std: Array | None
    noise: Noise | None

    @property
    @abc.abstractmethod
    def _sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""

    @property
    @abc.abstractmethod
    def _dtype(self) -> Any: ...

    @abc.abstractmethod
    def _move(self, x: Array, u: Array, t: Array) -> Array: ...

    @abc.abstractmethod
    def _measure(self, x: Array) -> Array: ...

    def _set_noise(self, noise_std: Numbers, sensor_std: Numbers | None, noise: Noise | None) -> None:
        self.noise_std = numbers("noise_std", noise_std, vector=True)
        self.sensor_std = None if sensor_std is None else numbers("sensor_std", sensor_std, vector=True)
        self.noise = None if noise is None else as_tree("noise", noise)

    def __check_init__(self) -> None:
        n, _, p = self._sizes
        for name, std, size, each in (
            ("noise_std", self.noise_std, n, "state"),
            ("sensor_std", self.sensor_std, p, "output"),
        ):
            if std is not None and std.shape not in ((), (size,)):
                raise ValueError(f"{name} must be a number or one per {each}, {size}, but has shape {std.shape}")
        if self.noise is not None:
            _check_result("noise", n, self.noise, jax.random.key(0), jnp.zeros(n, self._dtype), jnp.zeros((), int))


class LinearPlant(Plant):
    """x⁺ = A x + B u + w, in discrete time. The controller sees x, or y = C x if C is given.

    Args:
        noise_std: the standard deviation of w: a number or one per state.
        sensor_std: that of Gaussian noise on what the controller sees.
        noise: replaces the standard normal that `noise_std` scales, as `noise(key, previous, t)`, where
            `previous` is its own last value (zero at first). That allows bounded or correlated noise.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"] | None

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        noise_std: Numbers = 1.0,
        *,
        C: Numbers | None = None,
        sensor_std: Numbers | None = None,
        noise: Noise | None = None,
    ) -> None:
        a, b, c = inputs.floats(A=A, B=B, C=C)
        a, b = inputs.system(a, b)
        if c is not None:
            c = inputs.shaped("C", c, (len(c) if c.ndim == 2 else 1, len(a)), "one column per state")
        for name, matrix in (("A", a), ("B", b), ("C", c)):
            if matrix is not None:
                inputs.require_finite(name, matrix)
        self.A, self.B, self.C = jax.tree.map(jnp.asarray, (a, b, c))
        self._set_noise(noise_std, sensor_std, noise)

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
        if not dt > 0:
            raise ValueError(f"dt must be positive, or True for an unspecified sample time, but got {dt!r}")
        C = np.eye(len(self.A)) if self.C is None else np.asarray(self.C)
        return ss(np.asarray(self.A), np.asarray(self.B), C, 0, dt)

    @property
    def _sizes(self) -> tuple[int, int, int]:
        n, m = self.B.shape
        return n, m, n if self.C is None else len(self.C)

    @property
    def _dtype(self) -> Any:
        return self.A.dtype

    def _move(self, x: Array, u: Array, t: Array) -> Array:
        return mv(lift(self.A, x.ndim + 1), x) + mv(lift(self.B, x.ndim + 1), u)

    def _measure(self, x: Array) -> Array:
        return x if self.C is None else mv(lift(self.C, x.ndim + 1), x)


class CustomPlant(Plant):
    """x⁺ = dynamics(x, u, t) + w, for a nonlinear or time-varying JAX function; t counts from the first offline step.

    The controller sees x, or `output(x)`. The noise arguments are those of `LinearPlant`. With no true
    linear model, a study's `gap` and `always_stable` are None.
    """

    dynamics: Callable[[Array, Array, Array], Array]
    output: Callable[[Array], Array] | None
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)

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
    ) -> None:
        self.dynamics = as_tree("dynamics", dynamics)
        self.output = None if output is None else as_tree("output", output)
        self.states, self.inputs = whole_number("states", states, 1), whole_number("inputs", inputs, 1)
        self._set_noise(noise_std, sensor_std, noise)
        _check_result("dynamics", states, dynamics, jnp.zeros(states), jnp.zeros(inputs), jnp.zeros((), int))

    @property
    def _sizes(self) -> tuple[int, int, int]:
        return self.states, self.inputs, jax.eval_shape(lambda x: self._measure(x), jnp.zeros(self.states)).shape[0]

    @property
    def _dtype(self) -> Any:
        return self.noise_std.dtype

    def _move(self, x: Array, u: Array, t: Array) -> Array:
        return per_lane(lambda x, u: jnp.asarray(self.dynamics(x, u, t), x.dtype), x.ndim - 1)(x, u)

    def _measure(self, x: Array) -> Array:
        output = self.output or (lambda x: x)
        return per_lane(lambda x: jnp.ravel(jnp.asarray(output(x), x.dtype)), x.ndim - 1)(x)


def _check_result(name: str, states: int, function: Callable[..., Array], *args: Any) -> None:
    shape = jax.eval_shape(lambda *args: jnp.asarray(function(*args)), *args).shape
    if shape != (states,):
        raise ValueError(f"{name} must return one number per state, shape {(states,)}, but returns shape {shape}")

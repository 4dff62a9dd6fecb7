"""What can be read from the state of any built-in controller."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..estimation.least_squares import LeastSquares
from ..estimation.uncertainty import Loop, Uncertainty, assess
from ..linalg import inputs
from ..linalg.kernels import identity, mm


class State(eqx.Module):
    """A controller's state: the `gain`, the fit to the `data`, and the `count` of updates."""

    if TYPE_CHECKING:  # a checker would take the abstract variables for arguments of every subclass

        @property
        def gain(self) -> Array: ...
        @property
        def data(self) -> LeastSquares: ...
        @property
        def count(self) -> Array: ...

    else:
        gain: eqx.AbstractVar[Array]
        data: eqx.AbstractVar[LeastSquares]
        count: eqx.AbstractVar[Array]

    @property
    def A(self) -> Array:
        """Â, the least-squares estimate."""
        return self._read(lambda data: data.A)

    @property
    def B(self) -> Array:
        """B̂, the least-squares estimate."""
        return self._read(lambda data: data.B)

    @property
    def Phi(self) -> Array:
        """Φ = D Dᵀ / t, the covariance of [u; x]."""
        return self._read(lambda data: data.Phi)

    @property
    def X1(self) -> Array:
        """X̄₁ = X₁ Dᵀ / t."""
        return self._read(lambda data: mm(data.theta, data.Phi))

    def uncertainty(self, samples: int = 2000, seed: int = 0) -> Uncertainty:
        """Standard errors of the model, and the probability that the whole learnt loop is stable, from random draws."""
        if self.count.ndim or not inputs.is_concrete(self):
            raise TypeError("uncertainty takes a single state, outside jit and vmap")
        data, samples = self.data, inputs.whole_number("samples", samples, 1)
        loop, factor, noise, freedom = jax.tree.map(lambda array: np.asarray(array, float), _for_assessment(self))
        return assess(loop, factor, noise, freedom, data.inputs, samples, seed)

    def loop(self) -> Loop:
        """The learnt controller's whole loop around the model."""
        eye = jnp.broadcast_to(identity(self.data.A), self.data.A.shape)
        regressors = jnp.concatenate([self.gain, eye])
        return Loop(mm(self.data.theta, regressors), regressors, eye)

    def with_gain(self, gain: Array) -> Self:
        return dataclasses.replace(self, gain=gain)

    @property
    @abc.abstractmethod
    def origin(self) -> str:
        """The parts and the rule that made this state. Saved states record it, so its spelling is fixed."""

    def _read(self, read: Callable[[LeastSquares], Array]) -> Array:
        # A state that came out of `vmap` or `scan` has leading axes, which the kernels would misread.
        for _ in range(self.count.ndim):
            read = jax.vmap(read)
        return read(self.data)


@jax.jit
def _for_assessment(state: State) -> tuple[Loop, Array, Array, Array]:
    with jax.numpy_rank_promotion("allow"):
        return state.loop(), state.data.factor, state.data.noise_covariance, state.data.degrees_of_freedom


class WrappedState(State):
    """The state of a part that wraps another controller."""

    inner: State

    @property
    def gain(self) -> Array:
        return self.inner.gain

    @property
    def data(self) -> LeastSquares:
        return self.inner.data

    @property
    def count(self) -> Array:
        return self.inner.count

    def loop(self) -> Loop:
        return self.inner.loop()

    def with_gain(self, gain: Array) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_gain(gain))

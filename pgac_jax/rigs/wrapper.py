"""The base of the parts that wrap a controller, and the questions that only a rig raises.

Wrappers nest, as in `Supervised(OutputFeedback(Tracking(learner), lags))`. An outer one must know what the inner
ones do: which limits they set, where they steer, and what they expect to read next. `Rig` lists those questions, with
the answers of a plain state feedback. A `Wrapper` passes on each that it does not answer itself, and `rig_of` gives
the answers for any part.
"""

from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..control.live import LiveController, StateSpace, scope_of
from ..control.own import as_part
from ..control.part import Draw, Part, Scope
from ..control.protocol import Controller
from ..control.state import WrappedState
from ..estimation.transitions import Batch
from ..linalg import inputs
from ..linalg.kernels import mm, mv

S = TypeVar("S", bound=WrappedState)


class Rig(eqx.Module):
    """A part as a rig meets it."""

    controller: Part

    def require_innermost(self, wrapper: str) -> None:
        """Raise if this part reads the plant itself, and so cannot take its x from that wrapper."""

    def known_gain(self, outputs: int, m: int) -> Array | None:
        """A gain that is known to stabilise the plant."""
        return None

    def is_in_control(self, state: Any) -> Array | bool:
        """Whether the learnt controller alone sets the input."""
        return True

    def limit(self, u: Array, state: Any = None) -> Array:
        """The nearest input that is allowed: at any time, or after this state."""
        return u

    def target(self, state: Any, scope: Scope) -> Array | None:
        """The set point, if there is one, with NaN for an output that is free."""
        return None

    def pace(self, like: Array) -> Array:
        """The share of a lasting error that is removed in each step, or 0 if none is."""
        return jnp.zeros_like(like)

    def features(self, state: Any, x: Array, scope: Scope) -> Array:
        """What the gain multiplies."""
        return x

    def forecast(self, state: Any, x: Array, u: Array, scope: Scope) -> tuple[Array, Array]:
        """The mean and the variance of the next reading."""
        regressor = jnp.concatenate([u, x])
        variance = state.data.noise_variance * (1 + state.data.leverage(regressor))
        return mv(state.data.theta, regressor)[: scope.outputs], variance[: scope.outputs]

    def memory(self, m: int, scope: Scope) -> int:
        """The size of the frozen controller's state."""
        return 0

    def respond(self, state: Any, memory: Array, x: Array, scope: Scope) -> tuple[Array, Array]:
        """The frozen controller's input and next memory, as linear maps: each column is one case."""
        return mm(self.controller.gain_in_force(state), x), memory  # type: ignore

    def completed(self, state: Any, scope: Scope) -> Any:
        """The state, with all that follows from its other fields worked out afresh."""
        return state


def rig_of(part: Part) -> Rig:
    return part if isinstance(part, Rig) else Rig(part)


class Wrapper(LiveController[S], Rig):
    """Whatever a wrapper does not change passes straight through."""

    def _wrap(self, controller: Controller) -> None:
        self.controller = as_part(controller, with_model=True)

    @property
    def wrapped(self) -> Rig:
        return rig_of(self.controller)

    @property
    def Q(self) -> Array:
        return self.learner.Q

    @property
    def R(self) -> Array:
        return self.learner.R

    @property
    def depth(self) -> int:
        return self.controller.depth

    @property
    def learner(self) -> Any:
        return self.controller.learner

    def check(self, outputs: int, states: int, m: int) -> None:
        self.controller.check(outputs, states, m)

    def samples_needed(self, states: int, m: int) -> int:
        return self.controller.samples_needed(states, m)

    def no_data(self) -> Batch:
        return self.controller.no_data() if isinstance(self.controller, LiveController) else super().no_data()

    def with_setpoint(self, setpoint: Any) -> Self:
        if not isinstance(self.controller, LiveController):
            return super().with_setpoint(setpoint)
        return eqx.tree_at(lambda wrapper: wrapper.controller, self, self.controller.with_setpoint(setpoint))

    def to_statespace(self, state: S) -> StateSpace:
        return StateSpace(*map(np.asarray, _realise(self, state)))

    def weights(self, outputs: int, m: int, dtype: np.dtype, lanes: int) -> tuple[Array, Array]:
        return self.controller.weights(outputs, m, dtype, lanes)

    def gain_in_force(self, state: S) -> Array | None:
        return None if self.controller.gain_in_force(state.inner) is None else state.gain

    def is_in_control(self, state: S) -> Array | bool:
        return self.wrapped.is_in_control(state.inner)

    def limit(self, u: Array, state: S | None = None) -> Array:
        return self.wrapped.limit(u, state and state.inner)

    def target(self, state: S, scope: Scope) -> Array | None:
        return self.wrapped.target(state.inner, scope)

    def pace(self, like: Array) -> Array:
        return self.wrapped.pace(like)

    def features(self, state: S, x: Array, scope: Scope) -> Array:
        return self.wrapped.features(state.inner, x, scope)

    def probe(self, state: S, draw: Draw) -> Array:
        return self.controller.probe(state.inner, draw)

    def forecast(self, state: S, x: Array, u: Array, scope: Scope) -> tuple[Array, Array]:
        return self.wrapped.forecast(state.inner, x, u, scope)

    def memory(self, m: int, scope: Scope) -> int:
        return self.wrapped.memory(m, scope)

    def respond(self, state: S, memory: Array, x: Array, scope: Scope) -> tuple[Array, Array]:
        return self.wrapped.respond(state.inner, memory, x, scope)

    def completed(self, state: S, scope: Scope) -> S:
        return eqx.tree_at(lambda state: state.inner, state, self.wrapped.completed(state.inner, scope))


@jax.jit
@inputs.broadcasting
def _realise(part: Wrapper[S], state: S) -> tuple[Array, ...]:
    scope = scope_of(part, state)
    size = part.memory(len(state.gain), scope)
    basis = jnp.eye(size + scope.outputs, dtype=state.gain.dtype)
    u, memory = part.respond(state, basis[:size], basis[size:], scope)
    return memory[:, :size], memory[:, size:], u[:, :size], u[:, size:]

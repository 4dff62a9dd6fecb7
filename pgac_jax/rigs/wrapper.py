"""The base of the parts that wrap a controller. Whatever a wrapper does not change passes straight through."""

from typing import Any, Self, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..control.own import as_part
from ..control.part import Draw, Part, Scope
from ..control.protocol import Controller
from ..control.state import WrappedState
from ..estimation.transitions import Batch

S = TypeVar("S", bound=WrappedState)


class Wrapper(Part[S]):
    controller: Part

    def _wrap(self, controller: Controller) -> None:
        self.controller = as_part(controller, with_model=True)

    @property
    def Q(self) -> Array:
        return self.learner.Q  # type: ignore

    @property
    def R(self) -> Array:
        return self.learner.R  # type: ignore

    @property
    def depth(self) -> int:
        return self.controller.depth

    @property
    def learner(self) -> Controller:
        return self.controller.learner

    def check(self, outputs: int, states: int, m: int) -> None:
        self.controller.check(outputs, states, m)

    def samples_needed(self, states: int, m: int) -> int:
        return self.controller.samples_needed(states, m)

    def no_data(self) -> Batch:
        return self.controller.no_data()

    def with_setpoint(self, setpoint: Any) -> Self:
        return eqx.tree_at(lambda wrapper: wrapper.controller, self, self.controller.with_setpoint(setpoint))

    def weights(self, outputs: int, m: int, dtype: np.dtype, lanes: int) -> tuple[Array, Array]:
        return self.controller.weights(outputs, m, dtype, lanes)

    def gain_in_force(self, state: S) -> Array | None:
        return None if self.controller.gain_in_force(state.inner) is None else state.gain

    def is_in_control(self, state: S) -> Array | bool:
        return self.controller.is_in_control(state.inner)

    def limit(self, u: Array, state: S | None = None) -> Array:
        return self.controller.limit(u, state and state.inner)

    def target(self, state: S, scope: Scope) -> Array | None:
        return self.controller.target(state.inner, scope)

    def features(self, state: S, x: Array, scope: Scope) -> Array:
        return self.controller.features(state.inner, x, scope)

    def probe(self, state: S, draw: Draw) -> Array:
        return self.controller.probe(state.inner, draw)

    def forecast(self, state: S, x: Array, u: Array, scope: Scope) -> tuple[Array, Array]:
        return self.controller.forecast(state.inner, x, u, scope)

    def memory(self, m: int, scope: Scope) -> int:
        return self.controller.memory(m, scope)

    def respond(self, state: S, memory: Array, x: Array, scope: Scope) -> tuple[Array, Array]:
        return self.controller.respond(state.inner, memory, x, scope)

    def completed(self, state: S, scope: Scope) -> S:
        return eqx.tree_at(lambda state: state.inner, state, self.controller.completed(state.inner, scope))

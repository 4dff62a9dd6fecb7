"""What the simulation asks of a controller, for one trial or for a tile of them.

A `Part` has three steps, which take lanes and check nothing. `start` fits the offline data, and then `command` and
`learn` take turns:

    state, status = part.start(batch, gain, words, scope)
    u = part.command(state, x, draw, scope)
    state, info = part.learn(state, x, u, x_next, active, scope)

Beside those, a new part writes `check` and `weights`. `LiveController` (live.py) turns the same steps into a user's
`init`, `act` and `update`, and `Wrapper` (rigs/wrapper.py) adds the questions that only a rig raises.
"""

import abc
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..estimation.transitions import Batch
from .keys import Words
from .protocol import UpdateInfo

S = TypeVar("S", bound=Any)


class Scope(NamedTuple):
    """What is fixed while a part is traced."""

    outputs: int  # the leading entries of x that are readings; any others are their history
    thorough: bool = True  # if not, a step that needs the thorough solvers leaves a gain of NaN, for good
    redundant: bool = False  # whether entries of x may be combinations of one another


class Draw(NamedTuple):
    """A step's random numbers."""

    normal: Array  # one per input
    words: Words


class Part(eqx.Module, Generic[S]):
    """A controller's steps, with states of type S."""

    is_called_directly: ClassVar[bool] = True

    @abc.abstractmethod
    def start(self, batch: Batch, gain: Array | None, words: Words, scope: Scope) -> tuple[S, Array]:
        """A finite first state, and a status that says whether it means anything."""

    @abc.abstractmethod
    def command(self, state: S, x: Array, draw: Draw, scope: Scope) -> Array: ...

    @abc.abstractmethod
    def learn(self, state: S, x: Array, u: Array, x_next: Array, active: Array, scope: Scope) -> tuple[S, UpdateInfo]:
        """Lanes that are not `active` keep their model and gain."""

    @abc.abstractmethod
    def check(self, outputs: int, states: int, m: int) -> None:
        """Raise if the settings do not suit these sizes. `states` counts the outputs and any history."""

    @abc.abstractmethod
    def weights(self, outputs: int, m: int, dtype: np.dtype, lanes: int) -> tuple[Array, Array]:
        """Q and R as matrices, ready for that many lanes."""

    def samples_needed(self, states: int, m: int) -> int:
        return states + m

    @property
    def depth(self) -> int:
        """How many past readings the gain acts on."""
        return 1

    @property
    def learner(self) -> Any:
        """The controller inside any wrappers."""
        return self

    def gain_in_force(self, state: S) -> Array | None:
        return state.gain

    def probe(self, state: S, draw: Draw) -> Array:
        """The noise that `command` adds."""
        return jnp.zeros_like(draw.normal)

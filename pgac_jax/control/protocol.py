"""What a controller is.

A `Controller` has three methods on plain matrices, and that is all that a user writes. The simulation runs
a `Part` (part.py), which spells the same steps out for many trials at once. The built-in controllers are both
(live.py), and `as_part` (own.py) makes a part of any other, so the wrappers and the engine see one interface.
"""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..estimation.transitions import Transitions
from ..linalg.status import Outcome


class Controller(eqx.Module):
    """The base of every controller. Give yours the fields `Q` and `R`, which define its cost, and three methods.

    It then runs in a live loop, `simulate`, `monte_carlo` and `save_state`, and inside the wrappers. `init` may
    also take `key=`, `act` may take `fallback=`, and `update` may take `learn=`.

    >>> class Fixed(pg.Controller):
    ...     Q: float
    ...     R: float
    ...     def init(self, data, gain=None):
    ...         return jnp.array([[-0.5]])
    ...     def act(self, state, x, key):
    ...         return state @ x
    ...     def update(self, state, x, u, x_next):
    ...         return state, None
    >>> pg.simulate(pg.LinearPlant(1.1, 1.0), Fixed(Q=1.0, R=1.0), jax.random.key(0), steps=9).u.shape
    (29, 1)
    """

    @abc.abstractmethod
    def init(self, data: Transitions, gain: Any = None) -> PyTree:
        """The first state, from the offline data: any PyTree of arrays. If it has a `gain`, a study has gaps."""

    @abc.abstractmethod
    def act(self, state: Any, x: Array, key: PRNGKeyArray) -> Array:
        """The input for the reading `x`. The key is fresh in each trial and step."""

    @abc.abstractmethod
    def update(self, state: Any, x: Array, u: Array, x_next: Array) -> tuple[PyTree, Any]:
        """The next state, of the same shapes, and an `info` that may be None or have a `status`."""


class UpdateInfo(Outcome):
    """What an update did. `ok` means a plain step; the gain is finite and usable whatever the status.

    `excitation` is how strongly the data excite the weakest input, where the offline data count as 1.
    """

    excitation: Array

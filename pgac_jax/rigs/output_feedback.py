"""Control from measured outputs, with a history of outputs and inputs as the state."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..control.keys import Words
from ..control.part import Draw, Scope
from ..control.protocol import Controller, UpdateInfo
from ..control.state import State, WrappedState
from ..estimation.history import history_batch, history_size, push, windows
from ..estimation.least_squares import is_usable, sanitised
from ..estimation.transitions import Batch
from ..linalg import inputs
from ..linalg.kernels import diagonal, epsilon
from ..linalg.status import Status
from .wrapper import Wrapper

_JUMP = 8  # standard deviations of the prediction error


class HistoryState(WrappedState):
    """The inner controller's state, and the history after the latest update."""

    history: Float[Array, "n *lanes"]
    pause: Array  # updates to go until the history is free of a bad sample or a gap
    restart: Array  # whether time has passed unseen, so that the recorded outputs are out of date
    lags: int = eqx.field(static=True)

    @classmethod
    def around(cls, inner: State, history: Array, restart: Array, lags: int) -> "HistoryState":
        return cls(inner, history, jnp.where(restart, lags - 1, 0).astype(jnp.int32), restart, lags)

    @property
    def origin(self) -> str:
        return f"OutputFeedback({self.inner.origin}, lags={self.lags})"


class OutputFeedback(Wrapper[HistoryState]):
    """Run a controller on z = [y_t … y_{t−N+1}, u_{t−1} … u_{t−N+1}], for N lags.

    Pass outputs wherever a controller takes x. Offline transitions count as consecutive where one's `x_next` is the
    next one's `x`. Online, an `x` that is far from the last `x_next` starts the history afresh.

    Args:
        controller: its Q and set point refer to y_t, and its gain to z.
        lags: N.

    >>> controller = pg.OutputFeedback(pg.Tracking(pg.AdaptiveLQR(Q=1, R=1), setpoint=20.0), lags=4)
    """

    lags: int = eqx.field(static=True)

    def __init__(self, controller: Controller, lags: int) -> None:
        self._wrap(controller)
        self.wrapped.require_innermost("OutputFeedback")
        self.lags = inputs.whole_number("lags", lags, 1)

    @property
    def depth(self) -> int:
        return self.lags

    def require_innermost(self, wrapper: str) -> None:
        raise TypeError(
            f"{wrapper} cannot wrap OutputFeedback; to track outputs, write OutputFeedback(Tracking(...), lags)"
        )

    def check(self, outputs: int, states: int, m: int) -> None:
        self.controller.check(outputs, history_size(outputs, m, self.lags), m)

    def samples_needed(self, states: int, m: int) -> int:
        return max(self.controller.samples_needed(history_size(states, m, self.lags), m), 1) + self.lags - 1

    def no_data(self) -> Batch:
        raise TypeError(f"OutputFeedback needs {self.lags} samples to fill its history, even with a prior")

    def start(self, batch: Batch, gain: Array | None, words: Words, scope: Scope) -> tuple[HistoryState, Array]:
        rows = history_batch(batch, self.lags)
        inner, status = self.controller.start(rows, gain, words, scope._replace(redundant=True))
        x, u, x_next, _ = (signal[-self.lags :] for signal in batch)
        last = windows(x, u, x_next, self.lags)[2][0]
        return HistoryState.around(inner, last, rows.ones[-1] == 0, self.lags), status

    def command(self, state: HistoryState, x: Array, draw: Draw, scope: Scope) -> Array:
        return self.controller.command(state.inner, self.features(state, x, scope), draw, scope)

    def learn(
        self, state: HistoryState, x: Array, u: Array, x_next: Array, active: Array, scope: Scope
    ) -> tuple[HistoryState, UpdateInfo]:
        # Time moves on through a bad sample: the history holds the last good values, and learning waits
        # until they have left it.
        p, usable, z = len(x), is_usable(x, u, x_next), self.features(state, x, scope)
        pause = jnp.where(self._is_restart(state, z[:p]), self.lags - 1, state.pause)
        last_input = z[self.lags * p :][: len(u)] if self.lags > 1 else u
        z_next = push(z, sanitised(u, last_input), sanitised(x_next, z[:p]), self.lags)

        sample = jnp.where(usable & (pause == 0), z, jnp.nan)
        inner, info = self.controller.learn(state.inner, sample, u, z_next, active, scope)
        info = UpdateInfo(jnp.where(usable & (pause > 0), Status.REFILLING, info.status), info.excitation)
        pause = jnp.where(usable, jnp.maximum(pause - 1, 0), self.lags - 1)
        return HistoryState(inner, z_next, pause, jnp.zeros_like(state.restart), self.lags), info

    def features(self, state: HistoryState, x: Array, scope: Scope) -> Array:
        """z for the reading x. After a restart the plant is taken to have rested there."""
        p = len(x)
        y = sanitised(x, state.history[:p])
        if self.lags == 1:
            return y
        rested = jnp.concatenate([y] * (self.lags - 1))
        past = jnp.where(self._is_restart(state, y), rested, state.history[p : self.lags * p])
        return jnp.concatenate([y, past, state.history[self.lags * p :]])

    def forecast(self, state: HistoryState, x: Array, u: Array, scope: Scope) -> tuple[Array, Array]:
        return self.wrapped.forecast(state.inner, self.features(state, x, scope), u, scope)

    def memory(self, m: int, scope: Scope) -> int:
        return history_size(scope.outputs, m, self.lags) - scope.outputs + self.wrapped.memory(m, scope)

    def respond(self, state: HistoryState, memory: Array, x: Array, scope: Scope) -> tuple[Array, Array]:
        past = len(state.history) - len(x)
        z = jnp.concatenate([x, memory[:past]])
        u, inner = self.wrapped.respond(state.inner, memory[past:], z, scope)
        return u, jnp.concatenate([push(z, u, x, self.lags)[len(x) :], inner])

    def _is_restart(self, state: HistoryState, y: Array) -> Array:
        """Whether y is further from the last `x_next` than a second reading of the same moment could be."""
        variance = diagonal(state.data.noise_covariance[: len(y), : len(y)]) + epsilon(y) * y**2
        jumped = ((y - state.history[: len(y)]) ** 2 > _JUMP**2 * variance).any(0)
        return state.restart | (jumped & (state.pause == 0))

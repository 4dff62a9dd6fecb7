"""The outermost wrapper. It keeps bad readings from the learner, and a doubtful learner from the plant.

The input is a blend, share · learner + (1 − share) · fall-back. Each update works out the next share in three steps.
The `Screen` (screening.py) cleans the new reading, and the learner learns from it. The model then says whether the
loop is probably stable with a larger share. Last, the `Watch` (handback.py) looks at what the plant really does, and
may set the share to 0 whatever the model says.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..control.keys import Words, key_words
from ..control.part import Draw, Scope
from ..control.protocol import Controller, UpdateInfo
from ..control.settings import over_lanes, stored
from ..control.state import State, WrappedState
from ..estimation.history import history_batch, history_size
from ..estimation.least_squares import is_usable, sanitised
from ..estimation.transitions import Batch
from ..estimation.uncertainty import outlook
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.kernels import diagonal, mv, quadratic, total
from ..linalg.status import Status, first_of
from ..runtime.batching import where_needed
from .handback import Sample, Watch
from .judging import judged
from .screening import Screen
from .wrapper import Wrapper

_FADE_STEPS = 5  # over which the learner takes over


class SupervisedState(WrappedState):
    """`gain` is the one in force. `share` is the learner's part in the input, where there is a fall-back."""

    screen: Screen
    pause: Array  # updates to go until the history is free of a doubtful reading
    share: Array
    usual_cost: Array  # this and the next four are a `Watch`; saved states name them here
    allowance: Array
    peak: Array
    strikes: Array
    wait: Array
    setpoint: Float[Array, "p *lanes"]  # r at the latest update; a free output rests at its offline mean
    departure: Float[Array, "m n *lanes"]  # of the gain in force from the learnt one
    fallback_offset: Float[Array, "m *lanes"]

    @property
    def origin(self) -> str:
        return f"Supervised({self.inner.origin})"

    @property
    def gain(self) -> Array:
        return self.inner.gain + self.departure

    @property
    def watch(self) -> Watch:
        return Watch(self.usual_cost, self.allowance, self.peak, self.strikes, self.wait)


class SupervisedInfo(UpdateInfo):
    """A fault comes first in the status, so the message adds when the learner's `share` is 0 as well."""

    share: Array

    def _explain(self, status: Status) -> str:
        also = status != Status.HANDED_BACK and not np.any(np.asarray(self.share))
        return f"{status.message}. Also, {Status.HANDED_BACK.message}" if also else status.message


class Supervised(Wrapper[SupervisedState]):
    """Screen a controller's readings, and let it control only while it is probably stable.

    The model's forecast stands in for a reading that is missing, stuck or a lone outlier, and learning waits until
    that has left the history. A fall-back is a gain, or an input given to `act`. The learner fades in once its loop
    is stable with a probability of about 99 %. It drops out when that ends, when its forecasts fail, or when the
    error grows or swings. It then returns only after it has learnt more.

    Args:
        controller: any controller. This wrapper goes outermost.
        fallback: a gain that is known to stabilise the plant, as u = K (y − setpoint), or one on the history.

    >>> controller = pg.Supervised(pg.AdaptiveLQR(Q=1, R=1), fallback=[[-0.3, -0.1]])
    """

    fallback: Array | None

    def __init__(self, controller: Controller, fallback: Numbers | None = None) -> None:
        self._wrap(controller)
        self.fallback = None if fallback is None else stored(inputs.real_array("fallback", fallback))
        if self.fallback is not None:
            inputs.require_finite("fallback", self.fallback)

    def require_innermost(self, wrapper: str) -> None:
        raise TypeError(f"{wrapper} cannot wrap Supervised, which goes outermost: write Supervised({wrapper}(...))")

    def check(self, outputs: int, states: int, m: int) -> None:
        self.controller.check(outputs, states, m)
        if self.fallback is not None:
            self._padded(np.zeros(self.fallback.shape), outputs, m)

    def known_gain(self, outputs: int, m: int) -> Array | None:
        return None if self.fallback is None else self._padded(self.fallback, outputs, m)

    def start(self, batch: Batch, gain: Array | None, words: Words, scope: Scope) -> tuple[SupervisedState, Array]:
        inner, status = self.controller.start(batch, gain, words, scope)
        zero, none = jnp.zeros_like(inner.data.weight), jnp.zeros(status.shape, jnp.int32)
        fallback, offset = self._fallback(inner.gain, scope), jnp.zeros_like(inner.gain[:, 0])
        centre = setpoint = jnp.zeros(batch.x.shape[1:], zero.dtype)
        if (target := self.wrapped.target(inner, scope)) is not None:
            centre = batch.x.sum(0) / jnp.maximum(batch.samples, 1)
            setpoint = jnp.where(jnp.isnan(target), centre, target)
            if fallback is not None:  # the input at which the offline data rested
                z, u, _, ones = history_batch(batch, self.depth)
                z, u = (signal.sum(0) / jnp.maximum(ones.sum(0), 1) for signal in (z, u))
                offset = u - mv(fallback, self._about(z, setpoint))
        watch = self._first_watch(*lax.stop_gradient((batch, setpoint, centre)))
        departure = self._departure(inner.gain, zero, scope)
        return SupervisedState(inner, Screen.after(batch), none, zero, *watch, setpoint, departure, offset), status

    def command(self, state: SupervisedState, x: Array, draw: Draw, scope: Scope) -> Array:
        y, gain = state.screen.cleaned(x), self._fallback(state.inner.gain, scope)
        if gain is None:
            return self.controller.command(state.inner, y, draw, scope)
        deviation = self._about(self.features(state, y, scope), self._setpoint(state, scope))
        return self.command_beside(state, x, draw, state.fallback_offset + mv(gain, deviation), scope)

    def command_beside(self, state: SupervisedState, x: Array, draw: Draw, fallback: Array, scope: Scope) -> Array:
        y = state.screen.cleaned(x)
        learnt = self.controller.command(state.inner, y, draw, scope)
        # The existing controller saw the reading unscreened.
        known = jnp.where(is_usable(fallback), fallback + self.probe(state, draw), learnt)
        share = jnp.where(self._is_blind(state, y, known, scope), 0, state.share)
        return self.limit(jnp.where(share > 0, share * learnt + (1 - share) * known, known), state)

    def learn(
        self, state: SupervisedState, x: Array, u: Array, x_next: Array, active: Array, scope: Scope
    ) -> tuple[SupervisedState, UpdateInfo]:
        y, lanes = state.screen.cleaned(x), x.ndim - 1
        forecast = lax.stop_gradient(self.forecast(state, y, sanitised(u), scope))
        screen, doubtful, alarm = judged(Screen.advanced, lanes, state.screen, x_next, *forecast)
        pause = jnp.where(
            doubtful,
            self.depth + 1,
            jnp.where(state.screen.believes(x).all(0), state.pause, jnp.maximum(state.pause, 1)),
        )
        y_next = screen.cleaned(x_next)
        inner, info = self.controller.learn(state.inner, y, u, y_next, active & (pause == 0), scope)

        setpoint = self._setpoint(state, scope)
        share, covariance = self._next_share(*lax.stop_gradient((inner, state.share)), scope)
        Q, pace, variance = self._Q(state), self.pace(share), forecast[1]
        probes = (self.probe(state, Draw(jnp.ones_like(u), key_words(None))) != 0).any(0)
        sample = Sample(
            error=y_next - setpoint,
            move=setpoint - state.setpoint,
            variance=variance,
            noise_cost=_noise_cost(Q, covariance, inner.data.noise_variance[: len(x)], screen),
            driven=probes | (variance == jnp.inf).any(0) | (pace == 0),  # a measured disturbance has no forecast
            outlier=alarm == Status.OUTLIER,
            in_control=state.share > 0,
            learnt=inner.count > state.count,
        )
        watch = judged(Watch.advanced, lanes, state.watch, sample, screen, Q, pace)
        share = jnp.where(watch.wait == 0, share, 0)

        status = first_of(
            (alarm != Status.OK, alarm),
            (~info.ok, info.status),
            (pause > 0, Status.REFILLING),
            (share == 0, Status.HANDED_BACK),
        )
        departure, pause = self._departure(inner.gain, share, scope), jnp.maximum(pause - 1, 0)
        new = SupervisedState(inner, screen, pause, share, *watch, setpoint, departure, state.fallback_offset)
        return new, SupervisedInfo(status, info.excitation, share)

    def is_in_control(self, state: SupervisedState) -> Array | bool:
        return self.fallback is None or state.share == 1

    def _is_blind(self, state: SupervisedState, y: Array, fallback: Array, scope: Scope) -> Array | bool:
        """One wrong step toward a far set point can cost more than all the rest, so this cannot wait for the update."""
        if self.target(state, scope) is None:
            return False
        move = self._setpoint(state, scope) - state.setpoint

        def is_blind() -> Array:
            variance = self.forecast(state, y, self.limit(fallback, state), scope)[1]
            return Watch.is_blind_to(*lax.stop_gradient((state.watch, move, variance, self._Q(state))))

        return where_needed((move != 0).any(0), is_blind, jnp.zeros_like(state.share, bool))

    def _next_share(self, inner: State, share: Array, scope: Scope) -> tuple[Array, Array]:
        """One step more if the loop is then probably stable, the same if it still is, and otherwise none.

        With it comes the covariance of the outputs that the model expects after that step.
        """

        def at(share: Array) -> tuple[Array, Array]:
            in_force = inner.with_gain(inner.gain + self._departure(inner.gain, share, scope))
            safe, covariance = judged(outlook, share.ndim, in_force.loop(), inner.data)
            return safe, covariance[: scope.outputs, : scope.outputs]

        more = jnp.minimum(jnp.round(share * _FADE_STEPS + 1) / _FADE_STEPS, 1)
        if self.fallback is None:
            safe, covariance = at(more)
            return jnp.where(safe, more, 0), covariance
        # A part of the way toward the learnt gain is safer, and its data show whether to go further.
        safe, covariances = lax.map(at, jnp.stack([more, share]))
        return jnp.where(safe[0], more, jnp.where(safe[1], share, 0)), covariances[0]

    def _fallback(self, like: Array, scope: Scope) -> Array | None:
        if self.fallback is None:
            return None
        gain = over_lanes(
            lambda K: self._padded(K, scope.outputs, len(like)).astype(like.dtype), like.ndim - 2, self.fallback
        )
        return jnp.broadcast_to(gain, like.shape)

    def _departure(self, learnt: Array, share: Array, scope: Scope) -> Array:
        fallback = self._fallback(learnt, scope)
        return jnp.zeros_like(learnt) if fallback is None else (1 - share) * (fallback - learnt)

    def _Q(self, state: SupervisedState) -> Array:
        return self.weights(len(state.setpoint), len(state.gain), state.share.dtype, state.share.ndim)[0]

    def _padded(self, gain: inputs.AnyArray, outputs: int, m: int) -> Any:
        size = history_size(outputs, m, self.depth)
        gain = inputs.gain_matrix("fallback", gain, size if gain.size == m * size else outputs, m)
        return (np if isinstance(gain, np.ndarray) else jnp).pad(gain, ((0, 0), (0, size - gain.shape[1])))

    def _setpoint(self, state: SupervisedState, scope: Scope) -> Array:
        target = self.target(state, scope)
        return state.setpoint if target is None else jnp.where(jnp.isnan(target), state.setpoint, target)

    def _about(self, z: Array, setpoint: Array) -> Array:
        """The history, with its outputs measured from the set point."""
        size = self.depth * len(setpoint)
        return jnp.concatenate([z[:size] - jnp.concatenate([setpoint] * self.depth), z[size:]])

    def _first_watch(self, batch: Batch, setpoint: Array, centre: Array) -> Watch:
        """The way from the offline data's centre to the set point counts as a change of the set point."""
        Q = lax.stop_gradient(self.weights(len(setpoint), batch.u.shape[1], setpoint.dtype, setpoint.ndim - 1)[0])
        costs = (quadratic(Q[:, :, None], batch.x_next.swapaxes(0, 1) - about[:, None]) for about in (setpoint, centre))
        whole, spread = (cost.max(0) if len(cost) else jnp.full_like(setpoint[0], jnp.inf) for cost in costs)
        allowance, zero = jnp.where(whole > spread, jnp.sqrt(whole) - jnp.sqrt(spread), 0), jnp.zeros_like(whole)
        return Watch(jnp.minimum(whole, spread), allowance, jnp.zeros_like(setpoint), zero, zero.astype(jnp.int32))


def _noise_cost(Q: Array, covariance: Array, one_step: Array, screen: Screen) -> Array:
    """The mean of eᵀQe that the model expects, at least that of one step's noise, plus a coarse sensor's rounding."""
    expected, weights = sanitised(total(total(Q * covariance)), jnp.inf), diagonal(Q)
    cost = jnp.maximum(expected, total(weights * one_step))
    # A model that has lived through a swing overrates the noise for long, which would hide the next swing.
    return cost * jnp.minimum(2 * screen.surprise.max(0), 1) + total(weights * screen.step**2) / 12

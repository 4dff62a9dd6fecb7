"""Operating points, set points, loads and input limits, around a controller.

The inner controller sees each signal less its moving mean (estimation/detrending.py). `Tracking` adds the input at
which the model would settle on the set point (steady_state.py), and corrects that by the model's recent errors.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..control.keys import Words
from ..control.part import Draw, Scope
from ..control.protocol import Controller, UpdateInfo
from ..control.schedules import Schedule, Setting, shape_of, value_at
from ..control.settings import as_tree, numbers, over_lanes, require_entries, share, stored, vector_like
from ..control.state import WrappedState
from ..estimation.detrending import Means, detrended, moved
from ..estimation.least_squares import is_usable, sanitised
from ..estimation.transitions import Batch
from ..estimation.uncertainty import Loop
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.kernels import diagonal, identity, lift, mm, mv
from ..linalg.status import Status
from ..runtime.batching import choose
from .steady_state import Settling, trusted_share
from .wrapper import Wrapper

_LAGGING = 1  # standard deviations of the noise, by which the load estimate trails the recent errors
_LEAST_FADING = 0.01  # a measured disturbance is expected to fade, or no gain could stabilise its model


class TrackingState(WrappedState):
    """The inner controller's state, on deviations from the signals' moving means."""

    x_mean: Float[Array, "n *lanes"]
    u_mean: Float[Array, "m *lanes"]
    next_mean: Float[Array, "n *lanes"]
    disturbance: Float[Array, "n *lanes"]  # the filtered prediction error, about those means
    last_input: Float[Array, "m *lanes"]
    clock: Array  # the updates so far, those that did not learn included
    settling: Settling
    rejection: Float[Array, "m p *lanes"]  # the feedforward for each unit of disturbance
    rate: Array  # the disturbance rate in force
    nominal_rates: Float[Array, "2 *lanes"]  # the controller's `mean_rate` and `disturbance_rate`, to resume with

    @property
    def origin(self) -> str:
        return f"Tracking({self.inner.origin})"

    @property
    def offset(self) -> Array:
        """The constant c in x⁺ = A x + B u + c, from the recent samples."""
        return (
            self.next_mean - (self.A * self.x_mean[..., None, :]).sum(-1) - (self.B * self.u_mean[..., None, :]).sum(-1)
        )

    def loop(self) -> Loop:
        """The inner loop and the disturbance filter, which the model's errors feed as they feed the state."""
        (F, regressors, entry), p = self.inner.loop(), self.rejection.shape[1]
        eye, n = identity(self.rejection.swapaxes(0, 1)), entry.shape[1]

        def padded(M: Array, rows: int, columns: int) -> Array:
            return jnp.pad(M, ((0, rows), (columns, 0)) + ((0, 0),) * (M.ndim - 2))

        top = jnp.concatenate([F, mm(entry, mm(self.data.B, self.rejection))], 1)
        # At a rate of zero the estimate is a constant, and no part of the loop.
        bottom = padded(jnp.where(self.rate > 0, 1 - self.rate, 0) * eye, 0, len(F))
        regressors = jnp.concatenate([regressors, padded(self.rejection, n, 0)], 1)
        return Loop(
            jnp.concatenate([top, bottom]), regressors, jnp.concatenate([entry, self.rate * identity(self.data.A)[:p]])
        )


class Tracking(Wrapper[TrackingState]):
    """Learn x⁺ = A x + B u + c, and hold a set point with no steady error under a constant load.

    The input is K x, plus the feedforward at which the model settles on the set point, clipped to the limits. The
    model's recent prediction errors stand in for an integrator. They are computed from the input as applied, so
    nothing winds up. Each signal enters the fit less its own moving mean, so a load is not learnt as dynamics.

    Args:
        controller: the one that learns the gain.
        setpoint: a number, one per output, or a schedule. An entry of None, or one that Q does not weigh,
            is left free. Targets that the inputs cannot all reach are traded off by Q.
        limits: (low, high), each a number or one per input.
        rate_limit: the most that an input may change in one step: a number, or one per input.
        measured: the positions, from 0, of readings that are measured disturbances, for feedforward.
        disturbance_rate: the share of each prediction error that enters the disturbance estimate.
        mean_rate: the share of each sample that enters the moving means. At 0 the fit is plain least squares
            with a constant term.

    >>> controller = pg.Tracking(pg.AdaptiveLQR(Q=1, R=0.1), setpoint=[20.0, None], limits=(0, 100))
    >>> controller = controller.with_setpoint([25.0, None])
    """

    setpoint: Setting
    low: Array
    high: Array
    rate_limit: Array
    disturbance_rate: Array
    mean_rate: Array
    measured: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        controller: Controller,
        setpoint: Numbers | Schedule = 0.0,
        *,
        limits: tuple[Numbers, Numbers] = (-np.inf, np.inf),
        rate_limit: Numbers | None = None,
        measured: int | Sequence[int] = (),
        disturbance_rate: Numbers = 0.02,
        mean_rate: Numbers = 0.1,
    ) -> None:
        self._wrap(controller)
        self.wrapped.require_innermost("Tracking")
        self.setpoint = _checked_setpoint(setpoint)
        self.low, self.high = _checked_limits(limits)
        self.rate_limit = _checked_rate_limit(np.inf if rate_limit is None else rate_limit)
        self.measured = tuple(inputs.whole_number("measured", k, 0) for k in np.atleast_1d(measured).tolist())
        self.disturbance_rate, self.mean_rate = (
            share("disturbance_rate", disturbance_rate),
            numbers("mean_rate", mean_rate),
        )
        if inputs.is_concrete(self.mean_rate) and np.asarray(self.mean_rate) >= 1:
            raise ValueError(f"mean_rate must be below 1, or nothing is left to fit, but got {mean_rate}")

    def with_setpoint(self, setpoint: Any) -> Self:
        new = _checked_setpoint(setpoint)
        if not (callable(new) or callable(self.setpoint)) and new.size == 1:
            library = np if inputs.is_concrete(new) else jnp  # even a reshape would compile, and stall a live loop
            new = stored(library.broadcast_to(library.asarray(new).reshape(()), self.setpoint.shape))
        return eqx.tree_at(lambda tracking: tracking.setpoint, self, new)

    def check(self, outputs: int, states: int, m: int) -> None:
        require_entries("setpoint", shape_of(self.setpoint), outputs, "output")
        for name, bound in (("limits", self.low), ("limits", self.high), ("rate_limit", self.rate_limit)):
            require_entries(name, bound.shape, m, "input")
        if any(k >= outputs for k in self.measured):
            raise ValueError(f"measured counts the {outputs} readings from 0, but got {list(self.measured)}")
        self.controller.check(outputs, states, m)

    def samples_needed(self, states: int, m: int) -> int:
        needed = self.controller.samples_needed(states, m)
        return needed + bool(needed)

    def start(self, batch: Batch, gain: Array | None, words: Words, scope: Scope) -> tuple[TrackingState, Array]:
        rates = self._rates(batch.ones.sum(0))
        (x, u, x_next, ones), means = detrended(batch, rates[0])
        x_next = self._expected(x.swapaxes(0, 1), x_next.swapaxes(0, 1), rates[1]).swapaxes(0, 1)
        inner, status = self.controller.start(Batch(x, u, x_next, ones), gain, words, scope)
        disturbance = self._error(inner, means, detrended(batch, jnp.minimum(*rates))[1])
        last_input = batch.u[-1] if len(batch.u) else means.u
        state = TrackingState(inner, *means, disturbance, last_input, inner.count, None, None, None, None)  # type: ignore
        return self._with_steady_state(state, scope), status

    def command(self, state: TrackingState, x: Array, draw: Draw, scope: Scope) -> Array:
        target = self.target(state, scope)
        miss = jnp.where(jnp.isnan(target), 0, target - state.x_mean[: scope.outputs] - state.settling.of_drift)
        feedforward = mv(state.settling.inverse(self._importance(state, scope), state.data.input_size), miss)
        feedback = self.controller.command(state.inner, sanitised(x, state.x_mean) - state.x_mean, draw, scope)
        return self.limit(state.u_mean + sanitised(feedforward) + feedback, state)

    def learn(
        self, state: TrackingState, x: Array, u: Array, x_next: Array, active: Array, scope: Scope
    ) -> tuple[TrackingState, UpdateInfo]:
        usable, means = is_usable(x, u, x_next), Means(state.x_mean, state.u_mean, state.next_mean)
        sample, (mean_rate, nominal_rate) = choose(usable, Means(x, u, x_next), means), self._rates(x[0])
        pace = jnp.maximum(mean_rate, 1 / (state.data.weight + 1))
        (dx, du, dx_next), new_means = moved(means, sample, pace)
        fitted = jnp.where(usable, dx, jnp.nan), du, self._expected(dx, dx_next, nominal_rate)
        inner, info = self.controller.learn(state.inner, *fitted, active, scope)

        # The means take their share of the error with them, so the disturbance gives that up.
        error = self._error(state.inner, means, sample)
        disturbance = state.disturbance + state.rate * (error - state.disturbance) - pace * error
        limited = vector_like(self.rate_limit, u) < jnp.inf  # then even a bad sample's input counts
        new = dataclasses.replace(
            state,
            inner=inner,
            **dict(zip(("x_mean", "u_mean", "next_mean"), new_means, strict=True)),
            disturbance=jnp.where(usable, disturbance, state.disturbance),
            last_input=jnp.where(usable | limited, sanitised(u, state.last_input), state.last_input),
            clock=state.clock + usable.astype(state.clock.dtype),
        )
        new = self._with_steady_state(new, scope)
        p = scope.outputs
        lagging = (new.disturbance[:p] ** 2 > _LAGGING**2 * new.data.noise_variance[:p]).any(0)
        slowed = usable & info.ok & lagging & (new.rate < nominal_rate / 2)
        return new, UpdateInfo(jnp.where(slowed, Status.UNCERTAIN, info.status), info.excitation)

    def limit(self, u: Array, state: TrackingState | None = None) -> Array:
        u = super().limit(u, state)
        if state is not None:
            step = vector_like(self.rate_limit, u)
            u = jnp.clip(u, state.last_input - step, state.last_input + step)
        return jnp.clip(u, vector_like(self.low, u), vector_like(self.high, u))

    def target(self, state: TrackingState, scope: Scope) -> Array:
        shape = state.x_mean[: scope.outputs].shape
        target = jnp.broadcast_to(value_at(self.setpoint, state.clock, state.x_mean.dtype), shape)
        return jnp.where(self._is_measured(target), jnp.nan, target)

    def pace(self, like: Array) -> Array:
        return self._rates(like)[1]

    def forecast(self, state: TrackingState, x: Array, u: Array, scope: Scope) -> tuple[Array, Array]:
        mean, variance = self.wrapped.forecast(state.inner, x - state.x_mean, u - state.u_mean, scope)
        mean += (state.next_mean + state.disturbance)[: scope.outputs]
        return mean, jnp.where(self._is_measured(variance), jnp.inf, variance)

    def memory(self, m: int, scope: Scope) -> int:
        return scope.outputs + self.wrapped.memory(m, scope)

    def respond(self, state: TrackingState, memory: Array, x: Array, scope: Scope) -> tuple[Array, Array]:
        p, data = scope.outputs, state.data
        disturbance = jnp.where(state.rate > 0, memory[:p] + state.rate * x[:p], 0)
        u, inner = self.wrapped.respond(state.inner, memory[p:], x, scope)
        u += mm(state.rejection, disturbance)
        return u, jnp.concatenate(
            [(1 - state.rate) * disturbance - state.rate * (mm(data.A[:p], x) + mm(data.B[:p], u)), inner]
        )

    def completed(self, state: TrackingState, scope: Scope) -> TrackingState:
        return self._with_steady_state(super().completed(state, scope), scope)

    def _with_steady_state(self, state: TrackingState, scope: Scope) -> TrackingState:
        data, gain = state.data, state.gain
        settling = Settling.of(data, gain, state.next_mean - state.x_mean + state.disturbance, scope.outputs)
        rejection = -mm(
            settling.inverse(self._importance(state, scope), data.input_size), settling.of_load[: scope.outputs]
        )
        rates = jnp.stack([jnp.broadcast_to(rate, data.weight.shape) for rate in self._rates(data.weight)])
        rate = rates[1] * trusted_share(data, gain, settling, rejection)
        return dataclasses.replace(state, settling=settling, rejection=rejection, rate=rate, nominal_rates=rates)

    def _importance(self, state: TrackingState, scope: Scope) -> Array:
        Q, _ = self.weights(scope.outputs, len(state.u_mean), state.u_mean.dtype, state.clock.ndim)
        return jnp.where(jnp.isnan(self.target(state, scope)), 0, diagonal(Q))

    def _rates(self, like: Array) -> tuple[Array, Array]:
        rates = (self.mean_rate, self.disturbance_rate)
        return over_lanes(lambda rates: jax.tree.map(lambda rate: rate.astype(like.dtype), rates), like.ndim, rates)

    def _is_measured(self, like: Array) -> Array:
        return lift(jnp.asarray(np.isin(np.arange(len(like)), self.measured)), like.ndim)

    def _expected(self, x: Array, x_next: Array, rate: Array) -> Array:
        """x⁺ for the fit. No input moves a measured disturbance: it is expected to fade as the filter forgets."""
        return (
            jnp.where(self._is_measured(x), (1 - jnp.maximum(rate, _LEAST_FADING)) * x, x_next)
            if self.measured
            else x_next
        )

    @staticmethod
    def _error(inner: Any, means: Means, sample: Means) -> Array:
        dx, du, dx_next = (new - mean for new, mean in zip(sample, means, strict=True))
        return dx_next - mv(inner.data.theta, jnp.concatenate([du, dx]))


def _checked_setpoint(setpoint: Any) -> Setting:
    if callable(setpoint):
        return as_tree("setpoint", setpoint)
    if isinstance(setpoint, list | tuple):
        setpoint = [np.nan if entry is None else entry for entry in setpoint]
    target = inputs.real_array("setpoint", setpoint)
    if inputs.is_concrete(target) and np.isinf(target).any():
        raise ValueError("setpoint must be finite; use None for an entry that is free")
    return stored(target)


def _checked_limits(limits: tuple[Numbers, Numbers]) -> tuple[Array, Array]:
    if not isinstance(limits, list | tuple) or len(limits) != 2:
        raise TypeError(f"limits must be a pair (low, high), but got {limits!r}")
    low, high = (inputs.real_array("limits", bound) for bound in limits)
    comparable = inputs.is_concrete(low, high) and (low.shape == high.shape or 0 in (low.ndim, high.ndim))
    if comparable and not np.all(np.less(low, high)):
        raise ValueError(f"limits must be (low, high) with low below high, but got {limits!r}")
    return stored(low), stored(high)


def _checked_rate_limit(rate_limit: Numbers) -> Array:
    step = inputs.real_array("rate_limit", rate_limit)
    if inputs.is_concrete(step) and not np.all(np.greater(step, 0)):
        raise ValueError(f"rate_limit must be positive, but got {rate_limit!r}")
    return stored(step)

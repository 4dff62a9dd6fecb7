"""The gain and the live controller of a fit."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..control.live import first_state
from ..control.part import Scope
from ..control.start_checks import checked_gain
from ..control.state import State
from ..estimation.compression import Compressed
from ..learner.adaptive import AdaptiveLQR
from ..linalg.inputs import Numbers, float_dtype, weight_matrix
from ..rigs.output_feedback import HistoryState, OutputFeedback
from ..rigs.tracking import Tracking, TrackingState

LiveController: TypeAlias = Tracking | OutputFeedback
LiveState: TypeAlias = State


class Design(NamedTuple):
    controller: LiveController  # holds the mean outputs
    state: LiveState
    learner: LiveState  # the innermost part of it, whose loop is that of the gain alone
    A: np.ndarray
    B: np.ndarray
    offset: np.ndarray
    Phi: np.ndarray
    input_size: np.ndarray  # the standard deviation of what nothing else explains


def checked_weights(Q: Numbers, R: Numbers) -> tuple[np.ndarray, np.ndarray]:
    controller = AdaptiveLQR(Q, R)
    return np.asarray(controller.Q), np.asarray(controller.R)


def scaled_weight(name: str, weight: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The weight for signals that are counted in their standard deviations."""
    return weight_matrix(name, weight, len(spread)) / np.outer(spread, spread)


def design(data: Compressed, Q: Numbers, R: Numbers, with_history: bool) -> Design:
    """The Riccati gain of the fit, without regularisation, in a state that the default controller continues from."""
    m, p, lags = data.inputs, data.outputs, data.lags
    exact = Tracking(AdaptiveLQR(Q, R, regularization=0.0), mean_rate=0.0)
    checked_gain(OutputFeedback(exact, lags), p, m, data.samples + lags, None)
    state: Any = first_state(exact, data.batch(float_dtype()), None, Scope(p, redundant=with_history))
    state = dataclasses.replace(state, last_input=state.u_mean)
    controller, readings = Tracking(AdaptiveLQR(Q, R), np.asarray(state.x_mean)[:p]), map(np.asarray, _readings(state))
    learner = state.inner
    if with_history:
        controller = OutputFeedback(controller, lags)
        # The rig has moved on since the log ended; all that carries over is the usual input.
        state = HistoryState.around(state, state.x_mean, jnp.asarray(True), lags)
    return Design(controller, state, learner, *readings)


@jax.jit
def _readings(state: TrackingState) -> tuple[jax.Array, ...]:
    """As one program, which compiles much sooner than its operations would one by one."""
    return state.A, state.B, state.offset, state.Phi, state.data.input_size

"""The gain and the live controller of a fit. No other file of this folder uses `control`."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..control.adaptive import AdaptiveLQR
from ..control.base import started
from ..control.output_feedback import OutputFeedback
from ..control.state import State
from ..control.tracking import Tracking, TrackingState
from ..estimation.compression import Compressed
from ..linalg.inputs import Numbers, float_dtype, weight_matrix

LiveController: TypeAlias = Tracking | OutputFeedback
LiveState: TypeAlias = State


class Design(NamedTuple):
    controller: LiveController  # holds the mean outputs
    state: LiveState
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
    exact = OutputFeedback(Tracking(AdaptiveLQR(Q, R, regularization=0.0)), lags)
    exact._check(p, m, data.samples + lags, None)
    state: Any = started(exact._inner(p, m), data.batch(float_dtype()), None, with_history)
    controller, readings = Tracking(AdaptiveLQR(Q, R), np.asarray(state.x_mean)[:p]), map(np.asarray, _readings(state))
    if with_history:
        controller = OutputFeedback(controller, lags)
        # The rig has moved on since the log ended; all that carries over is the usual input.
        state = controller._wrap(state, state.x_mean, jnp.asarray(True))
    return Design(controller, state, *readings)


@jax.jit
def _readings(state: TrackingState) -> tuple[jax.Array, ...]:
    """As one program, which compiles much sooner than its operations would one by one."""
    return state.A, state.B, state.offset, state.Phi, state.data.input_size

"""What a fit found."""

import dataclasses
from typing import Any

import numpy as np

from ..control.schedules import Schedule
from ..estimation.transitions import Transitions
from ..linalg.inputs import Numbers, whole_number
from ..rigs.supervised import Supervised, SupervisedState
from .commission import commission
from .design import LiveController, LiveState
from .model import Model
from .prediction import Prediction
from .response import step_response


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """The model x⁺ = A x + B u + offset, its Riccati gain for u = K x, and how far to trust them.

    With lags, x is [y_t … y_{t−N+1}, u_{t−1} … u_{t−N+1}]. Errors and the probability are statistical.
    Time constants, dead times and delay margins count samples.
    """

    verdict: str
    inputs: list[str]
    outputs: list[str]
    lags: int | None  # None where the outputs are the state
    lags_chosen: bool  # by `fit`, as opposed to the caller
    transitions: int
    sample_time: float | None
    time_unit: str | None  # "s", or the name of the column whose unit it is
    A: np.ndarray
    B: np.ndarray
    offset: np.ndarray
    gain: np.ndarray
    Q: np.ndarray  # as the gain was designed for them, after any scaling
    R: np.ndarray
    poles: np.ndarray  # of A, largest first
    closed_loop_poles: np.ndarray
    excitation: float  # σ_min(Φ), on deviations from the means
    input_excitation: np.ndarray  # the share of each input's standard deviation that the rest does not explain
    held_out_error: np.ndarray  # each output's RMS one-step error on the last fifth, from a fit to the rest
    held_out_change: np.ndarray  # the same for the guess that the output stays as it is
    held_out_fit: np.ndarray  # in percent, when predicting up to `horizon` steps ahead on those rows
    horizon: int
    A_error: np.ndarray  # standard errors
    B_error: np.ndarray
    stability_probability: float  # the lowest of those on this model, on one with `checked_lags`, and in an odd regime
    trusted: bool  # whether that is 95 % or more, on data that bear out the order and a linear model
    checked_lags: int
    suggested_lags: int
    dead_time: np.ndarray  # of each input; NaN where it shows no effect
    steady_state_gain: np.ndarray  # outputs by inputs; NaN if the model is not stable
    time_constants: np.ndarray  # of the poles; negative for one that grows
    damping: np.ndarray
    gain_margin: np.ndarray  # for each input, the lowest and the highest factor that the model's loop bears
    delay_margin: np.ndarray
    input_spread: np.ndarray  # standard deviations in the logs
    output_spread: np.ndarray
    notes: list[str]  # what was left out, and what gives reason for doubt
    controller: LiveController  # holds the log's mean outputs
    state: LiveState  # from which `controller` continues
    prediction: Prediction
    data: tuple[np.ndarray, np.ndarray, np.ndarray]  # the outputs, inputs and next outputs of the last transitions

    def __repr__(self) -> str:
        outputs = f"states={self.outputs}" if self.lags is None else f"outputs={self.outputs}, lags={self.lags}"
        return (
            f"Fit(inputs={self.inputs}, {outputs}, transitions={self.transitions}, "
            f"stability_probability={self.stability_probability:.3g}, trusted={self.trusted}, {len(self.notes)} notes)"
        )

    def commission(
        self,
        setpoint: Numbers | Schedule | None = None,
        limits: tuple[Numbers, Numbers] = (-np.inf, np.inf),
        **options: Any,
    ) -> tuple[Supervised, SupervisedState]:
        """What `commission` makes of the logs, with this fit's weights: a controller for the rig and its first state.

        It fits the data in its own way, and warns if they allow no safe start.

        Args:
            setpoint: by default, the mean of the outputs.
            limits: the lowest and the highest input.
            options: any other of `commission`'s. The lags are chosen unless `fit` was given some.

        >>> import pgac_jax as pg
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 200))
        >>> found = pg.fit({"u": u, "y": np.roll(u, 1) + 0.01 * noise}, inputs="u", outputs="y")
        >>> controller, state = found.commission(setpoint=1.0, limits=(-2, 2))
        """
        options = {"lags": None if self.lags_chosen else self.lags} | options
        target = self.data[0].mean(0) if setpoint is None else setpoint
        return commission(Transitions(*self.data), self.Q, self.R, target, limits, **options)

    def step_response(self, steps: int | None = None) -> np.ndarray:
        """The outputs' change after a unit step of each input, with shape (steps + 1, outputs, inputs).

        Args:
            steps: how many samples to follow; by default, until the model has settled.

        >>> import pgac_jax as pg
        >>> u = np.random.default_rng(0).normal(size=100)
        >>> found = pg.fit({"u": u, "y": 2 * np.roll(u, 1)}, inputs="u", states="y")
        >>> found.step_response(2)[:, 0, 0].round(3).tolist()
        [0.0, 2.0, 2.0]
        """
        model = Model.of(self.A, self.B, len(self.outputs), self.lags or 1)
        return step_response(model, None if steps is None else whole_number("steps", steps, 1))

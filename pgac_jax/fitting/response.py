"""A model in an engineer's terms: steady-state gain, time constants, damping and step response. Time is in samples."""

from typing import NamedTuple

import numpy as np

from .model import Model

DELAY_POLE = 1e-5  # smaller poles are pure delays, whose rate would show only rounding
_SETTLED = 6  # time constants
_SHOWN_GROWTH = 3  # time constants of an unstable model
_FEWEST_STEPS, _MOST_STEPS = 20, 20_000
_MOST_WORK = 2e9  # multiplications
_BAND = 0.05  # of the final value


class StepFigures(NamedTuple):
    rise: float  # to 63 % of the final value
    settling: float  # into the band around it; NaN beyond the steps that were followed
    overshoot: float  # as a share of it


def steady_state_gain(model: Model) -> np.ndarray:
    """The settled change of each output per unit of each input; NaN if the model does not settle."""
    if abs(model.poles()[0]) >= 1 - 1e-12:
        return np.full((model.outputs, model.inputs), np.nan)
    of_y, of_u = (model.slopes[:, columns].sum(1) for columns in model.columns())
    return np.linalg.solve(np.eye(model.outputs) - of_y, of_u)


def modes(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pole's time constant, which is negative if it grows, and its damping ratio."""
    delay = abs(poles) < DELAY_POLE
    s = np.log(np.where(delay, 0.5, poles).astype(complex))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(delay, 0, -1 / np.real(s)), np.where(delay, 1, -np.real(s) / abs(s))


def step_response(model: Model, steps: int | None = None) -> np.ndarray:
    """From rest, with shape (steps + 1, outputs, inputs)."""
    p, m = model.outputs, model.inputs
    if steps is None:
        slowest = modes(model.poles()[:1])[0][0]
        span = _SETTLED * slowest + model.lags if slowest >= 0 else -_SHOWN_GROWTH * slowest
        most = min(_MOST_STEPS, _MOST_WORK / (model.slopes.size * m))
        steps = int(min(max(span, _FEWEST_STEPS if slowest >= 0 else model.lags + 2), most))
    of_y, of_u = model.columns()
    on_past, forced = model.slopes[:, of_y[::-1].ravel()], model.slopes[:, of_u].cumsum(1)
    y = np.zeros((model.lags + steps, p, m))
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(steps):
            y[t + model.lags] = on_past @ y[t : t + model.lags].reshape(-1, m) + forced[:, min(t, model.lags - 1)]
    return y[model.lags - 1 :]


def step_figures(response: np.ndarray, final: float) -> StepFigures:
    """For one output and one input."""
    if not abs(final) > 0:
        return StepFigures(np.nan, np.nan, np.nan)
    share = response / final
    risen, settled = np.flatnonzero(share >= 1 - 1 / np.e), np.flatnonzero(abs(share - 1) > _BAND)[-1] + 1
    rise = np.interp(1 - 1 / np.e, share[risen[0] - 1 :][:2], [risen[0] - 1, risen[0]]) if len(risen) else np.nan
    return StepFigures(float(rise), float(settled) if settled < len(share) else np.nan, max(float(share.max()) - 1, 0))

"""From recorded inputs and outputs to a controller for a rig, in one call.

The data settle two things that a user would otherwise tune. The loop's `bandwidth` gives the two rates of `Tracking`,
and the signals, less their moving means at that rate, give the lags. A saved state brings both with it.
"""

import os
import warnings
from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from ..atomic import PathLike
from ..control.schedules import Schedule
from ..control.start_checks import check_rows
from ..estimation.order import choose_lags
from ..estimation.transitions import Transitions, checked_batch
from ..learner.adaptive import AdaptiveLQR
from ..learner.probing import AsNeeded
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.status import FLOAT64_ADVICE
from ..rigs.output_feedback import OutputFeedback
from ..rigs.supervised import Supervised, SupervisedState
from ..rigs.tracking import Tracking
from ..storage.states import load_state, saved_settings
from .bandwidth import bandwidth

T = TypeVar("T")

_DISTURBANCE_RATE = 0.015  # a faster filter passes too much noise to the inputs of an ill-conditioned plant
_MEAN_RATE = 0.1
_SAFE = 0.95  # the probability of a stable loop below which a start is not safe
_FEW = 5  # samples for each coefficient, below which that probability says little
_FEWEST = 50  # samples; fewer cannot show a dead time or a hidden state
_TOO_SHORT = 2  # times the given lags; on noisy data the criterion always asks for somewhat more
_WEAK = 0.01  # the share of an input's size that nothing else explains


def commission(
    data: Transitions | PathLike,
    Q: Numbers,
    R: Numbers,
    setpoint: Numbers | Schedule = 0.0,
    limits: tuple[Numbers, Numbers] = (-np.inf, np.inf),
    *,
    rate_limit: Numbers | None = None,
    measured: int | Sequence[int] = (),
    fallback: Numbers | None = None,
    lags: int | None = None,
    forgetting: Numbers = 1.0,
    disturbance_rate: Numbers | None = None,
    mean_rate: Numbers | None = None,
) -> tuple[Supervised, SupervisedState]:
    """A controller for a rig and its first state, with nothing to tune. It warns if the data allow no safe start.

    The controller is `Supervised(OutputFeedback(Tracking(AdaptiveLQR(Q, R, probing=AsNeeded()), ...), lags))`.

    Args:
        data: consecutive `Transitions` of the outputs, from open or closed loop, with some noise on every input.
            Or the path of a saved state of such a controller, from which it then continues.
        Q, R: the weights of the outputs and the inputs.
        setpoint, limits, rate_limit, measured: as in `Tracking`. `controller.with_setpoint(r)` changes the first.
        fallback: as in `Supervised`.
        lags: how many past readings the gain acts on. The default is chosen from the data.
        forgetting: as in `AdaptiveLQR`.
        disturbance_rate, mean_rate: as in `Tracking`. By default they are 0.015 and 0.1, and lower where the data
            show a finely sampled plant. A saved state keeps its own.

    >>> u, noise = np.random.default_rng(0).normal(size=(2, 400))
    >>> y = np.convolve([0, *(u + 0.1 * noise)], 0.5 ** np.arange(40))[:401]
    >>> controller, state = pg.commission(pg.Transitions(y[:-1], u, y[1:]), Q=1, R=0.1, setpoint=3, limits=(-2, 2))
    >>> print(controller.act(state, y[-1], jax.random.key(0)))
    [2.]
    """
    learner = AdaptiveLQR(Q, R, probing=AsNeeded(), forgetting=forgetting)
    around = partial(Tracking, learner, limits=limits, rate_limit=rate_limit, measured=measured)
    checked = around(setpoint, disturbance_rate=_or(disturbance_rate, 0), mean_rate=_or(mean_rate, 0))

    def tracking(outputs: int, rates: np.ndarray) -> Tracking:
        target = checked.setpoint
        if not callable(target) and target.size == 1:  # one entry for each output, so that any later one fits
            target = np.full(outputs, target)
        return around(target, mean_rate=_or(mean_rate, rates[0]), disturbance_rate=_or(disturbance_rate, rates[1]))

    usual_rates = np.array([_MEAN_RATE, _DISTURBANCE_RATE])
    if isinstance(data, str | os.PathLike):
        saved_lags, outputs, rates = saved_settings(data)
        controller = Supervised(
            OutputFeedback(tracking(outputs, _or(rates, usual_rates)), _or(lags, saved_lags)), fallback
        )
        return controller, load_state(data, controller)
    if not inputs.is_concrete(data):
        raise TypeError("commission chooses the lags from the data, so it cannot run under jit, vmap or grad")
    check_rows(checked, batch := checked_batch(data))
    y, u, y_next, _ = map(np.asarray, batch)
    (p, m), runs = (y.shape[1], u.shape[1]), _runs(y, u, y_next)
    checked.check(p, p, m)
    weights = np.asarray(inputs.weight_matrix("Q", learner.Q, p)), np.asarray(inputs.weight_matrix("R", learner.R, m))
    speed = bandwidth(*_joined(runs, p), *weights, checked.measured)
    inner = tracking(p, speed.slowing * usual_rates)
    needed = choose_lags(*_joined([_less_moving_mean(run, float(inner.mean_rate)) for run in runs], p))
    controller = Supervised(OutputFeedback(inner, _or(lags, needed)), fallback)
    state = controller.init(data)
    doubts = _doubts(state, u, speed.thinning)
    if needed > _TOO_SHORT * controller.depth:
        doubts.append(f"the data call for {needed} lags, so a model with {lags} may be biased and yet sure of itself")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return controller, state


def _or(given: T | None, default: T) -> T:
    return default if given is None else given


def _runs(y: np.ndarray, u: np.ndarray, y_next: np.ndarray) -> list[np.ndarray]:
    """The rows [y, u] of each unbroken stretch, and one more for its last reading."""
    ends = [*np.flatnonzero((y[1:] != y_next[:-1]).any(1)) + 1, len(y)]
    return [
        np.hstack([np.vstack([y[start:end], y_next[end - 1]]), np.vstack([u[start:end], u[end - 1]])])
        for start, end in zip([0, *ends], ends, strict=False)
    ]


def _less_moving_mean(run: np.ndarray, rate: float) -> np.ndarray:
    import scipy.signal  # slow to import

    return np.asarray(scipy.signal.lfilter([1, -1], [1, rate - 1], run - run[0], axis=0))


def _joined(runs: list[np.ndarray], outputs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outputs, the inputs, and which rows are linked to the next."""
    rows, linked = np.vstack(runs), np.concatenate([np.arange(len(run))[::-1] > 0 for run in runs])
    return rows[:, :outputs], rows[:, outputs:], linked[:-1]


def _doubts(state: SupervisedState, u: np.ndarray, thinning: int) -> list[str]:
    data, doubts = state.data, []
    probability, coefficients = state.uncertainty(400).stability_probability, data.theta.shape[1]
    advice = "record more, with larger independent changes of each input, or give a fallback"
    unsafe = "the data do not support a safe start"
    if not probability >= _SAFE:
        doubts.append(f"{unsafe}: the loop is stable with a probability of {100 * probability:.0f} %; {advice}")
    elif data.weight < _FEW * coefficients or len(u) < _FEWEST:
        doubts.append(f"{unsafe}: {len(u)} samples are too few to find the plant's order; {advice}")
    weak = np.flatnonzero(np.asarray(data.input_size) < _WEAK * u.std(0))
    if thinning > 1 and not len(weak):  # without excitation, a log says nothing of the plant's speed
        doubts.append(
            "the plant is sampled too finely to be controlled well: it hardly moves within the longest history; "
            f"record and control it at intervals about {thinning} times as long, and hold the input in between"
        )
    for number in weak:
        doubts.append(
            f"input {number} nearly follows from the other signals, so little is known of its effect; {advice}"
        )
    if data.theta.dtype == np.float32:
        doubts.append(f"float32 can be too coarse for slow poles and many lags; {FLOAT64_ADVICE}")
    return doubts

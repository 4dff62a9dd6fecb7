"""From recorded inputs and outputs to a controller for a rig, in one call."""

import os
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..atomic import PathLike
from ..control.schedules import Schedule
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
from ..storage.states import load_state, saved_sizes

_DISTURBANCE_RATE = 0.015  # a faster filter passes too much noise to the inputs of an ill-conditioned plant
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

    >>> u, noise = np.random.default_rng(0).normal(size=(2, 400))
    >>> y = np.convolve([0, *(u + 0.1 * noise)], 0.5 ** np.arange(40))[:401]
    >>> controller, state = pg.commission(pg.Transitions(y[:-1], u, y[1:]), Q=1, R=0.1, setpoint=3, limits=(-2, 2))
    >>> print(controller.act(state, y[-1], jax.random.key(0)))
    [2.]
    """
    learner = AdaptiveLQR(Q, R, probing=AsNeeded(), forgetting=forgetting)
    around = partial(
        Tracking, learner, limits=limits, rate_limit=rate_limit, measured=measured, disturbance_rate=_DISTURBANCE_RATE
    )
    tracking = around(setpoint)

    def composed(lags: int, outputs: int) -> Supervised:
        target = tracking.setpoint
        if not callable(target) and target.size == 1:  # one entry for each output, so that any later one fits
            target = np.full(outputs, target)
        return Supervised(OutputFeedback(around(target), lags), fallback)

    if isinstance(data, str | os.PathLike):
        saved, outputs = saved_sizes(data)
        controller = composed(saved if lags is None else lags, outputs)
        return controller, load_state(data, controller)
    if not inputs.is_concrete(data):
        raise TypeError("commission chooses the lags from the data, so it cannot run under jit, vmap or grad")
    y, u, y_next, _ = map(np.asarray, checked_batch(data))
    needed = _choose_lags(y, u, y_next, float(tracking.mean_rate))
    controller = composed(needed if lags is None else lags, y.shape[1])
    state = controller.init(data)
    doubts = _doubts(state, u)
    if needed > _TOO_SHORT * controller.depth:
        doubts.append(f"the data call for {needed} lags, so a model with {lags} may be biased and yet sure of itself")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return controller, state


def _choose_lags(y: np.ndarray, u: np.ndarray, y_next: np.ndarray, rate: float) -> int:
    """On the signals as the controller fits them: less their moving means, and with a row put in at each break."""
    import scipy.signal  # slow to import

    ends = [*np.flatnonzero((y[1:] != y_next[:-1]).any(1)) + 1, len(y)]
    rows, linked = [], []
    for start, end in zip([0, *ends], ends, strict=False):
        run = np.hstack([np.vstack([y[start:end], y_next[end - 1]]), np.vstack([u[start:end], u[end - 1]])])
        rows.append(scipy.signal.lfilter([1, -1], [1, rate - 1], run - run[0], axis=0))
        linked += [True] * (end - start) + [False]
    outputs, inputs = np.hsplit(np.vstack(rows), [y.shape[1]])
    return choose_lags(outputs, inputs, np.array(linked[:-1]))


def _doubts(state: SupervisedState, u: np.ndarray) -> list[str]:
    data, doubts = state.data, []
    probability, coefficients = state.uncertainty(400).stability_probability, data.theta.shape[1]
    advice = "record more, with larger independent changes of each input, or give a fallback"
    unsafe = "the data do not support a safe start"
    if not probability >= _SAFE:
        doubts.append(f"{unsafe}: the loop is stable with a probability of {100 * probability:.0f} %; {advice}")
    elif data.weight < _FEW * coefficients or len(u) < _FEWEST:
        doubts.append(f"{unsafe}: {len(u)} samples are too few to find the plant's order; {advice}")
    for number in np.flatnonzero(np.asarray(data.input_size) < _WEAK * u.std(0)):
        doubts.append(
            f"input {number} nearly follows from the other signals, so little is known of its effect; {advice}"
        )
    if data.theta.dtype == np.float32:
        doubts.append(f"float32 can be too coarse for slow poles and many lags; {FLOAT64_ADVICE}")
    return doubts

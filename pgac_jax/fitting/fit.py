"""From logs to a model, a gain and a controller state."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..control.adaptive import AdaptiveLQR
from ..control.base import started
from ..control.output_feedback import OutputFeedback
from ..control.state import State
from ..control.tracking import Tracking
from ..estimation.compression import Compressed
from ..estimation.history import history_size, windows
from ..estimation.order import with_full_history
from ..linalg.inputs import Numbers, float_dtype, whole_number
from ..linalg.status import FLOAT64_ADVICE
from ..logs.columns import Column
from ..logs.log import Log, read_log
from ..storage.atomic import PathLike

MOST_REGRESSORS = 500
_HELD_OUT = 0.2
_PREVIEW_ROWS = 1000


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """The model x⁺ = A x + B u + offset, and its Riccati gain for u = K x.

    With lags, x is [y_t … y_{t−N+1}, u_{t−1} … u_{t−N+1}]. Errors and the probability are statistical.
    """

    inputs: list[str]
    outputs: list[str]
    lags: int | None  # None where the outputs are the state
    transitions: int
    sample_time: float | None
    A: np.ndarray
    B: np.ndarray
    offset: np.ndarray
    gain: np.ndarray
    poles: np.ndarray  # of A, largest first
    closed_loop_poles: np.ndarray
    excitation: float  # σ_min(Φ), on deviations from the means
    input_excitation: np.ndarray  # the share of each input's standard deviation that the rest does not explain
    held_out_error: np.ndarray  # each output's RMS one-step error on the last fifth, from a fit to the rest
    held_out_change: np.ndarray  # the same for the guess that the output stays as it is
    A_error: np.ndarray  # standard errors
    B_error: np.ndarray
    stability_probability: float
    notes: list[str]  # what was left out, and what gives reason for doubt
    controller: Tracking | OutputFeedback  # holds the log's mean outputs
    state: State  # from which `controller` continues
    _preview: tuple[np.ndarray, np.ndarray] = dataclasses.field(repr=False)  # the last outputs, and their predictions


def fit(
    logs: PathLike | Sequence[PathLike],
    *,
    inputs: Column | Sequence[Column],
    states: Column | Sequence[Column] | None = None,
    outputs: Column | Sequence[Column] | None = None,
    lags: int | None = None,
    time: Column | None = None,
    skip: int = 0,
    Q: Numbers = 1.0,
    R: Numbers = 1.0,
) -> Fit:
    """Fit a model with a constant offset to one or several logs, and design a gain on it.

    Give either `states`, or `outputs` with `lags`. Columns go by name, or by number from 1. `skip` drops
    the leading rows of each log. No transition spans a missing value, a gap in `time`, or two logs.
    """
    if (states is None) == (outputs is None) or (outputs is None) != (lags is None):
        raise ValueError("give either the states, or the outputs together with a number of lags")
    depth, skip = whole_number("lags", 1 if lags is None else lags, 1), whole_number("skip", skip, 0)
    u_columns, y_columns = (
        _listed("inputs", inputs),
        _listed("the states or outputs", outputs if states is None else states),
    )
    _check_size(len(y_columns), len(u_columns), depth)
    design, live = AdaptiveLQR(Q, R, regularization=0.0), AdaptiveLQR(Q, R)

    log, parts, notes, sample_time = _read(_listed("logs", logs), u_columns, y_columns, time, skip, depth)
    early, late = parts
    whole, m, p = early.with_rows(late.R), early.inputs, early.outputs
    _check_signals(whole, log)
    OutputFeedback(Tracking(design), depth)._check(p, m, whole.samples + depth, None)
    state: Any = started(
        OutputFeedback(Tracking(design), depth)._inner(p, m), whole.batch(float_dtype()), None, lags is not None
    )

    A, B, gain, offset = (np.asarray(M) for M in (state.A, state.B, state.gain, state.offset))
    trust, Phi = state.uncertainty(2000 if len(A) < 100 else 300), np.asarray(state.Phi, float)
    error, change = _held_out(early, late)
    controller: Any = Tracking(live, np.asarray(state.x_mean[:p]))
    input_excitation = np.asarray(state.data.input_size) / np.sqrt(Phi.diagonal()[:m])
    if lags is not None:
        controller = OutputFeedback(controller, lags)
        # The rig has moved on since the log ended; all that carries over is the usual input.
        state = controller._wrap(state, state.x_mean, jnp.asarray(True))
    result = Fit(
        inputs=log.input_names,
        outputs=log.output_names,
        lags=lags,
        transitions=whole.samples,
        sample_time=sample_time,
        A=A,
        B=B,
        offset=offset,
        gain=gain,
        poles=_poles(A),
        closed_loop_poles=_poles(A + B @ gain),
        excitation=float(max(np.linalg.eigvalsh(Phi)[0], 0)),
        input_excitation=input_excitation,
        held_out_error=error,
        held_out_change=change,
        A_error=np.asarray(trust.A_error),
        B_error=np.asarray(trust.B_error),
        stability_probability=float(trust.stability_probability),
        notes=notes,
        controller=controller,
        state=state,
        _preview=_preview(log, np.column_stack([offset, B, A])[:p], depth),
    )
    notes += _doubts(result)
    return result


def _listed(name: str, value: Any) -> list[Any]:
    values = [value] if isinstance(value, str | int | np.integer | os.PathLike) else list(value)
    if not values:
        raise ValueError(f"{name} must not be empty")
    return values


def _check_size(outputs: int, inputs: int, lags: int) -> None:
    size = history_size(outputs, inputs, lags) + inputs
    if size > MOST_REGRESSORS:
        raise ValueError(
            f"the state and the inputs would have {size:,} entries, above the limit of {MOST_REGRESSORS}; "
            "use fewer lags or columns"
        )


def _read(
    paths: list[PathLike], inputs: list[Column], outputs: list[Column], time: Column | None, skip: int, lags: int
) -> tuple[Log, list[Compressed], list[str], float | None]:
    """The last log, the early and the late transitions of all logs, their notes, and their sample time."""
    parts: list[Compressed] = []
    notes, steps, log = [], [], None
    for path in paths:
        log = read_log(path, inputs, outputs, time, skip)
        m, p = log.u.shape[1], log.y.shape[1]
        _check_size(p, m, lags)
        parts = parts or [Compressed.empty(m, p, lags)] * 2
        if (m, p) != (parts[0].inputs, parts[0].outputs):
            raise ValueError(f"{path} has another number of inputs or outputs than {paths[0]}")
        usable = with_full_history(log.linked, lags)
        early = usable & (np.cumsum(usable) <= (1 - _HELD_OUT) * usable.sum())
        parts = [
            part.with_signals(log.y, log.u, rows) for part, rows in zip(parts, (early, usable & ~early), strict=True)
        ]
        notes += log.notes
        if log.sample_time is not None:
            steps.append(log.sample_time)
            if not 0.95 < steps[-1] / steps[0] < 1.05:
                raise ValueError(
                    f"{path} is sampled every {steps[-1]:.4g} and {paths[0]} every {steps[0]:.4g}; "
                    "one model needs one sample time, so fit them apart"
                )
    assert log is not None
    return log, parts, notes, float(np.mean(steps)) if steps else None


def _check_signals(data: Compressed, log: Log) -> None:
    """Name a signal that carries no information of its own."""
    m, p, regressors = data.inputs, data.outputs, len(data.R) - data.outputs
    if data.samples <= regressors:
        raise ValueError(
            f"too few rows: the model needs more than {regressors} transitions, and the logs hold {data.samples} "
            "whole ones; record more, or use fewer lags"
        )
    kind = "state" if data.lags == 1 else "output"
    names = ["", *(f"input {name!r}" for name in log.input_names), *(f"{kind} {name!r}" for name in log.output_names)]
    for column in range(1, 1 + m + p):
        partners = data.dependence(column, list(range(1, column)))
        if partners == []:
            raise ValueError(f"{names[column]} is constant, so it shows nothing; leave it out, or record it varying")
        if partners:
            relation = "duplicates" if len(partners) == 1 else "is a combination of"
            raise ValueError(
                f"{names[column]} {relation} {' and '.join(names[k] for k in partners)}, so their effects cannot be "
                "told apart; leave one out, or add independent noise to each input"
            )
    for column in range(1, 1 + m):
        if data.dependence(column, [k for k in range(1, regressors) if k != column]) is not None:
            raise ValueError(
                f"{names[column]} follows exactly from the other signals, as under feedback without probing or from "
                "a pure tone, so its effect cannot be seen; add independent noise to it"
            )


def _held_out(early: Compressed, late: Compressed) -> tuple[np.ndarray, np.ndarray]:
    m, p, regressors = early.inputs, early.outputs, len(early.R) - early.outputs
    if early.samples <= regressors or not late.samples:
        return np.full(p, np.nan), np.full(p, np.nan)
    return late.prediction_error(early.model()), late.prediction_error(np.eye(p, regressors, 1 + m))


def _poles(A: np.ndarray) -> np.ndarray:
    poles = np.linalg.eigvals(A).astype(complex)
    return poles[np.lexsort((-np.imag(poles), -abs(poles)))]


def _preview(log: Log, model: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    y, u, linked = (
        log.y[-_PREVIEW_ROWS - lags :],
        log.u[-_PREVIEW_ROWS - lags :],
        log.linked[-_PREVIEW_ROWS - lags + 1 :],
    )
    if len(y) <= lags:
        return y[:0], y[:0]
    z, now, _ = windows(y[:-1], u[:-1], y[1:], lags)
    usable = with_full_history(linked, lags)[lags - 1 :, None]
    with np.errstate(all="ignore"):
        predicted = np.column_stack([np.ones(len(z)), now, z]) @ model.T
    return np.where(usable, y[lags:], np.nan), np.where(usable, predicted, np.nan)


def _doubts(fit: Fit) -> list[str]:
    doubts = []
    if fit.A.dtype == np.float32:
        doubts.append(f"the fit is in float32, which can be too coarse for slow poles and many lags; {FLOAT64_ADVICE}")
    if fit.stability_probability < 0.95:
        doubts.append("the gain may well not stabilise the plant; record more, or with larger changes of the inputs")
    for name, share in zip(fit.inputs, fit.input_excitation, strict=True):
        if share < 0.01:
            doubts.append(f"input {name!r} nearly follows from the other signals, so little is known of its effect")
    for name, error, change in zip(fit.outputs, fit.held_out_error, fit.held_out_change, strict=True):
        if error > 2 * change:
            doubts.append(f"on held-out rows the model predicts {name!r} far worse than assuming no change")
    return doubts

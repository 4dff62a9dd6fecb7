"""From logs to a model, a gain and a verdict."""

import os
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ..estimation.transitions import Transitions
from ..linalg.inputs import Numbers, weight_matrix, whole_number
from ..logs.columns import Column, Request
from ..logs.frame import is_frame
from ..logs.log import Source, read_logs
from .design import checked_weights, design, scaled_weight
from .linearity import find_disagreement
from .margins import loop_margins
from .model import Model, sorted_poles
from .prediction import one_step_errors, predict
from .record import Record, check_signals, check_size, join_logs
from .response import modes, steady_state_gain
from .result import Fit
from .trust import check_gain, draws, find_order
from .verdict import doubts, judge

T = TypeVar("T")


def fit(
    logs: Source | Sequence[Source],
    *,
    inputs: Column | Sequence[Column] | None = None,
    states: Column | Sequence[Column] | None = None,
    outputs: Column | Sequence[Column] | None = None,
    lags: int | None = None,
    time: Column | None = None,
    skip: int = 0,
    Q: Numbers = 1.0,
    R: Numbers = 1.0,
    scale_weights: bool = False,
) -> Fit:
    """Fit a model with a constant offset to one or several logs, design a gain on it, and try that on other models.

    No transition spans a missing or wild value, a gap in the time, or two logs.

    Args:
        logs: a path, a data frame, a dict of arrays or `Transitions`, or a list of them. Those that each
            hold only some of the signals are joined by time.
        inputs: columns by name, or by number from 1. `Transitions` have the columns "u" and "x", and
            need no names: x is then the state, or with `lags` the output.
        states: the columns of the whole state. Give either these or `outputs`.
        outputs: measured columns, whose history makes the state.
        lags: the length of that history; by default, what the data call for.
        time: the column of the time; by default, one that looks like it.
        skip: how many of each log's oldest rows to drop.
        Q, R: the weights of the states or outputs, and of the inputs.
        scale_weights: count each signal in its standard deviations, so that the weights have no units.

    >>> u = np.random.default_rng(0).normal(size=200)
    >>> found = pg.fit({"valve": u, "flow": np.roll(u, 3)}, inputs="valve", outputs="flow")
    >>> found.lags, found.dead_time.tolist(), found.trusted
    (3, [2.0], True)
    """
    sources = _listed("logs", logs)
    if all(isinstance(source, Transitions) for source in sources):
        inputs = "u" if inputs is None else inputs
        if states is None and outputs is None:
            states, outputs = ("x", None) if lags is None else (None, "x")
    measured = outputs if states is None else states
    if inputs is None:
        raise TypeError("give the inputs, by the names or the numbers of their columns")
    if measured is None or (states is not None and (outputs is not None or lags is not None)):
        raise ValueError("give either the states, or the outputs with or without a number of lags")
    lags = None if lags is None else whole_number("lags", lags, 1)
    request = Request(_listed("inputs", inputs), _listed("the states or outputs", measured), time)
    check_size(len(request.outputs), len(request.inputs), lags or 1)
    weights = checked_weights(Q, R)
    record = join_logs(list(read_logs(sources, request, whole_number("skip", skip, 0))))
    check_size(record.y.shape[1], record.u.shape[1], lags or 1)
    return _fit(record, lags, states is None, *weights, scale_weights)


def _listed(name: str, value: T | Sequence[T]) -> list[T]:
    single = isinstance(value, str | int | np.integer | os.PathLike | Transitions)
    if name == "logs":  # an array is a log, unless it is one of names
        single |= is_frame(value) and getattr(getattr(value, "dtype", None), "kind", "f") not in "OU"
    values = [value] if single else list(value)  # type: ignore
    if not values:
        raise ValueError(f"{name} must not be empty")
    return values  # type: ignore


def _fit(record: Record, lags: int | None, with_history: bool, Q: np.ndarray, R: np.ndarray, scaled: bool) -> Fit:
    order, chosen = find_order(record), with_history and lags is None
    lags = order.lags if chosen else lags
    early_rows, late_rows = record.split(lags or 1)
    early, late = (record.compressed(lags or 1, rows) for rows in (early_rows, late_rows))
    whole, m, p = early.with_rows(late.R), early.inputs, early.outputs
    check_signals(whole, record, "output" if with_history else "state")
    spread = np.linalg.norm(whole.R[1:, 1 : 1 + m + p], axis=0) / np.sqrt(whole.samples)
    if scaled:
        Q, R = scaled_weight("Q", Q, spread[m:]), scaled_weight("R", R, spread[:m])

    controller, state, learner, A, B, offset, Phi, input_size = design(whole, Q, R, with_history)
    gain = np.asarray(state.gain)
    model, poles, closed_loop_poles = Model.of(A, B, p, lags or 1), sorted_poles(A), sorted_poles(A + B @ gain)
    own = learner.uncertainty(draws(len(A)) if chosen or len(A) >= 100 else 2000)
    check = check_gain(record, model, gain, order)
    (error, change), prediction = one_step_errors(early, late), predict(record, early, late_rows)
    odd = find_disagreement(record, model, gain, check.lags)
    verdict = judge(float(own.stability_probability), lags, check, order, odd, not (prediction.fit < 0).any())
    (time_constants, damping), margins = modes(poles), loop_margins(model, gain, closed_loop_poles)
    result = Fit(
        verdict=verdict.text,
        inputs=record.input_names,
        outputs=record.output_names,
        lags=lags,
        lags_chosen=chosen,
        transitions=whole.samples,
        sample_time=record.sample_time,
        time_unit=record.time_unit,
        A=A,
        B=B,
        offset=offset,
        gain=gain,
        Q=weight_matrix("Q", Q, p),
        R=weight_matrix("R", R, m),
        poles=poles,
        closed_loop_poles=closed_loop_poles,
        excitation=float(max(np.linalg.eigvalsh(Phi.astype(float))[0], 0)),
        input_excitation=input_size / np.sqrt(Phi.diagonal()[:m].astype(float)),
        held_out_error=error,
        held_out_change=change,
        held_out_fit=prediction.fit,
        horizon=prediction.horizon,
        A_error=np.asarray(own.A_error),
        B_error=np.asarray(own.B_error),
        stability_probability=verdict.probability,
        trusted=verdict.trusted,
        checked_lags=check.lags,
        suggested_lags=order.lags,
        dead_time=order.dead_time,
        steady_state_gain=steady_state_gain(model),
        time_constants=time_constants,
        damping=damping,
        gain_margin=margins.gain,
        delay_margin=margins.delay,
        input_spread=spread[:m],
        output_spread=spread[m:],
        notes=[*record.notes, *verdict.notes],
        controller=controller,
        state=state,
        prediction=prediction,
        data=record.latest(),
    )
    result.notes.extend(doubts(result))
    return result

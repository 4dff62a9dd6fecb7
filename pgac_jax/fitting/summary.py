"""A fit in words, and as JSON. The words keep to signs that a Windows console can show."""

import dataclasses
import textwrap
from collections.abc import Sequence

import numpy as np

from ..atomic import to_json
from ..display.tables import table
from ..display.text import printable
from .response import DELAY_POLE, modes, step_figures
from .result import Fit

FORMAT = 1
_WIDTH = 110
_MOST_STATES = 12
_MOST_POLES = 4
_MOST_SIGNALS = 6
_IDLE = 0.25  # a gain does little if a standard deviation of the outputs moves no input by this much of its own
_UNBALANCED = 3  # times the effort that scaled weights would put on the inputs


def fit_json(fit: Fit) -> str:
    hidden = ("controller", "state", "prediction", "data")
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit) if field.name not in hidden}
    for name in ("poles", "closed_loop_poles"):
        fields[name] = np.column_stack([fields[name].real, fields[name].imag])
    return to_json({"format": FORMAT, "convention": "u = +K x", **fields})


def fit_text(fit: Fit) -> str:
    sections = [_lead(fit), *_response(fit), *_poles(fit), *_loop(fit), *_coefficients(fit)]
    return "\n\n".join([*sections, _wrapped(_caveat(fit))])


def _lead(fit: Fit) -> str:
    sampled = f", one every {_duration(fit, 1)}" if fit.sample_time else ", with no time column"
    unit = f" (times are in the unit of column {fit.time_unit!r})" if fit.time_unit not in (None, "s") else ""
    order = "the states as given" if fit.lags is None else _count(fit.lags, "lag")
    delays = [
        f"{name} shows no effect" if np.isnan(delay) else f"{name} {_samples(fit, delay)}"
        for name, delay in zip(fit.inputs, fit.dead_time, strict=True)
    ]
    fits = [
        f"{name} {'unknown' if np.isnan(value) else f'{value:.1f} %'}"
        for name, value in zip(fit.outputs, fit.held_out_fit, strict=True)
    ]
    lines = [
        f"Verdict: {fit.verdict}",
        f"Model: {order}, from {fit.transitions:,} transitions{sampled}{unit}.",
        f"Dead time: {', '.join(delays)}.",
        f"Fit on held-out rows, up to {_count(fit.horizon, 'step')} ahead: {', '.join(fits)}."
        if fit.horizon
        else "Fit on held-out rows: too few rows.",
    ]
    if fit.trusted and (fit.held_out_fit < 0).any():
        lines[-1] += " Below 0 %, their mean predicts them better. Drift or noise can do that."
    return "\n".join(map(_wrapped, lines + _scaling_advice(fit)))


def _scaling_advice(fit: Fit) -> list[str]:
    """Weights of 1 mean nothing where the signals have different units."""
    q, r = fit.Q.diagonal() @ fit.output_spread**2, fit.R.diagonal() @ fit.input_spread**2
    balance = r / len(fit.R) / max(q / len(fit.Q), np.finfo(float).tiny)
    of_y = fit.gain[:, : (fit.lags or 1) * len(fit.outputs)].reshape(len(fit.inputs), -1, len(fit.outputs)).sum(1)
    effort = (abs(of_y) @ fit.output_spread / fit.input_spread).max()
    if balance < _UNBALANCED or effort > _IDLE or abs(fit.poles[0]) >= 1:
        return []
    return [f"Weights: with these the gain does next to nothing. Try {_scaled_weights(fit)}."]


def _scaled_weights(fit: Fit) -> str:
    q, r = (",".join(f"{size**-2:.3g}" for size in sizes) for sizes in (fit.output_spread, fit.input_spread))
    return f"--scale-weights, which counts each signal in its standard deviations (as would --q {q} --r {r})"


def _response(fit: Fit) -> list[str]:
    if np.isnan(fit.steady_state_gain).any():
        return ["Step response: the model is not stable, so it has no steady state."]
    response, rows = fit.step_response(), []
    for j, source in enumerate(fit.inputs[:_MOST_SIGNALS]):
        for i, target in enumerate(fit.outputs[:_MOST_SIGNALS]):
            final = fit.steady_state_gain[i, j]
            rise, settling, overshoot = step_figures(response[:, i, j], final)
            times = [_duration(fit, rise), _duration(fit, settling)]
            rows.append(
                [source, target, f"{final:.4g}", *times, "-" if np.isnan(overshoot) else f"{100 * overshoot:.0f} %"]
            )
    header = ["step of", "moves", "steady-state gain", "63 % after", "within 5 % after", "overshoot"]
    return [f"Step response{_in_samples(fit)}", table(header, rows, 2)]


def _poles(fit: Fit) -> list[str]:
    rows = []
    for title, poles in (("model", fit.poles), ("with the gain", fit.closed_loop_poles)):
        slowest = poles[np.imag(poles) >= 0][:_MOST_POLES]
        slowest = slowest[: max(1, (abs(slowest) >= DELAY_POLE).sum())]
        for k, (pole, constant, damping) in enumerate(zip(slowest, *modes(slowest), strict=True)):
            text = f"{pole.real:.5f}" + f" ± {pole.imag:.5f}j" * bool(pole.imag) + " unstable" * bool(abs(pole) >= 1)
            rate = "-inf" if not constant else f"{-1 / constant / (fit.sample_time or 1):.4g}"
            period = _duration(fit, 2 * np.pi / abs(np.angle(pole))) if constant and np.angle(pole) else "-"
            shown = [text, f"{abs(pole):.5f}", rate, _duration(fit, abs(constant)), f"{damping:.2f}", period]
            rows.append([title * (k == 0), *shown])
    header = ["", "pole", "|pole|", "rate", "time constant", "damping", "period"]
    return [f"Slowest poles{_in_samples(fit)}; rate = ln |pole| / sample time", table(header, rows)]


def _loop(fit: Fit) -> list[str]:
    rows = []
    for name, (low, high), delay in zip(fit.inputs, fit.gain_margin, fit.delay_margin, strict=True):
        upper = "any" if np.isinf(high) else f"{high:.3g} ({20 * np.log10(high):.1f} dB)"
        rows.append([name, f"{low:.3g}", upper, "any" if np.isinf(delay) else _samples(fit, delay)])
    caution = "" if fit.trusted else "; see the verdict before you rely on them"
    states = _state_names(fit)
    return [
        f"Margins of the loop around this model, at one input at a time{caution}",
        table(["input", "lowest gain factor", "highest gain factor", "added delay"], rows),
        "Gain K for u = +K x, in deviations from an operating point (MATLAB and python-control use -K)",
        table(["from", *(f"to {name}" for name in fit.inputs)], _shortened(_rows(states, fit.gain.T), len(states))),
    ]


def _coefficients(fit: Fit) -> list[str]:
    p, states = len(fit.outputs), _state_names(fit)
    values = np.column_stack([fit.A, fit.B, fit.offset])[:p]
    errors = np.column_stack([fit.A_error, fit.B_error])[:p]
    model = [
        [name, *(f"{values[i, k]:.5g}" + (f" ± {errors[i, k]:.2g}" if k < errors.shape[1] else "") for i in range(p))]
        for k, name in enumerate([*states, *fit.inputs, "offset"])
    ]
    held_out = zip(fit.outputs, fit.held_out_error, fit.held_out_change, strict=True)
    return [
        "Model: next x = A x + B u + offset; ± one standard error",
        table(["effect of", *(f"on next {name}" for name in fit.outputs)], _shortened(model, len(states))),
        "Prediction error (RMS, one step ahead) on the last fifth of the rows, from a fit to the rest",
        table(["output", "model", "assuming no change"], [[name, *map(_error, errors)] for name, *errors in held_out]),
    ]


def _caveat(fit: Fit) -> str:
    shares = ", ".join(f"{n} {100 * share:.3g} %" for n, share in zip(fit.inputs, fit.input_excitation, strict=True))
    return (
        f"Excitation: {fit.excitation:.3g} in the weakest direction. Independent part of each input: {shares}. "
        "The verdict covers the logged range of a plant that stays as it was; the standard errors assume this model."
    )


def _wrapped(text: str) -> str:
    """A number keeps its percent sign."""
    glued = printable(text).replace(" %", "\0%").replace("above 99", "above\x0099")
    return textwrap.fill(glued, _WIDTH, subsequent_indent="  ", break_on_hyphens=False).replace("\0", " ")


def _count(number: float, noun: str) -> str:
    return f"{_short(number)} {noun}{'s' * bool(number != 1)}"


def _short(number: float) -> str:
    return f"{float(f'{number:.4g}'):.12g}"


def _duration(fit: Fit, samples: float) -> str:
    return "-" if np.isnan(samples) else _short(samples * (fit.sample_time or 1)) + " s" * (fit.time_unit == "s")


def _samples(fit: Fit, samples: float) -> str:
    return _count(samples, "sample") + (f" ({_duration(fit, samples)})" if fit.sample_time and samples else "")


def _in_samples(fit: Fit) -> str:
    return "" if fit.sample_time else ", with time in samples"


def _state_names(fit: Fit) -> list[str]:
    delays = range(1, fit.lags or 1)
    return fit.outputs + [f"{name} [t-{k}]" for names in (fit.outputs, fit.inputs) for k in delays for name in names]


def _rows(names: Sequence[str], matrix: np.ndarray) -> list[list[str]]:
    return [[name, *(f"{value:.5g}" for value in row)] for name, row in zip(names, matrix, strict=True)]


def _shortened(rows: list[list[str]], states: int) -> list[list[str]]:
    if states <= _MOST_STATES + 1:
        return rows
    rest = [f"({states - _MOST_STATES} more in --json)"] + [""] * (len(rows[0]) - 1)
    return [*rows[:_MOST_STATES], rest, *rows[states:]]


def _error(value: float) -> str:
    return "too few rows" if np.isnan(value) else f"{value:.3g}"

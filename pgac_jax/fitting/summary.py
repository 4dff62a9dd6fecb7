"""A fit in words, and as JSON."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..display.tables import table
from ..display.text import printable
from ..storage.atomic import to_json
from .fit import Fit

FORMAT = 1
_MOST_STATES = 12
_MOST_POLES = 8


def fit_json(fit: Fit) -> str:
    hidden = ("controller", "state", "_preview")
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit) if field.name not in hidden}
    for name in ("poles", "closed_loop_poles"):
        fields[name] = np.column_stack([fields[name].real, fields[name].imag])
    return to_json({"format": FORMAT, "convention": "u = +K x", **fields})


def fit_text(fit: Fit) -> str:
    p, states = len(fit.outputs), _state_names(fit)
    sampled = f", one every {fit.sample_time:.4g}" if fit.sample_time else ""
    regressors = [*states, *fit.inputs, "offset"]
    values = np.column_stack([fit.A, fit.B, fit.offset])[:p]
    errors = np.column_stack([fit.A_error, fit.B_error])[:p]
    model = [
        [name, *(f"{values[i, k]:.5g}" + (f" ± {errors[i, k]:.2g}" if k < errors.shape[1] else "") for i in range(p))]
        for k, name in enumerate(regressors)
    ]
    held_out = zip(fit.outputs, fit.held_out_error, fit.held_out_change, strict=True)
    shares = ", ".join(
        f"{printable(n)} {100 * share:.3g} %" for n, share in zip(fit.inputs, fit.input_excitation, strict=True)
    )
    sections = [
        f"Model: x⁺ = A x + B u + offset, from {fit.transitions:,} transitions{sampled}; ± one standard error",
        table(["effect of", *(f"on next {name}" for name in fit.outputs)], _shortened(model, len(states))),
        "Poles, largest first" + ("; rate = ln |pole| / sample time" if fit.sample_time else ""),
        _pole_table(fit),
        "Prediction error (RMS, one step ahead) on the last fifth of the rows, from a fit to the rest",
        table(["output", "model", "assuming no change"], [[name, *map(_error, errors)] for name, *errors in held_out]),
        "Gain K for u = +K x, in deviations from an operating point (MATLAB and python-control use -K)",
        table(["from", *(f"to {name}" for name in fit.inputs)], _shortened(_rows(states, fit.gain.T), len(states))),
        f"Excitation: σ_min(Φ) = {fit.excitation:.3g}. Independent part of each input: {shares}\n"
        f"Probability that the gain stabilises the plant: {_probability(fit.stability_probability)}\n"
        "This and the standard errors are statistical: they assume a linear plant of this order and white noise.",
    ]
    return "\n\n".join(sections)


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


def _pole_table(fit: Fit) -> str:
    def cells(pole: complex) -> list[str]:
        if abs(pole) < 1e-5:  # a pure delay, whose rate would show only rounding
            return ["0", "0", *["-inf"] * (fit.sample_time is not None)]
        text = f"{pole.real:.5f}" + (f"{pole.imag:+.5f}j" if pole.imag else "") + " unstable" * (abs(pole) >= 1)
        rate = [] if fit.sample_time is None else [f"{np.log(abs(pole)) / fit.sample_time:.4g}"]
        return [text, f"{abs(pole):.5f}", *rate]

    columns = ["|pole|", *["rate"] * (fit.sample_time is not None)]
    pairs = zip(fit.poles[:_MOST_POLES].tolist(), fit.closed_loop_poles.tolist(), strict=False)
    return table(["model", *columns, "with the gain", *columns], [cells(a) + cells(b) for a, b in pairs])


def _error(value: float) -> str:
    return "too few rows" if np.isnan(value) else f"{value:.3g}"


def _probability(value: float) -> str:
    """It comes from a finite sample, which cannot show certainty."""
    return "above 99 %" if value > 0.99 else f"{100 * value:.1f} %"

"""`pgac fit`."""

import csv
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ..display.text import printable
from ..fitting import fit as fitting
from ..fitting.plot import plot_fit
from ..fitting.summary import fit_json, fit_text
from ..storage.figure_files import figure_format, save_figure
from ..storage.states import save_state


def fit(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Text, Excel, Parquet, MATLAB or NumPy files.")],
    inputs: Annotated[str, typer.Option(metavar="A,B", help="The input columns, by name or by number from 1.")],
    states: Annotated[str | None, typer.Option(metavar="C,D", help="The columns of the whole state.")] = None,
    outputs: Annotated[str | None, typer.Option(metavar="C,D", help="The measured outputs.")] = None,
    lags: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many past outputs make the state; by default, chosen.")
    ] = None,
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="The time, if it is not found by itself.")] = None,
    skip: Annotated[int, typer.Option(min=0, metavar="ROWS", help="The oldest data rows to drop from each log.")] = 0,
    q: Annotated[
        str, typer.Option("--q", metavar="1,2", help="The weight of all states or outputs, or of each.")
    ] = "1",
    r: Annotated[str, typer.Option("--r", metavar="0.1", help="The weight of all inputs, or of each.")] = "1",
    scale_weights: Annotated[
        bool, typer.Option("--scale-weights", help="Weigh each signal in its own standard deviations.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the fit, as .png, .pdf or .svg.")] = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a state for a live loop.")] = None,
    commission: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the state of pg.commission's controller for the rig.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")] = False,
) -> None:
    """Fit a model to logs, design a gain, and say how far to trust it."""
    if (states is None) == (outputs is None) or (states is not None and lags is not None):
        raise ValueError("give either --states, or --outputs with or without --lags")
    if plot is not None:
        figure_format(plot)
    targets = [target for target in (plot, save, commission) if target is not None]
    if len({target.resolve() for target in targets}) < len(targets):
        raise ValueError("--plot, --save and --commission each need a file of their own")
    for target in targets:
        if target.exists() and any(log.exists() and target.samefile(log) for log in logs):
            raise ValueError(f"{target} is one of the logs and would be overwritten; choose another name")
    Q, R = _weights("--q", q), _weights("--r", r)
    columns: Any = {"inputs": _columns(inputs), "states": _columns(states), "outputs": _columns(outputs)}
    result = fitting.fit(logs, **columns, lags=lags, time=time, skip=skip, Q=Q, R=R, scale_weights=scale_weights)

    print(fit_json(result) if json else fit_text(result), flush=True)
    for note in result.notes:
        print(f"note: {printable(note)}", file=sys.stderr)
    if plot is not None:
        save_figure(plot_fit(result), plot)
    if scale_weights:
        Q, R = result.Q.diagonal().tolist(), result.R.diagonal().tolist()
    if save is not None:
        save_state(save, result.state)
        controller = f"pg.Tracking(pg.AdaptiveLQR({Q}, {R}), setpoint)"
        controller = controller if result.lags is None else f"pg.OutputFeedback({controller}, lags={result.lags})"
        advice = f"  controller = {controller}\n  state = pg.load_state({str(save)!r}, controller)"
        print(f"To continue from the saved state, in float64:\n{advice}", file=sys.stderr)
    if commission is not None:
        save_state(commission, result.commission()[1])
        advice = f"  controller, state = pg.commission({str(commission)!r}, {Q}, {R}, setpoint, limits)"
        print(f"To run the commissioned controller, in float64:\n{advice}", file=sys.stderr)


def _columns(text: str | None) -> list[str] | None:
    """A name with a comma in it goes in double quotes."""
    return None if text is None else [name for name in next(csv.reader([text], skipinitialspace=True)) if name.strip()]


def _weights(flag: str, text: str) -> float | list[float]:
    try:
        values = [float(value) for value in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} must be a number, or numbers separated by commas, but got {text!r}") from None
    return values if len(values) > 1 else values[0]

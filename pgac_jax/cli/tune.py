"""`pgac tune`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ..display.tables import table
from ..display.text import printable
from ..engine import tuning
from ..engine.study import Study
from ..studies.controllers import Variant, spelt
from ..studies.study_file import read_study
from ..studies.summary import statistics


def tune(
    file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    settings: Annotated[str | None, typer.Option(metavar="A,B", help=f"Some of {', '.join(tuning.SETTINGS)}.")] = None,
    iterations: Annotated[int, typer.Option(min=1, metavar="N", help="Steps of the optimiser.")] = 40,
    batch: Annotated[int, typer.Option(min=1, metavar="N", help="Trials behind each gradient.")] = 64,
) -> None:
    """Lower each controller's mean cost by gradient descent on its settings."""
    spec = read_study(file)
    names = None if settings is None else [name.strip() for name in settings.split(",")]
    sizes = (spec.trials, spec.steps, spec.offline_steps, spec.seed)
    skipped = []
    for variant in spec.variants:
        plant, protocol = variant.problem.plant, variant.problem.protocol
        title = f"{variant.name}, on {variant.problem.label}" if spec.problems[1:] else variant.name
        try:
            result = tuning.tune(
                plant, variant.controller, *sizes, protocol=protocol, settings=names, iterations=iterations, batch=batch
            )
        except ValueError as error:  # a baseline with nothing to tune does not stop the others
            skipped.append(f"{title}: {error}")
        else:
            _report(title, variant, result, spec.trials)
    if len(skipped) == len(spec.variants):
        raise ValueError(skipped[0])
    for reason in skipped:
        print(f"note: skipped {printable(reason)}", file=sys.stderr)


def _report(title: str, variant: Variant, result: tuning.Tuning, trials: int) -> None:
    rows = []
    for name in result.tuned:
        scheduled = isinstance(variant.settings.get(name), dict)
        values = (values[name].tolist() for values in (result.initial, result.tuned))
        rows.append([name, *(spelt({"inverse_sqrt": value} if scheduled else value, digits=4) for value in values)])
    print(table([title, "before", "after"], rows))
    print(f"\nOn {trials:,} trials that the tuning did not see:\n")
    studies = {"before": result.before, "after": result.after}
    header = ["", "always stable", "ends stable", "median gap", "mean cost", "mean cost if always stable"]
    print(table(header, [[name, *_cells(study)] for name, study in studies.items()]), end="\n\n", flush=True)


def _cells(study: Study) -> list[str]:
    row, stable = statistics(study), study.mean_cost[study.always_stable]
    numbers = (row["gap_median"], row["mean_cost"], stable.mean() if len(stable) else float("nan"))
    return [
        *(f"{100 * row[key]:.1f} %" for key in ("always_stable", "ends_stable")),
        *(f"{value:.4g}" for value in numbers),
    ]

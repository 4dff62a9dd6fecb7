"""`pgac league`."""

from pathlib import Path
from typing import Annotated

import typer

from ..studies.league import FILE, read_league
from ..studies.runner import run_on
from .rules import RuleOption, load_rules
from .stopping import stopping_on_signals
from .study import RESUMABLE, SchedulerOption, client_of, report


def league(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the results; only what it lacks is run.")
    ] = Path("results/league"),
    rule: RuleOption = None,
    plants: Annotated[str | None, typer.Option(metavar="A,B", help="Some of the named plants; by default all.")] = None,
    trials: Annotated[int, typer.Option(min=1, metavar="N", help="Of each method on each plant.")] = 500,
    steps: Annotated[int, typer.Option(min=1, metavar="N", help="Adaptive steps in each trial.")] = 500,
    scheduler: SchedulerOption = None,
    show: Annotated[bool, typer.Option("--show", help="Print the league's study file, and run nothing.")] = False,
) -> None:
    """Compare every method on every named plant, by regret."""
    if show:
        print(FILE.read_text(encoding="utf-8"), end="")
        return
    with stopping_on_signals(RESUMABLE):
        spec = read_league(None if plants is None else plants.split(","), trials, steps)
        rules = load_rules(rule)
        with client_of(scheduler) as client:
            rows = run_on(client, spec, out, rules)
    report(rows, out)

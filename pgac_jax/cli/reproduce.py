"""`pgac reproduce`."""

import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ..studies.paper import run_experiments
from ..studies.paper_output import write_output


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for figures, tables and results.json.")] = Path(
        "results"
    ),
    trials: Annotated[int, typer.Option(min=1, metavar="N", help="Trials for each rule and setting.")] = 2000,
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="The seed of the noise.")] = 0,
) -> None:
    """Compute the paper's two figures and two tables."""
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file; give --out a folder")
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()  # fail before the work, not after it
    print("compiling the rules; later runs reuse them", file=sys.stderr)
    print(write_output(run_experiments(trials, seed), out))
    print(f"\nWrote figure2 and figure3 (.png, .pdf), tables.txt and results.json to {out}")

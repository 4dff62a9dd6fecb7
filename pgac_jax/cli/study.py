"""`pgac study`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import jax
import typer

from ..engine.cluster import join
from ..studies.results import summary_table
from ..studies.runner import run_study


def study(
    file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the results; an unfinished run continues there.")
    ],
    coordinator: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where process 0 listens.")] = None,
    processes: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many processes share the study.")
    ] = None,
    process_index: Annotated[
        int | None, typer.Option(min=0, metavar="I", help="This process's number, from 0.")
    ] = None,
    detect_cluster: Annotated[
        bool, typer.Option("--detect-cluster", help="Let JAX find these three, as under Slurm.")
    ] = False,
) -> None:
    """Compare the controllers of a study file on common noise."""
    if detect_cluster or (coordinator, processes, process_index) != (None, None, None):
        file.stat()  # before the wait for the other processes
        join(coordinator, processes, process_index, detect_cluster)
    try:
        rows = run_study(file, out)
    except KeyboardInterrupt:
        print("interrupted: finished chunks are saved, and the same command continues", file=sys.stderr, flush=True)
        # At once: a batch in progress cannot be cancelled, and nothing of it is needed.
        os._exit(130)
    if jax.process_index() == 0:
        print(summary_table(rows))
        print(f"\nWrote summary.csv, the figures and trials/ to {out}")

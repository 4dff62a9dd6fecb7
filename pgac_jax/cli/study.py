"""`pgac study`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from ..display.text import printable
from ..engine.cluster.gpus import divide_gpus
from ..engine.cluster.group import Group
from ..engine.cluster.launchers import detect
from ..engine.cluster.meeting import Address, Patience, meet
from ..studies.runner import run_in_group
from ..studies.study_file import read_study
from ..studies.summary import Row, summary_table
from .rules import RuleOption, load_rules
from .stopping import stop_now, stopping_on_signals

RESUMABLE = "finished chunks are saved, and the same command continues"
_WAIT_ADVICE = "; check the flags and the firewall, or raise --wait"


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
    wait: Annotated[int, typer.Option(min=1, metavar="SECONDS", help="How long to wait for the others to start.")] = 60,
    rule: RuleOption = None,
) -> None:
    """Compare the controllers of a study file on common noise."""
    with stopping_on_signals(RESUMABLE):
        file.open("rb").close()  # before the wait for the other processes
        rules = load_rules(rule)
        address, count, index = _place(coordinator, processes, process_index, detect_cluster, wait)
        with Group(index, count, on_failure=lambda error: stop_now(f"error: {error}", 1)) as group:
            if address is not None:
                meet(group, address, Patience(wait, lambda line: print(printable(line), file=sys.stderr), _WAIT_ADVICE))
                divide_gpus(group)
            rows = run_in_group(group, read_study(file), out, rules)
    if index == 0:
        report(rows, out)


def report(rows: list[Row], out: Path) -> None:
    print(summary_table(rows))
    print(f"\nWrote summary.csv, the figures and trials/ to {out}")


def _place(
    coordinator: str | None, processes: int | None, index: int | None, detect_cluster: bool, wait: int
) -> tuple[Address | None, int, int]:
    """Where the processes meet, how many they are, and which one this is."""
    if detect_cluster:
        coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
        coordinator, processes, index = detect(coordinator, processes, index, wait)
    elif (coordinator, processes, index) == (None, None, None):
        return None, 1, 0
    if coordinator is None or processes is None or index is None:
        other = ", since --detect-cluster found no launcher such as srun" if detect_cluster else ", or --detect-cluster"
        raise ValueError(f"give --coordinator, --processes and --process-index together{other}")
    if not 0 <= index < processes:
        raise ValueError(f"--process-index counts from 0 and must be below --processes, {processes}, but got {index}")
    return Address.parse(coordinator), processes, index

"""`pgac study`."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from ..engine.cluster.gpus import divide_gpus, gpu_view
from ..engine.cluster.launchers import detect
from ..engine.cluster.meeting import Address, Patience
from ..engine.cluster.pool import connected
from ..engine.cluster.team import Team
from ..studies.runner import run_on
from ..studies.study_file import read_study
from ..studies.summary import Row, summary_table
from .rules import RuleOption, load_rules
from .stopping import stop_now, stopping_on_signals

RESUMABLE = "finished chunks are saved, and the same command continues"
_WAIT_ADVICE = "; check the flags and the firewall, or raise --wait"
WAIT_SECONDS = 60

SchedulerOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS_OR_FILE", help="Run the trials on the Dask cluster with this scheduler."),
]


def study(
    file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the results; an unfinished run continues there.")
    ],
    scheduler: SchedulerOption = None,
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
    wait: Annotated[
        int, typer.Option(min=1, metavar="SECONDS", help="How long to wait for the other processes, or the scheduler.")
    ] = WAIT_SECONDS,
    rule: RuleOption = None,
) -> None:
    """Compare the controllers of a study file on common noise."""
    with stopping_on_signals(RESUMABLE):
        file.open("rb").close()  # before the wait for the other processes
        rules = load_rules(rule)
        if scheduler is not None and (detect_cluster or (coordinator, processes, process_index) != (None, None, None)):
            raise ValueError("give either --scheduler, or the flags with which the processes start their own")
        address, count, index = _place(coordinator, processes, process_index, detect_cluster, wait)
        with client_of(scheduler, wait) if address is None else _team(address, count, index, wait) as cluster:
            rows = run_on(cluster, read_study(file), out, rules)
    if index == 0:
        report(rows, out)


def client_of(scheduler: str | None, wait: int = WAIT_SECONDS) -> contextlib.AbstractContextManager[Any]:
    if scheduler is None:
        return contextlib.nullcontext()
    return connected(scheduler, Patience(wait, "; check --scheduler and the firewall"))


@contextlib.contextmanager
def _team(address: Address, count: int, index: int, wait: int) -> Iterator[Team | None]:
    if count == 1:
        divide_gpus([gpu_view()], 0)
        yield None
        return
    with Team(index, count, on_failure=lambda error: stop_now(f"error: {error}", 1)) as team:
        divide_gpus(team.meet(address, Patience(wait, _WAIT_ADVICE)), index)
        yield team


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

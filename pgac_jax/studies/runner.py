"""Running a study file into a folder, in chunks that survive a crash."""

import contextlib
import dataclasses
import hashlib
import json
import time
from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import TYPE_CHECKING

from ..atomic import PathLike
from ..display.progress import progress_bar
from ..engine.cluster.chunks import Backlog, Chunk, Gaps, next_rounds
from ..engine.cluster.dispatch import hand_out
from ..engine.cluster.job import Job
from ..engine.cluster.launchers import current_team
from ..engine.cluster.pool import Pool
from ..engine.cluster.team import Team
from ..engine.experiment import Experiment
from ..engine.layout import requested_engine
from ..engine.runner import Arrays
from .folder import StudyFolder, batching_of, claim
from .own import Method, take_over_earlier_trials, with_own
from .results import write_results
from .study_file import StudyFile, read_study
from .summary import Row

if TYPE_CHECKING:
    from distributed import Client

Finished = Generator[tuple[Chunk, Arrays], None, None]

_AHEAD = 2  # controllers whose programs compile while an earlier one runs


def run_study(
    study: PathLike,
    out: PathLike,
    *,
    rules: Mapping[str, Method] | None = None,
    progress: bool = True,
    client: "Client | None" = None,
) -> list[Row]:
    """Run a study file into the folder `out`, or continue it there, and return the rows of `summary.csv`.

    After `jax.distributed.initialize`, call it in every process. They share the trials, and process 0 writes.

    Args:
        study: the study file, in TOML.
        out: the folder for the results; an unfinished run continues there.
        rules: your own methods by name, which join the file's controllers on every plant. Each is a `Rule` or its
            class, a `Controller` class with the fields Q and R, or a function from Q and R to either.
        progress: whether a long run shows its progress on standard error.
        client: a `dask.distributed.Client`, whose workers then run the trials. They need not see the folder.

    >>> import pathlib, tempfile
    >>> import pgac_jax as pg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "study.toml")
    ...     _ = file.write_text('trials = 8\\nsteps = 20\\nplant.name = "laplacian"')
    ...     rows = pg.run_study(file, pathlib.Path(folder, "out"), progress=False)
    >>> rows[0]["name"], rows[0]["trials"]
    ('default', 8)
    """
    with current_team() if client is None else contextlib.nullcontext(client) as cluster:
        return run_on(cluster, read_study(study), out, rules, progress)


def run_on(
    cluster: "Client | Team | None",
    spec: StudyFile,
    out: PathLike,
    rules: Mapping[str, Method] | None,
    progress: bool = True,
) -> list[Row]:
    """On a client's workers, on a team's processes, or with None in this process alone."""
    rules = {} if rules is None else rules
    spec = dataclasses.replace(spec, variants=with_own(spec, rules))
    shared = {name: getattr(spec, name) for name in ("trials", "steps", "offline_steps", "seed", "record_every")}
    arguments = [
        shared | {"plant": v.problem.plant, "controller": v.controller, "gain": None, "protocol": v.problem.protocol}
        for v in spec.variants
    ]
    began, labels = batching_of(out), [f"{v.name}, on {v.problem.label}" for v in spec.variants]
    engine = requested_engine(None) or began.engine
    experiments = [Experiment(**each, engine=engine, share=began.share) for each in arguments]
    if cluster is None:
        run = partial(_run_here, experiments)
    elif isinstance(cluster, Team):
        digest = _digest(spec, experiments, rules)
        if cluster.index:
            return cluster.follow(digest, arguments)
        run = partial(_run_there, cluster.lead(digest, arguments), Job(digest, experiments, labels))
    else:
        run = partial(_run_there, Pool(cluster), Job.travelling(arguments, experiments, labels))
    own = {name: [variant.chunks for variant in spec.variants if variant.name == name] for name in rules}
    names = [variant.name for variant in spec.variants]
    with claim(out, spec.identity, spec.trials, names, own, experiments[0].batching) as folder:
        take_over_earlier_trials(folder, spec.variants, experiments)
        if any(gaps := [folder.missing(variant.chunks, spec.trials) for variant in spec.variants]):
            fill_gaps(folder, spec, gaps, run, progress)
        rows = write_results(spec, experiments, folder)
    if isinstance(cluster, Team):
        cluster.dismiss(rows)
    return rows


def fill_gaps(
    folder: StudyFolder, spec: StudyFile, gaps: Gaps, run: Callable[[Gaps], Finished], progress: bool
) -> None:
    with progress_bar("study", Backlog(gaps).trials, progress) as advance, contextlib.closing(run(gaps)) as finished:
        for (which, start, stop), arrays in finished:
            folder.add(spec.variants[which].chunks, start, stop, arrays)
            advance(stop - start)


def _digest(spec: StudyFile, experiments: list[Experiment], rules: Mapping[str, Method]) -> str:
    """Equal in processes that were given the same study."""
    runs = zip(spec.variants, experiments, strict=True)
    own = [experiment.fingerprint for variant, experiment in runs if variant.name in rules]
    return hashlib.sha256(json.dumps([spec.identity, spec.trials, own]).encode()).hexdigest()


def _run_there(pool: Pool, job: Job, gaps: Gaps) -> Finished:
    with contextlib.closing(hand_out(pool, job, gaps)) as finished:
        yield from ((chunk, reply.arrays) for chunk, reply in finished)


def _run_here(experiments: list[Experiment], gaps: Gaps) -> Finished:
    backlog = Backlog(gaps)
    pending = [which for which in range(len(gaps)) if which in backlog]
    for place, which in enumerate(pending):
        for soon in pending[place : place + 1 + _AHEAD]:
            experiments[soon].prepare()
        experiment, rounds = experiments[which], 1
        while which in backlog:
            chunk = backlog.take(which, rounds * experiment.workers, experiment.width)
            began = time.monotonic()
            yield chunk, experiment.run(chunk.start, chunk.stop)
            rounds = next_rounds(rounds, time.monotonic() - began)

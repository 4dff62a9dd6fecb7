"""Running a study file into a folder, in chunks that survive a crash."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator

from ..display.progress import progress_bar
from ..engine.cluster.group import Group
from ..engine.cluster.launchers import current_group
from ..engine.cluster.shares import dismiss, follow, run_shared
from ..engine.monte_carlo import Experiment
from ..storage.atomic import PathLike
from ..version import __version__
from .folder import StudyFolder, claim
from .results import Row, write_results
from .study_file import StudyFile, read_study

_CHUNK_SECONDS = 3.0


def run_study(study: PathLike, out: PathLike, *, progress: bool = True) -> list[Row]:
    """Run a study file into the folder `out`, or continue it there, and return the rows of `summary.csv`.

    After `jax.distributed.initialize`, call it in every process. They share the trials, and process 0 writes.

    Args:
        study: the study file, in TOML.
        out: the folder for the results; an unfinished run continues there.
        progress: whether a long run shows its progress on standard error.

    >>> import pathlib, tempfile
    >>> import pgac_jax as pg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "study.toml")
    ...     _ = file.write_text('trials = 8\\nsteps = 20\\nplant.name = "laplacian"')
    ...     rows = pg.run_study(file, pathlib.Path(folder, "out"), progress=False)
    >>> rows[0]["name"], rows[0]["trials"]
    ('default', 8)
    """
    with current_group() as group:
        return run_in_group(group, study, out, progress)


def run_in_group(group: Group, study: PathLike, out: PathLike, progress: bool = True) -> list[Row]:
    spec = read_study(study)
    experiments = [
        Experiment(
            spec.plant, v.controller, spec.trials, spec.steps, spec.offline_steps, spec.seed, None, spec.record_every
        )
        for v in spec.variants
    ]
    _require_agreement(group, spec)
    if group.index:
        return follow(group, experiments)
    with claim(out, spec.identity, spec.trials, [variant.name for variant in spec.variants]) as folder:
        _lead(group, spec, experiments, folder, progress)
        rows = write_results(spec, experiments, folder)
    dismiss(group, rows)
    return rows


def _require_agreement(group: Group, spec: StudyFile) -> None:
    digest = hashlib.sha256(json.dumps([spec.identity, spec.trials]).encode()).hexdigest()
    if group.index:
        group.send(0, json.dumps([__version__, digest]).encode())
        return
    for peer in range(1, group.count):
        release, theirs = json.loads(group.receive(peer))
        if release != __version__:
            raise ValueError(f"process {peer} runs pgac_jax {release} and process 0 {__version__}; install the same")
        if theirs != digest:
            raise ValueError(f"processes 0 and {peer} were given different studies; give each the same file")


def _lead(group: Group, spec: StudyFile, experiments: list[Experiment], folder: StudyFolder, progress: bool) -> None:
    missing = [folder.missing(number, spec.trials) for number in range(1, len(experiments) + 1)]
    total = sum(stop - start for gaps in missing for start, stop in gaps)
    with progress_bar("study", total, progress) as advance:
        for index, (experiment, gaps) in enumerate(zip(experiments, missing, strict=True)):
            for start, stop in _chunks(experiment, gaps, group.count, advance):
                folder.add(index + 1, start, stop, run_shared(group, experiments, index, start, stop))


def _chunks(
    experiment: Experiment, gaps: list[tuple[int, int]], processes: int, advance: Callable[[int], None]
) -> Iterator[tuple[int, int]]:
    """Ranges of whole batches, each sized by how long the one before took."""
    rounds, width = 1, experiment.layout.width
    for start, end in gaps:
        unit = width * len(experiment.engine.workers) * processes
        while start < end:
            stop, began = min(end, start - start % width + rounds * unit), time.monotonic()
            yield start, stop
            advance(stop - start)
            rounds = max(1, min(16 * rounds, int(rounds * _CHUNK_SECONDS / (time.monotonic() - began + 1e-3))))
            start = stop

"""Running a study file into a folder, in chunks that survive a crash."""

import contextlib
import hashlib
import json
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from ..display.progress import progress_bar
from ..engine.cluster import gather, run_shared
from ..engine.monte_carlo import Experiment
from ..storage.atomic import PathLike
from .folder import StudyFolder, claim
from .results import Row, write_results
from .study_file import StudyFile, read_study

_CHUNK_SECONDS = 3.0


def run_study(study: PathLike, out: PathLike, *, progress: bool = True) -> list[Row]:
    """Run a study file into the folder `out`, or continue it there, and return the rows of `summary.csv`.

    After `jax.distributed.initialize`, call it in every process. They share the trials, and process 0 writes.
    """
    spec = read_study(study)
    experiments = [
        Experiment(
            spec.plant, v.controller, spec.trials, spec.steps, spec.offline_steps, spec.seed, None, spec.record_every
        )
        for v in spec.variants
    ]
    if len(set(gather(hashlib.sha256(json.dumps([spec.identity, spec.trials]).encode()).digest()))) > 1:
        raise ValueError("the processes were given different studies; give each the same file")
    if jax.process_index():
        return _follow(experiments)
    names = [variant.name for variant in spec.variants]
    with _telling_failures(), claim(out, spec.identity, spec.trials, names) as folder:
        _lead(spec, experiments, folder, progress)
        rows = write_results(spec, experiments, folder)
    _announce(rows=rows)
    return rows


def _lead(spec: StudyFile, experiments: list[Experiment], folder: StudyFolder, progress: bool) -> None:
    missing = [folder.missing(number, spec.trials) for number in range(1, len(experiments) + 1)]
    total = sum(stop - start for gaps in missing for start, stop in gaps)
    with progress_bar("study", total, progress) as advance:
        for index, (experiment, gaps) in enumerate(zip(experiments, missing, strict=True)):
            for start, stop in _chunks(experiment, gaps, advance):
                _announce(run=[index, start, stop])
                folder.add(index + 1, start, stop, run_shared(experiment, start, stop))


def _chunks(
    experiment: Experiment, gaps: list[tuple[int, int]], advance: Callable[[int], None]
) -> Iterator[tuple[int, int]]:
    """Ranges of whole batches, each sized by how long the one before took."""
    rounds, width = 1, experiment.layout.width
    for start, end in gaps:
        unit = width * len(experiment.engine.workers) * jax.process_count()
        while start < end:
            stop, began = min(end, start - start % width + rounds * unit), time.monotonic()
            yield start, stop
            advance(stop - start)
            rounds = max(1, min(16 * rounds, int(rounds * _CHUNK_SECONDS / (time.monotonic() - began + 1e-3))))
            start = stop


def _follow(experiments: list[Experiment]) -> list[Row]:
    while True:
        order = json.loads(gather(b"")[0])
        if "failed" in order:
            raise ValueError(f"process 0 stopped: {order['failed']}")
        if "rows" in order:
            return order["rows"]
        index, start, stop = order["run"]
        run_shared(experiments[index], start, stop)


def _announce(**order: Any) -> None:
    gather(json.dumps(order).encode())


@contextlib.contextmanager
def _telling_failures() -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as error:
        if not isinstance(error, ConnectionError):
            _announce(failed=str(error))
        raise

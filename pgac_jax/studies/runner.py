"""Running a study file into a folder, in chunks that survive a crash."""

import dataclasses
import hashlib
import json
import time
from collections.abc import Callable, Iterator, Mapping

from ..atomic import PathLike
from ..display.progress import progress_bar
from ..engine.cluster.group import Group
from ..engine.cluster.launchers import current_group
from ..engine.cluster.shares import dismiss, follow, run_shared
from ..engine.experiment import Experiment
from ..version import __version__
from .folder import StudyFolder, claim
from .own import Method, take_over_earlier_trials, with_own
from .results import write_results
from .study_file import StudyFile, read_study
from .summary import Row

_CHUNK_SECONDS = 3.0
_AHEAD = 2  # controllers whose programs compile while an earlier one runs


def run_study(
    study: PathLike, out: PathLike, *, rules: Mapping[str, Method] | None = None, progress: bool = True
) -> list[Row]:
    """Run a study file into the folder `out`, or continue it there, and return the rows of `summary.csv`.

    After `jax.distributed.initialize`, call it in every process. They share the trials, and process 0 writes.

    Args:
        study: the study file, in TOML.
        out: the folder for the results; an unfinished run continues there.
        rules: your own methods by name, which join the file's controllers on every plant. Each is a `Rule` or its
            class, a `Controller` class with the fields Q and R, or a function from Q and R to either.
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
        return run_in_group(group, read_study(study), out, rules, progress)


def run_in_group(
    group: Group, spec: StudyFile, out: PathLike, rules: Mapping[str, Method] | None, progress: bool = True
) -> list[Row]:
    rules = {} if rules is None else rules
    spec = dataclasses.replace(spec, variants=with_own(spec, rules))
    sizes = (spec.trials, spec.steps, spec.offline_steps, spec.seed)
    experiments = [
        Experiment(v.problem.plant, v.controller, *sizes, None, spec.record_every, v.problem.protocol)
        for v in spec.variants
    ]
    _require_agreement(group, spec)
    if group.index:
        return follow(group, experiments)
    own = {name: [variant.chunks for variant in spec.variants if variant.name == name] for name in rules}
    with claim(out, spec.identity, spec.trials, [variant.name for variant in spec.variants], own) as folder:
        take_over_earlier_trials(folder, spec.variants, experiments)
        _lead(group, spec, experiments, folder, progress)
        rows = write_results(spec, experiments, folder)
    dismiss(group, rows)
    return rows


def _require_agreement(group: Group, spec: StudyFile) -> None:
    facts = [spec.identity, spec.trials, [variant.chunks for variant in spec.variants]]
    digest = hashlib.sha256(json.dumps(facts).encode()).hexdigest()
    if group.index:
        group.send(0, json.dumps([__version__, digest]).encode())
        return
    for peer in range(1, group.count):
        release, theirs = json.loads(group.receive(peer))
        if release != __version__:
            raise ValueError(f"process {peer} runs pgac_jax {release} and process 0 {__version__}; install the same")
        if theirs != digest:
            raise ValueError(f"processes 0 and {peer} were given different studies; give each the same file and rules")


def _lead(group: Group, spec: StudyFile, experiments: list[Experiment], folder: StudyFolder, progress: bool) -> None:
    missing = [folder.missing(variant.chunks, spec.trials) for variant in spec.variants]
    pending = [index for index, gaps in enumerate(missing) if gaps]
    total = sum(stop - start for gaps in missing for start, stop in gaps)
    with progress_bar("study", total, progress) as advance:
        for place, index in enumerate(pending):
            for soon in pending[place : place + 1 + _AHEAD]:
                experiments[soon].prepare()
            for start, stop in _chunks(experiments[index], missing[index], group.count, advance):
                folder.add(spec.variants[index].chunks, start, stop, run_shared(group, experiments, index, start, stop))


def _chunks(
    experiment: Experiment, gaps: list[tuple[int, int]], processes: int, advance: Callable[[int], None]
) -> Iterator[tuple[int, int]]:
    """Ranges of whole batches, each sized by how long the one before took."""
    rounds, width = 1, experiment.width
    for start, end in gaps:
        unit = width * experiment.workers * processes
        while start < end:
            stop, began = min(end, start - start % width + rounds * unit), time.monotonic()
            yield start, stop
            advance(stop - start)
            rounds = max(1, min(16 * rounds, int(rounds * _CHUNK_SECONDS / (time.monotonic() - began + 1e-3))))
            start = stop

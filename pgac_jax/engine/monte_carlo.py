"""Many trials of one controller, as fast as the machine allows."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from ..control.protocol import Controller
from ..display.progress import progress_bar
from ..linalg.inputs import Numbers
from ..simulation.family import PlantFamily
from ..simulation.plants import Plant
from ..simulation.protocol import Protocol
from .cluster.dispatch import hand_out
from .cluster.job import Job
from .cluster.pool import Pool
from .experiment import Experiment
from .runner import Arrays
from .study import Study

if TYPE_CHECKING:
    from distributed import Client


def monte_carlo(
    plant: Plant | PlantFamily,
    controller: Controller,
    trials: int = 2000,
    steps: int = 980,
    offline_steps: int = 20,
    seed: int = 0,
    gain: Numbers | None = None,
    *,
    protocol: Protocol | None = None,
    record_every: int | None = None,
    progress: bool = True,
    engine: str | None = None,
    client: "Client | None" = None,
) -> Study:
    """Run independent trials on every core or device. Trial i is `simulate` with `fold_in(key(seed), i)`.

    Args:
        plant, controller, steps, offline_steps, gain, protocol: as in `simulate`.
        trials, seed: how many trials, and the seed of their noise.
        record_every: adds curves of the gap, the running cost and the regret, at every k-th step and the last.
        progress: whether a run of more than two seconds shows its progress on standard error.
        engine: "native", "tiles" or "vmap". The default is PGAC_ENGINE, or else the fastest that can run the study.
        client: a `dask.distributed.Client`, whose workers then run the trials.

    Returns:
        A `Study`: NumPy arrays with one row per trial.

    >>> study = pg.monte_carlo(pg.LinearPlant(A=1.1, B=1.0), pg.AdaptiveLQR(Q=1, R=1), trials=100, steps=30)
    >>> print(study.ends_stable.mean())
    1.0
    """
    arguments = {"plant": plant, "controller": controller, "trials": trials, "steps": steps, "seed": seed, "gain": gain}
    arguments |= {"offline_steps": offline_steps, "record_every": record_every, "protocol": protocol, "engine": engine}
    experiment = Experiment(**arguments)
    if client is not None:
        return studies_from(client, Job.travelling([arguments], [experiment], ["monte_carlo"]), progress)[0]
    experiment.workers  # noqa: B018 - compile before the bar starts its clock
    with progress_bar("monte_carlo", experiment.trials, progress) as advance:
        return experiment.study(experiment.run(0, experiment.trials, advance), experiment.engine)


def studies_from(client: "Client", job: Job, progress: bool) -> list[Study]:
    """All of a job's trials, from a cluster. Workers of several kinds give an engine such as "native+tiles"."""
    counts = [experiment.trials for experiment in job.experiments]
    arrays: list[Arrays] = [{} for _ in counts]
    engines: list[set[str]] = [set() for _ in counts]
    finished = hand_out(Pool(client), job, [[(0, count)] for count in counts])
    with progress_bar("monte_carlo", sum(counts), progress) as advance, contextlib.closing(finished):
        for (which, start, stop), reply in finished:
            for name, part in reply.arrays.items():
                if name not in arrays[which]:
                    arrays[which][name] = np.empty((counts[which], *part.shape[1:]), part.dtype)
                arrays[which][name][start:stop] = part
            engines[which].add(reply.engine)
            advance(stop - start)
    return [each.study(arrays[k], "+".join(sorted(engines[k]))) for k, each in enumerate(job.experiments)]

"""What a Dask cluster costs: two workers with a core each against one process on both, and the work for a chunk.

python benchmarks/cluster.py [SECONDS], on Linux, where SECONDS is the length of the study in one process.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from distributed import Client, LocalCluster
from harness import header, row

import pgac_jax as pg
from pgac_jax.engine.cluster.chunks import CHUNK_SECONDS
from pgac_jax.engine.cluster.dispatch import hand_out
from pgac_jax.engine.cluster.job import Job
from pgac_jax.engine.cluster.pool import Pool
from pgac_jax.engine.experiment import Experiment
from pgac_jax.storage.arrays import write_arrays

CHUNK_TRIALS = 8192  # about a megabyte of results
CHUNKS, WARM_UP = 200, 20


def pin(cores: list[int]) -> None:
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, cores)


def clocks() -> np.ndarray:
    """The wall's, and the processor's for this process and its workers. A busy machine disturbs only the first."""
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return np.array([time.perf_counter(), sum(sum(each.cpu_times()[:2]) for each in processes)])


def study(folder: Path, trials: int, client: Client | None) -> tuple[np.ndarray, bytes]:
    """The seconds that it takes on both clocks, and its summary."""
    (folder / "study.toml").write_text(f'trials = {trials}\nplant.name = "laplacian"')
    out, began = tempfile.mkdtemp(dir=folder), clocks()
    pg.run_study(folder / "study.toml", out, progress=False, client=client)
    return clocks() - began, Path(out, "summary.csv").read_bytes()


def trials_for(seconds: float) -> int:
    plant, Q, R = pg.named_plant("laplacian")
    for trials in (8, 4096):  # the first call compiles
        began = time.process_time()
        pg.monte_carlo(plant, pg.AdaptiveLQR(Q, R), trials, progress=False)
    return round(trials * 2 * seconds / (time.process_time() - began))


def chunk_cost(folder: Path, client: Client) -> float:
    """The processor's seconds to order a chunk, receive it and save it. The scheduler runs in this process."""
    plant, Q, R = pg.named_plant("laplacian")
    arguments = {"plant": plant, "controller": pg.AdaptiveLQR(Q, R), "trials": CHUNKS * CHUNK_TRIALS, "steps": 1}
    arguments |= {"offline_steps": 20, "seed": 0, "gain": None, "record_every": None}
    job = Job.travelling([arguments], [Experiment(**arguments)], ["one step"])
    gaps = [(k * CHUNK_TRIALS, (k + 1) * CHUNK_TRIALS) for k in range(CHUNKS)]
    clock = []
    for _, reply in hand_out(Pool(client), job, [gaps]):
        write_arrays(folder / "chunk.npz", reply.arrays)
        clock.append(time.process_time())
    return (clock[-1] - clock[WARM_UP]) / len(clock[WARM_UP + 1 :])


def main(folder: Path, seconds: float) -> None:
    pin(cores := sorted(os.sched_getaffinity(0))[:2])
    trials = trials_for(seconds)
    study(folder, 1024, None)  # compiles, and loads the plotting library
    alone, expected = study(folder, trials, None)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        for worker, core in zip(client.nthreads(), cores, strict=True):
            client.run(pin, [core], workers=[worker])
        study(folder, 1024, client)
        shared, summary = study(folder, trials, client)
        cost = chunk_cost(folder, client)
    print(f"{trials:,} trials; the summaries are {'the same' if summary == expected else 'DIFFERENT'}")
    header("seconds", "one process", "two workers", "ratio")
    for clock, one, two in zip(("on the wall", "of the processor"), alone, shared, strict=True):
        row(clock, f"{one:.1f}", f"{two:.1f}", f"{two / one:.2f}")
    header("ms for a chunk, in the caller and the scheduler", "workers that one run can keep busy")
    row(f"{1e3 * cost:.0f}", f"{CHUNK_SECONDS / cost:.0f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), float(sys.argv[1]) if sys.argv[1:] else 30)

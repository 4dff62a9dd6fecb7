"""An order for a chunk, and how a worker fills it.

Orders and replies are text and bytes. So the scheduler needs no pgac_jax, and a worker unpickles no array before it
has the caller's precision.
"""

import contextlib
import dataclasses
import functools
import json
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, Self

import jax
import jax.experimental

from ..experiment import Experiment
from ..runner import Arrays
from .chunks import Chunk

Arguments = dict[str, Any]  # those of an `Experiment`

# JAX's settings that change what a study computes. A `with` block sets each for one thread alone.
_SETTINGS = ("enable_x64", "default_prng_impl", "threefry_partitionable", "default_matmul_precision")


class Order(NamedTuple):
    terms: str  # as JSON
    pickled: bytes | None  # the experiment's arguments


class Reply(NamedTuple):
    arrays: Arrays
    seconds: float  # without the compilation
    width: int
    parallel: int  # batches that ran at once
    engine: str


@dataclasses.dataclass(frozen=True)
class Job:
    """The caller's experiments, and what a worker needs to make the same. Nothing travels in a team's job."""

    name: str
    experiments: Sequence[Experiment]
    labels: Sequence[str]  # for errors
    pickled: Sequence[bytes] | None = None

    @classmethod
    def travelling(cls, arguments: Sequence[Arguments], experiments: Sequence[Experiment], labels: list[str]) -> Self:
        from .pickling import dumps

        return cls(uuid.uuid4().hex, experiments, labels, [dumps(each) for each in arguments])

    def order(self, chunk: Chunk) -> Order:
        settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}
        terms = json.dumps([self.name, chunk, self.experiments[chunk.which].batching, settings])
        return Order(terms, None if self.pickled is None else self.pickled[chunk.which])

    def fingerprint(self, which: int) -> str | None:
        """What a worker's must be. A team has compared its studies already."""
        return "" if self.pickled is None else self.experiments[which].fingerprint

    def read(self, chunk: Chunk, packed: bytes, worker: str) -> Reply:
        label, answer = self.labels[chunk.which], pickle.loads(packed)
        if isinstance(answer, str):
            raise ValueError(f"{label}: {worker} failed with {answer}")
        reply, fingerprint, version = answer
        if fingerprint != self.fingerprint(chunk.which):
            cause = "a module that your code imports, or something that it reads, differs there"
            if version != jax.__version__:
                cause = f"it has JAX {version} and this process {jax.__version__}; install the same"
            raise ValueError(f"{label}: {worker} would compute another study: {cause}")
        return reply


# The rest runs in a worker.

_offered: dict[str, Sequence[Arguments]] = {}
_running = threading.Lock()  # a chunk fills the cores by itself, however many threads the worker has


def offer(name: str, arguments: Sequence[Arguments]) -> None:
    """In a team: the job that this process has read for itself."""
    _experiment.cache_clear()
    _offered[name] = arguments


def fill(terms: str, pickled: bytes | None) -> bytes | None:
    """The reply to an order, or None if it was given up. An error is a reply too, so Dask logs and retries nothing."""
    try:
        with _running, contextlib.ExitStack() as undo:
            return pickle.dumps(_run(terms, pickled, undo))
    except CancelledError:
        return None
    except BaseException as error:  # a user's code may raise anything, and SystemExit would end the worker
        return pickle.dumps(_in_one_line(error))


def _run(terms: str, pickled: bytes | None, undo: contextlib.ExitStack) -> tuple[Reply, str | None, str]:
    job, (which, start, stop), batching, settings = json.loads(terms)
    check, own_precision = _cancellation_check(), jax.config.jax_enable_x64  # type: ignore
    check(0)
    for name, value in settings.items():
        undo.enter_context(getattr(jax if hasattr(jax, name) else jax.experimental, name)(value))  # x64 before JAX 0.8
    experiment = _experiment(job, which, pickled, *batching)
    experiment.prepare()
    fingerprint = "" if pickled is None else experiment.fingerprint
    check(0)  # tracing takes seconds, and the caller may have returned meanwhile
    if fingerprint is None:  # it has callbacks, which run in XLA's threads and see only the whole process's precision
        undo.callback(jax.config.update, "jax_enable_x64", own_precision)
        jax.config.update("jax_enable_x64", settings["enable_x64"])
    parallel, began = experiment.workers, time.monotonic()
    arrays = experiment.run(start, stop, check)
    reply = Reply(arrays, time.monotonic() - began, experiment.width, parallel, experiment.engine)
    return reply, fingerprint, jax.__version__


@functools.lru_cache(4)  # a worker stays with one experiment, but several callers may share it
def _experiment(job: str, which: int, pickled: bytes | None, engine: str | None, share: int) -> Experiment:
    arguments = _offered[job][which] if pickled is None else pickle.loads(pickled)
    # The trials only say how much memory the results need, and a worker holds one chunk of them.
    return Experiment(**arguments | {"trials": 1, "engine": engine, "share": share})


def _cancellation_check() -> Callable[[int], None]:
    """Dask cannot stop a running task. This does so after a batch, once nobody wants the result."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())

    def check(trials: int) -> None:
        if task is None or task.state == "cancelled" or worker.status.name in ("closing", "closed"):
            raise CancelledError

    return check


def _in_one_line(error: BaseException) -> str:
    first, *rest = str(error).strip().splitlines() or [""]
    if "Traceback (most recent call last)" in first and rest:  # XLA's report of an error in a callback
        return rest[-1].strip()
    return f"{type(error).__name__}: {first}"

"""An order for a chunk, and how a worker fills it.

Orders and replies are bytes and plain values. So the scheduler needs no pgac_jax, and a worker unpickles no array
before it has the caller's precision.
"""

import collections
import contextlib
import dataclasses
import hashlib
import io
import json
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, Self

import jax
import jax.experimental
import numpy as np

from ...storage.arrays import pack_arrays
from ..experiment import Experiment
from ..runner import Arrays
from .chunks import Chunk

Arguments = tuple[Any, ...]  # those of an `Experiment`, but for the engine

# JAX's settings that change what a study computes. A `with` block sets each for one thread alone.
_SETTINGS = (
    "enable_x64",
    "default_prng_impl",
    "threefry_partitionable",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)
_MOST_KEPT = 4  # jobs in a worker's memory, for callers that share it
_FACTS = "_facts"  # the entry of a reply that is no result


class Order(NamedTuple):
    terms: str  # as JSON
    pickled: bytes | None  # the arguments of all experiments, unless the worker has them


class Reply(NamedTuple):
    arrays: Arrays
    seconds: float  # without the compilation
    width: int
    parallel: int  # batches that ran at once
    engine: str | None


@dataclasses.dataclass(frozen=True)
class Job:
    """The caller's experiments, and what a worker needs to make the same. Nothing travels in a team's job."""

    name: str
    experiments: Sequence[Experiment]
    pickled: bytes | None = None

    @classmethod
    def travelling(cls, arguments: Sequence[Arguments], experiments: Sequence[Experiment]) -> Self:
        from .pickling import dumps

        pickled = dumps(list(arguments))
        return cls(hashlib.sha256(pickled + repr(_settings()).encode()).hexdigest(), experiments, pickled)

    def order(self, chunk: Chunk, with_arguments: bool) -> Order:
        terms = {"job": self.name, "chunk": chunk, "settings": _settings(), "check": self.pickled is not None}
        terms["batching"] = self.experiments[chunk.which].batching
        return Order(json.dumps(terms), self.pickled if with_arguments else None)

    def fingerprint(self, which: int) -> str | None:
        """What a worker's must be. A team has compared its studies already."""
        return None if self.pickled is None else self.experiments[which].fingerprint

    def read(self, chunk: Chunk, packed: bytes, worker: str) -> Reply:
        arrays = dict(np.load(io.BytesIO(packed)))
        facts = json.loads(arrays.pop(_FACTS).item())
        if "failure" in facts:
            raise ValueError(f"on {worker}: {facts['failure']}")
        version = facts.pop("jax")
        if facts.pop("fingerprint") != self.fingerprint(chunk.which):
            cause = "a module that your code imports, or something that it reads, differs there"
            if version != jax.__version__:
                cause = f"it has JAX {version} and this process {jax.__version__}; install the same"
            raise ValueError(f"{worker} would compute another study: {cause}")
        return Reply(arrays, **facts)


def _settings() -> dict[str, Any]:
    return {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}


# The rest runs in a worker.

_jobs: collections.OrderedDict[str, tuple[Sequence[Arguments], dict[Any, Experiment]]] = collections.OrderedDict()
_running = threading.Lock()  # a chunk fills the cores by itself, however many threads the worker has


def keep_job(name: str, arguments: Sequence[Arguments]) -> None:
    _jobs[name] = arguments, {}
    _jobs.move_to_end(name)
    while len(_jobs) > _MOST_KEPT:
        _jobs.popitem(last=False)


def fill(terms: str, pickled: bytes | None) -> bytes | None:
    """The reply to an order, or None if the job must be sent again. An error is a reply too, so Dask logs nothing."""
    order, arrays, packed = json.loads(terms), {}, io.BytesIO()
    try:
        with _running:
            own_x64 = _settings()["enable_x64"]
            with _with_settings(order["settings"]):
                if order["job"] not in _jobs:
                    if pickled is None:
                        return None
                    keep_job(order["job"], pickle.loads(pickled))
                arrays, facts = _run(order, own_x64)
    except BaseException as error:  # a user's code may raise anything, and SystemExit would end the worker
        facts = {"failure": _in_one_line(error)}
    pack_arrays(packed, {**arrays, _FACTS: json.dumps(facts)})
    return packed.getvalue()


def _run(order: dict[str, Any], own_x64: bool) -> tuple[Arrays, dict[str, Any]]:
    _jobs.move_to_end(order["job"])
    (arguments, experiments), (which, start, stop) = _jobs[order["job"]], order["chunk"]
    check = _cancellation_check()
    check(0)
    if (key := (which, *order["batching"])) not in experiments:
        experiments[key] = Experiment(*arguments[which], *order["batching"])
    experiment = experiments[key]
    experiment.prepare()
    facts = {"fingerprint": experiment.fingerprint if order["check"] else None, "jax": jax.__version__}
    facts |= {"parallel": experiment.workers, "width": experiment.width}
    began = time.monotonic()
    try:
        # The trials, and a user's callbacks, run in other threads, which see only the whole process's precision.
        jax.config.update("jax_enable_x64", order["settings"]["enable_x64"])
        arrays = experiment.run(start, stop, check)
    finally:
        jax.config.update("jax_enable_x64", own_x64)
    return arrays, facts | {"seconds": time.monotonic() - began, "engine": experiment.engine}


def _cancellation_check() -> Callable[[int], None]:
    """Dask cannot stop a running task. This does so after a batch, once nobody wants the result."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())

    def check(trials: int) -> None:
        if task is None or task.state == "cancelled" or worker.status.name in ("closing", "closed"):
            raise CancelledError

    return check


@contextlib.contextmanager
def _with_settings(settings: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            setting = getattr(jax if hasattr(jax, name) else jax.experimental, name)  # enable_x64, before JAX 0.8
            stack.enter_context(setting(value))
        yield


def _in_one_line(error: BaseException) -> str:
    first, *rest = str(error).strip().splitlines() or [""]
    if "Traceback (most recent call last)" in first and rest:  # XLA's report of an error in a callback
        return rest[-1].strip()
    return f"{type(error).__name__}: {first}"

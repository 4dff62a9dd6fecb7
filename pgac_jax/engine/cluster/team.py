"""Processes that were started together for one study, as a Dask cluster of their own.

Process 0 runs the scheduler, and every process runs a worker. Each worker's heartbeat says who it is and which study
it has read. Process 0 answers on a notice that the others read: who has come, which study it is, and how it ended.
"""

import asyncio
import contextlib
import json
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

from ...version import __version__
from .gpus import gpu_view
from .job import Arguments, offer
from .meeting import POLL_SECONDS, SILENCE_SECONDS, Address, Patience, tell
from .pool import Pool

_PARTING_SECONDS = 5.0  # for the others to read how the run ended
_READS_PER_SECOND = 200  # of the notice by all processes together, which leaves the scheduler time for its work
_DIFFERENT = "processes 0 and {} were given different studies; give each the same file and rules"


class Team:
    """Process `index` of `count`, as a context. When process 0 leaves it, the others learn how the run ended.

    They raise a failure in their next wait. Before that, and at once, `on_failure` gets it in another thread.
    """

    def __init__(self, index: int, count: int, on_failure: Callable[[Exception], None] | None = None) -> None:
        from .servers import Servers

        self.index, self._count, self._on_failure, self._servers = index, count, on_failure, Servers()
        self._facts = {"index": index, "count": count, "release": __version__, "gpus": gpu_view(), "study": None}
        self._notice: dict[str, Any] = {}
        self._home: Address | None = None  # of the scheduler, in process 0
        self._failure: Exception | None = None
        self._news = threading.Event()

    def __enter__(self) -> Self:
        self._servers.__enter__()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with contextlib.closing(self._servers):
            if self._home is not None:
                if error is not None:
                    self._post(failure=str(error) or type(error).__name__)
                deadline = time.monotonic() + _PARTING_SECONDS
                while any(facts["index"] for facts in self._members()) and time.monotonic() < deadline:
                    time.sleep(POLL_SECONDS / 4)

    def open(self, address: Address) -> int:
        """In process 0: start the scheduler, and return its port. Port 0 stands for any free one."""
        self._home = self._servers.start_scheduler(address)
        return self._home.port

    def meet(self, address: Address, patience: Patience) -> list[str]:
        """Wait until all have come, and return each one's view of the GPUs."""
        if not self.index and self._home is None:
            self.open(address)
        self._servers.start_worker(self._home or address, lambda: dict(self._facts), patience)
        if self.index:
            self._servers.start(self._watch())
            first = self._await("first")  # a process that comes late must check itself
            _require_alike(first, self._facts)
            return list(self._await("views"))
        come: dict[int, dict[str, Any]] = {}
        while True:
            members = self._members()
            for facts in members:
                _require_alike(self._facts, facts)
                if sum(other["index"] == facts["index"] for other in members) > 1:
                    raise ValueError(f"two processes have --process-index {facts['index']}; give each its own")
                come[facts["index"]] = facts
            if not (absent := [index for index in range(self._count) if index not in come]):
                self._post(first=dict(self._facts), views=[come[index]["gpus"] for index in range(self._count)])
                return self._notice["views"]
            patience.wait_for(f"{_listed(absent)} to join at {address}", "; every host also needs the same cluster.pem")
            time.sleep(POLL_SECONDS / 4)

    def lead(self, study: str, arguments: Sequence[Arguments]) -> Pool:
        """In process 0: the workers, once all that are left have read the study with this digest."""
        self._offer(study, arguments)
        while not all(facts["study"] for facts in self._members()):
            time.sleep(POLL_SECONDS / 4)
        members = self._members()
        for facts in members:
            if facts["study"] not in (study, None):
                raise ValueError(_DIFFERENT.format(facts["index"]))
        if lost := sorted(set(range(self._count)) - {facts["index"] for facts in members}):
            tell(f"lost {_listed(lost)}; the run goes on with the others")
        self._post(study=study)
        return self._servers.pool(study)

    def dismiss(self, result: Any) -> None:
        """In process 0: let `follow` return this result, which must suit JSON."""
        self._post(result=json.dumps(result))

    def follow(self, study: str, arguments: Sequence[Arguments]) -> Any:
        """In every other process: run chunks until dismissed."""
        self._offer(study, arguments)
        if self._await("study") != study:
            raise ValueError(_DIFFERENT.format(self.index))
        return json.loads(self._await("result"))

    def _offer(self, study: str, arguments: Sequence[Arguments]) -> None:
        offer(study, arguments)
        self._facts["study"] = study

    def _members(self) -> list[dict[str, Any]]:
        return list(self._servers.run(self._servers.members()).values())

    def _post(self, **news: Any) -> None:
        self._notice = self._notice | news
        self._servers.run(self._servers.post(self._notice))

    def _await(self, entry: str) -> Any:
        while entry not in self._notice:
            if self._failure is not None:
                raise self._failure
            self._news.wait(POLL_SECONDS)
            self._news.clear()
        return self._notice[entry]

    async def _watch(self) -> None:
        try:
            while "result" not in self._notice:
                self._notice = await self._read_notice()
                self._news.set()
                if "failure" in self._notice:
                    raise ValueError(f"process 0 stopped: {self._notice['failure']}")
                await asyncio.sleep(max(POLL_SECONDS, self._count / _READS_PER_SECOND))
        except (ValueError, ConnectionError) as failure:
            if self._on_failure is not None:
                self._on_failure(failure)
            self._failure = failure

    async def _read_notice(self) -> dict[str, Any]:
        reading, began = asyncio.ensure_future(self._servers.read_notice()), time.monotonic()
        for _ in range(round(SILENCE_SECONDS / POLL_SECONDS)):  # counted, so a pause of this process is no silence
            await asyncio.wait([reading], timeout=POLL_SECONDS)
            if reading.done() or self._servers.worker.status.name != "running":
                break
        if not reading.cancel():
            with contextlib.suppress(Exception, asyncio.CancelledError):  # a broken connection fails in many ways
                return reading.result()
        # A process that ends closes its connections at once.
        how = "has stopped" if time.monotonic() - began < SILENCE_SECONDS / 2 else "has fallen silent"
        raise ConnectionError(f"another process of this study {how} (process 0); start them all again to continue")


def _require_alike(first: dict[str, Any], other: dict[str, Any]) -> None:
    who = f"process {other['index']}"
    if other["release"] != first["release"]:
        raise ValueError(f"{who} runs pgac_jax {other['release']} and process 0 {first['release']}; install the same")
    if other["count"] != first["count"]:
        raise ValueError(f"{who} has --processes {other['count']} and process 0 {first['count']}; give each the same")


def _listed(indices: list[int], most: int = 8) -> str:
    more = f" and {len(indices) - most} more" if len(indices) > most else ""
    return f"process{'es' * (len(indices) > 1)} {', '.join(map(str, indices[:most]))}{more}"

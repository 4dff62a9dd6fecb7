"""The caller's loop: one chunk to each free worker, until every trial has come back once.

Each task names its worker. Left to choose, Dask would spread every experiment's compilation over all workers, give a
worker as many chunks as it has threads, and wait five minutes for a frozen one.
"""

import collections
import dataclasses
import math
import time
from collections.abc import Generator, Iterator
from concurrent import futures

from .chunks import CHUNK_SECONDS, Backlog, Chunk, Gaps, next_rounds
from .job import Job, Reply
from .meeting import POLL_SECONDS, QUIET_SECONDS, tell
from .pool import Pool

_OVERDUE_SECONDS = 3 * CHUNK_SECONDS  # then a worker with nothing else to do runs the same chunk
_MOST_LOSSES = 5  # of workers to one chunk. So many are no accident: the chunk itself kills them
_MOST_BYTES = 32e6  # of a chunk's results, which pass through the scheduler's memory and the caller's


@dataclasses.dataclass
class _Worker:
    """What the caller knows of a worker."""

    name: str
    chunk: Chunk | None = None  # the one that it is running, or ran last
    answer: "futures.Future[bytes | None] | None" = None  # None while it is free
    sent: float = 0.0
    parallel: int = 1  # batches in a round
    pace: tuple[int, int, int] | None = None  # the experiment that it ran last, its width there, and the next rounds


def hand_out(pool: Pool, job: Job, gaps: Gaps) -> Generator[tuple[Chunk, Reply], None, None]:
    """Chunks that cover the gaps once, as they finish. Closing the iterator withdraws all that still run."""
    run = _Run(pool, job, Backlog(gaps))
    try:
        while run.backlog.trials or run.awaited:
            run.update_workers()
            run.give_orders()
            for finished in run.collect():
                run.give_orders()  # first, so that no worker waits for the caller's disk
                yield finished
    finally:
        pool.withdraw([worker.answer for worker in run.workers.values() if worker.answer is not None])


class _Run:
    def __init__(self, pool: Pool, job: Job, backlog: Backlog) -> None:
        self.pool, self.job, self.backlog = pool, job, backlog
        self.workers: dict[str, _Worker] = {}
        self.awaited: set[Chunk] = set()
        self._losses: collections.Counter[tuple[int, int]] = collections.Counter()
        self._complain_at: float | None = time.monotonic() + QUIET_SECONDS

    def update_workers(self) -> None:
        present, now = self.pool.workers(), time.monotonic()
        for address in self.workers.keys() - present.keys():
            worker = self.workers.pop(address)
            tell(f"lost {worker.name}; the run goes on without it")
            if worker.answer is not None:
                self.pool.withdraw([worker.answer])
                self._make_up_for(worker)
        self.workers |= {address: _Worker(name) for address, name in present.items() if address not in self.workers}
        if present:
            self._complain_at = now + QUIET_SECONDS
        elif self._complain_at is not None and now >= self._complain_at:
            tell("the cluster has no worker; waiting for one to join")
            self._complain_at = None

    def give_orders(self) -> None:
        for address, worker in self.workers.items():
            if worker.answer is None:
                chunk = self._new_chunk(worker) if self.backlog.trials else self._overdue_chunk()
                if chunk is None:
                    return
                worker.answer = self.pool.send(address, self.job.order(chunk))
                worker.chunk, worker.sent = chunk, time.monotonic()
                self.awaited.add(chunk)

    def collect(self) -> Iterator[tuple[Chunk, Reply]]:
        for chunk in self.awaited:
            self.job.fingerprint(chunk.which)  # takes a moment, so find it while the workers compile
        busy = {worker.answer: worker for worker in self.workers.values() if worker.answer is not None}
        if not busy:
            time.sleep(POLL_SECONDS)
        for answer in futures.wait(busy, POLL_SECONDS, futures.FIRST_COMPLETED).done:
            worker, packed = busy[answer], None if answer.cancelled() else answer.result()
            chunk, worker.answer = worker.chunk, None
            assert chunk is not None
            if packed is None:
                self._make_up_for(worker)
                continue
            reply = self.job.read(chunk, packed, worker.name)
            worker.parallel = reply.parallel
            rounds = (chunk.stop - chunk.start) / (reply.width * reply.parallel)
            most = max(1, int(rounds * _MOST_BYTES / len(packed)))
            worker.pace = chunk.which, reply.width, min(next_rounds(math.ceil(rounds), reply.seconds), most)
            if chunk in self.awaited:
                self.awaited.remove(chunk)
                yield chunk, reply

    def _new_chunk(self, worker: _Worker) -> Chunk:
        taken = {other.chunk.which for other in self.workers.values() if other.chunk is not None}
        which = self.backlog.choose(worker.chunk and worker.chunk.which, taken)
        if worker.pace is None or worker.pace[0] != which:
            worker.pace = which, self.job.experiments[which].width, 1
        _, width, rounds = worker.pace
        # Chunks shrink toward the end, so that all workers finish together.
        share = math.ceil(self.backlog.trials / (len(self.workers) * width * worker.parallel))
        return self.backlog.take(which, min(rounds, share) * worker.parallel, width)

    def _overdue_chunk(self) -> Chunk | None:
        """Each copy lengthens the wait for the next, since the delay may be a compilation that all would repeat."""
        for chunk in self.awaited:
            sent = [worker.sent for worker in self._running(chunk)]
            if sent and time.monotonic() - max(sent) > len(sent) * _OVERDUE_SECONDS:
                return chunk
        return None

    def _running(self, chunk: Chunk) -> list[_Worker]:
        return [worker for worker in self.workers.values() if worker.answer is not None and worker.chunk == chunk]

    def _make_up_for(self, worker: _Worker) -> None:
        if (chunk := worker.chunk) is None or chunk not in self.awaited or self._running(chunk):
            return
        self._losses[chunk.which, chunk.start] += 1
        if self._losses[chunk.which, chunk.start] >= _MOST_LOSSES:
            raise ChildProcessError(
                f"{_MOST_LOSSES} workers in turn were lost while running trial {chunk.start:,}, last {worker.name}; "
                "see their logs for a crash or a lack of memory"
            )
        self.awaited.remove(chunk)
        self.backlog.put_back(chunk)

"""Which trials are still to run, and how many make a chunk."""

import collections
from collections.abc import Collection, Sequence
from typing import NamedTuple

Gaps = Sequence[Sequence[tuple[int, int]]]  # for each experiment, the ranges of trials that are still to run

CHUNK_SECONDS = 3.0  # little to lose in a crash, and long beside the cost of sending and saving a chunk
_MOST_GROWTH = 16  # the time of a very short chunk says little


class Chunk(NamedTuple):
    """Trials start … stop − 1 of experiment number `which`."""

    which: int
    start: int
    stop: int


def next_rounds(rounds: int, seconds: float) -> int:
    """The size of a chunk after one of `rounds` that took `seconds`. A round is one batch for each core or device."""
    return max(1, min(_MOST_GROWTH * rounds, int(rounds * CHUNK_SECONDS / (seconds + 1e-3))))


class Backlog:
    """The trials that nobody is running yet."""

    def __init__(self, gaps: Gaps) -> None:
        self._gaps = {which: collections.deque(ranges) for which, ranges in enumerate(gaps) if ranges}
        self.trials = sum(map(self._trials_of, self._gaps))

    def __contains__(self, which: int) -> bool:
        return which in self._gaps

    def choose(self, last: int | None, taken: Collection[int]) -> int:
        """The experiment that a worker ran last, or else one that no other has taken, so that few compile each."""
        if last is not None and last in self._gaps:
            return last
        untaken = next((which for which in self._gaps if which not in taken), None)
        return max(self._gaps, key=self._trials_of) if untaken is None else untaken

    def take(self, which: int, batches: int, width: int) -> Chunk:
        """At most so many batches of `width` trials. The chunk ends where a batch ends, or a gap."""
        start, end = self._gaps[which].popleft()
        stop = min(end, start - start % width + batches * width)
        if stop < end:
            self._gaps[which].appendleft((stop, end))
        elif not self._gaps[which]:
            del self._gaps[which]
        self.trials -= stop - start
        return Chunk(which, start, stop)

    def put_back(self, chunk: Chunk) -> None:
        self._gaps.setdefault(chunk.which, collections.deque()).appendleft((chunk.start, chunk.stop))
        self.trials += chunk.stop - chunk.start

    def _trials_of(self, which: int) -> int:
        return sum(stop - start for start, stop in self._gaps[which])

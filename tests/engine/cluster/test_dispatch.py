"""The caller's loop, on stand-ins for the workers and the experiments."""

import collections
import re
from concurrent.futures import Future
from types import SimpleNamespace

import pytest

from pgac_jax.engine.cluster import dispatch
from pgac_jax.engine.cluster.chunks import CHUNK_SECONDS
from pgac_jax.engine.cluster.dispatch import hand_out
from pgac_jax.engine.cluster.job import Reply
from tests.helpers import ROOT

pytestmark = pytest.mark.timeout(60)
WIDTH = 4
GAPS = [[(0, 5000)], [], [(3, 5), (7, 30), (41, 3001)]]


class Cluster:
    """Both the pool and the job. `act(worker, chunk)` says whether a worker answers, and may change who is there."""

    def __init__(self, names="ab", act=lambda worker, chunk: True, trial_seconds=0.01, trial_bytes=1):
        self.names, self.act, self.trial_seconds, self.trial_bytes = set(names), act, trial_seconds, trial_bytes
        self.experiments, self.sent, self.answers = [SimpleNamespace(width=WIDTH)] * len(GAPS), [], []

    def workers(self):
        return {name: f"worker {name}" for name in sorted(self.names)}

    def order(self, chunk):
        return chunk

    def send(self, worker, chunk):
        self.sent.append((worker, chunk))
        self.answers.append(Future())
        if self.act(worker, chunk):
            self.answers[-1].set_result(range((chunk.stop - chunk.start) * self.trial_bytes))
        return self.answers[-1]

    def withdraw(self, answers):
        for answer in answers:
            answer.cancel()

    def fingerprint(self, which):
        return None

    def read(self, chunk, packed, worker):
        return Reply({}, (chunk.stop - chunk.start) * self.trial_seconds, WIDTH, 2, "native")

    def run(self, gaps=GAPS):
        chunks = [chunk for chunk, _ in hand_out(self, self, gaps)]
        ran = sorted((which, trial) for which, start, stop in chunks for trial in range(start, stop))
        assert ran == [(which, trial) for which, each in enumerate(gaps) for gap in each for trial in range(*gap)]
        assert all(answer.done() for answer in self.answers)
        return chunks


@pytest.fixture(autouse=True)
def haste(monkeypatch):
    monkeypatch.setattr(dispatch, "POLL_SECONDS", 0.001)


def test_chunks_are_whole_batches_of_a_few_seconds_and_cover_each_trial_once():
    cluster = Cluster()
    chunks = cluster.run()
    assert all(stop % WIDTH == 0 or stop in dict(GAPS[which]).values() for which, _, stop in chunks)
    assert 0.01 * max(stop - start for _, start, stop in chunks) == pytest.approx(CHUNK_SECONDS, abs=0.01 * 2 * WIDTH)
    assert {(worker, chunk.which) for worker, chunk in cluster.sent[:8]} == {("a", 0), ("b", 2)}


def test_bulky_results_make_short_chunks():
    assert max(stop - start for _, start, stop in Cluster(trial_bytes=10**6).run([[(0, 500)]])) == 32


def test_a_lost_worker_costs_only_its_chunk_and_a_late_one_gets_work(capsys):
    def act(worker, chunk):
        if worker == "a" and chunk.start > 1000:
            cluster.names ^= {"a", "late"}
        return worker in cluster.names

    cluster = Cluster(act=act)
    assert len(cluster.run()) == len(cluster.sent) - 1
    assert "late" in {worker for worker, _ in cluster.sent}
    assert capsys.readouterr().err == "lost worker a; the run goes on without it\n"


def test_the_chunk_of_a_frozen_worker_is_run_again(monkeypatch):
    monkeypatch.setattr(dispatch, "_OVERDUE_SECONDS", 0.01)
    cluster = Cluster("abc", lambda worker, chunk: worker == "b")
    cluster.run()
    counts = collections.Counter(worker for worker, _ in cluster.sent)
    assert counts["a"] == counts["c"] == 1


def test_a_chunk_that_kills_every_worker_stops_the_run():
    def act(worker, chunk):
        if chunk.start <= 100 < chunk.stop:
            cluster.names = {worker + "'"}
        return worker in cluster.names

    cluster = Cluster("a", act)
    with pytest.raises(ChildProcessError, match="5 workers in turn were lost"):
        cluster.run([[(100, 200)]])


def test_without_a_worker_the_run_says_so_once_and_waits(monkeypatch, capsys):
    cluster, calls = Cluster(""), iter(range(10**6))
    monkeypatch.setattr(dispatch, "QUIET_SECONDS", 0)
    monkeypatch.setattr(cluster, "workers", lambda: {"a": "worker a"} if next(calls) > 5 else {})
    cluster.run()
    assert capsys.readouterr().err == "the cluster has no worker; waiting for one to join\n"


def test_a_run_that_is_left_withdraws_its_orders():
    cluster = Cluster(act=lambda worker, chunk: worker == "a")
    finished = hand_out(cluster, cluster, GAPS)
    next(finished)
    finished.close()
    assert cluster.answers[1].cancelled()


def test_the_package_has_no_protocol_of_its_own():
    for file in (ROOT / "pgac_jax").rglob("*.py"):
        assert not re.search(r"\.(recv\w*|sendall|accept)\(", file.read_text(encoding="utf-8")), file

"""A user's cluster: Dask's own scheduler and workers, each in its own process, on loopback."""

import contextlib
import dataclasses
import json
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import jax
import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.engine.cluster import dispatch, pool
from pgac_jax.engine.cluster.meeting import Patience
from tests.helpers import command, environment, free_port

pytestmark = pytest.mark.timeout(600)

STUDY = """
trials = 8000
steps = 2000
plant = { A = [[0.9, 0.3], [0.0, 1.01]], B = [[0.0], [1.0]] }
cost = { Q = [1.0, 2.0], R = 0.1 }
controller = [{ rule = "natural", step = 0.02 }]
"""
RULE = """
import pgac_jax as pg

class Damped(pg.Rule):
    step: float = 0.001

    def update(self, estimate, gain, state):
        return gain - self.step * estimate.E, state

mine = Damped(0.03)
"""
PLANT = pg.LinearPlant([[0.9, 0.3], [0.0, 1.01]], [[0.0], [1.0]])
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Cluster:
    def __init__(self, folder):
        self.folder, self.file, self.started = folder, folder / "scheduler.json", []
        self.scheduler = self._start("scheduler", "--port", "0")
        self.client = distributed.Client(scheduler_file=str(self.file), set_as_default=False)
        self.workers = {}

    def _start(self, *arguments):
        line = [sys.executable, "-m", "dask", *arguments, *LOOPBACK, "--scheduler-file", self.file]
        variables = environment(os.environ["PGAC_CACHE_DIR"])
        self.started.append(subprocess.Popen(line, env=variables, cwd=self.folder, stderr=subprocess.DEVNULL))
        return self.started[-1]

    def call(self, *arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        variables = environment(os.environ["PGAC_CACHE_DIR"])
        self.started.append(subprocess.Popen(command(*arguments), env=variables, **pipes))
        return self.started[-1]

    def close(self):
        self.client.close()
        for process in self.started:
            with process:  # closes its pipes, and waits
                process.kill()

    def grow_to(self, count):
        self.workers = {address: process for address, process in self.workers.items() if process.poll() is None}
        while len(self.workers) < count:
            known = set(self.client.nthreads())
            process = self._start("worker", "--no-nanny", "--nthreads", "2")
            self.workers[until(lambda known=known: set(self.client.nthreads()) - known).pop()] = process

    def busy_worker(self):
        busy = until(lambda: [address for address, tasks in self.client.processing().items() if tasks])
        return self.workers[busy[0]]

    def await_no_tasks(self):
        until(lambda: not self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        until(lambda: not any(self.client.run(lambda dask_worker: len(dask_worker.state.tasks)).values()))


def until(found):
    while not (value := found()):
        time.sleep(0.02)
    return value


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("cluster"))) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    running.grow_to(2)
    yield running
    running.await_no_tasks()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The file, the rules, and the summary of one process."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    (folder / "rule.py").write_text(RULE)
    rules = {"mine": runpy.run_path(str(folder / "rule.py"))["mine"]}
    pg.run_study(folder / "study.toml", folder / "out", rules=rules, progress=False)
    return folder / "study.toml", rules, (folder / "out/summary.csv").read_bytes()


def chunks(folder):
    return {file: file.stat().st_mtime_ns for file in folder.glob("chunks/*/*.npz")}


def assert_same(there, here):
    for field in dataclasses.fields(here):
        np.testing.assert_equal(getattr(there, field.name), getattr(here, field.name))
    assert there.gap.dtype == here.gap.dtype == np.float64


def small(rules, **options):
    controller = pg.AdaptiveLQR(np.diag([1.0, 2.0]), [[0.1]], rules["mine"])
    return pg.monte_carlo(PLANT, controller, 600, 50, progress=False, **options)


@pytest.mark.slow
def test_a_rule_from_a_script_gives_the_bits_of_one_process_and_the_workers_keep_their_settings(cluster, study):
    def settings():
        import dask
        import jax

        import pgac_jax  # noqa: F401

        return dict(jax.config.values), dask.config.config

    before = cluster.client.run(settings)
    assert not any(values["jax_enable_x64"] for values, _ in before.values())
    assert_same(small(study[1], client=cluster.client), small(study[1]))
    cluster.await_no_tasks()
    assert cluster.client.run(settings) == before


@pytest.mark.slow
def test_compare_sends_plants_and_schedules_with_their_values_to_a_worker_that_comes_late(cluster, capsys):
    def run_all(**options):
        plant = pg.LinearPlant(PLANT.A, PLANT.B, load=lambda t: size * (t > 30))
        controllers = {
            each: pg.AdaptiveLQR(1, 0.1, pg.Natural(0.02), lambda t, c=each: c / (t + 1)) for each in (0.1, 0.7)
        }
        return pg.compare(plant, controllers, trials=300, steps=40, progress=False, **options)

    size = 0.3
    for process in cluster.workers.values():
        process.kill()
        process.wait()
    until(lambda: not cluster.client.nthreads())
    with ThreadPoolExecutor() as threads:
        run = threads.submit(run_all, client=cluster.client)
        until(lambda: "the cluster has no worker" in capsys.readouterr().err or run.done())
        cluster.grow_to(1)
        there = run.result()
    for name, here in run_all().items():
        assert_same(there[name], here)


@pytest.mark.slow
def test_a_callback_computes_in_the_callers_precision(cluster):
    def load(t):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), t / 7, vmap_method="expand_dims")

    def run(**options):
        return pg.monte_carlo(pg.LinearPlant(0.5, 1.0, load=load), pg.AdaptiveLQR(1, 1, pg.OneShot()), 8, 5, **options)

    np.testing.assert_allclose(run(client=cluster.client).gain, run().gain, 1e-12)  # XLA optimises less in the tests
    cluster.await_no_tasks()  # after a slow compilation, a second worker may be running a copy of the chunk
    assert not any(cluster.client.run(lambda: __import__("jax").config.jax_enable_x64).values())


@pytest.mark.slow
def test_a_copy_that_is_withdrawn_while_it_is_traced_runs_no_trial(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "_OVERDUE_SECONDS", 0.1)
    caller, first = os.getpid(), min(process.pid for process in cluster.workers.values())

    def logged(t):
        (tmp_path / f"ran in {os.getpid()}").touch()
        return np.sin(t)

    def load(t):
        if os.getpid() == first:
            until((tmp_path / "second traces").exists)
        elif os.getpid() != caller:
            (tmp_path / "second traces").touch()
            until((tmp_path / "withdrawn").exists)
        return jax.pure_callback(logged, jax.ShapeDtypeStruct((), float), t / 7, vmap_method="expand_dims")

    def is_withdrawn(dask_worker):
        return any(task.state == "cancelled" for task in dask_worker.state.tasks.values())

    plant = pg.LinearPlant(0.5, 1.0, load=load)
    pg.monte_carlo(plant, pg.AdaptiveLQR(1, 1, pg.OneShot()), 8, 5, client=cluster.client)
    until(lambda: any(cluster.client.run(is_withdrawn).values()))
    (tmp_path / "withdrawn").touch()
    cluster.await_no_tasks()
    assert {file.name for file in tmp_path.glob("ran in *")} - {f"ran in {caller}"} == {f"ran in {first}"}


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGSTOP, signal.SIGTERM, signal.SIGKILL])
def test_a_frozen_preempted_or_killed_worker_costs_only_its_chunk(cluster, study, tmp_path, monkeypatch, how):
    monkeypatch.setattr(dispatch, "_OVERDUE_SECONDS", 1.0)
    file, rules, expected = study
    with ThreadPoolExecutor() as threads:
        run = threads.submit(pg.run_study, file, tmp_path / "out", rules=rules, client=cluster.client)
        until(lambda: chunks(tmp_path / "out") or run.done())
        (victim := cluster.busy_worker()).send_signal(how)
        run.result()
    victim.send_signal(signal.SIGCONT) if how == signal.SIGSTOP else victim.wait()
    assert (tmp_path / "out/summary.csv").read_bytes() == expected


@pytest.mark.slow
def test_a_caller_that_is_stopped_leaves_no_tasks_and_continues_to_the_same_summary(cluster, study, tmp_path):
    def start(scheduler):
        rule = f"mine={file.with_name('rule.py')}:mine"
        return cluster.call("study", file, "--out", out, "--rule", rule, "--scheduler", scheduler)

    (file, _, expected), out = study, tmp_path / "out"
    caller = start(cluster.file)
    until(lambda: chunks(out) or caller.poll() is not None)
    caller.kill()
    assert caller.wait() == -signal.SIGKILL and not (out / "summary.csv").exists()
    cluster.await_no_tasks()
    kept = chunks(out)
    caller = start(json.loads(cluster.file.read_text())["address"])
    errors = caller.communicate()[1]
    assert caller.returncode == 0 and all(line.startswith("study [") for line in errors.splitlines()), errors
    assert (out / "summary.csv").read_bytes() == expected and kept.items() <= chunks(out).items()


@pytest.mark.slow
def test_ctrl_c_stops_the_run_and_its_tasks(cluster, study, tmp_path):
    def interrupt():
        until(lambda: chunks(tmp_path / "out"))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    (tmp_path / "study.toml").write_text(STUDY.replace("8000", "1000000"))
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt) as raised:  # kept, as a notebook keeps its traceback
        pg.run_study(tmp_path / "study.toml", tmp_path / "out", client=cluster.client)
    signal.signal(signal.SIGINT, inherited)
    cluster.await_no_tasks()
    assert raised.traceback


@pytest.mark.slow
def test_an_error_in_a_users_code_arrives_in_one_line_and_is_not_retried(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "_OVERDUE_SECONDS", np.inf)  # or a slow start would bring a copy of the chunk
    caller, log = os.getpid(), tmp_path / "calls"

    def load(t):
        if os.getpid() != caller:
            with log.open("a") as file:
                file.write("x")
            raise KeyError("no such table")
        return 0.0 * t

    with pytest.raises(ValueError, match=r"^monte_carlo: worker tcp://\S+ failed with KeyError: 'no such table'$"):
        pg.monte_carlo(pg.LinearPlant(0.5, 1.0, load=load), pg.AdaptiveLQR(1, 1), 8, 5, client=cluster.client)
    assert log.read_text() == "x"


@pytest.mark.slow
def test_a_worker_with_another_release_or_another_study_is_refused_by_name(cluster, study, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ValueError, match=r"worker tcp://\S+ runs pgac_jax .* 9\.9"):
        patch.setattr(pool, "__version__", "9.9")
        small(study[1], client=cluster.client)
    caller = os.getpid()
    plant = pg.LinearPlant(0.5, 1.0, load=lambda t: (1.0 if os.getpid() == caller else 2.0) * t)
    with pytest.raises(ValueError, match=r"worker tcp://\S+ would compute another study"):
        pg.monte_carlo(plant, pg.AdaptiveLQR(1, 1, pg.OneShot()), 8, 5, client=cluster.client)


@pytest.mark.slow
def test_the_league_waits_for_a_worker_and_reports_a_lost_scheduler_in_one_line(tmp_path):
    with contextlib.closing(Cluster(tmp_path)) as empty:
        empty.client.close()
        caller = empty.call("league", "--plants", "laplacian", "--out", tmp_path / "out", "--scheduler", empty.file)
        assert caller.stderr.readline() == "the cluster has no worker; waiting for one to join\n"
        empty.scheduler.kill()
        assert caller.stderr.read() == "error: the Dask scheduler has stopped, or the connection to it was lost\n"
        assert caller.wait() == 1


def test_what_is_no_client_or_no_scheduler_is_named(tmp_path):
    with pytest.raises(TypeError, match="client must be a dask.distributed.Client, but got str"):
        pg.monte_carlo(PLANT, pg.AdaptiveLQR(1, 1), client="tcp://127.0.0.1:8786")
    (tmp_path / "wrong.json").write_text("[]")
    for scheduler, message in [
        (f"tcp://127.0.0.1:{free_port()}", "waiting for the scheduler at 127.0.0.1"),
        ("tcp://127.0.0.1", "--scheduler must be HOST:PORT"),
        (tmp_path / "absent.json", "waiting for the scheduler file"),
        (tmp_path / "wrong.json", "is not a scheduler file"),
    ]:
        with pytest.raises((ValueError, OSError), match=message), pool.connected(str(scheduler), Patience(0)):
            pass

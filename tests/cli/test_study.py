"""Studies in real processes, which get killed."""

import csv
import shutil
import signal
import socket
import subprocess
import time

import filelock
import jax
import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import ROOT, command, environment

FORMAT_1 = ROOT / "tests/release/format_1"
SMALL = (FORMAT_1 / "study.toml").read_text()
LONG = SMALL.replace("trials = 20", "trials = 1500").replace("steps = 50", "steps = 2000")


def run(folder, text=SMALL):
    folder.with_suffix(".toml").write_text(text)
    return pg.run_study(folder.with_suffix(".toml"), folder)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def test_the_folder_holds_the_trials_of_monte_carlo_and_names_stay_text(tmp_path):
    rows = run(tmp_path / "out")
    controller = pg.AdaptiveLQR([1, 2], 0.1, pg.Natural(0.02))
    expected = pg.monte_carlo(pg.LinearPlant([[0.9, 0.3], [0, 1.01]], [[0], [1]]), controller, 20, 50, seed=3)
    np.testing.assert_array_equal(np.load(tmp_path / "out/trials/2.npz")["gap"], expected.gap)
    assert rows[1]["always_stable"] == expected.always_stable.mean()
    with (tmp_path / "out/summary.csv").open() as file:
        assert next(csv.DictReader(file))["name"] == r"'=$\frac$ [b]\x1b step=0.01"


def test_more_trials_and_other_steps_compile_nothing_and_keep_the_old_chunks(tmp_path, caplog):
    run(tmp_path / "out")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/chunks/*/*")}
    more = SMALL.replace("trials = 20", "trials = 300")
    with jax.log_compiles():
        assert run(tmp_path / "out", more) == run(tmp_path / "fresh", more)
        run(tmp_path / "other", SMALL.replace("0.01, 0.02", "0.03, 0.04, 1"))
    assert "Compiling" not in caplog.text
    assert before and all(path.stat().st_mtime_ns == stamp for path, stamp in before.items())


def test_a_foreign_or_busy_folder_is_refused_and_left_as_it_is(tmp_path):
    run(tmp_path / "out")
    before = contents(tmp_path / "out")
    with pytest.raises(ValueError, match="different study.*seed"):
        run(tmp_path / "out", SMALL.replace("seed = 3", "seed = 4"))
    with filelock.FileLock(tmp_path / "out/.lock"), pytest.raises(ValueError, match="another run is writing"):
        run(tmp_path / "out")
    with pytest.raises(ValueError, match="not a study's"):
        pg.run_study(tmp_path / "out.toml", tmp_path / "out/trials")
    assert contents(tmp_path / "out") == before


def test_a_full_disk_and_a_damaged_chunk_lose_nothing(tmp_path, monkeypatch):
    def savez(file, **arrays):
        if len(list(tmp_path.glob("out/chunks/*/*.npz"))) == 1:
            raise OSError(28, "No space left on device")
        real(file, **arrays)

    real, expected = np.savez, run(tmp_path / "whole")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(np, "savez", savez)
        run(tmp_path / "out")
    assert run(tmp_path / "out") == expected
    (tmp_path / "out/chunks/1/0-20.npz").write_bytes(b"PK")
    assert run(tmp_path / "out") == expected


def test_a_folder_of_format_1_opens_without_running_a_trial(tmp_path, monkeypatch):
    shutil.copytree(FORMAT_1 / "folder", tmp_path / "out")
    monkeypatch.delattr("pgac_jax.studies.runner.run_shared")
    run(tmp_path / "out")
    assert (tmp_path / "out/summary.csv").read_text() == (FORMAT_1 / "folder/summary.csv").read_text()


@pytest.fixture(scope="module")
def long_summary(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long") / "out"
    run(folder, LONG)
    return (folder / "summary.csv").read_bytes()


@pytest.fixture
def start(cache, tmp_path):
    started = []
    (tmp_path / "study.toml").write_text(LONG)

    def start(*flags):
        arguments = command("study", "study.toml", "--out", "out", *flags)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(arguments, env=environment(cache), cwd=tmp_path, **pipes))
        return started[-1]

    # A shell's background job ignores SIGINT, and its children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield start
    signal.signal(signal.SIGINT, inherited)
    for process in started:
        process.kill()
        process.communicate()


def wait_for_a_new_chunk(folder, process):
    count = len(list(folder.glob("out/chunks/*/*.npz")))
    while len(list(folder.glob("out/chunks/*/*.npz"))) == count:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


@pytest.mark.timeout(300)
def test_an_interrupted_and_a_killed_run_continue_to_the_same_summary(start, tmp_path, long_summary):
    for how in (signal.SIGINT, signal.SIGKILL):
        process = start()
        wait_for_a_new_chunk(tmp_path, process)
        process.send_signal(how)
        assert "Traceback" not in process.communicate()[1]
        assert not (tmp_path / "out/summary.csv").exists()
    assert start().wait() == 0
    assert (tmp_path / "out/summary.csv").read_bytes() == long_summary


@pytest.mark.timeout(300)
def test_two_processes_share_a_study_and_survive_the_death_of_one(start, tmp_path, long_summary):
    def start_both():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        return [start("--coordinator", address, "--processes", 2, "--process-index", index) for index in (0, 1)]

    leader, follower = start_both()
    wait_for_a_new_chunk(tmp_path, leader)
    follower.kill()
    assert "another process of this study has stopped" in leader.communicate()[1] and leader.returncode
    assert [process.wait() for process in start_both()] == [0, 0]
    assert (tmp_path / "out/summary.csv").read_bytes() == long_summary

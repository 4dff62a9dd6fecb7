"""Studies in real processes, which get killed."""

import csv
import shutil
import signal
import subprocess
import sys
import time

import filelock
import jax
import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import ROOT, command, environment, free_port, run_python

FORMAT_1 = ROOT / "tests/release/format_1"
SMALL = (FORMAT_1 / "study.toml").read_text()
LONG = SMALL.replace("trials = 20", "trials = 8000").replace("steps = 50", "steps = 2000")


def run(folder, text=SMALL):
    folder.with_suffix(".toml").write_text(text)
    return pg.run_study(folder.with_suffix(".toml"), folder)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def test_the_folder_holds_the_trials_of_monte_carlo_and_names_stay_text(tmp_path):
    rows = run(tmp_path / "out")
    controller = pg.AdaptiveLQR(np.diag([1.0, 2.0]), [[0.1]], pg.Natural(0.02))  # matrices, for the same program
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
    monkeypatch.delattr("pgac_jax.studies.runner.fill_gaps")
    run(tmp_path / "out")
    new, old = ((folder / "summary.csv").read_text().splitlines() for folder in (tmp_path / "out", FORMAT_1 / "folder"))
    assert all(line.startswith(f"{before},") for line, before in zip(new, old, strict=True))


@pytest.fixture(scope="module")
def long_summary(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long") / "out"
    run(folder, LONG)
    return (folder / "summary.csv").read_bytes()


@pytest.fixture
def start(cache, tmp_path):
    started, own = [], environment(cache) | {"PGAC_CONFIG_DIR": str(tmp_path / "configuration")}
    (tmp_path / "study.toml").write_text(LONG)

    def start(*flags, program=None, **variables):
        arguments = command("study", "study.toml", "--out", "out", *flags)
        arguments = [sys.executable, "-c", program, *map(str, flags)] if program else arguments
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(arguments, env=own | variables, cwd=tmp_path, **pipes))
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_two_processes_share_a_study_and_survive_the_death_of_one(start, tmp_path, long_summary):
    def start_both():
        address = f"127.0.0.1:{free_port()}"
        return [start("--coordinator", address, "--processes", 2, "--process-index", index) for index in (0, 1)]

    leader, follower = start_both()
    wait_for_a_new_chunk(tmp_path, leader)
    leader.terminate()
    assert only_line(leader).startswith("terminated: finished chunks are saved") and leader.returncode == 143
    assert "has stopped (process 0)" in only_line(follower) and follower.returncode == 1

    leader, follower = start_both()
    wait_for_a_new_chunk(tmp_path, leader)
    follower.kill()
    assert "lost process 1; the run goes on" in leader.communicate()[1] and leader.returncode == 0
    assert (tmp_path / "out/summary.csv").read_bytes() == long_summary
    for file in (tmp_path / "out/summary.csv", *tmp_path.glob("out/chunks/*/*.npz")):
        file.unlink()

    slurm = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    flags = ("--detect-cluster", "--coordinator", f"127.0.0.1:{free_port()}")
    leader = start(*flags, **slurm, SLURM_PROCID="0", SLURM_LOCALID="0")
    follower = start(*flags, **slurm, SLURM_PROCID="1", SLURM_LOCALID="1", PGAC_ENGINE="vmap")  # process 0 decides
    assert leader.communicate()[0].startswith("controller ") and follower.communicate() == ("", "")
    assert leader.returncode == follower.returncode == 0
    assert (tmp_path / "out/summary.csv").read_bytes() == long_summary


def only_line(process):
    """All that a process wrote, but for its progress."""
    printed, errors = process.communicate()
    (line,) = (line for line in (printed + errors).splitlines() if not line.startswith(("study [", "waiting ")))
    return line


@pytest.mark.timeout(120)
def test_the_wait_for_a_missing_process_says_so_and_heeds_ctrl_c(start, tmp_path):
    process = start("--coordinator", f"127.0.0.1:{free_port()}", "--processes", 2, "--process-index", 0)
    assert process.stderr.readline().startswith("waiting up to 60 s for process 1")
    process.send_signal(signal.SIGINT)
    assert only_line(process).startswith("interrupted") and process.returncode == 130
    assert not (tmp_path / "out").exists()


def test_a_run_on_one_machine_loads_no_dask_and_opens_no_socket(tmp_path, monkeypatch):
    for name in ("dask", "distributed", "cloudpickle", "cryptography"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delattr("socket.socket")
    assert run(tmp_path / "out")
    code = "import sys, pgac_jax.cli.main; print({'dask', 'distributed', 'cryptography'} & set(sys.modules))"
    assert run_python(code).stdout == "set()\n"


FROM_PYTHON = """
import os, sys, jax, pgac_jax as pg
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", os.environ["PGAC_CACHE_DIR"])
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
print([pg.run_study("study.toml", "out")[1]["trials"] for _ in range(2)])
"""


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_processes_that_jax_has_joined_share_a_study(start, tmp_path):
    address, text = f"127.0.0.1:{free_port()}", SMALL.replace("trials = 20", "trials = 600")
    (tmp_path / "study.toml").write_text(text)
    for process in [start(address, index, program=FROM_PYTHON) for index in (0, 1)]:
        printed, errors = process.communicate()
        assert printed == "[600, 600]\n" and process.returncode == 0, errors
    run(tmp_path / "alone", text)
    assert (tmp_path / "out/summary.csv").read_bytes() == (tmp_path / "alone/summary.csv").read_bytes()

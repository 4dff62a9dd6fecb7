import os
import signal
import threading
import time
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.engine import experiment, runner
from pgac_jax.runtime import machine
from pgac_jax.runtime.native import program
from tests.helpers import run_python

PLANT, BARE = pg.LinearPlant(0.5, 1.0), pg.AdaptiveLQR(1, 1, pg.Natural(), 0.0, 1.0, safeguard=False)


def cost(trials=4, steps=10, plant=PLANT, **options):
    return pg.monte_carlo(plant, BARE, trials, steps, gain=-0.1, progress=False, **options).mean_cost


@pytest.mark.parametrize("engine", ["native", "tiles"])
def test_it_runs_without_jit(engine):
    expected = cost(engine=engine)
    with jax.disable_jit():
        np.testing.assert_array_equal(cost(engine=engine), expected)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["native", "tiles"])
def test_it_follows_a_precision_that_is_set_for_a_block(engine):
    script = """
import jax, jax.experimental, pgac_jax as pg
with getattr(jax if hasattr(jax, "enable_x64") else jax.experimental, "enable_x64")(True):
    print(pg.monte_carlo(pg.LinearPlant(0.5, 1.0), pg.AdaptiveLQR(1, 1), 300, 5).gap.dtype)
"""
    assert run_python(script, PGAC_ENGINE=engine).stdout.strip() == "float64"


def test_a_trials_bits_do_not_depend_on_the_cores(monkeypatch):
    expected = cost(1000)
    for count in (1, 7):
        monkeypatch.setattr(runner, "cores", lambda count=count: count)
        np.testing.assert_array_equal(cost(999 - count), expected[: 999 - count])


@pytest.mark.timeout(120)
@pytest.mark.parametrize("engine", ["native", "tiles"])
def test_ctrl_c_ends_batches_that_would_run_for_hours(engine):
    cost(engine=engine)
    before = set(threading.enumerate())
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        cost(1000, 2**30, engine=engine)
    signal.signal(signal.SIGINT, handler)
    for thread in set(threading.enumerate()) - before:
        thread.join()


@pytest.mark.timeout(120)
def test_one_threads_error_ends_the_others():
    def failing(first, count, stop):
        raise RuntimeError("the first error")

    def endless(first, count, stop):
        while not stop[0]:
            time.sleep(0.01)

    with pytest.raises(RuntimeError, match="the first error"):
        runner._share_out([endless, failing], ((k, 1) for k in range(9)), lambda *_: pytest.fail("kept"))


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(program, "assemble", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            cost(offline_steps=7)
    assert np.isfinite(cost(offline_steps=7)).all()


@pytest.mark.slow
def test_tiles_take_over_where_llvm_does_not_load():
    script = """
import sys; sys.modules["llvmlite"] = None
import pgac_jax as pg
print(pg.monte_carlo(pg.LinearPlant(0.5, 1.0), pg.AdaptiveLQR(1, 1), 3, 5).engine)
"""
    assert run_python(script).stdout.strip() == "tiles"


def test_a_containers_quota_limits_the_cores_and_a_small_memory_refuses_no_trial(tmp_path, monkeypatch):
    (tmp_path / "job").mkdir()
    (tmp_path / "own").write_text("0::/job/step\n")
    (tmp_path / "job" / "cpu.max").write_text("250000 100000\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    assert machine.cores() == 3
    (tmp_path / "job" / "cpu.max").write_text("max 100000\n")
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(available=1e7))
    assert machine.cores() == 128 and len(cost(1)) == 1
    with pytest.raises(MemoryError, match="lower trials"):
        experiment.Experiment(PLANT, BARE, 10**6, 10, 20, 0, None, None)


def test_the_batching_of_a_folder_or_a_caller_holds_against_this_process(monkeypatch):
    monkeypatch.setenv("PGAC_ENGINE", "vmap")
    assert experiment.Experiment(PLANT, BARE, 5, 10, 20, 0, None, None).batching == ("vmap", 8)
    assert experiment.Experiment(PLANT, BARE, 5, 10, 20, 0, None, None, share=64).batching == (None, 64)

import os

import jax
import pytest

import pgac_jax as pg
from pgac_jax.runtime import cache, programs
from tests.helpers import run_python

STUDY = """
import jax, pgac_jax as pg
class Mine(pg.Rule):
    def update(self, estimate, gain, state):
        return gain * {factor}, state
before, compiled = dict(jax.config.values), []
original = jax.stages.Lowered.compile
def counted(self, *arguments):
    compiled.extend([self] * (len(self.in_avals[0]) > 2))  # not the trials of the compiler's options
    return original(self, *arguments)
jax.stages.Lowered.compile = counted
study = pg.monte_carlo(pg.LinearPlant(0.5, 1.0), pg.AdaptiveLQR(1, 1, {rule}, safeguard=False), 3, 5, gain=-0.1)
assert before == jax.config.values
print(len(compiled), study.mean_cost.tobytes().hex())
"""


def study(folder, rule="pg.Natural()", factor=1):
    compiled, bits = run_python(STUDY.format(rule=rule, factor=factor), PGAC_CACHE_DIR=str(folder)).stdout.split()
    return int(compiled), bits


@pytest.mark.slow
def test_a_new_process_compiles_only_a_damaged_entry_and_heals_it(tmp_path):
    compiled, bits = study(tmp_path)
    entries = sorted((tmp_path / "programs").iterdir())
    assert compiled == len(entries) == 3
    entries[0].write_bytes(entries[0].read_bytes()[:-9])
    assert study(tmp_path) == (1, bits)
    assert study(tmp_path) == (0, bits)


@pytest.mark.slow
def test_a_program_that_calls_lapack_runs_in_a_process_that_has_traced_none(tmp_path):
    script = """
import pgac_jax as pg
plant, Q, R = pg.random_plant(20, 20, seed=0, radius=0.5)
print(pg.monte_carlo(plant, pg.AdaptiveLQR(Q, R), 1, 2, 200).mean_cost.tobytes().hex())
"""
    first, again = (run_python(script, PGAC_CACHE_DIR=str(tmp_path)).stdout for _ in range(2))
    assert any(b"lapack_" in entry.read_bytes() for entry in (tmp_path / "programs").iterdir())
    assert first and first == again


def test_built_in_parts_are_found_without_tracing_them():
    class Mine(pg.Rule):
        def update(self, estimate, gain, state):
            return gain, state

    def outline(lags=2, **settings):
        controller = pg.Supervised(pg.OutputFeedback(pg.Tracking(pg.AdaptiveLQR(1, 1, **settings)), lags))
        return programs._outline(jax.tree.structure((pg.LinearPlant(0.5, 1.0), controller)))

    known = [outline(), outline(3), outline(rule=pg.Thompson()), outline(probing=pg.AsNeeded())]
    assert None not in known and len(set(known)) == len(known)
    assert outline(rule=Mine()) is None


@pytest.mark.slow
def test_a_users_changed_code_is_never_served_an_old_program(tmp_path):
    assert study(tmp_path, "Mine()", 0.5)[1] != study(tmp_path, "Mine()", 0.9)[1]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_only_a_private_folder_is_used_and_it_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("PGAC_CACHE_DIR", str(tmp_path))
    folder = cache.cache_folder("programs")
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert cache.entry_for("a program") is None
    monkeypatch.setenv("PGAC_CACHE_DIR", "off")
    assert cache.entry_for("a program") is None and cache.use_compilation_cache() is None


def test_the_oldest_entries_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    for age in range(4):
        (tmp_path / str(age)).write_bytes(bytes(10))
        os.utime(tmp_path / str(age), (0, 100 - age))
    cache._trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["0", "1"]

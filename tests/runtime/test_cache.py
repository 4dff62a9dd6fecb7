import os

import jax
import pytest

import pgac_jax as pg
from pgac_jax.runtime import cache, identity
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
from pgac_jax.runtime.native import program
assemble = program.assemble
program.assemble = lambda *arguments: compiled.append(0) or assemble(*arguments)
study = pg.monte_carlo(pg.LinearPlant(0.5, 1.0), pg.AdaptiveLQR(1, 1, {rule}, safeguard=False), 3, 5, gain=-0.1,
                       engine='{engine}')
assert before == jax.config.values
print(len(compiled), study.mean_cost.tobytes().hex())
"""


def study(folder, rule="pg.Natural()", factor=1, engine="native"):
    script = STUDY.format(rule=rule, factor=factor, engine=engine)
    compiled, bits = run_python(script, PGAC_CACHE_DIR=str(folder)).stdout.split()
    return int(compiled), bits


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "programs"), [("native", 1), ("tiles", 3)])
def test_a_new_process_compiles_only_a_damaged_entry_and_heals_it(tmp_path, engine, programs):
    compiled, bits = study(tmp_path, engine=engine)
    entries = sorted((tmp_path / "programs").iterdir())
    assert compiled == len(entries) == programs
    entries[0].write_bytes(entries[0].read_bytes()[:-9])
    assert study(tmp_path, engine=engine) == (1, bits)
    assert study(tmp_path, engine=engine) == (0, bits)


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
        return identity.outline(jax.tree.structure((pg.LinearPlant(0.5, 1.0), controller)))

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


def test_the_oldest_entries_make_room_and_a_users_files_stay(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PGAC_CACHE_DIR", "~/kept")
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    folder = cache.cache_folder("programs")
    assert folder == tmp_path / "kept" / "programs"
    (folder / "thesis.tex").write_bytes(bytes(1000))
    os.utime(folder / "thesis.tex", (0, 0))
    entries = [cache.entry_for(name) for name in "abcd"]
    for age, entry in enumerate(entries):
        cache.store(entry, lambda: bytes(60))
        os.utime(entry, (0, 100 + age))
    assert set(folder.iterdir()) == {folder / "thesis.tex", *entries[2:]}


def test_a_damaged_entry_of_jaxs_is_dropped_however_it_was_packed(tmp_path):
    whole, damaged, foreign = (tmp_path / f"jit_{name}-{'0' * 64}-cache" for name in ("a", "b", "c"))
    for entry in (whole, damaged, tmp_path / "notes-cache"):
        entry.write_bytes(b"packed without a checksum")
    cache._check_entries(tmp_path, are_new=True)
    damaged.write_bytes(b"packed with one bad checksum")
    foreign.write_bytes(b"from a process that died")
    cache._check_entries(tmp_path, are_new=False)
    assert {file.name for file in tmp_path.glob("*-cache")} == {whole.name, "notes-cache"}


def test_a_library_that_changed_after_its_import_leaves_the_cache_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("PGAC_CACHE_DIR", str(tmp_path))
    entry = cache.entry_for("a program")
    monkeypatch.setattr(cache, "_AS_IMPORTED", cache._AS_IMPORTED[1:])
    cache.store(entry, lambda: "of the old library")
    assert cache.entry_for("a program") is None and not entry.exists()

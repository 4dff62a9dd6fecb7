import runpy

import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("offline_std", [0.3, 1.0])
def test_the_pendulum_stays_up(offline_std):
    balance = runpy.run_path(str(ROOT / "examples/pendulum.py"))["balance"]
    assert [balance(seed, offline_std) for seed in range(10)] == [1000] * 10


@pytest.mark.slow
def test_the_heaters_hold_their_set_points():
    assert np.max(runpy.run_path(str(ROOT / "examples/heaters.py"))["hold"]()) < 0.3


@pytest.mark.slow
def test_a_short_memory_follows_the_switch_in_the_script_and_in_the_study_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(ROOT / "examples/switching.py"))["found"]
    rows = pg.run_study(ROOT / "examples/studies/switching.toml", "out", progress=False)
    for number, row in enumerate(rows, 1):
        np.testing.assert_allclose(np.load(f"out/trials/{number}.npz")["gap"], found[row["name"]].gap, rtol=1e-6)
    gaps = [row["gap_median"] for row in rows]
    assert max(gaps[1:]) < gaps[0] / 2 and (tmp_path / "switching.png").exists()

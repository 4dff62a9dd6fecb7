import importlib.util
import re

import jax
import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import K_OTHER, ROOT, A, B, Q, R, run_python, slow

EXAMPLE = ROOT / "examples/paper_by_hand.py"


@pytest.mark.parametrize(("name", "rule"), [slow("indirect", pg.Indirect(0.02)), ("direct", pg.Direct(0.2))])
def test_on_the_same_data_its_gains_are_the_librarys(name, rule):
    spec = importlib.util.spec_from_file_location("paper_by_hand", EXAMPLE)
    spec.loader.exec_module(example := importlib.util.module_from_spec(spec))
    # The paper's plant is symmetric, which would hide a transposition. The example's steps suit smaller weights.
    vars(example).update(A=A, B=B, Q=Q / 10, R=R / 10, n=3, m=2)
    samples, gains = example.trial(getattr(example, name), K_OTHER, jax.random.key(0), offline=20, steps=60)
    samples = [np.asarray(signal) for signal in samples]

    controller = pg.AdaptiveLQR(Q / 10, R / 10, rule, regularization=0.0, safeguard=False)
    state = controller.init(pg.Transitions(*(signal[:20] for signal in samples)), gain=K_OTHER)
    for gain, *sample in zip(np.asarray(gains), *(signal[20:] for signal in samples), strict=True):
        state, info = controller.update(state, *sample)
        assert info.status == pg.Status.OK
        np.testing.assert_allclose(gain, state.gain, atol=1e-9)
    assert abs(gains[-1] - K_OTHER).max() > 0.02


@pytest.mark.slow
def test_it_runs_and_both_rules_come_near_the_optimum():
    result = run_python(f"import runpy; runpy.run_path({str(EXAMPLE)!r}, run_name='__main__')")
    found = re.findall(r"median gap (\S+); (\d+) of 200", result.stdout)
    assert not result.stderr and len(found) == 2
    assert all(float(gap) < 0.005 and int(stable) >= 190 for gap, stable in found)

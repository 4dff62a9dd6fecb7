import runpy

import numpy as np
import pytest

from tests.helpers import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("offline_std", [0.3, 1.0])
def test_the_pendulum_stays_up(offline_std):
    balance = runpy.run_path(ROOT / "examples/pendulum.py")["balance"]
    assert [balance(seed, offline_std) for seed in range(10)] == [1000] * 10


@pytest.mark.slow
def test_the_heaters_hold_their_set_points():
    assert np.max(runpy.run_path(ROOT / "examples/heaters.py")["hold"]()) < 0.3

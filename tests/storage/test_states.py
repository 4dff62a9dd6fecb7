import os

import chex
import optax
import pytest

import pgac_jax as pg
from tests.helpers import K_OTHER, Q, R, samples

DATA = pg.Transitions(*samples())
CONTROLLER = pg.AdaptiveLQR(Q, R)


@pytest.fixture
def saved(tmp_path):
    pg.save_state(tmp_path / "state", CONTROLLER.init(DATA, K_OTHER))
    return tmp_path / "state"


@pytest.mark.parametrize(
    "rule", [None, optax.chain(optax.add_noise(0.1, 0.5, 0), optax.adam(0.01))], ids=["default", "optax"]
)
def test_a_loaded_run_continues_bit_for_bit(tmp_path, rule):
    controller, stream = pg.AdaptiveLQR(Q, R, rule), list(zip(*samples(6, seed=1), strict=True))
    state, _ = controller.update(controller.init(DATA, K_OTHER), *stream[0])
    pg.save_state(tmp_path / "state", state)
    loaded = pg.load_state(tmp_path / "state", controller)
    for sample in stream[1:]:
        state, loaded = controller.update(state, *sample)[0], controller.update(loaded, *sample)[0]
    chex.assert_trees_all_equal((loaded.gain, loaded.data), (state.gain, state.data))
    assert os.listdir(tmp_path) == ["state"]


def test_a_truncated_file_is_refused(saved):
    whole = saved.read_bytes()
    for size in (0, 3, 200, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            pg.load_state(saved, CONTROLLER)


@pytest.mark.parametrize(
    "other",
    [
        pg.AdaptiveLQR(R, R),
        pg.AdaptiveLQR(Q, R, optax.adam(1)),
        pg.Tracking(CONTROLLER),
        pg.OutputFeedback(CONTROLLER, 2),
    ],
)
def test_another_controllers_state_is_refused(saved, other):
    with pytest.raises(ValueError, match="another controller"):
        pg.load_state(saved, other)


def test_a_later_format_is_refused(saved, monkeypatch):
    monkeypatch.setattr("pgac_jax.storage.states.FORMAT", 0)
    with pytest.raises(ValueError, match="format version 3.*upgrade"):
        pg.load_state(saved, CONTROLLER)


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        pg.save_state(saved, CONTROLLER.init(pg.Transitions(*samples(seed=1)), K_OTHER))
    assert saved.read_bytes() == before and os.listdir(saved.parent) == ["state"]

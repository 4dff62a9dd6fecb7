import errno
import os

import pytest

from pgac_jax.storage.locks import locking


@pytest.mark.parametrize("name", ["ENOLCK", "ENOTSUP", "ENOSYS"])
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, name):
    def flock(*_):
        raise OSError(getattr(errno, name), os.strerror(getattr(errno, name)))

    with locking(tmp_path) as locked:
        assert locked
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with pytest.warns(UserWarning, match="has no locks"), locking(tmp_path) as locked:
        assert not locked

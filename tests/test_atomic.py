import io
import os
import stat

import numpy as np
import pytest

from pgac_jax.atomic import replacing, write_text
from pgac_jax.storage.arrays import pack_arrays, write_arrays


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
@pytest.mark.parametrize("old", [0o600, 0o664, 0o444, 0o755], ids=oct)
def test_a_write_keeps_the_mode_and_is_never_more_open(tmp_path, old):
    (path := tmp_path / "file").write_text("old")
    path.chmod(old)
    with replacing(path) as file:
        assert os.fstat(file.fileno()).st_mode & 0o077 & ~old == 0
        file.write(b"new")
    assert mode(path) == old and path.read_text() == "new"


def test_a_new_file_gets_the_usual_mode(tmp_path):
    (tmp_path / "plain").write_text("")
    write_text(tmp_path / "atomic", "")
    assert mode(tmp_path / "atomic") == mode(tmp_path / "plain")


def test_an_archive_holds_the_given_arrays_alone_and_no_objects(tmp_path):
    write_arrays(tmp_path / "file", {"x": [1.0, 2.0], "text": "ü"})
    with np.load(tmp_path / "file") as archive:
        assert {name: array.tolist() for name, array in archive.items()} == {"x": [1.0, 2.0], "text": "ü"}
    with pytest.raises(ValueError, match="holds Python objects"):
        pack_arrays(io.BytesIO(), {"x": [{}]})

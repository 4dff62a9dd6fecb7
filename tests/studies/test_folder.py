import numpy as np
import pytest

from pgac_jax.engine.layout import Batching
from pgac_jax.studies.folder import batching_of, claim

ARRAYS = {"gap": np.arange(4.0), "diverged": np.zeros(4, bool)}


def claimed(path, batching=Batching("vmap", 8)):  # noqa: B008
    return claim(path, {"seed": 0}, 4, ["default"], {}, batching)


def test_a_chunk_with_any_byte_damaged_is_whole_or_absent(tmp_path):
    with claimed(tmp_path) as folder:
        folder.add("1", 0, 4, ARRAYS)
        file = tmp_path / "chunks" / "1" / "0-4.npz"
        content, absent = file.read_bytes(), 0
        assert folder.missing("1", 4) == []
        for place in range(len(content)):
            for flip in (1, 64, 255):
                file.write_bytes(content[:place] + bytes([content[place] ^ flip]) + content[place + 1 :])
                if folder.missing("1", 4):
                    absent += 1
                else:
                    np.testing.assert_equal(folder.collect("1", 4, lambda arrays: arrays), ARRAYS)
        assert absent > len(content)


def test_a_folder_may_hold_what_git_and_a_file_system_put_there_but_nothing_else(tmp_path):
    (tmp_path / "out" / "lost+found").mkdir(parents=True)
    (tmp_path / "out" / ".gitkeep").touch()
    assert batching_of(tmp_path / "out") == Batching()
    with claimed(tmp_path / "out"):
        assert batching_of(tmp_path / "out") == ("vmap", 8)
    with pytest.raises(ValueError, match="not a study's"), claimed(tmp_path):
        pass

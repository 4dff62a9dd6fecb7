import io
import sys

import pytest

from pgac_jax.display import progress


def closed():
    (stream := io.StringIO()).close()
    return stream


@pytest.mark.parametrize("stream", [None, closed(), object()], ids=["none", "closed", "stand-in"])
def test_the_work_goes_on_without_standard_error(stream, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        with progress.progress_bar("work", 2) as advance:
            advance(2)
    assert capsys.readouterr().out == ""
    with progress.progress_bar("work", 2) as advance:
        advance(2)
    assert "2/2 trials" in capsys.readouterr().err

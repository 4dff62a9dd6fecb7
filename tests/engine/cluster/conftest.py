import pytest


@pytest.fixture(autouse=True)
def configuration(tmp_path, monkeypatch):
    """No test may read or make the user's own key."""
    monkeypatch.setenv("PGAC_CONFIG_DIR", str(tmp_path / "configuration"))
    return tmp_path / "configuration"

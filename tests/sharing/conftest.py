import pytest


@pytest.fixture(autouse=True)
def record_of_its_own(tmp_path, monkeypatch):
    """A site's record would hold another test's patients against these."""
    monkeypatch.setenv("ISPEC_HOME", str(tmp_path / "home"))

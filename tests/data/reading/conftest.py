import pytest

from tests.support.postgres import find_programs, postgres


@pytest.fixture(scope="package")
def postgres_place():
    """What follows the driver in the address of a server of our own."""
    if not find_programs():
        pytest.skip("no PostgreSQL")
    with postgres() as (port, _):
        yield f"ispec@127.0.0.1:{port}/postgres"


@pytest.fixture
def empty_home(tmp_path, monkeypatch):
    monkeypatch.setenv("ISPEC_HOME", str(tmp_path / "home"))
    return tmp_path / "home"

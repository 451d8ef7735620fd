import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlalchemy

import ispec_tasks as package
from ispec_tasks import InputError
from ispec_tasks.common import home
from ispec_tasks.data.reading import take_snapshots
from ispec_tasks.study import load_study
from ispec_tasks.tracking.store import connect
from tests.support.postgres import find_programs, postgres
from tests.support.tables import CLINIC_STUDY, clinic, write_clinic_study, write_study

PASSWORD = "s3cr@t/p:ss"


def study_of(folder, database, query="SELECT * FROM stays ORDER BY patient"):
    data = {"database": database, "query": query, "patient": "patient"}
    return write_study(
        folder, CLINIC_STUDY | {"name": "warehouse", "data": data, "evaluation": {"repeats": 1}}, "db.yaml"
    )


def load(url, table):
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    table.to_sql("stays", engine, index=False, if_exists="replace")


def nights(ispec, folder, url, address):
    """A first retraining, an unchanged night and an empty one."""
    table = clinic(4000)
    load(url, table)
    study_of(folder, address)
    assert "Version 1 of 'warehouse' is the champion" in ispec("retrain", "db.yaml", "--out", "out")
    assert "unchanged" in ispec("retrain", "db.yaml", "--out", "out")
    load(url, table[:0])
    assert "gave no rows" in ispec("retrain", "db.yaml", "--out", "out", code=2)

    write_clinic_study(folder, table, name="warehouse", evaluation={"repeats": 1})
    ispec("retrain", "study.yaml", "--out", "from-a-file")
    risks = [package.load_model(f"{own}/model").predict_proba(table) for own in ("out", "from-a-file")]
    np.testing.assert_allclose(*risks, rtol=1e-9)


@pytest.mark.slow
def test_sqlite_gives_the_model_that_a_file_gives(ispec, prefect_api, own_home, tmp_path):
    nights(ispec, tmp_path, f"sqlite:///{tmp_path}/w.db", "sqlite:///w.db")


@pytest.mark.servers
def test_postgresql_does_too_and_its_password_and_its_loss_do_no_harm(
    ispec, prefect_api, own_home, tmp_path, monkeypatch
):
    if not find_programs():
        pytest.skip("no PostgreSQL")
    monkeypatch.setenv("WAREHOUSE_PASSWORD", PASSWORD)
    with postgres() as (port, _):
        place = f"127.0.0.1:{port}/postgres"
        address = f"postgresql+psycopg2://ispec:${{WAREHOUSE_PASSWORD}}@{place}"
        nights(ispec, tmp_path, f"postgresql+psycopg2://ispec@{place}", address)
        study_of(tmp_path, address, "WITH gone AS (DELETE FROM stays RETURNING *) SELECT * FROM gone")
        said = ispec("retrain", "db.yaml", "--out", "out", code=2)
        assert "refused 'data.query'" in said
        study_of(tmp_path, address, "SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(5)")
        said += ispec("retrain", "db.yaml", "--out", "out", code=2)
        assert "was lost while 'data.query' was read" in said
    said += ispec("retrain", "db.yaml", "--out", "out", code=2)
    assert "does not answer" in said and "s3cr" not in said
    with connect() as client:
        assert client.get_model_version_by_alias("warehouse", "champion").version
    files = [file for folder in (tmp_path, home()) for file in folder.rglob("*") if file.is_file()]
    assert not [file for file in files if b"s3cr" in file.read_bytes()]


@pytest.mark.parametrize(
    ("database", "query", "message"),
    [
        ("sqlite:///w.db", "DROP TABLE stays", "one SELECT"),
        ("sqlite:///w.db", "SELECT 1; DROP TABLE stays", "one SELECT"),
        ("sqlite:///w.db", "WITH a AS (SELECT 1) DELETE FROM stays", "refused 'data.query'"),
        ("sqlite:///w.db", "SELECT * FROM stay", "no such table"),
        ("sqlite:///w.db", "SELECT age, age FROM stays", "several columns called 'age'"),
        ("sqlite:///other.db", "SELECT 1", "does not exist"),
        ("sqlite:///${NOT_SET}", "SELECT 1", "NOT_SET, which is not set"),
        ("the warehouse", "SELECT 1", "not an address"),
        ("postgresql://reader:hunter2@/db", "SELECT 1", "holds a password"),
    ],
)
def test_a_bad_source_is_refused_and_the_database_stays_as_it_was(tmp_path, database, query, message):
    load(f"sqlite:///{tmp_path}/w.db", clinic(50))
    before = (tmp_path / "w.db").read_bytes()
    with pytest.raises(InputError, match=message) as refusal:
        package.run(study_of(tmp_path, database, query), progress=False)
    assert "hunter2" not in str(refusal.value)
    assert [file.read_bytes() for file in tmp_path.glob("*.db")] == [before]


def test_a_column_may_change_its_type_after_the_first_chunk(tmp_path):
    rows = [(None, 1, 1)] * 100_000 + [(2.5, 1.5, "<5")]
    with closing(sqlite3.connect(tmp_path / "w.db")) as database, database:
        database.execute("CREATE TABLE stays (a, b, c)")
        database.executemany("INSERT INTO stays VALUES (?, ?, ?)", rows)
    (snapshot,) = take_snapshots(load_study(study_of(tmp_path, "sqlite:///w.db", "SELECT * FROM stays")).data).table
    found = pd.read_parquet(Path(snapshot))
    assert (found.iloc[-1].tolist(), found.iloc[0, 1:].tolist()) == ([2.5, 1.5, "<5"], [1.0, "1"])

"""A database gives the values that it holds, is never written to, and leaks no password or value."""

import datetime
import hashlib
import traceback

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlalchemy
import yaml

from ispec_tasks import InputError
from ispec_tasks.data.loading.building import load
from ispec_tasks.study import load_study, one_select
from ispec_tasks.study.queries import require_no_password
from ispec_tasks.study.yaml_values import parse_yaml
from tests.support.databases import answer, execute
from tests.support.tables import clinic, write_study
from tests.test_docs import DOCS, blocks


@pytest.fixture(params=[pytest.param(driver, marks=pytest.mark.servers) for driver in ("psycopg2", "pg8000")])
def warehouse(request, postgres_place):
    return f"postgresql+{request.param}://{postgres_place}"


def frame_of(study, *settings):
    return load(load_study(study, settings)).cohort.frame


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Tokyo"])
def test_a_time_keeps_its_instant_in_any_session_zone(warehouse, zone, monkeypatch):
    monkeypatch.setenv("PYARROW_IGNORE_TIMEZONE", "1")  # as pandera and Spark set it
    execute(warehouse, f"ALTER ROLE ispec SET timezone = '{zone}'")
    # In New York the clocks show 01:30 at both.
    query = "SELECT unnest(ARRAY['2021-11-07 05:30Z', '2021-11-07 06:30Z', NULL]::timestamptz[]) AS t"
    instants = [datetime.datetime(2021, 11, 7, hour, 30, tzinfo=datetime.UTC) for hour in (5, 6)]
    assert answer(warehouse, query) == {"t": [*instants, None]}


def test_bytes_and_intervals_are_what_they_hold(warehouse):
    query = "SELECT sha256('7') AS patient, INTERVAL '30h' AS short, INTERVAL '1 mon 2 days' AS long, 1.2::real AS x"
    assert answer(warehouse, query) == {
        "patient": ["\\x" + hashlib.sha256(b"7").hexdigest()],
        "short": [datetime.timedelta(hours=30)],
        "long": [datetime.timedelta(days=32)],
        "x": [1.2],
    }


def test_duckdb_gives_the_cohort_that_its_export_gives(tmp_path):
    with duckdb.connect(tmp_path / "w.duckdb") as database:
        database.execute(
            """CREATE TABLE t AS SELECT unhex(md5((i // 3)::text)) AS patient, 'H' || i % 2 AS site,
            ([1.1, 1.2, 1.3])[i % 3 + 1]::FLOAT AS creatinine, INTERVAL (i % 60) HOUR AS waited FROM range(300) r(i)"""
        )
        database.execute(f"COPY t TO '{tmp_path}/t.parquet'")
    study = {"target": {"column": "creatinine", "above": 1.2}, "site": "site", "features": ["waited"]}
    sources = [{"database": "duckdb:///w.duckdb", "query": "FROM t"}, {"table": "t.parquet"}]
    studies = (
        write_study(tmp_path, study | {"data": data | {"patient": "patient", "ids": "shared"}}) for data in sources
    )
    for cohort in (load(load_study(path)).cohort for path in studies):
        assert cohort.frame["creatinine"].sum() == 100
        assert cohort.frame["waited"].tolist() == [i % 60 for i in range(300)]
        assert len(set(cohort.patients)) == 100


@pytest.mark.parametrize("address", ["sqlite:///w.db", "sqlite:///file:w.db?mode=ro&uri=true"])
def test_a_database_file_lies_in_the_studys_folder(tmp_path, address):
    folder = tmp_path / "a b"
    folder.mkdir()
    execute(f"sqlite:///{folder}/w.db", "CREATE TABLE t AS SELECT 5 AS a")
    assert answer(address, "SELECT a FROM t", folder=str(folder)) == {"a": [5]}


def test_an_absent_duckdb_file_is_not_made(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        answer("duckdb:///w.duckdb", "SELECT 1", folder=str(tmp_path))
    assert not list(tmp_path.iterdir())


def test_duckdb_is_told_to_refuse_writing(tmp_path):
    address = f"duckdb:///{tmp_path}/w.duckdb"
    execute(address, "CREATE TABLE t AS SELECT 5 AS a")
    with pytest.raises(InputError, match="read-only"):
        answer(address, "WITH b AS (SELECT 1) DELETE FROM t")
    assert execute(address, "SELECT a FROM t") == [(5,)]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT $$'$$; COMMIT; DELETE FROM kept; COMMIT; SELECT $$'$$",
        r"SELECT E'\''; COMMIT; DELETE FROM kept; COMMIT; SELECT E'\''",
        "WITH gone AS (DELETE FROM kept RETURNING *) SELECT * FROM gone",
        "SELECT nextval('counter')",
    ],
)
def test_postgresql_is_not_written_to(warehouse, query):
    execute(warehouse, "CREATE TABLE IF NOT EXISTS kept AS SELECT 5 AS a", "CREATE SEQUENCE IF NOT EXISTS counter")
    with pytest.raises(InputError, match="one SELECT|refused"):
        answer(warehouse, query)
    assert execute(warehouse, "SELECT a, is_called FROM kept, counter") == [(5, False)]


@pytest.mark.parametrize(
    ("backend", "query", "sent"),
    [
        ("postgresql", "SELECT $$a;b$$, t.into FROM t", "SELECT $$a;b$$, t.into FROM t"),
        ("postgresql", "(SELECT 1) UNION (SELECT 2); -- done", "(SELECT 1) UNION (SELECT 2)"),
        ("mysql", "# it's a note;\nSELECT 1", "# it's a note;\nSELECT 1"),
        ("mssql", ";WITH a AS (SELECT 'drop' AS [delete]) SELECT 1", "WITH a AS (SELECT 'drop' AS [delete]) SELECT 1"),
        ("unheard_of", "SELECT last_update FROM t", "SELECT last_update FROM t"),
    ],
)
def test_one_select_passes(backend, query, sent):
    assert one_select(query, "data.query", backend, refuses_writing=False) == sent


@pytest.mark.parametrize(
    ("backend", "query"),
    [
        ("mssql", "SELECT 1 AS a DELETE FROM t COMMIT"),
        ("mssql", "SELECT 1 EXEC purge"),
        ("mssql", "SELECT * INTO copy FROM t"),
        ("mysql", "SELECT * FROM t INTO OUTFILE 'rows'"),
        ("mysql", "SELECT * FROM t /*!50000 INTO OUTFILE 'rows' */"),
        ("mysql", "SELECT 1 # it's\n; DELETE FROM t # '"),
        ("postgresql", "SELECT 1 {# ; DELETE FROM t #}"),
        ("snowflake", "WITH a AS (SELECT 1) DELETE FROM t"),
        ("sqlite", "-- nothing"),
    ],
)
def test_anything_else_is_refused(backend, query):
    with pytest.raises(InputError, match="one SELECT"):
        one_select(query, "data.query", backend, refuses_writing=backend not in ("mssql", "snowflake"))


@pytest.mark.parametrize(
    "address",
    [
        "postgresql+psycopg2://reader@myserver:hunter2@host/db",
        "postgresql://reader:hunter2/$X@host/db",
        "postgresql://host/db?sslpassword=hunter2",
        "databricks://host?client_secret=hunter2",
        "mssql+pyodbc:///?odbc_connect=UID%3Dme%3BPWD%3D%7Bhunter2%7D",
        "${SERVER}/db?password=hunter2",
        "host=h password=hunter2",
    ],
)
def test_a_password_in_the_study_is_refused_and_not_repeated(address):
    with pytest.raises(InputError, match="holds a password|not an address") as refusal:
        answer(address, "SELECT 1")
    assert "hunter2" not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.parametrize(
    "address",
    [
        "${WAREHOUSE}",
        "postgresql://me@srv:${PW}@${HOST}:${PORT}/db",
        "postgresql://host:5432/db?user=a@b",
        "postgresql://host/db?passfile=/home/me/.pgpass",
        "mssql+pyodbc:///?odbc_connect=PWD%3D${PW}%3BUID%3Dme",
    ],
)
def test_an_address_without_one_passes(address):
    assert require_no_password(address) is None


def test_a_password_with_an_at_sign_is_not_taken_for_the_host(monkeypatch):
    monkeypatch.setenv("WAREHOUSE", "postgresql+psycopg2://me:p@hunter2@127.0.0.1/db")
    with pytest.raises(InputError, match="%40") as refusal:
        answer("${WAREHOUSE}", "SELECT 1")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("query", "told", "hidden"),
    [
        ("SELECT mrn::int FROM people", "invalid input syntax for type integer", "4711"),
        ("SELECT mrn::regclass FROM people", "does not exist", "4711"),
        ("SELECT mrm FROM people", 'column "mrm" does not exist', "4711"),
    ],
)
def test_an_error_quotes_no_value(warehouse, query, told, hidden):
    execute(warehouse, "CREATE TABLE IF NOT EXISTS people AS SELECT 'MRN-4711' AS mrn")
    with pytest.raises(InputError, match=told) as refusal:
        answer(warehouse, query)
    assert hidden not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.servers
def test_a_date_that_python_cannot_hold_is_refused(postgres_place):
    with pytest.raises(InputError, match="year … is out of range|year must be in"):
        answer(f"postgresql+psycopg2://{postgres_place}", "SELECT make_date(20000 + 230, 1, 1)")


def test_sqlite_quotes_no_name_that_it_cannot_decode(tmp_path):
    address, name = f"sqlite:///{tmp_path}/w.db", "Müller, Jörg".encode("latin-1")
    execute(address, f"CREATE TABLE t AS SELECT CAST(x'{name.hex()}' AS TEXT) AS name")
    with pytest.raises(InputError, match="Could not decode") as refusal:
        answer(address, "SELECT * FROM t")
    assert "ller" not in str(refusal.value)


@pytest.mark.parametrize("style", [">", ">-", ""])
@pytest.mark.parametrize("lines", ["FROM t\n  -- inpatients only\n  WHERE kind = 1", "FROM t -- all\n  ORDER BY a"])
def test_a_comment_that_hides_clauses_is_refused(style, lines):
    with pytest.raises(InputError, match="hides the SQL below"):
        parse_yaml(f"query: {style}\n  SELECT a\n  {lines}\n", source="study.yaml")


def test_so_is_one_from_the_command_line():
    with pytest.raises(InputError, match="hides the SQL below"):
        parse_yaml("SELECT a FROM t -- adults\nWHERE age > 17", source="--set data.query")


@pytest.mark.parametrize(
    "text",
    [
        "query: >\n  SELECT '--' AS a\n  FROM t\n  WHERE kind = 1 -- inpatients\n  -- only\n",
        "query: >\n  SELECT a FROM t\n    -- lines that are indented further stay apart\n  WHERE kind = 1\n",
        "query: |\n  SELECT a FROM t\n  -- inpatients only\n  WHERE kind = 1\n",
        yaml.safe_dump({"query": f"SELECT a FROM t\n-- {'a long remark ' * 12}\nWHERE kind = 1"}),
    ],
)
def test_a_comment_that_hides_nothing_passes(text):
    assert "\n" in (query := parse_yaml(text, source="study.yaml")["query"]) and "WHERE kind = 1" in query


@pytest.mark.servers
def test_the_manuals_study_reads_tables_that_follow_the_cdm(tmp_path, rng, postgres_place):
    stays = clinic(1500).dropna().reset_index(drop=True)
    ids, hour = stays.index.to_numpy(), pd.Timedelta(hours=1)
    start = pd.Series(pd.Timestamp("2020-01-01") + rng.integers(700 * 24, size=len(ids)) * hour)
    is_short, is_still_in, is_outpatient = ids % 20 == 0, ids % 23 == 0, ids % 29 == 0
    end = start + np.where(is_short, 20, rng.integers(49, 200, len(ids))) * hour
    death = end.where(stays["died"] == 1, end + 9000 * hour)
    sex = rng.choice([8507, 8532], len(ids))
    tables = {
        "person": {"year_of_birth": start.dt.year - stays["age"], "gender_concept_id": sex},
        "visit_occurrence": {
            "visit_occurrence_id": ids,
            "care_site_id": ids % 3,
            "visit_concept_id": np.where(is_outpatient, 9202, rng.choice([9201, 262], len(ids))),
            "visit_type_concept_id": np.where(is_still_in, 32220, 32817),
            "visit_start_date": start.dt.date,
            "visit_start_datetime": start,
            "visit_end_date": end.dt.date,
            "visit_end_datetime": end.where(ids % 3 > 0, end.dt.normalize()).where(ids % 7 > 0),
        },
        "death": {"death_date": death.dt.date, "death_datetime": death.where(ids % 2 == 0)},
        "concept": {"concept_id": ids, "concept_name": np.where(ids == 0, "No matching concept", "Lactate")},
    }
    is_unmapped_unit = ids % 5 == 0
    lactates = pd.DataFrame(
        {
            "visit_occurrence_id": ids,
            "measurement_concept_id": 1,
            "measurement_datetime": start + hour,
            "value_as_number": stays["lactate"] * np.where(is_unmapped_unit, 9.008, 1),
            "unit_concept_id": np.where(is_unmapped_unit, 0, 8753),
            "unit_source_value": np.where(is_unmapped_unit, "mg/dL", "mmol/L"),
        }
    )
    measurements = pd.concat([lactates, lactates.assign(measurement_concept_id=0)], ignore_index=True)
    url = f"postgresql+psycopg2://{postgres_place}"
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    measurements.to_sql("measurement", engine, index_label="measurement_id")
    for name, columns in tables.items():
        pd.DataFrame({"person_id": ids, **columns}).to_sql(name, engine, index=False)
    (study,) = [block for block in blocks(DOCS / "data.md", "yaml") if "/omop" in block]
    (tmp_path / "omop.yaml").write_text(study)

    frame = frame_of(tmp_path / "omop.yaml", f"data.database={url}")

    is_kept = ~(is_short | is_still_in | is_outpatient)
    np.testing.assert_allclose(frame[["age", "Lactate_last", "died"]], stays.loc[is_kept, ["age", "lactate", "died"]])
    assert (frame["sex"] == "male").tolist() == (sex[is_kept] == 8507).tolist()
    assert not [name for name in frame if "matching" in name]

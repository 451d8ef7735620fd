"""`predict --at --to-database`, from a warehouse and back into it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlalchemy

import ispec_tasks as package
from tests.support.databases import execute
from tests.support.postgres import find_programs, postgres
from tests.support.services import receiver
from tests.support.tables import write_study
from tests.support.ward_events import HOUR, STUDY, ward, write_ward

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")
AT = pd.Timestamp("2025-03-01 08:00")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ward")
    write_ward(folder, *ward(np.random.default_rng(0), 300))
    write_study(folder, STUDY | {"alerts": 0.2, "snooze_hours": 8})
    package.run(folder / "study.yaml", progress=False).model.save(folder / "model")
    return folder / "model"


@pytest.fixture
def tables(rng):
    """Sixty patients, who came in over the twelve hours up to two hours after `AT`."""
    stays, events = ward(rng, 60)
    moves = (AT + rng.integers(-10, 3, 60) * HOUR - stays["admitted"]).set_axis(stays["stay"])
    stays[["admitted", "left", "onset"]] = stays[["admitted", "left", "onset"]].add(moves.to_numpy(), axis=0)
    events[["time", "result_time"]] = events[["time", "result_time"]].add(events["stay"].map(moves), axis=0)
    return stays, events


def warehouse(address, stays, events):
    with sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool).begin() as connection:
        stays.to_sql("stays", connection, index=False, if_exists="replace")
        events.to_sql("events", connection, index=False, if_exists="replace")
    queries = {"table": None, "query": "SELECT * FROM stays", "events": {"query": "SELECT * FROM events"}}
    write_study(Path(), {"data": STUDY["data"] | queries | {"database": address}})


def score(ispec, model, address, at=AT, table="risks", code=0):
    options = "--at", str(at), "--to-database", address, "--table", table, "--reasons", 2
    return ispec("predict", model, "study.yaml", *options, code=code)


def written(address):
    with sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool).connect() as connection:
        rows = pd.DataFrame(connection.exec_driver_sql("SELECT * FROM risks").mappings())
    return rows.assign(predicted_at=pd.to_datetime(rows["predicted_at"])).sort_values(["predicted_at", "stay"])


def three_rounds(ispec, model, tables, source, address):
    warehouse(source, *tables)
    for hours in (0, 4, 0, 8, 4):
        score(ispec, model, address, AT + hours * HOUR)
    rows = written(address)
    expected = [package.predict(model, tables[0], events=tables[1], at=AT + hours * HOUR) for hours in (0, 4, 8)]
    expected = pd.concat(expected).sort_values(["predicted_at", "stay"])
    assert list(rows["stay"]) == list(expected["stay"]) and len(rows) > 100
    np.testing.assert_allclose(rows["prediction"], expected["prediction"])
    assert set(rows["model_version"]) == {package.load_model(model).model_.version}
    assert rows["reasons"].str.contains("pulse").any()
    for _, stay in rows[rows["alert"] == 1].groupby("stay"):
        is_soon_after = (stay["predicted_at"] - stay["predicted_at"].min()) / HOUR == 4
        assert list(stay["snoozed"]) == list(is_soon_after)
    assert rows["snoozed"].any()
    assert execute(source, "SELECT count(*) FROM events") == [(len(tables[1]),)]
    return rows


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sqlite", "duckdb"])
def test_reruns_add_no_row_twice_and_alerts_are_snoozed(ispec, model, tables, tmp_path, kind):
    three_rounds(ispec, model, tables, f"sqlite:///{tmp_path}/w.db", f"{kind}:///{tmp_path}/out.db")
    assert (tmp_path / "out.db").stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_no_other_table_is_touched_and_a_name_stays_text(ispec, model, tables, tmp_path):
    warehouse(address := f"sqlite:///{tmp_path}/w.db", *tables)
    before = (tmp_path / "w.db").read_bytes()
    assert "not one that ispec made" in score(ispec, model, address, table="STAYS", code=2)
    assert (tmp_path / "w.db").read_bytes() == before
    assert "names no file" in score(ispec, model, "sqlite://", code=2)
    score(ispec, model, address, table=(odd := 'x"; DROP TABLE stays; --'))
    assert {name for (name,) in execute(address, "SELECT name FROM sqlite_master WHERE type = 'table'")} == {
        "stays", "events", odd,
    }  # fmt: skip


@pytest.mark.slow
def test_a_fault_sends_a_notice_and_wrong_risks_are_not_written(ispec, model, tables, tmp_path, monkeypatch):
    (stays, events), address = tables, f"sqlite:///{tmp_path}/w.db"
    with receiver() as (webhook, bodies):
        monkeypatch.setenv("ISPEC_WEBHOOK", webhook)
        warehouse(address, stays, events)
        score(ispec, model, address)
        n_rows = len(written(address))
        warehouse(address, stays.assign(age=12 * stays["age"]), events)
        score(ispec, model, address, AT + 4 * HOUR, code=2)
        warehouse(address, stays, events[events["time"] < AT - 5 * HOUR])
        assert "seems to have stopped" in score(ispec, model, address, AT + 4 * HOUR, code=2)
        assert len(written(address)) == n_rows
        pulses = events[events["variable"] == "pulse"]
        lactates = pulses.assign(variable="lactate", value=(pulses["value"].astype(float) / 70).round(1).astype(str))
        warehouse(address, stays, pd.concat([events.drop(pulses.index), lactates]))
        score(ispec, model, address, AT + 4 * HOUR, code=5)
    notices = list(map(json.loads, bodies))
    assert [notice["event"] for notice in notices] == ["scoring failed", "scoring failed", "data fault"]
    assert "'age'" in notices[0]["text"] and "pulse" in notices[2]["text"]
    assert written(address)["note"][n_rows:].str.contains("pulse").all()


@pytest.mark.servers
def test_a_postgresql_that_is_lost_while_writing_keeps_no_part_of_the_batch(ispec, model, tables):
    if not find_programs():
        pytest.skip("no PostgreSQL")
    with postgres() as (port, _):
        address = f"postgresql+psycopg2://ispec@127.0.0.1:{port}/postgres"
        rows = three_rounds(ispec, model, tables, address, address)
        last = package.predict(model, tables[0], events=tables[1], at=AT + 12 * HOUR)["stay"].iloc[-1]
        execute(
            address,
            "CREATE FUNCTION hang_up() RETURNS trigger LANGUAGE plpgsql AS "
            "$$ BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(5); RETURN NEW; END $$",
            f"CREATE TRIGGER lose AFTER INSERT ON risks FOR EACH ROW WHEN (NEW.stay = '{last}') "
            "EXECUTE FUNCTION hang_up()",
        )
        said = score(ispec, model, address, AT + 12 * HOUR, code=2)
        assert "could not be added" in said and last not in said
        assert len(written(address)) == len(rows)
        execute(address, "DROP TRIGGER lose ON risks")
        score(ispec, model, address, AT + 12 * HOUR)
        assert last in set(written(address)["stay"][len(rows) :])

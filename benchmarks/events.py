"""From a file or a database of events to a cohort, beside the few lines of pandas that a user would write."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import sqlalchemy

from benchmarks.measuring import Cost, in_new_process, table
from ispec_tasks.data.loading.saps import SAPS
from tests.support.postgres import postgres
from tests.support.tables import prepare

VITAL_SIGNS = [f"sign{number}" for number in range(17)]  # six summaries each
_EVENTS_PER_BLOCK = 1_000_000
_START = np.datetime64("2020-01-01T00:00:00")


def write_extracts(folder: Path, n_events: int, names: list[str], events_per_stay: int) -> None:
    """Events in no order, from 12 hours before admission to 36 after."""
    rng = np.random.default_rng(0)
    n_stays = n_events // events_per_stay
    admitted = _START + 60 * rng.integers(500_000, size=n_stays)
    stays = {"stay": range(n_stays), "admitted": admitted, "site": rng.choice(list("ABC"), n_stays)}
    pd.DataFrame(stays).assign(died=rng.integers(2, size=n_stays)).to_csv(folder / "stays.csv", index=False)

    lowest, highest = np.array([SAPS[name].plausible if name in SAPS else (0, 200) for name in names]).T
    with (folder / "events.csv").open("wb") as stream:
        stream.write(b"stay,time,variable,value\n")
        for _ in range(n_events // _EVENTS_PER_BLOCK):
            stay, kind = (rng.integers(n, size=_EVENTS_PER_BLOCK) for n in (n_stays, len(names)))
            time = admitted[stay] + 60 * rng.integers(-720, 2160, _EVENTS_PER_BLOCK)
            block = [stay, time, pa.array(names).take(kind), rng.uniform(lowest[kind], highest[kind]).round(1)]
            options = pa.csv.WriteOptions(include_header=False, quoting_style="none")
            pa.csv.write_csv(pa.table(block, names=list("abcd")), stream, options)


def with_ispec(folder: Path, settings: dict[str, object]) -> Callable[[], object]:
    data = {"table": "stays.csv", "stay": "stay", "admitted": "admitted", "events": {"file": "events.csv"}}
    return lambda: prepare(folder, data=data, target="died", site="site", **settings)


def _with_pandas(folder: Path) -> Callable[[], object]:
    def summarise() -> object:
        events = pd.read_csv(folder / "events.csv", parse_dates=["time"])
        events = events.merge(pd.read_csv(folder / "stays.csv", usecols=[0, 1], parse_dates=["admitted"]))
        hours = (events["time"] - events["admitted"]) / pd.Timedelta(hours=1)
        return events[hours.between(0, 24)].groupby(["stay", "variable"])["value"].agg(["min", "max"]).unstack()

    return summarise


def events_to_cohort() -> Iterator[str]:
    yield "## Events to a cohort"
    yield (
        "pandas only takes minima and maxima, with no checks and no LOCF. The files give 102 features by "
        "`features_from_events`, and the database the 12 of SAPS II. Its server's memory is not counted."
    )
    rows = []
    for n_events in (5_000_000, 50_000_000):
        with tempfile.TemporaryDirectory() as scratch:
            write_extracts(folder := Path(scratch), n_events, VITAL_SIGNS, 200)
            ours = in_new_process(with_ispec, folder, {"features_from_events": True})
            rows.append(["One CSV file", f"{n_events:,}", ours, in_new_process(_with_pandas, folder)])
    yield table(
        ["From", "Events", "ispec", "pandas"], [*rows, ["PostgreSQL", "5,000,000", _cost_from_a_database(), ""]]
    )


def _from_a_database(folder: Path, address: str) -> Callable[[], object]:
    queries = {"database": address, "query": "SELECT * FROM stays", "events": {"query": "SELECT * FROM events"}}
    data, features = queries | {"stay": "stay", "admitted": "admitted"}, {name: {"saps": name} for name in SAPS}
    os.environ["ISPEC_HOME"] = str(folder / "home")
    return lambda: prepare(folder, data=data, target="died", site="site", features=features)


def _cost_from_a_database() -> Cost:
    with tempfile.TemporaryDirectory() as scratch, postgres() as (port, _):
        write_extracts(folder := Path(scratch), 5_000_000, list(SAPS), 100)
        address = f"postgresql+psycopg2://ispec@127.0.0.1:{port}/postgres"
        columns = {
            "stays": "stay int, admitted timestamp, site text, died int",
            "events": "stay int, time timestamp, variable text, value float8",
        }
        with closing(sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool).raw_connection()) as connection:
            for name, types in columns.items():
                with connection.cursor() as cursor, (folder / f"{name}.csv").open() as rows:
                    cursor.execute(f"CREATE TABLE {name} ({types})")
                    cursor.copy_expert(f"COPY {name} FROM STDIN CSV HEADER", rows)
            connection.commit()
        return in_new_process(_from_a_database, folder, address)

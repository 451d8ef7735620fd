"""An early warning of sepsis at another hospital, and how quickly live patients are scored."""

import json
import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import sqlalchemy

from benchmarks.measuring import command_cost, table, timed
from tests.support.postgres import postgres
from tests.support.services import BIN, Shell, ask, model_server
from tests.support.tables import write_study

_FIGURES = {
    "auroc": ("AUROC", ".3f"),
    "alerts_per_patient_day": ("Alerts per patient-day", ".2f"),
    "patients_flagged": ("Patients flagged", ".0%"),
    "patients_caught": ("Patients caught in time", ".0%"),
    "lead_time_hours": ("Lead time, hours", ".1f"),
}
_AT = pd.Timestamp("2024-03-01 08:00")
_VARIABLES = [f"sign{number}" for number in range(10)]
_DATA = {"stay": "stay", "admitted": "admitted", "discharged": "discharged"}
_STUDY = {
    "data": _DATA | {"table": "stays.csv", "events": {"file": "events.csv"}},
    "target": {"column": "onset", "within_hours": 12},
    "site": "site",
    "cohort": {"predict_every_hours": 12, "window_hours": 24},
    "features": ["age"],
    "features_from_events": True,
    "mutable": [],
    "learner": {"name": "auto"},
    "evaluation": {"repeats": 1},
    "alerts": 0.05,
}


def sepsis(data: Path) -> Iterator[str]:
    yield "## An early warning of sepsis"
    study = files("ispec_conf") / "physionet2019_early_warning.yaml"
    with tempfile.TemporaryDirectory() as scratch:
        command = [BIN / "ispec", "run", study, "--data", data.resolve() / "physionet2019", "--local", "--out", "out"]
        cost = command_cost(command, Path(scratch))
        summary = json.loads(Path(scratch, "out/summary.json").read_text())
        metrics = pd.read_csv(Path(scratch, "out/metrics.csv")).query("protocol == 'leave_one_site_out'")
    yield (
        f"`conf/physionet2019_early_warning.yaml` makes {summary['stays']:,} predictions of sepsis within 12 hours, "
        "one every three hours. Each hospital is scored by a model and a threshold from the other. The threshold "
        "allows 0.2 alerts a patient-day there, with a snooze of twelve hours. The rival is the number of SIRS "
        "criteria that are met, whose few values keep it far below that workload. At its peak the whole run took "
        f"{cost.gigabytes:.1f} GB, in all its processes together."
    )
    found = metrics.set_index(["test_site", "model", "metric"]).sort_index()

    def cell(site: str, model: str, metric: str) -> str:
        row, form = found.loc[site, model, metric], _FIGURES[metric][1]
        return (
            "–" if np.isnan(row["value"]) else f"{row['value']:{form}} ({row['lower']:{form}} to {row['upper']:{form}})"
        )

    models = {"ispec": "**ispec**", "unstable": "All features", "baseline": "SIRS"}
    rows = [[site, models[model], *map(partial(cell, site, model), _FIGURES)] for site in "AB" for model in models]
    yield table(["Hospital", "Model", *(label for label, _ in _FIGURES.values())], rows)


def _ward(n_stays: int, n_events: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Everyone came in two days before `_AT`, and those with an onset have higher readings."""
    admitted, is_ill = _AT - pd.Timedelta(hours=48), rng.random(n_stays) < 0.3
    stays = pd.DataFrame({"stay": range(n_stays), "site": rng.choice(["A", "B"], n_stays), "admitted": admitted})
    stays = stays.assign(age=rng.integers(20, 90, n_stays), discharged=_AT + pd.Timedelta(hours=1))
    stays["onset"] = stays["discharged"].where(is_ill)
    of_stay = np.repeat(np.arange(n_stays), n_events)
    minutes = rng.integers(48 * 60, size=len(of_stay))
    values = rng.normal(50 + 2 * is_ill[of_stay] * minutes / (48 * 60), 10).round(1)
    events = pd.DataFrame({"stay": of_stay, "time": admitted + pd.to_timedelta(minutes, unit="min"), "value": values})
    return stays, events.assign(variable=rng.choice(_VARIABLES, len(events)))


def live_scoring() -> Iterator[str]:
    yield "## Live scoring"
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch, postgres() as (port, _):
        folder = Path(scratch)
        for name, rows in zip(("stays", "events"), _ward(1_500, 500, rng), strict=True):
            rows.to_csv(folder / f"{name}.csv", index=False)
        write_study(folder, _STUDY)
        shell = Shell(folder, {"ISPEC_HOME": scratch, "MLFLOW_TRACKING_URI": f"sqlite:///{scratch}/store.db"})
        shell.run("ispec", "run", "study.yaml", "--local", "--save", "ispec", "--out", "run")
        shell.run("ispec", "register", "run/model", "ward", "--champion")
        n_inputs = len(json.loads((folder / "run/model/model.json").read_text())["variables"]) - 1

        stays, events = _ward(1_000, 500, rng)
        with model_server(shell, "models:/ward@champion") as server:

            def seconds_to_serve(stay: int, n_reasons: int) -> float:
                sent = {"stays": stays[stays["stay"] == stay], "events": events[events["stay"] == stay]}
                inputs = {
                    key: json.loads(rows.to_json(orient="records", date_format="iso")) for key, rows in sent.items()
                }
                body = json.dumps({"inputs": inputs | {"at": str(_AT), "reasons": n_reasons}}).encode()
                seconds, answer = timed(partial(ask, server, "/invocations", body, "application/json"))
                assert json.loads(answer)["predictions"][0] > 0
                return seconds

            served = [statistics.median(seconds_to_serve(stay, n) for stay in range(100)) for n in (0, 3)]

        address = f"postgresql+psycopg2://ispec@127.0.0.1:{port}/postgres"
        with sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool).begin() as connection:
            stays.to_sql("stays", connection, index=False)
            events.to_sql("events", connection, index=False)
        queries = {"database": address, "query": "SELECT * FROM stays", "events": {"query": "SELECT * FROM events"}}
        write_study(folder, _STUDY | {"data": _DATA | queries})
        command = "ispec", "predict", "models:/ward@champion", "study.yaml", "--at", _AT, "--to-database", address
        batch, _ = timed(partial(shell.run, *command))
    yield (
        f"An `auto` model of {n_inputs} inputs, from ten simulated variables. Each patient has 500 raw events. A "
        "request's time is the median of 100 over loopback. The batch's is that of the whole command, which fetches "
        "the champion, reads from PostgreSQL, checks the batch and appends it."
    )
    yield table(
        ["One patient, served", "With three reasons", "1,000 patients, from PostgreSQL and back"],
        [[*(f"{1000 * seconds:.0f} ms" for seconds in served), f"{batch:.1f} s"]],
    )

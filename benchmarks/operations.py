"""How quickly a served model answers, and whether a store slows down as its history grows."""

import json
import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import table, timed
from ispec_flows.servers.embedded import prefect_server
from ispec_tasks import ISpecClassifier
from tests.support.services import Shell, ask, model_server
from tests.support.tables import clinic, write_clinic_study

_RETRAIN_OFTEN = """
import json, os, time
from ispec_flows.retrain import retrain
seconds = {"old": [], "new": []}
for night in range(200):
    for store in ("old", "new") if night >= 190 else ("old",):
        os.environ["ISPEC_HOME"] = os.path.abspath(store)
        start = time.perf_counter()
        retrain("study.yaml", f"{store}-out", [f"seed={night}"])
        seconds[store].append(time.perf_counter() - start)
print(json.dumps([seconds["old"], seconds["new"]]))
"""


def serving() -> Iterator[str]:
    yield "## Serving"
    yield (
        "`mlflow models serve` with an `auto` model of 100 features, ten of them categories, with a tenth of the cells "
        "empty. The times are the medians of whole requests over loopback: 200 of one row, and 5 of 10,000."
    )
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.lognormal(size=(10_000, 100)).round(2)).add_prefix("lab")
    outcome = (
        np.log(rows + 0.1).sum(axis=1) / 6 + (rows["lab0"] > 1) * (rows["lab1"] > 1) + rng.logistic(size=10_000) > 2
    )
    for name in rows.columns[90:]:
        rows[name] = np.where(rows[name] > 1, "high", np.where(rows[name] > 0.5, "usual", "low"))
    rows = rows.mask(rng.random(rows.shape) < 0.1)
    model = ISpecClassifier("auto", mutable=[], given=list(rows)).fit(rows, outcome.rename("died"))
    forms = {
        "JSON": (lambda part: f'{{"dataframe_split": {part.to_json(orient="split")}}}', "application/json"),
        "CSV": (lambda part: part.to_csv(index=False), "text/csv"),
    }
    with tempfile.TemporaryDirectory() as scratch:
        model.save(Path(scratch, "model"))
        shell = Shell(Path(scratch), {"ISPEC_HOME": scratch, "MLFLOW_TRACKING_URI": f"sqlite:///{scratch}/store.db"})
        shell.run("ispec", "register", "model", "wide", "--champion")
        with model_server(shell, "models:/wide@champion") as port:

            def median(parts, write, kind):
                return statistics.median(
                    timed(partial(ask, port, "/invocations", write(part), kind))[0] for part in parts
                )

            singles = [rows[i : i + 1] for i in range(200)]
            times = [
                [name, f"{1000 * median(singles, *form):.0f} ms", f"{median([rows] * 5, *form):.2f} s"]
                for name, form in forms.items()
            ]
    yield table([f"{len(model.estimand_.inputs)} inputs, sent as", "One row", "10,000 rows"], times)


def long_history() -> Iterator[str]:
    yield "## A long history"
    yield (
        "200 retrainings of one small study on one embedded store, each with a new seed, in one process so that no "
        "start-up hides the store's share. A machine's speed drifts over so long, so the last ten take turns with "
        "retrainings on a new store. Several runs are given as their median."
    )
    with tempfile.TemporaryDirectory() as scratch, prefect_server() as address:
        quick = {"evaluation": {"repeats": 1, "max_folds": 0}, "compute": {"workers": 1}}
        write_clinic_study(Path(scratch), clinic(6000), **quick)
        shell = Shell(Path(scratch), {"ISPEC_HOME": f"{scratch}/old", "PREFECT_API_URL": address})
        with shell.with_settings(PREFECT_LOGGING_LEVEL="CRITICAL").started("python", "-c", _RETRAIN_OFTEN) as process:
            old, new = json.loads(process.communicate()[0].splitlines()[-1])
        size = sum(path.stat().st_size for path in Path(scratch, "old/mlflow").rglob("*") if path.is_file())
    pairs = {
        "The 2nd, and the 200th": (old[1], old[-1]),
        "The 2nd to 10th, and the last nine": (statistics.median(old[1:10]), statistics.median(old[-9:])),
        "The same, taking turns": (statistics.median(new[1:]), statistics.median(old[-9:])),
    }
    rows = [[name, f"{early:.2f} s", f"{late:.2f} s", f"{late / early:.2f}"] for name, (early, late) in pairs.items()]
    yield table(["Retraining", "Early", "Late", "Ratio"], rows)
    yield f"The store then takes {size / 1e6:,.0f} MB."

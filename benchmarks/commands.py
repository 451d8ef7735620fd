"""Whole commands as a user runs them, beside the start-up of the libraries that they need."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import Cost, command_cost, table
from ispec_tasks import simulate_ward
from tests.support.tables import write_study

_IN_PYTHON = """
import time, pandas, ispec_tasks as ispec
table = pandas.read_csv("ward.csv")
for learner in ("auto", "logistic"):
    start = time.perf_counter()
    ispec.run(table, target="y", site="site", mutable=["habit"], learner=learner)
    print(time.perf_counter() - start)
"""
_ON_A_WARD = ("--target", "y", "--site", "site")


def routes() -> Iterator[str]:
    yield "## Python, `--local` and the flow"
    ward = simulate_ward(0, n_sites=4, rows_per_site=750, n_unmoved=9).training.drop(columns="v1")
    yield (
        f"One study of {len(ward):,} rows, {ward.shape[1] - 2} features and 4 sites, with `auto` as the learner and "
        "each site left out. Each way starts a new process, with an empty cache and an MLflow store that exists. The "
        "second run changes only the learner, to `logistic`."
    )
    with tempfile.TemporaryDirectory() as scratch:
        ward.to_csv(Path(scratch) / "ward.csv", index=False)
        cost = partial(command_cost, folder=Path(scratch))
        study = ["ispec", "run", "ward.csv", *_ON_A_WARD, "--mutable", "habit"]
        cost([*study, "--repeats", 1])
        printed = subprocess.run([sys.executable, "-c", _IN_PYTHON], cwd=scratch, capture_output=True, check=True)
        rows = [["`run` in Python, from the call", *(f"{float(own):.1f}" for own in printed.stdout.split())]]
        for label, flags in (("`ispec run --local`", ["--local"]), ("`ispec run`", [])):
            cost(["ispec", "clear-cache"])
            costs = [cost([*study, *flags, "--set", f"learner.name={name}"]) for name in ("auto", "logistic")]
            rows.append([label, *(f"{own.seconds:.1f}" for own in costs)])
        variants = {"auto": {}, "logistic": {"learner": {"name": "logistic"}}, "partial": {"protection": 0.5}}
        for name, keys in variants.items():
            shared = {"data": {"table": "ward.csv"}, "target": "y", "site": "site", "mutable": ["habit"]}
            write_study(Path(scratch), shared | {"learner": {"name": "auto"}} | keys, f"{name}.yaml")
        cost(["ispec", "clear-cache"])
        compared = cost(["ispec", "compare", *(f"{name}.yaml" for name in variants), "--local"])
    yield table(["Way", "Seconds", "The second run"], rows)
    yield f"`ispec compare --local` of three variants of that study, two with `auto`, takes {compared.seconds:.1f} s."


def _wide_table(rng: np.random.Generator, n_rows: int, n_columns: int) -> pd.DataFrame:
    """Ten hidden factors relate all the columns. Some are skewed, some are flags, and the last is a habit."""
    values = 0.4 * rng.normal(size=(n_rows, 10)) @ rng.normal(size=(10, n_columns))
    values += rng.normal(size=values.shape)
    sites, outcome = rng.integers(4, size=n_rows), 0.4 * values[:, :8].sum(axis=1) + rng.logistic(size=n_rows) > 1.5
    values[:, -1] += outcome * np.array([1, 0.5, -0.3, 0.8])[sites]
    values[:, -2] += 0.6 * values[:, -1]
    values[:, 20:80], values[:, 80:120] = np.exp(values[:, 20:80] / 2), values[:, 80:120] > 1
    return pd.DataFrame(values.round(4)).add_prefix("v").assign(y=outcome * 1, site=sites)


def _from_new(arguments: list[object]) -> Cost:
    with tempfile.TemporaryDirectory() as scratch:
        return command_cost(["ispec", *arguments], Path(scratch))


def _discovered(rows: pd.DataFrame) -> list[Cost]:
    with tempfile.TemporaryDirectory() as scratch:
        rows.to_csv(Path(scratch) / "rows.csv", index=False)
        steps = ["discover", "rows.csv", *_ON_A_WARD, "--out", "found"], ["run", "found/study.yaml"]
        return [command_cost(["ispec", *step], Path(scratch)) for step in steps]


def whole_runs(data: Path) -> Iterator[str]:
    yield "## Whole runs"
    yield (
        "`ispec run` with the default evaluation, through Prefect and from a new `ISPEC_HOME`. The simulated tables "
        "have four sites, and are run as `discover` leaves them. A shared machine's speed can vary by a third."
    )
    study = ["run", files("ispec_conf") / "physionet2012.yaml", "--data", data.resolve() / "physionet2012"]
    quickest, middle, slowest = sorted((_from_new(study) for _ in range(3)), key=lambda cost: cost.seconds)
    of_three = f"{middle}, the middle of three from {quickest.seconds:.0f} to {slowest.seconds:.0f} s"
    rows = [["The demo", "", _from_new(["demo"])], ["PhysioNet 2012 from its archives: 12,000 × 147", "", of_three]]
    wide = {
        "5,000 × 200, all related through ten hidden factors": _wide_table(np.random.default_rng(0), 5_000, 200),
        "5,000 × 199, a quarter of all pairs directly linked": simulate_ward(
            0, rows_per_site=1_250, n_unmoved=196
        ).training,
    }
    rows += [[label, *_discovered(own)] for label, own in wide.items()]
    yield table(["Study", "`discover`", "`run`"], rows)


def many_sites() -> Iterator[str]:
    yield "## Many sites"
    yield "A ward of 20 features with 250 rows at each site, run as above with `auto`. The sites are of eight kinds."
    rows = []
    for n_sites in (8, 32, 128):
        ward = simulate_ward(0, n_sites=8, rows_per_site=250 * n_sites // 8, n_unmoved=17).training
        ward["site"] += "-" + pd.Series(np.arange(len(ward)) % (n_sites // 8)).astype(str)
        rows.append([n_sites, f"{len(ward):,}", *_discovered(ward)])
    yield table(["Sites", "Rows", "`discover`", "`run`"], rows)


def dask_workers() -> Iterator[str]:
    yield "## Dask or local processes"
    yield "The demo from a new `ISPEC_HOME`, with the cluster's start. Each is the quicker of two, taken in turn."
    ways = {"Two local processes, the default": [], "Two Dask workers": ["--set=compute.dask=local"]}
    costs = {name: [] for name in ways}
    for name, flags in [*ways.items()] * 2:
        costs[name].append(_from_new(["demo", "--set=compute.workers=2", *flags]))
    yield table(["On", "Cost"], ([name, min(own, key=lambda cost: cost.seconds)] for name, own in costs.items()))

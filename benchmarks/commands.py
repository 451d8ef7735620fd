"""Whole commands as a user runs them, beside the start-up of the libraries that they need."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path

from benchmarks.measuring import command_cost, shipped_study, table, timed, two_workers
from ispec_tasks import simulate_ward
from ispec_tasks.cohort.building import build_cohort
from ispec_tasks.cohort.extract import read_extract
from ispec_tasks.common.parallel import in_sequence
from ispec_tasks.evaluation.lineup import line_up
from ispec_tasks.evaluation.protocols import evaluate
from ispec_tasks.training.recipe import recipe_from_study
from ispec_tasks.training.training import learn_graph
from tests.support.tables import write_study

_EMPTY_FLOW = """
import ispec_flows, prefect
from ispec_tasks.tracking.store import connect
prefect.flow(lambda: None, name="empty")()
with connect() as client:
    client.create_run("0")
"""
_IN_PYTHON = """
import time, pandas, ispec_tasks as ispec
table = pandas.read_csv("ward.csv")
for learner in ("auto", "logistic"):
    start = time.perf_counter()
    ispec.run(table, target="y", site="site", mutable=["habit"], learner=learner)
    print(time.perf_counter() - start)
"""
_COPY_TABLE = "import pandas; pandas.read_csv('rows.csv')[['age']].to_csv('copy.csv')"


def commands() -> Iterator[str]:
    yield "## Commands"
    yield "Each starts with a new `ISPEC_HOME`. Memory is the sum over the command, its workers and its Prefect server."
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as other:
        folder = Path(scratch)
        cost = partial(command_cost, folder=folder)
        empty_flow = command_cost([sys.executable, "-c", _EMPTY_FLOW], Path(other))
        demo = cost(["ispec", "demo", "--data", "data", "--out", "demo"])

        study = shipped_study("demo", folder / "data")
        cohort = build_cohort(read_extract(study)).cohort
        cohort.frame.sample(100_000, replace=True, random_state=0).to_csv(folder / "rows.csv", index=False)
        rows = [
            ["`ispec demo`", demo, "an empty Prefect flow and MLflow run", empty_flow],
            ["`ispec --help`", cost(["ispec", "--help"]), "Python alone", cost([sys.executable, "-c", "pass"])],
            [
                "`ispec predict`, 100,000 rows",
                cost(["ispec", "predict", "demo/model", "rows.csv"]),
                "pandas reading and writing them",
                cost([sys.executable, "-c", _COPY_TABLE]),
            ],
        ]
    yield table(["Command", "Cost", "Baseline", "Its cost"], rows)

    recipe = recipe_from_study(study, cohort)
    lineup = line_up(cohort, learn_graph(cohort, recipe), recipe)
    evaluation = partial(evaluate, cohort, lineup, [], recipe, study.evaluation)
    with two_workers() as parallel:
        two, one = (timed(partial(evaluation, way))[0] for way in (parallel, in_sequence))
    yield (
        f"The demo's whole evaluation (the splits, each site left out, the stress test) takes {two:.1f} s on two "
        f"worker processes, their start included, and {one:.1f} s in one."
    )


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
        study = ["ispec", "run", "ward.csv", "--target", "y", "--site", "site", "--mutable", "habit"]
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


def whole_runs(data: Path) -> Iterator[str]:
    yield "## Whole runs"
    yield "`ispec run` with the default evaluation, from a new `ISPEC_HOME`. Memory is summed as above."
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as other:
        ward = simulate_ward(0, n_sites=8, rows_per_site=1_250, n_unmoved=27, density=0.6).training
        ward.to_csv(Path(scratch) / "ward.csv", index=False)
        dense = ["ispec", "run", "ward.csv", "--target", "y", "--site", "site", "--mutable", "habit"]
        label = f"10,000 rows, {ward.shape[1] - 2} densely related mixed columns, 8 sites"
        rows = [[label, command_cost(dense, Path(scratch))]]
        study = ["ispec", "run", files("ispec_conf") / "physionet2012.yaml", "--data", data.resolve() / "physionet2012"]
        rows.append(["PhysioNet 2012 from its archives: 147 features and `auto`", command_cost(study, Path(other))])
    yield table(["Run", "Cost"], rows)


def dask_workers() -> Iterator[str]:
    yield "## One Dask worker or two"
    yield "The demo's study from a new `ISPEC_HOME`, with the start of the cluster included."
    ways = {
        "One Dask worker": ["compute.dask=local", "compute.workers=1"],
        "Two Dask workers": ["compute.dask=local", "compute.workers=2"],
        "Two local processes, the default": ["compute.workers=2"],
    }
    rows = []
    for name, settings in ways.items():
        with tempfile.TemporaryDirectory() as scratch:
            rows.append([name, command_cost(["ispec", "demo", *(f"--set={own}" for own in settings)], Path(scratch))])
    yield table(["On", "Cost"], rows)

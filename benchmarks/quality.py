"""Faults planted in real tables, alarms on clean ones, and what the checks cost."""

import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import shipped_study, table, two_workers
from ispec_tasks.data.loading.building import load
from tests.support import faults

_SIZES = {200: 40, 2_000: 40, 20_000: 10}  # rows, and draws of each fault
_CLEAN_DRAWS = {200: 200, 2_000: 100, 20_000: 25}
_SEED = 1_000  # the tests and the design used seeds below 100


@cache
def real_table(data: Path, study: str) -> pd.DataFrame:
    """The last values and the static columns, at the four largest sites."""
    folder = data / {"stroke_trial": "ist"}.get(study, study)
    cohort = load(shipped_study(study, folder, "planted={}")).cohort
    summaries = {name for members in cohort.families.values() for name in members if not name.endswith("_last")}
    frame = cohort.frame.drop(columns=list(summaries)).rename(columns={cohort.site: "site", cohort.target: "died"})
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), "str"))
    return frame[frame["site"].isin(frame["site"].value_counts().index[:4])]


def _source(planter: object, n_rows: int) -> str:
    """The stroke trial has the categories, and PhysioNet 2019 the rows."""
    if planter in (faults.levels_spelt_otherwise, faults.leaking_level):
        return "stroke_trial"
    return "physionet2019" if n_rows > 10_000 else "physionet2012"


def _found(tables: dict[str, pd.DataFrame], job: tuple) -> bool:
    planter, n_rows, seed = job
    rng, source = np.random.default_rng([seed, n_rows, len(planter.__name__)]), tables[_source(planter, n_rows)]
    sample = source.sample(min(n_rows, len(source)), random_state=rng).reset_index(drop=True)
    column = planter(sample, rng)
    with tempfile.TemporaryDirectory() as folder:
        # Only the planted column is read, so that no fault of the real table can pass for it elsewhere.
        return faults.is_named(sample[["site", column, "died"]], Path(folder), column, faults.PLANTERS[planter])


def _has_alarm(job: tuple[int, int]) -> bool:
    n_rows, seed = job
    with tempfile.TemporaryDirectory() as folder:
        return bool(faults.alarms(faults.clean_table(n_rows, np.random.default_rng([seed, n_rows])), Path(folder)))


def planted_faults(data: Path) -> Iterator[str]:
    yield "## Faults in the data"
    yield (
        "Each fault is planted in a random column and site of a real table: PhysioNet 2012, PhysioNet 2019 for 20,000 "
        "rows, and the stroke trial's four largest countries for categories (all their rows for 20,000). Units change "
        "by 2.2 to 1,000 times, either way. Half of the leaks are at one site. Each cell counts the draws in which a "
        "finding of the right kind, or a refusal, named the column."
    )
    tables = {study: real_table(data, study) for study in ("physionet2012", "physionet2019", "stroke_trial")}
    rows = []
    with two_workers() as parallel:
        for planter in faults.PLANTERS:
            jobs = [(planter, n_rows, _SEED + draw) for n_rows, count in _SIZES.items() for draw in range(count)]
            found = pd.Series(parallel(partial(_found, tables), jobs)).groupby([job[1] for job in jobs])
            rows.append(
                [planter.__name__.replace("_", " ").capitalize(), *(f"{own.sum()} of {len(own)}" for _, own in found)]
            )
        clean = [
            f"{sum(parallel(_has_alarm, [(n_rows, _SEED + draw) for draw in range(count)]))} of {count}"
            for n_rows, count in _CLEAN_DRAWS.items()
        ]
    rows.append(["*Any warning on a clean simulated table of 17 features*", *clean])
    yield table(["Fault", *(f"{n_rows:,} rows" for n_rows in _SIZES)], rows)

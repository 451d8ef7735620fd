"""What exporting a model costs, and how closely real engines follow it. It needs PostgreSQL's `initdb`."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import table
from benchmarks.real_tables import DESIGN_TABLES, TABLES, sites_left_out
from benchmarks.wards import COLLAPSE, fit_ispec
from ispec_tasks import ISpecClassifier, simulate_ward
from ispec_tasks.exporting import export
from ispec_tasks.exporting.exported_model import export_model
from ispec_tasks.model import Model
from tests.support.engines import run_select
from tests.support.postgres import postgres
from tests.support.wards import skill_of

_MOST_ROWS, _ROWS_IN_SQL, _UNSEEN = 15_000, 1_000, 0.03
_ENGINES = {"sqlite": "SQLite", "duckdb": "DuckDB", "postgresql": "PostgreSQL"}
_N_WARDS, _FIRST_SEED, _MISSING_IN_WARDS = 20, 37_000, 0.3


def _predict(model: Model, rows: pd.DataFrame) -> np.ndarray:
    return model.predict(model.read(rows).frame)


def _with_unseen_levels(model: Model, rows: pd.DataFrame) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    categories = filter(model.is_category, model.input_names)
    return rows.assign(
        **{name: rows[name].astype("str").mask(rng.random(len(rows)) < _UNSEEN, "unseen") for name in categories}
    )


def _on_a_table(data: Path, name: str, port: int) -> list[str]:
    problem = next(sites_left_out(data, name, 3))
    training, new = (
        rows.sample(min(len(rows), _MOST_ROWS), random_state=0) for rows in (problem.training, problem.new)
    )
    estimator = ISpecClassifier("auto", mutable=problem.habits, site="site", protection="auto")
    model = estimator.fit(training.drop(columns="y"), training["y"]).model_
    exported = export_model(model)
    before, after = _predict(model, new), _predict(exported, new)
    # Sites that trained it are among these, so that their levels are used.
    rows = _with_unseen_levels(model, pd.concat([new.head(_ROWS_IN_SQL), training.head(100)]))
    differences = [
        run_select(export(exported, dialect).sql, rows, dialect, port)["prediction"] - _predict(exported, rows)
        for dialect in _ENGINES
    ]
    return [
        name,
        str(len(model.input_names)),
        f"{new[list(model.input_names)].isna().any(axis=1).mean():.0%}",
        f"{skill_of(new, before):.4f}",
        f"**{skill_of(new, before) - skill_of(new, after):z.4f}**",
        f"{exported.record.export.cost:.4f}",
        f"{100 * np.abs(after - before).mean():.2f}",
        *(f"{np.abs(difference.to_numpy()).max():.0e}" for difference in differences),
    ]


def _in_a_ward(seed: int) -> list[float]:
    ward, rng = simulate_ward(seed), np.random.default_rng(seed)
    model, site = fit_ispec(ward).model_, ward.reversed_site.drop(columns="site")
    rows = site.mask((rng.random(site.shape) < _MISSING_IN_WARDS) & (site.columns != "y"))
    return [skill_of(site, scorer.predict(rows)) for scorer in (model, export_model(model))]


def exported_sql(data: Path) -> Iterator[str]:
    yield "## Models exported as SQL"
    yield (
        f"Each model is fitted on at most {_MOST_ROWS:,} rows of two thirds of a table's sites, with the learner and "
        "the protection `auto`. It is measured on at most as many rows of the other sites, with their own missing "
        "values. The cost is the fall in AUROC from exporting, and the stated cost is the card's estimate of it. "
        f"The rule for missing values was designed on the first {len(DESIGN_TABLES)} tables."
    )
    yield (
        f"The last columns give the largest difference between the SQL and the exported model, on {_ROWS_IN_SQL:,} of "
        f"those rows and 100 of the training sites. There {_UNSEEN:.0%} of each category's cells were given an unseen "
        "level. SQL Server's dialect was not run."
    )
    header = [
        "Table",
        "Inputs",
        "Rows that lack one",
        "AUROC",
        "**Cost**",
        "Stated cost",
        "Mean change in risk, points",
    ]
    with warnings.catch_warnings(action="ignore"), postgres() as (port, _):
        yield table([*header, *_ENGINES.values()], [_on_a_table(data, name, port) for name in TABLES])
    before, after = np.transpose([_in_a_ward(seed) for seed in range(_FIRST_SEED, _FIRST_SEED + _N_WARDS)])
    yield (
        f"The guard holds where values are missing. In {_N_WARDS} simulated wards, {_MISSING_IN_WARDS:.0%} of all "
        f"cells were emptied at the site where the habit is reversed. The fully protected regression has a mean AUROC "
        f"of {before.mean():.3f} there, and its export {after.mean():.3f}. The export is at worst "
        f"{(before - after).max():.3f} behind, where {COLLAPSE} would count as a collapse."
    )

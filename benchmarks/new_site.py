"""`check` and `adapt` on real patients, and what the checks of the data cost."""

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from benchmarks import events
from benchmarks.measuring import command_cost, shipped_study, table, timed, two_workers
from benchmarks.quality import real_table
from ispec_tasks import PAG, Estimand, InputError, ISpecClassifier, adapt, check, simulate_ward
from ispec_tasks.common import Kind
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import values_by_name
from ispec_tasks.data.loading.building import load
from ispec_tasks.data.quality import screen_cohort
from ispec_tasks.model import Model, inspect_rows
from ispec_tasks.stats import Patients
from ispec_tasks.storage.model_folder import write_model
from tests.support import faults
from tests.support.steps import fit_model, study_with
from tests.support.tables import cohort_of

_SEED = 1_000  # the tests and the design used seeds below 100
_SAMPLES = {50: 50, 200: 50, 2_000: 20, 100_000: 2}  # rows, and draws from each table
_PLANTED_DRAWS = 50  # of each fault in each table that has such a column


def ordinary_model(cohort: Cohort, learner: str | None = None) -> Model:
    estimand = Estimand.conditional(cohort.target, frozenset(cohort.nodes))
    return fit_model(cohort, PAG.from_edges([], [cohort.target, *cohort.nodes]), estimand, study_with(learner=learner))


def _emptied_column(rows: pd.DataFrame, rng: np.random.Generator) -> str:
    name = str(rng.choice([own for own in rows if own not in ("site", "died") and rows[own].notna().mean() > 0.5]))
    rows[name] = np.nan
    return name


_PLANTERS = {
    "Another unit": faults.unit_at_a_site,
    "A flag numbered otherwise": faults.flag_numbered_otherwise,
    "Levels spelt otherwise": faults.levels_spelt_otherwise,
    "An emptied column": _emptied_column,
}


def _check_table(rows: pd.DataFrame) -> list[str]:
    """Half of the table trains. The samples are of the other half: of one site, or of all."""
    rng, half = np.random.default_rng(_SEED), np.arange(len(rows)) % 2 == 0
    model, rest = ordinary_model(cohort_of(rows[half], "died", "site")), rows[~half].drop(columns="died")

    def sample(n_rows: int, *, of_one_site: bool) -> pd.DataFrame:
        source = rest[rest["site"] == rng.choice(rest["site"].unique())] if of_one_site else rest
        return source.sample(n_rows, replace=n_rows > len(source), random_state=rng).reset_index(drop=True)

    cells = []
    for n_rows, count in _SAMPLES.items():
        found = [check(model, sample(n_rows, of_one_site=draw % 2 == 1)).faults for draw in range(count)]
        n_false = sum(any(fault.kind is not Kind.EMPTY for fault in own) for own in found)
        n_empty = sum(any(fault.kind is Kind.EMPTY for fault in own) for own in found)
        cells.append(f"{n_false} of {count}" + f" ({n_empty})" * bool(n_empty))
    for planter in _PLANTERS.values():
        found = []
        for _ in range(_PLANTED_DRAWS):
            spoilt = sample(200, of_one_site=True)
            try:
                column = planter(spoilt, rng)
            except ValueError:  # the table has no such column
                break
            found.append(column in [fault.column for fault in check(model, spoilt).faults])
        cells.append(f"{sum(found)} of {len(found)}" if found else "–")
    return cells


def checking(data: Path) -> Iterator[str]:
    yield "## Checking a new site"
    yield (
        "A model of all features is trained on half of each table. Samples of the other half, from one site or from "
        "all, should have no fault; the largest are drawn with replacement. In brackets are the samples in which a "
        "rarely measured input happens to be empty. Then a fault is planted in 200 rows of one site, and must be "
        "named. An emptied column is a fault only if every training site recorded it and its loss costs accuracy."
    )
    tables = {study: real_table(data, study) for study in ("physionet2012", "physionet2019", "stroke_trial")}
    tables["Simulated"] = faults.clean_table(20_000, np.random.default_rng(_SEED))
    with two_workers() as parallel:
        columns = parallel(_check_table, list(tables.values()))
    labels = [*(f"False faults in {n_rows:,} rows" for n_rows in _SAMPLES), *_PLANTERS]
    yield table(["", *tables], zip(labels, *columns, strict=True))

    prepared = load(shipped_study("physionet2019", data / "physionet2019"))
    cohort = prepared.cohort
    model = replace(ordinary_model(cohort.take(cohort.site_codes == 0)), columns=prepared.inputs)
    found = check(model, cohort.frame[cohort.site_codes == 1].drop(columns=cohort.target))
    ordering = sorted((shift for shift in found.shifts if shift.kind == "ordering"), key=lambda shift: -shift.size)
    yield (
        f"From hospital A to B of PhysioNet 2019, it finds {len(ordering)} shifts in ordering, the largest in "
        f"{', '.join(shift.column for shift in ordering[:6])}. Its faults are: "
        f"{'; '.join(f'{fault.column} ({fault.kind})' for fault in found.faults) or 'none'}."
    )


def _adapt_at_unit(cohort: Cohort, code: int) -> list[tuple[int, float]]:
    model, unit = (
        ordinary_model(cohort.take(cohort.site_codes != code), "auto"),
        cohort.frame[cohort.site_codes == code],
    )
    gains, before = [], model.predict(unit)
    for n_rows, draws in ((100, 8), (1_000, 3)):
        for draw in range(draws):
            is_local = np.random.default_rng([_SEED, draw]).permutation(len(unit)) < n_rows
            try:
                after = adapt(model, unit[is_local]).model.predict(unit[~is_local])
            except InputError:  # too few deaths, so the general model stays
                after = before[~is_local]
            died = unit[cohort.target][~is_local]
            gains.append((n_rows, roc_auc_score(died, after) - roc_auc_score(died, before[~is_local])))
    return gains


def _adapt_in_ward(seed: int) -> tuple[float, bool]:
    ward = simulate_ward(seed)
    with warnings.catch_warnings(action="ignore"):
        model = ISpecClassifier(mutable=ward.habits, site="site").fit(
            ward.training.drop(columns="y"), ward.training["y"]
        )
    local, later = ward.reversed_site[:500], ward.reversed_site[500:]
    adapted = adapt(model, local)
    before, after = (roc_auc_score(later["y"], own.predict(later)) for own in (model.model_, adapted.model))
    return after - before, adapted.gain.lower <= after - before <= adapted.gain.upper


def adapting(data: Path) -> Iterator[str]:
    yield "## Adapting to a new site"
    yield (
        "The gain in AUROC on the site's other patients. On PhysioNet 2012 the general model is `auto` with all "
        "features, trained on the other three units. In the wards it is the stable model, and the habit is reversed."
    )
    cohort = load(shipped_study("physionet2012", data / "physionet2012", "planted={}")).cohort
    with two_workers() as parallel:
        units = pd.DataFrame([pair for own in parallel(partial(_adapt_at_unit, cohort), range(4)) for pair in own])
        gains, covered = np.array(parallel(_adapt_in_ward, range(_SEED, _SEED + 20))).T
    cases = {f"PhysioNet 2012 units, {n_rows:,} rows": own[1] for n_rows, own in units.groupby(0)}
    cases["Simulated wards, 500 rows"] = gains
    rows = (
        [name, len(own), *(f"{x:+z.3f}" for x in (own.mean(), own.min(), own.max()))] for name, own in cases.items()
    )
    yield table(["", "Draws", "Mean gain", "Least", "Most"], rows)
    yield f"In the wards, the reported interval held the true gain in {covered.sum():.0f} of {len(covered)}."


def cost_of_checks() -> Iterator[str]:
    yield "## The cost of checking data"
    rng = np.random.default_rng(_SEED)
    rows = pd.DataFrame(np.exp(rng.normal(size=(110_000, 100)) / 2).round(2)).add_prefix("x")
    rows = rows.mask(rng.random(rows.shape) < 0.1).assign(died=(rng.random(len(rows)) < rows["x0"] / 8) * 1)
    model = ordinary_model(cohort_of(rows[:10_000], "died", None), "auto")
    with tempfile.TemporaryDirectory() as scratch:
        write_model(model, Path(scratch) / "model")
        rows[10_000:].drop(columns="died").to_csv(Path(scratch) / "new.csv", index=False)
        whole = command_cost(["ispec", "check", "model", "new.csv", "--out", "checked"], Path(scratch))

    def median_seconds(work: object) -> float:
        return float(np.median([timed(partial(work, rows[i : i + 1]))[0] for i in range(100)]))

    def predict_and_inspect(row: pd.DataFrame) -> None:
        model.predict(row)
        inspect_rows(model, values_by_name(model.tidy_features(row)), {}, Patients.of(None, 1))

    added = median_seconds(predict_and_inspect) - median_seconds(model.predict)
    with tempfile.TemporaryDirectory() as scratch:
        events.write_extracts(Path(scratch), 5_000_000, events.VITAL_SIGNS, 200)
        preparing, prepared = timed(events.with_ispec(Path(scratch), {"features_from_events": True}))
    screening, _ = timed(partial(screen_cohort, prepared.cohort, prepared.inputs.features))
    yield (
        f"Screening the cohort adds {screening / (preparing - screening):.0%} to preparing 5 million events. "
        f"`ispec check` on 100,000 rows of 100 features takes {whole}, start-up included. Checking one such row adds "
        f"{1_000 * added:.1f} ms to scoring it."
    )

"""What a hospital does with a model that it had no part in training. The commands of the same names call these.

A model is a folder, `models:/NAME@champion`, a fitted estimator, or what `run` or `adapt` returned. A table is a
DataFrame, a file, or a study file, which can describe raw events.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ispec_tasks.common import Finding, Harm, InputError, Kind, as_finding
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.loading import Rows, input_files
from ispec_tasks.data.reading import as_frame, is_frame
from ispec_tasks.model.model import Model
from ispec_tasks.model.scoring import read_labelled
from ispec_tasks.results.at_a_site import AdaptedModel, Checked, Evaluated, PooledEvaluations
from ispec_tasks.results.shape import Destination, Result
from ispec_tasks.storage.model_folder import read_model
from ispec_tasks.study import as_list, is_study_file, load_study, override

Place = str | os.PathLike[str]


def open_model(model: Any, trusted: Collection[str] = ()) -> Model:
    if isinstance(model, str) and model.startswith(("models:/", "runs:/")):
        from ispec_tasks.tracking.pyfunc.logged_model import fetch_model

        return fetch_model(model, trusted=trusted)
    if isinstance(model, str | os.PathLike):
        return read_model(Path(model), trusted=trusted)
    model = getattr(model, "model", model) if isinstance(model, Result) else model
    if isinstance(fitted := getattr(model, "model_", model), Model):
        return fitted
    raise InputError("The model must be a folder, 'models:/NAME@champion' or a fitted estimator.")


def check(
    model: Any,
    table: Place | pd.DataFrame,
    out: Place | None = None,
    *,
    date: str | None = None,
    settings: Sequence[str] = (),
) -> Checked:
    """Look for faults and shifts in a new hospital's rows. No outcome is needed.

    Parameters
    ----------
    model, table
        The model, and the new rows.
    out
        A folder for `report.html` and `check.json`.
    date
        A column of dates, to show drift by period.
    settings
        Study settings as `--set` takes them, such as `"columns.fio2.times=100"`.

    Returns
    -------
    Result
        With the `faults`, the `shifts`, the `share_unlike` any training patient, a `verdict` and the `next_step`.

    Raises
    ------
    InputError
        If the table cannot be read at all. A fault is a result, and raises nothing.

    Examples
    --------
    >>> from ispec_tasks import ISpecClassifier, simulate_ward
    >>> rows = simulate_ward(0).training
    >>> model = ISpecClassifier(mutable=[]).fit(rows[["v1", "v2"]], rows["y"])
    >>> [fault.column for fault in check(model, rows[["v1"]]).faults]
    ['v2']
    """
    from ispec_tasks.model.checking import check_rows, read_for_checking

    opened, settings = open_model(model), as_list(settings)
    place = Destination.of(Checked, inputs_of(opened, table, settings), out)
    found = check_rows(opened, read_for_checking(opened, as_rows(table), settings, date))
    return place.save(Checked(found, opened))


def evaluate(
    model: Any,
    table: Place | pd.DataFrame,
    out: Place | None = None,
    *,
    threshold: float | None = None,
    baseline: str | None = None,
    alerts: float | None = None,
    date: str | None = None,
    settings: Sequence[str] = (),
) -> Evaluated:
    """Measure a model on new rows with outcomes.

    Parameters
    ----------
    model, table
        The model, and the new rows.
    out
        A folder for the report, which `pool` can join with other hospitals'.
    threshold
        The risk at which to act, for net benefit and for alerts.
    baseline
        The column of the score in use today. By default, that of the model's study, if the table has it.
    alerts
        The share of these patients to flag, such as 0.1. By default, the model's own threshold is used if it has one.
    date
        The column of each prediction's date, for figures by period and an alarm when they change.
    settings
        Study settings as `--set` takes them.

    Returns
    -------
    Result
        With the `metrics` as a DataFrame, any `alarms`, and `warnings` about the rows.

    Raises
    ------
    InputError
        If the table lacks the outcome or an input.

    Examples
    --------
    >>> from ispec_tasks import ISpecClassifier, simulate_ward
    >>> rows = simulate_ward(0).training
    >>> model = ISpecClassifier(mutable=[]).fit(rows[["v1", "v2"]], rows["y"])
    >>> evaluate(model, rows).warnings[0][:42]
    'These include rows that trained the model,'
    """
    from ispec_tasks.evaluation import evaluate_external
    from ispec_tasks.report.results import summarise_cohort

    opened = open_model(model)
    if alerts is not None and not 0 < alerts < 1:
        raise InputError(f"'alerts' is the share of patients to flag, between 0 and 1, and not {alerts:g}. Try 0.1.")
    if threshold is not None and not 0 < threshold < 1:
        raise InputError(f"'threshold' is a risk between 0 and 1, and not {threshold:g}. For 10%, give 0.1.")
    named = {"baseline": baseline, "time.column": date}
    settings = [*(override(key, column) for key, column in named.items() if column), *as_list(settings)]
    place = Destination.of(Evaluated, inputs_of(opened, table, settings), out)
    cohort, warnings = _read_with_baseline(opened, as_rows(table), settings)
    external = evaluate_external(opened, cohort, threshold, alerts, list(map(as_finding, warnings)))
    return place.save(Evaluated(external, opened, summarise_cohort(cohort)))


def _read_with_baseline(model: Model, rows: Rows, settings: Sequence[str]) -> tuple[Cohort, Sequence[str]]:
    """Unless one is named, the score that the model's study was compared with, if these rows have it."""
    cohort, warnings = read_labelled(model, rows, settings)
    if cohort.baseline is not None or model.baseline is None:
        return cohort, warnings
    try:
        return read_labelled(model, rows, [override("baseline", model.baseline.column), *settings])
    except InputError as error:
        note = Finding(f"It was not compared with the study's baseline. {error}", Kind.READING, Harm.NONE)
        return cohort, [*warnings, note]


def adapt(
    model: Any, table: Place | pd.DataFrame, out: Place | None = None, *, seed: int = 0, settings: Sequence[str] = ()
) -> AdaptedModel:
    """Make a model for one site from a few of its outcomes.

    Parameters
    ----------
    model, table
        The general model, and the site's rows with their outcomes.
    out
        A folder for the new model.
    seed
        Of the cross-validation.
    settings
        Study settings as `--set` takes them.

    Returns
    -------
    Result
        With the `step` that was taken, its `gain` with an interval, what it `gave_up`, and an `estimator` that
        predicts.

    Raises
    ------
    InputError
        With under 30 patients or 5 of either outcome, if the outcome seems to be coded in reverse, or if the rows
        trained the model and flatter it.

    Examples
    --------
    >>> from ispec_tasks import ISpecClassifier, simulate_ward
    >>> rows = simulate_ward(0).training
    >>> model = ISpecClassifier(mutable=[]).fit(rows[["v1", "v2"]], rows["y"])
    >>> adapt(model, rows[:500]).gave_up
    ()
    """
    from ispec_tasks.transfer.adapting import adapt_model

    opened, settings = open_model(model), as_list(settings)
    place = Destination.of(AdaptedModel, inputs_of(opened, table, settings), out)
    cohort, warnings = read_labelled(opened, as_rows(table), settings, every_feature=True)
    adapted = replace(adapt_model(opened, cohort, seed), warnings=tuple(warnings))
    return place.save(AdaptedModel(adapted))


def pool(folders: Iterable[Place], out: Place | None = None) -> PooledEvaluations:
    """Join the folders that `evaluate` wrote at several hospitals, as if from all their rows.

    Parameters
    ----------
    folders
        One or more for each hospital.
    out
        A folder for `metrics.csv` and `report.html`.

    Returns
    -------
    Result
        With the `metrics` as a DataFrame, whose `(next)` rows give a prediction interval for the next hospital.

    Raises
    ------
    InputError
        If the folders are of different models, or hold a site twice.

    Examples
    --------
    >>> import tempfile
    >>> from ispec_tasks import ISpecClassifier, simulate_ward
    >>> rows = simulate_ward(0).training
    >>> model = ISpecClassifier(mutable=[]).fit(rows[["v1", "v2"]], rows["y"])
    >>> with tempfile.TemporaryDirectory() as shared:
    ...     _ = evaluate(model, rows[:900], f"{shared}/North"), evaluate(model, rows[900:], f"{shared}/South")
    ...     list(pool([f"{shared}/North", f"{shared}/South"]).sites)
    ['North', 'South']
    """
    from ispec_tasks.evaluation import SUMMARY_FILE, pool_folders

    places = [Path(folders)] if isinstance(folders, str | os.PathLike) else list(map(Path, folders))
    inputs = [folder / name for folder in places for name in (SUMMARY_FILE, "metrics.csv", "report.html")]
    return Destination.of(PooledEvaluations, inputs, out).save(PooledEvaluations(pool_folders(places)))


def inputs_of(model: Model, table: Place | pd.DataFrame, settings: Sequence[str]) -> list[Path]:
    """Every file that scoring this table reads."""
    if not isinstance(table, str | os.PathLike):
        return list(model.files)
    return [
        *model.files,
        *(input_files(load_study(Path(table), settings)) if is_study_file(Path(table)) else [Path(table)]),
    ]


def as_rows(table: Place | pd.DataFrame) -> Rows:
    if isinstance(table, str | os.PathLike):
        return Path(table)
    if not is_frame(table):
        raise InputError(f"The table must be a DataFrame, a file or a study file, and not {type(table).__name__}.")
    return as_frame(table)

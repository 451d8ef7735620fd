"""The public functions. Each reads its arguments, does the work, and returns a `Result`. None starts a server.

A model is a folder, `models:/NAME@champion`, a fitted estimator, or what `run` or `adapt` returned. `evaluate`,
`compare` and `recalibrate` also take anyone else's. A table is a DataFrame, a file, or a study file, which can describe
raw events.
"""

import contextlib
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ispec_tasks.common import (
    IN_SEQUENCE,
    Finding,
    Harm,
    InputError,
    Kind,
    NoStableDistribution,
    TrackingUnavailable,
    layouts,
    progress_if_long,
    resting_on,
    warn_of,
)
from ispec_tasks.comparisons import compare_models, compare_studies
from ispec_tasks.data.loading import Live, input_files
from ispec_tasks.estimators import as_estimator
from ispec_tasks.evaluation import SUMMARY_FILE, adapt_model, evaluate_external, pool_folders, recalibration
from ispec_tasks.execution.workers import local_workers
from ispec_tasks.model import (
    Model,
    RiskModel,
    check_rows,
    read_for_checking,
    read_labelled,
    read_to_judge,
    restrict_model,
    score_rows,
)
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.advice import with_card
from ispec_tasks.report.of_sites import of_adaptation, of_check, of_recalibration, of_restriction, of_validation
from ispec_tasks.report.of_studies import of_discovery, of_run
from ispec_tasks.report.outputs import write_run
from ispec_tasks.report.result import Result, require_place
from ispec_tasks.report.results import Results, summarise_cohort
from ispec_tasks.sources import (
    Place,
    Source,
    as_rows,
    inputs_of,
    is_a_study,
    name_variants,
    open_any,
    open_model,
    pipeline_of,
    study_of,
    study_of_variant,
)
from ispec_tasks.study import as_list, dotted_keys, for_a_new_study, load_study, override


def discover(
    table: Source, out: Place | None = None, *, settings: Sequence[str] = (), progress: bool = True, **keys: Any
) -> Result:
    """Find the likely habits, and make a study that runs as it stands.

    Parameters
    ----------
    table
        A DataFrame with a row for each stay, such a file, or a study file.
    out
        A folder for what `ispec discover` writes. By default nothing is written.
    settings
        Study settings as `--set` takes them, which is also how a warning gives its remedy.
    progress
        Whether to say what is being done, once it has taken a few seconds.
    **keys
        Keys of a study file, such as `target` and `site`. `event` and `patient` are as on the command line.

    Returns
    -------
    Result
        With the `habits`, a list of names, and the `study`. `run` takes it as it is.

    Raises
    ------
    InputError
        If the table or a setting cannot be used.

    Examples
    --------
    >>> from ispec_tasks import simulate_ward
    >>> discover(simulate_ward(0).training, target="y", site="site").habits
    ['habit']
    """
    study = study_of(table, settings, keys)
    study = load_study(study, for_a_new_study(study))
    require_place(out, layouts.DISCOVERY, inputs := input_files(study))
    parallel = local_workers(study.compute) if study.discovery.bootstrap else contextlib.nullcontext(IN_SEQUENCE)
    with progress_if_long(progress), parallel as workers:
        results = pipeline_of(study, workers).discover()
    return _saved(of_discovery(results, study.attached.frame), inputs, out)


def run(
    table: Source,
    out: Place | None = None,
    *,
    track: bool | None = None,
    settings: Sequence[str] = (),
    progress: bool = True,
    **keys: Any,
) -> Result:
    """Fit models from the ordinary to the stable one, measure them at sites left out, and recommend one.

    With no `mutable`, it does what `discover` and then `run` would do.
    Steps that an earlier call has done are used again, so trying another learner does not learn the graph anew.

    Parameters
    ----------
    table
        A DataFrame with a row for each stay, such a file, a study file, or what `discover` returned.
    out
        A folder for what `ispec run` writes. By default nothing is written.
    track
        Whether to log to MLflow. By default, only inside an active run, to a child of it. Outside one, the store is
        the one that you have set, or else the one that `ispec ui` shows.
    settings
        Study settings as `--set` takes them, which is also how a warning gives its remedy.
    progress
        Whether to say what is being done, once it has taken a few seconds.
    **keys
        Keys of a study file, such as `target`, `site`, `mutable` and `protection`. `event` and `patient` are as on
        the command line. `learner` may be a name or any scikit-learn estimator.

    Returns
    -------
    Result
        With the `recommendation`, the `metrics` as a DataFrame, and two fitted estimators: `model`, which is the one
        that is saved, and `recommended`, which is None if no model should be deployed. `run_id` is MLflow's.
        `predictions` has each row's risk when its site was left out, and is never written anywhere.

    Raises
    ------
    InputError
        If the table or a setting cannot be used.
    NoStableDistribution
        If nothing useful is stable. Its message has advice.

    Examples
    --------
    >>> from ispec_tasks import simulate_ward
    >>> table = simulate_ward(0, rows_per_site=400).training
    >>> results = run(table, target="y", site="site", mutable=["habit"], save="ispec", progress=False)
    >>> results.model.protection_, list(results.tables["models"])
    (1.0, ['model', 'training sites', 'a new site', 'worst new site'])
    """
    study = study_of(table, settings, keys)
    require_place(out, layouts.RUN, inputs := input_files(study))
    is_tracked = wants_tracking(track)
    with progress_if_long(progress), local_workers(study.compute, keep=True) as workers:
        pipeline = pipeline_of(study, workers, to_store=is_tracked or out is not None)
        results, result = run_to_a_result(pipeline, is_tracked=is_tracked)
        result.predictions = pipeline.predictions_of(results)
        if result.predictions is not None and study.attached.frame is not None and not study.makes_times:
            result.predictions.index = study.attached.frame.index
        return _saved(result, inputs, out)


def run_to_a_result(pipeline: Pipeline, *, is_tracked: bool) -> tuple[Results, Result]:
    results, run_id = _run_tracked(pipeline) if is_tracked else (_run_to_a_model(pipeline), None)
    estimators = {name: as_estimator(with_card(results, name)) for name in results.names_to_save}
    result = of_run(results).having(model=estimators[results.saved_name], run_id=run_id)
    return results, result.having(recommended=estimators.get(result.recommendation.model))


def _run_to_a_model(pipeline: Pipeline) -> Results:
    results = pipeline.run()
    if results.model is None:
        raise NoStableDistribution(results.why_nothing_is_stable)
    return results


def _run_tracked(pipeline: Pipeline) -> tuple[Results, str | None]:
    from ispec_tasks.tracking.recording import Recorder
    from ispec_tasks.tracking.runs import users_mlflow

    with users_mlflow() as active, Recorder(pipeline.study, pipeline.provenance, inside=active) as recorder:
        results = _run_to_a_model(pipeline)
        with _folder_to_log() as folder:
            recorder.log(results, write_run(results, folder))
        return results, recorder.run.run_id if recorder.run else None


def compare(
    variants: Iterable[Any] | Mapping[str, Any],
    table: Place | pd.DataFrame | None = None,
    out: Place | None = None,
    *,
    track: bool | None = None,
    settings: Sequence[str] = (),
    progress: bool = True,
    trusted: Collection[str] = (),
    **keys: Any,
) -> Result:
    """Which of several studies or models is best, or can the data not tell?

    Parameters
    ----------
    variants
        Two or more, as a list, or as a mapping from names. Studies are run on the same folds: each is a study file,
        what `discover` returned, or a dictionary of study keys for the `table`. Models are scored on the `table`: each
        is anything that `evaluate` takes.
    table
        A DataFrame, a file or a study file.
    out
        A folder for what `ispec compare` writes. By default nothing is written.
    track
        Whether to log to MLflow. By default, only inside an active run.
    settings
        Study settings as `--set` takes them, for every variant.
    progress
        Whether to say what is being done, once it has taken a few seconds.
    trusted
        The addresses of other people's MLflow models whose code may be run, and further types that a learner may hold.
    **keys
        Keys of a study file, for every variant.

    Returns
    -------
    Result
        With the `answer` in words, the name of the `best` or None, the `metrics` as a DataFrame, and the `settings`
        that differ. A gain is over the first variant.

    Raises
    ------
    InputError
        If they are of different outcomes or cohorts, or studies and models are mixed.

    Examples
    --------
    >>> from ispec_tasks import simulate_ward
    >>> table = simulate_ward(0, rows_per_site=400).training
    >>> variants = {"two features": {"features": ["v1", "v2"]}, "all": {}}
    >>> compare(variants, table, target="y", site="site", mutable=[], progress=False).answer
    "'all' is better."
    """
    named = name_variants(variants)
    with progress_if_long(progress):
        if all(map(is_a_study, named.values())):
            studies = {name: study_of_variant(name, given, table, settings, keys) for name, given in named.items()}
            inputs = [file for study in studies.values() for file in input_files(study)]
            require_place(out, layouts.COMPARISON, inputs)
            with local_workers(next(iter(studies.values())).compute, keep=True) as workers:
                result = compare_studies({name: pipeline_of(study, workers) for name, study in studies.items()})
        elif table is None or any(map(is_a_study, named.values())):
            raise InputError("Compare either studies, or else models with a table of patients to score them on.")
        else:
            models = {name: open_any(given, trusted) for name, given in named.items()}
            overrides = _overrides(settings, keys)
            inputs = [file for model in models.values() for file in inputs_of(model, table, overrides)]
            require_place(out, layouts.COMPARISON, inputs)
            result = compare_models(models, as_rows(table), overrides)
    if wants_tracking(track):
        from ispec_tasks.tracking.recording import log_comparison
        from ispec_tasks.tracking.runs import users_mlflow

        with users_mlflow() as active, _folder_to_log() as folder:
            result.run_id = log_comparison(result.ranking, result.save(folder), active).run_id
    return _saved(result, inputs, out)


def predict(
    model: Any,
    table: Place | pd.DataFrame,
    *,
    events: Any = None,
    at: Any = None,
    reasons: int = 0,
    settings: Sequence[str] = (),
    trusted: Collection[str] = (),
) -> pd.DataFrame:
    """The table that `ispec predict` writes: each row's risk, with its alert and its note.

    Parameters
    ----------
    model, table
        Anything that `evaluate` takes, and the stays to score.
    events
        The stays' raw events, as a table or a list of tables, for a model that was trained on such.
    at
        A time, or "now". Only those who are in by then are scored, and from no later event. Without it, an
        early-warning model replays each stay at its usual times.
    reasons
        How many of each row's main reasons to add.
    settings
        Study settings as `--set` takes them.
    trusted
        The addresses of other people's MLflow models whose code may be run, and further types that a learner may hold.

    Returns
    -------
    DataFrame
        Each row has the index that its stay has in the `table`.

    Raises
    ------
    InputError
        If an input is absent, or the risks would be wrong.

    Examples
    --------
    >>> from ispec_tasks import ISpecClassifier, simulate_ward
    >>> rows = simulate_ward(0).training
    >>> model = ISpecClassifier(mutable=[]).fit(rows[["v1", "v2"]], rows["y"])
    >>> list(predict(model, rows[:3], reasons=1))
    ['prediction', 'reason_1', 'push_1', 'why_1', 'note']
    """
    if not isinstance(reasons, int) or reasons < 0:
        raise InputError(f"'reasons' is how many to give for each row, such as 3, and not {reasons!r}.")
    stays = as_rows(table)
    tables = [] if events is None else events if isinstance(events, list | tuple) else [events]
    live = Live(stays, list(map(as_rows, tables)), at)
    scored = score_rows(open_any(model, trusted), live, as_list(settings), reasons)
    warn_of(scored.warnings, stacklevel=2)
    return scored.table.set_axis(table.index[scored.table.index]) if isinstance(table, pd.DataFrame) else scored.table


def check(
    model: Any,
    table: Place | pd.DataFrame,
    out: Place | None = None,
    *,
    date: str | None = None,
    settings: Sequence[str] = (),
    track: bool | None = None,
) -> Result:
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
    track
        Whether to log to MLflow, against the model's version. By default, if the model was opened from there, or
        inside an active run.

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
    opened, settings = open_model(model), as_list(settings)
    require_place(out, layouts.CHECK, inputs := inputs_of(opened, table, settings))
    with resting_on(opened.min_patients_for(as_rows(table), settings)):
        found = check_rows(opened, read_for_checking(opened, as_rows(table), settings, date))
        return _recorded(_saved(of_check(found, opened), inputs, out), opened, track)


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
    track: bool | None = None,
    trusted: Collection[str] = (),
    **keys: Any,
) -> Result:
    """Measure any model, as it stands, on new rows with outcomes.

    Parameters
    ----------
    model
        One that ispec trained, or anyone's: `"column:NAME"`, a formula file, an MLflow model or its address, a fitted
        estimator, or a function from a DataFrame to risks.
    table
        The new rows.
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
    track
        Whether to log to MLflow, against the model's version. By default, if the model was opened from there, or
        inside an active run.
    trusted
        The addresses of other people's MLflow models whose code may be run, and further types that a learner may hold.
    **keys
        Keys of a study file. A model that ispec did not train needs `target`, unless the table is a study file.

    Returns
    -------
    Result
        With the `metrics` as a DataFrame, any `alarms`, and `warnings` about the rows. Among its `tables`,
        `diagnosis` has the inputs that mean something else at a site, the worst first, and `causes` each site's losses.

    Raises
    ------
    InputError
        If the table lacks the outcome or an input, or the model gives something other than risks.

    Examples
    --------
    >>> from ispec_tasks import ISpecClassifier, simulate_ward
    >>> rows = simulate_ward(0).training
    >>> model = ISpecClassifier(mutable=[]).fit(rows[["v1", "v2"]], rows["y"])
    >>> evaluate(model, rows).warnings[0].cause[:42]
    'These include rows that trained the model,'
    >>> guess = lambda patients: patients["v1"].rank(pct=True) / 2
    >>> sorted(evaluate(guess, rows, target="y", site="site").sites) == sorted(set(rows["site"]))
    True
    """
    opened = open_any(model, trusted)
    if alerts is not None and not 0 < alerts < 1:
        raise InputError(f"'alerts' is the share of patients to flag, between 0 and 1, and not {alerts:g}. Try 0.1.")
    if threshold is not None and not 0 < threshold < 1:
        raise InputError(f"'threshold' is a risk between 0 and 1, and not {threshold:g}. For 10%, give 0.1.")
    named = {"baseline": baseline, "time.column": date}
    settings = [*(override(key, column) for key, column in named.items() if column), *_overrides(settings, keys)]
    require_place(out, layouts.EVALUATION, inputs := inputs_of(opened, table, settings))
    read = partial(read_to_judge, opened, as_rows(table), allow_faulty_inputs=True)
    with resting_on(opened.min_patients_for(as_rows(table), settings)):
        opened, cohort, findings = read(settings)
        if cohort.baseline is None and opened.record.baseline is not None:
            try:
                _, cohort, findings = read([override("baseline", opened.record.baseline.column), *settings])
            except InputError as error:
                findings.append(
                    Finding(f"It was not compared with the study's baseline. {error}", Kind.READING, Harm.NONE)
                )
        external = evaluate_external(opened, cohort, threshold, alerts, findings)
        return _recorded(_saved(of_validation(external, opened, summarise_cohort(cohort)), inputs, out), opened, track)


def adapt(
    model: Any, table: Place | pd.DataFrame, out: Place | None = None, *, seed: int = 0, settings: Sequence[str] = ()
) -> Result:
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
        With under 30 patients or `min_patients` of either outcome, if the outcome seems to be coded in reverse, or if
        the rows trained the model and flatter it.

    Examples
    --------
    >>> from ispec_tasks import ISpecClassifier, simulate_ward
    >>> rows = simulate_ward(0).training
    >>> model = ISpecClassifier(mutable=[]).fit(rows[["v1", "v2"]], rows["y"])
    >>> adapt(model, rows[:500]).gave_up
    ()
    """
    opened, settings = open_model(model), as_list(settings)
    require_place(out, layouts.MODEL, inputs := inputs_of(opened, table, settings))
    with resting_on(opened.min_patients_for(as_rows(table), settings)):
        cohort, findings = read_labelled(opened, as_rows(table), settings, every_feature=True)
        result = of_adaptation(adapt_model(opened, cohort, seed), findings)
    result.estimator = as_estimator(result.model)
    return _saved(result, inputs, out)


def recalibrate(
    model: Any,
    table: Place | pd.DataFrame,
    out: Place | None = None,
    *,
    slope: bool | None = None,
    settings: Sequence[str] = (),
    trusted: Collection[str] = (),
    **keys: Any,
) -> Result:
    """Fit any model's level, and perhaps its slope, to one site.

    Parameters
    ----------
    model, table
        Anything that `evaluate` takes, and the site's rows with their outcomes.
    out
        A folder for the new model. It cannot hold someone else's estimator or function.
    slope
        Whether to correct the slope too. By default, with 100 patients of each outcome.
    settings, trusted, **keys
        As for `evaluate`.

    Returns
    -------
    Result
        The new model, which `evaluate` and `compare` take as it is. So does `predict`.

    Raises
    ------
    InputError
        With under `min_patients` of either outcome, or if the outcome seems to be coded in reverse.

    Examples
    --------
    >>> from ispec_tasks import simulate_ward
    >>> rows = simulate_ward(0).training.assign(risk=0.01)
    >>> local = recalibrate("column:risk", rows, target="y")
    >>> bool(abs(predict(local, rows)["prediction"].mean() - rows["y"].mean()) < 0.01)
    True
    """
    opened, settings = open_any(model, trusted), _overrides(settings, keys)
    require_place(out, layouts.MODEL, inputs := inputs_of(opened, table, settings))
    with resting_on(opened.min_patients_for(as_rows(table), settings)):
        opened, cohort, findings = read_to_judge(opened, as_rows(table), settings)
        local = recalibration.recalibrate(opened, cohort, slope=slope)
    return _saved(of_recalibration(local, recalibration.describe_scope(cohort), findings), inputs, out)


def restrict(model: Model, without: Sequence[str], out: Path) -> Result:
    """Make the model that does without some inputs. In Python, that is the estimators' `without`."""
    require_place(out, layouts.MODEL, model.files)
    return _saved(of_restriction(restrict_model(model, without)), model.files, out)


def pool(folders: Iterable[Place], out: Place | None = None, *, track: bool | None = None) -> Result:
    """Join the folders that `evaluate` wrote at several hospitals, as if from all their rows.

    Parameters
    ----------
    folders
        One or more for each hospital.
    out
        A folder for `metrics.csv` and `report.html`.
    track
        Whether to log to MLflow, against the model's version. By default, only inside an active run.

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
    places = [Path(folders)] if isinstance(folders, str | PathLike) else list(map(Path, folders))
    inputs = [folder / name for folder in places for name in (SUMMARY_FILE, "metrics.csv", "report.html")]
    require_place(out, layouts.POOLED, inputs)
    return _recorded(_saved(of_validation(pool_folders(places)), inputs, out), None, track)


def _overrides(settings: Sequence[str], keys: Mapping[str, Any]) -> list[str]:
    return [*as_list(settings), *(override(key, value) for key, value in dotted_keys(keys))]


def _recorded(result: Result, model: RiskModel | None, track: bool | None) -> Result:
    """A model that was opened from MLflow gets its record there unasked."""
    result.having(run_id=None, is_from_mlflow=bool(model and model.logged))
    if wants_tracking(track) or (track is None and result.is_from_mlflow):
        from ispec_tasks.tracking.runs import users_mlflow
        from ispec_tasks.tracking.validations import log_validation

        with users_mlflow() as active, _folder_to_log() as folder:
            result.run_id = log_validation(result, result.save(folder), active).run_id
    return result


def _saved(result: Result, inputs: Sequence[Path], out: Place | None) -> Result:
    result.inputs = [path.resolve() for path in inputs]
    if out is not None:
        result.save(out)
    return result


def wants_tracking(track: bool | None) -> bool:
    """By default, inside an active run. Nobody who has not imported MLflow has one, and importing it takes seconds."""
    if track is not None:
        return track
    return "mlflow" in sys.modules and sys.modules["mlflow"].active_run() is not None


@contextlib.contextmanager
def _folder_to_log() -> Iterator[Path]:
    """A store that is lost only warns. An error would lose the results, which are in memory alone."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            yield Path(scratch, "results")
        except TrackingUnavailable as error:
            warnings.warn(f"{error} The results are complete, but were not logged.", stacklevel=5)

"""`compare` for Python. The command of the same name calls it too."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, InputError, Kind, as_finding, log, progress_if_long
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.loading import Prepared, Rows, input_files
from ispec_tasks.evaluation import (
    Ranking,
    Variant,
    cross_predict,
    forward_splits,
    latest_only,
    rank_variants,
    scored_by_all,
)
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.execution.workers import local_workers
from ispec_tasks.model.model import Model
from ispec_tasks.model.scoring import read_labelled
from ispec_tasks.new_site import as_rows, inputs_of, open_model
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.results import RECOMMENDED, summarise_cohort
from ispec_tasks.results.of_a_comparison import Compared
from ispec_tasks.results.of_studies import Discovered
from ispec_tasks.results.shape import Destination
from ispec_tasks.stability.settings import for_training
from ispec_tasks.stats import Integers, Protocol, Split
from ispec_tasks.studies import Place, has_active_run, only_warning_of_the_store, pipeline_of, study_of
from ispec_tasks.study import Study, as_list, dotted_keys, flatten, is_study_file, override, settings_of

_FOLDS_OF_PATIENTS = 5  # where there are neither sites nor periods


def compare(
    variants: Iterable[Any] | Mapping[str, Any],
    table: Place | pd.DataFrame | None = None,
    out: Place | None = None,
    *,
    track: bool | None = None,
    settings: Sequence[str] = (),
    progress: bool = True,
    **keys: Any,
) -> Compared:
    """Which of several studies or models is best, or can the data not tell?

    Parameters
    ----------
    variants
        Two or more, as a list, or as a mapping from names. Studies are run on the same folds: each is a study file,
        what `discover` returned, or a dictionary of study keys for the `table`. Models are scored on the `table`: each
        is a folder, `models:/NAME@champion`, a fitted estimator, or what `run` returned.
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
            studies = {name: _study(name, variant, table, settings, keys) for name, variant in named.items()}
            place = Destination.of(Compared, [file for study in studies.values() for file in input_files(study)], out)
            with local_workers(next(iter(studies.values())).compute, keep=True) as workers:
                pipelines = {name: pipeline_of(study, workers) for name, study in studies.items()}
                compared = compare_studies(pipelines)
        elif table is None or any(map(is_a_study, named.values())):
            raise InputError("Compare either studies, or else models with a table of patients to score them on.")
        else:
            models = {name: open_model(variant) for name, variant in named.items()}
            overrides = [*as_list(settings), *(override(key, value) for key, value in dotted_keys(keys))]
            inputs = [file for model in models.values() for file in inputs_of(model, table, overrides)]
            place = Destination.of(Compared, inputs, out)
            compared = compare_models(models, as_rows(table), overrides)
    if track or (track is None and has_active_run()):
        _log(compared)
    return place.save(compared)


def is_a_study(variant: Any) -> bool:
    is_a_file = isinstance(variant, str | os.PathLike) and is_study_file(Path(variant))
    return is_a_file or isinstance(variant, Study | Discovered | Mapping)


def name_variants(variants: Iterable[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Each goes by its file or folder, or by as much more of its path as tells them apart.

    >>> list(name_variants(["a.yaml", "b.yaml"])), list(name_variants(["old/model", "new/model", "models:/icu/3"]))
    (['a', 'b'], ['old', 'new', 'icu/3'])
    """
    given = [] if isinstance(variants, str | os.PathLike) else list(variants)
    if len(given) < 2:
        raise InputError("Name at least two studies or models to compare.")
    if isinstance(variants, Mapping):
        return {str(name): variant for name, variant in variants.items()}
    choices = [_names_for(variant, position) for position, variant in enumerate(given, start=1)]
    names = [
        next(name for rank, name in enumerate(ranked) if sum(other[rank] == name for other in choices) == 1)
        for ranked in choices
    ]
    if len(set(names)) < len(names):
        names = [ranked[-1] for ranked in choices]
    return dict(zip(names, given, strict=True))


def _names_for(variant: Any, position: int) -> list[str]:
    """Four, from the shortest to one that is surely its own."""
    if not isinstance(variant, str | os.PathLike):
        return [f"{'study' if is_a_study(variant) else 'model'} {position}"] * 4
    if str(variant).startswith(("models:/", "runs:/")):
        return [str(variant).partition(":/")[2]] * 3 + [f"{variant} ({position})"]
    path = Path(os.path.normpath(Path(variant).absolute()))
    return [path.stem if is_study_file(path) else path.name, path.parent.name, str(variant), f"{variant} ({position})"]


def _study(name: str, variant: Any, table: Any, settings: Sequence[str], keys: Mapping[str, Any]) -> Study:
    if isinstance(variant, Mapping) == (table is None):
        raise InputError(
            f"'{name}' is a study with data of its own, so leave out the table."
            if table is not None
            else f"'{name}' is only settings, so give the table that they are for."
        )
    if isinstance(variant, Mapping):
        return study_of(table, settings, {**keys, **variant})
    return study_of(variant, settings, keys)


def compare_studies(pipelines: Mapping[str, Pipeline]) -> Compared:
    """On the first one's folds, with every stage redone in each."""
    pipelines = {name: pipeline.with_habits() for name, pipeline in pipelines.items()}
    prepared = {name: pipeline.prepare() for name, pipeline in pipelines.items()}
    (first_name, first), leading = next(iter(prepared.items())), next(iter(pipelines.values()))
    for name in pipelines:
        prepared[name] = _in_the_order_of(first, prepared[name])
        _require_same_cohort(first_name, first, name, prepared[name])
    studies = {name: for_training(pipeline.study, prepared[name].cohort) for name, pipeline in pipelines.items()}

    protocol, splits = _folds(first.cohort, leading.study)
    log.info("Training %d variants on the same %d folds", len(pipelines), len(splits))
    waiting, variants = {}, []
    for name, study in studies.items():
        # A recommendation is made from these very folds, which would then flatter it.
        model = ISPEC if study.save in (RECOMMENDED, f"{study.protection}_protection") else study.save
        named = {f"{name}, fold {number}": split for number, split in enumerate(splits, start=1)}
        waiting[name] = cross_predict(prepared[name].cohort, study, named, leading.runner.workers, [model])
        tags = pipelines[name].provenance.tags()
        variants.append(Variant(name, settings_of(study, with_defaults=True), study.name, tags))

    predictions = {name: np.full(first.cohort.n_rows, np.nan) for name in studies}
    for name, wait in waiting.items():
        for fold in wait():
            (predictions[name][fold.split.test],) = fold.predictions.by_model.values()
    doubts = {name: _faults_of(name, prepared[name], pipeline.study) for name, pipeline in pipelines.items()}
    scored = scored_by_all(first.cohort, predictions)
    ranking = rank_variants(variants, protocol, scored)
    _require_sound_leader(ranking, doubts, "Correct that, or leave the column out.")
    warnings = tuple(doubt for of_one in doubts.values() for doubt in of_one)
    ranking = replace(ranking, warnings=warnings, simulated=leading.study.simulated)
    return Compared(ranking, summarise_cohort(scored.cohort))


def _faults_of(name: str, prepared: Prepared, study: Study) -> list[Finding]:
    """However well a habit tells the outcome, a model that is fully protected does not lean on it."""
    guarded = study.named_habits if study.protection == "full" else ()
    faults = [finding for finding in prepared.audit.findings if finding.harm is Harm.HIGH]
    faults = [finding for finding in faults if finding.kind is not Kind.LEAK or finding.column not in guarded]
    return [Finding(f"'{name}' rests on faulty data. {finding.cause}") for finding in faults]


def _require_sound_leader(ranking: Ranking, doubts: Mapping[str, Sequence[Finding]], remedy: str) -> None:
    """A variant that is flattered and still behind is behind. One that leads may owe it to that."""
    if of_the_leader := doubts.get(ranking.lead.leader):
        raise InputError(f"{of_the_leader[0].cause} So its lead means nothing. {remedy}")


def _folds(cohort: Cohort, study: Study) -> tuple[Protocol, list[Split]]:
    most = max(study.evaluation.max_folds, 2)
    if forwards := forward_splits(cohort, most):
        return Protocol.FORWARD, latest_only(cohort, forwards)
    if by_site := cohort.groups.site_folds(most):
        return Protocol.HELD_OUT_SITE, by_site
    return Protocol.FOLDS, cohort.groups.patient_folds(_FOLDS_OF_PATIENTS, study.seed)


def _in_the_order_of(first: Prepared, other: Prepared) -> Prepared:
    """Two queries may return the same patients in another order. Without ids, the order is all that pairs rows."""
    shared_ids = list(first.identifiers.columns.intersection(other.identifiers.columns))
    if not shared_ids or first.cohort.n_rows != other.cohort.n_rows:
        return other

    def sorting(prepared: Prepared) -> Integers:
        cohort = prepared.cohort.by_real_site()
        ids = [pd.factorize(prepared.identifiers[name].astype(str), sort=True)[0] for name in shared_ids]
        return np.lexsort([cohort.outcomes, cohort.site_codes, *ids])

    order = sorting(other)[np.argsort(sorting(first))]
    identifiers = other.identifiers.iloc[order].set_axis(first.identifiers.index)
    return replace(other, cohort=other.cohort.take(order), identifiers=identifiers)


def _require_same_cohort(first_name: str, first: Prepared, name: str, second: Prepared) -> None:
    pair, one, other = f"'{first_name}' and '{name}'", first.cohort.by_real_site(), second.cohort.by_real_site()
    same_rows = "Give both the same data, cohort rules, site and target, and without ids the same order of rows."
    if one.target != other.target or first.inputs.target.horizon != second.inputs.target.horizon:
        raise InputError(f"{pair} predict different outcomes, so neither can be the better. Give both the same target.")
    if one.n_rows != other.n_rows:
        raise InputError(f"{pair} have different cohorts, of {one.n_rows:,} and {other.n_rows:,} rows. {same_rows}")
    shared_ids = first.identifiers.columns.intersection(second.identifiers.columns)
    faults = {
        "outcomes": not np.array_equal(one.outcomes, other.outcomes),
        "sites": not np.array_equal(one.site_codes, other.site_codes),
        "patients": not first.identifiers[shared_ids].astype(str).equals(second.identifiers[shared_ids].astype(str)),
    }
    if differing := [what for what, differs in faults.items() if differs]:
        raise InputError(f"{pair} have different cohorts: their {' and '.join(differing)} differ. {same_rows}")


def compare_models(models: Mapping[str, Model], rows: Rows, overrides: Sequence[str] = ()) -> Compared:
    """As they stand, on the same rows."""
    first_name, first = next(iter(models.items()))
    for name, model in models.items():
        if model.outcome_definition != first.outcome_definition:
            raise InputError(
                f"'{first_name}' predicts {first.predicts} and '{name}' predicts {model.predicts}. Models of different "
                "outcomes cannot be compared."
            )
    cohorts, predictions, variants, flattered, warnings = {}, {}, [], {}, []
    for name, model in models.items():
        cohorts[name], findings = read_labelled(model, rows, overrides)
        if not np.array_equal(cohorts[name].outcomes, cohorts[first_name].outcomes):
            raise InputError(
                f"'{first_name}' and '{name}' keep different rows of this table. Evaluate each to see why."
            )
        predictions[name] = model.predict(cohorts[name].frame)
        variants.append(Variant(name, _settings_of_model(model), model.card.study, model.card.provenance))
        for finding in map(as_finding, findings):
            if finding.kind is Kind.SEEN_IN_TRAINING:
                cause = f"These include rows that trained '{name}', so the comparison flatters it."
                finding = replace(finding, cause=cause)
                flattered[name] = [finding]
            warnings.append(finding)
    with_sites = next((cohort for cohort in cohorts.values() if cohort.site), cohorts[first_name])
    scored = scored_by_all(with_sites, predictions)
    ranking = rank_variants(variants, Protocol.EXTERNAL, scored)
    _require_sound_leader(ranking, flattered, "Use patients whom none of the models has seen.")
    ranking = replace(ranking, warnings=tuple(dict.fromkeys(warnings)), simulated=first.simulated)
    return Compared(ranking, summarise_cohort(scored.cohort))


def _settings_of_model(model: Model) -> dict[str, str]:
    recorded = model.record.parameters if model.record else {}
    plain = {key: value for key, value in recorded.items() if isinstance(value, str | int | float)}
    plain.pop("estimator", None)
    described = {
        "learner": model.learner_name,
        "mutable": model.mutable,
        "protection": round(model.protection_level, 2),
        "inputs": list(model.input_names),
        "trained on": f"{model.training.n_rows:,} rows" if model.training else "",
        "fitted to one site": bool(model.adaptation or model.recalibration),
    }
    return dict(flatten(plain | described))


def _log(compared: Compared) -> None:
    from ispec_tasks.tracking import users_mlflow
    from ispec_tasks.tracking.recording import log_comparison

    with users_mlflow() as active, tempfile.TemporaryDirectory() as scratch, only_warning_of_the_store():
        compared.run_id = log_comparison(compared.details, compared.save(Path(scratch, "comparison")), active).run_id

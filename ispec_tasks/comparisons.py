"""Set studies side by side on the same folds, or models on the same rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, InputError, Kind, log, resting_on
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.loading import Prepared, Rows
from ispec_tasks.evaluation import (
    ISPEC,
    Ranking,
    Variant,
    cross_predict,
    forward_splits,
    latest_only,
    rank_variants,
    scored_by_all,
)
from ispec_tasks.model import ForeignModel, Model, RiskModel, read_to_judge, with_outcome_of
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.of_studies import of_comparison
from ispec_tasks.report.result import Result
from ispec_tasks.report.results import RECOMMENDED, summarise_cohort
from ispec_tasks.stability import for_training
from ispec_tasks.stats import Integers, Protocol, Split
from ispec_tasks.study import Study, flatten, settings_of

_FOLDS_OF_PATIENTS = 5  # where there are neither sites nor periods


def compare_studies(pipelines: Mapping[str, Pipeline]) -> Result:
    """On the first one's folds, with every stage redone in each. The largest `min_patients` holds for all."""
    with resting_on(*(pipeline.study.min_patients for pipeline in pipelines.values())):
        return _compare_studies(pipelines)


def _compare_studies(pipelines: Mapping[str, Pipeline]) -> Result:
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
    return of_comparison(ranking, summarise_cohort(scored.cohort))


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


def compare_models(models: Mapping[str, RiskModel], rows: Rows, overrides: Sequence[str] = ()) -> Result:
    """As they stand, on the rows for which all of them have a prediction."""
    models = _of_one_outcome(models)
    with resting_on(*(model.min_patients_for(rows, overrides) for model in models.values())):
        return _compare_models(models, rows, overrides)


def _compare_models(models: Mapping[str, RiskModel], rows: Rows, overrides: Sequence[str]) -> Result:
    first_name = next(iter(models))
    cohorts, predictions, variants, flattered, warnings = {}, {}, [], {}, []
    for name, given in models.items():
        model, cohorts[name], findings = read_to_judge(given, rows, overrides, with_unscored=True)
        if not np.array_equal(cohorts[name].outcomes, cohorts[first_name].outcomes):
            raise InputError(
                f"'{first_name}' and '{name}' keep different rows of this table. Evaluate each to see why."
            )
        predictions[name] = model.predict(cohorts[name].frame)
        variants.append(Variant(name, _settings_of_model(model), model.record.card.study, model.record.card.provenance))
        for finding in findings:
            if finding.kind is Kind.SEEN_IN_TRAINING:
                cause = f"These include rows that trained '{name}', so the comparison flatters it."
                finding = replace(finding, cause=cause)
                flattered[name] = [finding]
            warnings.append(finding)
    with_sites = next((cohort for cohort in cohorts.values() if cohort.site), cohorts[first_name])
    scored = scored_by_all(with_sites, predictions)
    ranking = rank_variants(variants, Protocol.EXTERNAL, scored)
    _require_sound_leader(ranking, flattered, "Use patients whom none of the models has seen.")
    simulated = any(model.record.simulated for model in models.values())
    ranking = replace(ranking, warnings=tuple(dict.fromkeys(warnings)), simulated=simulated)
    return of_comparison(ranking, summarise_cohort(scored.cohort))


def _of_one_outcome(models: Mapping[str, RiskModel]) -> dict[str, RiskModel]:
    """A model that knows no outcome takes that of the others."""
    unstated = {name: model for name, model in models.items() if isinstance(model, ForeignModel)}
    unstated = {name: model for name, model in unstated.items() if not model.knows_its_outcome}
    others = {name: model for name, model in models.items() if name not in unstated}
    if not others:
        return dict(models)
    first_name, first = next(iter(others.items()))
    for name, model in others.items():
        if model.outcome_definition != first.outcome_definition:
            raise InputError(
                f"'{first_name}' predicts {first.predicts} and '{name}' predicts {model.predicts}. Models of different "
                "outcomes cannot be compared."
            )
    inputs = first.reader if isinstance(first, Model) else first.inputs
    return {**models, **{name: with_outcome_of(model, inputs) for name, model in unstated.items()}}


def _settings_of_model(model: RiskModel) -> dict[str, str]:
    if not isinstance(model, Model):
        return dict(flatten({"formula": model.formula, "fitted to one site": bool(model.corrections)}))
    recorded = model.record.parameters
    plain = {key: value for key, value in recorded.items() if isinstance(value, str | int | float)}
    plain.pop("estimator", None)
    described = {
        "learner": model.learner_name,
        "mutable": model.mutable,
        "protection": round(model.protection_level, 2),
        "inputs": list(model.input_names),
        "trained on": f"{model.record.training.n_rows:,} rows" if model.record.training else "",
        "fitted to one site": bool(model.corrections),
    }
    return dict(flatten(plain | described))

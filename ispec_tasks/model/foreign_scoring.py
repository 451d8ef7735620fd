"""From raw rows to the predictions of a model that ispec did not train, and to a cohort that it can be judged on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, InputError, Kind, amount, did_you_mean, listed
from ispec_tasks.data.cohort import PREDICTED, Cohort
from ispec_tasks.data.frames import Values, fold, with_columns
from ispec_tasks.data.loading import Inputs, Live, Prepared, Rows, Stays, as_written, build_cohort, usable_features
from ispec_tasks.data.quality import Profile, is_vouched_for, profile_columns, screen_cohort
from ispec_tasks.model.black_box import BlackBox
from ispec_tasks.model.foreign import UNSTATED, ForeignModel
from ispec_tasks.model.foreign_faults import absent_levels, faults_between_sites, refuse_faults, require_same_units
from ispec_tasks.model.formula import Formula
from ispec_tasks.model.given_risks import as_risks, off_the_ends
from ispec_tasks.stats import Floats
from ispec_tasks.study import IN_MEMORY, Feature, Study, is_study_file, load_study, override

_STAND_IN = "(risk)"  # for the inputs of a model that names none, when patients who left follow-up are stood in for


def predict_foreign(model: ForeignModel, rows: Rows, overrides: Sequence[str]) -> tuple[Stays, Floats, list[Finding]]:
    """Every row, its prediction or NaN, and what is amiss."""
    model, stays, given, findings = _score(model, rows, overrides, with_outcome=False)
    refuse_faults(findings)
    if stays.study.makes_times and stays.predicted_at is not None:
        given, stays = given[~np.isnan(stays.predicted_at)], stays.due()
    if count := int(np.isnan(given).sum()):
        findings.append(Finding(f"{amount(count, 'row')} got no prediction.", Kind.EMPTY, count=count))
    if model.recalibration and model.is_binary:
        given, _ = off_the_ends(given)
    return stays, model.predict(pd.DataFrame({PREDICTED: given})), [*stays.findings, *findings]


def read_foreign(model: ForeignModel, rows: Rows, overrides: Sequence[str]) -> tuple[ForeignModel, Prepared]:
    """The model, which now knows its outcome, and a cohort that still has the rows with no prediction.

    Its features are the model's inputs. For a model that names none, they are the study's or the table's.
    """
    model, stays, given, findings = _score(model, rows, overrides, with_outcome=True)
    if model.is_binary:
        given, notes = off_the_ends(given)
        findings += notes
    values = {name: column for name, column in stays.values.items() if name != model.column}
    if isinstance(model.scorer, BlackBox) and (names := _without_roles(model.scorer.inputs, stays.study)):
        values = usable_features(stays, [name for name in names if name not in values]) | values
        values = {name: values[name] for name in names if name in values}
    read = values or {_STAND_IN: given}
    prepared = build_cohort(replace(stays, values=read, features=dict.fromkeys(read, Feature())))
    frame = prepared.frame.drop(columns=_STAND_IN, errors="ignore")
    cohort = replace(prepared.cohort, frame=with_columns(frame, {PREDICTED: given[prepared.rows]}))
    if not values:
        others = {name: column[prepared.rows] for name, column in usable_features(stays).items()}
        cohort = _with_other_columns(cohort, {name: others[name] for name in others if name not in stays.values})
    elif model.names_its_inputs:
        checked = model.scorer.levels if isinstance(model.scorer, Formula) else {}  # against those that it names
        features = {name: stays.features.get(name, Feature()) for name in values if name not in checked}
        findings += faults_between_sites(cohort, features)
    if not values and cohort.features:
        cause = f"The model names no inputs, so it was diagnosed by {listed(cohort.features)}. Choose with --features."
        findings.append(Finding(cause, harm=Harm.NONE))
    if not model.recalibration:
        model = model.with_record(profiles=_converted_profiles(model, cohort))
    return model, replace(prepared, cohort=cohort, audit=prepared.audit.with_findings(findings))


def _converted_profiles(model: ForeignModel, cohort: Cohort) -> dict[str, Profile]:
    """A recalibration remembers how the columns were converted, and so must remember what came of it."""
    if model.column:
        frame = cohort.frame.drop(columns=cohort.features).rename(columns={PREDICTED: model.column})
        cohort = replace(cohort, frame=frame)
    converted = [name for name, how in model.inputs.features.items() if _converts(how) and not is_vouched_for(how)]
    return profile_columns(cohort, [name for name in converted if name in cohort.frame])


def _with_other_columns(cohort: Cohort, columns: Mapping[str, Values]) -> Cohort:
    """But not those that leak the outcome, since every model would seem to neglect them."""
    whole = replace(cohort, frame=with_columns(cohort.frame, columns))
    findings = screen_cohort(whole)[1] if columns else []
    leaks = {finding.column for finding in findings if finding.kind in (Kind.LEAK, Kind.TIME)}
    return replace(whole, frame=whole.frame.drop(columns=[name for name in columns if name in leaks]))


def _score(
    model: ForeignModel, rows: Rows, overrides: Sequence[str], *, with_outcome: bool
) -> tuple[ForeignModel, Stays, Floats, list[Finding]]:
    """What it gives for each row, before any recalibration."""
    table = rows.stays if isinstance(rows, Live) else rows
    if isinstance(table, Study) or (isinstance(table, Path) and is_study_file(table)):
        stated = load_study(table, overrides)
    else:
        stated = load_study({"data": {"table": IN_MEMORY}, "target": model.inputs.target.column}, overrides)
    if with_outcome and stated.target.column == UNSTATED:
        raise InputError(
            "ispec did not train this model, so name the outcome's column with --target, and the site's with --site. "
            "In Python, pass target=... and site=...."
        )
    listed_features = [name for name in stated.features if stated.define(name).use]
    if isinstance(model.scorer, BlackBox) and not model.scorer.inputs:
        model = replace(model, scorer=replace(model.scorer, inputs=tuple(listed_features)))
    scorer = model.scorer
    names = [*scorer.inputs, *(listed_features if model.column and with_outcome else ())]
    outcome = {fold(name) for name in (stated.target.column, stated.target.time) if name}
    if leaks := [name for name in scorer.inputs if fold(name) in outcome]:
        raise InputError(f"{scorer.name} takes {listed(leaks)} as an input, but that is the outcome. Check both.")

    stays = _read(model, stated, _without_roles(names, stated), rows, overrides, with_outcome=with_outcome)
    assert stays.cells is not None
    known = [*stays.cells.names, *stays.values]
    if with_outcome and stated.site and stays.sites is None:
        raise InputError(stays.cells.describe_absence(stated.site.column, "the site"))
    if with_outcome and not model.knows_its_outcome:
        target = stays.study.target.model_copy(update={"type": "binary" if stays.is_binary else "continuous"})
        model = replace(model, inputs=_changed(Inputs.of(stays), target=target)).with_record(simulated=stated.simulated)

    findings: list[Finding] = []
    if isinstance(scorer, Formula):
        by_name = {fold(name): values for name, values in stays.columns.items()}
        _require_columns(model, [name for name in names if fold(name) not in by_name], known)
        columns = {name: stays.columns.get(name, by_name[fold(name)]) for name in scorer.inputs}
        findings += absent_levels(scorer, columns, stays.sites)
        given = scorer(columns, len(stays))
    else:
        _require_columns(model, [name for name in names if fold(name) not in map(fold, known)], known)
        if scorer.gives_classes and not model.is_binary:
            raise InputError(f"{scorer.name} gives risks, and {model.predicts} is continuous. Set 'target.above'.")
        names = names or [name for name in dict.fromkeys(known) if fold(name) not in outcome]
        frame = table if isinstance(table, pd.DataFrame) else None
        given = scorer(as_written(stays, names, frame, are_needed=bool(scorer.inputs)), stays.study.target)
    refuse_faults(
        found for found in stays.findings if found.column in scorer.inputs or found.column not in stays.values
    )
    risks = as_risks(model, np.where(np.isfinite(given), given, np.nan), stays)
    unstated = {name: profile for name, profile in model.record.profiles.items() if not _converts(stated.define(name))}
    require_same_units(unstated, {model.column: risks} if model.column else stays.values, stays.sites)
    return model, stays, risks, findings


def _converts(feature: Feature) -> bool:
    return bool(feature.times or feature.recorded_in)


def _read(
    model: ForeignModel, stated: Study, names: list[str], rows: Rows, overrides: Sequence[str], *, with_outcome: bool
) -> Stays:
    """A formula's inputs are read as features. A black box has its own ways, unless the study defines a column."""
    remembered, types = model.inputs.features, model.scorer.inputs if isinstance(model.scorer, Formula) else {}
    if isinstance(model.scorer, BlackBox):
        candidates = names or _without_roles([*stated.columns, *remembered], stated)
        names = [name for name in candidates if remembered.get(name, stated.define(name)) != Feature()]
    features = {name: remembered.get(name) or stated.define(name) for name in names}
    for name in features.keys() & types.keys():
        features[name] = features[name].model_copy(update={"type": types[name] or features[name].type, "use": True})
    changes: dict[str, Any] = {"features": features}
    if not remembered:  # so the study's windows are the model's
        changes |= stated.cohort.model_dump(include={"window_hours", "locf_max_age_hours"})
        changes |= {"looks_back": stated.looks_back, "predict_every_hours": stated.cohort.predict_every_hours}
    reader = _changed(model.inputs, **changes)
    return reader.read(rows, names, [*overrides, override("features", names)], with_outcome=with_outcome)


def with_outcome_of(model: ForeignModel, inputs: Inputs) -> ForeignModel:
    """It then reads the outcome and the cohort as another model does."""
    return replace(model, inputs=_changed(inputs, features={}, from_events=(), levels={}))


def _changed(inputs: Inputs, **changes: Any) -> Inputs:
    """Not a copy, which would bring along the study that is cached for tables."""
    return Inputs.model_construct(**(dict(inputs) | changes))


def _without_roles(names: Sequence[str], study: Study) -> list[str]:
    roles = (study.target.column, study.target.time, study.site_column, study.data.stay, study.data.patient)
    return [name for name in dict.fromkeys(names) if fold(name) not in map(fold, filter(None, roles))]


def _require_columns(model: ForeignModel, absent: Sequence[str], known: Sequence[str]) -> None:
    if not absent:
        return
    hint = did_you_mean(absent[0], known, otherwise=f"They have {listed(dict.fromkeys(known), most=30)}.")
    cause = f"{model.scorer.name} needs {listed(absent, most=30)}, which the data lack."
    if model.column:
        cause = f"The data have no column {listed(absent, most=30)}."
    elif isinstance(model.scorer, Formula):
        cause = f"{model.scorer.name} names {listed(absent, most=30)}, which is neither a column nor an earlier step."
    raise InputError(f"{cause} {hint} If a column has another name, say so with --set columns.NAME.from=COLUMN.")

"""Read new data as a model's own study read its data, and score it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.cohort.building import StayTable, build_cohort, build_stay_table
from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.dataset import Variable
from ispec_tasks.cohort.extract import Extract, read_extract
from ispec_tasks.cohort.frames import label_of
from ispec_tasks.cohort.quality.findings import Finding, Kind, worst_first
from ispec_tasks.cohort.reading.formats import open_source
from ispec_tasks.cohort.reading.problems import Problems
from ispec_tasks.cohort.reading.source import MemorySource, Source
from ispec_tasks.cohort.reading.table import Table
from ispec_tasks.cohort.readings import plausible_range
from ispec_tasks.cohort.stays import Purpose, read_stays
from ispec_tasks.common.errors import InputError
from ispec_tasks.common.notes import Note, Topic
from ispec_tasks.common.regression import Floats
from ispec_tasks.estimation.explanation import main_reasons
from ispec_tasks.estimation.model import Model
from ispec_tasks.study.checking import validate
from ispec_tasks.study.loading import apply_overrides, is_study_file, load_study, require_exists
from ispec_tasks.study.schema import Columns, Feature, FileForm, Study, Target

__all__ = ["Scored", "changed_definitions", "read_labelled", "score_file", "score_frame", "score_rows"]

SEEN_IN_TRAINING = Note(
    "These include rows that trained the model, so every figure flatters it. Use patients whom it has not seen.",
    Topic.SEEN_IN_TRAINING,
)


@dataclass(frozen=True, repr=False)
class Scored:
    table: pd.DataFrame
    warnings: tuple[str, ...]


def score_file(model: Model, path: Path, overrides: Sequence[str] = (), n_reasons: int = 0) -> Scored:
    """One row for each row of the table, or of a study's stays, in order.

    A stay that the study's cohort rules exclude is scored too, and `fails_rule` says why it may not apply.
    """
    stays = build_stay_table(_read(model, path, overrides, Purpose.SCORE))
    table = stays.identifiers.assign(prediction=model.predict(stays.frame))
    if n_reasons:
        table = pd.concat([table, main_reasons(model, stays.frame, n_reasons)], axis=1)
    if len(stays.audit.steps) > 1:
        table["fails_rule"] = stays.failed_rule
    return Scored(table, tuple(_findings(model, stays)))


def _findings(model: Model, stays: StayTable) -> list[Finding]:
    implausible = [
        Finding(
            f"{count:,} values of '{name}' are implausible, and count as missing.",
            Kind.EXTREME,
            column=name,
            count=count,
        )
        for name, by_site in stays.audit.implausible.items()
        for count in [sum(by_site.values())]
    ]
    return worst_first([*stays.audit.findings, *implausible, *model.inspect(stays.frame)])


def read_labelled(model: Model, path: Path, overrides: Sequence[str] = ()) -> tuple[Cohort, list[str]]:
    """A cohort with outcomes, for evaluating or recalibrating the model, and warnings about it."""
    prepared = build_cohort(_read(model, path, overrides, Purpose.EVALUATE))
    cohort = prepared.cohort
    if cohort.is_binary != model.is_binary:
        raise InputError(
            f"The model's target is {'binary' if model.is_binary else 'continuous'}, and '{cohort.target}' is not."
        )
    return cohort, [
        *_seen_before(model, cohort),
        *worst_first([*prepared.audit.findings, *model.inspect(cohort.frame)]),
    ]


def _seen_before(model: Model, cohort: Cohort) -> list[str]:
    if model.training is None or not model.training.overlaps(cohort, model.estimand.inputs):
        return []
    return [SEEN_IN_TRAINING]


def score_frame(model: Model, frame: pd.DataFrame) -> Floats:
    return np.asarray(score_rows(model, frame).table["prediction"], dtype=float)


def score_rows(model: Model, frame: pd.DataFrame) -> Scored:
    """Raw values in memory get the same cleaning, and so the same predictions and warnings, as in a file."""
    if len(frame) == 0:
        return Scored(pd.DataFrame({"prediction": np.zeros(0)}), ())
    arrays = [_as_arrow(column) for _, column in frame.items()]
    source = MemorySource("The table", pa.table(arrays, names=list(map(str, frame.columns))), FileForm())
    study = validate(Study, _table_settings(model), source="")
    stays = build_stay_table(_read_table(source, study, Purpose.SCORE, Problems()))
    return Scored(pd.DataFrame({"prediction": model.predict(stays.frame)}), tuple(_findings(model, stays)))


def changed_definitions(model: Model, features: dict[str, Feature], window_hours: float) -> list[str]:
    """The model's inputs that these features would compute in another way."""
    trained = _columns_of(model)

    def definition(feature: Feature, hours: float) -> object:
        return feature.summary, feature.saps, feature.carry_forward, hours

    both = [
        (name, trained.features[name], features[name])
        for name in model.estimand.inputs
        if name in features and name in trained.features
    ]
    return [
        name
        for name, old, new in both
        if old.summary and new.summary and definition(old, trained.window_hours) != definition(new, window_hours)
    ]


def _as_arrow(column: pd.Series) -> pa.Array:
    if pd.api.types.is_numeric_dtype(column):
        return pa.array(column.to_numpy(dtype=float, na_value=np.nan), from_pandas=True)
    return pa.array(column.astype(object).map(label_of, na_action="ignore"), pa.string(), from_pandas=True)


def _columns_of(model: Model) -> Columns:
    """A model that was fitted in Python has no study, and its columns are simply its variables."""
    if model.columns is not None:
        return model.columns
    is_labelled = model.is_binary and model.classes not in ((0, 1), (False, True))
    target = Target(column=model.estimand.target, event=(label_of(model.classes[1]),) if is_labelled else ())
    return Columns.model_validate({"target": target, "site": model.site})


def _read(model: Model, path: Path, overrides: Sequence[str], purpose: Purpose) -> Extract:
    if is_study_file(path):
        return _read_study(model, load_study(path, overrides), purpose)
    require_exists(path)
    settings = _table_settings(model)
    apply_overrides(settings, overrides)
    study = validate(Study, settings, source="")
    problems, columns = Problems(), _columns_of(model)
    expected = [name for key, feature in study.features.items() for name in (key, *feature.sources)]
    source = open_source(path, path.parent, study.data, [*expected, study.target.column], problems)
    # The study's identifiers are optional in a table: they are used if they are there.
    present = {role: name for role in ("stay", "patient") if (name := getattr(columns, role)) and source.find(name)}
    present |= study.data.model_dump(include={"stay", "patient"}, exclude_none=True)
    return _read_table(
        source, study.model_copy(update={"data": study.data.model_copy(update=present)}), purpose, problems
    )


def _read_table(source: Source, study: Study, purpose: Purpose, problems: Problems) -> Extract:
    study = study.with_columns_applied()
    table = Table(
        [source], problems, keep_blank_rows=purpose is Purpose.SCORE and not (study.data.stay or study.data.patient)
    )
    stays = read_stays(table, study, purpose, problems)
    problems.raise_if_any()
    return Extract(study, purpose, stays, {}, tuple(problems.warnings))


def _table_settings(model: Model) -> dict[str, Any]:
    """A table has a column for each input."""
    columns = _columns_of(model)
    features = {v.name: _feature_for(v, columns, stated=None).model_dump(exclude_defaults=True) for v in model.inputs}
    return {
        "data": {"table": "table", "missing": columns.missing, "unreadable": columns.unreadable},
        "target": columns.target.model_dump() | {"type": "binary" if model.is_binary else "continuous"},
        "site": columns.site and columns.site.model_dump(),
        "features": features,
        "subgroups": dict(columns.subgroups),
    }


def _feature_for(variable: Variable, columns: Columns, stated: Feature | None) -> Feature:
    """How to read an input. The model's own range and missing codes hold unless a new study states others."""
    trained = columns.features.get(variable.name, Feature())
    if trained.summary and (stated is None or stated.summary is None):
        # The summary is already made. A sum, a count or a ratio is on another scale than its readings.
        is_a_reading = trained.summary not in ("sum", "count", "trend") and not trained.fio2
        trained = (
            Feature(range=plausible_range(trained), missing=trained.missing, unit=trained.unit)
            if is_a_reading
            else Feature()
        )
    feature = stated or trained
    is_alike = bool(feature.summary) == bool(trained.summary)
    inherited = {
        key: getattr(feature, key) or getattr(trained, key) for key in ("range", "missing", "analyte", "recode", "part")
    }
    # The model's unit is the one that counts. A new study's own is what its values are converted from.
    if trained.unit and feature.unit and feature.unit != trained.unit and not feature.recorded_in:
        inherited["recorded_in"] = feature.unit
    inherited["unit"] = trained.unit or feature.unit
    kind = "category" if variable.levels else "number"
    return feature.model_copy(update={"type": kind, **(inherited if is_alike else {})})


def _with_chosen_features(model: Model, study: Study) -> Study:
    """The summaries that training chose are made again, in its window, whatever these events would suggest."""
    trained = _columns_of(model)
    if not trained.from_events or not study.has_events:
        return study.model_copy(update={"features_from_events": False})
    window = {"window_hours": trained.window_hours, "locf_max_age_hours": trained.locf_max_age_hours}
    for key in window.keys() & study.cohort.model_fields_set:
        if getattr(study.cohort, key) != window[key]:
            raise InputError(
                f"The model was trained with 'cohort.{key}: {window[key]}'. Use the same, or leave it out."
            )
    features = {name: trained.features[name] for name in trained.features if name not in study.planted} | study.features
    cohort = study.cohort.model_copy(update=window)
    return study.model_copy(update={"features": features, "features_from_events": False, "cohort": cohort})


def _read_study(model: Model, study: Study, purpose: Purpose) -> Extract:
    study = _with_chosen_features(model, study)
    if changed := changed_definitions(model, study.features, study.cohort.window_hours):
        raise InputError(
            f"The study summarises {', '.join(changed)} otherwise than the model's study did. Use the same "
            "'summary', 'saps' and 'window_hours'."
        )
    measured = [variable for variable in model.inputs if variable.name not in study.planted]
    if study.features:
        model.require_inputs([*study.features, *study.planted])
    columns = _columns_of(model)
    features = {
        v.name: _feature_for(v, columns, study.define(v.name) if v.name in study.features else None) for v in measured
    }
    data = study.data.model_copy(update={"missing": study.data.missing or columns.missing})
    # A planted variable is made from the outcome, so it cannot be had without one.
    effects = {
        habit: {name: effect for name, effect in moved.items() if name in features}
        for habit, moved in study.planted_effects.items()
    }
    needs_outcome = len(measured) < len(model.inputs) or any(effects.values())
    study = study.model_copy(update={"features": features, "data": data, "planted_effects": effects})
    study = study.model_copy(update={"subgroups": study.subgroups or columns.subgroups})
    extract = read_extract(study, Purpose.EVALUATE if needs_outcome else purpose)
    return extract if needs_outcome else replace(extract, study=extract.study.model_copy(update={"planted": {}}))

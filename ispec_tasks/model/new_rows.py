"""Read new data as a model's own study read its data: from a table, a study file with raw events, or a frame."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ispec_tasks.common import Finding, Harm, InputError, Kind, file_in_memory
from ispec_tasks.data.frames import label_of
from ispec_tasks.data.loading import Extract, Purpose, build_stay_table, plausible_range, read_extract, read_stays
from ispec_tasks.data.quality import is_vouched_for
from ispec_tasks.data.reading import Problems, Source, StayFiles, TextSource, as_source, as_table, open_source
from ispec_tasks.model.model import Model
from ispec_tasks.model.verdict import require_not_withheld
from ispec_tasks.stats import Floats, Patients
from ispec_tasks.study import (
    Columns,
    Feature,
    Study,
    Target,
    apply_overrides,
    is_study_file,
    load_study,
    override,
    require_exists,
    validate,
)

Rows: TypeAlias = Path | pd.DataFrame | bytes  # bytes are the contents of a CSV file
_INHERITED = ("range", "missing", "analyte", "recode", "part", "ticked")


@dataclass(frozen=True, repr=False)
class NewRows:
    frame: pd.DataFrame  # those of the model's features that the data have
    patients: Patients
    findings: Sequence[Finding]
    sites: pd.Series | None = None
    times: Floats | None = None  # in seconds
    features: Mapping[str, Feature] = field(default_factory=dict)  # how they were read


def read_for_checking(model: Model, rows: Rows, overrides: Sequence[str] = (), date: str | None = None) -> NewRows:
    """What scoring would refuse is let through where it can be, so that every fault is found at once."""
    require_not_withheld(model.verdict)
    lenient = [override("data.unreadable", "missing"), *([override("time.column", date)] if date else [])]
    study = load_study(rows, overrides) if isinstance(rows, Path) and is_study_file(rows) else None
    own_dates = study and (study.time.column if study.time else study.data.admitted)
    if date and study and study.has_events and (own_dates or "").casefold() != date.casefold():
        raise InputError("In a study with events, the periods follow 'time' or 'data.admitted'. Leave out the date.")
    extract = read_rows(model, rows, [*lenient, *overrides], Purpose.SCORE, every_feature=True, may_lack_inputs=True)
    table, stays = build_stay_table(extract), extract
    is_kept = (table.failed_rule == "").to_numpy()
    if not is_kept.any():
        raise InputError("No stay passes the study's cohort rules. Check them, and the columns that they use.")
    if date and stays.predicted_at is None:
        raise InputError(f"The data have no column '{date}'. Name the column of dates.")
    times = stays.predicted_at if extract.study.time else None if extract.study.data.time_unit else stays.admitted
    return NewRows(
        table.frame[is_kept].reset_index(drop=True),
        Patients(stays.people.codes[is_kept]),
        [*_refusals(model, rows, overrides, table.findings), *table.findings],
        None if stays.sites is None else stays.sites[is_kept],
        None if times is None else times[is_kept],
        extract.study.features,
    )


def _refusals(model: Model, rows: Rows, overrides: Sequence[str], findings: Sequence[Finding]) -> Iterator[Finding]:
    """Scoring is asked itself whether it would take the cells that were let through."""
    used = {name for own in model.input_names for name in (own, *model.feature(own).sources)}
    unread = [own.column for own in findings if own.kind is Kind.UNREADABLE]
    try:
        if unread:
            read_rows(model, rows, overrides, Purpose.SCORE, may_lack_inputs=True)
    except InputError as error:
        column = next((name for name in unread if name in used), model.input_names[0])
        yield Finding(f"'ispec predict' would refuse these rows. {error}", Kind.UNREADABLE, Harm.HIGH, column=column)


def read_rows(
    model: Model,
    rows: Rows,
    overrides: Sequence[str],
    purpose: Purpose,
    *,
    every_feature: bool = False,
    may_lack_inputs: bool = False,
) -> Extract:
    """With `every_feature`, also those that the model was offered and does not use, as far as the data have them."""
    names = list(dict.fromkeys([*model.input_names, *(model.profiles if every_feature else ())]))
    needed = () if may_lack_inputs else model.input_names
    if isinstance(rows, Path) and is_study_file(rows):
        return read_study(model, load_study(rows, overrides), purpose, names, needed)
    study, problems = _table_study(model, names, overrides), Problems()
    with _opened(rows, study, problems) as source:
        is_ordered = not isinstance(rows, Path) and purpose is Purpose.SCORE and not every_feature
        study = _fitted_to(source, study, model, needed, with_ids=not is_ordered)
        found = [name for name, own in study.features.items() if any(map(source.find, (name, *own.sources)))]
        if isinstance(rows, pd.DataFrame) and needed:
            model.require_inputs([*dict.fromkeys([*source.columns, *found])])
        has_ids = study.data.stay is not None or study.data.patient is not None
        table = StayFiles([source], problems, keep_blank_rows=purpose is Purpose.SCORE and not has_ids)
        stays = read_stays(table, study, purpose, problems, _levels_of(model))
        if absent := [name for name in needed if name not in found]:
            problems.add(model.remedy_for_absent(absent))
    problems.raise_if_any()
    return replace(stays, warnings=tuple(problems.warnings))


def _levels_of(model: Model) -> dict[str, tuple[str, ...]]:
    """A label such as 'N/A' may have been a level in the fit, and then stays one. A flag goes by its labels too."""
    flags = dict.fromkeys(_columns_of(model).flags, ("yes", "no"))
    return {variable.name: variable.levels or flags.get(variable.name, ()) for variable in model.inputs}


def _table_study(model: Model, names: Sequence[str], overrides: Sequence[str]) -> Study:
    """A table has a column for each feature."""
    columns, features = _columns_of(model), {name: _feature_for(model, name, stated=None) for name in names}
    settings: dict[str, Any] = {
        "data": {"table": "table", "missing": columns.missing, "unreadable": columns.unreadable},
        "target": columns.target.model_dump() | {"type": model.kind.name},
        "site": columns.site and columns.site.model_dump(),
        "subgroups": dict(columns.subgroups),
    }
    if columns.time and any(text.startswith("time.") for text in overrides):
        settings["time"] = columns.time.model_dump(include={"column", "months", "known_after_days"})
    if not overrides:
        return validate(Study, settings, source="").model_copy(update={"features": features})
    settings["features"] = {name: feature.model_dump(exclude_defaults=True) for name, feature in features.items()}
    apply_overrides(settings, overrides)
    return validate(Study, settings, source="").with_columns_applied()


def _fitted_to(source: Source, study: Study, model: Model, needed: Sequence[str], *, with_ids: bool) -> Study:
    """Rows in memory are told apart by their order, and need no ids."""
    # The study's identifiers are optional in a table: they are used if they are there.
    columns = _columns_of(model)
    ids = {role: name for role in ("stay", "patient") if (name := getattr(columns, role)) and source.find(name)}
    ids |= study.data.model_dump(include={"stay", "patient"}, exclude_none=True)
    present = {
        name: feature
        for name, feature in study.features.items()
        if name in needed or any(map(source.find, (name, *feature.sources)))
    }
    data = study.data.model_copy(update=ids if with_ids else {})
    # So is its time, but for follow-up that ends on a date.
    is_dated = columns.time is not None and (with_ids or study.target.time) and source.find(columns.time.column)
    time = study.time or (columns.time.model_copy(update={"period": None}) if columns.time and is_dated else None)
    return study.model_copy(update={"data": data, "features": present, "time": time})


@contextlib.contextmanager
def _opened(rows: Rows, study: Study, problems: Problems) -> Iterator[Source]:
    expected = [name for key, feature in study.features.items() for name in (key, *feature.sources)]
    expected.append(study.target.column)
    if isinstance(rows, pd.DataFrame):
        yield as_source(as_table(rows))
    elif isinstance(rows, bytes):
        with file_in_memory(rows) as path:
            yield TextSource(path, "The table", study.data, expected, problems)
    else:
        require_exists(rows)
        yield open_source(rows, rows.parent, study.data, expected, problems)


def changed_definitions(model: Model, features: dict[str, Feature], window_hours: float) -> list[str]:
    """The model's inputs that these features would compute in another way."""
    trained = _columns_of(model)

    def definition(feature: Feature, hours: float) -> object:
        return feature.summary, feature.saps, feature.carry_forward, hours

    both = [(name, model.feature(name), features[name]) for name in model.input_names if name in features]
    return [
        name
        for name, old, new in both
        if old.summary and new.summary and definition(old, trained.window_hours) != definition(new, window_hours)
    ]


def _columns_of(model: Model) -> Columns:
    """A model that was fitted in Python has no study, and its columns are simply its variables."""
    if model.columns is not None:
        return model.columns
    is_labelled = model.kind.has_classes and model.classes not in ((0, 1), (False, True))
    other, event = ((label_of(label),) for label in model.classes) if is_labelled else ((), ())
    target = Target(column=model.estimand.target, event=event, competing=other)
    return Columns.model_validate({"target": target, "site": model.site})


def _feature_for(model: Model, name: str, stated: Feature | None) -> Feature:
    """How to read a feature. The model's own range and missing codes hold unless a new study states others."""
    trained = model.feature(name)
    if trained.summary and (stated is None or stated.summary is None):
        # The summary is already made. A sum, a count or a ratio is on another scale than its readings.
        is_a_reading = trained.summary not in ("sum", "count", "trend") and not trained.fio2
        as_read = Feature(range=plausible_range(trained), missing=trained.missing, unit=trained.unit)
        trained = as_read if is_a_reading else Feature()
    # A word for the training sites' values is none for these.
    feature = stated or (trained.model_copy(update={"times": None}) if is_vouched_for(trained) else trained)
    inherited = {key: getattr(feature, key) or getattr(trained, key) for key in _INHERITED}
    # The model's unit is the one that counts. A new study's own is what its values are converted from.
    if trained.unit and feature.unit and feature.unit != trained.unit and not feature.recorded_in:
        inherited["recorded_in"] = feature.unit
    inherited["unit"] = trained.unit or feature.unit
    is_alike = bool(feature.summary) == bool(trained.summary)
    kind = "category" if model.is_category(name) else "number"
    return feature.model_copy(update={"type": kind, **(inherited if is_alike else {})})


def _with_chosen_features(model: Model, study: Study) -> Study:
    """The summaries that training chose are made again, in its window, whatever these events would suggest."""
    trained = _columns_of(model)
    if "locf_max_age_hours" not in study.cohort.model_fields_set:
        carried = {"locf_max_age_hours": trained.locf_max_age_hours}
        study = study.model_copy(update={"cohort": study.cohort.model_copy(update=carried)})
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


def read_study(model: Model, study: Study, purpose: Purpose, names: Sequence[str], needed: Sequence[str]) -> Extract:
    study = _with_chosen_features(model, study)
    if study.has_events and _columns_of(model).looks_back != study.looks_back:
        if _columns_of(model).looks_back:
            raise InputError("The model's window ends at each prediction's time. Name that column as 'time.column'.")
        raise InputError(
            "The model's window begins at admission, so its date is that of 'data.admitted'. Name that one."
        )
    if changed := changed_definitions(model, study.features, study.cohort.window_hours):
        raise InputError(
            f"The study summarises {', '.join(changed)} otherwise than the model's study did. Use the same "
            "'summary', 'saps' and 'window_hours'."
        )
    if study.features and needed:
        model.require_inputs([*study.features, *study.planted])
    measured = [name for name in names if name not in study.planted and (name in study.features or not study.features)]
    features = {
        name: _feature_for(model, name, study.define(name) if name in study.features else None) for name in measured
    }
    columns = _columns_of(model)
    # A planted variable is made from the outcome, so it cannot be had without one.
    effects = {
        habit: {name: effect for name, effect in moved.items() if name in features}
        for habit, moved in study.planted_effects.items()
    }
    needs_outcome = any(name in study.planted for name in names) or any(effects.values())
    changes = {
        "features": features,
        "data": study.data.model_copy(update={"missing": study.data.missing or columns.missing}),
        "planted_effects": effects,
        "subgroups": study.subgroups or columns.subgroups,
    }
    optional = [name for name in names if name not in needed]
    purpose = Purpose.EVALUATE if needs_outcome else purpose
    extract = read_extract(study.model_copy(update=changes), purpose, optional, levels=_levels_of(model))
    return extract if needs_outcome else replace(extract, study=extract.study.model_copy(update={"planted": {}}))

"""Type and validate the stays table: its keys, times, site, outcome and the features that are its columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.common import Kind
from ispec_tasks.data.frames import Values, as_category, fold
from ispec_tasks.data.loading.column_reader import ColumnReader, role_of
from ispec_tasks.data.loading.dates import check_times, length_of_follow_up, likely_start, without_false_dates
from ispec_tasks.data.loading.identifiers import settle_patients
from ispec_tasks.data.loading.readings import Channel, Collected
from ispec_tasks.data.loading.roles import PREDICTION_TIME, Purpose
from ispec_tasks.data.loading.timing import are_shifted
from ispec_tasks.data.reading import (
    SECONDS,
    Limits,
    Problems,
    StayFiles,
    are_empty,
    describe_zone_conflict,
    read_outcome,
    validation,
)
from ispec_tasks.stats import Floats, Integers, Mask, Patients
from ispec_tasks.study import Feature, Study

__all__ = ["Extract", "Purpose", "read_stays"]


@dataclass(frozen=True, repr=False)
class Extract:
    """The files, read and validated: the first of the data's three forms, before Cohort and EncodedCohort.

    It has one entry for each row of the stays table, in its order. What the study does not name is None.
    """

    study: Study  # with whatever its reader implies
    purpose: Purpose
    columns: Mapping[str, Values]  # the features
    is_binary: bool
    outcomes: Floats | None
    sites: pd.Series | None
    identifiers: pd.DataFrame  # as the file has them: the stay's, then the patient's
    stay_ids: pd.Series | None  # with the site, if each site numbers its own, as are the patient's
    patient_ids: pd.Series | None
    admitted: Floats | None  # in seconds, as is discharged
    discharged: Floats | None
    ages: Floats | None
    outcome_hours: Floats | None
    zones: frozenset[str]
    flags: tuple[str, ...]  # features that were written as yes and no
    implausible: Mapping[str, Integers]
    grouping: Mapping[str, pd.Series] = field(default_factory=dict)  # the subgroups' columns that are no features
    units: Mapping[str, str] = field(default_factory=dict)  # by feature, as the cells or the events state them
    predicted_at: Floats | None = None  # the study's `time`, or a MEDS label's prediction_time
    readings: Mapping[Channel, Collected] = field(default_factory=dict)
    from_events: tuple[str, ...] = ()  # the features that were chosen automatically, which the study now has too
    warnings: tuple[str, ...] = ()
    time_labels: pd.Series | None = None  # `predicted_at`, as the file has it
    follow_up: Floats | None = None  # until the event or the last contact, in the target's unit of time
    baseline: Floats | None = None
    weights: Floats | None = None
    offsets: frozenset[float] = frozenset()  # of the stays' clocks from UTC, in seconds
    is_empty: Mask | None = None  # when scoring: the rows with no value but their ids and site
    is_competing: Mask | None = None  # the rows whose follow-up ended with no chance of the event
    began: Floats | None = None  # the dates that put the stays in order, in seconds
    checkboxes: Mapping[str, Feature] = field(default_factory=dict)  # the features that were found to be such
    found_patient: str | None = None  # the column that was taken for the patient's id, if a study could name it so

    @property
    def is_in_order(self) -> bool:
        """Whether the study has a `time`, and it says which patients came later."""
        return self.study.time is not None and self.predicted_at is not None and self.began is not None

    def __len__(self) -> int:
        return len(self.identifiers)

    @cached_property
    def people(self) -> Patients:
        return Patients.of(None if self.patient_ids is None else pd.factorize(self.patient_ids)[0], len(self))


def read_stays(
    table: StayFiles,
    study: Study,
    purpose: Purpose,
    problems: Problems,
    levels: Mapping[str, Collection[str]] | None = None,
) -> Extract:
    """`levels` are the labels of each category that are taken exactly as they stand."""
    data, rules = study.data, study.cohort
    sites = _read_sites(table, study, purpose)
    if sites is not None and purpose is Purpose.TRAIN and sites.isna().all():
        problems.add(f"The site's column '{study.site_column}' is empty in every row. Fill it in, or name another.")
    may_repeat = study.looks_back or (study.time is not None and not data.events)
    found_patient, patient_scope = settle_patients(table, study, purpose, sites, problems)
    if found_patient:
        data = data.model_copy(update={"patient": found_patient})
        features = {name: own for name, own in study.features.items() if fold(name) != fold(found_patient)}
        study = study.model_copy(update={"data": data, "features": features})
    reader = ColumnReader(table, study, purpose, problems, sites, levels or {})
    scope = sites if data.ids == "per_site" else None
    reader.key("stay", data.stay, scope, unique=(purpose is Purpose.TRAIN or bool(data.events)) and not may_repeat)
    reader.patient(patient_scope, is_named=not found_patient)
    reader.time("admitted", data.admitted, codes=())  # 0 or -1 may well be a real start
    reader.time("discharged", data.discharged, codes=data.missing)
    if study.time and (purpose is not Purpose.SCORE or study.looks_back or table.find(study.time.column)):
        reader.date("predicted", study.time.column, "time")
    elif any(events.layout == "meds" for events in data.events) and table.find(PREDICTION_TIME):
        reader.date("predicted", PREDICTION_TIME, "data.events")
    if rules.min_age is not None:
        reader.age(rules.age, rules.min_age)
    if purpose is not Purpose.SCORE:
        reader.number("outcome hours", rules.outcome_hours, "cohort.outcome_hours")
        reader.end_of_follow_up()
        reader.baseline()

    outcome = None
    if purpose is not Purpose.SCORE and (column := table.require(study.target.column, "the target")):
        stated = study.define(study.target.column)
        missing = (*data.missing, *stated.missing)
        column = reader.rewrite(column, stated)
        outcome = read_outcome(column, study.target, missing, problems, reader.patients)
        reader.note_gaps(column, outcome.values, (*missing, *study.target.missing))
        codes = () if outcome.is_binary and outcome.above is None else (*missing, *study.target.missing)
        if not outcome.is_binary or outcome.above is not None:
            outcome = replace(outcome, values=reader.convert(column.name, stated, outcome.values))
        if outcome.above is not None or (not outcome.is_binary and purpose is Purpose.EVALUATE):
            outcome = replace(outcome, values=reader.without_codes(column.name, outcome.values, stated, codes))
        reader.add("outcome", column, pd.Series(outcome.values), validation.number_schema(Limits(codes)))
    names = reader.features()
    wanted = [] if purpose is Purpose.SCORE else study.subgroups
    grouping = [name for name in wanted if name not in (*names, *study.features) and reader.subgroup(name)]

    if sites is not None and sites.hasnans and (column := table.find(study.site_column or "")):
        reader.note_gaps(column, sites.array)
    for finding in reader.gaps.findings(study.site_column):
        problems.warn(finding)
    checked = reader.validate()
    frame, index = without_false_dates(reader.columns, study, purpose, problems), checked.frame.index

    def values(role: str) -> Floats | None:
        return frame[role].to_numpy() if role in frame else None

    outcomes = values("outcome")
    if outcome is not None and outcomes is not None and outcome.above is not None:
        outcomes = np.where(np.isnan(outcomes), np.nan, outcomes > outcome.above)
    unit = SECONDS[data.time_unit] if data.time_unit else 1.0
    admitted, discharged = (
        frame[role].to_numpy() * unit if role in frame else None for role in ("admitted", "discharged")
    )
    if admitted is not None and discharged is not None:
        problems.warn(
            "The discharge comes before the admission in {count:stay}. Check the times of admission and discharge.",
            int((discharged < admitted).sum()),
            kind=Kind.TIME,
            column=data.discharged,
        )
    if (conflict := describe_zone_conflict(reader.zones.kinds)) and not data.events:
        if rules.min_stay_hours or (study.target.horizon and SECONDS[study.target.time_unit] < SECONDS["days"]):
            problems.add(f"Some times {conflict}, and this study counts their hours. Write all of them one way.")
        problems.warn(f"Some times {conflict}. Those without one were read as UTC.", kind=Kind.TIME)
    check_times(frame, study, problems)
    began = values("predicted") if study.time else None if data.time_unit else admitted
    if began is None and outcomes is not None:
        began = likely_start(table, study)
    if began is not None and are_shifted(began):
        began = None
        if study.time and purpose is not Purpose.SCORE:
            problems.warn(
                f"The dates in '{study.time.column}' lie far in the future, as when each patient's are shifted for "
                "privacy. They cannot put the patients in order, so nothing is judged over time. For that, name a "
                "column with the real period as 'time'.",
                kind=Kind.TIME, column=study.time.column,
            )  # fmt: skip
    is_plain = patient_scope is None and found_patient and not reader.identifiers[found_patient].hasnans
    return Extract(
        study=study,
        purpose=purpose,
        columns={name: reader.feature_values(name) for name in names},
        is_binary=outcome is None or outcome.is_binary,
        outcomes=outcomes,
        sites=sites,
        identifiers=pd.DataFrame(reader.identifiers, index=index),
        stay_ids=frame.get("stay"),
        patient_ids=frame.get("patient", frame.get("stay") if may_repeat else None),
        admitted=admitted,
        discharged=discharged,
        ages=values("age"),
        outcome_hours=values("outcome hours"),
        zones=frozenset(reader.zones.kinds),
        offsets=frozenset(reader.zones.offsets),
        flags=tuple(reader.flags),
        implausible={
            name: checked.implausible[role_of(name)] for name in names if role_of(name) in checked.implausible
        },
        grouping={name: frame[f"subgroup {name}"] for name in grouping},
        units=reader.units,
        predicted_at=values("predicted"),
        time_labels=reader.time_labels,
        follow_up=length_of_follow_up(frame, study, problems),
        baseline=values("baseline"),
        is_competing=None if outcome is None else outcome.is_competing,
        began=began,
        checkboxes=reader.checkboxes,
        found_patient=found_patient if is_plain else None,
        is_empty=_empty_rows(table, study, list(map(reader.feature_values, names)))
        if purpose is Purpose.SCORE
        else None,
    )


def _empty_rows(table: StayFiles, study: Study, features: Sequence[Values]) -> Mask | None:
    """A lone column's gap is just a gap, and a stay's values may all lie in its events."""
    if study.has_events or (features and not pd.isna(features[0]).any()):
        return None
    roles = {fold(name) for name in (study.data.stay, study.data.patient, study.site_column) if name}
    others = [name for name in table.names if fold(name) not in roles]
    if len(others) < 2:
        return None
    is_empty = np.all([np.ones(table.n_rows, dtype=bool), *map(pd.isna, features)], axis=0)
    for source_name in others if is_empty.any() else ():
        if column := table.find(source_name):
            is_empty &= are_empty(column.text())
    return np.asarray(is_empty)


def _read_sites(table: StayFiles, study: Study, purpose: Purpose) -> pd.Series | None:
    if study.site is None:
        return None
    if study.data.site_tables:
        return as_category(pd.Series(np.repeat(list(study.data.site_tables), table.rows_by_source)))
    name = study.site.column
    column = table.require(name, "the site") if purpose is Purpose.TRAIN else table.find(name)
    return None if column is None else column.labels(names=study.site.names)

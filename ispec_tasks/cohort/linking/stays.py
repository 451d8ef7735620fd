"""Type and validate the stays table: its keys, times, site, outcome and the features that are its columns."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property

import numpy as np
import pandas as pd
import pandera.pandas as pandera
import pyarrow as pa

from ispec_tasks.cells import validation
from ispec_tasks.cells.column_types import count_repeated_patients, describe_unsuitable, type_column
from ispec_tasks.cells.conversions import Conversion, Converter, rewrite_cells
from ispec_tasks.cells.gaps import SpeltGaps, are_empty, find_ticked_or_blank
from ispec_tasks.cells.ids import check_ids
from ispec_tasks.cells.labels import as_flags
from ispec_tasks.cells.numbers import SECONDS, Numbers
from ispec_tasks.cells.outcome import read_outcome
from ispec_tasks.cells.periods import as_first_days
from ispec_tasks.cells.table import RawColumn, StayFiles
from ispec_tasks.cells.times import DAY, Zones, describe_zone_conflict
from ispec_tasks.cells.validation import Limits
from ispec_tasks.cohort.features.readings import Channel, Collected
from ispec_tasks.cohort.linking.identifiers import describe_shared_ids, within_sites
from ispec_tasks.cohort.quality.codings import numbers_as_labels
from ispec_tasks.cohort.quality.timing import find_placeholders
from ispec_tasks.common.findings import Kind, setting_line
from ispec_tasks.common.frames import Values, as_category, fold, is_category
from ispec_tasks.common.limits import MAX_VARIABLES
from ispec_tasks.sources.problems import Problems
from ispec_tasks.sources.source import tidy_label
from ispec_tasks.statistics.disclosure import Patients
from ispec_tasks.statistics.regression import Floats, Integers, Mask
from ispec_tasks.study.schema import Feature, Study

_PREDICTION_TIME = "prediction_time"  # as MEDS names it in a label file


class Purpose(Enum):
    TRAIN = "needs the outcome and the site"
    EVALUATE = "needs the outcome"
    SCORE = "needs neither"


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
    reader = _ColumnReader(table, study, purpose, problems, sites, levels or {})
    may_repeat = study.looks_back or (study.time is not None and not data.events)
    scope = sites if data.ids == "per_site" else None
    reader.key("stay", data.stay, scope, unique=(purpose is Purpose.TRAIN or bool(data.events)) and not may_repeat)
    reader.key("patient", data.patient, scope, unique=False)
    reader.time("admitted", data.admitted, codes=())  # 0 or -1 may well be a real start
    reader.time("discharged", data.discharged, codes=data.missing)
    if study.time and (purpose is not Purpose.SCORE or study.looks_back or table.find(study.time.column)):
        reader.date("predicted", study.time.column, "time")
    elif any(events.layout == "meds" for events in data.events) and table.find(_PREDICTION_TIME):
        reader.date("predicted", _PREDICTION_TIME, "data.events")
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
        reader.add("outcome", column, pd.Series(outcome.values), validation.number_schema(Limits(codes)))
    names = reader.features()
    wanted = [] if purpose is Purpose.SCORE else study.subgroups
    grouping = [name for name in wanted if name not in (*names, *study.features) and reader.subgroup(name)]

    if sites is not None and sites.hasnans and (column := table.find(study.site_column or "")):
        reader.note_gaps(column, sites.array)
    for finding in reader.gaps.findings(study.site_column):
        problems.warn(finding)
    checked = reader.validate()
    frame, index = reader.columns, checked.frame.index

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
            "{count} stays end before they begin. Check the times of admission and discharge.",
            int((discharged < admitted).sum()),
            kind=Kind.TIME,
            column=data.discharged,
        )
    if (conflict := describe_zone_conflict(reader.zones.kinds)) and not data.events:
        problems.warn(f"Some times {conflict}. Those without one were read as UTC.", kind=Kind.TIME)
    for name, seconds in ((data.admitted, admitted), (data.discharged, discharged)):
        if name and seconds is not None and not data.time_unit:
            for finding in find_placeholders(name, seconds, data.missing):
                problems.warn(finding)
    _check_times(frame, study, problems)
    if data.ids is None and sites is not None and "patient" in frame:
        for doubt in describe_shared_ids(frame["patient"], sites):
            problems.warn(doubt, kind=Kind.ID, column=data.patient)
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
            name: checked.implausible[_role_of(name)] for name in names if _role_of(name) in checked.implausible
        },
        grouping={name: frame[f"subgroup {name}"] for name in grouping},
        units=reader.units,
        predicted_at=values("predicted"),
        time_labels=reader.time_labels,
        follow_up=_length_of_follow_up(frame, study, problems),
        baseline=values("baseline"),
        is_empty=_empty_rows(table, study, list(map(reader.feature_values, names)))
        if purpose is Purpose.SCORE
        else None,
    )


def _check_times(frame: Mapping[str, pd.Series], study: Study, problems: Problems) -> None:
    if study.time is None or "predicted" not in frame:
        return
    for finding in find_placeholders(study.time.column, frame["predicted"].to_numpy(), study.data.missing):
        problems.warn(finding)
    if "stay" in frame and (count := int(pd.concat([frame["stay"], frame["predicted"]], axis=1).duplicated().sum())):
        message = "{count} rows repeat an earlier row's stay and time. Check the join that made the table."
        problems.warn(message, count, kind=Kind.ID, column=study.data.stay)


def _length_of_follow_up(frame: Mapping[str, pd.Series], study: Study, problems: Problems) -> Floats | None:
    target, lengths = study.target, frame.get("follow-up")
    if "end of follow-up" in frame:
        start = frame.get("predicted", None if study.data.time_unit else frame.get("admitted"))
        if start is None:
            problems.add(f"'{target.time}' holds dates, so name the date that follow-up starts, as 'time.column'.")
            return None
        # A date without a clock is some time on that day, and so not before a start on the same day.
        seconds = frame["end of follow-up"] - start
        lengths = seconds.mask((seconds < 0) & (seconds > -DAY), 0) / SECONDS[target.time_unit]
    if lengths is None:
        return None
    message = f"{{count}} stays end their follow-up before it begins, by '{target.time}', and were left out."
    problems.warn(message, int((lengths < 0).sum()), kind=Kind.TIME, column=target.time)
    return np.asarray(lengths.mask(lengths < 0))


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


def _role_of(feature: str) -> str:
    return f"feature {feature}"


def _read_sites(table: StayFiles, study: Study, purpose: Purpose) -> pd.Series | None:
    if study.site is None:
        return None
    if study.data.site_tables:
        return as_category(pd.Series(np.repeat(list(study.data.site_tables), table.rows_by_source)))
    name = study.site.column
    column = table.require(name, "the site") if purpose is Purpose.TRAIN else table.find(name)
    return None if column is None else column.labels(names=study.site.names)


class _ColumnReader:
    """Gathers typed columns and their schemas, each under the role that it plays, to validate them together."""

    def __init__(
        self,
        table: StayFiles,
        study: Study,
        purpose: Purpose,
        problems: Problems,
        sites: pd.Series | None,
        levels: Mapping[str, Collection[str]],
    ) -> None:
        self._levels = levels
        self._sites = None if sites is None else sites.array
        self.units: dict[str, str] = {}
        self._table, self._study, self._purpose, self._problems = table, study, purpose, problems
        self._raw: dict[str, RawColumn] = {}
        self._typed: dict[str, pd.Series] = {}
        self._schemas: dict[str, pandera.Column] = {}
        self.columns: Mapping[str, pd.Series] = {}  # by role, once they are validated
        self._sound: dict[str, Values] = {}  # the features in which a schema would find nothing
        self._repeats: dict[str, int] = {}  # of the columns that were left out as ids
        self.zones, self.gaps = Zones(), SpeltGaps()
        self.flags: list[str] = []
        self.identifiers: dict[str, pd.Series] = {}
        self.time_labels: pd.Series | None = None

    @property
    def patients(self) -> Patients:
        ids = self._typed.get("patient")
        return Patients.of(None if ids is None else pd.factorize(ids, use_na_sentinel=False)[0], self._table.n_rows)

    def add(self, role: str, column: RawColumn, values: pd.Series, schema: pandera.Column | None) -> None:
        self._raw[role], self._typed[role] = column, values
        if schema is not None:
            self._schemas[role] = schema

    def key(self, role: str, name: str | None, sites: pd.Series | None, *, unique: bool) -> None:
        if name and (column := self._table.require(self._table.spelling_of(name), f"data.{role}")):
            ids = self.identifiers[name] = column.coded().identifiers()
            check_ids(
                name,
                ids,
                self._problems,
                must_be_right=self._purpose is not Purpose.SCORE or bool(self._study.data.events),
            )
            keys = ids if sites is None else pd.Series(within_sites(pa.array(ids), sites), dtype="str")
            self.add(role, column, keys, validation.key_schema(unique=unique))

    def age(self, name: str, least: float) -> None:
        """As any feature that reads the same column is."""
        if column := self._table.require(name, "cohort.age"):
            readers = (
                key for key, own in self._study.features.items() if fold(name) in map(fold, own.sources or [key])
            )
            stated = self._study.define(next(readers, name))
            missing = (*self._study.data.missing, *stated.missing)
            numbers = self.rewrite(column, stated).numbers(missing)
            ends = [numbers.values] if numbers.extents is None else [numbers.values, *numbers.extents.T]
            values, *bounds = (self.convert(name, stated, own) for own in ends)
            ages = Numbers(values, np.column_stack(bounds) if bounds else None).beside(math.nextafter(least, -math.inf))
            self.add("age", column, pd.Series(ages), validation.number_schema(Limits(missing)))

    def number(self, role: str, name: str | None, setting: str) -> None:
        if name and (column := self._table.require(name, setting)):
            self._add_numbers(role, column, self._study.define(name))

    def _add_numbers(self, role: str, column: RawColumn, stated: Feature) -> None:
        missing = (*self._study.data.missing, *stated.missing)
        numbers = self.convert(column.name, stated, self.rewrite(column, stated).numbers(missing).values)
        self.add(role, column, pd.Series(numbers), validation.number_schema(Limits(missing)))

    def time(self, role: str, name: str | None, *, codes: tuple[str, ...]) -> None:
        """`codes` are the numbers that mean missing."""
        data = self._study.data
        if not name or not (column := self._table.require(name, f"data.{role}")):
            return
        if data.time_unit:
            numbers = column.numbers(data.missing, data.time_unit)
            self.add(role, column, pd.Series(numbers.values), validation.number_schema(Limits(codes)))
        else:
            time_columns = [other for other in (data.admitted, data.discharged) if other]
            seconds = column.times(time_columns, self.zones, data.missing, self._problems)
            self.add(role, column, pd.Series(seconds), validation.time_schema())

    def date(self, role: str, name: str, setting: str) -> None:
        if not (column := self._table.require(name, setting)):
            return
        if role == "predicted":
            self.time_labels = pd.Series(column.text(), dtype="str", name=name)
        cells, time = column.text(), self._study.time
        if not (first_days := as_first_days(cells, (time and time.months) or ())).equals(cells):
            column = column.rewritten(lambda _: first_days)
        data = self._study.data
        dated = [name, *(own for own in (data.admitted, data.discharged) if own and not data.time_unit)]
        seconds = column.times(dated, self.zones, data.missing, self._problems)
        self.add(
            role,
            column,
            pd.Series(seconds),
            validation.time_schema("not a date. Write it as 2022-03-31, or give the months' names as 'time.months'."),
        )

    def end_of_follow_up(self) -> None:
        """A duration, or else a date."""
        name, missing = self._study.target.time, self._study.data.missing
        if name and (column := self._table.require(name, "target.time")):
            numbers = column.numbers(missing, self._study.target.time_unit).values
            if np.isinf(numbers).sum() > np.isfinite(numbers).sum():
                self.date("end of follow-up", name, "target.time")
            else:
                self.add("follow-up", column, pd.Series(numbers), validation.number_schema(Limits(missing)))

    def baseline(self) -> None:
        name = self._study.baseline
        if not name or not (column := self._table.require(name, "baseline")):
            return
        stated = self._study.define(name)
        missing, column = (*self._study.data.missing, *stated.missing), self.rewrite(column, stated)
        flags = as_flags(column.labels(missing))
        numbers = column.numbers(missing).values if flags is None else flags
        if np.isinf(numbers).sum() > np.isfinite(numbers).sum():
            self._problems.add(
                f"The baseline '{name}' holds text. It must be points or risks, so map its labels to numbers with "
                f"'columns.{name}.recode'."
            )
        else:
            self.add("baseline", column, pd.Series(numbers), validation.number_schema(Limits(missing, stated.range)))

    def subgroup(self, name: str) -> bool:
        """A new site's table may lack the column, and then has no such subgroups."""
        is_needed = self._purpose is Purpose.TRAIN
        column = self._table.require(name, "subgroups") if is_needed else self._table.find(name)
        stated = self._study.define(name)
        if column and self._study.subgroups[name]:
            self._add_numbers(f"subgroup {name}", column, stated)
        elif column:
            labels = self.rewrite(column, stated).labels((*self._study.data.missing, *stated.missing))
            self.add(f"subgroup {name}", column, labels, validation.category_schema())
        return column is not None

    def features(self) -> list[str]:
        """The study's features that are columns. In training, listing none means all without another role."""
        takes_all = not self._study.features and self._purpose is Purpose.TRAIN
        listed = {name: feature for name, feature in self._study.features.items() if feature.summary is None}
        features = {name: self._study.define(name) for name in self._spare_columns()} if takes_all else listed
        # A saved model may well have today's score among its inputs, but none is trained on it.
        baseline = fold(self._study.baseline or "") if self._purpose is Purpose.TRAIN else None
        features = {name: feature for name, feature in features.items() if feature.use and fold(name) != baseline}
        if len(features) > MAX_VARIABLES:
            self._problems.add(
                f"There are {len(features):,} variables; the limit is {MAX_VARIABLES}. Choose some with --features."
            )
            return []
        names = [name for name, feature in features.items() if self._feature(name, feature, is_listed=name in listed)]
        if self._study.data.patient is None and self._repeats:
            name = max(self._repeats, key=self._repeats.__getitem__)  # a patient's id repeats more than a visit's
            self._problems.warn(
                f"'{name}' looks like the patient's id, and repeats in {{count}} rows. Unless it is named, one "
                "patient can both train and test a model.",
                self._repeats[name], kind=Kind.ID, column=name, remedy=setting_line("data.patient", name),
            )  # fmt: skip
        return names

    def feature_values(self, name: str) -> Values:
        """Once they are validated."""
        return self._sound[name] if name in self._sound else self.columns[_role_of(name)].values

    def _spare_columns(self) -> list[str]:
        study, data = self._study, self._study.data
        roles = [study.target.column, study.site_column, data.stay, data.patient, data.admitted, data.discharged]
        roles += [self._table.spelling_of(name) for name in (data.stay, data.patient) if name]
        roles.append(_PREDICTION_TIME if "predicted" in self._typed else None)
        roles += [study.baseline, study.target.time, study.time.column if study.time else None]
        roles += [study.cohort.outcome_hours, *(join.key for join in data.join)]
        exact = set(self._table.names)
        taken = {fold(name) for name in roles if name and name not in exact}
        # A variable that the study names elsewhere keeps the study's spelling.
        untidy = [name for name in study.columns if tidy_label(name) != name]
        spellings = {fold(name): name for name in (*untidy, *study.named_variables)}
        return [
            spelling if (spelling := spellings.get(fold(name), name)) not in exact else name
            for name in self._table.names
            if name not in roles and fold(name) not in taken
        ]

    def _feature(self, name: str, feature: Feature, *, is_listed: bool) -> bool:
        source = feature.sources[0] if feature.sources else name
        column = self._table.find(source) or self._table.find(name)
        if column is None:
            self._table.require(source, "the features")
            return False
        if column.name != source and self._purpose is Purpose.TRAIN:
            absence = self._table.describe_absence(source, "the features")
            self._problems.warn(f"{absence} Its column '{name}' was used instead.")
        missing = (*self._study.data.missing, *feature.missing)
        is_number = feature.range or feature.unit or feature.times or feature.part or feature.unreadable == "missing"
        declared = feature.type or ("number" if is_number else None)
        levels = self._levels.get(name, ())
        column = self.rewrite(column.spelt_as(levels), feature)
        typed = type_column(column, declared, missing, self._problems, levels)
        values = typed.values
        if typed.is_flag:
            self.flags.append(name)
        if feature.type is None and (reason := describe_unsuitable(name, pd.Series(values, copy=False))):
            labels = list(values.categories) if isinstance(values, pd.Categorical) else []
            if labels and (found := next(numbers_as_labels(name, labels), None)):
                self._problems.warn(found)
                return False
            if not is_listed or is_category(values):
                self._problems.warn(
                    f"'{name}' {reason}, and was left out. To use it, give it a 'type' under 'features'. If it "
                    "identifies patients who repeat, name it with --patient or 'data.patient'.",
                    column=name,
                )
                self._repeats[name] = count_repeated_patients(name, pd.Series(values))
                return False
            self._problems.warn(
                f"'{name}' {reason}. If it is one, remove it from the features.", kind=Kind.ID, column=name
            )
        self.note_gaps(column, values, missing)
        if self._purpose is Purpose.TRAIN:
            for finding in find_ticked_or_blank(name, values, column.text()):
                self._problems.warn(finding)
        limits = Limits(missing, feature.range)
        if not is_category(values):
            values = self.convert(name, feature, values, typed.units)
        if is_category(values) or limits.admit(values):
            self._sound[name] = values
            return True
        advice = " If one site spells its codes out, map them with 'recode'. Of a pair such as 120/80, take a 'part'."
        advice += "" if declared else " If the column is a category, give it 'type: category'."
        tolerant = (feature.unreadable or self._study.data.unreadable) == "missing"
        schema = validation.number_schema(limits, tolerant=tolerant, advice=advice)
        self.add(_role_of(name), column, pd.Series(values), schema)
        return True

    def note_gaps(self, column: RawColumn, values: Values, stated: Collection[str] = ()) -> None:
        for piece in column.pieces:
            for finding in piece.source.findings.get(piece.source.find(column.name) or "", ()):
                self._problems.warn(finding)
        if column.has_text and (is_gap := np.asarray(pd.isna(values))).any():
            self.gaps.count(column.name, column.text(), is_gap, stated)

    def rewrite(self, column: RawColumn, feature: Feature) -> RawColumn:
        if not (feature.recode or feature.recode_at or feature.part):
            return column
        column = column.spelt_as([*feature.recode, *(key for own in feature.recode_at.values() for key in own)])
        return column.rewritten(lambda cells: rewrite_cells(cells, feature, self._sites))

    def convert(self, name: str, feature: Feature, values: Floats, units: pd.Categorical | None = None) -> Floats:
        converter = Converter(name, Conversion.of(feature), self._problems)
        converted = converter(values, units, self._sites, missing=(*self._study.data.missing, *feature.missing))
        if converter.unit:
            self.units[name] = converter.unit
        return converted

    def validate(self) -> validation.Validated:
        def report(role: str, rows: Integers, complaint: str) -> None:
            self._raw[role].report(rows, complaint, self._problems)

        doubtful = pd.DataFrame({role: self._typed[role] for role in self._schemas}, index=range(self._table.n_rows))
        checked = validation.validate(doubtful, self._schemas, report)
        self.columns = {**self._typed, **dict(checked.frame.items())}
        for role, count in checked.tolerated.items():
            self._problems.warn(
                f"{{count}} values of '{self._raw[role].name}' are not numbers, and were read as missing.",
                count,
                kind=Kind.UNREADABLE,
                column=self._raw[role].name,
            )
        return checked

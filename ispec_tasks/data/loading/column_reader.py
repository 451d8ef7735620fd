"""Type each column of the stays table as its role asks."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.common import MAX_VARIABLES, Harm, Kind
from ispec_tasks.data.frames import Values, fold, is_category
from ispec_tasks.data.loading.checkboxes import as_checkbox, with_empty_as_no
from ispec_tasks.data.loading.dates import require_stated_unit
from ispec_tasks.data.loading.identifiers import are_placeholders, within_sites
from ispec_tasks.data.loading.roles import PREDICTION_TIME, Purpose, columns_with_roles
from ispec_tasks.data.quality import find_odd_values, numbers_as_labels
from ispec_tasks.data.reading import (
    Conversion,
    Converter,
    Limits,
    Numbers,
    Problems,
    RawColumn,
    SpeltGaps,
    StayFiles,
    Zones,
    are_dates,
    as_first_days,
    as_flags,
    check_ids,
    describe_unsuitable,
    rewrite_cells,
    standard_unit,
    tidy_label,
    type_column,
    validation,
)
from ispec_tasks.stats import Floats, Integers, Patients
from ispec_tasks.study import Feature, Study

_LEAST_CODE = 999  # a smaller number may well be a real time or age

_UNIT_SUFFIXES = ("_unit", "_units", "_uom", " unit")


def role_of(feature: str) -> str:
    return f"feature {feature}"


class ColumnReader:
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
        self._schemas: dict[str, validation.Column] = {}
        self.columns: Mapping[str, pd.Series] = {}  # by role, once they are validated
        self._sound: dict[str, Values] = {}  # the features in which a schema would find nothing
        self._site_codes = np.zeros(table.n_rows, np.intp) if sites is None else sites.cat.codes.to_numpy(np.intp) + 1
        self.checkboxes: dict[str, Feature] = {}
        self.zones, self.gaps = Zones(), SpeltGaps()
        self.flags: list[str] = []
        self.identifiers: dict[str, pd.Series] = {}
        self.time_labels: pd.Series | None = None

    @property
    def patients(self) -> Patients:
        ids = self._typed.get("patient")
        return Patients.of(None if ids is None else pd.factorize(ids, use_na_sentinel=False)[0], self._table.n_rows)

    def add(self, role: str, column: RawColumn, values: pd.Series, schema: validation.Column | None) -> None:
        self._raw[role], self._typed[role] = column, values
        if schema is not None:
            self._schemas[role] = schema

    def key(self, role: str, name: str | None, sites: pd.Series | None, *, unique: bool) -> None:
        if name and (column := self._table.require(self._table.spelling_of(name), f"data.{role}")):
            ids = self.identifiers[name] = column.coded().identifiers()
            must_be_right = self._purpose is not Purpose.SCORE or bool(self._study.data.events)
            check_ids(name, ids, self._problems, must_be_right=must_be_right)
            keys = ids if sites is None else pd.Series(within_sites(pa.array(ids), sites), dtype="str")
            self.add(role, column, keys, validation.key_schema(unique=unique))

    def patient(self, sites: pd.Series | None, *, is_named: bool) -> None:
        """A row whose id stands for none is a patient of its own."""
        name = self._study.data.patient
        self.key("patient", name, sites, unique=False)
        if name is None or "patient" not in self._typed:
            return
        ids = self.identifiers[name]
        is_nameless = are_placeholders(ids)
        if not (is_named and (self._purpose is Purpose.TRAIN or self._study.data.events)):
            is_nameless = is_nameless | ids.isna().to_numpy()
        if is_nameless.any():
            others = self._typed.get("stay", pd.Series(range(len(ids))).astype("str"))
            self._typed["patient"] = self._typed["patient"].mask(is_nameless, "\x1f" + others)
            message = f"'{name}' is empty or stands for no id in {{count:row}}. Each such stay counts as a new patient."
            self._problems.warn(message, int(is_nameless.sum()), kind=Kind.ID, column=name)

    def without_codes(self, name: str, values: Floats, stated: Feature, missing: Collection[str]) -> Floats:
        """With a missing value for each code for unknown, such as -1 or 9999, unless the study states a range."""
        known = values[np.isfinite(values) & ~np.isin(values, list(validation.numeric_codes(missing)))]
        found = () if stated.range else find_odd_values(known).codes
        codes = [code for code in found if code < 0 or code >= _LEAST_CODE or name == self._study.target.column]
        is_code = np.isin(values, codes)
        told = [f"{code:.12g}" for code in codes if self.patients.hide(values == code)]
        self._problems.warn(
            f"'{name}' is {' or '.join(told) or 'far beyond its other values'} in {{count:row}}, which looks like a "
            f"code for unknown and was read as missing. If it is real, state 'columns.{name}.range'.",
            int(is_code.sum()), kind=Kind.CODE, column=name,
        )  # fmt: skip
        return np.where(is_code, np.nan, values)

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
            ages = self.without_codes(name, ages, stated, missing)
            self.add("age", column, pd.Series(ages), validation.number_schema(Limits(missing)))

    def number(self, role: str, name: str | None, setting: str, unit: str | None = None) -> None:
        """`unit` is that of time, in which a duration is wanted."""
        if name and (column := self._table.require(name, setting)):
            stated = self._study.define(name)
            missing = (*self._study.data.missing, *stated.missing)
            numbers = self.rewrite(column, stated).numbers(missing, unit).values
            numbers = self.convert(name, stated, self.without_codes(name, numbers, stated, missing))
            self.add(role, column, pd.Series(numbers), validation.number_schema(Limits(missing, stated.range)))

    def time(self, role: str, name: str | None, *, codes: tuple[str, ...]) -> None:
        """`codes` are the numbers that mean missing."""
        data = self._study.data
        if not name or not (column := self._table.require(name, f"data.{role}")):
            return
        if data.time_unit:
            numbers = column.numbers(data.missing, data.time_unit).values
            if role == "discharged":
                numbers = self.without_codes(name, numbers, self._study.define(name), codes)
            self.add(role, column, pd.Series(numbers), validation.number_schema(Limits(codes)))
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
            if np.isinf(numbers).sum() > np.isfinite(numbers).sum() or are_dates(numbers):
                self.date("end of follow-up", name, "target.time")
            else:
                require_stated_unit(self._study, self._problems)
                self.number("follow-up", name, "target.time", self._study.target.time_unit)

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
            numbers = self.convert(name, stated, numbers)
            self.add("baseline", column, pd.Series(numbers), validation.number_schema(Limits(missing, stated.range)))

    def subgroup(self, name: str) -> bool:
        """A new site's table may lack the column, and then has no such subgroups."""
        is_needed = self._purpose is Purpose.TRAIN
        column = self._table.require(name, "subgroups") if is_needed else self._table.find(name)
        stated = self._study.define(name)
        if column and self._study.subgroups[name]:
            self.number(f"subgroup {name}", name, "subgroups")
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
        return [name for name, feature in features.items() if self._feature(name, feature, is_listed=name in listed)]

    def feature_values(self, name: str) -> Values:
        """Once they are validated."""
        return self._sound[name] if name in self._sound else self.columns[role_of(name)].values

    def _spare_columns(self) -> list[str]:
        study, data = self._study, self._study.data
        roles = [*columns_with_roles(study, self._table), *(join.key for join in data.join)]
        roles += [PREDICTION_TIME] if "predicted" in self._typed else []
        roles += [column.name for name in self._table.names if (column := self._unit_column(name))]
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

    def _unit_column(self, name: str) -> RawColumn | None:
        """Such as `lactate_unit` beside `lactate`, unless the study has it as a feature."""
        candidates = (f"{name}{suffix}" for suffix in _UNIT_SUFFIXES if f"{name}{suffix}" not in self._study.features)
        column = next(filter(None, map(self._table.find, candidates)), None)
        is_of_units = column is not None and any(map(standard_unit, column.labels().cat.categories))
        return column if is_of_units else None

    def _units_beside(self, name: str) -> pd.Categorical | None:
        column = self._unit_column(name)
        return None if column is None else column.labels().array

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
        may_be_checkbox = self._purpose is Purpose.TRAIN and not feature.ticked
        if may_be_checkbox and (checkbox := as_checkbox(feature, typed.values, column, self._site_codes)):
            self.checkboxes[name] = checkbox
            message = f"'{name}' is ticked or empty, as a checkbox is. An empty cell was read as not ticked."
            self._problems.warn(message, kind=Kind.CODING, harm=Harm.NONE, column=name)
            return self._feature(name, checkbox, is_listed=is_listed)
        values = typed.values
        if feature.ticked and not is_category(values):
            values = with_empty_as_no(values, column, self._site_codes, feature.ticked)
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
                return False
            self._problems.warn(
                f"'{name}' {reason}. If it is one, remove it from the features.", kind=Kind.ID, column=name
            )
        self.note_gaps(column, values, missing)
        limits = Limits(missing, feature.range)
        if not is_category(values):
            values = self.convert(
                name, feature, values, self._units_beside(source) if typed.units is None else typed.units
            )
        if is_category(values) or limits.admit(values):
            self._sound[name] = values
            return True
        advice = " If one site spells its codes out, map them with 'recode'. Of a pair such as 120/80, take a 'part'."
        advice += "" if declared else " If the column is a category, give it 'type: category'."
        tolerant = (feature.unreadable or self._study.data.unreadable) == "missing"
        schema = validation.number_schema(limits, tolerant=tolerant, advice=advice)
        self.add(role_of(name), column, pd.Series(values), schema)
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
                f"Values of '{self._raw[role].name}' that are not numbers were read as missing, in {{count:row}}.",
                count,
                kind=Kind.UNREADABLE,
                column=self._raw[role].name,
            )
        return checked

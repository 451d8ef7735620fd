"""Read one column of the stays table as numbers or as dates, with what the study says of that column."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ispec_tasks.common import Kind
from ispec_tasks.data.frames import Values, fold
from ispec_tasks.data.loading.dates import find_placeholders
from ispec_tasks.data.loading.stays import Stays
from ispec_tasks.data.quality import find_odd_values
from ispec_tasks.data.reading import (
    DAY,
    SECONDS,
    Column,
    Conversion,
    Converter,
    Limits,
    MissingSpellings,
    Parsed,
    Problems,
    Table,
    as_first_days,
    check_numbers,
    check_times,
    numeric_codes,
    rewrite_cells,
)
from ispec_tasks.stats import Floats
from ispec_tasks.study import Feature, Study

_LEAST_CODE = 999  # a smaller number may well be a real time or age
_NOT_A_DATE = "not a date. Write it as 2022-03-31, or give the months' names as 'time.months'."


class ComputedSummary(Feature):
    """A table's column of means or trends, say. The code for a missing reading, such as -1, is a real value there."""


def missing_codes(study: Study, feature: Feature) -> tuple[str, ...]:
    """The words and numbers that stand for a missing value in a feature's column."""
    return feature.missing if isinstance(feature, ComputedSummary) else (*study.data.missing, *feature.missing)


@dataclass(repr=False)
class ColumnReader:
    """`stays` has the table's ids and sites. A `setting` is the key that names the column, for messages."""

    table: Table
    stays: Stays
    problems: Problems
    units: dict[str, str] = field(default_factory=dict)  # of the columns read so far
    unreadable: dict[str, int] = field(default_factory=dict)
    spellings: MissingSpellings = field(default_factory=MissingSpellings)

    def numbers(self, name: str | None, setting: str, time_unit: str | None = None) -> Floats | None:
        if not name or not (column := self.table.require(name, setting)):
            return None
        stated = self.stated(name)
        limits = Limits(self.missing(stated), stated.range)
        return check_numbers(column, self._parse(column, stated, time_unit), self.problems, limits).values

    def ages(self, name: str, least: float) -> Floats | None:
        """Read as any feature from that column is. They are only compared with `least`, so '> 89' stays a bound."""
        if not (column := self.table.require(name, "cohort.age")):
            return None
        features = self.stays.study.features
        readers = (key for key in features if fold(name) in map(fold, features[key].sources or [key]))
        stated = self.stated(next(readers, name))
        parsed = self._parse(column, stated)
        parsed = parsed.with_values(parsed.beside(math.nextafter(least, -math.inf)))
        return check_numbers(column, parsed, self.problems, Limits(self.missing(stated))).values

    def _parse(self, column: Column, stated: Feature, time_unit: str | None = None) -> Parsed:
        missing = self.missing(stated)
        parsed = self.recoded(column, stated).numbers(missing, time_unit)
        return self.converted(column.name, stated, self.without_codes(column.name, stated, parsed, missing))

    def dates(self, column: Column, *, may_be_periods: bool = False) -> Floats:
        """In seconds since 1970. A period, such as 2021Q3, is read as its first day."""
        data, time = self.stays.study.data, self.stays.study.time
        if may_be_periods:
            first_days = as_first_days(column.text(), time.months if time and time.months else ())
            column = column if first_days.equals(column.text()) else column.with_cells(first_days)
        others = [name for name in (data.admitted, data.discharged) if name and not data.time_unit]
        parsed = column.times(data.missing, self.stays.zones, beside=others)
        complaint = [_NOT_A_DATE] if may_be_periods else []
        seconds = check_times(column, parsed, self.problems, *complaint)

        is_false = find_placeholders(seconds)
        days = " or ".join(str(np.datetime64(int(day), "D")) for day in np.unique(seconds[is_false] // DAY))
        message = f"'{column.name}' is {days} in {{count:row}}, which stands for no date and was read as missing."
        self.problems.warn(message, is_false.sum(), kind=Kind.TIME, column=column.name)
        return np.where(is_false, np.nan, seconds)

    def moments(self, column: Column, *, may_have_codes: bool = True) -> Floats:
        """In seconds, on the stays' clock: dates, or else numbers in `data.time_unit`."""
        data = self.stays.study.data
        if not data.time_unit:
            return self.dates(column)
        parsed, limits = column.numbers(data.missing, data.time_unit), Limits()
        if may_have_codes:
            parsed = self.without_codes(column.name, self.stated(column.name), parsed, data.missing)
            limits = Limits(data.missing)
        return check_numbers(column, parsed, self.problems, limits).values * SECONDS[data.time_unit]

    def stated(self, name: str) -> Feature:
        """What the study says of a column or a feature."""
        return self.stays.study.features.get(name) or self.stays.study.define(name)

    def missing(self, feature: Feature) -> tuple[str, ...]:
        return missing_codes(self.stays.study, feature)

    def recoded(self, column: Column, feature: Feature) -> Column:
        if not (feature.recode or feature.recode_at or feature.part):
            return column
        at_sites = [label for recoding in feature.recode_at.values() for label in recoding]
        column = column.spelt_as([*feature.recode, *at_sites])
        return column.with_cells(rewrite_cells(column.text(), feature, self.stays.sites))

    def converted(self, name: str, feature: Feature, parsed: Parsed, units: pd.Categorical | None = None) -> Parsed:
        """In the feature's unit. `units` are those that stand beside the values."""
        converter = Converter(name, Conversion.of(feature), self.problems)
        values = converter(parsed.values, units, self.stays.sites, missing=self.missing(feature))
        if converter.unit:
            self.units[name] = converter.unit
        return parsed.with_values(values)

    def without_codes(self, name: str, stated: Feature, parsed: Parsed, missing: Collection[str]) -> Parsed:
        """With a missing value for each code for unknown, such as -1 or 9999, unless the study states a range."""
        if stated.range:
            return parsed
        values = parsed.values
        known = values[~np.isnan(values) & ~np.isin(values, list(numeric_codes(missing)))]
        is_target = name == self.stays.study.target.column and not self.stays.study.target.within_hours
        codes = [code for code in find_odd_values(known).codes if is_target or not 0 <= code < _LEAST_CODE]
        shown = " or ".join(f"{code:.12g}" for code in codes if self.stays.patients.hide(values == code))
        message = (
            f"'{name}' is {shown or 'far beyond its other values'} in {{count:row}}, which looks like a code for "
            f"unknown and was read as missing. If it is real, state 'columns.{name}.range'."
        )
        is_code = np.isin(values, codes)
        self.problems.warn(message, is_code.sum(), kind=Kind.CODE, column=name)
        return parsed.with_values(np.where(is_code, np.nan, values))

    def note_missing(self, column: Column, values: Values, stated: Collection[str] = ()) -> None:
        """Count the cells that held something and were read as missing."""
        self.problems.note(*column.findings)
        if column.has_text:
            self.spellings.count(column.name, column.text(), np.asarray(pd.isna(values)), stated)

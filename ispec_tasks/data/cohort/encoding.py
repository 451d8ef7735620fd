"""A cohort as the algorithms see it: an array of numbers for each variable, with no missing values."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE
from ispec_tasks.data.frames import Values
from ispec_tasks.stats import Floats, Groups, Integers, Mask, Outcome, OutcomeKind, kind_of

OTHER = "(other)"


@dataclass(frozen=True)
class Variable:
    """A category is stored as the position of its level. A number is stored as it is.

    A number that took only two values in training is modelled as a class, but stays a number as an input.
    """

    name: str
    levels: tuple[str, ...] = ()
    two_values: tuple[float, float] | None = None
    centre: float = 0.0
    scale: float = 1.0
    fallback: float = 0.0  # stands in for a rare level in training, or a value that nothing could fill

    @property
    def n_classes(self) -> int:
        """0 for a continuous variable."""
        return 2 if self.two_values else len(self.levels)

    @property
    def kind(self) -> OutcomeKind:
        """Were it the outcome."""
        return kind_of(self.n_classes > 0)

    @property
    def class_values(self) -> Floats:
        return np.array(self.two_values or range(len(self.levels)), dtype=float)

    @property
    def width(self) -> int:
        """The number of columns that it takes in a design matrix."""
        return len(self.levels) - 1 if self.levels else 1

    def classes_of(self, values: Floats) -> Integers:
        if self.two_values:
            return (values > sum(self.two_values) / 2).astype(np.intp)
        return values.astype(np.intp)

    def positions_of(self, labels: Iterable[str]) -> list[float]:
        positions = {level: position for position, level in enumerate(self.levels)}
        return [positions.get(label, self.fallback) for label in labels]

    def encode(self, values: Values) -> Floats:
        """A missing value is NaN, and so is a level that it does not have."""
        if not self.levels:
            return np.asarray(values)
        labels: pd.Categorical = values
        positions = {level: position for position, level in enumerate(self.levels)}
        by_code = [positions.get(label, np.nan) for label in labels.categories.tolist()]
        return np.asarray(np.array([*by_code, np.nan])[labels.codes])

    def expand(self, values: Floats) -> list[Floats]:
        """Indicators of all levels but the first, or the number on a standard scale."""
        if self.levels:
            return [(values == level).astype(float) for level in range(1, len(self.levels))]
        return [(values - self.centre) / self.scale]


@dataclass(frozen=True, repr=False)
class EncodedCohort:
    """Imputed and encoded rows, which remember what was missing."""

    variables: Mapping[str, Variable]
    columns: Mapping[str, Floats]
    n_rows: int
    site: str | None = None
    gaps: Mapping[str, Mask] = field(default_factory=dict)  # the values that were filled in, for whoever asks
    families: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    patients: Integers | None = None  # equal for the stays of one patient
    weights: Floats | None = None  # with a mean of 1
    is_censored: bool = False  # as a cohort's
    absent: Mapping[str, Mask] = field(default_factory=dict)  # for some columns, the sites that do not record them

    def with_gaps_of(self, columns: Mapping[str, Values] | pd.DataFrame) -> EncodedCohort:
        """`columns` are the same rows before imputation. A count of 0 is absent wherever its family is."""
        gaps = {name: rows for name in self.columns if (rows := np.asarray(pd.isna(columns[name]))).any()}
        absent = {name: sites_without(~rows, self.site_codes, len(self.site_names)) for name, rows in gaps.items()}
        for leader, *others in self.families.values():
            if leader in absent:
                absent |= {name: absent[leader] | absent.get(name, False) for name in others}
        absent = {name: sites for name, sites in absent.items() if sites.any()}
        return replace(self, gaps=gaps, absent=absent)

    def sites_recording(self, names: Iterable[str]) -> Mask:
        """Those that have rows, and record all of these."""
        has_rows = np.bincount(self.site_codes, minlength=len(self.site_names)) > 0
        records = [~self.absent[name] for name in names if name in self.absent]
        return np.asarray(np.logical_and.reduce([has_rows, *records]))

    def where_recorded(self, names: Collection[str]) -> EncodedCohort:
        """These variables, at the sites that record them all."""
        chosen = self.select(names)
        if not chosen.absent:
            return chosen
        chosen = chosen.take(self.sites_recording(names)[self.site_codes])
        gaps = {name: rows for name, rows in chosen.gaps.items() if rows.any()}
        return replace(chosen, absent={}, gaps=gaps)

    def take(self, rows: Integers | Mask) -> EncodedCohort:
        positions = np.flatnonzero(rows) if rows.dtype == bool else rows
        columns = {name: values.take(positions) for name, values in self.columns.items()}
        gaps = {name: is_gap.take(positions) for name, is_gap in self.gaps.items()}
        patients = None if self.patients is None else self.patients.take(positions)
        weights = None if self.weights is None else self.weights.take(positions)
        return replace(self, columns=columns, gaps=gaps, patients=patients, weights=weights, n_rows=len(positions))

    def select(self, names: Iterable[str]) -> EncodedCohort:
        """These variables and the site."""
        kept = {*names, self.site}
        return replace(
            self,
            variables={name: variable for name, variable in self.variables.items() if name in kept},
            columns={name: values for name, values in self.columns.items() if name in kept},
            gaps={name: is_gap for name, is_gap in self.gaps.items() if name in kept},
            absent={name: sites for name, sites in self.absent.items() if name in kept},
        )

    @cached_property
    def site_codes(self) -> Integers:
        if self.site is None:
            return np.zeros(self.n_rows, dtype=np.intp)
        return self.columns[self.site].astype(np.intp)

    @property
    def site_names(self) -> tuple[str, ...]:
        return ("all",) if self.site is None else self.variables[self.site].levels

    def outcome(self, name: str) -> Outcome:
        return Outcome(self.columns[name], self.variables[name].kind, self.weights)

    def counted(self, name: str) -> Outcome:
        """As tests and figures count it: with weights only for the patients who left follow-up."""
        return self.outcome(name) if self.is_censored else self.outcome(name).unweighted()

    def groups(self, name: str) -> Groups:
        """For splitting, with this variable as the outcome."""
        patients = np.arange(self.n_rows) if self.patients is None else self.patients
        return Groups(patients, self.site_codes, self.outcome(name).classes)

    def classes(self, name: str) -> Integers:
        return self.variables[name].classes_of(self.columns[name])

    def design(self, names: Sequence[str]) -> Floats:
        """An intercept column, then the expanded variables."""
        variables = [self.variables[name] for name in names]
        design = np.ones((1 + sum(variable.width for variable in variables), self.n_rows))
        expanded = (column for variable in variables for column in variable.expand(self.columns[variable.name]))
        for row, column in enumerate(expanded, 1):  # one at a time, so that no second table is held
            design[row] = column
        return design.T


def sites_without(has_value: Mask, sites: Integers, n_sites: int) -> Mask:
    """The sites that do not record a column. At a small one a rare test is absent by chance, which does not count."""
    rows = np.bincount(sites, minlength=n_sites)
    values = np.bincount(sites, has_value, minlength=n_sites)
    rate_elsewhere = values.sum() / max(rows[values > 0].sum(), 1)
    return np.asarray((values == 0) & (rows * rate_elsewhere >= ENOUGH_TO_DESCRIBE / 2))

"""The last of the data's three forms, as the algorithms see them: an array of numbers a variable, with no gaps."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort.absence import find_absences
from ispec_tasks.data.frames import Values, is_category
from ispec_tasks.stats import Floats, Groups, Integers, Mask, Outcome, OutcomeKind, Patients, kind_of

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

    def encode(self, column: pd.Series | Values) -> Floats:
        """A missing value is NaN, and so is a level that it does not have."""
        if not self.levels:
            return np.asarray(column)
        labels: pd.Categorical = column.array if isinstance(column, pd.Series) else column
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

    def with_gaps_of(self, frame: pd.DataFrame) -> EncodedCohort:
        """`frame` is the same rows before imputation."""
        gaps = {name: frame[name].isna().to_numpy() for name in self.columns if frame[name].hasnans}
        return replace(
            self, gaps=gaps, absent=find_absences(gaps, self.site_codes, len(self.site_names), self.families)
        )

    def sites_recording(self, names: Iterable[str]) -> Mask:
        """Those that have rows, and record all of these."""
        has_rows = np.bincount(self.site_codes, minlength=len(self.site_names)) > 0
        return np.asarray(
            np.logical_and.reduce([has_rows, *(~self.absent[own] for own in names if own in self.absent)])
        )

    def where_recorded(self, names: Collection[str]) -> EncodedCohort:
        """These variables, at the sites that record them all."""
        chosen = self.select(names)
        if not chosen.absent:
            return chosen
        chosen = chosen.take(self.sites_recording(names)[self.site_codes])
        return replace(chosen, absent={}, gaps={name: rows for name, rows in chosen.gaps.items() if rows.any()})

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
        design, row = np.empty((1 + sum(variable.width for variable in variables), self.n_rows)), 1
        design[0] = 1
        for variable in variables:  # in place, since a table's worth of temporary arrays costs as much again
            if variable.levels:
                design[row : row + variable.width] = (
                    self.columns[variable.name] == np.arange(1, variable.width + 1)[:, None]
                )
            else:
                np.subtract(self.columns[variable.name], variable.centre, out=design[row])
                design[row] /= variable.scale
            row += variable.width
        return design.T


def two_values_of(values: Floats) -> tuple[float, float] | None:
    if len(values) == 0 or len(set(values[:32].tolist())) > 2:
        return None
    low, high = float(values.min()), float(values.max())
    return (low, high) if low < high and ((values == low) | (values == high)).all() else None


def describe_variables(frame: pd.DataFrame, site: str | None, patients: Patients | None = None) -> dict[str, Variable]:
    """Learn each column's levels or scale, in the order of the names. Rare levels are merged."""
    patients = patients or Patients.of(None, len(frame))
    return {name: _describe(frame[name], patients, keep_rare=name == site) for name in sorted(frame.columns)}


def _describe(column: pd.Series, patients: Patients, *, keep_rare: bool) -> Variable:
    name = str(column.name)
    if is_category(column):
        codes = column.cat.codes.to_numpy()
        counts = np.bincount(codes[codes >= 0], minlength=len(column.cat.categories))
        common = counts > 0 if keep_rare else patients.hide_by(codes, len(counts))
        levels = tuple(column.cat.categories[common])
        if not levels or patients.hide(np.append(~common, False)[codes]):
            return Variable(name, (*levels, OTHER), fallback=len(levels))
        return Variable(name, levels, fallback=int(counts[common].argmax()))
    values = column.to_numpy()
    return describe_numbers(name, values[~np.isnan(values)] if column.hasnans else values)


def describe_numbers(name: str, values: Floats) -> Variable:
    """`values` has no gaps."""
    if len(values) == 0:
        return Variable(name)
    if (pair := two_values_of(values)) is not None:
        return Variable(name, two_values=pair, centre=pair[0], scale=pair[1] - pair[0], fallback=pair[0])
    centre = float(values.mean())
    deviations = values - centre
    spread = float(np.sqrt(np.einsum("i,i", deviations, deviations) / len(values)))
    # Filling a constant with its mean leaves rounding noise, which must not be blown up into a signal.
    is_constant = spread <= 1e-12 * abs(centre)
    return Variable(name, centre=centre, scale=max(abs(centre), 1.0) if is_constant else spread, fallback=centre)


def encode(frame: pd.DataFrame, variables: Mapping[str, Variable], site: str | None = None) -> EncodedCohort:
    """Encode those of the variables that the frame has."""
    columns = {name: _encode(frame[name], variable) for name, variable in variables.items() if name in frame}
    return EncodedCohort(variables, columns, len(frame), site)


def _encode(column: pd.Series, variable: Variable) -> Floats:
    values = variable.encode(column)
    is_gap = np.isnan(values)
    return np.where(is_gap, variable.fallback, values) if is_gap.any() else values

"""Imputation and encoding together: learned from training rows, and carried by the model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort.encoding import EncodedCohort, Variable, describe_numbers, describe_variables, encode
from ispec_tasks.data.cohort.imputation import Imputer
from ispec_tasks.data.frames import Values, is_category, values_by_name, with_columns
from ispec_tasks.stats import Floats, Mask, Patients


@dataclass(frozen=True)
class Preprocessor:
    imputer: Imputer
    variables: Mapping[str, Variable]

    def transform(self, frame: pd.DataFrame) -> EncodedCohort:
        return self.transform_columns(values_by_name(frame), len(frame))

    def transform_columns(self, columns: Mapping[str, Values], n_rows: int) -> EncodedCohort:
        """Encoding comes first and filling second, on plain arrays, since pandas is slow for a single row."""
        site = self.imputer.site
        sites = columns[site] if site in columns and site is not None else None
        encoded = {name: variable.encode(columns[name]) for name, variable in self.variables.items() if name in columns}
        gaps = {name: is_gap for name, values in encoded.items() if (is_gap := np.isnan(values)).any()}
        encoded |= {name: self._fill(encoded[name], gaps[name], self.variables[name], sites) for name in gaps}
        return EncodedCohort(self.variables, encoded, n_rows, site if site in encoded else None, gaps)

    def _fill(self, values: Floats, is_gap: Mask, variable: Variable, sites: pd.Categorical | None) -> Floats:
        fill = self.imputer.fills.get(variable.name)
        if fill is None or fill.pooled is None:
            return np.where(is_gap, variable.fallback, values)
        choices, rows = fill.choices(sites, len(values))
        fills = variable.positions_of(choices) if variable.levels else choices
        return np.where(is_gap, np.array(fills, dtype=float)[rows], values)

    def restrict(self, names: Iterable[str]) -> Preprocessor:
        kept = set(names)
        fills = {name: fill for name, fill in self.imputer.fills.items() if name in kept}
        variables = {name: variable for name, variable in self.variables.items() if name in kept}
        return Preprocessor(Imputer(self.imputer.site, fills), variables)


def preprocess(
    frame: pd.DataFrame, site: str | None, patients: Patients | None = None, *, outcome: str | None = None
) -> tuple[Preprocessor, EncodedCohort]:
    """Learn the preprocessing from a tidy frame, and apply it to that frame.

    What only a few patients have is not learned, since a model would carry it. A binary `outcome` is left whole.
    """
    patients = patients or Patients.of(None, len(frame))
    frame = _without_exceptions(frame, patients, outcome)
    imputer = Imputer.fit(frame, site, patients=patients)
    filled = imputer.apply(frame)
    variables = describe_variables(filled, site, patients)
    return Preprocessor(imputer, variables), encode(filled, variables, site)


def encode_once(frame: pd.DataFrame, site: str | None) -> EncodedCohort:
    """As `preprocess`, for rows that no model will follow, so that only the columns with gaps need fills."""
    patients = Patients.of(None, len(frame))
    columns = dict(frame.items())
    numbers = {name: column.to_numpy() for name, column in columns.items() if not is_category(column)}
    whole = {
        name: values
        for name, values in numbers.items()
        if patients.without_exceptions(values) is values and not np.isnan(values.sum())
    }
    variables, encoded = {name: describe_numbers(name, values) for name, values in whole.items()}, dict(whole)
    gaps: Mapping[str, Mask] = {}
    absent: Mapping[str, Mask] = {}
    if len(whole) < len(columns):
        rest = frame.drop(columns=list(whole))
        data = preprocess(rest, site, patients)[1].with_gaps_of(rest)
        variables, encoded = {**variables, **data.variables}, {**encoded, **data.columns}
        gaps, absent = data.gaps, data.absent
    variables, encoded = dict(sorted(variables.items())), dict(sorted(encoded.items()))
    return EncodedCohort(variables, encoded, len(frame), site, gaps, absent=absent)


def _without_exceptions(frame: pd.DataFrame, patients: Patients, outcome: str | None) -> pd.DataFrame:
    numbers = {name: own.to_numpy() for name, own in frame.items() if name != outcome and not is_category(own)}
    tellable = {name: patients.without_exceptions(values) for name, values in numbers.items()}
    return with_columns(frame, {name: values for name, values in tellable.items() if values is not numbers[name]})

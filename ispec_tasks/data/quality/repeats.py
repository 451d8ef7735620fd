"""Rows that are plainly one patient's, in a table that names no id.

Such rows agree exactly in what does not change, such as age, height and weight, far more often than chance allows.
So do columns that are made from each other, which does no harm. The harm is that they also share the part of the
outcome that the features do not explain: a flexible learner then recognises the patient, and its test flatters it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Kind, amount, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import is_category
from ispec_tasks.stats import Floats, Integers

_LEAST_ROWS = 100
_LEAST_VALUES = 10  # of a column that can help to tell patients apart
_CANDIDATES = 8  # the columns in which equal values go best with equal outcomes
_MOST_IN_THE_FIT = 100  # columns
_CERTAINTY = 6.0  # standard errors, since many sets of columns are tried
_LEAST_CORRELATION = 0.2  # between the residuals of one patient's rows
_BEYOND_CHANCE = 3.0  # times as many equal pairs as independent columns would give
_MOST_ROWS_EACH = 100  # larger groups are wards or days, and no patients
_NOTABLE_SHARE = 0.05  # of the rows; fewer move no figure


@dataclass(frozen=True, repr=False)
class Repeats:
    patients: Integers
    finding: Finding


@dataclass(frozen=True)
class _Agreement:
    """Of the residuals of all pairs of rows that have the same key."""

    n_pairs: float
    correlation: float

    @classmethod
    def of(cls, keys: Integers, residuals: Floats) -> _Agreement:
        sizes, sums, squares = (np.bincount(keys, weights) for weights in (None, residuals, residuals**2))
        n_pairs = float(sizes @ (sizes - 1) / 2)
        return cls(n_pairs, float((sums**2 - squares).sum() / 2 / max(n_pairs, 1)))

    @property
    def z(self) -> float:
        return float(self.correlation * np.sqrt(self.n_pairs))


def find_repeated_patients(cohort: Cohort) -> Repeats | None:
    numbers = [name for name in cohort.features if not is_category(cohort.frame[name])]
    varied = [name for name in numbers if cohort.frame[name].nunique() >= _LEAST_VALUES]
    if cohort.n_rows < _LEAST_ROWS or len(varied) < 2 or (residuals := _residuals(cohort, numbers)) is None:
        return None
    codes = {name: _codes(cohort.frame[name]) for name in varied}
    alone = {name: _Agreement.of(codes[name], residuals) for name in varied}
    first, *others = sorted(varied, key=lambda name: -alone[name].z)[:_CANDIDATES]
    chosen, keys, best = [first], codes[first], alone[first]
    while others:
        joined = {name: _joined(keys, codes[name]) for name in others}
        agreements = {name: _Agreement.of(joined[name], residuals) for name in others}
        name = max(others, key=lambda name: agreements[name].z)
        if agreements[name].z <= best.z and len(chosen) > 1:
            break
        chosen, keys, best = [*chosen, name], joined[name], agreements[name]
        others.remove(name)
    all_pairs = cohort.n_rows * (cohort.n_rows - 1) / 2
    by_chance = all_pairs * np.prod([alone[name].n_pairs / all_pairs for name in chosen])
    sizes = np.bincount(keys)
    n_repeats = cohort.n_rows - len(sizes)
    is_shown = (
        best.z > _CERTAINTY and best.correlation > _LEAST_CORRELATION and best.n_pairs > _BEYOND_CHANCE * by_chance
    )
    if not is_shown or n_repeats < _NOTABLE_SHARE * cohort.n_rows or sizes.max() > _MOST_ROWS_EACH:
        return None
    cause = (
        f"Rows that agree in {listed(chosen)} also share their outcome, far beyond chance. They were taken for one "
        f"patient's, which leaves {amount(len(sizes), 'patient')}. If the table has an id, name it as 'data.patient'."
    )
    return Repeats(keys, Finding(cause, Kind.ID, count=n_repeats))


def _codes(column: pd.Series) -> Integers:
    """A missing value equals no other."""
    codes, values = pd.factorize(column)
    return np.asarray(np.where(codes < 0, len(values) + np.cumsum(codes < 0) - 1, codes))


def _joined(first: Integers, second: Integers) -> Integers:
    return np.asarray(pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0])


def _residuals(cohort: Cohort, numbers: list[str]) -> Floats | None:
    """What the site and a line through the features' ranks leave of the outcome, with a variance of 1."""
    table = cohort.frame[[*numbers[:_MOST_IN_THE_FIT], cohort.target]].rank(pct=True).fillna(0.5)
    centred = (table - table.groupby(cohort.site_codes).transform("mean")).to_numpy()
    design, outcome = centred[:, :-1], centred[:, -1]
    residuals = outcome - design @ np.linalg.lstsq(design.T @ design, design.T @ outcome)[0]
    spread = residuals.std()
    return residuals / spread if spread > 1e-9 else None

"""The best score from whichever inputs a row has, without the training rows.

A fitted score f is nearly additive: f ≈ w·t, for terms t. Without some inputs, the slopes v on the others should stay
as close to it as they can, and should let no habit in:

    minimise   (v − w)ᵀ (covariance + resistance) (v − w)      with v = 0 on the terms that are lacking

    score  =  f(the row, with its gaps filled)  +  (v − w)·(t − centre)

So the remaining inputs take over what they know of the lacking ones, and f keeps what is not additive in them. With
classes, the covariance is that within each and the centre lies midway between them. That is the rule of discriminant
analysis, under which the new score is calibrated if the old one was.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.fitting.terms import Terms
from ispec_tasks.stats import Floats, Mask

_PATTERNS_REMEMBERED = 4_096  # some megabytes


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    terms: Terms
    slopes: Floats  # w
    centre: Floats
    contrasts: Floats  # with classes, the difference between their means; otherwise the covariance with the outcome
    covariance: Floats  # within sites
    resistance: Floats  # to any change that the habits could move, and a ridge
    variables: Mapping[str, tuple[str, ...]]  # each one's columns
    telling: Mapping[str, tuple[str, ...]]  # a row lacks it if all of these columns are gaps
    moved: Mapping[str, tuple[str, ...]]  # for a habit's column, the columns that are no use without it
    usual: Mapping[str, float]  # what f is given in a column that a row lacks
    adjustments: Floats  # terms by columns: how much of w on a habit's term is there to adjust that column
    outcome_variance: float | None = None  # None with classes
    gone: frozenset[str] = frozenset()  # the columns that every row lacks
    _changes: dict[bytes, Floats] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, object]:
        """Which inputs some patient lacked is not for a pickle."""
        return vars(self) | {"_changes": {}}

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for members in self.variables.values() for column in members)

    def without(self, columns: Collection[str]) -> Projection:
        moved = (name for column in columns for name in self.moved.get(column, ()))
        return replace(self, gone=self.gone.union(columns, moved))

    def lacking(self, data: EncodedCohort) -> dict[str, Mask]:
        """For each variable that is not gone, the rows that have none of its values, if there are any."""
        found = {}
        for name, telling in self.telling.items():
            left = [column for column in telling if column not in self.gone]
            if left and all(column in data.gaps for column in left):
                found[name] = np.logical_and.reduce([data.gaps[column] for column in left])
        return {name: rows for name, rows in found.items() if rows.any()}

    def unused(self, data: EncodedCohort) -> dict[str, Mask]:
        """For each column, the rows that are scored without it."""
        unused = {column: np.ones(data.n_rows, dtype=bool) for column in self.gone}
        for name, rows in self.lacking(data).items():
            members = self.variables[name]
            for column in {*members, *(own for member in members for own in self.moved.get(member, ()))}:
                unused[column] = unused[column] | rows if column in unused else rows
        return unused

    def filled(self, data: EncodedCohort, unused: Mapping[str, Mask]) -> EncodedCohort:
        """With a usual value in each unused column, which then no longer counts as a gap."""
        columns = {name: np.where(rows, self.usual[name], data.columns.get(name, 0.0)) for name, rows in unused.items()}
        gaps = {name: rows & ~unused[name] if name in unused else rows for name, rows in data.gaps.items()}
        return replace(data, columns={**data.columns, **columns}, gaps=gaps)

    def correction(self, filled: EncodedCohort, unused: Mapping[str, Mask]) -> Floats:
        """What to add to the score of rows whose unused columns hold their fills."""
        is_unused = np.zeros((filled.n_rows, len(self.columns)), dtype=bool)
        for position, column in enumerate(self.columns):
            is_unused[:, position] = unused.get(column, False)
        rows, correction = np.flatnonzero(is_unused.any(axis=1)), np.zeros(filled.n_rows)
        terms = self.terms.matrix(replace(filled, gaps={}).take(rows)) - self.centre
        members: dict[bytes, list[int]] = {}
        for position, pattern in enumerate(is_unused[rows]):
            members.setdefault(pattern.tobytes(), []).append(position)
        for pattern, positions in members.items():
            # Plain sums, and no matrix product: a row's result must not depend on the rows around it.
            correction[rows[positions]] = (terms[positions] * self._change(pattern)).sum(axis=1)
        return correction

    def parts(self, data: EncodedCohort) -> Floats:
        """Rows by terms: how far each is from its usual value, and 0 where the row is scored without it."""
        everything = dict.fromkeys(self.columns, np.ones(1, dtype=bool))
        usual = self.filled(replace(data, columns={}, gaps={}, n_rows=1), everything)
        return self.terms.matrix(replace(self.filled(data, self.unused(data)), gaps={})) - self.terms.matrix(usual)

    def cost_of_losing(self, columns: Collection[str]) -> float:
        """The expected fall in AUROC or R² at sites like the training ones, taking the score for Gaussian."""
        return max(self._skill(self.gone) - self._skill(self.without(columns).gone), 0.0)

    def slopes_without(self, gone: Collection[str]) -> Floats:
        """v"""
        return self.slopes + self._change(np.array([column in gone for column in self.columns]).tobytes())

    def moments(self, gone: Collection[str]) -> tuple[float, float]:
        """The score's contrast and its variance, without those columns."""
        slopes = self.slopes_without(gone)
        return float(slopes @ self.contrasts), float(slopes @ self.covariance @ slopes)

    def _skill(self, gone: Collection[str]) -> float:
        signal, variance = self.moments(gone)
        if self.outcome_variance is not None:
            return (2 * signal - variance) / self.outcome_variance
        return float(special.ndtr(signal / np.sqrt(2 * variance))) if variance > 1e-12 else 0.5

    def _change(self, pattern: bytes) -> Floats:
        """v − w, for a flag on each column."""
        if (change := self._changes.get(pattern)) is None:
            lost = np.flatnonzero(np.frombuffer(pattern, dtype=bool)[self._column_of_term])
            rows = self._inverse[lost]
            change = np.zeros(len(self.slopes))
            if len(lost):
                factor = linalg.cho_factor(rows[:, lost], check_finite=False)
                change = -linalg.cho_solve(factor, self.slopes[lost], check_finite=False) @ rows
                change[lost] = -self.slopes[lost]
            if len(self._changes) < _PATTERNS_REMEMBERED:
                self._changes[pattern] = change
        return change

    @cached_property
    def _column_of_term(self) -> list[int]:
        positions = {column: position for position, column in enumerate(self.columns)}
        return [positions[term.column] for term in self.terms.terms]

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.inv(self.covariance + self.resistance)

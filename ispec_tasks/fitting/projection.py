"""The best score from whichever inputs a row has, without the training rows.

A fitted score f is nearly additive: f ≈ w·t, for terms t. Without some inputs, the slopes v on the others should stay
as close to it as they can, and should let no habit in:

    minimise   (v − w)ᵀ (covariance + resistance) (v − w)      with v = 0 on the terms that are lacking

    score  =  f(the row, with usual values filled in)  +  (v − w)·(t − centre)

So the remaining inputs take over what they know of the lacking ones, and f keeps what is not additive in them. With
classes, the covariance is that within each and the centre lies midway between them. That is the rule of discriminant
analysis, under which the new score is calibrated if the old one was.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.fitting.curves import Terms
from ispec_tasks.stats import Floats, Mask

_ROWS_PER_CHUNK, _CELLS_PER_BATCH = 10_000, 4_000_000  # bounds on memory


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    terms: Terms
    slopes: Floats  # w
    centre: Floats
    contrasts: Floats  # with classes, the difference between their means; otherwise the covariance with the outcome
    covariance: Floats  # within sites
    resistance: Floats  # to any change that the habits could move, and a ridge
    variables: Mapping[str, tuple[str, ...]]  # each one's columns
    telling: Mapping[str, tuple[str, ...]]  # a row lacks it if all of these columns are missing
    moved: Mapping[str, tuple[str, ...]]  # for a habit's column, the columns that are no use without it
    usual: Mapping[str, float]  # what f is given in a column that a row lacks
    adjustments: Floats  # terms by columns: how much of w on a habit's term is there to adjust that column
    outcome_variance: float | None = None  # None with classes
    gone: frozenset[str] = frozenset()  # the columns that every row lacks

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
            for column in set(members).union(*(self.moved.get(member, ()) for member in members)):
                unused[column] = unused[column] | rows if column in unused else rows
        return unused

    def filled(self, data: EncodedCohort, unused: Mapping[str, Mask]) -> EncodedCohort:
        """With a usual value in each unused column, which then no longer counts as missing."""
        columns = {name: np.where(rows, self.usual[name], data.columns.get(name, 0.0)) for name, rows in unused.items()}
        gaps = {name: rows & ~unused[name] if name in unused else rows for name, rows in data.gaps.items()}
        return replace(data, columns={**data.columns, **columns}, gaps=gaps)

    def correction(self, filled: EncodedCohort, unused: Mapping[str, Mask]) -> Floats:
        """What to add to the score of rows whose unused columns hold their fills."""
        nowhere = np.zeros(filled.n_rows, dtype=bool)
        is_unused = np.array([unused.get(column, nowhere) for column in self.columns]).T
        packed = np.packbits(is_unused, axis=1)
        # Rows that lack the same columns come together, and share one solution.
        order = np.lexsort(packed.T)
        order = order[packed[order].any(axis=1)]
        complete = replace(filled, gaps={})
        correction = np.zeros(filled.n_rows)
        for start in range(0, len(order), _ROWS_PER_CHUNK):
            rows = order[start : start + _ROWS_PER_CHUNK]
            is_new = np.r_[True, (packed[rows[1:]] != packed[rows[:-1]]).any(axis=1)]
            changes = self._changes(is_unused[rows[is_new]])[np.cumsum(is_new) - 1]
            terms = self.terms.matrix(complete.take(rows)) - self.centre
            # Plain sums, and no matrix product: a row's result must not depend on the rows around it.
            correction[rows] = (terms * changes).sum(axis=1)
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
        """The slopes v, without those columns."""
        return np.asarray(self.slopes + self._changes(np.array([[column in gone for column in self.columns]]))[0])

    def moments(self, gone: Collection[str]) -> tuple[float, float]:
        """The score's contrast and its variance, without those columns."""
        slopes = self.slopes_without(gone)
        return float(slopes @ self.contrasts), float(slopes @ self.covariance @ slopes)

    def _skill(self, gone: Collection[str]) -> float:
        signal, variance = self.moments(gone)
        if self.outcome_variance is not None:
            return (2 * signal - variance) / self.outcome_variance
        return float(special.ndtr(signal / np.sqrt(2 * variance))) if variance > 1e-12 else 0.5

    def _changes(self, patterns: Mask) -> Floats:
        """v − w for each row of `patterns`, which flag the columns that are lacking."""
        is_lost = patterns[:, self._column_of_term]
        sizes = is_lost.sum(axis=1)
        multipliers = np.zeros(is_lost.shape)
        for size in np.unique(sizes[sizes > 0]):  # systems of one size are solved together
            alike = np.flatnonzero(sizes == size)
            for batch in np.array_split(alike, 1 + len(alike) * size**2 // _CELLS_PER_BATCH):
                lost = np.nonzero(is_lost[batch])[1].reshape(-1, size)
                blocks = self._inverse[lost[:, :, None], lost[:, None, :]]
                multipliers[batch[:, None], lost] = np.linalg.solve(blocks, self.slopes[lost, None])[:, :, 0]
        return np.where(is_lost, -self.slopes, -(sparse.csr_array(multipliers) @ self._inverse))

    @cached_property
    def _column_of_term(self) -> list[int]:
        positions = {column: position for position, column in enumerate(self.columns)}
        return [positions[term.column] for term in self.terms.terms]

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.inv(self.covariance + self.resistance)

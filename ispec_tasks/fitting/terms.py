"""The terms of an additive model: up to three curves for a number, and an indicator for each level of a category.

Each has mean 0 among the patients who have a value. A gap is given that 0, so a missing result says nothing.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.data.cohort import EncodedCohort, Variable
from ispec_tasks.fitting.auto.blend import Curve, trace
from ispec_tasks.fitting.auto.ridge import terms_of
from ispec_tasks.stats import Floats


@dataclass(frozen=True, eq=False)
class Term:
    column: str
    curve: Curve
    level: str | None = None  # of a category; the curve is then one of its indicator
    is_main: bool = True  # a number's normal score, or any level's indicator

    def curve_for(self, variable: Variable) -> Curve:
        """Other rows may have given a category's levels other positions."""
        if self.level is None:
            return self.curve
        return Curve(variable.class_values, self.curve(np.array([own == self.level for own in variable.levels], float)))


@dataclass(frozen=True, eq=False)
class Terms:
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, data: EncodedCohort, columns: Iterable[str]) -> Terms:
        return cls(tuple(term for name in sorted(columns) for term in _terms_of_column(data, name)))

    def __len__(self) -> int:
        return len(self.terms)

    @cached_property
    def _by_column(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, term in enumerate(self.terms):
            positions.setdefault(term.column, []).append(position)
        return positions

    def positions(self, columns: Iterable[str], *, main_only: bool = False) -> list[int]:
        every = sorted(position for name in columns for position in self._by_column.get(name, ()))
        return [position for position in every if self.terms[position].is_main or not main_only]

    def matrix(self, data: EncodedCohort) -> Floats:
        """Rows by terms, with NaN in the gaps."""
        matrix = np.empty((len(self), data.n_rows))
        for name, positions in self._by_column.items():
            curves = [self.terms[position].curve_for(data.variables[name]) for position in positions]
            block = trace(curves, data.columns[name])
            matrix[positions] = np.where(data.gaps[name], np.nan, block) if name in data.gaps else block
        return np.ascontiguousarray(matrix.T)

    def curves(self, slopes: Floats, variables: Mapping[str, Variable]) -> dict[str, Curve]:
        """One curve for each column, from a slope for each term."""
        curves = {}
        for name, positions in self._by_column.items():
            own = [self.terms[position].curve_for(variables[name]) for position in positions]
            if slopes[positions].any():
                curves[name] = Curve(own[0].knots, slopes[positions] @ np.array([curve.heights for curve in own]))
        return curves


def _terms_of_column(data: EncodedCohort, name: str) -> Iterator[Term]:
    variable = data.variables[name]
    values = data.columns[name][~data.gaps[name]] if name in data.gaps else data.columns[name]
    if len(values) < SMALLEST_GROUP or np.ptp(values) == 0:
        return
    if variable.levels:
        shares = np.bincount(values.astype(np.intp), minlength=len(variable.levels)) / len(values)
        for position, share in enumerate(shares):
            if share and position != shares.argmax():
                heights = np.array([-share, 1 - share]) / np.sqrt(share * (1 - share))
                yield Term(name, Curve(np.array([0.0, 1.0]), heights), variable.levels[position])
        return
    curves = terms_of(values)
    for position, curve in enumerate(curves):
        if np.ptp(curve.heights) > 0:
            yield Term(name, curve, is_main=position == min(1, len(curves) - 1))

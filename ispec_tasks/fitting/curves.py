"""Piecewise-linear curves, and the terms of an additive model that are made of them.

A number has up to three terms: itself, its normal score, and that score's square. So an effect can be straight, can
follow the ranks of a skewed laboratory value, or can rise at both ends as that of sodium does. A category has an
indicator for each level. Each term has mean 0 among the patients who have a value, so a missing value counts as 0.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ispec_tasks.common import min_patients
from ispec_tasks.data.cohort import EncodedCohort, Variable
from ispec_tasks.stats import Floats

_MANY_VALUES = 500  # with fewer, NumPy's interpolation is quicker
_KNOT_SCORES = np.linspace(-3, 3, 19)  # normal scores, so that the tails get knots too
_OVERHANG = 0.25  # of a column's range: how far the straight term goes on past the knots
_SCALES = (1.0, 1.0, 0.5)  # of the three terms; a smaller one is penalised more


@dataclass(frozen=True, eq=False)
class Curve:
    """A line through points. It is flat beyond them, so that no outlier can carry a prediction away."""

    knots: Floats
    heights: Floats

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self.knots, self.heights))


def trace(curves: Sequence[Curve], values: Floats) -> Floats:
    """Curves by values, for curves on the same knots. Finding each value's place is most of the work."""
    if len(values) < _MANY_VALUES:
        return np.array([curve(values) for curve in curves])
    knots = curves[0].knots
    heights = np.array([curve.heights for curve in curves])
    slopes = np.column_stack([np.diff(heights) / np.diff(knots), np.zeros(len(curves))])
    values = np.clip(values, knots[0], knots[-1])
    below = (values >= knots[1:, None]).sum(axis=0, dtype=np.int16).astype(np.intp)
    return np.asarray(heights.take(below, axis=1) + slopes.take(below, axis=1) * (values - knots.take(below)))


def weighted_sum(curves: Sequence[Curve], weights: Floats) -> Curve:
    """Of curves on the same knots."""
    return Curve(curves[0].knots, weights @ np.array([curve.heights for curve in curves]))


def quantile_knots(values: Floats) -> tuple[Floats, Floats]:
    """Points that span a column, with their normal scores.

    None gives a patient away: each is a value that several share, or else the mean of several.
    """
    ordered, n_values = np.sort(values), len(values)
    size = min(min_patients(), (n_values + 1) // 2)
    starts = np.clip(special.ndtr(_KNOT_SCORES) * n_values - size // 2, size // 2, n_values - size - size // 2)
    starts = np.concatenate([starts.astype(np.intp), [0, n_values - size]])
    windows = ordered[starts[:, None] + np.arange(size)]
    sharers = ordered.searchsorted(windows, side="right") - ordered.searchsorted(windows)
    commonest = windows[np.arange(len(windows)), sharers.argmax(axis=1)]
    is_shared = sharers.max(axis=1) >= size
    # The very ends count only if they are shared, as a rare flag's are. Otherwise they may be outliers.
    is_inner = np.arange(len(starts)) < len(_KNOT_SCORES)
    knots = np.unique(np.where(is_shared, commonest, windows.mean(axis=1))[is_inner | is_shared])
    ranks = (ordered.searchsorted(knots) + ordered.searchsorted(knots, side="right")) / 2
    return knots, special.ndtri(np.clip(ranks, 0.5, n_values - 0.5) / n_values)


def spanning_curves(values: Floats) -> list[Curve]:
    """A number's terms, on a standard scale."""
    values = np.sort(values)  # which also makes them much quicker to interpolate
    knots, scores = quantile_knots(values)
    shapes = [knots]
    if len(knots) > 2:
        overhang = _OVERHANG * np.ptp(knots)
        knots = np.r_[knots[0] - overhang, knots, knots[-1] + overhang]
        scores = np.pad(scores, 1, mode="edge")
        shapes = [knots, scores, scores**2]
    curves = []
    for heights, scale in zip(shapes, _SCALES, strict=False):
        column = np.interp(values, knots, heights)
        curves.append(Curve(knots, (heights - column.mean()) * scale / (column.std() or np.inf)))
    return curves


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
        indicator = np.array([level == self.level for level in variable.levels], dtype=float)
        return Curve(variable.class_values, self.curve(indicator))


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of some columns, in the order of their names."""

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, data: EncodedCohort, columns: Iterable[str]) -> Terms:
        return cls(tuple(term for name in sorted(columns) for term in _terms_of(data, name)))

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
        """Rows by terms, with NaN where a value is missing."""
        matrix = np.empty((len(self), data.n_rows))
        for name, positions in self._by_column.items():
            block = trace(self._curves(data.variables[name]), data.columns[name])
            matrix[positions] = np.where(data.gaps[name], np.nan, block) if name in data.gaps else block
        return np.ascontiguousarray(matrix.T)

    def curves(self, slopes: Floats, variables: Mapping[str, Variable]) -> dict[str, Curve]:
        """One curve for each column, from a slope for each term."""
        return {
            name: weighted_sum(self._curves(variables[name]), slopes[positions])
            for name, positions in self._by_column.items()
            if slopes[positions].any()
        }

    def _curves(self, variable: Variable) -> list[Curve]:
        return [self.terms[i].curve_for(variable) for i in self._by_column[variable.name]]


def _terms_of(data: EncodedCohort, name: str) -> Iterator[Term]:
    levels = data.variables[name].levels
    values = data.columns[name][~data.gaps[name]] if name in data.gaps else data.columns[name]
    if len(values) < min_patients() or np.ptp(values) == 0:
        return
    if levels:
        shares = np.bincount(values.astype(np.intp), minlength=len(levels)) / len(values)
        for position, share in enumerate(shares):
            if share and position != shares.argmax():
                heights = np.array([-share, 1 - share]) / np.sqrt(share * (1 - share))
                yield Term(name, Curve(np.array([0.0, 1.0]), heights), levels[position])
        return
    curves = spanning_curves(values)
    for position, curve in enumerate(curves):
        if np.ptp(curve.heights) > 0:
            yield Term(name, curve, is_main=position == min(1, len(curves) - 1))

"""A rule for missing values that needs only sums and products, so that SQL can follow it.

A projection solves a linear system for each set of inputs that a row lacks. Here each column has its *points*: its own
part of the additive score, less what the habits are expected to have added to that. So no column's points move with a
habit, and neither does any sum of them, whichever are missing.

    points of a column that a row lacks  =  a fixed, weighted sum of the other columns' points and the habits' terms

The weights minimise the projection's own loss, which lets a habit in only as far as its protection is partial. The
columns that every row lacks keep the projection's exact solution.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

from ispec_tasks.fitting.projection import Projection
from ispec_tasks.stats import Floats, Mask

_MOST_STAND_INS = 64  # for each column, which bounds the length of the SQL
_LEAST_GAIN = 0.001  # from one more, in standard deviations of the score


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StandIns(Projection):
    habits: tuple[str, ...]  # columns, which have no points
    weights: Floats  # the columns that may be lacking, by the rows of `points`

    @classmethod
    def of(cls, projection: Projection, habits: Collection[str], weights: Floats) -> StandIns:
        shared = {field.name: getattr(projection, field.name) for field in fields(Projection)}
        return cls(**shared, habits=tuple(habits), weights=weights)

    @classmethod
    def fit(cls, projection: Projection, habits: Collection[str], missing: Mapping[str, float]) -> StandIns:
        """`missing` has the share of patients who are scored without each column."""
        columns, terms = projection.columns, projection.terms
        habits = sorted(set(habits).intersection(columns) - projection.gone)
        owners = [*columns, *(terms.terms[position].column for position in terms.positions(habits))]
        rule = cls.of(projection, habits, np.zeros((len(columns), len(owners))))
        metric = projection.covariance + projection.resistance
        least_gain = _LEAST_GAIN * np.sqrt(projection.moments(projection.gone)[1])
        families = {name: members for members in projection.variables.values() for name in members}
        shares = np.array([missing[name] for name in owners])
        points = rule.points
        products = points @ metric @ points.T
        # The habits come last, since the columns that they move go with them and have stand-ins of their own.
        for name in sorted(set(columns) - projection.gone, key=lambda name: (name in habits, name)):
            lacking = list(projection.without([name]).gone)
            pattern = np.isin(columns, lacking)
            if name in habits:  # the others are then not adjusted for it
                points = rule.points * ~pattern[rule._column_of_term]
                products = points @ metric @ points.T
            # The loss is averaged over which of the others the row has.
            chances = _chances_of_presence(shares, missing[name]) * ~np.isin(owners, [*lacking, *families[name]])
            expected = products * (np.outer(chances, chances) + np.diag(chances * (1 - chances)))
            moments = chances * (points @ (metric @ -rule._changes(pattern[None])[0]))
            rule.weights[columns.index(name)] = _forward_selection(expected, moments, least_gain)
        return rule

    @cached_property
    def slopes_with_all(self) -> Floats:
        """Of a row that lacks only the columns that are gone."""
        return np.asarray(self.slopes + super()._changes(np.isin(self.columns, list(self.gone))[None])[0])

    @cached_property
    def points(self) -> Floats:
        """As slopes on the terms: a row for each column, and then one for each of the habits' terms."""
        points = np.zeros((len(self.columns), len(self.terms)))
        points[self._column_of_term, range(len(self.terms))] = self.slopes_with_all
        points[np.isin(self.columns, self.habits)] = 0
        # The resistance is built along the habits' effects, and so tells what those are.
        of_habits = self.terms.positions(self.habits)
        effects = np.linalg.solve(self.resistance[np.ix_(of_habits, of_habits)], self.resistance[of_habits])
        points[:, of_habits] = -points @ effects.T
        return np.vstack([points, np.eye(len(self.terms))[of_habits]])

    def _changes(self, patterns: Mask) -> Floats:
        # Sparse products are plain sums, so a row's result does not depend on the rows around it.
        added = sparse.csr_array(patterns * 1.0) @ self.weights
        added[:, : len(self.columns)][patterns] = -1
        slopes = self.slopes_with_all + sparse.csr_array(added) @ self.points
        return np.asarray(np.where(patterns[:, self._column_of_term], 0.0, slopes) - self.slopes)


def _chances_of_presence(shares: Floats, share: float) -> Floats:
    """Of columns that are missing in these `shares` of all rows, among the rows that lack one with that `share`.

    Which are missing together is not known, so it is midway between never more than by chance, and whenever possible.
    """
    at_least = np.maximum(1 - shares / max(share, 1e-9), 0)
    return np.asarray((1 - shares + at_least) / 2)


def _forward_selection(products: Floats, moments: Floats, least_gain: float) -> Floats:
    """Least squares from its normal equations, with most weights left at 0."""
    weights, chosen = np.zeros(len(moments)), list[int]()
    sizes = np.sqrt(np.maximum(np.diag(products), 1e-12))
    for _ in range(_MOST_STAND_INS):
        gains = np.abs(moments - products @ weights) / sizes
        if gains.max(initial=0) <= least_gain:
            break
        chosen.append(int(gains.argmax()))
        weights[chosen] = np.linalg.lstsq(products[np.ix_(chosen, chosen)], moments[chosen])[0]
    return weights

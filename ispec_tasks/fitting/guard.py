"""Make any learner's score hold still when the habits move.

    score = learner(safe columns) + curves(all columns) − curves(safe columns)

The first curves are an additive model whose expected slope on each habit is nil, and which pays for every doubt about
that slope. The second are the same model of the safe columns alone. So the curves supply what the other columns add,
as the ratio in the exact formula does, and the learner supplies whatever is not additive in the safe ones.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ispec_tasks.data.cohort import EncodedCohort, Variable
from ispec_tasks.fitting.additive import Additive, AdditiveFit, levelled
from ispec_tasks.fitting.curves import Curve, Terms
from ispec_tasks.stats import Floats, Strata, invertible


@dataclass(frozen=True)
class Correction:
    """A curve as model.json stores it. For a category, the knots are its levels' positions."""

    knots: tuple[float, ...]
    heights: tuple[float, ...]

    @classmethod
    def of(cls, curve: Curve) -> Correction:
        return cls(tuple(curve.knots.tolist()), tuple(curve.heights.tolist()))

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self.knots, self.heights))


@dataclass(frozen=True)
class Offset:
    """What is added to a learner's score: a curve for each column, which gives a missing value nothing."""

    intercept: float
    curves: dict[str, Correction]

    def __call__(self, data: EncodedCohort) -> Floats:
        total = np.full(data.n_rows, self.intercept)
        for name, curve in self.curves.items():
            heights = curve(data.columns[name])
            total += np.where(data.gaps[name], 0.0, heights) if name in data.gaps else heights
        return total

    def require_known(self, variables: Mapping[str, Variable]) -> None:
        if any(name not in variables or len(line.knots) != len(line.heights) for name, line in self.curves.items()):
            raise ValueError("its guard does not match its variables")


@dataclass(frozen=True, eq=False, repr=False)
class Guard:
    """What is known of the habits' effects. It can be fitted to any rows, and holds none."""

    terms: Terms
    habit_terms: list[int]
    effects: Floats  # terms by habit terms: how far each is expected to move with each, which for their own is 1
    levels: Floats  # for each habit term, the share of an ordinary model's slope on it that is taken away
    doubt: Floats  # terms by terms: the covariance of their moves under the shifts that are guarded against
    price: float  # of each unit by which a shift moves the score, for each row

    def fit_curves(self, additive: Additive, without: Sequence[int] = ()) -> AdditiveFit:
        n_terms = len(self.terms)
        others = np.setdiff1d(np.arange(n_terms), [*self.habit_terms, *without])
        # Each other term is adjusted for its expected move, so that no slope on it lets a habit in.
        directions = np.eye(n_terms)[:, others]
        directions[self.habit_terms] = -self.effects[others].T
        kept = np.zeros(n_terms)
        if (self.levels != 1).any():
            ordinary = additive.fit_terms(list(range(n_terms)))
            kept[self.habit_terms] = (1 - self.levels) * (ordinary.slopes @ self.effects)
        return additive.fit(directions, kept, self.doubt, self.price)

    def fit(self, data: EncodedCohort, target: str, safe: list[str], scores: Floats, *, is_plain: bool) -> Offset:
        """`scores` are those of a learner that was fitted to the `safe` columns of these rows.

        A plain regression knows nothing that the curves do not, and its misfit would stay in the sum. So it is the
        regression's own curves that are taken away.
        """
        strata = Strata.of(data.site_codes, data.outcome(target))
        matrix, scores = self.terms.matrix(data), (scores - strata.centre) / strata.scale
        additive = Additive(np.nan_to_num(matrix), strata)
        positions = self.terms.positions(safe)
        of_safe = additive.curves_of(scores, positions) if is_plain else additive.fit_terms(positions).slopes
        slopes = self.fit_curves(additive).slopes - of_safe

        # Trees can find a habit in missing values and interactions, where curves see nothing. That slope goes too.
        residuals = strata.decompose(matrix).residuals
        balanced = invertible(residuals.T @ (residuals * strata.balance[:, None]))
        beyond_curves = project(residuals, strata, balanced, scores) - of_safe
        slopes[self.habit_terms] -= self.levels.clip(0, 1) * (beyond_curves @ self.effects)

        combined = scores + additive.design @ slopes
        one_site = Strata(np.zeros(data.n_rows, dtype=np.intp), strata.outcome)
        curves = self.terms.curves(strata.scale * slopes, data.variables)
        intercept = strata.scale * float(np.mean(levelled(combined, one_site) - combined))
        return Offset(intercept, {name: Correction.of(curve) for name, curve in curves.items()})


def project(residuals: Floats, strata: Strata, covariance: Floats, scores: Floats) -> Floats:
    """The slopes of any score on the terms, within site and outcome. It moves with a habit just as they imply."""
    within = strata.decompose(scores[:, None]).residuals[:, 0]
    return np.linalg.solve(covariance, residuals.T @ (strata.balance * within))

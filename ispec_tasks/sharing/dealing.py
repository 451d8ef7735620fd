"""Deal a column's values to synthetic patients, so that it has a site's covariances with the columns before it.

The values go out in the order of a latent score. That starts as a regression on the earlier columns, plus noise. Each
step then adds the regression of what is still amiss, and is kept only if it helps.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ispec_tasks.sharing.histograms import CURVES
from ispec_tasks.sharing.moments import Moments, Term
from ispec_tasks.stats import Floats, Integers

_STEPS, _ROUNDS_OF_SWAPS = 20, 300
_CLOSE_ENOUGH = 0.01  # of the misfit that chance would give another sample of the site
_RIDGE = 1e-3  # of a term's variance; dealing cannot follow a finer difference
_RIDGE_OF_CURVES = 0.05  # a number and its rank move nearly alike
_ROUNDING = 1e-7
_LARGEST_CORRECTION = 0.15  # in standard deviations; more would spoil the histogram


@dataclass(frozen=True, repr=False)
class _Regression:
    """On some of the terms that are made, within some rows."""

    made: Floats  # all terms by all rows
    used: Integers
    rows: Integers
    means: Floats  # of the used terms in those rows
    factor: tuple[Floats, bool]  # of their centred products

    def products(self, values: Floats) -> Floats:
        """Terms by columns. `values` are columns by its rows, and are centred here."""
        everywhere = np.zeros((len(values), self.made.shape[1]))
        everywhere[:, self.rows] = values - values.mean(axis=1, keepdims=True)
        return np.asarray((everywhere @ self.made.T).T[self.used])

    def fit(self, products: Floats) -> Floats:
        """Columns by its rows: the least values that have these `products`."""
        slopes = np.zeros((products.shape[1], len(self.made)))
        slopes[:, self.used] = linalg.cho_solve(self.factor, products, check_finite=False).T
        return np.asarray((slopes @ self.made)[:, self.rows] - (slopes[:, self.used] @ self.means)[:, None])


class Dealer:
    """It keeps the terms that are made so far, on a standard scale."""

    def __init__(self, moments: Moments, n_rows: int, rng: np.random.Generator) -> None:
        self._moments, self._n_rows, self._rng = moments, n_rows, rng
        self._positions = {term: position for position, term in enumerate(moments.terms)}
        self._scales = np.sqrt(np.maximum(moments.covariance.diagonal(), _ROUNDING**2))
        self._wanted = n_rows * moments.covariance / np.outer(self._scales, self._scales)
        self._made: list[int] = []  # their positions
        self._terms = np.zeros((len(moments.terms), n_rows))  # in the order in which they were made
        self._products = np.zeros((len(moments.terms),) * 2)

    def add(self, term: Term, values: Floats) -> None:
        if term in self._positions:
            self._made.append(self._positions[term])
            size = len(self._made)
            self._terms[size - 1] = (values - values.mean()) / self._scales[self._made[-1]]
            self._products[size - 1, :size] = self._products[:size, size - 1] = (
                self._terms[:size] @ self._terms[size - 1]
            )

    def choose(self, term: Term, rows: Integers, share: float) -> Integers:
        """Those of the `rows` that get an indicator, which that share of the whole table has."""
        is_chosen = np.arange(len(rows)) >= len(rows) - round(share * self._n_rows)
        if not is_chosen.any():
            return rows[:0]
        chosen = self.order(rows, {term: is_chosen * 1.0})[is_chosen]
        self.add(term, np.bincount(chosen, minlength=self._n_rows) * 1.0)
        return chosen

    def order(self, rows: Integers, terms: Mapping[Term, Floats]) -> Integers:
        """The rows, in the order in which to deal them a column's values. `terms` are those of the sorted values."""
        noise = self._rng.normal(size=len(rows))
        shared = [term for term in terms if term in self._positions]
        if not shared or not self._made:
            return rows[np.argsort(noise)]
        positions = [self._positions[term] for term in shared]
        values = np.array([terms[term] for term in shared]) / self._scales[positions, None]
        regression = self._regression(np.arange(len(self._made)), rows, _RIDGE)
        wanted = self._wanted[np.ix_(self._made, positions)] - np.outer(regression.means, values.sum(axis=1))
        return rows[_fitted_order(values - values.mean(axis=1, keepdims=True), regression, wanted, noise)]

    def correction(self, term: Term, values: Floats, rows: Integers) -> Floats:
        """The least change, in these rows, that makes a number's mean, spread and linear covariances exact."""
        if term not in self._positions:
            return np.zeros(len(rows))
        position = self._positions[term]
        standard = (values - self._moments.means[position]) / self._scales[position]
        straight = np.flatnonzero([self._moments.terms[made][1] not in CURVES for made in self._made])
        regression, shift = self._regression(straight, rows, _ROUNDING), -standard.sum() / len(rows)
        errors = (self._wanted[self._made, position] - regression.made @ standard)[straight]
        change = shift + regression.fit((errors - len(rows) * shift * regression.means)[:, None])[0]

        here = standard[rows]
        residuals = here - here.mean() - regression.fit(regression.products(here[None]))[0]
        lacking = self._n_rows - standard @ standard - change @ (2 * here + change)
        change += residuals * (np.sqrt(max(1 + lacking / max(residuals @ residuals, _ROUNDING), 0)) - 1)
        size = change.std() / max(here.std(), _ROUNDING)
        return np.asarray(self._scales[position] * change * min(1, _LARGEST_CORRECTION / max(size, _ROUNDING)) ** 2)

    def swap_outcomes(self, classes: Floats) -> Floats:
        """A fit rests most on the outcome's covariances. So patients trade outcomes until those are right."""
        if len(self._made) < 2:
            return classes
        outcome, *others = self._made
        regression = self._regression(np.arange(1, len(self._made)), np.arange(self._n_rows), _RIDGE)
        wanted = self._wanted[others, outcome, None] * self._scales[outcome]

        def errors_of(trial: Floats) -> tuple[Floats, float]:
            """Each row's, and the plain misfit of the covariances."""
            lacking = wanted - regression.products(trial[None])
            return np.asarray(regression.fit(lacking)[0]), float(np.vdot(lacking, lacking))

        (errors, misfit), n_swaps = errors_of(classes), 1 + int(classes.sum()) // 20
        # Where columns are nearly collinear, a small error between two would be mended at the cost of all the rest.
        most_misfit = max(misfit, self._n_rows * len(others) * classes.var())
        enough = _CLOSE_ENOUGH * len(others) * classes.var()
        for _ in range(_ROUNDS_OF_SWAPS):
            if errors @ errors < enough:
                break
            # The noise lets a later round try other patients than one that failed.
            ranked = np.argsort(errors * self._rng.normal(1, 0.5, len(errors)))
            trial = classes.copy()
            trial[ranked[classes[ranked] == 1][:n_swaps]] = 0
            trial[ranked[classes[ranked] == 0][-n_swaps:]] = 1
            new_errors, misfit = errors_of(trial)
            if new_errors @ new_errors < errors @ errors and misfit <= most_misfit:
                classes, errors = trial, new_errors
            else:
                n_swaps = max(n_swaps // 2, 1)
        return classes

    def _regression(self, used: Integers, rows: Integers, ridge: float) -> _Regression:
        made, others = self._terms[: len(self._made)], np.delete(np.arange(self._n_rows), rows)
        # Whichever are fewer are multiplied. Over all rows, each term sums to 0.
        if len(others) < len(rows):
            left_out = made[np.ix_(used, others)]
            products, sums = self._products[np.ix_(used, used)] - left_out @ left_out.T, -left_out.sum(axis=1)
        else:
            design = made[np.ix_(used, rows)]
            products, sums = design @ design.T, design.sum(axis=1)
        products += ridge * len(rows) * np.eye(len(used)) - np.outer(sums, sums) / len(rows)
        return _Regression(made, used, rows, sums / len(rows), linalg.cho_factor(products, check_finite=False))


def _fitted_order(values: Floats, regression: _Regression, wanted: Floats, noise: Floats) -> Integers:
    """`values` are terms by sorted values, and `wanted` their products with the regression's terms."""
    n_rows = len(noise)
    normal = special.ndtri((np.arange(n_rows) + 0.5) / n_rows)
    gains = _gains(values, normal)

    def errors_of(order: Integers) -> Floats:
        dealt = np.empty_like(values)
        dealt[:, order] = values
        return regression.fit(wanted - regression.products(dealt))

    fitted = regression.fit(wanted[:, :1])[0]
    order = np.argsort(fitted + noise * np.sqrt(max(values[0] @ values[0] - fitted @ fitted, 0) / n_rows))
    errors, length = errors_of(order), 1.0
    enough = _CLOSE_ENOUGH * len(wanted) * np.vdot(values, values) / n_rows
    for _ in range(_STEPS):
        if np.vdot(errors, errors) < enough:
            break
        trial = order[np.argsort(normal + length * (gains * errors[:, order]).sum(axis=0))]
        new_errors = errors_of(trial)
        if np.vdot(new_errors, new_errors) < np.vdot(errors, errors):
            order, errors, length = trial, new_errors, 1.5 * length
        else:
            length /= 3
    return order


def _gains(values: Floats, normal: Floats) -> Floats:
    """How far to move each latent score, for a change of 1 in each term. Their slopes come from Hermite's series."""
    slopes, ridge = np.outer(values @ normal, np.ones(len(normal))), 0.0
    if len(values) > 1:
        slopes, ridge = slopes + np.outer(values @ (normal**2 - 1), normal), _RIDGE_OF_CURVES
    slopes /= len(normal)
    response = slopes @ slopes.T / len(normal)
    return np.asarray(np.linalg.solve(response + np.diag(ridge * response.diagonal() + _ROUNDING), slopes))

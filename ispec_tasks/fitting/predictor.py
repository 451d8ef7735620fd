"""A fitted estimand: from a row's inputs to the mean of the target, which for a binary one is a probability."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ispec_tasks.common import Heartbeat, InputError, listed
from ispec_tasks.data.cohort import EncodedCohort, Variable
from ispec_tasks.fitting.factors import Factor, Values
from ispec_tasks.fitting.guard import Offset
from ispec_tasks.fitting.marginalisation import FormulaEvaluator
from ispec_tasks.fitting.projection import Projection
from ispec_tasks.graph.identification import Conditional, Product, Sum
from ispec_tasks.stats import Floats

# Bounds on memory. A cell is one number, so the second is 160 MB. A formula must fit into it with one row.
_POINTS_PER_CHUNK, _CELLS_PER_CHUNK = 400_000, 20_000_000
_GRID = np.linspace(-6, 6, 37)[:, None]  # in standard deviations of the target
FLATTEST_PARABOLA = 0.01


@dataclass(frozen=True, eq=False)
class Predictor:
    """`formula` is the estimand's, with some factors rewritten as ratios."""

    target: Variable
    formula: Product
    factors: Mapping[Conditional, Factor]
    offset: Offset | None = None
    projection: Projection | None = None  # for the rows that lack an input; without it they keep their fills

    @cached_property
    def _evaluator(self) -> FormulaEvaluator:
        return FormulaEvaluator(self.factors)

    @property
    def variables(self) -> set[str]:
        """All that it was fitted on."""
        names = {name for term in self.factors for name in term.free}
        return names.union(self.projection.columns) if self.projection else names

    @property
    def has_sums(self) -> bool:
        return any(isinstance(term, Sum) for term, _ in self.formula.powers)

    @cached_property
    def cells_per_row(self) -> int:
        """The work of one prediction: the points that it visits, times the columns of its factors."""
        return self._points_per_row * sum(factor.cells_per_point for factor in self.factors.values())

    @property
    def fits_in_memory(self) -> bool:
        return self.cells_per_row <= _CELLS_PER_CHUNK

    @cached_property
    def _points_per_row(self) -> int:
        is_direct = len(self.factors) == 1 or self.target.n_classes > 0 or self._is_gaussian
        return self._evaluator.count_points(self.formula) * (3 if is_direct or self._adjustment else len(_GRID))

    @property
    def notes(self) -> list[str]:
        separated = sorted({factor.variable.name for factor in self.factors.values() if factor.separated})
        if not separated:
            return []
        return [
            f"Some feature values separate the classes of {listed(separated)} perfectly, so unregularised "
            "coefficients would be infinite. A light ridge penalty was used instead."
        ]

    def predict(self, data: EncodedCohort) -> Floats:
        if self.projection is None or not (unused := self.projection.unused(data)):
            return self._predict_filled(data)
        filled = self.projection.filled(data, unused)
        kind = self.target.kind
        predictions = self._predict_filled(filled)
        correction = self.projection.correction(filled, unused)
        return np.where(correction == 0, predictions, kind.from_scores(kind.to_scores(predictions) + correction))

    def scores(self, data: EncodedCohort) -> Floats:
        return self.target.kind.to_scores(self.predict(data))

    def _predict_filled(self, data: EncodedCohort) -> Floats:
        if not self.fits_in_memory:
            raise InputError(
                f"The formula has sums within sums, and one prediction would visit {self._points_per_row:,} points. "
                "Use the default 'search.procedure' with no supplied graph, or give it fewer features."
            )
        inputs = sorted(self.formula.free - {self.target.name})
        rows_per_chunk = max(1, min(_POINTS_PER_CHUNK // self._points_per_row, _CELLS_PER_CHUNK // self.cells_per_row))
        predictions = np.empty(data.n_rows)
        heartbeat = Heartbeat()
        for start in range(0, data.n_rows, rows_per_chunk):
            heartbeat(f"summing over the estimand's hidden terms: {start:,} of {data.n_rows:,} rows")
            rows = slice(start, start + rows_per_chunk)
            predictions[rows] = self._mean({name: data.columns[name][rows] for name in inputs})
        if self.offset is None:
            return predictions
        return self.target.kind.from_scores(self.target.kind.to_scores(predictions) + self.offset(data))

    def _mean(self, values: Values) -> Floats:
        if self.target.n_classes:
            without, with_event = self._log_value(values, np.array([[0.0], [1.0]]))
            probability: Floats = special.expit(with_event - without)
            return probability
        if len(self.factors) == 1:
            return next(iter(self.factors.values())).mean(values)
        if self._adjustment is not None and not self._is_gaussian:
            return self._adjusted_mean(*self._adjustment, values)
        mean, spread = self._fit_parabola(values)
        if self._is_gaussian:
            return mean
        spread = np.maximum(spread, self.target.scale)
        for _ in range(2):
            mean, spread = self._moments_on_grid(values, mean, spread)
        return mean

    def _log_value(self, values: Values, targets: Floats) -> Floats:
        return self._evaluator.log_value(self.formula, {**values, self.target.name: targets}, n_axes=2)

    @cached_property
    def _is_gaussian(self) -> bool:
        return self._evaluator.is_quadratic_in(self.formula, frozenset([self.target.name]))

    @cached_property
    def _adjustment(self) -> tuple[Sum, Conditional] | None:
        """The formula as one sum in which only the target's own factor has the target, if it is that."""
        match self.formula.powers:
            case [(Sum(_, body) as term, 1)] if conditional := body.factor_of(self.target.name):
                if body.mentioning([self.target.name]) == Product.of(conditional):
                    return Sum(term.over, body / Product.of(conditional)), conditional
        return None

    def _adjusted_mean(self, weighting: Sum, conditional: Conditional, values: Values) -> Floats:
        inner, log_weights, body = self._evaluator.expand(weighting, values, n_axes=1)
        weights = special.softmax(log_weights + self._evaluator.log_value(body, inner, n_axes=2), axis=0)
        mean: Floats = (weights * self.factors[conditional].mean(inner)).sum(axis=0)
        return mean

    def _fit_parabola(self, values: Values) -> tuple[Floats, Floats]:
        """The mean and spread of the Gaussian through three points. Exact if every factor is Gaussian."""
        centre, scale = self.target.centre, self.target.scale
        low, middle, high = self._log_value(values, centre + scale * np.array([[-1.0], [0.0], [1.0]]))
        curvature = 2 * middle - low - high
        # A ratio of estimated factors can come out flatter than knowing nothing, or even upside down.
        curvature = np.where(curvature > FLATTEST_PARABOLA, curvature, np.inf)
        return centre + scale * (high - low) / (2 * curvature), scale / np.sqrt(curvature)

    def _moments_on_grid(self, values: Values, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        targets = mean + spread * _GRID
        weights = special.softmax(self._log_value(values, targets), axis=0)
        mean = (weights * targets).sum(axis=0)
        resolution = spread * (_GRID[1] - _GRID[0]) / 4
        return mean, np.maximum(np.sqrt((weights * (targets - mean) ** 2).sum(axis=0)), resolution)

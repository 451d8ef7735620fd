"""Evaluate a formula's logarithm, sums included.

A category is summed exactly. Other variables are integrated over fixed points of their own fitted
distribution, the same for every row, so that a prediction is deterministic. Each sum adds a leading axis.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from itertools import product as combinations_of

import numpy as np
from scipy import special

from ispec_tasks.cohort.dataset import Variable
from ispec_tasks.common.regression import Floats
from ispec_tasks.estimation.factors import Factor, Values
from ispec_tasks.identification.formula import Conditional, Product, Sum

__all__ = ["FormulaEvaluator"]

_MAX_ENUMERATED = 256
_GRID_POINTS = {1: 61, 2: 25}  # for each of one or two integrated variables
_QUASI_RANDOM_POINTS = 1024


@dataclass(frozen=True)
class FormulaEvaluator:
    factors: Mapping[Conditional, Factor]

    def log_value(self, product: Product, values: Values, n_axes: int) -> Floats:
        total: Floats = np.zeros((1,) * n_axes)
        for term, power in product.powers:
            if isinstance(term, Conditional):
                total = total + power * self.factors[term].log_density(values)
            else:
                inner, log_weights, body = self.expand(term, values, n_axes)
                total = total + power * special.logsumexp(log_weights + self.log_value(body, inner, n_axes + 1), axis=0)
        return total

    def expand(self, term: Sum, values: Values, n_axes: int) -> tuple[Values, Floats, Product]:
        """The values with the summed variables added, each point's log weight, and the factors still to apply."""
        enumerated, drawn = self._plan(term)
        cells = np.array(list(combinations_of(*(variable.class_values for variable in enumerated))))
        normals, log_weights = _points(len(drawn), all(variable.n_classes == 0 for variable in drawn))
        shape = (-1,) + (1,) * n_axes
        inner = {name: value for name, value in values.items() if name not in term.over}
        for variable, column in zip(enumerated, cells.T, strict=True):
            inner[variable.name] = np.repeat(column, len(normals)).reshape(shape)
        log_weights = np.tile(log_weights, len(cells)).reshape(shape)

        body = term.body
        for variable, column in zip(drawn, normals.T, strict=True):
            normal = np.tile(column, len(cells)).reshape(shape)
            own = body.factor_of(variable.name)
            if own is not None and own.given <= inner.keys():
                inner[variable.name] = _draw(self.factors[own], inner, normal)
                body /= Product.of(own)
            else:  # importance sampling, from a Gaussian with the variable's overall mean and spread
                inner[variable.name] = variable.centre + variable.scale * normal
                log_weights = log_weights + normal**2 / 2
        return inner, log_weights, body

    def count_points(self, product: Product) -> int:
        """How many points the deepest sums visit for one row."""
        counts = [1]
        for term, _ in product.powers:
            if isinstance(term, Sum):
                enumerated, drawn = self._plan(term)
                normals, _ = _points(len(drawn), all(variable.n_classes == 0 for variable in drawn))
                counts.append(math.prod(v.n_classes for v in enumerated) * len(normals) * self.count_points(term.body))
        return max(counts)

    def _plan(self, term: Sum) -> tuple[list[Variable], list[Variable]]:
        """Which variables to enumerate, and which to draw, causes first."""
        variables = {v.name: v for factor in self.factors.values() for v in (factor.variable, *factor.inputs)}
        enumerated: list[Variable] = []
        drawn: list[Variable] = []
        waiting = sorted(term.over)
        while waiting:
            ready = [n for n in waiting if (own := term.body.factor_of(n)) and own.given.isdisjoint(waiting)]
            variable = variables[(ready or waiting)[0]]
            waiting.remove(variable.name)
            cells = variable.n_classes * math.prod(other.n_classes for other in enumerated)
            is_enumerated = variable.n_classes > 0 and (cells <= _MAX_ENUMERATED or not ready)
            (enumerated if is_enumerated else drawn).append(variable)
        return enumerated, drawn


@cache
def _points(n_dimensions: int, is_smooth: bool) -> tuple[Floats, Floats]:
    """Points of a standard normal distribution, with their log weights."""
    if n_dimensions == 0:
        return np.zeros((1, 0)), np.zeros(1)
    if is_smooth and n_dimensions in _GRID_POINTS:
        # An even grid stays accurate when the other factors are much narrower than this one.
        axis = np.linspace(-5, 5, _GRID_POINTS[n_dimensions])
        grid = np.array(list(combinations_of(axis, repeat=n_dimensions)))
        return grid, -(grid**2).sum(axis=1) / 2
    from scipy.stats import qmc

    uniform = qmc.Sobol(n_dimensions, scramble=False).random(_QUASI_RANDOM_POINTS) + 0.5 / _QUASI_RANDOM_POINTS
    return special.ndtri(uniform), np.zeros(_QUASI_RANDOM_POINTS)


def _draw(factor: Factor, values: Values, normal: Floats) -> Floats:
    if factor.variable.n_classes == 0:
        return factor.mean(values) + factor.spread * normal
    thresholds = np.cumsum(np.exp(factor.log_probabilities(values)), axis=0)[:-1]
    uniform = special.ndtr(normal)
    return factor.variable.class_values[sum((uniform > threshold for threshold in thresholds), np.zeros((), int))]

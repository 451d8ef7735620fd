"""Evaluate a formula's logarithm, sums included.

A category is summed exactly, and so is an integral of linear Gaussian factors. Other variables are integrated
over fixed points of their own fitted distribution, the same for every row, so that a prediction is
deterministic. Each sum adds a leading axis.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from itertools import product as combinations_of

import numpy as np
from scipy import special

from ispec_tasks.data.cohort import Variable
from ispec_tasks.fitting.factors import Factor, Values
from ispec_tasks.graph import Nodes
from ispec_tasks.graph.identification import Conditional, Product, Sum
from ispec_tasks.stats import Floats

_MAX_ENUMERATED = 256  # combinations of classes; past this, drawing them is cheaper
_FLATTEST = 0.01  # a ratio of estimated factors can come out flat, or even upside down
# A grid's reach in standard deviations, its points along each axis for one and for two variables, and the number of
# quasi-random points for more. A learner is slow to ask, and its own error is far the larger.
_FOR_REGRESSIONS = (5, (61, 25), 1024)
_FOR_LEARNERS = (3.5, (15, 9), 128)


@dataclass(frozen=True)
class FormulaEvaluator:
    factors: Mapping[Conditional, Factor]

    @cached_property
    def _variables(self) -> dict[str, Variable]:
        return {v.name: v for factor in self.factors.values() for v in (factor.variable, *factor.inputs)}

    def log_value(self, product: Product, values: Values, n_axes: int) -> Floats:
        total: Floats = np.zeros((1,) * n_axes)
        for term, power in product.powers:
            if isinstance(term, Conditional):
                total = total + power * self.factors[term].log_density(values)
            elif self._is_gaussian(term):
                total = total + power * self._gaussian_integral(term, values, n_axes)
            else:
                inner, log_weights, body = self.expand(term, values, n_axes)
                total = total + power * _log_sum(log_weights + self.log_value(body, inner, n_axes + 1))
        return total

    def is_quadratic_in(self, product: Product, names: Nodes) -> bool:
        """Whether the logarithm is a quadratic function of these variables, which are then jointly Gaussian."""
        if any(self._variables[name].n_classes for name in names):
            return False
        for term, _ in product.mentioning(names).powers:
            if isinstance(term, Sum):
                is_quadratic = self.is_quadratic_in(term.body, names | term.over)
            else:
                factor = self.factors[term]
                is_linear = factor.estimator is None or term.given.isdisjoint(names)
                is_quadratic = is_linear and factor.variable.n_classes == 0
            if not is_quadratic:
                return False
        return True

    def _is_gaussian(self, term: Sum) -> bool:
        return self.is_quadratic_in(term.body, term.over)

    def _gaussian_integral(self, term: Sum, values: Values, n_axes: int) -> Floats:
        """Up to a constant it is the integrand's maximum, which a few probes of a quadratic determine."""
        inner, n = dict(values), len(term.over)
        for name, steps in zip(sorted(term.over), _probes(n).T, strict=True):
            variable = self._variables[name]
            inner[name] = (variable.centre + variable.scale * steps).reshape((-1,) + (1,) * n_axes)
        heights = self.log_value(term.body, inner, n_axes + 1)
        peak = heights[0]
        up = heights[1 : n + 1]
        down = heights[n + 1 : 2 * n + 1]
        slopes = (up - down) / 2
        curvatures = np.empty((n, *up.shape))
        curvatures[range(n), range(n)] = 2 * peak - up - down
        for (i, j), corner in zip(combinations(range(n), 2), heights[2 * n + 1 :], strict=True):
            curvatures[i, j] = curvatures[j, i] = up[i] + up[j] - peak - corner
        for i in range(n):  # maximise over one variable after another
            pivot = np.maximum(curvatures[i, i], _FLATTEST)
            peak = peak + slopes[i] ** 2 / (2 * pivot)
            slopes = slopes - curvatures[i] * slopes[i] / pivot
            curvatures = curvatures - curvatures[i] * curvatures[i][:, None] / pivot
        return np.asarray(peak)

    def expand(self, term: Sum, values: Values, n_axes: int) -> tuple[Values, Floats, Product]:
        """The values with the summed variables added, each point's log weight, and the factors still to apply."""
        enumerated, drawn = self._plan(term)
        cells = np.array(list(combinations_of(*(variable.class_values for variable in enumerated))))
        normals, log_weights = self._points_for(term, drawn)
        shape = (-1,) + (1,) * n_axes
        inner = {name: value for name, value in values.items() if name not in term.over}
        for variable, column in zip(enumerated, cells.T, strict=True):
            inner[variable.name] = np.repeat(column, len(normals)).reshape(shape)
        log_weights = np.tile(log_weights, len(cells)).reshape(shape)

        body = term.body
        for variable, column in zip(drawn, normals.T, strict=True):
            normal = np.tile(column, len(cells)).reshape(shape)
            conditional = body.factor_of(variable.name)
            if conditional is not None and conditional.given <= inner.keys():
                inner[variable.name] = _draw(self.factors[conditional], inner, normal)
                body /= Product.of(conditional)
            else:  # importance sampling, from a Gaussian with the variable's overall mean and spread
                inner[variable.name] = variable.centre + variable.scale * normal
                log_weights = log_weights + normal**2 / 2
        return inner, log_weights, body

    def count_points(self, product: Product) -> int:
        """How many points the deepest sums visit for one row."""
        counts = [1]
        for term, _ in product.powers:
            if isinstance(term, Sum) and self._is_gaussian(term):
                counts.append(len(_probes(len(term.over))) * self.count_points(term.body))
            elif isinstance(term, Sum):
                enumerated, drawn = self._plan(term)
                normals, _ = self._points_for(term, drawn)
                counts.append(math.prod(v.n_classes for v in enumerated) * len(normals) * self.count_points(term.body))
        return max(counts)

    def _points_for(self, term: Sum, drawn: list[Variable]) -> tuple[Floats, Floats]:
        factors = [self.factors[inner] for inner in term.body.terms() if isinstance(inner, Conditional)]
        has_learner = any(factor.estimator is not None for factor in factors)
        is_smooth = all(variable.n_classes == 0 for variable in drawn)
        return _points(len(drawn), is_smooth, has_learner)

    def _plan(self, term: Sum) -> tuple[list[Variable], list[Variable]]:
        """Which variables to enumerate, and which to draw, causes first."""
        enumerated: list[Variable] = []
        drawn: list[Variable] = []
        waiting = sorted(term.over)
        while waiting:
            ready = [n for n in waiting if (factor := term.body.factor_of(n)) and factor.given.isdisjoint(waiting)]
            variable = self._variables[(ready or waiting)[0]]
            waiting.remove(variable.name)
            cells = variable.n_classes * math.prod(other.n_classes for other in enumerated)
            is_enumerated = variable.n_classes > 0 and (cells <= _MAX_ENUMERATED or not ready)
            (enumerated if is_enumerated else drawn).append(variable)
        return enumerated, drawn


def _log_sum(terms: Floats) -> Floats:
    """Along the first axis. SciPy's logsumexp takes several times as long."""
    largest = terms.max(axis=0)
    return np.asarray(largest + np.log(np.exp(terms - largest).sum(axis=0)))


@cache
def _probes(n_dimensions: int) -> Floats:
    """The origin, a step up and down each axis, and a step up each pair of axes."""
    axes = np.eye(n_dimensions)
    return np.array([np.zeros(n_dimensions), *axes, *-axes, *(a + b for a, b in combinations(axes, 2))])


@cache
def _points(n_dimensions: int, is_smooth: bool, has_learner: bool) -> tuple[Floats, Floats]:
    """Points of a standard normal distribution, with their log weights."""
    if n_dimensions == 0:
        return np.zeros((1, 0)), np.zeros(1)
    reach, grid_points, n_points = _FOR_LEARNERS if has_learner else _FOR_REGRESSIONS
    if is_smooth and n_dimensions <= 2:
        # An even grid stays accurate when the other factors are much narrower than this one.
        axis = np.linspace(-reach, reach, grid_points[n_dimensions - 1])
        grid = np.array(list(combinations_of(axis, repeat=n_dimensions)))
        return grid, -(grid**2).sum(axis=1) / 2
    from scipy.stats import qmc

    uniform = qmc.Sobol(n_dimensions, scramble=False).random(n_points) + 0.5 / n_points
    return special.ndtri(uniform), np.zeros(n_points)


def _draw(factor: Factor, values: Values, normal: Floats) -> Floats:
    if factor.variable.n_classes == 0:
        return factor.mean(values) + factor.spread * normal
    thresholds = np.cumsum(np.exp(factor.log_probabilities(values)), axis=0)[:-1]
    uniform = special.ndtr(normal)
    return factor.variable.class_values[sum((uniform > threshold for threshold in thresholds), np.zeros((), int))]

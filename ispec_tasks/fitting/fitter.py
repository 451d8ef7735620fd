"""Fit the factors of an estimand.

A factor P(C | Y, S), for a child C of the target, can be fitted in two ways. Directly, it extrapolates
exactly if its form is right. As the ratio P(Y | C, S) / P(Y | S) it needs only the target's own learner and
no model of C, but extrapolates only as well as that learner. `auto` goes directly when C is a category, or is
linear with Gaussian noise, and takes the ratio otherwise.
"""

from dataclasses import replace

import numpy as np

from ispec_tasks.common import InputError
from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.fitting.auto.tuning import LARGE, Tuner
from ispec_tasks.fitting.curves import Terms
from ispec_tasks.fitting.factors import Factor, fit_auto_factor, fit_plain_factor, fit_with_estimator, problem_of
from ispec_tasks.fitting.guard import Guard, Offset
from ispec_tasks.fitting.learner import Learner
from ispec_tasks.fitting.predictor import Predictor
from ispec_tasks.fitting.projecting import Projector
from ispec_tasks.graph.identification import Conditional, Estimand, Product
from ispec_tasks.stats import Floats, fit_linear

_TOLERATED_MISFIT = 0.02  # the share of variance that curvature may explain, beyond chance
_ROWS_TO_SEE_CURVATURE = 5_000  # enough to measure the tolerated misfit
_TOLERATED_SKEW = 0.5  # the usual bound of 'fairly symmetric'
_TOLERATED_KURTOSIS = 5.0  # a Gaussian's is 3, and a Laplace's 6
_PASSES_PER_FIT = 5  # a fit costs about this many predictions of the same rows
_COEFFICIENTS_PER_PASS = 8  # and one more for each of these, since Newton's method needs all their pairs
_CELLS_TO_START_A_LEARNER = 1_000_000  # before its relative cost
_CELLS_TO_START_A_FIT = 100_000  # the overhead of any fit, however few its rows


class Fitter:
    """Fits estimands on one set of rows. Whatever several of them share is fitted, or tuned, once."""

    def __init__(self, data: EncodedCohort, learner: Learner) -> None:
        self._data = data
        self._learner = learner
        self._plain: dict[Conditional, Factor] = {}
        self._learned: dict[tuple[Conditional, bool], Factor] = {}
        self._is_linear: dict[Conditional, bool] = {}
        self._tuners: dict[str, Tuner | None] = {}
        self._offsets: dict[tuple[Estimand, Guard], Offset] = {}
        self._projectors: dict[tuple[str, Terms | None], Projector] = {}
        self._finished: dict[tuple[Estimand, Guard | None], Predictor] = {}

    def fit(self, estimand: Estimand, guard: Guard | None = None) -> Predictor:
        """An estimand with guarded columns needs its `guard`."""
        predictor = self._fit_formula(estimand)
        data = self._data
        target = estimand.target
        if not estimand.guarded:
            return predictor
        if guard is None:
            raise InputError("A guarded estimand cannot be fitted by itself. Fit the estimator that chose it again.")
        if (estimand, guard) not in self._offsets:
            safe = sorted(predictor.formula.free - {target})
            is_plain = self._learner.estimator is None
            self._offsets[estimand, guard] = guard.fit(data, target, safe, predictor.scores(data), is_plain=is_plain)
        return replace(predictor, offset=self._offsets[estimand, guard])

    def finish(self, estimand: Estimand, guard: Guard | None = None) -> Predictor:
        """As `fit`, and able to do without any of its inputs."""
        if (estimand, guard) not in self._finished:
            predictor = self.fit(estimand, guard)
            key = estimand.target, guard.terms if guard else None
            if key not in self._projectors:
                self._projectors[key] = Projector(self._data, *key)
            spelt_out = estimand.spelt_out(self._data.families)
            projection = self._projectors[key].project(spelt_out, guard, predictor.scores)
            self._finished[estimand, guard] = replace(predictor, projection=projection)
        return self._finished[estimand, guard]

    def has_straight_children(self, estimand: Estimand) -> bool:
        """Whether it has factors besides the target's, and each looks linear with Gaussian noise."""
        children = [term for term in self._conditionals(estimand) if term.variable != estimand.target]
        return bool(children) and all(map(self._looks_linear, children))

    @property
    def cells(self) -> int:
        """The work done so far, in a measure that does not depend on the machine."""
        learned = sum(self._cells_to_fit(term) + _CELLS_TO_START_A_LEARNER for term, _ in self._learned)
        guards = sum(self._cells_of_a_regression(len(guard.terms)) for _, guard in self._offsets)
        return sum(map(self._cells_to_fit, self._plain)) + self._learner.relative_cost * learned + guards

    def cells_to_fit(self, estimand: Estimand) -> int:
        return sum(map(self._cells_to_fit, self._conditionals(estimand)))

    def _cells_to_fit(self, term: Conditional) -> int:
        variables = self._data.variables
        width = 1 + sum(variables[name].width for name in term.given)
        return self._cells_of_a_regression(width * max(variables[term.variable].width, 1))

    def _cells_of_a_regression(self, size: int) -> int:
        passes = _PASSES_PER_FIT + size // _COEFFICIENTS_PER_PASS
        return self._data.n_rows * size * passes + _CELLS_TO_START_A_FIT

    def _conditionals(self, estimand: Estimand) -> list[Conditional]:
        terms = estimand.spelt_out(self._data.families).formula.terms()
        return [term for term in terms if isinstance(term, Conditional)]

    def _fit_formula(self, estimand: Estimand) -> Predictor:
        target, formula = estimand.target, Product()
        for term, power in estimand.spelt_out(self._data.families).formula.powers:
            if isinstance(term, Conditional) and term.variable != target and self._takes_ratio(term):
                others = term.given - {target}
                with_child = Conditional(target, others | {term.variable})
                without = Conditional(target, others)
                formula *= Product.collect([(with_child, power), (without, -power)])
            else:
                formula *= Product(((term, power),))
        terms = dict.fromkeys(term for term in formula.terms() if isinstance(term, Conditional))
        factors = {term: self._factor(term, target, needs_spread=len(terms) > 1) for term in terms}
        return Predictor(self._data.variables[target], formula, factors)

    def _takes_ratio(self, term: Conditional) -> bool:
        if self._learner.children != "auto":
            return self._learner.children == "ratio"
        return not self._data.variables[term.variable].n_classes and not self._looks_linear(term)

    def _looks_linear(self, term: Conditional) -> bool:
        if term not in self._is_linear:
            is_number = not self._data.variables[term.variable].n_classes
            self._is_linear[term] = is_number and _is_linear_gaussian(self._data, self._plain_factor(term))
        return self._is_linear[term]

    def _plain_factor(self, term: Conditional) -> Factor:
        if term not in self._plain:
            self._plain[term] = fit_plain_factor(self._data, term.variable, sorted(term.given))
        return self._plain[term]

    def _factor(self, term: Conditional, target: str, *, needs_spread: bool) -> Factor:
        """The user's learner fits the target, and other categories too if it is a classifier.

        `auto` fits any factor, but gives way to a straight line where that is right, since a line extrapolates.
        """
        data = self._data
        learner = self._learner
        name = term.variable
        are_classes = data.variables[target].n_classes > 0 and data.variables[name].n_classes > 0
        if learner.is_auto:
            is_learned = name == target or not self._looks_linear(term)
        else:
            is_learned = learner.estimator is not None and (name == target or are_classes)
        if not is_learned:
            return self._plain_factor(term)
        key = term, needs_spread and not are_classes and not learner.is_auto
        if key not in self._learned:
            inputs = sorted(term.given)
            if learner.is_auto:
                shared = self._tuner(target) if name == target and inputs else None
                self._learned[key] = fit_auto_factor(data, name, inputs, learner, shared)
            else:
                seed = learner.seed if needs_spread else None
                self._learned[key] = fit_with_estimator(data, name, inputs, learner.estimator, spread_seed=seed)
        return self._learned[key]

    def _tuner(self, target: str) -> Tuner | None:
        """Of a binary target with all features. A continuous factor must measure the spread of its errors itself."""
        data = self._data
        if target not in self._tuners and data.variables[target].n_classes == 2 and data.n_rows >= LARGE:
            problem = problem_of(data, target, sorted(data.columns.keys() - {target, data.site}))
            self._tuners[target] = Tuner(problem, self._learner.seed, self._learner.name) if problem else None
        return self._tuners.get(target)


def _is_linear_gaussian(data: EncodedCohort, factor: Factor) -> bool:
    """Whether the residuals have no curvature, no changing spread, and no long tail worth speaking of."""
    fitted = factor.mean(data.columns)
    residuals = (data.columns[factor.variable.name] - fitted) / factor.spread
    squares = residuals**2  # higher powers are many times slower
    if abs(np.mean(squares * residuals)) > _TOLERATED_SKEW or np.mean(squares**2) > _TOLERATED_KURTOSIS:
        return False
    rows = np.arange(0, data.n_rows, 1 + data.n_rows // _ROWS_TO_SEE_CURVATURE)
    fitted, residuals = fitted[rows], residuals[rows]
    design = data.take(rows).design([variable.name for variable in factor.inputs])
    standard_fit = (fitted - factor.variable.centre) / factor.variable.scale
    curved = np.column_stack([design, design[:, 1:] ** 2, np.tanh(2 * design[:, 1:]), design * standard_fit[:, None]])
    return all(_explained_share(curved, values) < _TOLERATED_MISFIT for values in (residuals, np.abs(residuals)))


def _explained_share(design: Floats, values: Floats) -> float:
    unexplained = np.mean((values - design @ fit_linear(design, values)) ** 2) / max(float(values.var()), 1e-12)
    return float(1 - unexplained - 2 * design.shape[1] / len(design))

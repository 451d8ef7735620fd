"""A fitted conditional, P(variable | inputs): class probabilities, or a Gaussian around a predicted mean.

Values are arrays that broadcast against one another, so that one call covers every row, every value of the
target and every term of a sum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ispec_tasks.common import InputError
from ispec_tasks.data.cohort import EncodedCohort, Variable
from ispec_tasks.fitting.auto.problem import Problem
from ispec_tasks.fitting.auto.tuning import Tuner, fit_blend
from ispec_tasks.fitting.learner import Learner, cause_of, fit_copy, keeps_only_sums
from ispec_tasks.stats import Floats, Mask, Patients, class_log_probabilities, fit_linear, fit_logistic

Values = Mapping[str, Floats]

_RIDGE_UNDER_SEPARATION = 1.0  # a standard normal prior on each standardised slope
_CELLS_TO_ASK_A_LEARNER = 200  # a hundred trees take as long as this many multiplications
SMALLEST_PROBABILITY = 1e-9  # a forest can say 0, whose logarithm would spoil a ratio
_SMALLEST_SPREAD = 1e-6  # as a share of the variable's own


@dataclass(frozen=True, eq=False)
class Factor:
    """It has either `coefficients` (on the expanded inputs, intercept first) or a fitted `estimator`."""

    variable: Variable
    inputs: tuple[Variable, ...]
    coefficients: Floats | None = None
    estimator: Any = None
    spread: float = 1.0
    separated: bool = False

    @property
    def cells_per_point(self) -> int:
        width = (1 + sum(variable.width for variable in self.inputs)) * max(self.variable.width, 1)
        return width if self.estimator is None else width + _CELLS_TO_ASK_A_LEARNER

    def mean(self, values: Values) -> Floats:
        if self.estimator is not None:
            return np.asarray(self._ask_estimator("predict", values)[0])
        return np.asarray(self.variable.centre + self.variable.scale * self._linear(values)[0])

    def log_probabilities(self, values: Values) -> Floats:
        """Classes run along a new first axis."""
        if self.estimator is None:
            return class_log_probabilities(self._linear(values))
        seen = self._ask_estimator("predict_proba", values)
        probabilities = np.zeros((self.variable.n_classes, *seen.shape[1:]))
        probabilities[self.estimator.classes_] = seen
        return np.log(np.maximum(probabilities, SMALLEST_PROBABILITY))

    def log_density(self, values: Values) -> Floats:
        """Up to a constant."""
        observed = values[self.variable.name]
        if self.variable.n_classes == 0:
            return -0.5 * ((observed - self.mean(values)) / self.spread) ** 2
        classes = self.variable.classes_of(observed)
        by_class = enumerate(self.log_probabilities(values))
        return sum((logs * (classes == k) for k, logs in by_class), np.zeros(()))

    def _linear(self, values: Values) -> Floats:
        # Plain sums, and no matrix product: a row's result must not depend on the rows around it.
        assert self.coefficients is not None
        columns = [column for variable in self.inputs for column in variable.expand(values[variable.name])]
        ordered = sorted(range(len(columns)), key=lambda i: columns[i].ndim)
        outputs = [sum((slopes[i + 1] * columns[i] for i in ordered), slopes[0]) for slopes in self.coefficients.T]
        return np.array(outputs) if outputs else np.zeros((0,))

    def _ask_estimator(self, method: str, values: Values) -> Floats:
        matrix = learner_inputs(self.inputs, values)
        answers = np.asarray(getattr(self.estimator, method)(matrix.reshape(-1, matrix.shape[-1])), dtype=float)
        return np.moveaxis(answers.reshape(*matrix.shape[:-1], -1), -1, 0)


def learner_inputs(inputs: Sequence[Variable], values: Values) -> Floats:
    """What an estimator sees: numbers as they are, and an indicator for each level but the first."""
    columns = []
    for variable in inputs:
        column = values[variable.name]
        columns += variable.expand(column) if variable.levels else [column]
    return np.moveaxis(np.stack(np.broadcast_arrays(*columns)), 0, -1)


def fit_plain_factor(data: EncodedCohort, name: str, inputs: Sequence[str]) -> Factor:
    """Unregularised, as in the paper. Under separation a light ridge keeps the coefficients finite."""
    variable = data.variables[name]
    design = data.design(inputs)
    # Centring gives no weight to a column that is constant in these rows, whatever it holds elsewhere.
    centres = design[:, 1:].mean(axis=0)
    design[:, 1:] -= centres
    spread, separated = 1.0, False
    if variable.n_classes == 0:
        outcome = data.design([name])[:, 1:]
        coefficients = fit_linear(design, outcome, data.weights)
        spread = _spread(variable.scale * (outcome - design @ coefficients)[:, 0], variable, data.weights)
    elif variable.n_classes == 1:
        coefficients = np.zeros((design.shape[1], 0))
    else:
        fit_classes = partial(fit_logistic, design, data.classes(name), variable.n_classes, repeats=data.weights)
        fit = fit_classes()
        if separated := fit.separated:
            fit = fit_classes(ridge=_RIDGE_UNDER_SEPARATION)
        coefficients = fit.coefficients.copy()
    coefficients[0] -= centres @ coefficients[1:]
    return Factor(variable, _variables(data, inputs), coefficients, spread=spread, separated=separated)


def problem_of(data: EncodedCohort, name: str, inputs: Sequence[str]) -> Problem | None:
    """What a learner fits. None if the variable is constant, or has no inputs."""
    variables = _variables(data, inputs)
    values = data.classes(name) * 1.0 if data.variables[name].n_classes else data.columns[name]
    if not any(variable.width for variable in variables) or np.ptp(values) == 0:
        return None
    outcome = replace(data.outcome(name), values=values)
    patients = np.arange(data.n_rows) if data.patients is None else data.patients
    return Problem(learner_inputs(variables, data.columns), outcome, data.site_codes, patients)


def fit_auto_factor(
    data: EncodedCohort, name: str, inputs: Sequence[str], learner: Learner, shared: Tuner | None
) -> Factor:
    """By the automatic learner, with the `shared` settings if they suit."""
    variable = data.variables[name]
    problem = problem_of(data, name, inputs)
    if problem is None:
        return fit_plain_factor(data, name, inputs)
    blend, spread = fit_blend(problem, learner.seed, shared, learner.name)
    spread = max(spread, _SMALLEST_SPREAD * variable.scale)
    return Factor(variable, _variables(data, inputs), estimator=blend, spread=spread)


def fit_with_estimator(
    data: EncodedCohort, name: str, inputs: Sequence[str], estimator: Any, *, spread_seed: int | None
) -> Factor:
    """With a `spread_seed`, the residual spread is measured on held-out rows, as flexible learners overfit."""
    variable = data.variables[name]
    problem = problem_of(data, name, inputs)
    if problem is None:
        return fit_plain_factor(data, name, inputs)
    matrix, outcome = problem.inputs, problem.outcome.values
    if not keeps_only_sums(estimator):
        patients = Patients(problem.patients)
        matrix = np.column_stack([patients.without_extremes(column) for column in matrix.T])
        outcome = outcome if variable.n_classes else patients.without_extremes(outcome)

    is_weighted = (problem.outcome.weights != 1).any()  # some learners take no weights

    def fit(rows: Mask | slice) -> Any:
        weights = problem.outcome.weights[rows] if is_weighted else None
        labels = outcome[rows].astype(np.intp) if variable.n_classes else outcome[rows]
        try:
            return fit_copy(estimator, matrix[rows], labels, weights)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            failure = f"The learner cannot fit '{name}' on {data.n_rows:,} rows: {cause_of(error)}"
            raise InputError(f"{failure} Choose another learner.") from None

    spread = 1.0
    if variable.n_classes == 0 and spread_seed is not None:
        for fold in data.groups(name).patient_folds(5, spread_seed)[:1]:
            errors = outcome[fold.test] - fit(fold.train).predict(matrix[fold.test])
            spread = _spread(errors, variable, problem.outcome.take(fold.test).weights)
    return Factor(variable, _variables(data, inputs), estimator=fit(slice(None)), spread=spread)


def _variables(data: EncodedCohort, names: Sequence[str]) -> tuple[Variable, ...]:
    return tuple(data.variables[name] for name in names)


def _spread(residuals: Floats, variable: Variable, weights: Floats | None) -> float:
    spread = float(np.sqrt(np.average(residuals**2, weights=weights)))
    return max(spread, _SMALLEST_SPREAD * variable.scale)

"""Find out whether a fitted factor would give its training patients away to whoever has the model."""

from __future__ import annotations

import warnings

import numpy as np

from ispec_tasks.common import InputError
from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.fitting.auto.blend import Blend
from ispec_tasks.fitting.factors import Factor, fit_with_estimator, learner_inputs
from ispec_tasks.fitting.memorising import holds_rows, keeps_only_sums
from ispec_tasks.stats import PatientFolds

# A patient whose own outcome has a weight w in their prediction has (1 - w)² of the squared error of a stranger. At
# this share w is about a third, as in a leaf of three patients.
_TELLING_SHARE = 0.45


def reveals_patients(factor: Factor, training: EncodedCohort) -> bool:
    if factor.estimator is None or isinstance(factor.estimator, Blend):  # they hold only aggregates
        return False
    if holds_rows(factor.estimator, learner_inputs(factor.inputs, training.columns)):
        return True
    return not keeps_only_sums(factor.estimator) and _gives_outcomes_back(factor, training)


def _gives_outcomes_back(factor: Factor, training: EncodedCohort) -> bool:
    """Whether it knows some patients far better than the same learner does when it is trained without them."""
    name, inputs = factor.variable.name, [variable.name for variable in factor.inputs]
    for fold in PatientFolds(5, 0).split(training.groups(name))[:1]:
        try:
            with warnings.catch_warnings(action="ignore"):  # the real fit has given them
                stranger = fit_with_estimator(
                    training.take(fold.train), name, inputs, factor.estimator, spread_seed=None
                )
        except InputError:
            return True  # so few rows that nothing shows it to be harmless
        patients = training.take(fold.test)
        return _squared_error(factor, patients) < _TELLING_SHARE * _squared_error(stranger, patients)
    return False


def _squared_error(factor: Factor, rows: EncodedCohort) -> float:
    name, n_classes = factor.variable.name, factor.variable.n_classes
    if not n_classes:
        return float(np.mean((rows.columns[name] - factor.mean(rows.columns)) ** 2))
    probabilities = np.exp(factor.log_probabilities(rows.columns)).reshape(n_classes, -1)
    return float(np.mean((np.eye(n_classes)[:, rows.classes(name)] - probabilities) ** 2))

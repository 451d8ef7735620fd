"""Find out whether a fitted learner would give its training patients away to whoever has the model."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ispec_tasks.common import InputError
from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.fitting.auto.blend import Blend
from ispec_tasks.fitting.factors import Factor, fit_with_estimator, learner_inputs
from ispec_tasks.fitting.learner import keeps_only_sums
from ispec_tasks.stats import Floats

MEMORISING = (
    "This learner keeps training rows, or gives their outcomes back, so its model folder would hold patient data. "
    "Choose another learner, such as 'auto', or larger leaves. Or allow it: 'learner.allow_memorising: true' in a "
    "study, or save(..., allow_memorising=True)."
)

# These may hold rows that a step before them has transformed, so the rows could not be recognised.
_ROW_ATTRIBUTES = ("_fit_X", "support_vectors_", "X_train_", "X_fit_", "X_", "basis_", "component_indices_")
_SAMPLED_ROWS = 200  # so many cannot all be training rows by chance
_TELLING_LENGTH = 30  # fewer rows than this could equal the length of some other array by chance
# A patient whose outcome has a weight w in their prediction has (1 - w)² of a stranger's squared error.
# At this share w is about a third, as in a leaf of three patients.
_TELLING_SHARE = 0.45


def reveals_patients(factor: Factor, training: EncodedCohort) -> bool:
    """Whether it keeps rows, or knows some patients far better than it does when it is trained without them."""
    if factor.estimator is None or isinstance(factor.estimator, Blend):  # they hold only aggregates
        return False
    if holds_rows(factor.estimator, learner_inputs(factor.inputs, training.columns)):
        return True
    name = factor.variable.name
    inputs = [variable.name for variable in factor.inputs]
    folds = training.groups(name).patient_folds(5, 0)
    if keeps_only_sums(factor.estimator) or not folds:
        return False
    others = training.take(folds[0].train)
    patients = training.take(folds[0].test)
    try:
        with warnings.catch_warnings(action="ignore"):  # the real fit has given them
            stranger = fit_with_estimator(others, name, inputs, factor.estimator, spread_seed=None)
    except InputError:
        return True  # so few rows that nothing shows it to be harmless
    return _squared_error(factor, patients) < _TELLING_SHARE * _squared_error(stranger, patients)


def _squared_error(factor: Factor, rows: EncodedCohort) -> float:
    name = factor.variable.name
    n_classes = factor.variable.n_classes
    if not n_classes:
        return float(np.mean((rows.columns[name] - factor.mean(rows.columns)) ** 2))
    probabilities = np.exp(factor.log_probabilities(rows.columns)).reshape(n_classes, -1)
    return float(np.mean((np.eye(n_classes)[:, rows.classes(name)] - probabilities) ** 2))


def parts_of(estimator: Any) -> Iterator[Any]:
    """Every object that the estimator holds, at any depth."""
    seen: set[int] = set()
    waiting = [estimator]
    while waiting:
        part = waiting.pop()
        if id(part) in seen or isinstance(part, type) or (callable(part) and not hasattr(part, "get_params")):
            continue
        seen.add(id(part))
        yield part
        if isinstance(part, dict):
            waiting += part.values()
        elif isinstance(part, list | tuple) or (isinstance(part, np.ndarray) and part.dtype == object):
            waiting += list(part.ravel() if isinstance(part, np.ndarray) else part)
        else:
            waiting += getattr(part, "__dict__", {}).values()


def holds_rows(estimator: Any, training: Floats) -> bool:
    """Whether any part of the estimator is a copy of these rows, or of some of them."""
    known = {row.tobytes() for row in np.ascontiguousarray(training, dtype=np.float32) if row.any()}
    for part in parts_of(estimator):
        if any(name in getattr(part, "__dict__", ()) for name in _ROW_ATTRIBUTES):
            return True
        if not isinstance(part, np.ndarray) or part.dtype.kind != "f" or part.ndim != 2 or not len(part):
            continue
        if len(part) == len(training) >= _TELLING_LENGTH and part.shape[1] == training.shape[1]:
            return True
        sample = np.ascontiguousarray(part[:_SAMPLED_ROWS], dtype=np.float32)
        if part.shape[1] == training.shape[1] > 1 and all(row.tobytes() in known for row in sample):
            return True
    return False

"""Unregularised linear and logistic regression on plain arrays.

One study makes thousands of these fits. scikit-learn's checks and copies cost several times the fit itself
at that size, and its solvers do not say when the classes are separated, so the few lines are ours.
Every design matrix here carries its own intercept column, first.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ispec_tasks.stats.arrays import Floats, Integers

# With more columns and a ridge, curvature is taken in single precision. That halves a step's cost, and the gradient
# still decides where the steps end.
WIDE = 60
_NEARLY_THERE = 0.25  # in log-likelihood for each column; after a smaller gain such a fit keeps its curvature
_MAX_STEPS = 40  # Newton's method settles in under ten, unless the classes are separated
_SETTLED_GAIN = 1e-8  # in log-likelihood
_UNSETTLED_STEP = 0.1  # in log-odds; under separation Newton's steps stay near 1 for ever
_JITTER = 1e-11  # keeps collinear designs solvable


class LogisticFit(NamedTuple):
    coefficients: Floats  # design columns by classes, the first class left out
    log_likelihood: float
    separated: bool


def normal_scores(values: Floats) -> Floats:
    """What the values would be if they were Gaussian and in the same order. Ties share their middle rank."""
    _, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(special.ndtri((np.cumsum(counts) - counts / 2) / len(values))[groups])


def solve_normal_equations(gram: Floats, moments: Floats) -> Floats:
    jitter = _JITTER * np.maximum(np.diag(gram), 1.0)
    return np.linalg.solve(gram + np.diag(jitter), moments)


def fit_linear(design: Floats, outcome: Floats, weights: Floats | None = None) -> Floats:
    weighted = design.T if weights is None else design.T * weights
    return solve_normal_equations(weighted @ design, weighted @ outcome)


def class_log_probabilities(logits: Floats) -> Floats:
    """Log-probabilities of all classes, along the first axis, from log-odds against the first class."""
    if len(logits) == 1:  # the usual case, with half the arithmetic
        normaliser = np.maximum(logits, 0.0) + np.log(1 + np.exp(-np.abs(logits)))
        return np.concatenate([-normaliser, logits - normaliser])
    largest = np.maximum(logits.max(axis=0), 0.0)
    normaliser = largest + np.log(np.exp(-largest) + np.exp(logits - largest).sum(axis=0))
    return np.concatenate([-normaliser[None], logits - normaliser])


def fit_logistic(
    design: Floats,
    classes: Integers,
    n_classes: int = 2,
    *,
    ridge: float = 0.0,
    start: Floats | None = None,
    offset: Floats | None = None,
    repeats: Integers | Floats | None = None,
    tolerance: float = _SETTLED_GAIN,
) -> LogisticFit:
    """Maximum likelihood by Newton's method, multinomial when there are more than two classes.

    `ridge` penalises every coefficient but the intercept. `offset` is added to the log-odds. `repeats` says
    how many times each row counts. A looser `tolerance` suits a caller that needs only the likelihood;
    `separated` then means nothing.
    """
    if repeats is not None and (repeats == 1).all():  # which saves a copy of the design
        repeats = None
    columns = np.ascontiguousarray(design.T)
    counts = 1.0 if repeats is None else repeats.astype(float)
    indicators = (classes == np.arange(n_classes)[:, None]) * counts
    weighted_columns = columns if repeats is None else columns * np.sqrt(counts)
    if is_rough := ridge >= 1 and len(columns) > WIDE:
        weighted_columns = weighted_columns.astype(np.float32)
    penalty = np.full(len(columns), ridge)
    penalty[0] = 0.0

    def evaluate(weights: Floats) -> tuple[Floats, float, float]:
        logits = weights @ columns if offset is None else weights @ columns + offset
        log_probabilities = class_log_probabilities(logits)
        likelihood = float(np.vdot(indicators, log_probabilities))
        return log_probabilities, likelihood, likelihood - float((penalty * weights**2).sum()) / 2

    weights = _class_shares(indicators, len(columns)) if start is None else start.T
    log_probabilities, likelihood, objective = evaluate(weights)
    gain = np.inf
    for _ in range(_MAX_STEPS):
        probabilities = np.exp(log_probabilities[1:])
        gradient = (indicators[1:] - counts * probabilities) @ columns.T - penalty * weights
        if not is_rough or gain > _NEARLY_THERE * len(columns):
            information = _information(weighted_columns, probabilities) + np.diag(np.tile(penalty, n_classes - 1))
        step = solve_normal_equations(information, gradient.ravel()).reshape(weights.shape)
        if (gain := float(np.vdot(gradient, step))) < tolerance:
            break
        for length in 0.5 ** np.arange(20):
            trial = evaluate(weights + length * step)
            if trial[2] >= objective:
                break
        else:
            break
        weights = weights + length * step
        log_probabilities, likelihood, objective = trial
    separated = bool(np.abs(step @ columns).max() > _UNSETTLED_STEP)
    return LogisticFit(weights.T, likelihood, separated)


def _class_shares(indicators: Floats, n_columns: int) -> Floats:
    log_counts = np.log(indicators.sum(axis=1) + 0.5)
    weights = np.zeros((len(indicators) - 1, n_columns))
    weights[:, 0] = log_counts[1:] - log_counts[0]
    return weights


def _information(columns: Floats, probabilities: Floats) -> Floats:
    if len(probabilities) == 1:
        scaled = columns * np.sqrt(probabilities * (1 - probabilities)).astype(columns.dtype)
        return scaled @ scaled.T
    width = len(columns)
    stacked = (probabilities[:, None, :] * columns).reshape(-1, columns.shape[1])
    information = -stacked @ stacked.T
    for start in range(0, len(stacked), width):
        block = slice(start, start + width)
        information[block, block] += stacked[block] @ columns.T
    return information

"""Choose the ridge penalty, the trees and their blend on sites that were left out, and calibrate the result.

Settings are chosen across sites because the model is for a new one. It is calibrated on patients that were left out,
because left-out sites differ too much to pin the slope down.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ispec_tasks.common import Heartbeat
from ispec_tasks.fitting.auto.blend import AUTO, Blend, Score
from ispec_tasks.fitting.auto.boosting import DEEP, SHALLOW, Boosting, Shape
from ispec_tasks.fitting.auto.problem import Problem
from ispec_tasks.fitting.curves import spanning_curves, trace, weighted_sum
from ispec_tasks.fitting.trees import Trees
from ispec_tasks.stats import WIDE, Floats, Outcome, Patients, fit_logistic, solve_normal_equations

LARGE = 5_000  # rows; with fewer, tuning is quick anyway
_CLEAR_SIGNAL = 250  # in log-likelihood, saved by the curves; with less, shortcuts in tuning cost accuracy
_PENALTIES = 10 ** np.arange(4, -1.1, -0.5)  # from next to a constant, to next to no penalty
_USUAL_PENALTY = 30.0  # where the path starts, and what is used if there are too few rows to choose
_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # of the trees, the simplest first
_TIE = 0.5  # standard errors of the difference in loss, within which the simpler choice wins
_LEAST_FOR_TREES = 60  # of the scarcer outcome; with fewer, validation cannot tell good trees from luck
_LEAST_TO_TUNE = 10  # of the scarcer outcome: two for each fold
_MOST_ROWS_TO_TUNE = 80_000  # past this the choices no longer change
_MORE_ROUNDS = 1.25  # for all the rows, since the folds had two thirds of them
_SLOPE_SPREAD = 0.2  # how far from 1 the calibration slope is expected to be
_ALIKE = 0.1  # of the loss that a model saves; two that differ by less take the same trees


@dataclass(frozen=True, repr=False)
class _Choice:
    """The trees, and the calibration that goes with them."""

    share: float = 0.0
    shape: Shape | None = None
    rounds: int = 0
    intercept: float = 0.0
    slope: float = 1.0
    spread: float = 1.0  # of the errors on unseen rows
    saved: float = 0.0  # of the loss, on the folds that chose it


def fit_blend(problem: Problem, seed: int, shared: Tuner | None = None, name: str = AUTO) -> tuple[Blend, float]:
    """The learner, and for a continuous outcome the spread of its errors on rows that it had not seen.

    The outcome is in its own unit, or numbers any count of classes. `shared` is the tuner of the same binary outcome
    with all features. Its trees' settings are used wherever they suit, so that they are searched for only once.
    """
    outcome, values = problem.outcome, problem.outcome.values
    if not outcome.kind.has_classes:
        centre = float(values.mean())
        scale = float(values.std())
        tuner = Tuner(replace(problem, outcome=outcome.rescaled(centre, scale)), seed, name)
        score = tuner.fit(tuner.choice, centre, scale)
        return Blend([score], np.zeros(0, np.intp), name), tuner.choice.spread * scale
    classes, scores = np.unique(values).astype(np.intp), []
    if shared and np.array_equal(shared.problem.inputs, problem.inputs):
        return Blend([shared.fit(shared.choice)], classes, name), 1.0
    for label in classes[:-1]:
        is_later = replace(outcome, values=(values > label) * 1.0)
        tuner = Tuner(replace(problem, outcome=is_later).take(values >= label), seed, name)
        scores.append(tuner.fit(shared.choice if shared and shared.suits(tuner) else tuner.choice))
    return Blend(scores, classes, name), 1.0


class Tuner:
    """Tunes and fits one score, of an outcome that is 0 and 1 or on a standard scale."""

    def __init__(self, problem: Problem, seed: int, name: str = AUTO) -> None:
        self.problem, self._seed, self._has_trees = problem, seed, name == AUTO
        one_row_each = problem.inputs[Patients(problem.patients).one_row_each()]
        self._basis = [spanning_curves(values) for values in one_row_each.T]
        patients = np.unique(problem.patients, return_inverse=True)[1]
        draws = np.random.default_rng(seed).random(len(problem))[patients]
        self._sample = problem.take(draws < _MOST_ROWS_TO_TUNE / len(problem))
        self._design = self._design_of(self._sample)
        self._of_sites, self._of_patients = self._sample.folds(seed)
        self._folds = self._of_sites or self._of_patients
        self._can_tune = self._sample.outcome.n_scarce >= _LEAST_TO_TUNE and bool(self._of_patients)
        self._penalty = _USUAL_PENALTY
        self._start: Floats | None = None  # the latest ridge fit
        self._curves = self._tune_ridge() if self._can_tune else np.zeros(len(self._sample))

    def fit(self, choice: _Choice, centre: float = 0.0, scale: float = 1.0) -> Score:
        """On all rows. The score is multiplied by `scale`, and moved by `centre`."""
        problem, share = self.problem, choice.share
        share_tuned = len(self._sample) / len(problem)
        coefficients: Floats = np.zeros(self._design.shape[1])
        if share < 1:
            design = self._design if share_tuned == 1 else self._design_of(problem)
            coefficients = (1 - share) * _fit_ridge(design, problem.outcome, self._penalty, self._start)
        trees = Trees.of([])
        if choice.shape:
            rounds = round(choice.rounds * _MORE_ROUNDS * share_tuned**-0.3)
            trees = Boosting(problem, choice.shape, self._seed).fit(rounds, scale * choice.slope * share)
        intercept = choice.intercept + choice.slope * (coefficients[0] + share * problem.outcome.base_score)
        ends = np.cumsum([len(terms) for terms in self._basis])
        slopes = np.split(scale * choice.slope * coefficients[1:], ends[:-1])
        return Score(centre + scale * float(intercept), list(map(weighted_sum, self._basis, slopes)), trees, share)

    def suits(self, other: Tuner) -> bool:
        """Whether the other's curves predict about as well as this one's blend.

        Far worse ones have lost signal, and these trees would overfit. Far better ones have lost a misleading input,
        which held these trees back.
        """
        if not other._allows_shortcuts:
            return False
        return abs(other._saved_by(other._curves) - self.choice.saved) < _ALIKE * self.choice.saved

    @cached_property
    def choice(self) -> _Choice:
        if not self._can_tune:
            return _Choice()
        sample = self._sample
        choice = _Choice()
        scores = self._curves
        chosen = None
        for shape in (SHALLOW, DEEP) if self._has_trees and sample.outcome.n_scarce >= _LEAST_FOR_TREES else ():
            boosting = Boosting(sample, shape, self._seed, in_haste=self._allows_shortcuts)
            trees, rounds = self._tune_trees(boosting)
            blends = [scores, *((1 - share) * self._curves + share * trees for share in _SHARES[1:])]
            if best := _simplest_of(np.array([sample.losses(blend) for blend in blends])):
                choice = _Choice(_SHARES[best], shape, rounds)
                scores = blends[best]
                chosen = boosting
            # Deeper trees are worth their cost only where shallow ones find much that the curves cannot.
            if choice.share < 0.75:
                break
        unseen = self._predict_other_patients(choice, chosen) if self._of_sites else scores
        intercept, slope = _calibrate(sample.outcome, unseen)
        spread = float(np.std(sample.outcome.values - intercept - slope * unseen))
        return replace(choice, intercept=intercept, slope=slope, spread=spread, saved=self._saved_by(scores))

    @property
    def _allows_shortcuts(self) -> bool:
        return len(self._sample) >= LARGE and self._saved_by(self._curves) >= _CLEAR_SIGNAL

    def _saved_by(self, scores: Floats) -> float:
        """The gain in log-likelihood over a constant."""
        constant = np.full(len(scores), self._sample.outcome.base_score)
        return float((self._sample.losses(constant) - self._sample.losses(scores)).sum())

    def _design_of(self, problem: Problem) -> Floats:
        return np.vstack([np.ones(len(problem)), *map(trace, self._basis, problem.inputs.T)]).T

    def _tune_ridge(self) -> Floats:
        """Sets the penalty, and gives its scores. The path is approximate, so it is redrawn around a far optimum."""
        outcome = self._sample.outcome
        for _ in range(3):
            scores = np.empty((len(_PENALTIES), len(outcome)))
            for fold in self._folds:
                design = self._design[fold.train]
                training = outcome.take(fold.train)
                self._start = _fit_ridge(design, training, self._penalty, self._start)
                path = _ridge_path(design, training, self._start, _PENALTIES)
                scores[:, fold.test] = (self._design[fold.test] @ path).T
            best = int(np.argmin([self._sample.losses(row).mean() for row in scores]))
            is_near = 0.09 < _PENALTIES[best] / self._penalty < 11
            self._penalty = _PENALTIES[best]
            if is_near or not outcome.kind.has_classes:
                break
        return np.array(scores[best])

    def _tune_trees(self, boosting: Boosting) -> tuple[Floats, int]:
        scores = np.full(len(self._sample), self._sample.outcome.base_score)
        heartbeat, rounds = Heartbeat(), []
        for fold in self._folds:
            heartbeat(f"tuning the learner on {len(self._sample):,} rows")
            held_out, best = boosting.tune(fold)
            scores[fold.test] += held_out
            rounds.append(best)
        return scores, round(float(np.mean(rounds)))

    def _predict_other_patients(self, choice: _Choice, boosting: Boosting | None) -> Floats:
        outcome = self._sample.outcome
        scores = np.full(len(outcome), choice.share * outcome.base_score)
        for fold in self._of_patients:
            if choice.share < 1:
                training = outcome.take(fold.train)
                self._start = _fit_ridge(self._design[fold.train], training, self._penalty, self._start)
                scores[fold.test] += (1 - choice.share) * (self._design[fold.test] @ self._start)
            if boosting:
                scores[fold.test] += choice.share * boosting.predict_fold(fold, choice.rounds)
        return scores


def _simplest_of(losses: Floats) -> int:
    """The first candidate that ties with the best. `losses` are candidates by rows."""
    excess = losses - losses[losses.mean(axis=1).argmin()]
    errors = excess.std(axis=1) / np.sqrt(excess.shape[1])
    return int((excess.mean(axis=1) <= _TIE * errors).argmax())


def _fit_ridge(design: Floats, outcome: Outcome, penalty: float, start: Floats | None) -> Floats:
    """It is quick from a `start` nearby."""
    if not outcome.kind.has_classes:
        return _ridge_path(design, outcome, np.zeros(design.shape[1]), [penalty])[:, 0]
    first = None if start is None else start[:, None]
    fit = fit_logistic(design, outcome.classes, ridge=penalty, start=first, repeats=outcome.weights, tolerance=0.05)
    return fit.coefficients[:, 0]


def _ridge_path(design: Floats, outcome: Outcome, near: Floats, penalties: Sequence[float] | Floats) -> Floats:
    """Coefficients by penalties, each one step of Newton's method from `near`. That is exact for least squares."""
    residuals, weights = outcome.gradients(design @ near)
    is_rough = outcome.kind.has_classes and design.shape[1] > WIDE
    scaled = np.multiply(design, np.sqrt(weights)[:, None], dtype=np.float32 if is_rough else float)
    information = (scaled.T @ scaled).astype(float)
    moments = design.T @ residuals + information @ near
    is_slope = np.diag(np.arange(len(near)) > 0)
    return np.column_stack([solve_normal_equations(information + penalty * is_slope, moments) for penalty in penalties])


def _calibrate(outcome: Outcome, scores: Floats) -> tuple[float, float]:
    """The calibration intercept and slope. With few rows the slope stays near 1."""
    centre = float(scores.mean())
    design = np.column_stack([np.ones(len(scores)), scores - centre])
    change = np.zeros(2)
    prior = np.diag([1e-6, _SLOPE_SPREAD**-2])
    for _ in range(6):
        residuals, weights = outcome.gradients(scores + design @ change)
        step = np.linalg.solve((design.T * weights) @ design + prior, design.T @ residuals - prior @ change)
        change += np.clip(step, -0.5, 0.5)
    slope = max(1 + float(change[1]), 0.1)
    return float(change[0]) + (1 - slope) * centre, slope

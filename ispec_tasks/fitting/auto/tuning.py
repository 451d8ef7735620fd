"""Choose the penalty, the trees and their blend on sites that were left out, and calibrate the result.

Settings are chosen across sites because the model is for a new one. The scale of its predictions is set on
patients that were left out, because left-out sites differ too much to pin it down.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ispec_tasks.common import Heartbeat
from ispec_tasks.fitting.auto.blend import NO_TREES, Blend, Score
from ispec_tasks.fitting.auto.boosting import DEEP, SHALLOW, Boosting, Shape
from ispec_tasks.fitting.auto.problem import Problem
from ispec_tasks.fitting.auto.ridge import PENALTIES, Basis, fit_ridge, ridge_path
from ispec_tasks.stats import Floats, Patients, Split

_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # of the trees, the simplest first
_TIE = 0.5  # standard errors of the difference in loss, within which the simpler choice wins
_LEAST_FOR_TREES = 60  # of the scarcer outcome; with fewer, validation cannot tell good trees from luck
_LEAST_TO_TUNE = 10  # of the scarcer outcome: two for each fold
_USUAL_PENALTY = 30.0  # where the path starts, and what is used if there are too few rows to choose
_MORE_ROUNDS = 1.25  # for all the rows, since the folds had two thirds of them
_SLOPE_SPREAD = 0.2  # how far from 1 the calibration slope is expected to be
_MOST_ROWS_TO_TUNE = 80_000  # past this the choices no longer change


@dataclass(frozen=True, repr=False)
class _Choice:
    penalty: float
    share: float = 0.0
    shape: Shape = SHALLOW
    rounds: int = 0


def fit_blend(problem: Problem, seed: int) -> tuple[Blend, float]:
    """The learner, and for a continuous outcome the spread of its errors on rows that it had not seen.

    The outcome is in its own unit, or numbers any count of classes.
    """
    outcome, values = problem.outcome, problem.outcome.values
    if not outcome.kind.has_classes:
        centre, scale = float(values.mean()), float(values.std())
        score, spread = _fit_score(replace(problem, outcome=outcome.rescaled(centre, scale)), seed, centre, scale)
        return Blend((score,), np.zeros(0, dtype=np.intp)), spread * scale
    classes = np.unique(values).astype(np.intp)
    problems = [
        replace(problem, outcome=replace(outcome, values=(values > k) * 1.0)).take(values >= k) for k in classes[:-1]
    ]
    return Blend(tuple(_fit_score(own, seed)[0] for own in problems), classes), 1.0


def _fit_score(problem: Problem, seed: int, centre: float = 0.0, scale: float = 1.0) -> tuple[Score, float]:
    basis = Basis.of(problem.inputs[Patients(problem.patients).one_row_each()])
    design = basis.design(problem.inputs)
    choice, (level, slope), spread = _Choice(_USUAL_PENALTY), (0.0, 1.0), 1.0
    patients = np.unique(problem.patients, return_inverse=True)[1]
    rows = np.random.default_rng(seed).random(len(problem))[patients] < _MOST_ROWS_TO_TUNE / len(problem)
    tuner = _Tuner(problem, design, seed) if rows.all() else _Tuner(problem.take(rows), design[rows], seed)
    if tuner.can_tune:
        choice, unseen = tuner.choose()
        level, slope = _calibrate(tuner.problem, unseen)
        spread = float(np.std(tuner.problem.outcome.values - level - slope * unseen))

    trees = NO_TREES
    coefficients: Floats = np.zeros(design.shape[1])
    if choice.share < 1:
        coefficients = fit_ridge(design, problem, choice.penalty, tuner.start) * (1 - choice.share)
    if choice.share > 0:
        rounds = round(choice.rounds * _MORE_ROUNDS * rows.mean() ** -0.3)
        boosting = tuner.boosting[choice.shape] if rows.all() else Boosting(problem, choice.shape, seed)
        trees = boosting.fit(rounds, scale * slope * choice.share)
    intercept = level + slope * (coefficients[0] + choice.share * problem.outcome.base_score)
    curves = basis.curves(scale * slope * coefficients[1:])
    return Score(centre + scale * float(intercept), curves, trees, choice.share), spread


class _Tuner:
    def __init__(self, problem: Problem, design: Floats, seed: int) -> None:
        self.problem, self._design, self._seed = problem, design, seed
        self._of_patients = problem.folds_of_patients(seed)
        self.can_tune = problem.outcome.n_scarce >= _LEAST_TO_TUNE and bool(self._of_patients)
        self.start: Floats | None = None  # the latest ridge fit, from which the next one is quick
        self.boosting: dict[Shape, Boosting] = {}
        self._heartbeat = Heartbeat()

    def choose(self) -> tuple[_Choice, Floats]:
        """The settings, and under them each patient's score from the other patients."""
        problem, of_sites = self.problem, self.problem.folds_of_sites()
        folds = of_sites or self._of_patients
        penalty, curves = self._tune_ridge(folds)
        choice, scores = _Choice(penalty), curves
        for shape in (SHALLOW, DEEP) if problem.outcome.n_scarce >= _LEAST_FOR_TREES else ():
            trees, rounds = self._tune_trees(shape, folds)
            blends = [scores, *((1 - share) * curves + share * trees for share in _SHARES[1:])]
            if best := self._simplest_of(blends):
                choice, scores = _Choice(penalty, _SHARES[best], shape, rounds), blends[best]
            # Deeper trees are worth their cost only where shallow ones find much that the curves cannot.
            if choice.share < 0.75:
                break
        return choice, self._unseen_scores(choice) if of_sites else scores

    def _tune_ridge(self, folds: Sequence[Split]) -> tuple[float, Floats]:
        """The path is approximate, so it is drawn again around its best point if that is far from where it began."""
        penalty = _USUAL_PENALTY
        for _ in range(3):
            scores = np.empty((len(PENALTIES), len(self.problem)))
            for fold in folds:
                design, training = self._design[fold.train], self.problem.take(fold.train)
                self.start = fit_ridge(design, training, penalty, self.start)
                scores[:, fold.test] = (self._design[fold.test] @ ridge_path(design, training, self.start, PENALTIES)).T
            best = int(np.argmin([self._losses(own).mean() for own in scores]))
            is_near, penalty = 0.09 < PENALTIES[best] / penalty < 11, PENALTIES[best]
            if is_near or not self.problem.outcome.kind.has_classes:
                break
        return penalty, scores[best]

    def _tune_trees(self, shape: Shape, folds: Sequence[Split]) -> tuple[Floats, int]:
        boosting = self.boosting[shape] = Boosting(self.problem, shape, self._seed)
        scores, rounds = np.full(len(self.problem), self.problem.outcome.base_score), []
        for fold in folds:
            self._heartbeat(f"tuning the learner on {len(self.problem):,} rows")
            own, best = boosting.tune(fold)
            scores[fold.test] += own
            rounds.append(best)
        return scores, round(float(np.mean(rounds)))

    def _unseen_scores(self, choice: _Choice) -> Floats:
        scores = np.full(len(self.problem), choice.share * self.problem.outcome.base_score)
        for fold in self._of_patients:
            if choice.share < 1:
                self.start = fit_ridge(
                    self._design[fold.train], self.problem.take(fold.train), choice.penalty, self.start
                )
                scores[fold.test] += (1 - choice.share) * (self._design[fold.test] @ self.start)
            if choice.share > 0:
                scores[fold.test] += choice.share * self.boosting[choice.shape].predict_fold(fold, choice.rounds)
        return scores

    def _losses(self, scores: Floats) -> Floats:
        return self.problem.outcome.nats(self.problem.levelled(scores))

    def _simplest_of(self, candidates: Sequence[Floats]) -> int:
        """The first that ties with the best."""
        losses = np.array([self._losses(scores) for scores in candidates])
        excess = losses - losses[losses.mean(axis=1).argmin()]
        return int((excess.mean(axis=1) <= _TIE * excess.std(axis=1) / np.sqrt(excess.shape[1])).argmax())


def _calibrate(problem: Problem, scores: Floats) -> tuple[float, float]:
    """The level and slope that fit the scores to the outcome. With few rows the slope stays near 1."""
    centre = float(scores.mean())
    design, change = np.column_stack([np.ones(len(scores)), scores - centre]), np.zeros(2)
    prior = np.diag([1e-6, _SLOPE_SPREAD**-2])
    for _ in range(6):
        residuals, weights = problem.outcome.gradients(scores + design @ change)
        step = np.linalg.solve((design.T * weights) @ design + prior, design.T @ residuals - prior @ change)
        change += np.clip(step, -0.5, 0.5)
    slope = max(1 + float(change[1]), 0.1)
    return float(change[0]) + (1 - slope) * centre, slope

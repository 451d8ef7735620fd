"""What would a change in the habits do to a candidate's predictions?

    outcome --> habit --> pressure --> (prediction)

A prediction *leaks* if it moves when a habit does. Given the set of columns that the habits do not reach, the leak
is the slope of the prediction on the habits among patients who agree in those columns, the site and the outcome.
It tells how far a reversal would push the events' predictions towards the others'.

That set is uncertain. Candidates are ranked in the cautious *scenario*, where every column in doubt is reached. For
the check against the sites, many scenarios are drawn from the columns' chances. A candidate fails if nine in ten leave
it clearly worse than a regression on the unmoved columns. It passes if nine in ten cost it next to nothing.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.stats import qmc

from ispec_tasks.cohort.features.families import members_of
from ispec_tasks.common.decisions import Answer
from ispec_tasks.common.regression import Floats, solve_normal_equations
from ispec_tasks.estimation.fitting import Fitter
from ispec_tasks.estimation.learner import Learner
from ispec_tasks.identification.estimand import Estimand
from ispec_tasks.stability.habits import Habit
from ispec_tasks.stability.reach import CONTRASTS, Reach
from ispec_tasks.stability.reversal import reversing_weights
from ispec_tasks.stability.sample import Sample
from ispec_tasks.stability.site_moments import BySite, residual_weights

__all__ = ["TOLERATED_DROP", "Examination", "Examiner"]

TOLERATED_DROP = 0.03  # in AUROC or R²; a larger fall under a reversal counts as a collapse

_SCENARIOS = 64  # enough to place a tenth of them
_LIKELY, _POSSIBLE = 0.1, 0.9  # quantiles of the leak: what it is at least, and at most
_ODDS_OF_A_LEAK = np.log(1 / 5)  # that a formula leaves some of a habit in, as it does if the habit is poorly recorded
_SUSPECT, _SURE = 0.5, 0.95  # the chances of that at which a candidate cannot pass, and can fail
_LEAK_SPREAD = 0.5  # of the slope of a prediction's contrast on a habit's, if it has one
_BEYOND_CHANCE = 3  # standard errors, since a dozen candidates are tried


@dataclass(frozen=True)
class Examination:
    loss: float  # on the rows as they are
    reversed_loss: float  # in the cautious scenario
    possible_drop: float  # in AUROC or R², by the sites' evidence alone
    by_sites: Answer
    by_weights: Answer


@dataclass(frozen=True)
class _Leak:
    size: float
    chance: float

    def if_surer_than(self, chance: float) -> float:
        return self.size if self.chance > chance else 0.0


@dataclass(frozen=True, repr=False)
class Examiner:
    sample: Sample
    habits: Sequence[Habit]  # those that are taken not to cause the outcome
    kept: Collection[str]  # the others
    reach: Reach
    leaning: Reach  # the same, once the graphs have voted

    def examine(self, predictions: Floats, inputs: Sequence[str]) -> Examination:
        sample = self.sample
        scores = sample.to_scores(predictions)
        loss = sample.loss(scores)
        if not self._columns:
            by_sites = self._by_sites(False, 0.0, inputs)
            return Examination(loss, loss, 0.0, by_sites, Answer.CANNOT_TELL)
        contrasts, _, residuals = sample.moments.cells.split(np.column_stack([scores, scores - self._fallback]))
        covariances = sample.moments.residuals.T @ (sample.balance * (residuals[:, 0] - self._bend))

        def reversed_by(leak: float) -> Floats:
            return scores - leak * sample.moments.cells.outcome

        # Case mix can move even the fallback along with a habit. That casts doubt, but only a leak beyond it convicts.
        whole, beyond = (
            self._leak_between_sites(contrasts.times(part[:, None]), float(residuals[:, 0].var())) for part in np.eye(2)
        )
        apparent, seen = max(whole.if_surer_than(_SURE), beyond.if_surer_than(_SUSPECT)), beyond.if_surer_than(_SURE)
        likely, possible = np.quantile(np.abs(self._scenarios @ covariances) @ self._moves, [_LIKELY, _POSSIBLE])
        cautious = float(np.abs(self._cautious_scenario @ covariances) @ self._moves)
        skill = sample.skill(scores)
        possible_drop = skill - sample.skill(reversed_by(max(possible, apparent)))
        collapses = (
            sample.skill(reversed_by(max(likely, seen))) < min(sample.skill(self._fallback), skill) - TOLERATED_DROP
        )
        return Examination(
            loss=loss,
            reversed_loss=sample.loss(reversed_by(max(cautious, beyond.chance * beyond.size))),
            possible_drop=possible_drop,
            by_sites=self._by_sites(collapses, possible_drop, inputs),
            by_weights=self._by_weights(scores),
        )

    def _by_sites(self, collapses: bool, possible_drop: float, inputs: Sequence[str]) -> Answer:
        if collapses and any(habit.differs for habit in self.habits):
            return Answer.FAIL
        if not self.can_adjust:
            # No slope on such a habit can be relied on, so only the choice of columns can protect the model.
            if not self.reach.below(0.5).issuperset(inputs):
                return Answer.FAIL
            if not self.reach.cleared.issuperset(inputs):
                return Answer.CANNOT_TELL
        has_power = possible_drop <= TOLERATED_DROP and all(habit.differs for habit in self.habits)
        return Answer.PASS if has_power else Answer.CANNOT_TELL

    def _by_weights(self, scores: Floats) -> Answer:
        """Under the weights, is it clearly worse than the regression on the columns that they leave alone?"""
        if not self.can_adjust:
            return Answer.CANNOT_TELL
        sample, weights, fallback = self.sample, self._weights, self._fallback
        excess = sample.row_losses(scores) - sample.row_losses(fallback)
        mean = weights @ excess
        is_worse = mean > _BEYOND_CHANCE * np.linalg.norm(weights * (excess - mean))
        if not is_worse:
            return Answer.PASS
        # A learner that is simply poorer is so under any weights, which is no leak.
        before, after = (sample.skill(fallback, own) - sample.skill(scores, own) for own in (None, weights))
        return Answer.FAIL if after > max(before, 0) + TOLERATED_DROP else Answer.PASS

    def _leak_between_sites(self, contrasts: BySite, variance: float) -> _Leak:
        """The leak that shows in the prediction's own contrasts. This assumes no scenario."""
        if not any(habit.differs for habit in self.habits) or variance < 1e-12:
            return _Leak(0.0, 0.0)
        moments = self.sample.moments
        unit = _LEAK_SPREAD * np.sqrt(variance)
        deviations = (moments.contrasts.values - moments.contrasts.mean) * unit
        # A prediction may follow a habit that causes the outcome.
        harmless = deviations[:, moments.columns_of(self.kept)]
        # Where a habit only echoes the case mix of its causes, the prediction does so too, and rightly.
        own_part = moments.partial_out(self._columns, moments.columns_of(self.leaning.cleared))
        drivers = np.column_stack([deviations @ own_part, harmless])
        following, steady = (CONTRASTS.log_likelihood(contrasts, variance, along) for along in (drivers, harmless))
        weighted = drivers.T * contrasts.precisions / variance
        multiples = np.linalg.solve(weighted @ drivers + np.eye(len(weighted)), weighted @ contrasts.values[:, 0])
        size = float(np.abs(multiples[: len(self._columns)]) @ self._moves * unit)
        return _Leak(size, float(special.expit(_ODDS_OF_A_LEAK + following - steady)))

    @property
    def can_adjust(self) -> bool:
        return all(habit.varies_within and habit.is_recorded for habit in self.habits)

    @cached_property
    def _columns(self) -> list[int]:
        return [column for habit in self.habits for column in habit.columns]

    @cached_property
    def _moves(self) -> Floats:
        return np.array([move for habit in self.habits for move in habit.moves])

    @cached_property
    def _scenarios(self) -> Floats:
        chances, names = self.reach.chances, sorted(self.reach.chances)
        # The points are fixed and evenly spread, so that the result depends on the data alone.
        uniforms = qmc.LatinHypercube(max(len(names), 1), scramble=False, rng=0).random(_SCENARIOS)
        drawn = [tuple(name for name, u in zip(names, row, strict=False) if u > chances[name]) for row in uniforms]
        matrices = {unmoved: self._to_slopes(unmoved) for unmoved in set(drawn)}
        return np.array([matrices[unmoved] for unmoved in drawn])

    @cached_property
    def _cautious_scenario(self) -> Floats:
        return self._to_slopes(self.leaning.cleared)

    def _to_slopes(self, unmoved: Collection[str]) -> Floats:
        """The matrix from a prediction's covariances with all columns to its slopes on the habits."""
        given = self.sample.moments.columns_of(unmoved)
        weights = residual_weights(self.sample.balanced_within, self._columns, given)
        variances = weights.T @ self.sample.balanced_within @ weights + 1e-6 * np.eye(len(self._columns))
        return solve_normal_equations(variances, weights.T)

    @cached_property
    def _weights(self) -> Floats:
        data, names = self.sample.data, [habit.name for habit in self.habits if habit.columns]
        habits, unmoved = (members_of(own, data.families) for own in (names, self.leaning.cleared))
        return reversing_weights(data, self.sample.target, habits, unmoved)

    @cached_property
    def _bend(self) -> Floats:
        """What of the fallback is not linear in its columns' normal scores. It is no leak, but would look like one."""
        sample = self.sample
        own = sample.moments.cells.split(self._fallback[:, None])[2][:, 0]
        columns = sample.moments.residuals[:, sample.moments.columns_of(self.leaning.cleared)]
        weighted = columns.T * sample.balance * sample.data.n_rows
        return np.asarray(own - columns @ solve_normal_equations(weighted @ columns, weighted @ own))

    @cached_property
    def _fallback(self) -> Floats:
        data, regression = self.sample.data, Estimand.conditional(self.sample.target, self.leaning.cleared)
        return self.sample.to_scores(Fitter(data, Learner()).fit(regression).predict(data))

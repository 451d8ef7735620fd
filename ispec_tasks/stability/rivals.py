"""The rival accounts of what the habits do, each with the best model that is stable if it is true."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from ispec_tasks.fitting import levelled
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stability.candidates import Source, Trial, guarded, rank_candidates
from ispec_tasks.stability.habit_model import Habit, HabitModel
from ispec_tasks.stability.moves import Moves
from ispec_tasks.stability.site_test import SiteTest
from ispec_tasks.stats import Floats

_USUAL_MOVE = 0.5  # standard deviations of a reached column, for each of the habit's


@dataclass(frozen=True, repr=False, eq=False)
class Rival:
    """`scores` are of a plain form of its model, on the strata's scale. The user's learner fits only the winner."""

    account: HabitModel
    trials: Sequence[Trial]  # the best first
    scores: Floats

    @property
    def trial(self) -> Trial:
        return self.trials[0]

    def skill_after_reversal(self, account: HabitModel) -> float:
        """In AUROC or R², if that account is right."""
        return account.skill(self._predictions, account.exposure(self._predictions).expected)

    def priced_by(self, account: HabitModel) -> Trial:
        """With what a shift would cost it if that account is right."""
        cost = account.price * account.exposure(self._predictions).expected
        return replace(self.trial, priced_loss=self.trial.loss + cost)

    def fallbacks(self) -> list[Trial]:
        """Its account's own candidates, for a model of the graph or the sites that leaks with the user's learner."""
        if self.trial.source not in (Source.GRAPH, Source.SITES):
            return []
        others = [trial for trial in rank_candidates(self.account) if trial.estimand != self.trial.estimand]
        return [trial for trial in others if trial.source is not Source.FORMULA]

    @cached_property
    def _predictions(self) -> Floats:
        strata = self.account.sample.strata
        return strata.centre + strata.scale * levelled(self.scores, strata)


def from_account(account: HabitModel) -> Rival:
    if any(account.biases) or not account.habits:
        return _with_additive_scores(account, rank_candidates(account))
    return _with_additive_scores(account, [guarded(account, account.biases)])


def from_graph(account: HabitModel, estimand: Estimand, scores: Floats) -> Rival:
    """`account` is as the graph reads. The formula itself says how far each habit moves the outcome."""
    sample, slopes = account.sample, account.slopes_of(scores)
    habits = []
    for habit in account.habits:
        moves = habit.effects.slopes
        is_sign = habit.bias == 1
        habits.append(habit if is_sign else _with_effect(habit, sample.ordinary.slopes @ moves, slopes @ moves))
    curved = sample.with_curves(scores, estimand.taken_as_they_are)
    loss = sample.loss(levelled(curved, sample.strata))
    return Rival(account.revised(habits).vouching_for(scores), [Trial(Source.GRAPH, estimand, loss, loss)], curved)


def from_sites(account: HabitModel) -> Rival:
    return _with_additive_scores(account, [guarded(account, account.biases, by_sites=True)])


def as_sites_show(model: HabitModel, test: SiteTest, moves: Moves) -> HabitModel:
    """The account with the moves that the sites' covariances show. No hidden cause can bias those."""
    sample, habits = test.sample, []
    for habit in model.habits:
        columns = [test.habits.index(term) for term in sample.positions(habit.names)]
        slopes = moves.slopes[:-1, columns]
        reached = frozenset(name for name in model.features if slopes[sample.positions([name])].any())
        moved = habit.reaching(sample, reached)
        effects = replace(moved.effects, slopes=slopes, doubt=0 * moved.effects.doubt)
        by_term = _chances(slopes, moves.errors[:-1, columns], sample.priors.reached).max(axis=1)
        chances = {group: float(by_term[sample.positions(group)].max()) for group in moved.reach.chances}
        moved = replace(moved, effects=effects, reach=replace(moved.reach, chances=chances))
        habits.append(_with_effect(moved, moves.on_ordinary[columns], moves.slopes[-1, columns]))
    return model.revised(habits, sample)


def _chances(slopes: Floats, errors: Floats, prior: float) -> Floats:
    """That each slope is not nil."""
    if_moved, if_not = (stats.norm.logpdf(slopes, scale=np.hypot(errors, spread)) for spread in (_USUAL_MOVE, 0))
    return np.asarray(special.expit(special.logit(prior) + if_moved - if_not))


def _with_effect(habit: Habit, on_ordinary: Floats, on_outcome: Floats) -> Habit:
    """Whatever of the ordinary model's move the outcome does not share is bias."""
    share = float(on_ordinary @ on_outcome) / max(float(on_ordinary @ on_ordinary), 1e-12)
    return replace(habit, bias=1 - share)


def _with_additive_scores(account: HabitModel, trials: Sequence[Trial]) -> Rival:
    assert trials[0].slopes is not None
    return Rival(account, trials, account.sample.additive.design @ trials[0].slopes)

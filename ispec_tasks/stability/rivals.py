"""The rival accounts of what the habits do, each with the best model that is stable if it is true."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ispec_tasks.fitting import levelled
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stability.candidates import Orders, Source, Trial, guarded, loss_of, rank_candidates
from ispec_tasks.stability.graph_evidence import Reading
from ispec_tasks.stability.habit_model import Habit, HabitModel
from ispec_tasks.stability.moves import Moves
from ispec_tasks.stability.site_test import SiteTest
from ispec_tasks.stats import Floats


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

    @cached_property
    def _predictions(self) -> Floats:
        strata = self.account.moments.strata
        return strata.centre + strata.scale * levelled(self.scores, strata)


@dataclass(frozen=True)
class Modeller:
    """Finds the best model for an account."""

    orders: Orders
    by_worst_site: bool

    def from_account(self, account: HabitModel) -> Rival:
        if any(habit.bias for habit in account.habits) or not account.habits:
            trials = rank_candidates(account, self.orders, by_worst_site=self.by_worst_site)
        else:
            trials = [self.partly(account, [0.0] * len(account.habits))]
        return _with_additive_scores(account, trials)

    def fallbacks(self, rival: Rival) -> list[Trial]:
        """The account's own candidates, for a model of the graph or the sites that leaks with the user's learner."""
        if rival.trial.source not in (Source.GRAPH, Source.SITES):
            return []
        trials = rank_candidates(rival.account, self.orders, by_worst_site=self.by_worst_site)
        return [
            trial for trial in trials if trial.estimand != rival.trial.estimand and trial.source is not Source.FORMULA
        ]

    def partly(self, account: HabitModel, levels: Sequence[float]) -> Trial:
        return guarded(account, levels, self.orders, by_worst_site=self.by_worst_site)

    def from_graph(self, account: HabitModel, estimand: Estimand, scores: Floats) -> Rival:
        """`account` is as the graph reads. The formula itself says how far each habit moves the outcome."""
        ordinary, own = account.moments.ordinary.slopes, account.slopes_of(scores)
        habits = [
            habit
            if habit.bias == 1
            else _with_effect(habit, ordinary @ habit.effects.slopes, own @ habit.effects.slopes)
            for habit in account.habits
        ]
        curved = account.moments.with_curves(scores, estimand.taken_as_they_are)
        loss = loss_of(account, levelled(curved, account.moments.strata), self.by_worst_site)
        return Rival(account.revised(habits).vouching_for(scores), [Trial(Source.GRAPH, estimand, loss, loss)], curved)

    def from_sites(self, model: HabitModel, test: SiteTest, moves: Moves) -> Rival:
        """The guard for the moves that the sites' covariances show. No hidden cause can bias those."""
        moments, on_ordinary, on_outcome = test.moments, moves.on_ordinary, moves.slopes[-1]
        habits = []
        for habit in model.habits:
            own = [test.habits.index(term) for term in moments.positions(habit.names)]
            slopes = moves.slopes[:-1, own]
            moved = habit.reaching(
                moments, frozenset(name for name in model.features if slopes[moments.positions([name])].any())
            )
            effects = replace(moved.effects, slopes=slopes, doubt=0 * moved.effects.doubt)
            habits.append(_with_effect(replace(moved, effects=effects), on_ordinary[own], on_outcome[own]))
        account = model.revised(habits, moments)
        levels = [habit.bias for habit in habits]
        trial = guarded(account, levels, self.orders, by_worst_site=self.by_worst_site, by_sites=True)
        return _with_additive_scores(account, [trial])


def as_graph_reads(model: HabitModel, readings: Mapping[tuple[str, ...], Reading]) -> HabitModel:
    habits = []
    for habit in model.habits:
        reading = readings[habit.names]
        habits.append(replace(habit.reaching(model.moments, reading.reached & model.features), bias=reading.bias))
    return model.revised(habits)


def _with_effect(habit: Habit, on_ordinary: Floats, on_outcome: Floats) -> Habit:
    """Whatever of the ordinary model's move the outcome does not share is bias."""
    share = float(on_ordinary @ on_outcome) / max(float(on_ordinary @ on_ordinary), 1e-12)
    return replace(habit, bias=1 - share)


def _with_additive_scores(account: HabitModel, trials: Sequence[Trial]) -> Rival:
    assert trials[0].slopes is not None
    return Rival(account, trials, account.moments.additive.design @ trials[0].slopes)

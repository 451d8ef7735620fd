"""Three ways to be stable, and the one loss that chooses among them: the fit, plus the price of what a shift may do."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from ispec_tasks.data.cohort import members_of
from ispec_tasks.fitting import AdditiveFit, Guard
from ispec_tasks.graph.identification import Conditional, Estimand, Product, adjust_for
from ispec_tasks.stability.habit_model import HabitModel
from ispec_tasks.stats import Floats

_TIE = 0.01  # of what the best gains over a constant; within this the simpler candidate wins
_LONGEST_CHAIN = 8  # a factor for each reached column extrapolates better than a ratio, but needs a fit or two each
_NOTABLE_MOVE = 0.2  # standard deviations; a column that may move further is kept from the learner


class Source(StrEnum):
    DROP = "leaving out what the habits reach"
    FORMULA = "the exact formula"
    GUARD = "the guard"
    CURVES = "the guard's curves alone"
    ORDINARY = "the ordinary model"
    GRAPH = "the graph's formula"
    SITES = "the sites' own estimate"


@dataclass(frozen=True)
class Trial:
    """The losses are those of the candidate's additive form, in nats for each row."""

    source: Source
    estimand: Estimand
    loss: float
    priced_loss: float  # with the price of a shift
    guard: Guard | None = field(default=None, compare=False)
    slopes: Floats | None = field(default=None, compare=False, repr=False)


def rank_candidates(model: HabitModel) -> list[Trial]:
    """Under full protection, the winner first."""
    sample, target, levels = model.sample, model.sample.target, [habit.bias for habit in model.habits]
    ordered = sample.results_ordered_by(model.mutable) & model.features
    reached = model.reached_by(model.habits) - ordered
    unmoved = model.features - reached - ordered
    dropping = sample.additive.fit_terms(sample.positions(unmoved))
    trials = [_trial(model, Source.DROP, adjust_for(target, model.mutable, unmoved), dropping)]
    of_a_constant = sample.loss_of_a_constant
    can_adjust = all(habit.bias == 1 for habit in model.habits) and model.mutable.issubset(sample.nodes)
    if reached and can_adjust:
        as_ratio = len(members_of(reached, sample.data.families)) > _LONGEST_CHAIN
        formula = adjust_for(target, model.mutable, unmoved, reached, as_ratio=as_ratio)
        fit = model.guard(levels, is_sure=True).fit_curves(sample.additive, without=sample.positions(ordered))
        adjusting = _trial(model, Source.FORMULA, formula, fit)
        # What is reached may hold nothing but the habit again, as a rounded copy of it does.
        if adjusting.loss < trials[0].loss - _TIE * (of_a_constant - adjusting.loss):
            trials.append(adjusting)
    if model.habits and model.features and (reached or not model.is_settled(model.mutable)):
        trials.append(guarded(model, levels))
    # What a user has stated is not weighed against the guard, unless it leaks when it is fitted.
    rivals = [trial for trial in trials if trial.guard is None or not model.is_settled(model.mutable)]
    best = min(trial.priced_loss for trial in rivals)
    winner = next(trial for trial in rivals if trial.priced_loss <= best + _TIE * max(of_a_constant - best, 0))
    return [winner, *sorted((trial for trial in trials if trial is not winner), key=lambda trial: trial.priced_loss)]


def guarded(model: HabitModel, levels: Sequence[float], *, by_sites: bool = False) -> Trial:
    """The learner gets every column but the habits that are mostly guarded against, and what they may move."""
    sample, target = model.sample, model.sample.target
    every = frozenset(sample.nodes)
    if not any(levels):
        ordinary = Estimand.conditional(target, every)
        return _trial(model, Source.ORDINARY, ordinary, sample.ordinary)
    kept_away: set[str] = set()
    for habit, level in zip(model.habits, levels, strict=True):
        if level >= 0.5 or by_sites:
            kept_away.update(habit.names, model.reached_by([habit]))
            kept_away.update(name for name, move in model.moves(habit).items() if move > _NOTABLE_MOVE)
            # A learner would read the habit from the missing values that it leaves, if the habit told it anything.
            kept_away.update(sample.results_ordered_by(habit.names) if habit.reach.tie > _NOTABLE_MOVE else ())
    formula = Product.of(Conditional(target, every - kept_away))
    estimand = Estimand(target, formula, model.mutable, model.features, every & (model.mutable | kept_away))
    guard = model.guard(levels)
    fit = guard.fit_curves(sample.additive)
    return _trial(model, Source.SITES if by_sites else Source.GUARD, estimand, fit, guard)


def without_learner(guard: Trial) -> Trial:
    """For a learner that finds the habit in an interaction, where curves cannot follow to take it out."""
    estimand = guard.estimand
    constant = Product.of(Conditional(estimand.target, frozenset()))
    curves = replace(estimand, formula=constant, guarded=frozenset(estimand.inputs))
    return replace(guard, source=Source.CURVES, estimand=curves)


def _trial(
    model: HabitModel, source: Source, estimand: Estimand, fit: AdditiveFit, guard: Guard | None = None
) -> Trial:
    means, variances = model.pushes(fit.slopes)
    push = float(np.sqrt(model.sizes**2 @ (variances + [mean @ mean for mean in means])))
    loss = model.sample.loss(fit.scores)
    return Trial(source, estimand, loss, loss + model.price * push, guard, fit.slopes)

"""Which variables' shifts harm a prediction? Those are the likely habits.

An older population at one site harms nothing: the same model still fits there. A habit makes an ordinary model's
slope on it differ between sites. So a variable's *harm* is what the model would gain from a slope for each site, as
a share of all that it explains. The worst variable is taken first, and given its own slopes before the others are
measured again, so that its causes and effects are not blamed for it.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.regression import Floats
from ispec_tasks.stability.habits import describe_habit
from ispec_tasks.stability.outcome_shifts import Difference, fit_outcome
from ispec_tasks.stability.reach import find_reach
from ispec_tasks.stability.sample import take_sample
from ispec_tasks.stability.site_moments import SiteMoments

__all__ = ["Threat", "rank_threats"]

_NOTABLE_HARM = 0.005  # bends and case mix alone cause about half of this in simulated wards
_SHARE_OF_WORST = 0.15  # what a stronger habit leaves unexplained is no second habit
_ALPHA = 0.01  # the variable's own shift has to be significant too
_MOST_PROPOSED = 3  # a few sites cannot tell more habits apart


@dataclass(frozen=True)
class Threat:
    variable: str
    harm: float
    is_likely_habit: bool = False
    affects: tuple[str, ...] = ()  # more likely than not


def rank_threats(cohort: Cohort) -> list[Threat]:
    """Every feature: the likely habits first, worst first, and then the rest by harm."""
    sample = take_sample(cohort)
    moments = sample.moments
    if len(moments.contrasts.precisions) < 2:
        return [Threat(name, 0.0) for name in sorted(cohort.nodes)]
    features = sorted(cohort.nodes)
    described = [describe_habit(moments, name) for name in features]
    shifted = {habit.name for habit in described if habit.differs}
    # One that each site sets from the outcome alone separates it, and leaves no slope to compare.
    habits = {habit.name: 1.0 for habit in described if habit.differs and not habit.varies_within}
    while True:
        varying = _own_slopes(moments, habits)
        fit = fit_outcome(moments, features, kind=sample.kind, varying=varying)
        settled = fit.slopes_differ(varying) if habits else Difference()
        differences = {
            name: fit.slopes_differ(np.column_stack([varying, moments.scores[:, moments.positions[name]]])) - settled
            for name in features
            if name not in habits and moments.positions[name]
        }
        harms = {name: difference.excess / max(fit.explained, 1.0) for name, difference in differences.items()}
        # A model that is nearly always right at the training sites has little to lose there.
        notable = _NOTABLE_HARM * min(2 * fit.information_left, 1)
        least = max(notable, _SHARE_OF_WORST * max(habits.values(), default=0))
        likely = [n for n in harms if n in shifted and harms[n] >= least and differences[n].p_value <= _ALPHA]
        if not likely or len(habits) >= _MOST_PROPOSED:
            break
        worst = max(likely, key=harms.__getitem__)
        habits[worst] = harms[worst]

    others = [name for name in features if name not in habits]
    reached = set(others) - find_reach(moments, habits, others).below(0.5)
    threats = [
        Threat(name, round(min(harm, 1.0), 4), True, _effects(moments, name, habits, reached))
        for name, harm in habits.items()
    ]
    rest = [Threat(name, round(min(harms.get(name, 0.0), 1.0), 4)) for name in others]
    return [*threats, *sorted(rest, key=lambda threat: -threat.harm)]


def _own_slopes(moments: SiteMoments, habits: Collection[str]) -> Floats:
    """What a site may have its own slopes on: each habit, and what its causes predict of it."""
    columns = moments.columns_of(habits)
    others = [name for name in moments.positions if name not in habits]
    causes = moments.columns_of(find_reach(moments, habits, others).below(0.5)) if habits else []
    own = moments.scores[:, columns]
    return np.column_stack([own, own - moments.scores @ moments.partial_out(columns, causes)])


def _effects(moments: SiteMoments, habit: str, habits: Collection[str], reached: set[str]) -> tuple[str, ...]:
    """Of the columns that some habit reaches, those that this one does."""
    if len(habits) == 1:
        return tuple(sorted(reached))
    unmoved = moments.positions.keys() - reached - {habit}
    return tuple(sorted(reached - find_reach(moments, [habit], reached, unmoved).below(0.5)))

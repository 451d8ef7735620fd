"""The statistical model of the habits, fitted to one cohort: what a shift in them would do to any score.

A score with the slopes w moves by w·β when a habit moves by one unit. β is uncertain, so the move has a mean and a
variance. A guard sets the mean to nothing, and pays for the variance. The same two numbers grade any other model.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ispec_tasks.common import Heartbeat
from ispec_tasks.data.cohort import Meaning, read_name
from ispec_tasks.fitting import Guard, project
from ispec_tasks.graph import Nodes
from ispec_tasks.stability.effects import Effects, measure_effects
from ispec_tasks.stability.instruments import OrdinaryModel, Role
from ispec_tasks.stability.reach import Backdrop, Reach, find_reach
from ispec_tasks.stability.sample import Sample
from ispec_tasks.stats import Floats, SiteStats
from ispec_tasks.study import Knowledge

SHOWN = float(np.log(100))  # a log Bayes factor by which the sites have shown something
CLEAR = 0.1  # within this of 0 or 1, a chance counts as settled
TOLERATED_DROP = 0.03  # in AUROC or R²; a larger fall under a reversal counts as a collapse
_LEAST_SHIFT = 1.0  # standard deviations; a habit with no tie to the outcome here may have an ordinary one elsewhere
_NINE_IN_TEN = float(special.ndtri(0.9))


@dataclass(frozen=True, repr=False)
class Habit:
    names: tuple[str, ...]  # several if they are nearly the same thing
    reach: Reach
    effects: Effects
    role: Role  # by the sites alone
    bias: float  # the share of the ordinary model's slope on it that is no effect, with the user's knowledge too
    size: float  # of the shift that full protection guards against: a reversal of its tie to the outcome

    @property
    def differs(self) -> bool:
        return self.reach.habit_differs > SHOWN

    def reaching(self, sample: Sample, reached: Nodes) -> Habit:
        """If it surely moved these features, and no others."""
        reach = replace(self.reach, reached=reached, chances={frozenset([name]): 1.0 for name in sorted(reached)})
        return replace(self, reach=reach, effects=measure_effects(sample, self.names, reach, is_stated=True))


@dataclass(frozen=True, repr=False)
class Exposure:
    """How far shifts push the events' scores towards the others', with the outcome on the strata's scale."""

    direction: Floats  # the expected push of a unit shift in each direction of each habit
    per_shift: float  # of a unit shift in the worst direction, doubt included
    expected: float  # of a reversal of every habit
    possible: float  # and at most this, nine times in ten
    is_shown: bool  # whether the scores are seen to follow a habit between the sites


class HabitModel:
    def __init__(
        self,
        sample: Sample,
        mutable: Collection[str],
        knowledge: Knowledge,
        ordinary: OrdinaryModel | None = None,
    ) -> None:
        """`ordinary` is that of the same sample, if the caller has it."""
        self.sample, self.mutable, self.knowledge = sample, frozenset(mutable), knowledge
        self.features = frozenset(sample.nodes) - self.mutable
        self._forbidden = knowledge.forbidden([*sample.nodes, *mutable, sample.target], site=None)
        self.ordinary = ordinary or OrdinaryModel(sample)
        groups, heartbeat = sample.group(mutable), Heartbeat()
        backdrop = Backdrop(sample, self.features, sample.site_variances(self.features), len(groups))
        self.personal = frozenset(name for name in self.features if read_name(name) is Meaning.PERSON)  # age, sex
        self.habits: list[Habit] = []
        self._stable: Floats | None = None
        for names in groups:
            heartbeat(f"finding what each habit reaches: {len(self.habits)} so far")
            ruled_out = self.personal.union(name for name in self.features if not self.may_reach(names, name))
            reach = find_reach(backdrop, names, self.stated_effects(names), ruled_out)
            self.habits.append(self._describe(names, reach))

    def revised(self, habits: Iterable[Habit], sample: Sample | None = None) -> HabitModel:
        """Another account of the same habits. `sample` are those in whose terms it is given."""
        other = copy.copy(self)
        other.habits, other.sample = list(habits), sample or self.sample
        return other

    def vouching_for(self, scores: Floats) -> HabitModel:
        """If the model with these scores is stable, so that the outcome moves just as they do."""
        other = copy.copy(self)
        other._stable = self.slopes_of(scores)
        return other

    @property
    def biases(self) -> tuple[float, ...]:
        return tuple(habit.bias for habit in self.habits)

    def with_biases(self, biases: Sequence[float]) -> HabitModel:
        return self.revised(replace(habit, bias=bias) for habit, bias in zip(self.habits, biases, strict=True))

    def may_reach(self, habits: Collection[str], name: str) -> bool:
        """Whether the knowledge allows it."""
        return any((habit, name) not in self._forbidden for habit in habits)

    def stated_effects(self, habits: Collection[str]) -> Nodes:
        return frozenset(name for habit in habits for name in self.knowledge.effects_of(habit)) & self.features

    def allows(self, account: HabitModel) -> bool:
        """Whether another account obeys the knowledge."""
        target = self.sample.target
        for habit in account.habits:
            reached = habit.reach.reached.union([target] if habit.bias != 1 else [])
            stated = set().union(*map(self.knowledge.effects_of, habit.names)) & {*self.features, target}
            if stated - reached or not all(self.may_reach(habit.names, name) for name in reached):
                return False
        return True

    def is_settled(self, habits: Collection[str]) -> bool:
        """Whether the knowledge leaves nothing about them to find."""
        left_open = (self.features - self.stated_effects(habits)) | {self.sample.target}
        return not any(self.may_reach(habits, name) for name in left_open)

    def _describe(self, names: tuple[str, ...], reach: Reach) -> Habit:
        target = self.sample.target
        effects = measure_effects(self.sample, names, reach, is_stated=all(n in self.knowledge.affects for n in names))
        role = self.ordinary.role_of(names, reach, effects)
        bias = role.bias if self.may_reach(names, target) else 1.0
        if all(target in self.knowledge.effects_of(name) for name in names) and not role.has_bias:
            bias = 0.0
        return Habit(names, reach, effects, role, bias, max(2 * reach.tie, _LEAST_SHIFT))

    @property
    def chances(self) -> dict[str, float]:
        """For each feature, that any habit reaches it."""
        unreached = dict.fromkeys(sorted(self.features), 1.0)
        for group, chance in (pair for habit in self.habits for pair in habit.reach.chances.items()):
            unreached |= {name: unreached[name] * (1 - chance) for name in group}
        chances = {name: 1 - chance for name, chance in unreached.items()}
        return chances | dict.fromkeys(self.stated_effects(self.mutable), 1.0)

    @property
    def can_adjust_every_row(self) -> bool:
        """If no row lacks a habit, and site and outcome fix none."""
        is_whole = all(self.sample.stats.recorded[habit.effects.terms].min() == 1 for habit in self.habits)
        return is_whole and all(self.sample.varies(habit.names) for habit in self.habits)

    @property
    def is_clear(self) -> bool:
        """Whether the reach is all but certain, and every row can be adjusted for it."""
        return self.can_adjust_every_row and all(min(chance, 1 - chance) < CLEAR for chance in self.chances.values())

    def reached_by(self, habits: Sequence[Habit]) -> Nodes:
        """In the likeliest scenario. A habit that never varies has only its stated effects."""
        inert = self.mutable.difference(self.sample.nodes)
        return self.stated_effects(inert).union(*(habit.reach.reached for habit in habits))

    def moves(self, habit: Habit) -> Mapping[str, float]:
        """How far a reversal may move each feature, in its standard deviations."""
        effects = habit.effects
        squares = ((effects.slopes @ effects.per_shift) ** 2).sum(axis=1) + (effects.doubt**2).sum(axis=1)
        return {
            name: habit.size * float(np.sqrt(squares[self.sample.positions([name])].max())) for name in self.features
        }

    @property
    def price(self) -> float:
        return self.sample.priors.price * float(self.sample.strata.outcome.values.var())

    def guard(self, levels: Sequence[float], *, is_sure: bool = False) -> Guard:
        """`levels` has one for each habit. With `is_sure`, the likeliest scenario is taken for the truth."""
        n_terms, every = len(self.sample.terms), [habit.effects for habit in self.habits]
        doubt = np.zeros((n_terms, n_terms))
        for habit, level in () if is_sure else zip(self.habits, levels, strict=True):
            doubt += (level * habit.size) ** 2 * habit.effects.doubt @ habit.effects.doubt.T
        return Guard(
            self.sample.terms,
            [term for effects in every for term in effects.terms],
            np.hstack([np.zeros((n_terms, 0)), *(effects.slopes for effects in every)]),
            np.repeat(levels, [len(effects.terms) for effects in every]),
            doubt,
            self.price,
        )

    def pushes(self, slopes: Floats) -> tuple[list[Floats], Floats]:
        """For each habit, the mean push of a unit shift in each direction, and the variance of the push."""
        means: list[Floats] = []
        variances = []
        for habit in self.habits:
            moves = habit.effects.slopes @ habit.effects.per_shift
            stable = (1 - habit.bias) * self.sample.ordinary.slopes if self._stable is None else self._stable
            means.append((slopes - stable) @ moves)
            variances.append(habit.bias**2 * float(((slopes @ habit.effects.doubt) ** 2).sum()))
        return means, np.array(variances)

    @property
    def sizes(self) -> Floats:
        return np.array([habit.size for habit in self.habits])

    def slopes_of(self, scores: Floats) -> Floats:
        """Of any model on the terms, from its scores for these rows."""
        sample, strata = self.sample, self.sample.strata
        return project(sample.residuals, strata, sample.stats.balanced, (scores - strata.centre) / strata.scale)

    def exposure(self, scores: Floats, *, is_sure: bool = False) -> Exposure:
        """Of any model, from its scores for these rows. With `is_sure`, only the sites can show a leak."""
        means, variances = self.pushes(self.slopes_of(scores))
        if is_sure:
            means, variances = [0 * mean for mean in means], 0 * variances
        squares = np.array([mean @ mean for mean in means])
        seen = self._seen_between_sites(scores / self.sample.strata.scale)
        mean, doubt, shown = (float(np.sqrt(self.sizes**2 @ part)) for part in (squares, variances, seen**2))
        return Exposure(
            direction=np.concatenate([np.zeros(0), *means]),
            per_shift=float(np.sqrt(np.maximum(squares + variances, seen**2).sum())),
            expected=max(mean, shown),
            is_shown=shown > 0,
            possible=max(mean + _NINE_IN_TEN * doubt, shown),
        )

    def _seen_between_sites(self, scores: Floats) -> Floats:
        """How far the scores' own contrasts are shown to follow each habit's. This assumes no scenario."""
        strata, column = self.sample.strata, scores[:, None]
        parts = strata.decompose(column)
        deviations = SiteStats.of(strata, column, parts).deviations[:, 0]
        by_chance = self.sample.priors.convincing * float(parts.residuals.std())
        seen = np.zeros(len(self.habits))
        for position, habit in enumerate(self.habits):
            if habit.differs and habit.bias == 1 and (experiment := habit.reach.experiment).span:
                follows = abs(float(experiment.weights @ deviations))
                seen[position] = max(follows - by_chance, 0) * habit.reach.spread / experiment.span
        return seen

    def skill(self, scores: Floats, push: float = 0.0) -> float:
        """AUROC or R² for these rows, after a shift that pushes the scores so far."""
        sample = self.sample
        outcomes, weights = sample.data.columns[sample.target], sample.strata.outcome.weights
        return sample.kind.skill_value(outcomes, sample.strata.pushed(scores, push), weights)

    def drop(self, scores: Floats, push: float) -> float:
        """What that shift costs."""
        return max(self.skill(scores) - self.skill(scores, push), 0.0)

    def possible_drop(self, scores: Floats, *, is_sure: bool = False) -> float:
        """A reversal costs at most this, nine times in ten, if this account is right."""
        return self.drop(scores, self.exposure(scores, is_sure=is_sure).possible)

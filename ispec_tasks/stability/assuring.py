"""From what a reversal would cost a fitted model to its assurance, with the evidence in words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ispec_tasks.common.errors import listed
from ispec_tasks.common.findings import as_key
from ispec_tasks.common.limits import ENOUGH_TO_DESCRIBE
from ispec_tasks.identification.estimand import Estimand
from ispec_tasks.model.assurance import Assurance, Level
from ispec_tasks.model.protection import Protection
from ispec_tasks.stability.habit_model import CLEAR, SHOWN, Habit, HabitModel
from ispec_tasks.statistics.regression import Floats

TOLERATED_DROP = 0.03  # in AUROC or R²; a larger fall under a reversal counts as a collapse
_SHIFTS = np.geomspace(0.05, 5, 21)  # in standard deviations, from slight to beyond any real one

NOTHING_MUTABLE = Assurance(
    "unchecked",
    ("No variable is mutable, so there was nothing to check.",),
    ("Name the local habits as 'mutable'. 'ispec discover' proposes some.",),
)
NO_REASON = Assurance(
    "unchecked",
    ("Its protection is 0, so it is the ordinary model and claims no stability.",),
    ("To guard against shifts that these sites do not show, set 'protection' to full.",),
)


@dataclass(frozen=True)
class Check:
    """In AUROC or R², on the training rows."""

    skill: float
    possible_drop: float  # a reversal costs at most this, nine times in ten
    collapses: bool  # nine times in ten, it then falls clearly behind a model of the unreached columns
    withstands: float | None  # the shift that costs the tolerated drop; None if no shift would
    is_exact: bool = False  # a formula whose form was seen to be right


def check(model: HabitModel, scores: Floats, *, is_sure: bool = False) -> Check:
    exposure, skill = model.exposure(scores, is_sure=is_sure), model.skill(scores)
    fallback = model.skill(model.moments.scores_from(model.features - model.reached_by(model.habits)))
    holds = [model.skill(scores, shift * exposure.per_shift) >= skill - TOLERATED_DROP for shift in _SHIFTS]
    return Check(
        skill=skill,
        possible_drop=max(skill - model.skill(scores, exposure.possible), 0.0),
        collapses=model.skill(scores, exposure.likely) < min(fallback, skill) - TOLERATED_DROP,
        withstands=None if all(holds) else float(f"{_SHIFTS[max(holds.index(False) - 1, 0)]:.2g}"),
        is_exact=is_sure,
    )


def assure(
    model: HabitModel, unaided: HabitModel, estimand: Estimand, checked: Check, protection: Protection | None
) -> Assurance:
    """`unaided` is the model without the user's knowledge. No `protection` means that the user forced the estimand."""
    contradicted = _contradicted(model, unaided)
    contradictions = list(_contradictions(model, unaided, contradicted))
    inexact = any(habit.role.has_effect and habit.role.has_bias for habit in model.habits)
    is_wrong = _rests_on(contradicted, estimand) or (protection is None and _rests_on(_shown(model), estimand))
    level: Level
    if protection and protection.is_partial:
        level = "partial"
    elif inexact or is_wrong or (checked.collapses and any(map(_is_tested, model.habits))):
        level = "refuted"
    elif not contradictions and _follows_from_knowledge(model, estimand, is_forced=protection is None):
        level = "knowledge"
    elif checked.possible_drop <= TOLERATED_DROP and not _untested(unaided) and not model.knowledge.affects:
        level = "checked"
    else:
        level = "unchecked"
    evidence = [*contradictions, *_roles(model), *_reach(model), *_costs(model, checked, protection, level)]
    remedies = _remedies(model, level, is_contradicted=bool(contradictions), inexact=inexact, is_forced=not protection)
    return Assurance(level, tuple(evidence), tuple(remedies), no_exact_model=inexact and level == "refuted")


def _is_tested(habit: Habit) -> bool:
    return habit.differs or habit.role.has_effect


def _untested(model: HabitModel) -> list[str]:
    return sorted(model.mutable.difference(*(habit.names for habit in model.habits if _is_tested(habit))))


def _follows_from_knowledge(model: HabitModel, estimand: Estimand, *, is_forced: bool) -> bool:
    if not is_forced and model.is_settled(model.mutable):
        return True
    is_beyond_reach = not any(model.may_reach(model.mutable, name) for name in (*estimand.inputs, estimand.target))
    return estimand.is_conditional and model.mutable.isdisjoint(estimand.inputs) and is_beyond_reach


def _shown(model: HabitModel) -> dict[str, bool]:
    """The columns that the sites show to be reached."""
    followers = [habit for habit in model.habits if habit.differs and habit.bias == 1]
    return {name: True for own in followers for name in own.reach.reached if own.reach.by_sites.get(name, 0) > SHOWN}


def _contradicted(model: HabitModel, unaided: HabitModel) -> dict[str, bool]:
    """The columns of which the sites show otherwise than the knowledge says, with whether they are reached."""
    found = {}
    for habit in (habit for habit in unaided.habits if habit.differs and habit.bias == 1):
        for name, log_factor in habit.reach.by_sites.items():
            is_reached = name in habit.reach.reached
            if is_reached and log_factor > SHOWN and not model.may_reach(habit.names, name):
                found[name] = True
            elif not is_reached and log_factor < -SHOWN and name in model.stated_effects(habit.names):
                found[name] = False
    return found


def _rests_on(contradicted: Mapping[str, bool], estimand: Estimand) -> bool:
    plain = estimand.taken_as_they_are
    return any(name in estimand.inputs and (name in plain) == reached for name, reached in contradicted.items())


def _contradictions(model: HabitModel, unaided: HabitModel, contradicted: Mapping[str, bool]) -> Iterator[str]:
    habits, target = listed(sorted(model.mutable)), model.moments.target
    if reached := sorted(name for name, is_reached in contradicted.items() if is_reached):
        yield f"The data contradict your knowledge: between the sites, {habits} can be seen to move {listed(reached)}."
    if unmoved := sorted(name for name, is_reached in contradicted.items() if not is_reached):
        yield (
            f"The data contradict your knowledge: {listed(unmoved)} goes with {habits} within a site, but does not "
            "follow it between the sites. It looks like a reason for the habit, and no effect of it."
        )
    for habit in unaided.habits:
        if habit.role.has_effect and not model.may_reach(habit.names, target):
            names = listed(habit.names)
            yield f"The data contradict your knowledge: '{target}' follows the sites' policies on {names}."


def _roles(model: HabitModel) -> Iterator[str]:
    target = model.moments.target
    for habit in model.habits:
        names = listed(habit.names)
        if habit.role.has_effect and habit.role.has_bias:
            yield f"{names} changes '{target}', and also tracks something unrecorded. No model is exactly stable."
        elif habit.role.has_effect and habit.bias < 1:
            yield f"'{target}' follows how each site sets {names}, so the habit is taken for a cause, and kept."
    if model.is_settled(model.mutable):
        return
    if inert := sorted(model.mutable.difference(model.moments.nodes)):
        yield f"{listed(inert)} hardly varies here, so nothing shows what it moves, and that is not guarded against."
    if shared := [name for name in _untested(model) if name not in inert]:
        yield (
            f"However often each uses {listed(shared)}, the training sites are not shown to differ in how it goes "
            f"with '{target}'. So they cannot show what a change in that would do."
        )


def _reach(model: HabitModel) -> Iterator[str]:
    stated = model.stated_effects(model.mutable)
    chances = {name: chance for name, chance in model.chances.items() if name not in stated}
    if stated:
        yield f"You stated that the habits reach {listed(sorted(stated))}."
    if likely := [name for name, chance in chances.items() if chance > 1 - CLEAR]:
        yield f"The habits very probably reach {listed(likely)}."
    if doubtful := [name for name, chance in chances.items() if CLEAR <= chance <= 1 - CLEAR]:
        yield f"The data cannot tell whether the habits reach {listed(doubtful)}."
    for habit in (habit for habit in model.habits if habit.reach.reached):
        if not model.moments.varies(habit.names):
            yield f"Site and outcome fix {listed(habit.names)}, so its effects cannot be adjusted for."
        elif (gaps := 1 - model.moments.recorded[habit.effects.terms].max()) >= CLEAR / 2:
            yield f"{gaps:.0%} of the rows lack {listed(habit.names)}, so the model leans less on what it reaches."


def _costs(model: HabitModel, checked: Check, protection: Protection | None, level: Level) -> Iterator[str]:
    metric, n_scarce = model.moments.kind.skill.label, model.moments.strata.outcome.n_scarce
    if protection and protection.is_partial:
        yield f"Its protection is {protection.level:.2f}, where 0 is the ordinary model and 1 is full."
        if checked.withstands is None:
            yield f"No plausible shift in the habits would cost it {TOLERATED_DROP} {metric}."
        else:
            yield (
                f"It withstands a shift of {checked.withstands:.2g} standard deviations in how the habits go with the "
                f"outcome. A larger one would cost it over {TOLERATED_DROP} {metric}."
            )
    if level == "refuted" and (checked.collapses or protection is None):
        yield "By the sites' own differences, a change in the habits would reach this model's predictions."
    elif checked.is_exact and level != "knowledge":
        yield "What the habits reach follows them in straight lines, so the formula is exact if that reach is right."
    elif level in ("checked", "unchecked", "partial") and model.habits and n_scarce >= ENOUGH_TO_DESCRIBE:
        yield f"By these data, a reversal would cost it at most {checked.possible_drop:.3f} {metric} (90% sure)."


def _remedies(
    model: HabitModel, level: Level, *, is_contradicted: bool, inexact: bool, is_forced: bool
) -> Iterator[str]:
    if is_contradicted:
        yield "Correct or remove the statement that the data contradict."
    elif level == "partial":
        yield "Set 'protection' to full."
    elif inexact:
        yield "Record what the treatment is given for, and add it as a feature. Until then, validate at each new site."
    elif level == "refuted" and is_forced:
        yield "Let the sites choose: use the default 'search.procedure', with no supplied graph or 'given' features."
    elif level != "knowledge":
        if level != "checked":
            yield "Add a training site at which the habits differ, or more patients."
        lines = ", ".join(f"{as_key(name)}: [...]" for name in sorted(model.mutable)[:3])
        yield f"If you know all that each habit moves, state it: knowledge: {{affects: {{{lines}}}}}."

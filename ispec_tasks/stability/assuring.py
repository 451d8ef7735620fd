"""From what a reversal would cost a fitted model to its assurance, with the evidence in words."""

from collections.abc import Iterator

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, as_key, listed
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.model import Assurance, Level, Protection
from ispec_tasks.stability.candidates import Source
from ispec_tasks.stability.checking import Check
from ispec_tasks.stability.contest import Contest
from ispec_tasks.stability.graph_evidence import UNDECIDED
from ispec_tasks.stability.habit_model import CLEAR, SHOWN, TOLERATED_DROP, HabitModel
from ispec_tasks.stats import Answer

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


def assure(contest: Contest, estimand: Estimand, checked: Check, protection: Protection | None) -> Assurance:
    """No `protection` means that the user forced the estimand."""
    model, account = contest.proposals.model, contest.winner.account
    is_sound = not contest.rejects(contest.proposals.without_knowledge)  # or it contradicts nobody
    contradictions = list(_contradictions(model, contest.proposals.unaided)) if is_sound else []
    untested = sorted(model.mutable - contest.proposals.tested)
    inexact = contest.winner is contest.proposals.by_contrasts and any(
        habit.role.has_effect and habit.role.has_bias for habit in model.habits
    )

    level: Level
    if protection and protection.is_partial:
        level = "partial"
    elif checked.fails:
        level = "refuted"
    elif not contradictions and _follows_from_knowledge(model, estimand, is_forced=protection is None):
        level = "knowledge"
    elif checked.passes and not (untested or inexact or contradictions or contest.rests_on_a_rough_effect):
        level = "checked"
    else:
        level = "unchecked"

    evidence = [
        *contradictions,
        *_roles(account, inexact=inexact),
        *_tests(contest, checked, untested, level),
        *_reach(account),
        *_costs(contest, checked, protection, level),
    ]
    remedies = _remedies(model, level, is_contradicted=bool(contradictions), inexact=inexact, is_forced=not protection)
    return Assurance(level, tuple(evidence), tuple(remedies), no_exact_model=inexact and level != "partial")


def _follows_from_knowledge(model: HabitModel, estimand: Estimand, *, is_forced: bool) -> bool:
    if not is_forced and model.is_settled(model.mutable):
        return True
    is_beyond_reach = not any(model.may_reach(model.mutable, name) for name in (*estimand.inputs, estimand.target))
    return estimand.is_conditional and model.mutable.isdisjoint(estimand.inputs) and is_beyond_reach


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


def _contradictions(model: HabitModel, unaided: HabitModel) -> Iterator[str]:
    contradicted = _contradicted(model, unaided)
    habits, target = listed(sorted(model.mutable)), model.sample.target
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


def _roles(account: HabitModel, *, inexact: bool) -> Iterator[str]:
    target = account.sample.target
    for habit in (habit for habit in account.habits if habit.bias != 1):
        names = listed(habit.names)
        if inexact and habit.role.has_effect and habit.role.has_bias:
            yield f"{names} changes '{target}', and also tracks something unrecorded. No model is exactly stable."
        elif all(target in account.knowledge.effects_of(name) for name in habit.names):
            yield f"You stated that {names} changes '{target}', so it is kept."
        elif habit.bias == UNDECIDED:
            yield f"The data cannot tell whether {names} changes '{target}' or only goes with it, so half is kept."
        elif habit.role.has_effect:
            yield f"'{target}' follows how each site sets {names}, so the habit is taken for a cause, and kept."
        elif abs(1 - habit.bias) > CLEAR:
            yield f"{names} is taken for a cause of '{target}', and its effect is kept."


def _tests(contest: Contest, checked: Check, untested: list[str], level: Level) -> Iterator[str]:
    model = contest.proposals.model
    if checked.errors is Answer.FAIL and level != "partial":
        yield "Its errors follow the habits from site to site, by more than case mix explains."
    elif checked.errors is Answer.PASS:
        rejected = any(rival.trial.source is Source.ORDINARY and contest.rejects(rival) for rival in contest.rivals)
        contrast = " An ordinary model's do." if rejected else ""
        yield f"Its errors are not seen to follow the habits from site to site.{contrast}"
    if contest.rests_on_a_rough_effect:
        yield "The sites give only a rough estimate of the habits' effects, and a larger shift would magnify its error."
    if model.is_settled(model.mutable):
        return
    if inert := sorted(model.mutable.difference(model.sample.nodes)):
        yield f"{listed(inert)} hardly varies here, so nothing shows what it moves, and that is not guarded against."
    if shared := [name for name in untested if name not in inert]:
        yield (
            f"However often each uses {listed(shared)}, the training sites are not shown to differ in how it goes "
            f"with '{model.sample.target}'. So they cannot show what a change in that would do."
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
        if not model.sample.varies(habit.names):
            yield f"Site and outcome fix {listed(habit.names)}, so its effects cannot be adjusted for."
        elif (missing := 1 - model.sample.stats.recorded[habit.effects.terms].max()) >= CLEAR / 2:
            yield f"{missing:.0%} of the rows lack {listed(habit.names)}, so the model leans less on what it reaches."


def _costs(contest: Contest, checked: Check, protection: Protection | None, level: Level) -> Iterator[str]:
    model = contest.proposals.model
    metric, n_scarce = model.sample.kind.skill.label, model.sample.strata.outcome.n_scarce
    if protection and protection.is_partial:
        yield f"Its protection is {protection.level:.2f}, where 0 is the ordinary model and 1 is full."
        if checked.withstands is None:
            yield f"No plausible shift in the habits would cost it {TOLERATED_DROP} {metric}."
        else:
            yield (
                f"It withstands a shift of {checked.withstands:.2g} standard deviations in how the habits go with the "
                f"outcome. A larger one would cost it over {TOLERATED_DROP} {metric}."
            )
    if level == "refuted":
        yield f"A reversal would leave it at least {checked.least_shortfall:.3f} {metric} behind a stable model."
    elif checked.is_exact and checked.errors is Answer.CANNOT_TELL and level != "knowledge":
        yield "The formula is exact if the graph that it rests on is right."
    elif level == "unchecked" and (checked.possible_drop > TOLERATED_DROP or contest.rests_on_a_rough_effect):
        yield f"These data cannot rule out that a reversal would cost it over {TOLERATED_DROP} {metric}."
    elif level in ("checked", "unchecked", "partial") and model.habits and n_scarce >= ENOUGH_TO_DESCRIBE:
        yield f"By these data, a reversal would cost it at most {checked.possible_drop:.3f} {metric}."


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

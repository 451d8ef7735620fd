"""From the checks of the chosen candidate to its assurance, with the evidence in words."""

from __future__ import annotations

from collections.abc import Iterator

from ispec_tasks.common.decisions import Answer
from ispec_tasks.common.errors import listed
from ispec_tasks.estimation.assurance import Assurance, Level
from ispec_tasks.stability.candidates import Proposal, Source
from ispec_tasks.stability.contest import Contest, Trial

__all__ = ["NOTHING_MUTABLE", "assure"]

NOTHING_MUTABLE = Assurance(
    "unchecked",
    ("No variable is mutable, so there was nothing to check.",),
    ("Name the local habits as 'mutable'. 'ispec discover' proposes some.",),
)


def assure(contest: Contest, trial: Trial) -> Assurance:
    contradictions = list(_contradictions(contest))
    level: Level
    if trial.by_sites is Answer.FAIL or contest.rests_on_contradiction(trial.proposal):
        level = "refuted"
    elif not contradictions and _follows_from_knowledge(contest, trial.proposal):
        level = "knowledge"
    elif trial.by_sites is Answer.PASS and trial.examination.by_weights is not Answer.FAIL:
        # Where the user's statements settled some columns, the sites alone may have had no power.
        level = "checked" if contest.passes_unaided(trial) else "unchecked"
    else:
        level = "unchecked"
    evidence = [*contradictions, *_roles(contest), *_reach(contest, trial), *_checks(contest, trial, level)]
    inexact = any(role.has_effect and role.has_bias for role in contest.roles.values())
    remedies = _remedies(contest, trial, level, is_contradicted=bool(contradictions), inexact=inexact)
    return Assurance(level, tuple(evidence), tuple(remedies), no_exact_model=inexact and level == "refuted")


def _follows_from_knowledge(contest: Contest, proposal: Proposal) -> bool:
    estimand, habits = proposal.estimand, contest.habits
    if not (estimand.is_conditional or proposal.source in (Source.KNOWLEDGE, Source.REACH)) or proposal.kept:
        return False
    adjusted = set(estimand.inputs) - proposal.prior_inputs - set(habits)
    may_move = any(contest.may_reach(habits, name) for name in (*proposal.prior_inputs, estimand.target))
    return not may_move and adjusted <= contest.stated_effects(habits)


def _contradictions(contest: Contest) -> Iterator[str]:
    habits, target = listed(contest.habits), contest.sample.target
    if reached := sorted(name for name, is_reached in contest.contradicted.items() if is_reached):
        yield f"The data contradict your knowledge: between the sites, {habits} can be seen to move {listed(reached)}."
    if unmoved := sorted(name for name, is_reached in contest.contradicted.items() if not is_reached):
        yield (
            f"The data contradict your knowledge: {listed(unmoved)} goes with {habits} within a site, but does not "
            "follow it between the sites. It looks like a reason for the habit, and no effect of it."
        )
    for name, role in contest.roles.items():
        if role.has_effect and not contest.may_reach([name], target):
            yield f"The data contradict your knowledge: '{target}' follows the sites' policies on '{name}'."


def _roles(contest: Contest) -> Iterator[str]:
    target = contest.sample.target
    for name, role in contest.roles.items():
        if role.has_effect and role.has_bias:
            yield f"'{name}' changes '{target}', and also tracks something unrecorded. No model is exactly stable."
        elif role.is_input:
            yield f"'{target}' follows how each site sets '{name}', so the habit is taken for a cause, and kept."
        elif role.has_bias:
            yield f"An ordinary model's slope on '{name}' already differs between the training sites."
    if contest.is_settled_by_knowledge:
        return
    if shared := [name for name in contest.habits if _cannot_be_tested(contest, name)]:
        yield f"The training sites do not clearly differ in {listed(shared)}, so they cannot show what a change does."


def _cannot_be_tested(contest: Contest, name: str) -> bool:
    return not (contest.habits[name].differs or contest.roles[name].has_effect or contest.roles[name].is_input)


def _reach(contest: Contest, trial: Trial) -> Iterator[str]:
    examiner = contest.examiner(trial.proposal.kept)
    if not examiner.habits:
        return
    names = [habit.name for habit in examiner.habits]
    if stated := contest.stated_effects(names):
        yield f"You stated that the habits reach {listed(sorted(stated))}."
    if seen := examiner.reach.seen - stated:
        yield f"The habits are seen to reach {listed(sorted(seen))}."
    if doubtful := examiner.reach.in_doubt:
        yield f"The sites cannot tell whether the habits reach {listed(sorted(doubtful))}."
    if fixed := [habit.name for habit in examiner.habits if not habit.varies_within]:
        yield f"Site and outcome leave no variation in {listed(fixed)}, so its effects cannot be adjusted for."
    if patchy := [habit.name for habit in examiner.habits if not habit.is_recorded]:
        yield f"Too many rows lack {listed(patchy)} to adjust for it, so what it reaches has to be left out."


def _checks(contest: Contest, trial: Trial, level: Level) -> Iterator[str]:
    examination = trial.examination
    metric = contest.sample.kind.skill.label
    has_followers = bool(contest.followers(trial.proposal.kept))
    if examination.by_sites is Answer.FAIL:
        yield "By the sites' own differences, a change in the habits would reach this model's predictions."
    elif (
        level in ("checked", "unchecked") and has_followers and any(habit.differs for habit in contest.habits.values())
    ):
        drop = max(examination.possible_drop, 0)
        yield f"By the sites' own differences, a reversal would cost it at most {drop:.3f} {metric} (90% sure)."
    if examination.by_weights is Answer.FAIL or (examination.by_weights is Answer.PASS and level != "refuted"):
        outcome = "held up" if examination.by_weights is Answer.PASS else "collapsed"
        yield f"It {outcome} when the habits were reversed by weighting the rows."


def _remedies(contest: Contest, trial: Trial, level: Level, *, is_contradicted: bool, inexact: bool) -> Iterator[str]:
    if level == "knowledge":
        return
    if is_contradicted:
        yield "Correct or remove the statement that the data contradict."
    elif inexact:
        yield "Record what the treatment is given for, and add it as a feature. Until then, validate at each new site."
    elif level == "refuted" and trial.proposal.source is not Source.REACH:
        yield "Let the sites choose: use the default 'search.procedure', with no supplied graph or 'given' features."
    elif trial.proposal.kept:
        yield "Add training sites that give the treatment to other kinds of patient."
    else:
        if level != "checked":
            yield "Add a training site at which the habits differ, or more patients."
        lines = ", ".join(f"{name}: [...]" for name in list(contest.habits)[:3])
        yield f"If you know all that each habit moves, state it: knowledge: {{affects: {{{lines}}}}}."

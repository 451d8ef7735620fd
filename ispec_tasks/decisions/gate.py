"""May a retrained model replace the champion? Every check must pass, so "cannot tell" keeps the champion.

The two are compared on the same patients, site by site. A tolerance would add up over the nights if each model were
compared only with the last. So the challenger must also match the *milestones*: the former champions that set a record.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from ispec_tasks.common import Finding, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.decisions.holdout import Holdout
from ispec_tasks.evaluation.measuring.discrimination import gain_in_skill, skill_within
from ispec_tasks.evaluation.measuring.groups import Group, in_a_total, joined, sites_of, subgroups_of
from ispec_tasks.model.model import Model
from ispec_tasks.stats import Answer, Estimate, Floats, Interval, Metric, Undefined, above, all_of, below, clears
from ispec_tasks.study import GateSettings

_PATIENTS_TO_STAND_ALONE = 150  # held out; a smaller site could seldom be shown to be safe, and would block every night
_MOST_MILESTONES = 5  # each must be loaded and scored every night


class Question(StrEnum):
    VERDICT = "verdict"
    INPUTS = "inputs"
    FLOOR = "floor"
    COMPARABLE = "comparable"
    MEAN = "mean"
    SITES = "sites"
    SUBGROUPS = "subgroups"
    LEVEL = "calibration intercept"
    SLOPE = "calibration slope"
    DATA = "data"


_OPENINGS = {Answer.PASS: "Passed", Answer.FAIL: "Failed", Answer.CANNOT_TELL: "Cannot tell"}


@dataclass(frozen=True)
class Check:
    question: Question
    answer: Answer
    text: str

    def __str__(self) -> str:
        return f"{_OPENINGS[self.answer]}: {self.text}"


@dataclass(frozen=True)
class Champion:
    model: Model
    version: str
    holdout_rule: str | None
    performance: float | None  # on the holdout, when it was itself judged
    milestones: tuple[Champion, ...] = ()  # earlier champions, the latest last
    is_milestone: bool = True


@dataclass(frozen=True)
class Decision:
    promote: bool
    reasons: tuple[str, ...]
    performance: float
    checks: tuple[Check, ...] = ()
    milestones: tuple[str, ...] = ()  # the versions that its own successor must match too
    is_milestone: bool = True
    faults: tuple[str, ...] = ()  # of the data, which a person must look at

    @property
    def answer(self) -> Answer:
        return all_of(check.answer for check in self.checks)

    @property
    def objections(self) -> list[Check]:
        return [check for check in self.checks if check.answer is not Answer.PASS]

    def held_back(self, why: str) -> Decision:
        """For a reason outside the comparison, such as a champion that cannot be opened."""
        check = Check(Question.COMPARABLE, Answer.CANNOT_TELL, why)
        return replace(self, promote=False, reasons=(*self.reasons, str(check)), checks=(*self.checks, check))


@dataclass(frozen=True)
class Rival:
    """The champion when a retraining starts. `fault` says why it could not be opened."""

    number: str | None
    champion: Champion | None = None
    fault: str | None = None

    def overrule(self, decision: Decision) -> Decision:
        if self.fault is None:
            return decision
        return decision.held_back(
            f"it cannot be compared with version {self.number}, which cannot be opened. {self.fault} To replace "
            "that version, look at the report and use 'ispec promote'."
        )


def decide(
    challenger: Model,
    champion: Champion | None,
    holdout: Holdout,
    settings: GateSettings,
    faults: Sequence[Finding] = (),
) -> Decision:
    """`faults` are those of tonight's rows, as the champion would be given them."""
    cohort, verdict = holdout.held_out, challenger.verdict
    new = challenger.predict(cohort.frame)
    checks = [Check(Question.INPUTS, Answer.FAIL, f"the data have changed since the champion. {own}") for own in faults]
    causes = [fault.cause for fault in faults]
    if verdict is not None and not verdict.may_be_deployed:
        checks.append(Check(Question.VERDICT, Answer.FAIL, f"its run does not recommend it. {verdict.reason}"))
        causes += [verdict.reason] if verdict.is_withheld else []
    checks += _floors(cohort, new, settings, f"the holdout since {holdout.since}" if holdout.since else "the holdout")
    milestones: list[str] = []
    is_record = True
    if champion is not None and (obstacle := _why_incomparable(challenger, champion, holdout)):
        remedy = "If that is meant, look at the report and use 'ispec promote'."
        text = f"it cannot be compared with version {champion.version}, because {obstacle}. {remedy}"
        checks.append(Check(Question.COMPARABLE, Answer.CANNOT_TELL, text))
    elif champion is not None:
        old = champion.model.predict(cohort.frame)
        checks += compare_predictions(cohort, new, old, settings, "the champion")
        checks += [*_calibration(cohort, new, old, settings), *_unchanged_data(cohort, old, champion, settings)]
        earlier = [own for own in champion.milestones if not _why_incomparable(challenger, own, holdout)]
        records = {own.version: own.model.predict(cohort.frame) for own in earlier}
        for version, predictions in records.items():
            checks += compare_predictions(cohort, new, predictions, settings, f"version {version}, a former champion")
        if champion.is_milestone or not records:
            records[champion.version] = old
        gains = [_value(gain_in_skill(sites_of(cohort), new, predictions)) for predictions in records.values()]
        is_record = min(gains) > max(settings.max_loss_of_performance, 0) / 2
        milestones = list(records)[-_MOST_MILESTONES:]
    causes += [str(check) for check in checks if (check.question, check.answer) == (Question.DATA, Answer.FAIL)]
    is_promoted = all_of(check.answer for check in checks) is Answer.PASS
    performance = _value(skill_within([Group.whole(cohort)], new))
    reasons = tuple(map(str, checks))
    return Decision(is_promoted, reasons, performance, tuple(checks), tuple(milestones), is_record, tuple(causes))


def _floors(cohort: Cohort, predictions: Floats, settings: GateSettings, where: str) -> Iterator[Check]:
    label = cohort.kind.skill.label
    floor = settings.floor_for(cohort.kind.skill)
    sites = sites_of(cohort)
    skill = skill_within(sites, predictions)
    answer = _reaches(
        skill_within(sites, predictions, untold=True), wanted=floor, needed=min(floor, cohort.kind.chance)
    )
    text = f"{label} on {where}, within sites, is {_describe(skill)}. It must be {floor:g} or more, and beat chance."
    yield Check(Question.FLOOR, answer, text + _of_untold(sites))
    if groups := subgroups_of(cohort) if settings.subgroups else []:
        skills = {group.name: skill_within([group], predictions) for group in groups}
        low = [name for name, own in skills.items() if above(own, floor, among=len(groups)) is Answer.FAIL]
        found = f"{label} in '{low[0]}' is {_describe(skills[low[0]])}," if low else f"no subgroup's {label} is clearly"
        yield Check(Question.SUBGROUPS, Answer.FAIL if low else Answer.PASS, f"{found} below {floor:g}.")


def _reaches(figure: Interval | Undefined, *, wanted: float, needed: float) -> Answer:
    """As `clears`, but the figure itself must not fall short either."""
    answer = clears(figure, wanted=wanted, needed=needed)
    return Answer.CANNOT_TELL if answer is Answer.PASS and _value(figure) < wanted else answer


def _of_untold(sites: Sequence[Group]) -> str:
    counted = in_a_total(sites)
    is_partial = sites[0].cohort.kind.skill is Metric.AUROC and any(own.n_scarce for own in sites if own not in counted)
    return " Sites with too few outcomes to show count in the answer, but not in that figure." if is_partial else ""


def compare_predictions(cohort: Cohort, new: Floats, old: Floats, settings: GateSettings, rival: str) -> list[Check]:
    """On average, at each site, and in each subgroup."""
    label, sites = cohort.kind.skill.label, [site for site in sites_of(cohort) if len(site.rows)]
    gain, tolerance = gain_in_skill(sites, new, old), settings.max_loss_of_performance
    needed = -max(settings.max_loss_at_a_site / 2, tolerance)
    answer = _reaches(gain_in_skill(sites, new, old, untold=True), wanted=-tolerance, needed=needed)
    text = f"against {rival}, the mean {label} within sites changes by {_describe(gain, '+z.3f')}."
    checks = [Check(Question.MEAN, answer, f"{text} It may lose {tolerance:g}.{_of_untold(sites)}")]
    subgroups = subgroups_of(cohort) if settings.subgroups else []
    for question, groups in ((Question.SITES, sites if len(sites) > 1 else []), (Question.SUBGROUPS, subgroups)):
        if groups:
            answer, found = _compare_each(groups, new, old, settings, pool_small=question is Question.SITES)
            checks.append(Check(question, answer, f"against {rival}, {label} {found}"))
    return checks


def _compare_each(
    groups: Sequence[Group], new: Floats, old: Floats, settings: GateSettings, *, pool_small: bool
) -> tuple[Answer, str]:
    """A large group must be shown to be safe. A small one holds a model back only if it is shown to suffer."""
    small = [group for group in groups if not _stands_alone(group)]
    parts = [(f"at '{group.name}'", [group], group not in small) for group in groups]
    if pool_small and 1 < len(small) < len(groups):
        parts.append((f"at the {len(small)} small sites together", small, _stands_alone(joined(small, ""))))
    tolerance = settings.max_loss_of_performance
    limit = max(settings.max_loss_at_a_site, tolerance)
    judged = []
    for where, members, must_pass in parts:
        answer = clears(
            gain_in_skill(members, new, old, untold=True), wanted=-tolerance, needed=-limit, among=len(parts)
        )
        if must_pass or answer is Answer.FAIL:
            judged.append((answer, gain_in_skill(members, new, old), where))
    unseen = f" {len(small)} of the {len(groups)} are too small to rule that out for each." if small else ""
    if not judged:
        return Answer.PASS, f"is clearly lower at none of the {len(groups)}, which are too small to show more."
    overall = all_of(answer for answer, _, _ in judged)
    _, gain, where = min((own for own in judged if own[0] is overall), key=lambda own: _value(own[1]))
    return overall, (
        f"changes {'at worst ' if overall is Answer.PASS else ''}by {_describe(gain, '+z.3f')} {where}. It must not "
        f"clearly lose over {tolerance:g} anywhere, and a loss of {limit:g} must be ruled out.{unseen}"
    )


def _stands_alone(group: Group) -> bool:
    return group.people.n_patients >= _PATIENTS_TO_STAND_ALONE and group.n_scarce > 0


def _calibration(cohort: Cohort, new: Floats, old: Floats, settings: GateSettings) -> Iterator[Check]:
    """These fail only on a clear loss, since recalibration mends what they miss."""
    whole, tolerance = Group.whole(cohort, "all sites"), settings.max_loss_of_calibration
    groups = [whole, *(sites_of(cohort) if cohort.site else []), *(subgroups_of(cohort) if settings.subgroups else [])]
    pairs = {
        group: (group.measure(new), group.measure(old)) for group in groups if group is whole or group.can_be_judged
    }
    unit = cohort.kind.unit(cohort.outcomes)
    for question, metric, ideal, bar in (
        (Question.LEVEL, Metric.INTERCEPT, 0.0, tolerance * unit),
        (Question.SLOPE, Metric.SLOPE, 1.0, tolerance),
    ):
        worse = []
        for group, measures in pairs.items():
            own, theirs = (figures[metric] for figures in measures)
            if isinstance(own, Estimate) and isinstance(theirs, Estimate):
                growth = group.interval(own.distance_from(ideal) - theirs.distance_from(ideal))
                if below(growth, bar, among=len(pairs)) is Answer.FAIL:
                    worse.append(f"at '{group.name}' it is {own.value:z.2f}, and the champion's {theirs.value:z.2f}")
        text = f"the {question} should be {ideal:g}; {worse[0]}." if worse else f"the {question} is not clearly worse."
        yield Check(question, Answer.FAIL if worse else Answer.PASS, text)


def _unchanged_data(cohort: Cohort, old: Floats, champion: Champion, settings: GateSettings) -> Iterator[Check]:
    """Corrupted labels are in the holdout too, where they flatter the model that was trained on them."""
    if champion.performance is None or math.isnan(champion.performance):
        return
    now = skill_within([Group.whole(cohort)], old)
    has_collapsed = above(now, champion.performance - settings.max_champion_decline) is Answer.FAIL
    yield Check(
        Question.DATA,
        Answer.FAIL if has_collapsed else Answer.PASS,
        f"the champion's own {cohort.kind.skill.label} was {champion.performance:.3f} and is now "
        f"{_describe(now)}; a collapse would mean that the data have changed, and need a person's look.",
    )


def _why_incomparable(challenger: Model, champion: Champion, holdout: Holdout) -> str | None:
    old = champion.model
    if old.outcome_definition != challenger.outcome_definition:
        return f"the target has changed, from {old.predicts} to {challenger.predicts}"
    if champion.holdout_rule != holdout.rule:
        return "the holdout rule has changed, so that version may have trained on these patients"
    if absent := [name for name in old.input_names if name not in holdout.held_out.features]:
        return f"it needs {listed(absent)}, which the study no longer has"
    columns = challenger.columns
    if columns and (changed := old.reader.summarised_otherwise(old.input_names, columns)):
        return f"{listed(changed)} are now computed differently"
    if old.training is not None and not holdout.has_ids and old.training.has_lost_rows(holdout.training):
        return (
            "earlier rows have changed or gone, and without ids that reshuffles the holdout, so that version may have "
            "trained on these patients. Name an id as 'data.patient' or 'data.stay'"
        )
    if old.training is not None and old.training.overlaps(holdout.held_out, old.estimand.inputs):
        return "it was trained on rows that are now in the holdout, as happens when the ids are issued anew"
    return None


def _value(figure: Interval | Undefined) -> float:
    return figure.value if isinstance(figure, Interval) else math.nan


def _describe(figure: Interval | Undefined, form: str = "z.3f") -> str:
    return figure.describe(form) if isinstance(figure, Interval) else f"an unknown amount ({figure.reason})"

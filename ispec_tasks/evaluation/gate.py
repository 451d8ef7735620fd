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
from ispec_tasks.evaluation.comparison import gain_in_skill, skill_within
from ispec_tasks.evaluation.groups import Group, in_a_total, joined, sites_of, subgroups_of
from ispec_tasks.evaluation.holdout import Holdout
from ispec_tasks.evaluation.table import Figure, value_of
from ispec_tasks.model import Model
from ispec_tasks.stats import Answer, Estimate, Floats, Interval, Metric, above, all_of, below, clears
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
    checks: tuple[Check, ...]
    performance: float  # the challenger's AUROC or R² on the holdout
    milestones: tuple[str, ...] = ()  # the versions that its own successor must match too
    is_milestone: bool = True
    faults: tuple[str, ...] = ()  # of the data, which a person must look at

    @property
    def answer(self) -> Answer:
        return all_of(check.answer for check in self.checks)

    @property
    def promote(self) -> bool:
        return self.answer is Answer.PASS

    @property
    def reasons(self) -> tuple[str, ...]:
        return tuple(map(str, self.checks))

    @property
    def objections(self) -> list[Check]:
        return [check for check in self.checks if check.answer is not Answer.PASS]

    def held_back(self, why: str) -> Decision:
        """For a reason outside the comparison, such as a champion that cannot be opened."""
        return replace(self, checks=(*self.checks, Check(Question.COMPARABLE, Answer.CANNOT_TELL, why)))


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
    """Judge the challenger. `faults` are those of tonight's rows, as the champion would be given them."""
    cohort, verdict = holdout.held_out, challenger.record.verdict
    new = challenger.predict(cohort.frame)
    performance = value_of(skill_within([Group.whole(cohort)], new))
    checks, causes = [], [fault.cause for fault in faults]
    for fault in faults:
        checks.append(Check(Question.INPUTS, Answer.FAIL, f"the data have changed since the champion. {fault}"))
    if verdict is not None and not verdict.may_be_deployed:
        checks.append(Check(Question.VERDICT, Answer.FAIL, f"its run does not recommend it. {verdict.reason}"))
        causes += [verdict.reason] if verdict.is_withheld else []
    checks += _floors(cohort, new, settings, f"the holdout since {holdout.since}" if holdout.since else "the holdout")
    alone = Decision(tuple(checks), performance, faults=tuple(causes))
    if champion is None:
        return alone
    if obstacle := _why_incomparable(challenger, champion, holdout):
        return alone.held_back(
            f"it cannot be compared with version {champion.version}, because {obstacle}. If that is meant, look at the "
            "report and use 'ispec promote'."
        )

    old = champion.model.predict(cohort.frame)
    checks += compare_predictions(cohort, new, old, settings, "the champion")
    checks += _calibration(cohort, new, old, settings)
    if champion.performance is not None and not math.isnan(champion.performance):
        checks.append(unchanged := _unchanged_data(cohort, old, champion.performance, settings))
        causes += [str(unchanged)] if unchanged.answer is Answer.FAIL else []
    earlier = [former for former in champion.milestones if not _why_incomparable(challenger, former, holdout)]
    records = {former.version: former.model.predict(cohort.frame) for former in earlier}
    for version, predictions in records.items():
        checks += compare_predictions(cohort, new, predictions, settings, f"version {version}, a former champion")
    if champion.is_milestone or not records:
        records[champion.version] = old
    gains = [value_of(gain_in_skill(sites_of(cohort), new, predictions)) for predictions in records.values()]
    is_record = min(gains) > max(settings.max_loss_of_performance, 0) / 2
    return Decision(tuple(checks), performance, tuple(records)[-_MOST_MILESTONES:], is_record, tuple(causes))


def _floors(cohort: Cohort, predictions: Floats, settings: GateSettings, where: str) -> Iterator[Check]:
    label, floor, sites = cohort.kind.skill.label, settings.floor_for(cohort.kind.skill), sites_of(cohort)
    answer = _reaches(skill_within(sites, predictions, secret=True), floor, needed=min(floor, cohort.kind.chance))
    skill = _describe(skill_within(sites, predictions))
    text = f"{label} on {where}, within sites, is {skill}. It must be {floor:g} or more, and beat chance."
    yield Check(Question.FLOOR, answer, text + _note_on_small_sites(sites))
    if groups := _subgroups(cohort, settings):
        skills = {group.name: skill_within([group], predictions) for group in groups}
        low = [name for name in skills if above(skills[name], floor, among=len(groups)) is Answer.FAIL]
        found = f"{label} in '{low[0]}' is {_describe(skills[low[0]])}," if low else f"no subgroup's {label} is clearly"
        yield Check(Question.SUBGROUPS, Answer.FAIL if low else Answer.PASS, f"{found} below {floor:g}.")


def _subgroups(cohort: Cohort, settings: GateSettings) -> list[Group]:
    return subgroups_of(cohort) if settings.subgroups else []


def _reaches(figure: Figure, wanted: float, *, needed: float) -> Answer:
    """As `clears`, but the figure itself must not fall short either."""
    answer = clears(figure, wanted=wanted, needed=needed)
    return Answer.CANNOT_TELL if answer is Answer.PASS and value_of(figure) < wanted else answer


def _note_on_small_sites(sites: Sequence[Group]) -> str:
    counted = in_a_total(sites)
    if sites[0].cohort.kind.has_classes and any(site.n_scarce for site in sites if site not in counted):
        return " Sites with too few outcomes to show count in the answer, but not in that figure."
    return ""


def compare_predictions(cohort: Cohort, new: Floats, old: Floats, settings: GateSettings, rival: str) -> list[Check]:
    """On average, at each site, and in each subgroup."""
    label, sites = cohort.kind.skill.label, sites_of(cohort)
    tolerance = settings.max_loss_of_performance
    limit = max(settings.max_loss_at_a_site / 2, tolerance)
    answer = _reaches(gain_in_skill(sites, new, old, secret=True), -tolerance, needed=-limit)
    gain = _describe(gain_in_skill(sites, new, old), "+z.3f")
    text = f"against {rival}, the mean {label} within sites changes by {gain}. It may lose {tolerance:g}."
    checks = [Check(Question.MEAN, answer, text + _note_on_small_sites(sites))]
    if len(sites) > 1:
        answer, found = _compare_each(sites, new, old, settings, pool_small=True)
        checks.append(Check(Question.SITES, answer, f"against {rival}, {label} {found}"))
    if subgroups := _subgroups(cohort, settings):
        answer, found = _compare_each(subgroups, new, old, settings, pool_small=False)
        checks.append(Check(Question.SUBGROUPS, answer, f"against {rival}, {label} {found}"))
    return checks


def _compare_each(
    groups: Sequence[Group], new: Floats, old: Floats, settings: GateSettings, *, pool_small: bool
) -> tuple[Answer, str]:
    """A large group must be shown to be safe. A small one holds a model back only if it is shown to suffer."""
    small = [group for group in groups if not _stands_alone(group)]
    parts = {f"at '{group.name}'": [group] for group in groups}
    if pool_small and 1 < len(small) < len(groups):
        parts[f"at the {len(small)} small sites together"] = small
    tolerance = settings.max_loss_of_performance
    limit = max(settings.max_loss_at_a_site, tolerance)
    answers = {}
    for where, members in parts.items():
        gain = gain_in_skill(members, new, old, secret=True)
        answer = clears(gain, wanted=-tolerance, needed=-limit, among=len(parts))
        if answer is Answer.FAIL or _stands_alone(joined(members)):
            answers[where] = answer
    if not answers:
        return Answer.PASS, f"is clearly lower at none of the {len(groups)}, which are too small to show more."
    overall = all_of(answers.values())
    gains = {where: gain_in_skill(parts[where], new, old) for where in answers if answers[where] is overall}
    worst = min(gains, key=lambda where: value_of(gains[where]))
    unseen = f" {len(small)} of the {len(groups)} are too small to rule that out for each." if small else ""
    return overall, (
        f"changes {'at worst ' if overall is Answer.PASS else ''}by {_describe(gains[worst], '+z.3f')} {worst}. It "
        f"must not clearly lose over {tolerance:g} anywhere, and a loss of {limit:g} must be ruled out.{unseen}"
    )


def _stands_alone(group: Group) -> bool:
    return group.people.n_patients >= _PATIENTS_TO_STAND_ALONE and group.n_scarce > 0


def _calibration(cohort: Cohort, new: Floats, old: Floats, settings: GateSettings) -> Iterator[Check]:
    """These fail only on a clear loss, since recalibration corrects what they miss."""
    parts = [*(sites_of(cohort) if cohort.site else []), *_subgroups(cohort, settings)]
    groups = [Group.whole(cohort, "all sites"), *(group for group in parts if group.can_be_judged)]
    tolerance = settings.max_loss_of_calibration
    for question, metric, ideal, bar in (
        (Question.LEVEL, Metric.INTERCEPT, 0.0, tolerance * cohort.kind.unit(cohort.outcomes)),
        (Question.SLOPE, Metric.SLOPE, 1.0, tolerance),
    ):
        worse = []
        for group in groups:
            now, before = group.measure(new)[metric], group.measure(old)[metric]
            if isinstance(now, Estimate) and isinstance(before, Estimate):
                growth = group.interval(now.distance_from(ideal) - before.distance_from(ideal))
                if below(growth, bar, among=len(groups)) is Answer.FAIL:
                    worse.append(f"at '{group.name}' it is {now.value:z.2f}, and the champion's {before.value:z.2f}")
        text = f"the {question} should be {ideal:g}; {worse[0]}." if worse else f"the {question} is not clearly worse."
        yield Check(question, Answer.FAIL if worse else Answer.PASS, text)


def _unchanged_data(cohort: Cohort, old: Floats, performance: float, settings: GateSettings) -> Check:
    """Corrupted labels are in the holdout too, where they flatter the model that was trained on them."""
    now = skill_within([Group.whole(cohort)], old)
    has_collapsed = above(now, performance - settings.max_champion_decline) is Answer.FAIL
    return Check(
        Question.DATA,
        Answer.FAIL if has_collapsed else Answer.PASS,
        f"the champion's own {cohort.kind.skill.label} was {performance:.3f} and is now {_describe(now)}; "
        "a collapse would mean that the data have changed, and need a person's look.",
    )


def _why_incomparable(challenger: Model, champion: Champion, holdout: Holdout) -> str | None:
    old = champion.model
    if old.outcome_definition != challenger.outcome_definition:
        return f"the target has changed, from {old.predicts} to {challenger.predicts}"
    if champion.holdout_rule != holdout.rule:
        return "the holdout rule has changed, so that version may have trained on these patients"
    if absent := [name for name in old.input_names if name not in holdout.held_out.features]:
        return f"it needs {listed(absent)}, which the study no longer has"
    columns = challenger.inputs
    if columns and (changed := old.reader.summarised_otherwise(old.input_names, columns)):
        return f"{listed(changed)} are now computed differently"
    if old.record.training is not None and not holdout.has_ids and old.record.training.has_lost_rows(holdout.training):
        return (
            "earlier rows have changed or gone, and without ids that reshuffles the holdout, so that version may have "
            "trained on these patients. Name an id as 'data.patient' or 'data.stay'"
        )
    if old.record.training is not None and old.record.training.overlaps(holdout.held_out, old.estimand.inputs):
        return "it was trained on rows that are now in the holdout, as happens when the ids are issued anew"
    return None


def _describe(figure: Figure, form: str = "z.3f") -> str:
    return figure.describe(form) if isinstance(figure, Interval) else f"an unknown amount ({figure.reason})"

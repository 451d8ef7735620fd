"""Forward validation. Each period is scored by a model of earlier outcomes only, with every stage redone."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ispec_tasks.data.cohort import Cohort, Timeline
from ispec_tasks.data.reading import MONTHS_IN
from ispec_tasks.evaluation.alarms import find_alarms
from ispec_tasks.evaluation.comparison import gain_in_skill, skill_within
from ispec_tasks.evaluation.folds import Fold
from ispec_tasks.evaluation.groups import Group, sites_of
from ispec_tasks.evaluation.lineup import FROZEN, ISPEC
from ispec_tasks.evaluation.measurement import Predictions
from ispec_tasks.evaluation.table import Figure
from ispec_tasks.stats import Answer, Floats, Integers, Interval, Split, above, mean_of

_LEAST_OUTCOMES, _LEAST_SHARE = 30, 0.1  # for a first model
_NOTABLE_SKILL, _NOTABLE_LOSS = 0.01, 0.02  # what retraining must be shown to gain: AUROC or R², or a share of the loss


@dataclass(frozen=True)
class Forward:
    """How a model ages."""

    refits: tuple[str, ...]  # the periods at whose start a model was trained
    skills: dict[str, Figure]
    stale_after: int | None  # months by which a model is shown to have aged; None if it is not
    oldest: int  # months; the greatest such age that was tried
    fresh_is_better: bool = False  # for its age, or only for its further rows


def forward_splits(cohort: Cohort, most: int) -> dict[str, Split]:
    """Each trains at the start of a period, and tests on all later rows."""
    if (timeline := cohort.timeline) is None or not most:
        return {}
    usable = []
    for period in np.unique(timeline.periods).tolist():
        split = cohort.groups.forward_from(timeline.start(period), timeline.times, timeline.known_at)
        has_enough = split.train.mean() >= _LEAST_SHARE and cohort.outcome.take(split.train).n_scarce >= _LEAST_OUTCOMES
        if has_enough and split.test.any():
            usable.append((_fold_name(timeline, period), split))
    n_folds = min(most, len(usable))
    return dict(usable[len(usable) * i // n_folds] for i in range(n_folds))


def latest_only(cohort: Cohort, splits: Mapping[str, Split]) -> list[Split]:
    """Each tests only until the next takes over."""
    assert cohort.timeline is not None
    latest = _latest(cohort.timeline, splits)
    return [Split(split.train, split.test & (latest == number)) for number, split in enumerate(splits.values())]


def _fold_name(timeline: Timeline, period: int) -> str:
    return f"train before {timeline.name(period)}"


def _trained_at(timeline: Timeline, folds: Collection[str]) -> list[int]:
    return [period for period in np.unique(timeline.periods).tolist() if _fold_name(timeline, period) in folds]


def _latest(timeline: Timeline, folds: Collection[str]) -> Integers:
    """For each row, the last of these folds that was trained before it, or -1."""
    return np.searchsorted(_trained_at(timeline, folds), timeline.periods, side="right") - 1


def validate_forward(cohort: Cohort, folds: Sequence[Fold]) -> tuple[Predictions, Forward]:
    """Each later row as the latest models before it predict it, and as the study's first model does."""
    timeline = cohort.timeline
    assert timeline is not None
    cohort, splits = cohort.by_real_site(), {fold.name: fold.split for fold in folds}
    trained_at, latest = _trained_at(timeline, splits), _latest(timeline, splits)
    by_age = np.full((len(folds), cohort.n_rows), np.nan)
    parts = []
    for values, fold, split in zip(by_age, folds, latest_only(cohort, splits), strict=True):
        values[fold.split.test] = fold.predictions.by_model[ISPEC]
        parts.append((split.test, fold.predictions.take(split.test[fold.split.test])))
    is_scored = np.any([rows for rows, _ in parts], axis=0)
    whole = Predictions.joined(cohort, parts, "it was not trained")
    reasons = {**whole.reasons, FROZEN: whole.reasons[ISPEC]}
    scored = replace(whole, by_model={**whole.by_model, FROZEN: by_age[0]}, reasons=reasons).take(is_scored)

    sites = sites_of(scored.cohort)
    complete = {model: risks for model, risks in scored.by_model.items() if not np.isnan(risks).any()}
    skills = {model: skill_within(sites, risks) for model, risks in complete.items()}
    months = np.array(trained_at) * MONTHS_IN[timeline.length]
    outdone = _outdone_after(scored.cohort, by_age[:, is_scored], latest[is_scored], months)
    changed = _changed_after(scored.cohort, scored.by_model[FROZEN], trained_at[0])
    # A fresh model has more rows too, so it can be the better although nothing changes.
    stale_after = None if outdone is None or changed is None else max(outdone, changed)
    refits = tuple(map(timeline.name, trained_at))
    return scored, Forward(refits, skills, stale_after, int(np.ptp(months)), outdone is not None)


def _changed_after(cohort: Cohort, frozen: Floats, trained_at: int) -> int | None:
    """The first model's age in months when its own figures began to change. Its size has no part in that."""
    is_scored, timeline = ~np.isnan(frozen), cohort.timeline
    if timeline is None or not is_scored.any():
        return None
    alarms, _ = find_alarms(cohort.take(is_scored), frozen[is_scored])
    began = {alarm.began for alarm in alarms}
    periods = [period for period in np.unique(timeline.periods).tolist() if timeline.name(period) in began]
    return (periods[0] - trained_at) * MONTHS_IN[timeline.length] if periods else None


def _outdone_after(cohort: Cohort, by_age: Floats, latest: Integers, months: Integers) -> int | None:
    """Each row's latest model against the one so many trainings before it."""
    kind, rows = cohort.kind, np.arange(cohort.n_rows)
    for lag in range(1, len(months)):
        fresh, old = by_age[latest, rows], by_age[latest - lag, rows]
        is_paired = (latest >= lag) & ~np.isnan(fresh + old)
        if not is_paired.any():
            continue
        groups = [Group("", cohort, site.rows[is_paired[site.rows]]) for site in sites_of(cohort)]
        everyone = Group("", cohort, rows[is_paired])
        losses = [kind.losses(everyone.outcomes, risks[is_paired]) for risks in (old, fresh)]
        savings = (losses[0] - losses[1]) / np.average(losses[1], weights=everyone.weights)
        saving = everyone.interval(mean_of(savings, weights=everyone.weights))
        skill = gain_in_skill([group for group in groups if group.n_rows], fresh, old)
        for gain, notable in ((skill, _NOTABLE_SKILL), (saving, _NOTABLE_LOSS)):
            if isinstance(gain, Interval) and gain.value > notable and above(gain, 0, among=len(months)) is Answer.PASS:
                return int(np.median(months[lag:] - months[:-lag]))
    return None

"""An alarm when a model's level or ranking changes over time.

Periods with few outcomes are joined with the next, so that no alarm rests on a few patients. The latest periods wait
until they have enough.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, min_patients
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.groups import Group, joined, sites_of
from ispec_tasks.stats import Floats, Metric, find_change, measure_auroc

# The chance that a steady model ever raises each alarm, and the least change that is worth one.
_OF_THE_LEVEL = (0.035, 0.2)  # in log-odds, or in standard deviations of the outcome
_OF_THE_RANKING = (0.015, 0.02)  # in AUROC, or as a share of the squared error


@dataclass(frozen=True)
class Alarm:
    metric: Metric
    began: str  # the period
    raised: str  # the first whose end would have shown it
    change: float | None  # against the periods before; None if too few patients had one of the outcomes to say
    is_fall: bool
    is_at_the_end: bool = False


def find_alarms(cohort: Cohort, predictions: Floats) -> tuple[list[Alarm], list[str]]:
    """The alarms, and the periods in which a change of level could be looked for.

    A model is set against its own earlier periods. One that was always off is for the overall figures to show.
    """
    if cohort.timeline is None or np.ptp(cohort.outcomes) == 0:
        return [], []
    kind = cohort.kind
    periods = [Group(name, cohort, np.flatnonzero(rows)) for name, rows in cohort.timeline.by_period().items()]
    expected = kind.from_scores(kind.to_scores(predictions) + _level(Group.whole(cohort), predictions))

    def expects_enough(group: Group) -> bool:
        """Where several patients of each outcome are expected and none came, that is a change."""
        n_patients, rate = group.people.n_patients, float(expected[group.rows].mean())
        n_expected = n_patients * min(rate, 1 - rate) if kind.has_classes else n_patients
        return n_patients >= ENOUGH_TO_DESCRIBE and (n_expected >= min_patients() or group.can_be_judged)

    alarms = []
    stretches = _stretches(periods, expects_enough)
    followed = [period.name for stretch in stretches for period in stretch]
    groups = list(map(joined, stretches))
    if groups and (change := find_change(*_levels(groups, predictions), *_OF_THE_LEVEL)):
        # The test's one step would overstate a rise.
        before, after = joined(groups[: change.began]), joined(groups[change.began : change.seen + 1])
        is_measurable = min(before.n_scarce, after.n_scarce) >= min_patients()
        size = _level(after, predictions) - _level(before, predictions) if is_measurable else None
        began, raised = stretches[change.began][0].name, stretches[change.seen][-1].name
        alarms.append(Alarm(Metric.INTERCEPT, began, raised, size, change.size < 0, change.began >= len(groups) - 2))

    stretches = _stretches(periods, lambda group: group.can_be_judged)
    groups = list(map(joined, stretches))
    if groups and (change := find_change(*_rankings(groups, predictions), *_OF_THE_RANKING, only_falls=True)):
        began, raised = stretches[change.began][0].name, stretches[change.seen][-1].name
        alarms.append(Alarm(kind.headline, began, raised, change.size, True, change.began >= len(groups) - 2))
    return alarms, followed


def _stretches(periods: Sequence[Group], has_enough: Callable[[Group], bool]) -> list[list[Group]]:
    """Runs of consecutive periods. Empty unless there are two to compare."""
    stretches, waiting = [], []
    for period in periods:
        waiting.append(period)
        if has_enough(joined(waiting)):
            stretches.append(waiting)
            waiting = []
    return stretches if len(stretches) > 1 else []


def _level(group: Group, predictions: Floats) -> float:
    kind = group.cohort.kind
    return kind.level(group.outcomes, kind.to_scores(predictions[group.rows]), group.weights)


def _levels(groups: Sequence[Group], predictions: Floats) -> tuple[Floats, Floats]:
    """One Newton step from each site's level over all periods, so that a site that joins is no change."""
    cohort = groups[0].cohort
    scores = cohort.kind.to_scores(predictions).copy()
    overall = _level(Group.whole(cohort), predictions)
    for site in sites_of(cohort):
        scores[site.rows] += _level(site, predictions) if site.can_be_judged else overall
    residuals, variances = cohort.outcome.gradients(scores)
    sums = np.array([residuals[group.rows].sum() for group in groups])
    information = np.array([variances[group.rows].sum() for group in groups])
    # Patients who repeat, and weights, make a sum vary more than its rows say.
    by_patient = sum(float((np.bincount(group.people.codes, residuals[group.rows]) ** 2).sum()) for group in groups)
    unit = cohort.kind.unit(cohort.outcomes)
    return sums / information / unit, information * information.sum() / max(by_patient, 1e-12) * unit**2


def _rankings(groups: Sequence[Group], predictions: Floats) -> tuple[Floats, Floats]:
    """The higher the better. A period's own error would move with its value, so all share one, by their sizes."""
    cohort, values, variances = groups[0].cohort, np.zeros(len(groups)), np.zeros(len(groups))
    sizes = np.array([group.effective_size for group in groups])
    for position, group in enumerate(groups):
        if cohort.kind.has_classes:
            found = measure_auroc(group.outcomes, predictions[group.rows], group.weights)
            values[position], terms = found.value, found.influence
        else:
            errors = group.outcomes - predictions[group.rows]
            squares = (errors - errors.mean()) ** 2 / max(float(np.var(cohort.outcomes - predictions)), 1e-300)
            values[position], terms = -squares.mean(), (squares - squares.mean()) / len(squares)
        variances[position] = (np.bincount(group.people.codes, terms) ** 2).sum()
    usual = float((sizes**2 * variances).sum() / max(sizes.sum(), 1e-12))
    return values, sizes / max(usual, 1e-12)

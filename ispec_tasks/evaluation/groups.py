"""The rows on which a figure is measured, such as a site, a subgroup or a period, and what their numbers allow.

This is where small counts are withheld. A group with too few patients of either outcome shows no figure. Nor may its
figures follow from a total and the other groups.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ispec_tasks.common import min_patients
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.meta_analysis import weighted_mean
from ispec_tasks.evaluation.table import Figure, Figures
from ispec_tasks.stats import ONE_SIDE, Estimate, Floats, Integers, Interval, Measured, Metric, Patients, Undefined

Measures = Mapping[Metric, Measured]

AND_RARER = " (with rarer levels)"
_EVENTS_FOR_AN_INTERVAL = 5  # patients; the spread of fewer says nothing about the next one
_EVENTS_FOR_THEIR_OWN_SPREAD = 10  # fewer often lie close together by luck


@dataclass(frozen=True, repr=False, eq=False)
class Group:
    """Some rows of a cohort. Its methods take predictions for the whole cohort."""

    name: str
    cohort: Cohort
    rows: Integers
    _measured: dict[tuple[bytes, float], Measures] = field(default_factory=dict)  # models often predict alike

    @classmethod
    def whole(cls, cohort: Cohort, name: str = "all") -> Group:
        return cls(name, cohort, np.arange(cohort.n_rows))

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    @cached_property
    def people(self) -> Patients:
        return Patients(self.cohort.patients[self.rows])

    @cached_property
    def outcomes(self) -> Floats:
        return self.cohort.outcomes[self.rows]

    @cached_property
    def weights(self) -> Floats | None:
        """The inverse-probability weights for censoring."""
        weights = self.cohort.censoring_weights
        return None if weights is None else weights[self.rows]

    @cached_property
    def _by_outcome(self) -> list[int]:
        return [self.people.count(rows) for rows in self.cohort.kind.rows_by_class(self.outcomes)]

    @property
    def n_scarce(self) -> int:
        """The patients with the rarer outcome, on whom every figure's precision depends."""
        return min(self._by_outcome)

    @property
    def effective_size(self) -> float:
        return 1 / sum(1 / count for count in self._by_outcome) if self.n_scarce else 0.0

    @property
    def can_be_judged(self) -> bool:
        return self.n_scarce >= self.cohort.kind.least_to_judge

    @cached_property
    def may_be_shown(self) -> bool:
        """If not, its figures may still go into a mean over several groups."""
        as_one = np.zeros(self.n_rows, dtype=np.intp)
        return bool(self.cohort.kind.may_tell_means(self.outcomes, self.people, as_one, 1)[0])

    def is_scored(self, predictions: Floats) -> bool:
        return not np.isnan(predictions[self.rows]).any()

    def measure(self, predictions: Floats, threshold: float = 0.5) -> Measures:
        """All the metrics of the outcome's kind. `threshold` is the risk at which net benefit is taken."""
        kind, values = self.cohort.kind, predictions[self.rows]
        if self.people.n_patients < min_patients():
            return dict.fromkeys(kind.metrics, Undefined(f"fewer than {min_patients()} patients to test on"))
        key = values.tobytes(), threshold
        if key not in self._measured:
            self._measured[key] = kind.measure(self.outcomes, values, threshold, self.weights)
        return self._measured[key]

    def figures(self, measures: Measures) -> Figures:
        """As they may be written down."""
        if self.may_be_shown:
            return {metric: self.interval(estimate) for metric, estimate in measures.items()}
        return {metric: found if isinstance(found, Undefined) else _withheld() for metric, found in measures.items()}

    def interval(self, estimate: Measured) -> Figure:
        if isinstance(estimate, Undefined):
            return estimate
        value = estimate.value
        n_scarce = self.n_scarce if estimate.uses_outcomes else self.people.n_patients
        if n_scarce < _EVENTS_FOR_AN_INTERVAL:
            return Interval(value)
        if estimate.scale == "logit" and value in (0, 1):
            # A perfect ranking has no spread. But it got this many separate pairs right, which is unlikely below here.
            return Interval.around(value, (1 - ONE_SIDE ** (1 / n_scarce)) / 1.959964).clipped(0, 1)
        found = estimate.interval(self.people.codes)
        if not (self.cohort.kind.has_classes and estimate.uses_outcomes) or math.isnan(found.error):
            return found
        # The events' own mean was used up in centring them.
        error = found.error * math.sqrt(n_scarce / (n_scarce - 1))
        if found.scale == "logit" and n_scarce < _EVENTS_FOR_THEIR_OWN_SPREAD:
            error = max(error, _usual_error_of_auroc(value, *self._by_outcome))
        return Interval.around(value, error, found.scale, min(found.freedom, 2 * n_scarce))


def _withheld() -> Undefined:
    return Undefined(f"fewer than {min_patients()} patients have one of the outcomes")


def _usual_error_of_auroc(auroc: float, n_others: int, n_events: int) -> float:
    """What the counts alone imply [Newcombe 2006]."""
    pairs = ((n_others + n_events) / 2 - 1) * ((1 - auroc) / (2 - auroc) + auroc / (1 + auroc))
    return math.sqrt(auroc * (1 - auroc) * (1 + pairs) / (n_others * n_events))


def joined(groups: Sequence[Group], name: str = "") -> Group:
    return Group(name, groups[0].cohort, np.sort(np.concatenate([group.rows for group in groups])))


def all_sites(cohort: Cohort) -> list[Group]:
    """Even those that have no rows here. Without a site column, all rows are one site."""
    order = np.argsort(cohort.site_codes, kind="stable")
    ends = np.cumsum(np.bincount(cohort.site_codes, minlength=len(cohort.site_names)))
    return [Group(name, cohort, rows) for name, rows in zip(cohort.site_names, np.split(order, ends[:-1]), strict=True)]


def sites_of(cohort: Cohort) -> list[Group]:
    """Those that have rows."""
    return [site for site in all_sites(cohort) if site.n_rows]


def counted_sites(cohort: Cohort) -> list[Group]:
    return in_a_total(all_sites(cohort))


def in_a_total(groups: Sequence[Group]) -> list[Group]:
    """Groups that are too small to show even together stay out, or the total would give them away."""
    shown, exposed = _shown_and_exposed(groups)
    return shown if shown and exposed else list(groups)


def subgroups_of(cohort: Cohort) -> list[Group]:
    """The levels that may be shown, each with its patients of all the sites that count."""
    subgroups = []
    for name, labels in cohort.subgroups.items():
        counted = joined(counted_sites(cohort)).rows
        levels = enumerate(labels.categories)
        groups = [Group(f"{name}: {level}", cohort, counted[labels.codes[counted] == code]) for code, level in levels]
        subgroups += shown_beside_a_total(groups, merge=True)
    return subgroups


def shown_beside_a_total(groups: Sequence[Group], *, merge: bool = False) -> list[Group]:
    """Where all count in a total, the difference would give the small ones away.

    So the smallest other group that is enough to hide them is withheld too or, with `merge`, shown together with them.
    """
    shown, exposed = _shown_and_exposed([group for group in groups if group.n_rows])
    if not exposed:
        return shown
    for cover in sorted(shown, key=lambda group: group.n_rows):
        merged = joined([cover, *exposed], cover.name + AND_RARER)
        if merged.may_be_shown:
            return [merged if group is cover else group for group in shown if merge or group is not cover]
    return []


def _shown_and_exposed(groups: Sequence[Group]) -> tuple[list[Group], list[Group]]:
    """Those that may be shown, and the others if they are too few to hide each other."""
    shown = [group for group in groups if group.may_be_shown]
    hidden = [group for group in groups if not group.may_be_shown]
    return shown, [] if hidden and joined(hidden).may_be_shown else hidden


def sites_shown_by_period(sites: Sequence[Group], periods: Sequence[Group]) -> list[str]:
    """Those with enough patients in every period, as long as the other sites together have enough too."""
    cohort = sites[0].cohort
    period_of_row = np.full(cohort.n_rows, len(periods))  # the withheld periods count as one
    for number, period in enumerate(periods):
        period_of_row[period.rows] = number

    def has_enough(members: Sequence[Group]) -> bool:
        rows = joined(members).rows
        cells = (rows[period_of_row[rows] == number] for number in np.unique(period_of_row[rows]))
        return all(Group("", cohort, cell).may_be_shown for cell in cells)

    named = sorted((site for site in sites if has_enough([site])), key=lambda site: -site.n_rows)
    others = [site for site in sites if site not in named]
    while named and others and not has_enough(others):
        others.append(named.pop())
    return [site.name for site in named]


def mean_over(estimates: Mapping[Group, Measured]) -> Figure:
    """Weighted by size, over the groups where the figure is defined."""
    found = {group: estimate for group, estimate in estimates.items() if isinstance(estimate, Estimate)}
    if not found:
        return Undefined("no site has enough data")
    everyone = joined(list(found))
    if not everyone.may_be_shown:
        return _withheld()
    figures = [group.interval(estimate) for group, estimate in found.items()]
    intervals = [figure for figure in figures if isinstance(figure, Interval)]
    scale = next(iter(found.values())).scale
    mean = weighted_mean(intervals, [group.n_rows for group in found], scale, _covariance(found, everyone))
    # With a handful of events spread over the sites, their figures often agree by luck.
    needed = _EVENTS_FOR_THEIR_OWN_SPREAD if len(found) > 1 else _EVENTS_FOR_AN_INTERVAL
    return mean if everyone.n_scarce >= needed else Interval(mean.value)


def _covariance(estimates: Mapping[Group, Estimate], everyone: Group) -> float:
    """What patients who are in several groups add to the variance of the groups' mean."""
    people = everyone.cohort.people
    if not people.repeat:
        return 0.0
    together, apart = np.zeros(people.n_patients), 0.0
    for group, estimate in estimates.items():
        share = group.n_rows / everyone.n_rows
        terms = share * np.bincount(people.codes[group.rows], estimate.influence, people.n_patients)
        together += terms
        apart += float(terms @ terms)
    return float(together @ together - apart)

"""The rows on which a figure is measured, such as a site or a subgroup, and what their numbers allow."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.measuring.meta_analysis import weighted_mean
from ispec_tasks.stats import ONE_SIDE, Estimate, Floats, Integers, Interval, Measured, Metric, Patients, Undefined

_EVENTS_FOR_AN_INTERVAL = 5  # patients; the spread of fewer says nothing about the next one
_EVENTS_FOR_THEIR_OWN_SPREAD = 10  # fewer often lie close together by luck
WITHHELD = Undefined(f"fewer than {SMALLEST_GROUP} patients have one of the outcomes")
AND_RARER = " (with rarer levels)"


@dataclass(frozen=True, repr=False, eq=False)
class Group:
    name: str
    cohort: Cohort
    rows: Integers

    @classmethod
    def whole(cls, cohort: Cohort, name: str = "all") -> Group:
        return cls(name, cohort, np.arange(cohort.n_rows))

    @cached_property
    def people(self) -> Patients:
        return Patients(self.cohort.patients[self.rows])

    @cached_property
    def outcomes(self) -> Floats:
        return self.cohort.outcomes[self.rows]

    @cached_property
    def weights(self) -> Floats | None:
        """For the patients who left follow-up."""
        weights = self.cohort.censoring_weights
        return None if weights is None else weights[self.rows]

    @cached_property
    def _by_outcome(self) -> list[int]:
        return [self.people.count(rows) for rows in self.cohort.kind.rows_by_class(self.outcomes)]

    @property
    def n_scarce(self) -> int:
        """The patients with the scarcer outcome, on whom every figure's precision depends."""
        return min(self._by_outcome)

    @property
    def effective_size(self) -> float:
        return 1 / sum(1 / count for count in self._by_outcome) if self.n_scarce else 0.0

    @property
    def can_be_judged(self) -> bool:
        return bool(self.cohort.kind.sites_to_judge(self.outcomes, self._as_one, self.people, 1)[0])

    @cached_property
    def may_be_shown(self) -> bool:
        """If not, its figures may still go into a mean over several groups."""
        return bool(self.cohort.kind.may_tell_means(self.outcomes, self.people, self._as_one, 1)[0])

    @property
    def _as_one(self) -> Integers:
        return np.zeros(len(self.rows), dtype=np.intp)

    def measure(self, predictions: Floats, threshold: float = 0.5) -> Mapping[Metric, Measured]:
        """`predictions` are for the whole cohort."""
        kind = self.cohort.kind
        if not self.people.hide(np.arange(len(self.rows))):
            return dict.fromkeys(kind.metrics, Undefined(f"fewer than {SMALLEST_GROUP} patients to test on"))
        return kind.measure(self.outcomes, predictions[self.rows], threshold, self.weights)

    def interval(self, estimate: Measured) -> Interval | Undefined:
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


def _usual_error_of_auroc(auroc: float, n_others: int, n_events: int) -> float:
    """What the counts alone imply [Newcombe 2006]."""
    pairs = ((n_others + n_events) / 2 - 1) * ((1 - auroc) / (2 - auroc) + auroc / (1 + auroc))
    return math.sqrt(auroc * (1 - auroc) * (1 + pairs) / (n_others * n_events))


def sites_of(cohort: Cohort) -> list[Group]:
    """Without a site column, all rows are one site."""
    order = np.argsort(cohort.site_codes, kind="stable")
    ends = np.cumsum(np.bincount(cohort.site_codes, minlength=len(cohort.site_names)))
    return [Group(name, cohort, rows) for name, rows in zip(cohort.site_names, np.split(order, ends[:-1]), strict=True)]


def joined(groups: Sequence[Group], name: str) -> Group:
    return Group(name, groups[0].cohort, np.sort(np.concatenate([group.rows for group in groups])))


def counted_sites(cohort: Cohort) -> list[Group]:
    return in_a_total(sites_of(cohort))


def in_a_total(groups: Sequence[Group]) -> list[Group]:
    """Groups that are too small to show even together stay out, or the total would give them away."""
    shown, hidden = ([own for own in groups if own.may_be_shown is wanted] for wanted in (True, False))
    return shown if shown and hidden and not joined(hidden, "").may_be_shown else list(groups)


def shown_beside_a_total(groups: Sequence[Group]) -> list[Group]:
    """Where all count in a total, a further group is withheld if the difference would give the small ones away."""
    shown = [group for group in groups if group.may_be_shown]
    hidden = [group for group in groups if len(group.rows) and not group.may_be_shown]
    if not hidden or joined(hidden, "").may_be_shown:
        return shown
    for cover in sorted(shown, key=lambda group: len(group.rows)):
        if joined([cover, *hidden], "").may_be_shown:
            return [group for group in shown if group is not cover]
    return []


def subgroups_of(cohort: Cohort) -> list[Group]:
    """A level that is too small to show is left out, name and all, or joins another if the total would give it away."""
    counted = joined(counted_sites(cohort), "").rows if cohort.subgroups else np.zeros(0, dtype=np.intp)
    subgroups = []
    for name, labels in cohort.subgroups.items():
        members = [counted[labels.codes[counted] == code] for code in range(len(labels.categories))]
        groups = [Group(f"{name}: {own}", cohort, rows) for own, rows in zip(labels.categories, members, strict=True)]
        shown = [group for group in groups if group.may_be_shown]
        hidden = [group for group in groups if len(group.rows) and not group.may_be_shown]
        if hidden and not joined(hidden, "").may_be_shown:
            merged = ((host, joined([host, *hidden], host.name + AND_RARER)) for host in shown)
            hosts = [pair for pair in merged if pair[1].may_be_shown]
            host, whole = min(hosts, key=lambda pair: len(pair[1].rows), default=(None, None))
            shown = [whole if group is host else group for group in shown] if whole else []
        subgroups += shown
    return subgroups


def mean_over(groups: Sequence[Group], estimates: Sequence[Measured]) -> Interval | Undefined:
    """Weighted by size, over the groups where the figure is defined."""
    pairs = [(group, own) for group, own in zip(groups, estimates, strict=True) if isinstance(own, Estimate)]
    if not pairs:
        return Undefined("no site has enough data")
    cohort, sizes = groups[0].cohort, [len(group.rows) for group, _ in pairs]
    intervals = [found for group, own in pairs if isinstance(found := group.interval(own), Interval)]
    together, apart = np.zeros(cohort.people.n_patients), 0.0
    for group, own in pairs if cohort.people.repeat else ():
        terms = (
            np.bincount(cohort.people.codes[group.rows], own.influence, len(together)) * len(group.rows) / sum(sizes)
        )
        together, apart = together + terms, apart + float(np.sum(terms**2))
    mean = weighted_mean(intervals, sizes, pairs[0][1].scale, covariance=float(together @ together - apart))
    everyone = Group("", cohort, np.concatenate([group.rows for group, _ in pairs]))
    if not everyone.may_be_shown:
        return WITHHELD
    # With a handful of events spread over the sites, their figures often agree by luck.
    needed = _EVENTS_FOR_THEIR_OWN_SPREAD if len(pairs) > 1 else _EVENTS_FOR_AN_INTERVAL
    return mean if everyone.n_scarce >= needed else Interval(mean.value)

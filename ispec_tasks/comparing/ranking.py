"""From several variants' predictions of the same rows to which is best, or that these data cannot tell.

The leader is named only if it is shown to beat each of the others. That needs no further allowance for their number:
the more there are, the harder it is [Hung 2019]. To call any one of them worse, the pairs share the risk.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ispec_tasks.common import InputError, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.decisions.comparison import Standing, negligible_gain, standing_of
from ispec_tasks.evaluation.measuring.by_site import Predictions, rows_by_site, site_metrics
from ispec_tasks.evaluation.measuring.groups import Group, counted_sites, mean_over
from ispec_tasks.evaluation.measuring.metric_table import MEAN, OTHERS, MetricRow, MetricTable
from ispec_tasks.evaluation.measuring.on_the_ward import measure_gains
from ispec_tasks.evaluation.protocols import default_threshold
from ispec_tasks.report.results import CohortSummary, summarise_cohort
from ispec_tasks.stats import Floats, Interval, OutcomeKind, Undefined, difference

_ERRORS_FOR_POWER = 2.8  # a difference of so many standard errors is shown four times in five


@dataclass(frozen=True)
class Variant:
    name: str
    settings: Mapping[str, str]
    study: str = ""  # the name of the one that it comes from
    provenance: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Verdict:
    leader: str
    runner_up: str  # the one that it is least surely ahead of
    lead: Interval | Undefined
    best: str | None  # the leader, if it is shown to beat all the others
    worse: tuple[str, ...]  # shown to be behind the leader
    are_level: bool  # the leader and the runner-up
    outcomes_needed: int | None  # to show a lead of that size


@dataclass(frozen=True, repr=False)
class Ranking:
    """It holds no patient's prediction."""

    variants: Sequence[Variant]
    protocol: str
    metrics: MetricTable
    cohort: CohortSummary
    verdict: Verdict
    n_outcomes: int
    warnings: tuple[str, ...] = ()
    simulated: bool = False

    @property
    def best(self) -> str | None:
        return self.verdict.best

    @property
    def kind(self) -> OutcomeKind:
        return self.cohort.kind

    @property
    def answer(self) -> str:
        found = self.verdict
        if found.best:
            return f"'{found.best}' is {'better' if len(self.variants) == 2 else 'the best'}."
        close = [own.name for own in self.variants if own.name not in found.worse]
        names = " and ".join(filter(None, [listed(close[:-1]), listed(close[-1:])]))
        if found.are_level and len(close) == 2:
            return f"{names} are level, so take the simpler."
        return f"These data cannot tell which of {names} is {'better' if len(close) == 2 else 'the best'}."

    def lines(self) -> list[tuple[str, str]]:
        found, label = self.verdict, self.kind.headline.label
        if isinstance(found.lead, Undefined):
            return [("Lead", f"It cannot be measured: {found.lead.reason}.")]
        lines = [
            ("Lead", f"'{found.leader}' is ahead of '{found.runner_up}' by {label} {found.lead.describe('z.3f')}.")
        ]
        if round(found.lead.value, 3) == 0:
            lines = [("Lead", f"'{found.leader}' and '{found.runner_up}' differ by {label} {found.lead.describe()}.")]
        if found.worse and not found.best:
            lines.append(("Worse", f"{listed(found.worse)}, allowing for the number of variants."))
        if found.outcomes_needed:
            needed = f"about {found.outcomes_needed:,} patients who {self.kind.words.scarce}"
            lines.append(
                ("To tell", f"A lead that matters, and is that small, takes {needed}. There are {self.n_outcomes:,}.")
            )
        if len({(own.settings.get("mutable"), own.settings.get("protection")) for own in self.variants}) > 1:
            caution = "They are not protected alike. These figures give no credit for shifts that did not happen here."
            lines.append(("Caution", caution))
        return lines


def rank_variants(
    variants: Sequence[Variant], protocol: str, cohort: Cohort, by_variant: Mapping[str, Floats]
) -> Ranking:
    is_scored = ~np.isnan(np.sum(list(by_variant.values()), axis=0))
    if not is_scored.any():
        empty = [name for name, own in by_variant.items() if np.isnan(own).all()] or list(by_variant)
        raise InputError(f"{listed(empty)} gave no model in any fold. Run each by itself to see why.")
    scored = Predictions(cohort.by_real_site(), by_variant, {}).take(is_scored)
    threshold, (first, *others) = default_threshold(scored.cohort), by_variant
    rows = site_metrics(protocol, OTHERS, scored, threshold)
    for name in others:
        gains = partial(measure_gains, own=scored.by_model[name], rival=scored.by_model[first], threshold=threshold)
        rows += rows_by_site(MetricRow(protocol, name, OTHERS, "", ""), scored.cohort, gains)
    verdict, n_outcomes = judge_variants(scored.cohort, scored.by_model), Group.whole(scored.cohort).n_scarce
    if not MetricTable(rows).get(protocol, first, MEAN, cohort.kind.headline).is_defined:
        raise InputError("Too few of these patients have each outcome to compare anything. Use more.")
    return Ranking(variants, protocol, MetricTable(rows), summarise_cohort(scored.cohort), verdict, n_outcomes)


def judge_variants(cohort: Cohort, by_variant: Mapping[str, Floats]) -> Verdict:
    """By the mean over the sites of the headline metric."""
    sites, metric = counted_sites(cohort), cohort.kind.headline
    figures = {name: [site.measure(own)[metric] for site in sites] for name, own in by_variant.items()}
    sign, means = 1 if metric.higher_is_better else -1, {name: mean_over(sites, own) for name, own in figures.items()}
    values = {name: own.value if isinstance(own, Interval) else math.nan for name, own in means.items()}
    leader = max(values, key=lambda name: sign * values[name])
    leads = {}
    for name in (name for name in figures if name != leader):
        lead = mean_over(sites, list(map(difference, figures[leader], figures[name])))
        leads[name] = lead.times(sign) if isinstance(lead, Interval) else lead
    runner_up = min(leads, key=lambda name: _sureness(leads[name]))

    def standing(name: str, among: int = 1) -> Standing:
        return standing_of(leads[name], metric, values[name], among)

    is_best, lead = all(standing(name) is Standing.BETTER for name in leads), leads[runner_up]
    n_pairs, needed = math.comb(len(figures), 2), None
    if not is_best and isinstance(lead, Interval):
        size = max(lead.value, negligible_gain(metric, values[runner_up]))
        if (times := (_ERRORS_FOR_POWER * lead.error / size) ** 2) > 1:
            needed = int(float(f"{times * Group.whole(cohort).n_scarce:.2g}"))
    return Verdict(
        leader,
        runner_up,
        lead,
        best=leader if is_best else None,
        worse=tuple(name for name in leads if is_best or standing(name, n_pairs) is Standing.BETTER),
        are_level=standing(runner_up) is Standing.EQUAL and needed is None,
        outcomes_needed=needed,
    )


def _sureness(lead: Interval | Undefined) -> float:
    return lead.value / lead.error if isinstance(lead, Interval) and lead.error > 0 else 0.0

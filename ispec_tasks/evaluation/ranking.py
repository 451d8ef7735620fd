"""From several variants' predictions of the same rows to which is best, or that these data cannot tell.

The leader is named only if it is shown to beat each of the others. That needs no further allowance for their number:
the more there are, the harder it is [Hung 2019]. To call any one of them worse, the pairs share the risk.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ispec_tasks.common import Finding, InputError, listed, min_patients
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.comparison import NEGLIGIBLE, Standing, auroc_in, standing_of, unit_of_gain
from ispec_tasks.evaluation.groups import Group, counted_sites, mean_over
from ispec_tasks.evaluation.measurement import (
    Predictions,
    accuracy_rows,
    default_threshold,
    measure_gains,
    paired_gain,
    rows_by_site,
)
from ispec_tasks.evaluation.table import MEAN, Figure, MetricRow, MetricTable, value_of
from ispec_tasks.stats import Floats, Interval, Measured, OutcomeKind, Undefined

_ERRORS_FOR_POWER = 2.8  # a difference of so many standard errors is shown four times in five


@dataclass(frozen=True)
class Variant:
    name: str
    settings: Mapping[str, str]
    study: str = ""  # the name of the one that it comes from
    provenance: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Lead:
    """Which variant is ahead, and how surely."""

    leader: str
    runner_up: str  # the one that it is least surely ahead of
    gain: Figure  # over the runner-up
    best: str | None  # the leader, if it is shown to beat all the others
    worse: tuple[str, ...]  # shown to be behind the leader
    are_level: bool  # the leader and the runner-up
    outcomes_needed: int | None  # to show a lead of that size


@dataclass(frozen=True, repr=False)
class Ranking:
    """What `compare` found. It holds no patient's prediction."""

    variants: Sequence[Variant]
    protocol: str
    metrics: MetricTable
    kind: OutcomeKind
    lead: Lead
    n_outcomes: int
    warnings: tuple[Finding, ...] = ()
    simulated: bool = False

    @property
    def best(self) -> str | None:
        return self.lead.best

    @property
    def answer(self) -> str:
        if self.best:
            return f"'{self.best}' is {'better' if len(self.variants) == 2 else 'the best'}."
        close = [variant.name for variant in self.variants if variant.name not in self.lead.worse]
        names = " and ".join(filter(None, [listed(close[:-1]), listed(close[-1:])]))
        if self.lead.are_level and len(close) == 2:
            return f"{names} are level, so take the simpler."
        return f"These data cannot tell which of {names} is {'better' if len(close) == 2 else 'the best'}."

    def lines(self) -> list[tuple[str, str]]:
        """The reasons for the answer, each with its heading."""
        lead, label = self.lead, self.kind.headline.label
        if isinstance(lead.gain, Undefined):
            return [("Lead", f"It cannot be measured: {lead.gain.reason}.")]
        if round(lead.gain.value, 3):
            lines = [("Lead", f"'{lead.leader}' is ahead of '{lead.runner_up}' by {label} {lead.gain.describe()}.")]
        else:
            lines = [("Lead", f"'{lead.leader}' and '{lead.runner_up}' differ by {label} {lead.gain.describe()}.")]
        if lead.worse and not lead.best:
            lines.append(("Worse", f"{listed(lead.worse)}, allowing for the number of variants."))
        if lead.outcomes_needed:
            needed = f"takes about {lead.outcomes_needed:,} patients who {self.kind.words.scarce}"
            lines.append(
                ("To tell", f"A lead that matters, and is that small, {needed}. There are {self.n_outcomes:,}.")
            )
        ours = [variant.settings for variant in self.variants if "protection" in variant.settings]
        if len({(settings.get("mutable"), settings["protection"]) for settings in ours}) > 1:
            caution = "They are not protected alike. These figures give no credit for shifts that did not happen here."
            lines.append(("Caution", caution))
        return lines


def scored_by_all(cohort: Cohort, by_variant: Mapping[str, Floats]) -> Predictions:
    """The rows that every variant has predicted."""
    is_scored = ~np.isnan(np.sum(list(by_variant.values()), axis=0))
    if not is_scored.any():
        empty = [name for name, values in by_variant.items() if np.isnan(values).all()]
        raise InputError(
            f"{listed(empty or list(by_variant))} gave no model in any fold. Run each by itself to see why."
        )
    return Predictions(cohort.by_real_site(), by_variant).take(is_scored)


def rank_variants(variants: Sequence[Variant], protocol: str, predictions: Predictions) -> Ranking:
    """The table has each variant's accuracy, and its gain over the first."""
    cohort, others = predictions.cohort, dict(predictions.by_model)
    key, threshold = MetricRow(protocol), default_threshold(cohort.mean_outcome)
    first = others.pop(variants[0].name)
    gains = rows_by_site(key, cohort, partial(measure_gains, others, first, threshold))
    metrics = MetricTable([*accuracy_rows(key, predictions, threshold), *gains])
    if not metrics.get(protocol, variants[0].name, MEAN, cohort.kind.headline).is_defined:
        raise InputError("Too few of these patients have each outcome to compare anything. Use more.")
    return Ranking(variants, protocol, metrics, cohort.kind, find_lead(predictions), Group.whole(cohort).n_scarce)


def find_lead(predictions: Predictions) -> Lead:
    """By the mean over the sites of the headline metric."""
    cohort = predictions.cohort
    sites, metric = counted_sites(cohort), cohort.kind.headline
    measured = {
        name: {site: _headline(site, values) for site in sites} for name, values in predictions.by_model.items()
    }
    means = {name: value_of(mean_over(by_site)) for name, by_site in measured.items()}
    leader = (max if metric.higher_is_better else min)(means, key=means.__getitem__)
    gains = {
        name: mean_over({site: paired_gain(metric, measured[leader][site], by_site[site]) for site in sites})
        for name, by_site in measured.items()
        if name != leader
    }

    def standing(name: str, among: int = 1) -> Standing:
        return standing_of(gains[name], metric, unit_of_gain(metric, means[name]), among)

    runner_up = min(gains, key=lambda name: _sureness(gains[name]))
    is_best = all(standing(name) is Standing.BETTER for name in gains)
    gain, needed = gains[runner_up], None
    if not is_best and isinstance(gain, Interval):
        size = max(gain.value, NEGLIGIBLE[metric] * unit_of_gain(metric, means[runner_up]))
        if (times := (_ERRORS_FOR_POWER * gain.error / size) ** 2) > 1:
            needed = int(float(f"{times * Group.whole(cohort).n_scarce:.2g}"))
    n_pairs = math.comb(len(measured), 2)
    worse = tuple(name for name in gains if is_best or standing(name, n_pairs) is Standing.BETTER)
    are_level = standing(runner_up) is Standing.EQUAL and needed is None
    return Lead(leader, runner_up, gain, leader if is_best else None, worse, are_level, needed)


def _headline(site: Group, predictions: Floats) -> Measured:
    """AUROC alone is far quicker than all the metrics of an event."""
    if site.cohort.kind.has_classes and site.people.n_patients >= min_patients():
        return auroc_in(site, predictions)
    return site.measure(predictions)[site.cohort.kind.headline]


def _sureness(gain: Figure) -> float:
    return gain.value / gain.error if isinstance(gain, Interval) and gain.error > 0 else 0.0

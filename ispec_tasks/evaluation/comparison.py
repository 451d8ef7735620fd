"""How two models compare on the same patients, as far as the intervals support.

The recommendation, the gate and `compare` all ask it here. Models are compared within sites, since a figure over all
rows would also reward a model for merely knowing which site has the sicker patients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ispec_tasks.evaluation.groups import Group, in_a_total, mean_over
from ispec_tasks.evaluation.lineup import BASELINE, ISPEC, UNSTABLE
from ispec_tasks.evaluation.table import HELD_OUT_SITE, MEAN, NEW, Figure, MetricTable, defined
from ispec_tasks.stats import (
    Answer,
    Floats,
    Interval,
    Measured,
    Metric,
    OutcomeKind,
    Undefined,
    above,
    difference,
    explained_share,
    measure_auroc,
    near,
)

# In AUROC, or as a share of the rival's MSE.
NEGLIGIBLE = {Metric.AUROC: 0.005, Metric.MSE: 0.01}  # a gain or loss that would change nobody's choice
_LEVEL_ON_AVERAGE = {Metric.AUROC: 0.02, Metric.MSE: 0.05}  # the most by which models that are level may differ
_LEVEL_AT_A_SITE = {Metric.AUROC: 0.04, Metric.MSE: 0.1}


class Standing(Enum):
    BETTER = "better"
    WORSE = "worse"
    EQUAL = "level"
    UNCLEAR = "neither clearly better nor worse"


@dataclass(frozen=True)
class Comparison:
    """A model against the ordinary one, at sites that were left out.

    Many patients can settle what happened at these hospitals. Only many hospitals can settle what to expect at another.
    """

    n_sites: int
    on_average: Standing  # over these hospitals
    at_new_sites: Standing  # on average over hospitals like them
    gains_at: tuple[str, ...]  # the sites where it is shown to be better, the clearest first
    loses_at: tuple[str, ...]
    may_lose_at: tuple[str, ...]  # where a real loss is not ruled out, the likeliest first
    mean_gain: float  # in AUROC, or as a share of the ordinary model's MSE
    is_repaid: bool  # some site is shown to gain, by more than is lost on average


def skill_within(groups: Sequence[Group], predictions: Floats, *, secret: bool = False) -> Figure:
    """The mean AUROC over the groups, or R² once each group's own level is allowed for.

    A `secret` figure is never written down, so it also counts the groups that a total would give away.
    """
    if groups[0].cohort.kind.has_classes:
        counted = groups if secret else in_a_total(groups)
        return mean_over({group: auroc_in(group, predictions) for group in counted})
    return _in_order(groups).interval(_r_squared(groups, predictions))


def gain_in_skill(groups: Sequence[Group], new: Floats, old: Floats, *, secret: bool = False) -> Figure:
    """Paired: both models are measured on the same patients, so most of the noise cancels."""
    if groups[0].cohort.kind.has_classes:
        counted = groups if secret else in_a_total(groups)
        return mean_over({group: difference(auroc_in(group, new), auroc_in(group, old)) for group in counted})
    return _in_order(groups).interval(difference(_r_squared(groups, new), _r_squared(groups, old)))


def auroc_in(group: Group, predictions: Floats) -> Measured:
    if not group.n_scarce:
        return Undefined("only one class of the outcome")
    return measure_auroc(group.outcomes, predictions[group.rows], group.weights)


def _in_order(groups: Sequence[Group]) -> Group:
    return Group("", groups[0].cohort, np.concatenate([group.rows for group in groups]))


def _r_squared(groups: Sequence[Group], predictions: Floats) -> Measured:
    if not _in_order(groups).may_be_shown:
        return Undefined("too few patients")

    def centred(values: Floats) -> Floats:
        return np.concatenate([values[group.rows] - values[group.rows].mean() for group in groups if group.n_rows])

    outcomes = groups[0].cohort.outcomes
    return explained_share(centred(outcomes - predictions), centred(outcomes))


def unit_of_gain(metric: Metric, rivals_value: float) -> float:
    """A fall in an error counts as a share of the rival's."""
    return 1.0 if metric.higher_is_better else max(rivals_value, 1e-300)


def standing_of(gain: Figure, metric: Metric, unit: float = 1.0, among: int = 1) -> Standing:
    """Of a paired gain in the headline metric."""
    answer = near(
        gain, 0, negligible=NEGLIGIBLE[metric] * unit, tolerated=_LEVEL_ON_AVERAGE[metric] * unit, among=among
    )
    if answer is Answer.FAIL and isinstance(gain, Interval):
        return Standing.BETTER if gain.value > 0 else Standing.WORSE
    return Standing.EQUAL if answer is Answer.PASS else Standing.UNCLEAR


def stand_against_baseline(metrics: MetricTable, protocol: str, model: str, kind: OutcomeKind) -> Standing:
    metric = kind.headline
    unit = unit_of_gain(metric, metrics.get(protocol, BASELINE, MEAN, metric).value)
    return standing_of(metrics.get(protocol, model, MEAN, metric.gain).figure, metric, unit)


def compare_with_ordinary(metrics: MetricTable, metric: str, model: str = ISPEC) -> Comparison | None:
    """None unless the model was measured at every left-out site at which the ordinary one was."""
    if not metrics.covers_every_site(HELD_OUT_SITE, model, metric):
        return None
    metric = Metric(metric)
    ordinary = metrics.get(HELD_OUT_SITE, UNSTABLE, MEAN, metric)

    def gain_at(site: str) -> Figure:
        figure = metrics.get(HELD_OUT_SITE, model, site, metric.difference).figure
        if metric.higher_is_better or isinstance(figure, Undefined):
            return figure
        rival = ordinary if site == NEW else metrics.get(HELD_OUT_SITE, UNSTABLE, site, metric)
        return figure.times(-1 / unit_of_gain(metric, rival.value))

    gains = defined({site: gain_at(site) for site in ordinary.sites})
    ranked = sorted(gains, key=lambda site: gains[site].value)
    standings = {site: standing_of(gains[site], metric, among=len(gains)) for site in ranked}
    gains_at = tuple(site for site in reversed(ranked) if standings[site] is Standing.BETTER)
    average = gain_at(MEAN)
    on_average = standing_of(average, metric)
    mean_gain = average.value if isinstance(average, Interval) else 0.0
    holds_at_new_sites = {
        Standing.BETTER: above(gain_at(NEW), NEGLIGIBLE[metric]) is Answer.PASS,
        Standing.WORSE: above(gain_at(NEW), -NEGLIGIBLE[metric]) is Answer.FAIL,
    }
    doubtful = [site for site in ranked if above(gains[site], -_LEVEL_AT_A_SITE[metric]) is not Answer.PASS]
    # Where a site is too small to be shown, no loss is ruled out.
    sites = dict.fromkeys([*ordinary.sites, *metrics.sites(HELD_OUT_SITE)])
    unmeasured = [site for site in sites if site not in gains]
    return Comparison(
        n_sites=len(gains),
        on_average=on_average,
        at_new_sites=on_average if holds_at_new_sites.get(on_average) else Standing.UNCLEAR,
        gains_at=gains_at,
        loses_at=tuple(site for site in ranked if standings[site] is Standing.WORSE),
        may_lose_at=(*doubtful, *unmeasured),
        mean_gain=mean_gain,
        is_repaid=any(gains[site].value > -mean_gain for site in gains_at),
    )

"""How the stable model did against the ordinary one at sites that were left out, as far as the intervals support.

Two questions are kept apart. Many patients can settle what happened at *these* hospitals. Only many hospitals can
settle what to expect at a new one.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from ispec_tasks.evaluation.lineup import BASELINE, ISPEC, UNSTABLE
from ispec_tasks.evaluation.measuring.metric_table import ALL, HELD_OUT_SITE, MEAN, NEW, WORST, MetricTable
from ispec_tasks.stats import Answer, Interval, Metric, OutcomeKind, Undefined, above, near


class Standing(Enum):
    BETTER = "better"
    WORSE = "worse"
    EQUAL = "level"
    UNCLEAR = "neither clearly better nor worse"


@dataclass(frozen=True)
class _Margins:
    negligible: float  # a gain or loss that would change nobody's choice
    equal: float  # the most by which two models that are called level may differ on average
    at_a_site: float  # and at any one site


# For MSE they are shares of the ordinary model's.
_MARGINS = {Metric.AUROC: _Margins(0.005, 0.02, 0.04), Metric.MSE: _Margins(0.01, 0.05, 0.1)}


@dataclass(frozen=True)
class Comparison:
    n_sites: int
    on_average: Standing  # over these hospitals
    at_new_sites: Standing  # on average over hospitals like them
    gains_at: tuple[str, ...]  # the sites where it is shown to be better, the clearest first
    loses_at: tuple[str, ...]
    may_lose_at: tuple[str, ...]  # where a real loss is not ruled out, the likeliest first
    mean_gain: float = 0.0  # in AUROC, or as a share of the ordinary model's MSE
    is_repaid: bool = False  # some site is shown to gain, by more than is lost on average
    negligible: float = 0.0

    def leads(self, other: Comparison) -> bool:
        return self.mean_gain > other.mean_gain + self.negligible


def compare_with_ordinary(metrics: MetricTable, metric: str, model: str = ISPEC) -> Comparison | None:
    """None unless the model was measured at every site that was left out."""
    if not metrics.covers_every_site(HELD_OUT_SITE, model, metric):
        return None
    metric = Metric(metric)
    margins, sites = _MARGINS[metric], metrics.get(HELD_OUT_SITE, UNSTABLE, MEAN, metric).sites

    def gain(site: str) -> Interval | Undefined:
        figure = metrics.get(HELD_OUT_SITE, model, site, metric.difference).figure
        if metric.higher_is_better or isinstance(figure, Undefined):
            return figure
        baseline = metrics.get(HELD_OUT_SITE, UNSTABLE, MEAN if site == NEW else site, metric).value
        return figure.times(-1 / max(baseline, 1e-300))

    gains = {site: own for site in sites if isinstance(own := gain(site), Interval)}
    ranked = sorted(gains, key=lambda site: gains[site].value)
    standings = {site: _standing(gains[site], margins, among=len(gains)) for site in ranked}
    on_average = _standing(gain(MEAN), margins)
    beyond = {
        Standing.BETTER: above(gain(NEW), margins.negligible) is Answer.PASS,
        Standing.WORSE: above(gain(NEW), -margins.negligible) is Answer.FAIL,
    }
    mean_gain = mean.value if isinstance(mean := gain(MEAN), Interval) else 0.0
    doubtful = [site for site in ranked if above(gains[site], -margins.at_a_site) is not Answer.PASS]
    # Where a site is too small to be shown, no loss is ruled out.
    left_out = (row.test_site for row in metrics if (row.protocol, row.metric) == (HELD_OUT_SITE, metric))
    unmeasured = [site for site in dict.fromkeys([*sites, *left_out]) if site not in (*gains, ALL, MEAN, NEW, WORST)]
    return Comparison(
        mean_gain=mean_gain,
        is_repaid=any(standings[site] is Standing.BETTER and gains[site].value > -mean_gain for site in gains),
        negligible=margins.negligible,
        n_sites=len(gains),
        on_average=on_average,
        at_new_sites=on_average if beyond.get(on_average) else Standing.UNCLEAR,
        gains_at=tuple(site for site in reversed(ranked) if standings[site] is Standing.BETTER),
        loses_at=tuple(site for site in ranked if standings[site] is Standing.WORSE),
        may_lose_at=(*doubtful, *unmeasured),
    )


def stand_against_baseline(metrics: MetricTable, protocol: str, model: str, kind: OutcomeKind) -> Standing:
    gain = metrics.get(protocol, model, MEAN, kind.headline.gain).figure
    return standing_of(gain, kind.headline, metrics.get(protocol, BASELINE, MEAN, kind.headline).value)


def standing_of(gain: Interval | Undefined, metric: Metric, rivals_own: float, among: int = 1) -> Standing:
    """Of a paired gain in the headline metric. An error counts as a share of the rival's."""
    if isinstance(gain, Interval) and not metric.higher_is_better:
        gain = gain.times(1 / max(rivals_own, 1e-300))
    return _standing(gain, _MARGINS[metric], among)


def negligible_gain(metric: Metric, rivals_own: float) -> float:
    return _MARGINS[metric].negligible * (1 if metric.higher_is_better else rivals_own)


def _standing(gain: Interval | Undefined, margins: _Margins, among: int = 1) -> Standing:
    answer = near(gain, 0, negligible=margins.negligible, tolerated=margins.equal, among=among)
    if answer is Answer.FAIL and isinstance(gain, Interval):
        return Standing.BETTER if gain.value > 0 else Standing.WORSE
    return Standing.EQUAL if answer is Answer.PASS else Standing.UNCLEAR

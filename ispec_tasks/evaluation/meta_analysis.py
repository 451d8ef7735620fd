"""What follows from a metric's values at several sites: their mean, their worst, their spread, and the next site."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ispec_tasks.evaluation.table import ALL, EXTERNAL, HELD_OUT_SITE, NEXT, WORST, Figure, Figures, MetricRow, defined
from ispec_tasks.stats import ONE_SIDE, Interval, Metric, OutcomeKind, Scale, Spread, Undefined

_TERMS_TO_TRUST = 200  # a variance from this many is good to a tenth
_TRANSFORMS = {"logit": (special.logit, special.expit), "log": (np.log, np.exp)}


def rows_across_sites(
    key: MetricRow, by_site: Mapping[str, Figures], judged: Mapping[str, float], kind: OutcomeKind
) -> Iterator[MetricRow]:
    """The worst site, how the sites differ and, in external validation, what to expect at the next.

    `judged` gives the effective size of each site that has enough outcomes. No patient's row is needed.
    """
    for metric in kind.compared:
        figures = {site: by_site[site][metric] for site in judged or by_site}
        yield _worst_row(key, metric, figures, are_judged=bool(judged))
    for metric in (kind.headline, Metric.INTERCEPT, Metric.SLOPE):
        found = defined({site: by_site[site][metric] for site in judged})
        is_relative = key.protocol == HELD_OUT_SITE and metric is not kind.headline
        spread = heterogeneity(list(found.values()), [judged[site] for site in found], against_the_rest=is_relative)
        for part, figure in spread.items():
            yield key.filled(ALL, metric.heterogeneity(part), figure, "between sites with enough data")
        if key.protocol == EXTERNAL and len(by_site) > 1:
            yield key.filled(NEXT, metric, at_the_next_site(list(found.values())), "a prediction interval")


def _worst_row(key: MetricRow, metric: Metric, figures: Mapping[str, Figure], *, are_judged: bool) -> MetricRow:
    found = defined(figures)
    unknown = [figure for site, figure in figures.items() if site not in found]
    # A site that has enough data but no model might have been the worst.
    if unknown and (are_judged or not found):
        return key.filled(WORST, metric, unknown[0])
    worst = (min if metric.higher_is_better else max)(found, key=lambda site: found[site].value)
    if len(found) > 1 and not are_judged:
        note = f"at {worst}, with no interval: every site is small"
        return key.filled(WORST, metric, Interval(found[worst].value), note, [worst])
    interval = _widened(found[worst], list(found.values()), higher_is_better=metric.higher_is_better)
    return key.filled(WORST, metric, interval, f"at {worst}", [worst])


def _widened(worst: Interval, intervals: Sequence[Interval], *, higher_is_better: bool) -> Interval:
    """The worst of many was probably unlucky, so on the good side each site's interval allows for their number."""
    usable = [interval for interval in intervals if interval.error >= 0]
    if len(intervals) < 2 or worst not in usable:
        return worst
    wide_lower, wide_upper = zip(*(interval.bounds(ONE_SIDE / len(intervals)) for interval in usable), strict=True)
    if higher_is_better:
        return replace(worst, lower=min(i.lower for i in usable), upper=min(wide_upper))
    return replace(worst, lower=max(wide_lower), upper=max(i.upper for i in usable))


def coverage_note(n_found: int, n_sites: int) -> str:
    """For a mean that leaves some sites out."""
    return f"over {n_found} of {n_sites} sites" if 0 < n_found < n_sites else ""


def weighted_mean(
    intervals: Sequence[Interval], weights: Sequence[float], scale: Scale = "plain", covariance: float = 0.0
) -> Interval:
    """The mean over sites of these sizes. Its interval says nothing about sites that were not seen.

    A site with too few outcomes has no error of its own. Its distance from the mean stands in, which is right on
    average over many such sites. `covariance` is what patients of several sites add to the mean's variance.
    """
    if len(intervals) == 1:
        return intervals[0]
    shares = np.array(weights) / sum(weights)
    values, errors, freedoms = np.array([(i.value, i.error, i.freedom) for i in intervals]).T
    mean, is_thin = float(shares @ values), np.isnan(errors)
    variances = shares**2 * np.where(is_thin, (values - mean) ** 2 / (1 - shares), errors**2)
    if not variances.any():
        return Interval(mean) if is_thin.any() else Interval.around(mean, 0.0)
    parts = variances / variances.sum()
    freedom = 1 / max(float((parts**2 / np.where(is_thin, 1, freedoms)).sum()), 1e-12)
    is_at_edge = scale == "logit" and not 0 < mean < 1
    error = math.sqrt(variances.sum() + max(covariance, 0))
    mean_interval = Interval.around(mean, error, "plain" if is_at_edge else scale, freedom)
    return mean_interval.clipped(0, 1) if is_at_edge else mean_interval


def at_new_sites(intervals: Sequence[Interval]) -> Figure:
    """The mean over all hospitals like these. Each site is one observation, so a few give a wide interval.

    Each was scored by a model that the others trained. Such figures lean the same way, and the variance allows for
    that as [Nadeau 2003] do for folds.
    """
    n_sites = len(intervals)
    if n_sites < 2:
        return Undefined("it needs at least two sites")
    if n_sites == 2:
        # Both figures then come from the one difference between the two sites, and agree whatever a third would do.
        return Undefined("it needs three sites, since each of two is scored by a model of the other alone")
    values, errors = np.array([(interval.value, interval.error) for interval in intervals]).T
    spread = max(float(values.var(ddof=1)), float(np.nan_to_num(errors**2).mean()))
    share = 1 / n_sites + 1 / (n_sites - 1)
    return Interval.around(float(values.mean()), math.sqrt(share * spread), freedom=n_sites - 1)


def at_the_next_site(intervals: Sequence[Interval]) -> Figure:
    """Where one more site of a like size would be measured, and so where its true value lies, if not more surely.

    The usual random-effects interval first takes the sites' noise out of their spread. With a handful of sites it then
    often finds no spread at all, and covers far too little.
    """
    if len(intervals) < 3:
        return Undefined("it needs three sites with enough data")
    values, scales = np.array([interval.value for interval in intervals]), {interval.scale for interval in intervals}
    scale = scales.pop() if len(scales) == 1 else "plain"  # a perfect score has no log-odds, and is on the plain scale
    scale = "plain" if scale == "logit" and not 0 < values.min() <= values.max() < 1 else scale
    stretch, shrink = _TRANSFORMS.get(scale, (np.array, np.array))
    scores = stretch(values)
    found = Interval.around(scores.mean(), scores.std(ddof=1) * math.sqrt(1 + 1 / len(scores)), freedom=len(scores) - 1)
    return Interval(float(shrink(found.value)), lower=float(shrink(found.lower)), upper=float(shrink(found.upper)))


def heterogeneity(
    intervals: Sequence[Interval], sizes: Sequence[float] | None = None, *, against_the_rest: bool = False
) -> dict[Spread, Figure]:
    """Cochran's Q, with the DerSimonian-Laird estimate of tau, the spread of the sites' true values.

    With few events a site's own error is unreliable, and moves with its value, which would inflate Q. Given effective
    `sizes`, it is shrunk towards what is usual for a site of its size. A loss is compared on the log scale.

    The calibration of a site that was left out is measured `against_the_rest`, which trained its model. That stretches
    each site's distance from the whole, to twice for one of two, and is undone here.
    """
    usable = [interval for interval in intervals if interval.error > 0]
    if len(usable) < 2:
        return dict.fromkeys(Spread, Undefined("fewer than two sites have enough data"))
    values, errors, freedoms = np.array([(i.value, i.error, i.freedom) for i in usable]).T
    stretches = np.ones(len(usable))
    if usable[0].scale == "log":
        values, stretches = np.log(values), 1 / values
    variances = (errors * stretches) ** 2
    if sizes is not None:
        usable_sizes = np.array([size for size, interval in zip(sizes, intervals, strict=True) if interval.error > 0])
        trust = 1 - _TERMS_TO_TRUST / (freedoms + _TERMS_TO_TRUST)
        shrunk = trust * variances + (1 - trust) * np.mean(usable_sizes * variances) / usable_sizes
        # A slope from few patients can be wild, and its own large error is then the truth.
        variances = np.maximum(shrunk, variances) if usable[0].scale == "plain" else shrunk
    weights = 1 / variances
    if against_the_rest:
        rest = 1 - weights / weights.sum()
        values = rest * (values - np.average(values, weights=weights * rest))
    q = float(weights @ (values - weights @ values / weights.sum()) ** 2)
    n_contrasts = len(usable) - 1
    excess = max(q - n_contrasts, 0.0)
    tau = math.sqrt(excess / (weights.sum() - weights @ weights / weights.sum()))
    tau *= float(np.average(1 / stretches, weights=weights))
    p_value = float(special.fdtrc(n_contrasts, min(freedoms.sum(), 1e9), q / n_contrasts))
    i_squared = excess / q if excess else 0.0
    return {Spread.TAU: Interval(tau), Spread.I_SQUARED: Interval(i_squared), Spread.P_VALUE: Interval(p_value)}

"""What a saved model's figures at new sites call for, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ispec_tasks.common import SMALLEST_GROUP, listed
from ispec_tasks.evaluation import (
    ALL,
    EXTERNAL,
    MEAN,
    NEXT,
    External,
    MetricTable,
    SiteFit,
    calibration_differs,
    judge_fit,
)
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.stats import Answer, Metric

_OUTCOMES_TO_START = 100  # the usual minimum, for when there are too few to work out a better number


def findings_of(external: External) -> Iterator[str]:
    metrics = external.metrics
    return external_findings(metrics, external.outcome_spread, external.n_outcomes, was_seen=external.was_seen)


def headline_of_an_evaluation(metrics: MetricTable, metric: Metric) -> str:
    """Within sites, since a figure over all rows would also reward knowing which site has the sicker patients."""
    if len(metrics.sites(EXTERNAL)) < 2:
        return f"{metric.label} is {metrics.get(EXTERNAL, ISPEC, ALL, metric).describe()}."
    return f"The mean {metric.label} over the sites is {metrics.get(EXTERNAL, ISPEC, MEAN, metric).describe()}."


def external_findings(
    metrics: MetricTable, outcome_spread: float = 1.0, n_outcomes: int | None = None, *, was_seen: bool = False
) -> Iterator[str]:
    """`n_outcomes` counts the patients with the rarer outcome."""
    intercept = metrics.get(EXTERNAL, ISPEC, ALL, Metric.INTERCEPT)
    fit = judge_fit(metrics, outcome_spread)
    if fit.ranks is Answer.FAIL or fit.reversed_at:
        where = "Here" if fit.ranks is Answer.FAIL else f"At {listed(fit.reversed_at, most=3)}"
        yield f"{where} the outcome falls as the prediction rises. Do not use the model. Check the outcome's coding."
        return
    if was_seen:
        yield "Rows that trained the model cannot tell whether it needs recalibrating."
        return
    if not intercept.is_defined:
        yield f"Calibration is {intercept.note}."
    elif fit.ranks is Answer.CANNOT_TELL:
        yield "These data do not show that its predictions follow the outcome here. Do not rely on it yet."
    else:
        yield from _calibration(fit, metrics)
    if n_outcomes is not None and fit.times_more_outcomes > 1:
        yield _more_outcomes(n_outcomes, fit.times_more_outcomes)


def next_hospital(external: External, metric: Metric) -> str:
    row, words = external.metrics.get(EXTERNAL, ISPEC, NEXT, metric), external.words
    if external.was_seen:
        return f"Rows that trained the model cannot tell what to expect {words.at} another {words.site}."
    if not row.has_interval:
        return f"It takes at least three {words.sites} with enough outcomes to say what to expect {words.at} another."
    return (
        f"{words.at.title()} another {words.site} like these, expect {metric.label} between {row.lower:.3g} and "
        f"{row.upper:.3g} (95% sure)."
    )


def _calibration(fit: SiteFit, metrics: MetricTable) -> Iterator[str]:
    by_site = {site: gap for site, gap in fit.level_off.items() if site != ALL}
    if by_site:
        sides = {"low": [s for s in by_site if by_site[s] > 0], "high": [s for s in by_site if by_site[s] < 0]}
        clauses = [f"too {side} at {listed(sites, most=3)}" for side, sites in sides.items() if sites]
        yield f"The model predicts {', and '.join(clauses)}."
    elif fit.level_off:
        yield f"On average the model predicts too {'low' if fit.level_off[ALL] > 0 else 'high'} here."
    elif calibration_differs(metrics, EXTERNAL, [Metric.INTERCEPT]) is Answer.PASS:
        yield "How far its average prediction is off differs between the sites, so it is not right at all of them."
    elif fit.level is Answer.PASS:
        yield "Its average prediction is close to right."
    else:
        yield "These data cannot tell whether its average prediction is right at every site."
    for site, slope in list(fit.slope_off.items())[:2]:
        fault, where = "too close together" if slope > 1 else "too extreme", "" if site == ALL else f" at '{site}'"
        yield f"Its predictions are {fault}{where}: the calibration slope is {slope:.2f}, where 1 is right."
    if fit.level_off or fit.slope_off:
        each = ", run on each site's own rows," if {*fit.level_off, *fit.slope_off} - {ALL} else ""
        yield f"'ispec recalibrate{' --slope' if fit.slope_off else ''}'{each} corrects that."


def _more_outcomes(n_outcomes: int, times: float) -> str:
    needed = max(_OUTCOMES_TO_START, 2 * n_outcomes) if math.isinf(times) else n_outcomes * times
    more = math.ceil((needed - n_outcomes) / 10) * 10
    counted = f"{n_outcomes:,}" if n_outcomes >= SMALLEST_GROUP else "few"
    return (
        f"The intervals are too wide to decide everything. That takes about {more:,} more outcomes, "
        f"beyond the {counted} here."
    )

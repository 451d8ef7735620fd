"""What a model would change on the ward, and how it fares over time, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ispec_tasks.common.errors import amount
from ispec_tasks.decisions.comparison import Standing, stand_against_baseline
from ispec_tasks.evaluation.lineup import BASELINE, ISPEC
from ispec_tasks.evaluation.measuring.metric_table import ALL, EXTERNAL, MEAN, MetricTable
from ispec_tasks.evaluation.over_time.forward import Forward
from ispec_tasks.evaluation.over_time.periods import Alarm
from ispec_tasks.evaluation.protocols import External
from ispec_tasks.outcomes import OutcomeKind
from ispec_tasks.outcomes.metric_names import Metric
from ispec_tasks.statistics.decisions import Answer, above

_STANDINGS = {
    Standing.BETTER: "It beats '{}'",
    Standing.WORSE: "It does worse than '{}'",
    Standing.EQUAL: "It is level with '{}'",
    Standing.UNCLEAR: "These data cannot tell whether it beats '{}'",
}
_BENEFITS = {Answer.PASS: " Its net benefit is higher.", Answer.FAIL: " Its net benefit is lower."}


def about_the_baseline(
    metrics: MetricTable, protocol: str, model: str, kind: OutcomeKind, column: str, share: float | None
) -> str:
    metric = kind.headline
    gain, theirs = metrics.get(protocol, model, MEAN, metric.gain), metrics.get(protocol, BASELINE, MEAN, metric)
    if not gain.is_defined:
        return f"It could not be compared with '{column}': {gain.reason}."
    own = theirs.value + gain.value * (1 if metric.higher_is_better else -1)
    who = f", in the {share:.0%} of patients who have one" if share is not None and share < 1 else ""
    benefit = above(metrics.get(protocol, model, MEAN, Metric.NET_BENEFIT_GAIN).figure, 0)
    return (
        f"{_STANDINGS[stand_against_baseline(metrics, protocol, model, kind)].format(column)}: {metric.label} "
        f"{own:.3f} against {theirs.value:.3f}, a gain of {gain.figure.describe('+z.3f')}{who}."  # type: ignore[union-attr]
        f"{_BENEFITS.get(benefit, '')}"
    )


def about_alerts(metrics: MetricTable, protocol: str, model: str) -> str:
    rate, caught, ppv = (
        metrics.get(protocol, model, ALL, own) for own in (Metric.ALERT_RATE, Metric.SENSITIVITY, Metric.PPV)
    )
    if not rate.is_defined:
        return ""
    at_sites = [metrics.get(protocol, model, site, Metric.ALERT_RATE) for site in metrics.sites(protocol)]
    rates = [100 * row.value for row in at_sites if row.is_defined]
    spread = f" (from {min(rates):.0f} to {max(rates):.0f} by hospital)" if len(rates) > 1 else ""
    said = f"{100 * rate.value:.0f} of each 100 patients are flagged{spread}."
    if not ppv.is_defined:
        return said
    return f"{said} That catches {caught.value:.0%} of the outcomes, and 1 alert in {1 / ppv.value:.1f} is true."


def about_retraining(forward: Forward) -> str:
    if forward.stale_after is not None:
        return f"Retrain before the model is {forward.stale_after} months old: by then a fresh one did clearly better."
    if not forward.oldest:
        return "The periods are too few to show how a model ages."
    return f"A model up to {forward.oldest} months older was not shown to do worse, so there is no haste to retrain."


def ward_lines(external: External, kind: OutcomeKind) -> Iterator[tuple[str, str]]:
    """Of a saved model on new rows, each with its heading."""
    metrics = external.metrics
    for alarm in external.alarms:
        yield "Alarm", _describe(alarm, kind)
    if (periods := metrics.periods(EXTERNAL)) and not external.alarms:
        yield (
            "Over time",
            f"No change is shown from {periods[0]} to {periods[-1]}, in {amount(len(periods), 'period')}.",
        )
    if external.baseline:
        said = about_the_baseline(metrics, EXTERNAL, ISPEC, kind, external.baseline, external.share_with_baseline)
        yield "Baseline", said + " It was calibrated on these rows, which favours it." * external.baseline_is_local
    if said := about_alerts(metrics, EXTERNAL, ISPEC):
        threshold = f"From a risk of {100 * external.alert.threshold:.3g}%, " if external.alert else ""
        yield "Alerts", threshold + said


def _describe(alarm: Alarm, kind: OutcomeKind) -> str:
    remedy = "Look at what changed then, with 'ispec check --date'."
    if alarm.metric is not Metric.INTERCEPT:
        what = f"{alarm.metric.label} is lower by {-alarm.change:.3f}" if kind.has_classes else "its errors are larger"
    elif kind.has_classes:
        what = f"the odds of the outcome, for the same risk, are {math.exp(alarm.change):.2g} times what they were"
        if alarm.change < 0 and alarm.is_at_the_end:
            remedy = "If recent outcomes are not all known yet, say how long that takes, as 'time.known_after_days'."
    else:
        what = f"the outcome, for the same prediction, differs by {alarm.change:+.3g}"
    return f"Since {alarm.began}, {what}. That first showed in {alarm.raised}. {remedy}"

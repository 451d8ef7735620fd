"""What a model would change on the ward, and how it fares over time, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ispec_tasks.common import Words, amount, listed
from ispec_tasks.evaluation import (
    ALL,
    EXTERNAL,
    MEAN,
    Alarm,
    External,
    Forward,
    MetricTable,
    Standing,
    stand_against_baseline,
)
from ispec_tasks.evaluation.lineup import BASELINE, ISPEC
from ispec_tasks.model.alert import Alert, per_hundred
from ispec_tasks.stats import Answer, Metric, OutcomeKind, above

_STANDINGS = {
    Standing.BETTER: "It beats '{}'",
    Standing.WORSE: "It does worse than '{}'",
    Standing.EQUAL: "It is level with '{}'",
    Standing.UNCLEAR: "These data cannot tell whether it beats '{}'",
}
_USUAL_WORDS = Words()
_BENEFITS = {Answer.PASS: " Its net benefit is higher.", Answer.FAIL: " Its net benefit is lower."}


def about_the_baseline(
    metrics: MetricTable,
    protocol: str,
    model: str,
    kind: OutcomeKind,
    column: str,
    share: float | None,
    unit: str = "patients",
) -> str:
    metric = kind.headline
    gain, theirs = metrics.get(protocol, model, MEAN, metric.gain), metrics.get(protocol, BASELINE, MEAN, metric)
    if not gain.is_defined:
        return f"It could not be compared with '{column}': {gain.reason}."
    own = theirs.value + gain.value * (1 if metric.higher_is_better else -1)
    who = ""
    if share is not None and share < 1:
        who = f", in the {share:.0%} of {unit} {'who' if unit == 'patients' else 'that'} have one"
    benefit = above(metrics.get(protocol, model, MEAN, Metric.NET_BENEFIT_GAIN).figure, 0)
    return (
        f"{_STANDINGS[stand_against_baseline(metrics, protocol, model, kind)].format(column)}: {metric.label} "
        f"{own:.3f} against {theirs.value:.3f}, a gain of {gain.figure.describe('+z.3f')}{who}."  # type: ignore[union-attr]
        f"{_BENEFITS.get(benefit, '')}"
    )


def about_alerts(
    metrics: MetricTable, protocol: str, model: str, words: Words = _USUAL_WORDS, alert: Alert | None = None
) -> str:
    """`alert` is the saved model's. The figures may be of others, each with a threshold from its training rows."""
    rate, caught, ppv = (
        metrics.get(protocol, model, ALL, own) for own in (Metric.ALERT_RATE, Metric.SENSITIVITY, Metric.PPV)
    )
    shortfall = alert.shortfall if alert else ""
    if not rate.is_defined:
        return shortfall
    at_sites = [metrics.get(protocol, model, site, Metric.ALERT_RATE) for site in metrics.sites(protocol)]
    rates = sorted(row.value for row in at_sites if row.is_defined)
    spread = f" (from {per_hundred(rates[0])} to {per_hundred(rates[-1])} by {words.site})" if any(rates[1:]) else ""
    sentences = [f"{per_hundred(rate.value)} of each 100 {words.unit} are flagged{spread}."]
    if ppv.is_defined:
        outcomes = "outcomes" if words.unit == "patients" else "rows with the outcome"
        sentences.append(
            f"That catches {caught.value:.0%} of the {outcomes}, and 1 alert in {1 / ppv.value:.1f} is true."
        )
    if alert and alert.share and above(rate.figure, alert.share) is Answer.PASS:
        sentences.append(
            f"That is more than the {per_hundred(alert.share)} for which the threshold was set on other rows."
        )
    return " ".join(filter(None, [*sentences, shortfall]))


def about_retraining(forward: Forward) -> str:
    if forward.stale_after is not None:
        return (
            f"Retrain before the model is {amount(forward.stale_after, 'month')} old: by then its figures had changed, "
            "and a fresh one did clearly better."
        )
    if not forward.oldest:
        return "The periods are too few to show how a model ages."
    if forward.fresh_is_better:
        return (
            "A fresh model did better, which its further rows may explain: the first model's own figures were not "
            "shown to change with its age. Retrain when there are many more rows."
        )
    older = amount(forward.oldest, "month")
    return f"A model up to {older} older was not shown to do worse, so within that time there is no haste to retrain."


def ward_lines(external: External, kind: OutcomeKind) -> Iterator[tuple[str, str]]:
    """Of a saved model on new rows, each with its heading."""
    metrics, followed = external.metrics, external.followed
    if external.uncounted:
        names = listed(external.uncounted, most=3)
        yield "Left out", f"The totals do not count {names}, since they would describe a few patients there."
    for alarm in external.alarms:
        yield "Alarm", _describe(alarm, kind, was_seen=external.was_seen)
    if metrics.periods(EXTERNAL) and not followed:
        yield "Over time", "There are too few periods with enough outcomes to show a change."
    elif followed and not external.alarms:
        waiting = "" if followed[-1] == metrics.periods(EXTERNAL)[-1] else " The later ones have too few outcomes yet."
        span = f"from {followed[0]} to {followed[-1]}, in {amount(len(followed), 'period')}"
        yield "Over time", f"No change is shown {span}.{waiting}"
    if external.summary.baseline:
        yield "Baseline", _against_the_baseline(external, kind, external.summary.baseline)
    if said := about_alerts(metrics, EXTERNAL, ISPEC, external.words, external.alert):
        threshold = f"The threshold is a risk of {100 * external.alert.threshold:.3g}%. " if external.alert else ""
        yield "Alerts", threshold + said


def _against_the_baseline(external: External, kind: OutcomeKind, column: str) -> str:
    if external.was_seen:
        return f"Rows that trained the model cannot tell whether it beats '{column}'."
    share, unit = external.share_with_baseline, external.words.unit
    said = about_the_baseline(external.metrics, EXTERNAL, ISPEC, kind, column, share, unit)
    if external.summary.baseline_is_local:
        return f"{said} '{column}' was calibrated on these rows, which favours it."
    return said


def _describe(alarm: Alarm, kind: OutcomeKind, *, was_seen: bool) -> str:
    remedy = "Look at what changed then, with 'ispec check --date'."
    is_of_the_level = alarm.metric is Metric.INTERCEPT
    if is_of_the_level and kind.has_classes and alarm.is_fall and alarm.is_at_the_end:
        remedy = "If recent outcomes are not all known yet, say how long that takes, as 'time.known_after_days'."
    elif was_seen and not is_of_the_level:
        remedy = "It does better on the rows that trained it, so leave those out before you look for another cause."
    return f"Since {alarm.began}, {_what_changed(alarm, kind)}. That first showed in {alarm.raised}. {remedy}"


def _what_changed(alarm: Alarm, kind: OutcomeKind) -> str:
    if alarm.change is None:
        return f"the outcome, for the same risk, is much {'rarer' if alarm.is_fall else 'commoner'} than it was"
    if alarm.metric is not Metric.INTERCEPT:
        return f"{alarm.metric.label} is lower by {-alarm.change:.3f}" if kind.has_classes else "its errors are larger"
    if kind.has_classes:
        times = float(f"{math.exp(alarm.change):.2g}")
        return f"the odds of the outcome, for the same risk, are {times:g} times what they were"
    return f"the outcome, for the same prediction, differs by {alarm.change:+.3g}"

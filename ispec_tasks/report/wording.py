"""Sentences that are worked out from a model or its metrics, for a run and for an external validation alike."""

import math
from collections.abc import Iterator

from ispec_tasks.common import Words, listed, min_patients
from ispec_tasks.evaluation import (
    ALL,
    BASELINE,
    EXTERNAL,
    HELD_OUT_SITE,
    ISPEC,
    MEAN,
    MetricTable,
    SiteFit,
    Standing,
    calibration_differs,
    calibration_p_values,
    compare_with_ordinary,
    judge_fit,
    stand_against_baseline,
)
from ispec_tasks.model import Alert, Model, per_hundred
from ispec_tasks.stats import Answer, Interval, Metric, OutcomeKind, above

_OUTCOMES_TO_START = 100  # the usual minimum, for when there are too few to work out a better number
_MOST_OUTCOMES = 10_000  # a larger count only says that the predictions hardly vary
_AGAINST_THE_BASELINE = {
    Standing.BETTER: "It beats",
    Standing.WORSE: "It does worse than",
    Standing.EQUAL: "It is level with",
    Standing.UNCLEAR: "These data cannot tell whether it beats",
}
_NET_BENEFIT = {Answer.PASS: " Its net benefit is higher.", Answer.FAIL: " Its net benefit is lower."}


def judge_stability(metrics: MetricTable, metric: str, words: Words, *, is_partial: bool = False) -> str:
    """Whether the study's model did better than the ordinary one at the sites left out, and what that promises."""
    found = compare_with_ordinary(metrics, metric)
    model, virtue = ("partly protected model", "Protection") if is_partial else ("stable model", "Stability")
    too_few = f"These data are too few to show whether the {model} does better or worse at a new site."
    if found is None:
        return too_few
    average, hidden = found.on_average, ""
    for standing, sites in ((Standing.BETTER, found.gains_at), (Standing.WORSE, found.loses_at)):
        if sites and standing is not average:
            hidden += f" It did {standing.value} at {listed(sites, most=2)}."
    if found.at_new_sites is not Standing.UNCLEAR:
        paid = "paid" if average is Standing.BETTER else "did not pay"
        expected = f"expect the {model} to do {average.value} than an ordinary one on average"
        return f"{virtue} {paid}: {words.at} {words.sites} like these, {expected}.{hidden}"
    these = f"{words.at.title()} these {found.n_sites} {words.sites}, each left out of training, the {model}"
    if average in (Standing.BETTER, Standing.WORSE):
        doubt = "They are too few, or too unlike, to promise the same at a new one."
        return f"{these} did {average.value} than an ordinary one on average.{hidden} {doubt}"
    if average is Standing.UNCLEAR:
        return f"{these} was {average.value} than an ordinary one.{hidden}" if hidden else too_few
    if not hidden and not found.may_lose_at:
        return f"{these} did about as well as an ordinary one, at every one."
    doubt = hidden or f" A real loss at {listed(found.may_lose_at, most=2)} is not ruled out."
    return f"{these} was level with an ordinary one.{doubt}"


def protection_of(model: Model) -> str:
    """What it is protected against."""
    habits = ", ".join(model.mutable)
    if model.adaptation and model.adaptation.gave_up:
        return f"Nothing: it was adapted to one site's {', '.join(model.adaptation.gave_up)}."
    if not habits:
        return "Nothing: this is an ordinary model."
    if model.record.assurance.level == "refuted":
        return f"Nothing for certain. The data show that a change in what determines {habits} reaches it."
    if model.is_partly_protected and model.record.protection:
        limit = (
            f", up to {model.record.protection.withstands:.2g} standard deviations"
            if model.record.protection.withstands
            else ""
        )
        return f"In part only: a shift in {habits}{limit}."
    if model.record.assurance.level == "unchecked":
        return f"A change in what determines {habits}, if its assumptions hold. They could not be tested."
    return f"A change in what determines {habits}, even a reversal."


def calibration_check(metrics: MetricTable, protocol: str, model: str, words: Words) -> str:
    """Whether that model's calibration differs by site, which no declared shift could cause."""
    tested = calibration_p_values(metrics, protocol, model)
    if not tested:
        return f"Too few {words.sites} have enough data to tell whether calibration differs between them."
    figures = [f"{part.name.lower()} p {'< 0.001' if p < 0.001 else f'= {p:.3f}'}" for part, p in tested.items()]
    sites = f"{words.sites} left out" if protocol == HELD_OUT_SITE else f"training {words.sites}"
    between = f"between the {sites} ({', '.join(figures)})"
    if calibration_differs(metrics, protocol, model=model) is Answer.PASS:
        return f"Its calibration still differs {between}. Check it on new patients, and recalibrate there."
    return f"No difference in its calibration was detected {between}."


def about_the_baseline(
    metrics: MetricTable, protocol: str, model: str, kind: OutcomeKind, column: str, share: float | None, unit: str
) -> str:
    """`share` is that of the rows which have a baseline."""
    metric = kind.headline
    gain = metrics.get(protocol, model, MEAN, metric.gain).figure
    if not isinstance(gain, Interval):
        return f"It could not be compared with '{column}': {gain.reason}."
    theirs = metrics.get(protocol, BASELINE, MEAN, metric).value
    ours = theirs + gain.value if metric.higher_is_better else theirs - gain.value
    figures = f"{metric.label} {ours:.3f} against {theirs:.3f}, a gain of {gain.describe('+z.3f')}"
    if share is not None and share < 1:
        figures += f", in the {share:.0%} of {unit} {'who' if unit == 'patients' else 'that'} have one"
    standing = stand_against_baseline(metrics, protocol, model, kind)
    benefit = above(metrics.get(protocol, model, MEAN, Metric.NET_BENEFIT_GAIN).figure, 0)
    return f"{_AGAINST_THE_BASELINE[standing]} '{column}': {figures}.{_NET_BENEFIT.get(benefit, '')}"


def about_alerts(metrics: MetricTable, protocol: str, model: str, words: Words, alert: Alert | None) -> Iterator[str]:
    """`alert` is the saved model's. The figures may be of others, each with a threshold from its training rows."""
    rate = metrics.get(protocol, model, ALL, Metric.ALERT_RATE)
    if by_patient := _alerts_by_patient(metrics, protocol, model):
        yield f"It {by_patient}."
        if of_baseline := _alerts_by_patient(metrics, protocol, BASELINE):
            yield f"With the same workload allowed, today's score {of_baseline}."
        daily = metrics.get(protocol, model, ALL, Metric.ALERTS_PER_PATIENT_DAY)
        if alert and alert.per_patient_day and above(daily.figure, alert.per_patient_day) is Answer.PASS:
            yield f"The threshold was set on other patients for only {alert.per_patient_day:.2g} a patient-day."
    elif rate.is_defined:
        rates = metrics.values_by_site(protocol, model, Metric.ALERT_RATE)
        flagged = f"{per_hundred(rate.value)} of each 100 {words.unit} are flagged"
        if any(rates[1:]):
            flagged += f" (from {per_hundred(rates[0])} to {per_hundred(rates[-1])} by {words.site})"
        yield f"{flagged}."
        if (ppv := metrics.get(protocol, model, ALL, Metric.PPV)).is_defined:
            caught = metrics.get(protocol, model, ALL, Metric.SENSITIVITY).value
            outcomes = "outcomes" if words.unit == "patients" else "rows with the outcome"
            true = f"1 alert in {1 / ppv.value:.1f} is true" if ppv.value else "no alert is true"
            yield f"That catches {caught:.0%} of the {outcomes}, and {true}."
        if alert and alert.share and above(rate.figure, alert.share) is Answer.PASS:
            yield f"That is more than the {per_hundred(alert.share)} for which the threshold was set on other rows."
    if alert and alert.shortfall:
        yield alert.shortfall


def _alerts_by_patient(metrics: MetricTable, protocol: str, model: str) -> str:
    """Empty unless predictions repeat during a stay."""
    names = (Metric.PATIENTS_FLAGGED, Metric.ALERTS_PER_PATIENT_DAY, Metric.PATIENTS_CAUGHT, Metric.LEAD_TIME)
    flagged, daily, caught, lead = (metrics.get(protocol, model, ALL, name) for name in names)
    if not (flagged.is_defined and daily.is_defined):
        return ""
    text = f"flags {per_hundred(flagged.value)} of each 100 patients, with {daily.value:.2g} alerts a patient-day"
    if caught.is_defined:
        text += f", and catches {caught.value:.0%} of those with the outcome in time"
    if lead.is_defined:
        text += f", on average {lead.value:.1f} hours ahead"
    return text


def external_findings(
    metrics: MetricTable, outcome_spread: float = 1.0, n_outcomes: int | None = None, *, was_seen: bool = False
) -> Iterator[str]:
    """What a saved model's figures at new sites show. `n_outcomes` counts the patients with the rarer outcome."""
    intercept = metrics.get(EXTERNAL, ISPEC, ALL, Metric.INTERCEPT)
    fit = judge_fit(metrics, outcome_spread)
    if fit.ranks is Answer.FAIL or fit.reversed_at:
        where = "Here" if fit.ranks is Answer.FAIL else f"At {listed(fit.reversed_at, most=3)}"
        yield f"{where} the outcome falls as the prediction rises. Do not use the model."
        return
    if was_seen:
        yield "Rows that trained the model cannot tell whether it needs recalibrating."
        return
    if not intercept.is_defined:
        yield f"Calibration is {intercept.note}."
    elif fit.ranks is Answer.CANNOT_TELL:
        yield "These data do not show that its predictions follow the outcome here. Do not rely on it yet."
    else:
        yield from _about_calibration(fit, metrics)
    if n_outcomes is not None and (times := fit.times_more_outcomes) > 1:
        needed = max(_OUTCOMES_TO_START, 2 * n_outcomes) if math.isinf(times) else n_outcomes * times
        more = math.ceil((needed - n_outcomes) / 10) * 10
        counted = f"{n_outcomes:,}" if n_outcomes >= min_patients() else "few"
        if more <= _MOST_OUTCOMES:
            yield f"To decide everything takes about {more:,} more outcomes, beyond the {counted} here."


def _about_calibration(fit: SiteFit, metrics: MetricTable) -> Iterator[str]:
    by_side: dict[str, list[str]] = {}
    for site, intercept in fit.level_off.items():
        if site != ALL:
            by_side.setdefault("low" if intercept > 0 else "high", []).append(site)
    if by_side:
        clauses = [f"too {side} at {listed(sites, most=3)}" for side, sites in by_side.items()]
        yield f"The model predicts {', and '.join(clauses)}."
    elif fit.level_off:
        yield f"On average the model predicts too {'low' if fit.level_off[ALL] > 0 else 'high'} here."
    elif calibration_differs(metrics, EXTERNAL, [Metric.INTERCEPT]) is Answer.PASS:
        yield "The calibration intercept differs between the sites, so it is not right at all of them."
    elif fit.level is Answer.PASS:
        yield "Its average prediction is close to right."
    else:
        yield "These data cannot tell whether its average prediction is right at every site."
    for site, slope in list(fit.slope_off.items())[:2]:
        fault = "too close together" if slope > 1 else "too extreme"
        where = "" if site == ALL else f" at '{site}'"
        yield f"Its predictions are {fault}{where}: the calibration slope is {slope:.2f}, where 1 is right."

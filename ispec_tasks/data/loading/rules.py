"""The cohort rules. Each stay is excluded by the first rule that it fails."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, Kind, amount
from ispec_tasks.data.loading.dates import latest_believable
from ispec_tasks.data.loading.pending import find_pending_stretch, find_stretch_without_events
from ispec_tasks.data.loading.prediction_times import have_a_span
from ispec_tasks.data.loading.stays import Purpose, Stays
from ispec_tasks.data.reading import DAY, SECONDS, Problems
from ispec_tasks.stats import Floats, Integers, Mask

HAS_OUTCOME = "with a known outcome"
HAS_FOLLOW_UP = "with a known length of follow-up"


class _Rule(NamedTuple):
    description: str
    passes: Mask
    needs: str = ""  # for a rule that nobody asked for: what the stays that fail it lack
    why: str = ""  # a further sentence on that


def with_rules_applied(stays: Stays, problems: Problems) -> Stays:
    """All the stays, with the rule that each fails."""
    steps = [(f"{stays.words.rows} read", len(stays))]
    failed_at = np.zeros(len(stays), dtype=np.intp)
    for rule in (*_stated_rules(stays, problems), *_rules_for_outcomes(stays)):
        is_lost = (failed_at == 0) & ~rule.passes
        failed_at[is_lost], n_lost = len(steps), int(is_lost.sum())
        steps.append((rule.description, steps[-1][1] - n_lost))
        if rule.needs and n_lost:
            have, were = ("has", "was") if n_lost == 1 else ("have", "were")
            problems.warn(f"{amount(n_lost, stays.words.row)} {have} no {rule.needs}, and {were} left out.{rule.why}")
    descriptions = pd.array(["", *(description for description, _ in steps[1:])], dtype="str")
    audit = replace(stays.audit, steps=tuple(steps))
    return replace(stays, failed_rule=pd.Series(descriptions.take(failed_at)), audit=audit)


def with_finished_audit(stays: Stays, problems: Problems) -> Stays:
    implausible = {name: rows for name, rows in stays.implausible.items() if len(rows)}
    for name, rows in implausible.items():
        problems.note(*_mostly_implausible(name, rows, stays))
    by_site = {name: _count_by_site(rows, stays) for name, rows in implausible.items()}
    return replace(stays, audit=replace(stays.audit, implausible=by_site).with_findings(problems.warnings))


def _stated_rules(stays: Stays, problems: Problems) -> Iterator[_Rule]:
    """A stay that lacks what a rule needs fails it."""
    rules = stays.study.cohort
    if rules.min_age is not None and stays.ages is not None:
        yield _Rule(f"aged {rules.min_age:g} or more", stays.ages >= rules.min_age)
    if rules.min_stay_hours is not None and stays.discharged is not None:
        hours = (stays.discharged - (0 if stays.admitted is None else stays.admitted)) / 3600
        yield _Rule(f"stayed {rules.min_stay_hours:g} hours or more", hours >= rules.min_stay_hours)
    if rules.first_stay and stays.patient_ids is not None:
        yield _Rule("the patient's first stay", _find_first_stays(stays, problems))
    if stays.outcome_hours is not None:
        is_early = stays.outcome_hours <= rules.window_hours
        yield _Rule(f"no outcome within the first {rules.window_hours:g} hours", ~is_early)


def _find_first_stays(stays: Stays, problems: Problems) -> Mask:
    """Of all a patient's stays, whether or not that one passes the other rules. On a tie, id 9 comes before 10."""
    table = pd.DataFrame({"admitted": stays.admitted, "stay": stays.stay_ids, "patient": stays.patient_ids})
    table["length"] = 0 if stays.stay_ids is None else stays.stay_ids.str.len()
    table = table.sort_values(["admitted", "length", "stay"], kind="stable")
    is_first = ~table["patient"].duplicated()
    is_tied = is_first & table.duplicated(["patient", "admitted"], keep=False)
    message = (
        "For {count:patient} the first stay cannot be told, since two begin at the same time. The one with the lower "
        "id was kept."
    )
    problems.warn(message, is_tied.sum(), kind=Kind.ID, column=stays.study.data.admitted)
    return np.asarray(is_first.sort_index())


def _rules_for_outcomes(stays: Stays) -> Iterator[_Rule]:
    """Those that any fit or evaluation needs."""
    study, outcomes, began = stays.study, stays.outcomes, stays.began
    if outcomes is None:
        return
    if stays.onsets is not None and stays.first_predictions is not None:
        yield _Rule("before the onset", ~(stays.onsets <= stays.first_predictions))
    yield _Rule(HAS_OUTCOME, ~np.isnan(outcomes), "onset or discharge" if study.makes_times else "outcome")
    if study.makes_times:
        yield _Rule("with a known length", have_a_span(stays), "admission in the year before its end")
    elif stays.onsets is not None and stays.first_predictions is not None:
        yield _Rule("with a time of prediction", ~np.isnan(stays.first_predictions), "time of prediction")
    if stays.follow_up is not None:
        yield _Rule(HAS_FOLLOW_UP, ~np.isnan(stays.follow_up), "length of follow-up")
    if study.time and stays.predicted_at is not None:
        yield _Rule("with a known time", ~np.isnan(stays.predicted_at), "time")
    if stays.is_in_order and (known_at := outcomes_known_at(stays)) is not None:
        is_early = known_at <= _end_of_the_data(stays)
        yield _Rule("early enough for the outcome to be known", is_early, "outcome yet, being too recent")
    if began is not None:
        is_unknown = np.isnan(outcomes)
        has_fixed_wait = study.target.horizon or (study.time and study.time.known_after_days is not None)
        if stays.discharged is not None and stays.is_binary and not has_fixed_wait:
            is_unknown |= np.isnan(stays.discharged) & (outcomes == 0)  # still in, and alive so far
        if (is_pending := find_pending_stretch(began, is_unknown, stays.site_codes)).any():
            why = " Others as recent still await theirs, so the quick outcomes would count too often."
            yield _Rule("earlier than the pending outcomes", ~is_pending, "outcome that can be counted yet", why)
    if began is not None and stays.is_binary and stays.follow_up is None:
        is_unreported = find_stretch_without_events(began, outcomes, stays.site_codes, stays.patients)
        if is_unreported.any():
            why = " None of the latest has the event, though many would have, so its reports seem to have stopped."
            yield _Rule("earlier than the last event", ~is_unreported, "outcome that can be believed", why)
    if stays.sites is not None and stays.purpose is Purpose.TRAIN:
        yield _Rule("with a known site", stays.site_codes > 0, "site")


def outcomes_known_at(stays: Stays) -> Floats | None:
    """When even a survival would have been known, if the study says. It is NaN for a stay that has not ended."""
    study, times = stays.study, stays.predicted_at
    assert study.time is not None and times is not None
    if study.target.horizon:
        return times + study.target.horizon * SECONDS[study.target.time_unit]
    if study.target.within_hours:
        return times + 3600 * study.target.within_hours
    if study.time.known_after_days is not None:
        return times + study.time.known_after_days * DAY
    if stays.discharged is not None and study.data.time_unit:
        return times + stays.discharged - (0 if stays.admitted is None else stays.admitted)
    return None if stays.discharged is None else np.maximum(stays.discharged, times)


def _end_of_the_data(stays: Stays) -> float:
    """The latest moment that they show to have passed."""
    assert stays.predicted_at is not None
    ends = stays.predicted_at
    if stays.follow_up is not None:
        ends = ends + stays.follow_up * SECONDS[stays.study.target.time_unit]
    elif stays.study.time and stays.study.time.known_after_days is None:
        return math.inf  # each discharge that is recorded has happened
    return latest_believable(ends)


def _count_by_site(rows: Integers, stays: Stays) -> dict[str, int]:
    if stays.sites is None:
        return {"all": len(rows)}
    return {site: int(count) for site, count in stays.sites[rows].value_counts().items() if count}


def _mostly_implausible(name: str, rows: Integers, stays: Stays) -> Iterator[Finding]:
    sizes = _count_by_site(stays.rows, stays)
    for site, count in _count_by_site(np.unique(rows), stays).items():
        if count >= 10 and count > sizes[site] / 2:
            cause = f"'{name}' is outside its plausible range in most stays at '{site}'. Check its unit there."
            sites = () if stays.sites is None else (site,)
            yield Finding(cause, Kind.UNIT, Harm.HIGH, column=name, site=site, sites=sites, count=count)

"""The paper's cohort rules. Each stay is excluded by the first rule that it fails."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Kind, amount
from ispec_tasks.data.loading.pending import find_pending_stretch, find_stretch_without_events
from ispec_tasks.data.loading.stays import Extract, Purpose
from ispec_tasks.data.loading.timing import latest_believable
from ispec_tasks.data.reading import DAY, SECONDS
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import CohortRules, Study

HAS_OUTCOME = "with a known outcome"
HAS_FOLLOW_UP = "with a known length of follow-up"


class Rule(NamedTuple):
    description: str
    passes: Mask
    needs: str = ""  # for a rule that nobody asked for: what the stays that fail it lack
    why: str = ""  # a further sentence on that


def cohort_rules(stays: Extract, rules: CohortRules, purpose: Purpose) -> Iterator[Rule]:
    """A stay that lacks what a rule needs fails it."""
    if rules.min_age is not None and stays.ages is not None:
        yield Rule(f"aged {rules.min_age:g} or more", stays.ages >= rules.min_age)
    if rules.min_stay_hours is not None and stays.discharged is not None:
        hours = (stays.discharged - (0 if stays.admitted is None else stays.admitted)) / 3600
        yield Rule(f"stayed {rules.min_stay_hours:g} hours or more", hours >= rules.min_stay_hours)
    if rules.first_stay and stays.patient_ids is not None:
        # First of all the patient's stays, whether or not that one passes the other rules.
        yield Rule("the patient's first stay", ~_in_order(stays)["patient"].duplicated().sort_index().to_numpy())
    if stays.outcome_hours is not None:
        yield Rule(
            f"no outcome within the first {rules.window_hours:g} hours", ~(stays.outcome_hours <= rules.window_hours)
        )
    if stays.outcomes is not None:
        yield Rule(HAS_OUTCOME, ~np.isnan(stays.outcomes), needs="outcome")
    if stays.follow_up is not None:
        yield Rule(HAS_FOLLOW_UP, ~np.isnan(stays.follow_up), needs="length of follow-up")
    if stays.study.time and stays.predicted_at is not None and purpose is not Purpose.SCORE:
        yield Rule("with a known time", ~np.isnan(stays.predicted_at), needs="time")
    if stays.is_in_order and purpose is not Purpose.SCORE and (known_at := outcomes_known_at(stays)) is not None:
        is_early = known_at <= _end_of_the_data(stays)
        yield Rule("early enough for the outcome to be known", is_early, needs="outcome yet, being too recent")
    if (is_pending := _pending_stretch(stays)) is not None and is_pending.any():
        why = " Others as recent still await theirs, so the quick outcomes would count too often."
        yield Rule("earlier than the pending outcomes", ~is_pending, "outcome that can be counted yet", why)
    if stays.outcomes is not None and stays.began is not None and stays.is_binary and stays.follow_up is None:
        is_unreported = find_stretch_without_events(stays.began, stays.outcomes, _site_codes(stays), stays.people)
        if is_unreported.any():
            why = " None of the latest has the event, though many would have, so its reports seem to have stopped."
            yield Rule("earlier than the last event", ~is_unreported, "outcome that can be believed", why)
    if stays.sites is not None and purpose is Purpose.TRAIN:
        yield Rule("with a known site", stays.sites.notna().to_numpy(), needs="site")


def _pending_stretch(stays: Extract) -> Mask | None:
    if stays.outcomes is None or stays.began is None:
        return None
    study, is_unknown = stays.study, np.isnan(stays.outcomes)
    has_fixed_wait = study.target.horizon or (study.time and study.time.known_after_days is not None)
    if stays.discharged is not None and stays.is_binary and not has_fixed_wait:
        is_unknown |= np.isnan(stays.discharged) & (stays.outcomes == 0)  # still in, and alive so far
    return find_pending_stretch(stays.began, is_unknown, _site_codes(stays))


def _site_codes(stays: Extract) -> Integers:
    return np.zeros(len(stays), np.intp) if stays.sites is None else stays.sites.cat.codes.to_numpy(np.intp) + 1


def outcomes_known_at(stays: Extract) -> Floats | None:
    """When even a survival would have been known, if the study says. It is NaN for a stay that has not ended."""
    study, times = stays.study, stays.predicted_at
    assert study.time is not None and times is not None
    if study.target.horizon:
        return times + study.target.horizon * SECONDS[study.target.time_unit]
    if study.time.known_after_days is not None:
        return times + study.time.known_after_days * DAY
    if stays.discharged is not None and study.data.time_unit:
        return times + stays.discharged - (0 if stays.admitted is None else stays.admitted)
    return None if stays.discharged is None else np.maximum(stays.discharged, times)


def _end_of_the_data(stays: Extract) -> float:
    """The latest moment that they show to have passed."""
    assert stays.predicted_at is not None
    ends = stays.predicted_at
    if stays.follow_up is not None:
        ends = ends + stays.follow_up * SECONDS[stays.study.target.time_unit]
    elif stays.study.time and stays.study.time.known_after_days is None:
        return math.inf  # each discharge that is recorded has happened
    return latest_believable(ends)


def _in_order(stays: Extract) -> pd.DataFrame:
    """Of stays that begin together, the one with the lower id comes first: 9 before 10."""
    table = pd.DataFrame({"admitted": stays.admitted, "stay": stays.stay_ids, "patient": stays.patient_ids})
    table["length"] = 0 if stays.stay_ids is None else stays.stay_ids.str.len()
    return table.sort_values(["admitted", "length", "stay"], kind="stable")


def doubts_about_rules(stays: Extract, study: Study) -> Iterator[Finding]:
    if study.cohort.first_stay and stays.patient_ids is not None:
        table = _in_order(stays)
        is_tied = table.duplicated(["patient", "admitted"], keep=False) & ~table["patient"].duplicated()
        if count := int(is_tied.sum()):
            yield Finding(
                f"For {amount(count, 'patient')} the first stay cannot be told, since two begin at the same time. The "
                "one with the lower id was kept.",
                Kind.ID, column=study.data.admitted, count=count,
            )  # fmt: skip

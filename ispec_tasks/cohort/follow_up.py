"""From an event and its time to a risk by a horizon. Patients who left before it are stood in for, by weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.features.completion import as_scores
from ispec_tasks.common.errors import InputError, listed
from ispec_tasks.common.findings import Finding, Harm, Kind
from ispec_tasks.common.limits import ENOUGH_TO_DESCRIBE, SMALLEST_GROUP
from ispec_tasks.statistics.censoring import chances_of_follow_up
from ispec_tasks.statistics.regression import Floats, Mask
from ispec_tasks.study.schema import Target

_LEAST_FOLLOWED = 0.1  # of the patients, by Kaplan-Meier; with less, each would stand for over ten
_HEAVIEST = 50.0  # so that no one patient decides a figure


def at_horizon(cohort: Cohort, times: Floats, target: Target) -> tuple[Cohort, Mask, list[Finding]]:
    """The cohort of those whose outcome at the horizon is known, which rows they are, and what to say of that."""
    assert target.horizon is not None
    if not cohort.is_binary:
        raise InputError(
            f"'target.horizon' needs an event, and '{cohort.target}' is continuous. Name the event's flag."
        )
    has_event = (cohort.outcomes == 1) & (times <= target.horizon)
    has_left, times = ~has_event & (times < target.horizon), np.minimum(times, target.horizon)
    _require_reached(times, has_left, has_event, target)
    frame = cohort.frame.assign(**{cohort.target: has_event.astype(float)})
    cohort, sites = replace(cohort, frame=frame), cohort.site_codes
    if not has_left.any():
        return cohort, ~has_left, []

    data = cohort.with_gaps()
    columns = np.hstack([np.zeros((cohort.n_rows, 0)), *(as_scores(data, name) for name in cohort.features)])
    weights = 1 / np.maximum(
        chances_of_follow_up(times, has_left, sites, columns - columns.mean(axis=0)), 1 / _HEAVIEST
    )
    # Where nobody reaches the horizon, the events alone would be left.
    is_unseen = (np.bincount(sites, has_left) > 0) & (np.bincount(sites, ~has_left & ~has_event) == 0)
    is_kept, horizon = ~has_left & ~is_unseen[sites], f"{target.horizon:g} {target.time_unit}"
    findings = [
        Finding(
            f"{has_left.sum():,} stays ({has_left.mean():.0%}) left follow-up before {horizon}. Like patients of the "
            "same site stand in for them, which is right if nothing unrecorded drives both leaving and the outcome.",
            Kind.TIME, Harm.NONE, column=target.time, count=int(has_left.sum()),
        )
    ]  # fmt: skip
    if unseen := [cohort.site_names[code] for code in np.flatnonzero(is_unseen)]:
        cause = f"Nobody at {listed(unseen, most=4)} was followed for {horizon}, so those stays were left out."
        findings.append(Finding(cause, Kind.TIME, column=target.time, count=int(is_unseen[sites].sum())))
    return replace(cohort, weights=weights, is_censored=True).take(is_kept), is_kept, findings


def _require_reached(times: Floats, has_left: Mask, has_event: Mask, target: Target) -> None:
    reached = ~has_left & ~has_event
    chances = chances_of_follow_up(times, has_left, np.zeros(len(times), np.intp), np.zeros((len(times), 0)))
    if not has_left.any() or (reached.sum() >= ENOUGH_TO_DESCRIBE and chances[reached].min() >= _LEAST_FOLLOWED):
        return
    within_reach = np.sort(times[chances >= 2 * _LEAST_FOLLOWED])[: -ENOUGH_TO_DESCRIBE or None]
    example = f", such as {float(f'{within_reach[-1]:.2g}'):g}" if len(within_reach) >= SMALLEST_GROUP else ""
    raise InputError(
        f"Too few patients were followed for {target.horizon:g} {target.time_unit}: that takes {ENOUGH_TO_DESCRIBE}, "
        f"and a tenth of those without the event. Check the unit of '{target.time}', or choose a shorter "
        f"'target.horizon'{example}."
    )

"""What a threshold flags and catches: by row and, where predictions repeat during a stay, by patient."""

from dataclasses import replace

import numpy as np

from ispec_tasks.common import min_patients
from ispec_tasks.evaluation.groups import Group, Measures
from ispec_tasks.stats import Estimate, Floats, Mask, Measured, Metric, Undefined, mean_of, ratio_of

_NO_ONSETS = Undefined("the study has no times of onset")


def measure_alerts(group: Group, is_flagged: Mask) -> Measures:
    """`is_flagged` is of the whole cohort. A figure that would tell a small count of patients is undefined."""
    by_patient = _by_patient(group, is_flagged) if group.cohort.monitoring else {}
    return {**_by_row(group, is_flagged[group.rows]), **by_patient}


def _by_row(group: Group, flags: Mask) -> Measures:
    events = group.outcomes == 1
    weights = np.ones(group.n_rows) if group.weights is None else group.weights
    of_outcomes = (Metric.SENSITIVITY, Metric.PPV, Metric.NUMBER_NEEDED)
    measures: dict[Metric, Measured] = dict.fromkeys((Metric.ALERT_RATE, *of_outcomes), _few_flagged())
    if _may_tell_share(group, flags):
        measures[Metric.ALERT_RATE] = replace(mean_of(flags * 1.0, "logit", weights), uses_outcomes=False)
    cells = [(flags == flag) & (events == event) for flag in (0, 1) for event in (0, 1)]
    if all(map(group.people.hide, cells)):
        caught = weights * (flags & events)
        measures[Metric.SENSITIVITY] = _share(caught, weights * events)
        measures[Metric.PPV] = _share(caught, weights * flags)
        measures[Metric.NUMBER_NEEDED] = ratio_of(weights * flags, caught)
    return measures


def _by_patient(group: Group, is_flagged: Mask) -> Measures:
    """A stay counts once, in its first row. An onset is caught by an alert that comes in time and is not snoozed."""
    assert group.cohort.monitoring is not None
    is_raised = group.cohort.monitoring.raised(is_flagged)[group.rows]
    monitoring = group.cohort.monitoring.take(group.rows)
    _, first_rows, stays = np.unique(monitoring.stays, return_index=True, return_inverse=True)

    def largest_by_stay(values: Floats | Mask) -> Floats:
        largest = np.zeros(group.n_rows)
        np.maximum.at(largest, first_rows[stays], values)
        return largest

    is_in_time, to_onset = group.outcomes == 1, monitoring.hours_to_onset
    # An onset between two predictions that lie far apart was missed too.
    is_last_chance = is_in_time if to_onset is None else is_in_time | (to_onset <= monitoring.hours_covered)
    every_stay = largest_by_stay(np.ones(group.n_rows))
    flagged = largest_by_stay(is_raised)
    onsets = largest_by_stay(is_last_chance)
    caught = largest_by_stay(is_raised & is_in_time)

    names = (Metric.PATIENTS_FLAGGED, Metric.PATIENTS_CAUGHT, Metric.LEAD_TIME, Metric.ALERTS_PER_PATIENT_DAY)
    measures: dict[Metric, Measured] = dict.fromkeys(names, _few_flagged())
    if _may_tell_share(group, flagged[first_rows[stays]] > 0):
        measures[Metric.PATIENTS_FLAGGED] = _without_outcomes(_share(flagged, every_stay))
        daily = ratio_of(is_raised * 1.0, monitoring.hours_covered / 24)
        measures[Metric.ALERTS_PER_PATIENT_DAY] = _without_outcomes(daily)
    if group.people.hide(caught > 0) and group.people.hide(onsets > caught):
        measures[Metric.PATIENTS_CAUGHT] = _share(caught, onsets)
        measures[Metric.LEAD_TIME] = _NO_ONSETS
        if to_onset is not None:
            lead_times = largest_by_stay(np.where(is_raised & is_in_time, to_onset, 0))
            measures[Metric.LEAD_TIME] = ratio_of(lead_times, caught)
    return measures


def _few_flagged() -> Undefined:
    return Undefined(f"fewer than {min_patients()} patients with one of the outcomes are flagged, or are not")


def _may_tell_share(group: Group, flags: Mask) -> bool:
    fewer, more = sorted([group.people.count(flags), group.people.count(~flags)])
    return more >= min_patients() and not 0 < fewer < min_patients()


def _share(part: Floats, whole: Floats) -> Measured:
    share = ratio_of(part, whole)
    return replace(share, scale="logit") if isinstance(share, Estimate) else share


def _without_outcomes(measured: Measured) -> Measured:
    return replace(measured, uses_outcomes=False) if isinstance(measured, Estimate) else measured

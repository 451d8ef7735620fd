"""From an event and its time to a risk by a horizon. Patients who left before it are stood in for, by weights."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import stats

from ispec_tasks.common import (
    ENOUGH_TO_DESCRIBE,
    SMALLEST_GROUP,
    Finding,
    Harm,
    InputError,
    Kind,
    amount,
    listed,
    remedy_for,
    setting_line,
)
from ispec_tasks.data.cohort import Cohort, as_scores
from ispec_tasks.data.loading.stays import Stays
from ispec_tasks.stats import Floats, Integers, Mask, chances_of_follow_up
from ispec_tasks.study import Target

_LEAST_FOLLOWED = 0.1  # of the patients, by Kaplan-Meier; with less, each would stand for over ten
_HEAVIEST = 50.0  # so that no one patient decides a figure
_ACCOUNTED_FOR = 0.95  # of the patients, by those whose follow-up ended in an event of either kind
_BY_CHANCE = 0.001
_HARMLESS = 0.02  # the change in the odds of an outcome, when those with no follow-up are left out
_LEAVE_AT_ONCE = 0.1  # of those without the event
_OTHER_UNIT = 5.0  # weeks for days is the smallest slip


def require_even_follow_up(stays: Stays) -> None:
    """Leaving out the stays with no length of follow-up must not change the risk, overall or at any site."""
    assert stays.follow_up is not None and stays.outcomes is not None
    name, has_event = str(stays.study.target.time), stays.outcomes == 1
    is_missing, is_zero = np.isnan(stays.follow_up), stays.follow_up == 0
    # Coarse times give zeros to both outcomes. A few patients may really leave at once, but not a tenth.
    may_be_a_code = 0 < has_event.sum() < len(stays) and not stays.study.define(name).range
    if may_be_a_code and is_zero[~has_event].mean() > _LEAVE_AT_ONCE + is_zero[has_event].mean():
        is_missing |= is_zero & ~has_event
    if not is_missing.any():
        return
    groups = {"with the event": has_event, "with a competing event": stays.is_competing}
    for (description, members), sites in product(groups.items(), [np.zeros_like(stays.site_codes), stays.site_codes]):
        if members is not None and (here := _depends_on(is_missing, members, sites)[sites]).any():
            where = ""
            if stays.sites is not None and not here.all():
                where = f" at {listed(stays.sites[here].dropna().unique(), most=4)}"
            raise InputError(
                f"'{name}' is empty, negative or a code such as 0 or 9999{where} in "
                f"{is_missing[here & members].mean():.0%} of the stays {description}, and in "
                f"{is_missing[here & ~members].mean():.0%} of the others. Leaving those out would distort every risk. "
                "Give each stay the time of its event or, if it had none, of the last contact. An event on the first "
                "day has the time 0."
            )


def _depends_on(is_missing: Mask, members: Mask, sites: Integers) -> Mask:
    """For each site, whether the members' share of missing values is not the others', by Fisher's test, and matters."""
    rows, n_members = np.bincount(sites), np.bincount(sites, members)
    n_missing = np.bincount(sites, is_missing)
    both = np.bincount(sites, members & is_missing)
    law = stats.hypergeom(np.maximum(rows, 1), n_members, n_missing)
    is_shown = np.minimum(law.cdf(both), law.sf(both - 1)) < _BY_CHANCE / np.count_nonzero(rows)
    kept = 1 - both / np.maximum(n_members, 1), 1 - (n_missing - both) / np.maximum(rows - n_members, 1)
    return np.asarray(is_shown & (np.minimum(*kept) < (1 - _HARMLESS) * np.maximum(*kept)))


def at_horizon(cohort: Cohort, stays: Stays) -> tuple[Cohort, Mask, list[Finding]]:
    """The cohort of those whose outcome at the horizon is known, which rows they are, and what to say of that.

    After a competing event it is known to be no event, so the mean outcome is the cumulative incidence.
    """
    target, times = stays.study.target, stays.follow_up
    assert target.horizon is not None and times is not None
    is_competing = np.zeros(len(stays), dtype=bool) if stays.is_competing is None else stays.is_competing
    if not cohort.is_binary:
        raise InputError(f"'target.horizon' needs an event, and '{cohort.target}' is continuous. Name its flag.")
    if not stays.study.define(str(target.time)).times:
        _require_one_unit(cohort, times, target)
    if not target.event:
        _require_flag_of_the_event(cohort.outcomes == 1, times, target)
    has_event = (cohort.outcomes == 1) & (times <= target.horizon)
    has_left = ~has_event & ~is_competing & (times < target.horizon)
    has_reached = ~has_event & (times >= target.horizon)
    times = np.minimum(times, target.horizon)
    _require_reached(times, has_left, has_reached, is_competing, target)
    frame = cohort.frame.assign(**{cohort.target: has_event.astype(float)})
    cohort, sites = replace(cohort, frame=frame), cohort.site_codes
    if not has_left.any():
        return cohort, ~has_left, []

    data = cohort.encoded()
    columns = np.hstack([np.zeros((cohort.n_rows, 0)), *(as_scores(data, name) for name in cohort.features)])
    chances = chances_of_follow_up(times, has_left, sites, columns - columns.mean(axis=0))
    weights = 1 / np.maximum(chances, 1 / _HEAVIEST)
    # Where nobody reaches the horizon, the events alone would be left.
    is_unseen = (np.bincount(sites, has_left) > 0) & (np.bincount(sites, has_reached) == 0)
    is_accounted_for = np.bincount(sites, weights * ~has_left) >= _ACCOUNTED_FOR * np.bincount(sites)
    is_unseen &= ~(is_accounted_for & (np.bincount(sites, is_competing) > 0))
    is_kept = ~has_left & ~is_unseen[sites]
    horizon = f"{target.horizon:g} {target.time_unit}"
    n_left = int(has_left.sum())
    cause = (
        f"{amount(n_left, 'stay')} ({has_left.mean():.0%}) left follow-up before {horizon}. Like patients of the same "
        "site stand in, which is right if nothing unrecorded drives both leaving and the outcome."
    )
    findings = [Finding(cause, Kind.TIME, Harm.NONE, column=target.time, count=n_left)]
    if unseen := [cohort.site_names[code] for code in np.flatnonzero(is_unseen)]:
        cause = f"Nobody at {listed(unseen, most=4)} was followed for {horizon}, so those stays were left out."
        cause += f" If '{target.time}' is in another unit there, convert it with the column's 'times'."
        findings.append(Finding(cause, Kind.TIME, column=target.time, count=int(is_unseen[sites].sum())))
    return replace(cohort, weights=weights, is_censored=True).take(is_kept), is_kept, findings


def _require_flag_of_the_event(is_flagged: Mask, times: Floats, target: Target) -> None:
    """The many whose follow-up ends on the study's last day are censored."""
    is_last = times == times.max()
    n_last = int((is_last & is_flagged).sum())
    if n_last >= max(ENOUGH_TO_DESCRIBE, is_flagged.sum() / 5, 0.9 * is_last.sum()):
        raise InputError(
            f"'{target.column}' is 1 for nearly all who were followed longest, as a flag for censoring is. If it is "
            f"one, paste into the study: {setting_line('target.event', [0])}. If 1 is the event: "
            f"{setting_line('target.event', [1])}."
        )


def _require_one_unit(cohort: Cohort, times: Floats, target: Target) -> None:
    """Longer follow-up at a site gives it later events. Only another unit also makes the early ones rare."""
    assert target.horizon is not None
    has_event, sites = cohort.outcomes == 1, cohort.site_codes
    is_early = has_event & (times <= target.horizon)
    exposure = np.minimum(times, target.horizon)
    for site in np.flatnonzero(np.bincount(sites, has_event) >= ENOUGH_TO_DESCRIBE):
        here = sites == site
        if (has_event & ~here).sum() < ENOUGH_TO_DESCRIBE:
            continue
        is_later = np.median(times[has_event & here]) > _OTHER_UNIT * np.median(times[has_event & ~here]) > 0
        expected = is_early[~here].sum() * exposure[here].sum() / max(exposure[~here].sum(), 1e-9)
        if is_later and _OTHER_UNIT * (is_early[here].sum() + 1) < expected:
            name = cohort.site_names[site]
            raise InputError(
                f"By '{target.time}', the events at '{name}' come over {_OTHER_UNIT:g} times as late as elsewhere, as "
                f"in another unit. Give the factor that turns each site's times into {target.time_unit}, such as "
                f"{remedy_for(str(target.time), 'times', {name: 0.04167})} for hours into days, or 1 if they are right."
            )


def _require_reached(times: Floats, has_left: Mask, reached: Mask, is_competing: Mask, target: Target) -> None:
    chances = chances_of_follow_up(times, has_left, np.zeros(len(times), np.intp), np.zeros((len(times), 0)))
    if not has_left.any() or (reached.sum() >= ENOUGH_TO_DESCRIBE and chances[reached].min() >= _LEAST_FOLLOWED):
        return
    is_usable = ~has_left & (chances >= _LEAST_FOLLOWED)
    if is_competing.any() and (1 / chances[is_usable]).sum() >= _ACCOUNTED_FOR * len(times):
        return  # hardly anyone is still at risk by then
    within_reach = np.sort(times[chances >= 2 * _LEAST_FOLLOWED])[: -ENOUGH_TO_DESCRIBE or None]
    example = f", such as {float(f'{within_reach[-1]:.2g}'):g}" if len(within_reach) >= SMALLEST_GROUP else ""
    raise InputError(
        f"Too few patients were followed for {target.horizon:g} {target.time_unit}: that takes {ENOUGH_TO_DESCRIBE}, "
        f"and a tenth of those without the event. Check the unit of '{target.time}', or choose a shorter "
        f"'target.horizon'{example}."
    )

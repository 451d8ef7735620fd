"""The latest patients, some of whose outcomes are not yet known.

Deaths often come sooner than discharges, so those of them whose outcome is known are no fair sample.
"""

import numpy as np
from scipy import special

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.stats import Floats, Integers, Mask, Patients

_SURPRISE = 12.0  # a log likelihood ratio; the best of all starts seldom reaches 7 by chance
_LEAST_PENDING = 0.1  # of the very latest patients
_EXPECTED_EVENTS = 20  # even at half the earlier rate, none comes in under one table in 20,000
_RISE = 1.5  # from the start of the stretch to its end


def find_pending_stretch(times: Floats, is_unknown: Mask, sites: Integers) -> Mask:
    """The rows from the time at which unknown outcomes begin to mount, overall or at one site."""
    is_pending = np.zeros(len(times), dtype=bool)
    n_unknown = np.bincount(sites, is_unknown)
    n_known = np.bincount(sites, ~is_unknown)
    is_usable = ~np.isnan(times) & (n_known[sites] > 0)
    is_pending |= times >= _start_of_stretch(times[is_usable], is_unknown[is_usable])
    # Each site's extract may have been made on a day of its own.
    for site in np.flatnonzero(n_unknown >= SMALLEST_GROUP):
        here = is_usable & (sites == site)
        is_pending |= here & (times >= _start_of_stretch(times[here], is_unknown[here]))
    return is_pending


def find_stretch_without_events(times: Floats, outcomes: Floats, sites: Integers, patients: Patients) -> Mask:
    """The rows after the last event, overall or at one site, if many more would have come. Their report is late."""
    is_usable = ~np.isnan(times) & ~np.isnan(outcomes)
    is_unreported = np.zeros(len(times), dtype=bool)
    with_events = np.flatnonzero(np.bincount(sites, outcomes == 1) >= _EXPECTED_EVENTS / 2)
    for rows in (is_usable, *(is_usable & (sites == site) for site in with_events)):
        has_event = rows & (outcomes == 1)
        is_after = rows & (times > times[has_event].max(initial=-np.inf))
        rate = patients.count(has_event) / max(patients.count(rows & ~is_after), 1)
        if rate * patients.count(is_after) >= _EXPECTED_EVENTS:
            is_unreported |= is_after
    return is_unreported


def _start_of_stretch(times: Floats, is_unknown: Mask) -> float:
    order = np.argsort(times, kind="stable")
    times, is_unknown = times[order], is_unknown[order]
    start, surprise = _likeliest_rise(times, is_unknown)
    if surprise < _SURPRISE:
        return np.inf
    stretch = is_unknown[start:]
    earlier = stretch[: len(stretch) // 2 + 1].mean()
    latest = stretch[-len(stretch) // 4 :].mean()
    # A site that joined late and loses some outcomes gives a step. Pending outcomes give a slope.
    if latest < min(0.5, max(_LEAST_PENDING, _RISE * earlier)):
        return np.inf
    # The slope has a foot, of the few who stay longest.
    foot, surprise = _likeliest_rise(times[:start], is_unknown[:start])
    is_foot = surprise > _SURPRISE / 2 and start - foot <= 2 * len(stretch)
    return float(times[foot if is_foot else start])


def _likeliest_rise(times: Floats, is_unknown: Mask) -> tuple[int, float]:
    """The row from which more outcomes are unknown than before it, and the log likelihood ratio for that."""
    starts = np.flatnonzero(np.diff(times) > 0) + 1
    if is_unknown.sum() < SMALLEST_GROUP or not len(starts):
        return 0, 0.0
    before = np.cumsum(is_unknown.astype(np.intp))[starts - 1]
    after, n_after = is_unknown.sum() - before, len(times) - starts
    gains = _fit(before, starts) + _fit(after, n_after) - _fit(int(is_unknown.sum()), len(times))
    gains = np.where(after / n_after > before / starts, gains, 0)
    return int(starts[gains.argmax()]), float(gains.max())


def _fit(n_unknown: Integers | int, n_rows: Integers | int) -> Floats:
    share = np.divide(n_unknown, n_rows)
    return np.asarray(-np.multiply(n_rows, special.entr(share) + special.entr(1 - share)))

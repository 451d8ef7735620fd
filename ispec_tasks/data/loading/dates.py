"""Dates that parse, but cannot be what they seem."""

import time

import numpy as np

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, SMALLEST_GROUP
from ispec_tasks.data.reading import DAY, may_be_placeholders
from ispec_tasks.stats import Floats, Mask

_FAR = 365 * DAY  # a placeholder lies at least this far from the stay
_FEW = 0.01  # of the rows; more beyond a pause are a second wave of patients, and no slip
_LONG_PAUSE = 20  # times the usual time between two rows
_SHIFTED = 10 * 365 * DAY  # ahead of today


def is_placeholder(seconds: Floats, beside: Floats | float) -> Mask:
    """`beside` is when the stays were, since data whose times are hidden may really start on such a day."""
    found: Mask = np.abs(seconds - beside) > _FAR
    found[found] = may_be_placeholders(seconds[found])
    return found


def find_placeholders(seconds: Floats) -> Mask:
    """Such days, where they lie far from all other dates."""
    real = seconds[np.isfinite(seconds) & ~may_be_placeholders(seconds)]
    return is_placeholder(seconds, np.clip(seconds, real.min(), real.max()) if len(real) else seconds)


def find_strays(seconds: Floats) -> Mask:
    """Dates that lie over a year before or after all but a few others, as a mistyped year does."""
    is_late = seconds > latest_believable(seconds, pause=_FAR)
    is_early = -seconds > latest_believable(-seconds, pause=_FAR)
    is_to_come = seconds > time.time() + _FAR
    return np.asarray(is_late | is_early | (is_to_come & (is_to_come.mean() < 0.1)))


def latest_believable(seconds: Floats, pause: float = 7 * DAY) -> float:
    """The latest time, but for a few that follow the rest after a pause which the rest give no reason to expect."""
    ordered = np.sort(seconds[np.isfinite(seconds)])
    if len(ordered) < 2 * ENOUGH_TO_DESCRIBE:
        return float(ordered.max(initial=-np.inf))
    n_few = max(SMALLEST_GROUP - 1, int(_FEW * len(ordered)))
    rest, last = ordered[:-n_few], ordered[-n_few - 1 :]
    recent = rest[-max(ENOUGH_TO_DESCRIBE, len(rest) // 20) :]
    steps = np.diff(np.unique(rest))  # a month or a year, if the dates are whole periods
    expected = max(pause, _LONG_PAUSE * np.ptp(recent) / len(recent), 2 * np.median(steps) if len(steps) else _FAR)
    pauses = np.flatnonzero(np.diff(last) > expected)
    return float(last[pauses[0] if len(pauses) else -1])


def are_shifted(seconds: Floats) -> bool:
    """For privacy, each patient's dates may be moved far into the future, by an amount of her own."""
    known = seconds[np.isfinite(seconds)]
    return len(known) > 0 and bool(np.median(known) > time.time() + _SHIFTED)

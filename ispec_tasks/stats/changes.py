"""Has a series changed? The question may be asked after every period, for ever, at one risk of a false alarm.

Each look compares the latest few periods with all before them. The looks share the risk between them, the later ones
getting ever less [Lan 1983], so the answer up to a period does not depend on how many follow.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ispec_tasks.stats.arrays import Floats

_WINDOWS = (1, 2, 3, 6, 12)  # periods
_HALF_SPENT = 18  # looks
_TO_SETTLE = 2  # further periods, which say better when it began


class Change(NamedTuple):
    began: int
    seen: int
    size: float


def find_change(
    values: Floats, precisions: Floats, risk: float, least: float, *, only_falls: bool = False
) -> Change | None:
    """The first that is shown, and is at least so large. A period without a value has a precision of 0."""
    sums, weights = (np.concatenate([[0.0], np.cumsum(terms)]) for terms in (values * precisions, precisions))

    def compare(start: int, end: int) -> tuple[float, float]:
        before = weights[start]
        after = weights[end] - weights[start]
        if min(before, after) <= 0:
            return 0.0, 0.0
        size = (sums[end] - sums[start]) / after - sums[start] / before
        score = size / np.sqrt(1 / before + 1 / after)
        return float(size), float(-score if only_falls else abs(score))

    for end in range(2, len(values) + 1):
        starts = [end - window for window in _WINDOWS if window < end]
        spent = risk * _HALF_SPENT / ((end - 2 + _HALF_SPENT) * (end - 1 + _HALF_SPENT))
        bar = -special.ndtri(spent / len(starts) / (1 if only_falls else 2))
        if any(score > bar and abs(size) >= least for size, score in (compare(start, end) for start in starts)):
            later = min(end + _TO_SETTLE, len(values))
            began = max(range(1, end), key=lambda start: compare(start, end)[1] + compare(start, later)[1])
            return Change(began, end - 1, compare(began, end)[0])
    return None

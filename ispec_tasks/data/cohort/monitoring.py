"""Rows that are repeated predictions during stays, as a ward meets them: by patient, and with snoozing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ispec_tasks.stats import Floats, Integers, Mask

_ROUNDING = 1e-6  # in hours, so that an alert exactly at the end of a snooze is raised


@dataclass(frozen=True, repr=False, eq=False)
class Monitoring:
    """One entry for each row."""

    stays: Integers
    hours: Floats  # the time of the prediction
    hours_covered: Floats  # until the next prediction, the onset or the discharge
    hours_to_onset: Floats | None = None  # NaN for a stay with none. None if the study has labels and no onsets
    snooze_hours: float = 0

    @classmethod
    def of(cls, stays: Integers, hours: Floats, ends: Floats, onsets: Floats | None, snooze_hours: float) -> Monitoring:
        """A stay's last prediction covers the usual interval, unless the stay `ends` before that."""
        order = np.lexsort([hours, stays])
        intervals = np.where(np.diff(stays[order]) == 0, np.diff(hours[order]), np.nan)
        usual = np.nanmedian(intervals) if np.isfinite(intervals).any() else np.nan
        to_next = np.empty(len(hours))
        to_next[order] = np.nan_to_num(np.append(intervals, np.nan), nan=usual)
        covered = np.nan_to_num(np.fmin(to_next, ends - hours)).clip(min=0)
        return cls(stays, hours, covered, None if onsets is None else onsets - hours, snooze_hours)

    def take(self, rows: Mask | Integers) -> Monitoring:
        to_onset = None if self.hours_to_onset is None else self.hours_to_onset[rows]
        taken = {name: getattr(self, name)[rows] for name in ("stays", "hours", "hours_covered")}
        return replace(self, **taken, hours_to_onset=to_onset)

    @property
    def patient_days(self) -> float:
        return float(self.hours_covered.sum()) / 24

    @cached_property
    def _in_order(self) -> Integers:
        return np.lexsort([self.hours, self.stays])

    def raised(self, is_flagged: Mask) -> Mask:
        """The alerts that staff see. After one, that stay raises no other for `snooze_hours`.

        >>> hours = np.arange(6.0)
        >>> Monitoring(np.zeros(6, int), hours, np.ones(6), snooze_hours=3).raised(hours > 0).nonzero()[0].tolist()
        [1, 4]
        """
        if not self.snooze_hours:
            return is_flagged
        flagged = self._in_order[is_flagged[self._in_order]]
        stays = self.stays[flagged]
        moments = stays + 1j * self.hours[flagged]  # NumPy orders these by stay and then by time
        after_snooze = np.searchsorted(moments, moments + 1j * (self.snooze_hours - _ROUNDING))
        is_raised = np.zeros(len(is_flagged), dtype=bool)
        # All stays advance together, from their first alert to the next that is not snoozed.
        current = np.flatnonzero(np.diff(stays, prepend=-1))
        while len(current):
            is_raised[flagged[current]] = True
            following = after_snooze[current]
            current = following[np.append(stays, -1)[following] == stays[current]]
        return is_raised

"""The one check of what may be written down: a figure or a label must rest on several patients, not on several rows.

Models, reports and trackers hold only aggregates. Whatever makes one asks here first.

>>> patients = Patients(np.array([0, 0, 0, 0, 0, 0, 1, 2, 3, 4]))
>>> patients.hide(np.arange(10) < 6), patients.hide(np.arange(10) >= 5)
(False, True)
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.common import min_patients
from ispec_tasks.stats.arrays import Floats, Integers, Mask

_TO_FIND_THE_USUAL = 99  # patients; a value that nearly all share is the median of any so many
_QUICK_LOOK = 24  # rows, which nearly always hold six values of a measurement
_OVERHANG = 0.25  # of the range that is left without the few most extreme patients


class Patients:
    """Which rows belong to one person."""

    def __init__(self, codes: Integers) -> None:
        is_numbered = np.array_equal(codes, np.arange(len(codes)))
        self.codes: Integers = np.asarray(codes) if is_numbered else pd.factorize(codes)[0]  # from 0, as they appear
        self.n_patients = int(self.codes.max(initial=-1)) + 1
        self.repeat = self.n_patients < len(self.codes)

    @classmethod
    def of(cls, codes: Integers | None, n_rows: int) -> Patients:
        """Where nobody has said who is who, each row is taken for a patient."""
        return cls(np.arange(n_rows) if codes is None else codes)

    def count(self, rows: Mask | Integers) -> int:
        codes = self.codes[rows]
        return len(pd.unique(codes)) if self.repeat else len(codes)

    def count_by(self, groups: Integers, n_groups: int, rows: Mask | None = None) -> Integers:
        """The patients in each group. A row of group -1 is in none."""
        counted = groups >= 0 if rows is None else rows & (groups >= 0)
        members = groups[counted].astype(np.int64)
        if self.repeat:
            members = pd.unique(members * self.n_patients + self.codes[counted]) // self.n_patients
        return np.bincount(members, minlength=n_groups)

    def hide(self, rows: Mask | Integers) -> bool:
        """Whether these rows' patients are enough to hide each other."""
        return self.count(rows) >= min_patients()

    def hide_by(self, groups: Integers, n_groups: int, rows: Mask | None = None) -> Mask:
        return self.count_by(groups, n_groups, rows) >= min_patients()

    def hide_mean_by(self, values: Floats, groups: Integers, n_groups: int) -> Mask:
        """Where a mean may be told. That of a column which is zero but for one patient would give their value."""
        if n_groups == 1 and self._is_plainly_varied(values):
            return np.ones(1, dtype=bool)
        is_known = ~np.isnan(values)
        is_hidden = self.hide_by(groups, n_groups, is_known)
        for end, start in ((np.minimum, np.inf), (np.maximum, -np.inf)):
            ends = np.full(n_groups, start)
            end.at(ends, groups, np.where(is_known, values, start))
            stand_out = self.count_by(groups, n_groups, is_known & (values != ends[groups]))
            is_hidden &= (stand_out == 0) | (stand_out >= min_patients())
        return is_hidden

    def _is_plainly_varied(self, values: Floats) -> bool:
        """A quick look at the first few rows settles the usual case: whatever the value, enough others differ."""
        first = dict(zip(self.codes[:_QUICK_LOOK].tolist(), values[:_QUICK_LOOK].tolist(), strict=True))
        return len({value for value in first.values() if value == value}) > min_patients()

    def usual(self, values: Floats) -> float:
        """The value that nearly all patients share, if there is one. Otherwise it is just a central one."""
        known = self.one_row_each(~np.isnan(values))
        spread_out = values[known[:: max(1, len(known) // _TO_FIND_THE_USUAL)]]
        return float(np.sort(spread_out)[len(spread_out) // 2]) if len(known) else np.nan

    def without_exceptions(self, values: Floats) -> Floats:
        """A column that only a few patients have is emptied, and one in which only a few differ is made constant."""
        if self._is_plainly_varied(values):
            return values
        is_known = ~np.isnan(values)
        if not self.hide(is_known):
            return np.full(len(values), np.nan)
        usual = self.usual(values)
        differs = is_known & (values != usual)
        if differs.any() and not self.hide(differs):
            return np.where(differs, usual, values) if self.hide(is_known & ~differs) else np.full(len(values), np.nan)
        return values

    def without_extremes(self, values: Floats) -> Floats:
        """Values that lie far beyond everyone else's are winsorised, for a learner that would keep a trace of them."""
        lowest, highest = self.extremes(values)
        margin = _OVERHANG * (highest - lowest)
        return np.clip(values, lowest - margin, highest + margin) if margin >= 0 else values

    def extremes(self, values: Floats) -> tuple[float, float]:
        """The lowest and highest values that several patients reach. They are NaN if the patients are too few."""
        if not self.hide(is_known := ~np.isnan(values)):
            return np.nan, np.nan
        ends = []
        for signed in (values, -values):
            known = signed[is_known]
            if self.repeat:
                known = pd.Series(known).groupby(self.codes[is_known]).min().to_numpy()
            ends.append(float(np.partition(known, min_patients() - 1)[min_patients() - 1]))
        return ends[0], -ends[1]

    def one_row_each(self, rows: Mask | None = None) -> Integers:
        """Positions, in order. The row is drawn at random, since a first stay is not a typical one."""
        if not self.repeat:
            return np.arange(len(self.codes)) if rows is None else np.flatnonzero(rows)
        order = self._shuffled if rows is None else self._shuffled[rows[self._shuffled]]
        chosen = np.full(self.n_patients, -1)
        chosen[self.codes[order]] = order
        return np.sort(chosen[chosen >= 0])

    @cached_property
    def _shuffled(self) -> Integers:
        return np.random.default_rng(0).permutation(len(self.codes))

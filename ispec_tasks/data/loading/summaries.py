"""One value a stay from its readings: a summary of the window, else the last observation carried forward."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.data.loading.saps import SAPS
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import Feature

ROUNDING = 1e-9  # in hours, so that a reading of exactly the maximum age still counts
_LEAST_SPREAD = 0.5  # of a trend's times, in hours squared: that of two readings an hour apart. Closer ones show noise


@dataclass(frozen=True, repr=False)
class Readings:
    """Those before the window have negative hours. One with no number, such as a diagnosis, is NaN and only counts."""

    stays: Integers
    hours: Floats
    values: Floats

    @classmethod
    def concatenate(cls, parts: Sequence[Readings]) -> Readings:
        if len(parts) == 1:
            return parts[0]
        stays = np.concatenate([np.zeros(0, np.int32), *(part.stays for part in parts)])
        hours = np.concatenate([[], *(part.hours for part in parts)])
        values = np.concatenate([[], *(part.values for part in parts)])
        return cls(stays, hours, values)

    def __len__(self) -> int:
        return len(self.stays)

    def take(self, rows: Integers) -> Readings:
        return Readings(self.stays.take(rows), self.hours.take(rows), self.values.take(rows))

    def where(self, is_kept: Mask) -> Readings:
        return self if is_kept.all() else self.take(np.flatnonzero(is_kept))

    def in_order(self, *, keep_repeats: bool = False) -> Readings:
        """By stay, time and value, with exact repeats counted once. No result then depends on the file's order."""
        if len(self) == 0:
            return self
        # One sort on a combined key is several times quicker than sorting on each key in turn.
        order, is_tied = _rough_order(self.stays * (np.ptp(self.hours) + 1) + self.hours)
        tied = np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied))
        members = order[tied]
        order[tied] = members[np.lexsort((self.values[members], self.hours[members], self.stays[members]))]
        if keep_repeats:
            return self.take(order)
        pairs = np.flatnonzero(is_tied)
        one, other = self.take(order[pairs]), self.take(order[pairs + 1])
        is_repeat = (one.stays == other.stays) & (one.hours == other.hours)
        is_repeat &= np.isclose(one.values, other.values, rtol=0, atol=0, equal_nan=True)
        return self.take(np.delete(order, pairs[is_repeat]))


def _rough_order(keys: Floats) -> tuple[Integers, Mask]:
    """The order of the keys after rounding, and whether each then ties with the next.

    Sorting integers that carry their position in their low bits stays quick when `argsort` outgrows the cache.
    """
    position_bits = len(keys).bit_length()
    scale = 2.0 ** (62 - position_bits) / (np.ptp(keys) + 1)
    packed = ((keys - keys.min()) * scale).astype(np.int64) << position_bits
    packed |= np.arange(len(keys))
    packed.sort()
    return packed & (2**position_bits - 1), np.diff(packed >> position_bits) == 0


class Window:
    """Readings in order, taken apart once for all their summaries."""

    def __init__(self, readings: Readings, n_stays: int) -> None:
        is_inside, is_number = readings.hours >= 0, ~np.isnan(readings.values)
        self.counts = np.bincount(readings.stays, is_inside, minlength=n_stays).astype(float)
        self._inside = readings.where(is_inside & is_number)
        self._starts = np.flatnonzero(np.diff(self._inside.stays, prepend=-1))
        before = readings.where(~is_inside & is_number)
        is_last = np.diff(before.stays, append=-1) != 0
        self._earlier = np.full(n_stays, np.nan)
        self._earlier[before.stays[is_last]] = before.values[is_last]

    def summarise(self, feature: Feature) -> tuple[Floats, int]:
        """Each stay's value, and how many of them were carried forward."""
        if feature.summary == "count":
            return self.counts, 0
        rule = SAPS[feature.saps] if feature.summary == "worst" and feature.saps else None
        summary = rule.worst if rule else str(feature.summary)
        if rule and summary == "either":
            values = rule.worse_of(self._reduce("min"), self._reduce("max"))
        else:
            values = self._reduce(summary)
        # One earlier void is no day's urine output: carried forward, it would read as kidney failure.
        may_carry = summary not in ("sum", "trend") if feature.carry_forward is None else feature.carry_forward
        is_carried = may_carry & np.isnan(values) & ~np.isnan(self._earlier)
        return np.where(is_carried, self._earlier, values), int(is_carried.sum())

    def _reduce(self, summary: str) -> Floats:
        hours = self._inside.hours
        values = self._inside.values
        starts = self._starts
        sizes = np.diff(starts, append=len(values))
        if summary == "last":
            reduced = values[starts + sizes - 1]
        elif summary == "trend":
            hours = hours - np.repeat(np.add.reduceat(hours, starts) / sizes, sizes)
            values = values - np.repeat(values[starts], sizes)
            spread = np.maximum(np.add.reduceat(hours**2, starts), _LEAST_SPREAD)
            reduced = np.add.reduceat(hours * values, starts) / spread
        else:
            reduced = {"min": np.minimum, "max": np.maximum}.get(summary, np.add).reduceat(values, starts)
        result = np.full(len(self.counts), np.nan)
        result[self._inside.stays[starts]] = reduced / sizes if summary == "mean" else reduced
        return result


def pao2_over_fio2(pao2: Readings, fio2: Readings, max_age_hours: float) -> Readings:
    """Each PaO2 over the latest FiO2 at or before it. FiO2 may be a fraction or a percentage."""
    fractions = np.where(fio2.values > 1, fio2.values / 100, fio2.values)
    settings = Readings(fio2.stays, fio2.hours, fractions).where(fractions >= 0.21).in_order()
    left, right = (pd.DataFrame(vars(side)).sort_values("hours", kind="stable") for side in (pao2, settings))
    paired = pd.merge_asof(left, right, on="hours", by="stays", tolerance=max_age_hours + ROUNDING).dropna()
    ratios = paired["values_x"] / paired["values_y"]
    return Readings(paired["stays"].to_numpy(), paired["hours"].to_numpy(), ratios.to_numpy()).in_order()

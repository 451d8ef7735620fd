"""The readings that features are made from, and the channels that they are collected in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ispec_tasks.cohort.saps import SAPS
from ispec_tasks.cohort.validation import Limits
from ispec_tasks.common.regression import Floats, Integers, Mask
from ispec_tasks.study.schema import Feature, Study

__all__ = ["Channel", "Readings", "channels_of"]

_FIO2_RANGE = (0.21, 100.0)  # a fraction or a percentage


@dataclass(frozen=True)
class Channel:
    """Variables that are read and cleaned as one. Features that differ only in their summary share it."""

    sources: tuple[str, ...]
    limits: Limits


@dataclass(frozen=True, repr=False)
class Readings:
    """A NaN value is an event that has no value, such as a MEDS diagnosis code. Only counts use those."""

    stays: Integers
    hours: Floats
    values: Floats

    @classmethod
    def concatenate(cls, parts: Sequence[Readings]) -> Readings:
        parts = [cls(np.zeros(0, dtype=np.int32), np.zeros(0), np.zeros(0)), *parts]
        stays = np.concatenate([part.stays for part in parts])
        return cls(
            stays, np.concatenate([part.hours for part in parts]), np.concatenate([part.values for part in parts])
        )

    def __getitem__(self, rows: Mask | Integers) -> Readings:
        return Readings(self.stays[rows], self.hours[rows], self.values[rows])

    def __len__(self) -> int:
        return len(self.stays)

    def in_order(self) -> Readings:
        """By stay, time and value, with exact repeats counted once. No result then depends on the file's order."""
        # One sort on a combined key is several times quicker than sorting on each key in turn.
        span = np.ptp(self.hours) + 1 if len(self) else 1
        keys = self.stays * span + self.hours
        order = np.argsort(keys)
        is_tied = np.diff(keys[order]) == 0
        tied = np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied))[: len(self)]
        members = order[tied]
        order[tied] = members[np.lexsort((self.values[members], self.hours[members], self.stays[members]))]
        ordered = self[order]
        values = np.nan_to_num(ordered.values, nan=np.inf)
        is_repeat = is_tied & (np.diff(ordered.hours) == 0) & (values[1:] == values[:-1])
        return ordered[~np.append(False, is_repeat)[: len(self)]]


def channels_of(name: str, feature: Feature, study: Study) -> list[Channel]:
    """The feature's own channel, and for a PaO2/FiO2 ratio also that of FiO2."""
    missing = (*study.data.missing, *feature.missing)
    plausible = feature.range or (SAPS[feature.saps].plausible if feature.saps else None)
    own = Channel(feature.sources or (name,), Limits(missing, plausible))
    return [own, Channel(feature.fio2, Limits(missing, _FIO2_RANGE))] if feature.fio2 else [own]

"""The readings that features are made from, and the channels that they are collected in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ispec_tasks.data.loading.saps import SAPS
from ispec_tasks.data.reading import Conversion, Limits, label_key
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import Feature, Study

_FIO2_RANGE = (0.21, 100.0)  # a fraction or a percentage
_AS_IT_IS = Conversion()


@dataclass(frozen=True)
class Channel:
    """A variable, and how it is cleaned. Features that differ only in their summary share it."""

    source: str
    limits: Limits
    accepts_text: bool = False  # a count needs no number
    as_labels: bool = False  # the text itself is the result
    conversion: Conversion = _AS_IT_IS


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

    def __getitem__(self, rows: Mask | Integers | slice) -> Readings:
        return Readings(self.stays[rows], self.hours[rows], self.values[rows])

    def __len__(self) -> int:
        return len(self.stays)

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
            return self[order]
        pairs = np.flatnonzero(is_tied)
        is_repeat = self[order[pairs]].equals(self[order[pairs + 1]])
        return self[np.delete(order, pairs[is_repeat])]

    def equals(self, other: Readings) -> Mask:
        same_value = (self.values == other.values) | (np.isnan(self.values) & np.isnan(other.values))
        return np.asarray((self.stays == other.stays) & (self.hours == other.hours) & same_value)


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


@dataclass(frozen=True)
class FeatureChannels:
    own: tuple[Channel, ...]
    fio2: tuple[Channel, ...]  # for a PaO2/FiO2 ratio

    def __iter__(self) -> Iterator[Channel]:
        return iter((*self.own, *self.fio2))


def channels_of(name: str, feature: Feature, study: Study) -> FeatureChannels:
    missing = (*study.data.missing, *feature.missing)
    is_count = feature.summary == "count" and study.data.unreadable == "refuse"
    accepts_text = (is_count or feature.unreadable == "missing") and not feature.fio2
    own_limits, fio2_limits = Limits(missing, plausible_range(feature)), Limits(missing, _FIO2_RANGE)
    sources, as_labels = _each_once(feature.sources or [name]), feature.type == "category"
    conversion = Conversion.of(feature, name)
    if feature.summary == "count":  # a count has no unit
        conversion = replace(conversion, sources=())
    return FeatureChannels(
        own=tuple(Channel(source, own_limits, accepts_text, as_labels, conversion) for source in sources),
        fio2=tuple(Channel(source, fio2_limits) for source in _each_once(feature.fio2)),
    )


def plausible_range(feature: Feature) -> tuple[float, float] | None:
    """Of one reading."""
    return feature.range or (SAPS[feature.saps].plausible if feature.saps else None)


def _each_once(names: Sequence[str]) -> list[str]:
    return list({label_key(name): name for name in names}.values())


@dataclass(frozen=True, repr=False)
class Collected:
    readings: Readings
    implausible: Integers  # the stay of each reading that was dropped for that reason
    labels: tuple[str, ...] = ()  # for text results, sorted; each value is then a position among them

    @classmethod
    def concatenate(cls, parts: Sequence[Collected]) -> Collected:
        implausible = np.concatenate([np.zeros(0, dtype=np.int32), *(part.implausible for part in parts)])
        labels = sorted({label for part in parts for label in part.labels})
        return cls(Readings.concatenate([part._recoded(labels) for part in parts]), implausible, tuple(labels))

    def _recoded(self, labels: Sequence[str]) -> Readings:
        if not self.labels:
            return self.readings
        positions = pd.Index(labels).get_indexer(self.labels).astype(float)
        return replace(self.readings, values=positions[self.readings.values.astype(np.intp)])

"""The splits as objects, until their callers ask `Groups` for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ispec_tasks.stats.arrays import Floats, Integers, Mask
from ispec_tasks.stats.splits import Groups, Split


class Splitter(Protocol):
    def split(self, groups: Groups) -> list[Split]: ...


@dataclass(frozen=True)
class LeaveSitesOut:
    max_folds: int

    def split(self, groups: Groups) -> list[Split]:
        return groups.site_folds(self.max_folds)

    def assign(self, sites: Integers) -> list[list[int]]:
        splits = self.split(Groups(np.arange(len(sites)), sites, sites))
        return [np.unique(sites[split.test]).tolist() for split in splits]


@dataclass(frozen=True, eq=False)
class ForwardInTime:
    times: Floats
    known_at: Floats
    moments: Sequence[float]

    def split(self, groups: Groups) -> list[Split]:
        return [groups.forward_from(moment, self.times, self.known_at) for moment in self.moments]


@dataclass(frozen=True)
class PatientFolds:
    n_folds: int
    seed: int

    def split(self, groups: Groups) -> list[Split]:
        return groups.patient_folds(self.n_folds, self.seed)


@dataclass(frozen=True, eq=False)
class RandomHoldout:
    share: float
    rng: np.random.Generator
    barred: Mask | None = None

    def split(self, groups: Groups) -> list[Split]:
        return [groups.testing(groups.draw(self.share, self.rng, self.barred))]


@dataclass(frozen=True, eq=False)
class KeyedHoldout:
    share: float
    draws: Floats

    def split(self, groups: Groups) -> list[Split]:
        return [groups.testing(self.draws < self.share)]

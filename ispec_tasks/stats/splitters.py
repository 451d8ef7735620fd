"""Every way to set rows aside. None puts a patient on both sides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ispec_tasks.stats.regression import Floats, Integers, Mask


@dataclass(frozen=True, repr=False, eq=False)
class Groups:
    """All that a splitter knows of each row."""

    patients: Integers
    sites: Integers
    classes: Integers  # of the outcome; all 0 if it has none

    @cached_property
    def by_patient(self) -> tuple[Integers, Integers]:
        """Each patient's first row, and each row's patient, counted from 0."""
        _, firsts, patients = np.unique(self.patients, return_index=True, return_inverse=True)
        return firsts, patients

    def testing(self, rows: Mask) -> Split:
        """A patient with any of these rows trains nothing."""
        patients = self.by_patient[1]
        return Split(np.bincount(patients, rows)[patients] == 0, rows)


@dataclass(frozen=True, repr=False, eq=False)
class Split:
    train: Mask
    test: Mask


class Splitter(Protocol):
    def split(self, groups: Groups) -> list[Split]:
        """Empty if the rows cannot be split in this way."""


@dataclass(frozen=True)
class LeaveSitesOut:
    """One site a fold while they are few. Otherwise the largest go first, each into the lightest fold."""

    max_folds: int

    def split(self, groups: Groups) -> list[Split]:
        return [groups.testing(np.isin(groups.sites, sites)) for sites in self.assign(groups.sites)]

    def assign(self, sites: Integers) -> list[list[int]]:
        rows = np.bincount(sites)
        n_folds = min(self.max_folds, int(np.count_nonzero(rows)))
        if n_folds < 2:
            return []
        folds: list[list[int]] = [[] for _ in range(n_folds)]
        for site in np.argsort(-rows, kind="stable")[: np.count_nonzero(rows)].tolist():
            min(folds, key=lambda fold: rows[fold].sum()).append(site)
        return folds


@dataclass(frozen=True, eq=False)
class ForwardInTime:
    """At each of some moments, the outcomes known by then train, and all later rows of other patients test.

    A patient who returns leaves the test and not the training, since only the future says who will return.
    """

    times: Floats
    known_at: Floats
    moments: Sequence[float]

    def split(self, groups: Groups) -> list[Split]:
        patients, splits = groups.by_patient[1], []
        for moment in self.moments:
            train = (self.known_at <= moment) & (self.times < moment)
            splits.append(Split(train, (self.times >= moment) & (np.bincount(patients, train)[patients] == 0)))
        return splits


@dataclass(frozen=True)
class PatientFolds:
    """Stratified: each fold has its share of the outcomes."""

    n_folds: int
    seed: int

    def split(self, groups: Groups) -> list[Split]:
        firsts, patients = groups.by_patient
        n_folds = min(self.n_folds, len(firsts))
        if n_folds < 2:
            return []
        order = np.lexsort([np.random.default_rng(self.seed).random(len(firsts)), groups.classes[firsts]])
        folds = (np.argsort(order) % n_folds)[patients]
        return [Split(folds != fold, folds == fold) for fold in range(n_folds)]


@dataclass(frozen=True, eq=False)
class RandomHoldout:
    """A share of each site's patients with and without the outcome. No patient with a `barred` row is drawn."""

    share: float
    seed: int | Sequence[int] | np.random.Generator
    barred: Mask | None = None

    def split(self, groups: Groups) -> list[Split]:
        rng, (firsts, patients) = np.random.default_rng(self.seed), groups.by_patient
        strata = 2 * groups.sites[firsts] + groups.classes[firsts]
        sizes = np.bincount(strata)
        quotas = np.floor(self.share * sizes + rng.random(len(sizes)))  # rounds at random, so tiny sites take part
        is_barred = np.zeros(len(strata), dtype=bool) if self.barred is None else np.bincount(patients, self.barred) > 0
        order = np.argsort(2 * strata + is_barred + rng.random(len(strata)))
        ranks = np.empty(len(strata), dtype=np.intp)
        ranks[order] = np.arange(len(strata)) - (np.cumsum(sizes) - sizes)[strata[order]]
        is_drawn = ((ranks < quotas[strata]) & ~is_barred)[patients]
        return [Split(~is_drawn, is_drawn)]


@dataclass(frozen=True, eq=False)
class KeyedHoldout:
    """By a number from 0 to 1 that follows from each row's id, so a patient keeps a side however the data grow."""

    share: float
    draws: Floats

    def split(self, groups: Groups) -> list[Split]:
        return [groups.testing(self.draws < self.share)]

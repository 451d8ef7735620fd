"""Every way to set rows aside. None puts a patient on both sides."""

from dataclasses import dataclass

import numpy as np

from ispec_tasks.stats.arrays import Floats, Integers, Mask


@dataclass(frozen=True, repr=False, eq=False)
class Split:
    train: Mask
    test: Mask


class Groups:
    """Each row's patient, site and class of the outcome. A list of folds is empty if the rows cannot be split so."""

    def __init__(self, patients: Integers, sites: Integers, classes: Integers) -> None:
        _, self._first_rows, self.patients = np.unique(patients, return_index=True, return_inverse=True)
        self.sites, self.classes = sites, classes

    def testing(self, rows: Mask) -> Split:
        """A patient with any of these rows trains nothing."""
        return Split(~self._of_patients_in(rows), rows)

    def site_folds(self, max_folds: int) -> list[Split]:
        """One site a fold while they are few. Otherwise the largest go first, each into the lightest fold."""
        sizes = np.bincount(self.sites)
        n_sites = int(np.count_nonzero(sizes))
        folds: list[list[int]] = [[] for _ in range(min(max_folds, n_sites))]
        if len(folds) < 2:
            return []
        for site in np.argsort(-sizes, kind="stable")[:n_sites]:
            min(folds, key=lambda fold: sizes[fold].sum()).append(site)
        return [self.testing(np.isin(self.sites, fold)) for fold in folds]

    def patient_folds(self, n_folds: int, seed: int) -> list[Split]:
        """Stratified: each fold has its share of the outcomes."""
        classes = self.classes[self._first_rows]
        n_folds = min(n_folds, len(classes))
        if n_folds < 2:
            return []
        order = np.lexsort([np.random.default_rng(seed).random(len(classes)), classes])
        folds = (np.argsort(order) % n_folds)[self.patients]
        return [Split(folds != fold, folds == fold) for fold in range(n_folds)]

    def forward_from(self, moment: float, times: Floats, known_at: Floats) -> Split:
        """The outcomes known by then train, and all later rows of other patients test.

        A patient who returns leaves the test and not the training, since only the future says who will return.
        """
        train = (known_at <= moment) & (times < moment)
        return Split(train, (times >= moment) & ~self._of_patients_in(train))

    def draw(self, share: float, rng: np.random.Generator, barred: Mask | None = None) -> Mask:
        """A share of each site's patients with and without the outcome. No patient with a `barred` row is drawn."""
        strata = (2 * self.sites + self.classes)[self._first_rows]
        sizes = np.bincount(strata)
        quotas = np.floor(share * sizes + rng.random(len(sizes)))  # rounds at random, so tiny sites take part
        is_barred = np.zeros(len(strata), dtype=bool) if barred is None else np.bincount(self.patients, barred) > 0
        order = np.argsort(2 * strata + is_barred + rng.random(len(strata)))
        ranks = np.argsort(order) - (np.cumsum(sizes) - sizes)[strata]
        return np.asarray(((ranks < quotas[strata]) & ~is_barred)[self.patients])

    def _of_patients_in(self, rows: Mask) -> Mask:
        return np.bincount(self.patients, rows)[self.patients] > 0

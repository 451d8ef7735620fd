"""Ask each question of the sites that record all its variables, and of no others.

Where no site does, the answer is that nothing separates the pair: an edge too many costs accuracy, but one too few
could make a model seem stable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ispec_tasks.common import listed
from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph.discovery.independence.gaussian_tests import SiteAwareTest
from ispec_tasks.graph.discovery.independence.interface import IndependenceTest
from ispec_tasks.graph.discovery.independence.moments import measure_moments
from ispec_tasks.stats import Floats, Integers, Mask

# Sites that record the same variables are a group, and each set of groups needs a test of its own. If those could be
# too many, the smallest groups join the one most like them. Edges are still confirmed on exactly the right rows.
_MOST_GROUPS, _MOST_KINDS_OF_VARIABLE, _BITS = 6, 8, 62
_UNANSWERED = math.log(1e-300)


class RecordingSitesTest(IndependenceTest):
    """`make` gives a test of some of the rows, of which only the quick answers are used."""

    lacks_sites = True

    def __init__(
        self,
        whole: IndependenceTest,
        data: EncodedCohort,
        make: Callable[[EncodedCohort], IndependenceTest],
        alpha: float,
    ) -> None:
        super().__init__(whole.names, whole.site_name)
        self.notes, self.max_sets, self.max_sets_if_strong = whole.notes, whole.max_sets, whole.max_sets_if_strong
        self._whole, self._data, self._make, self._log_alpha = whole, data, make, math.log(alpha)
        self._records = np.array([data.sites_recording([name]) for name in self.names])
        self._group_of_site, by_group = _group_sites(self._records, np.bincount(data.site_codes))
        self._groups_of = by_group @ (1 << np.arange(by_group.shape[1]))  # for each variable, as bits
        self._tests = {(1 << by_group.shape[1]) - 1: whole}
        self.notes += self._describe()

    def log_p_values(self, x: Integers, y: Integers, given: Integers) -> Floats:
        of_pair = self._groups_of[x] & self._groups_of[y]
        groups = of_pair & np.bitwise_and.reduce(self._groups_of[given], axis=1)
        answers = np.full(len(x), _UNANSWERED)
        for bits in np.unique(groups[groups > 0]).tolist():
            test, rows = self._test_of(bits), np.flatnonzero(groups == bits)
            answers[rows] = test.log_p_values(x[rows], y[rows], given[rows])
            # A difference that these sites do not show to begin with is not explained by what is given.
            rows = rows[(x[rows] == self.site) & (of_pair[rows] != bits) & (answers[rows] > self._log_alpha)]
            if len(rows):
                is_unseen = test.log_p_values(x[rows], y[rows], given[rows, :0]) > self._log_alpha
                answers[rows[is_unseen]] = _UNANSWERED
        return answers

    def confirm_site_edge(self, variable: int, given: Sequence[int]) -> float | None:
        sites = self._records[[variable, *given]].all(axis=0)
        if (sites == self._records.any(axis=0)).all():
            return self._whole.confirm_site_edge(variable, given)
        if sites.sum() < 2:  # with what is given, a value that neither removes an edge nor restores one
            return self._log_alpha if self._records[variable].sum() > 1 else 0.0
        if (found := self._on_rows([variable, *given])) is None:
            return None
        test, (own, *others) = found
        is_narrower = (sites != self._records[variable]).any()
        if is_narrower and (test.confirm_site_edge(own, []) or 0.0) > self._log_alpha:
            return min(test.confirm_site_edge(own, others) or 0.0, self._log_alpha)
        return test.confirm_site_edge(own, others)

    def confirm_pair(self, x: int, y: int, given: Sequence[int]) -> float | None:
        sites = self._records[[x, y, *given]].all(axis=0)
        if (sites == self._records.any(axis=0)).all():
            return self._whole.confirm_pair(x, y, given)
        if not sites.any() or (found := self._on_rows([x, y, *given])) is None:
            return None
        test, (first, second, *others) = found
        confirmed = test.confirm_pair(first, second, others)
        if confirmed is None:
            return float(test.log_p_values(np.array([first]), np.array([second]), np.array([others], np.intp))[0])
        return confirmed

    def _on_rows(self, variables: Sequence[int]) -> tuple[IndependenceTest, list[int]] | None:
        """A test of exactly the sites that record these, and their positions in it."""
        if not isinstance(self._whole, SiteAwareTest):
            return None
        names = [self.names[variable] for variable in variables]
        data = self._data.where_recorded(names)
        test = SiteAwareTest(data, measure_moments(data))
        return test, [test.names.index(name) for name in names]

    def _test_of(self, bits: int) -> IndependenceTest:
        if bits not in self._tests:
            rows = ((bits >> self._group_of_site) & 1 == 1)[self._data.site_codes]
            self._tests[bits] = self._make(replace(self._data.take(rows), absent={}))
        return self._tests[bits]

    def _describe(self) -> list[str]:
        partly = {name: self._data.sites_recording([name]) for name in sorted(self._data.absent)}
        notes = [f"{listed(partly)}: not recorded at every site, so only the other sites inform their edges."]
        if apart := [f"{a} – {b}" for a, b in combinations(partly, 2) if not (partly[a] & partly[b]).any()]:
            notes.append(
                f"The graph cannot tell whether these are linked, since they are never recorded together: "
                f"{listed(apart, most=6)}. Each pair is left joined, which assumes nothing."
            )
        if alone := [name for name, sites in partly.items() if sites.sum() == 1]:
            notes.append(f"{listed(alone)}: recorded at one site, so the graph cannot tell whether they shift.")
        return notes


def _group_sites(records: Mask, rows: Integers) -> tuple[Integers, Mask]:
    """Each site's group, and for each variable the groups in which most rows are from sites that record it."""
    records = records[:, : len(rows)]
    patterns, of_site = np.unique(records.T, axis=0, return_inverse=True)
    sizes = np.bincount(of_site, rows)
    n_groups = _BITS if len(np.unique(records, axis=0)) <= _MOST_KINDS_OF_VARIABLE else _MOST_GROUPS
    largest = patterns[np.argsort(-sizes, kind="stable")[: min(n_groups, np.count_nonzero(sizes))]]
    groups = (records.T[:, None] != largest).sum(axis=2).argmin(axis=1)
    rows_by_group = (groups[:, None] == np.arange(len(largest))) * rows[:, None]
    shares = records @ rows_by_group / rows_by_group.sum(axis=0)
    return groups, shares >= np.minimum(shares.max(axis=1, keepdims=True), 0.5)

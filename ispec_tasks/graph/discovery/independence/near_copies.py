"""Columns that nearly copy one another, such as one measurement in two units.

Each explains the other away, so both would lose every edge, the site's too. The copy of a mutable variable would
then pass for stable. Where a column is independent of something given its copy, and the copy is too given the
column, neither finding counts: the question is asked again without the copy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ispec_tasks.common import listed
from ispec_tasks.graph.discovery.independence.interface import IndependenceTest
from ispec_tasks.graph.discovery.independence.moments import DEGENERATE, Moments
from ispec_tasks.graph.discovery.independence.p_values import BEYOND_CHANCE
from ispec_tasks.stats import Floats, Integers, Mask

_SHARED_VARIANCE = 0.9  # with less, enough of each is left to keep its edges


def find_near_copies(moments: Moments, nodes: Sequence[str]) -> list[tuple[str, str]]:
    """Pairs with a high canonical correlation within sites, which for categories may lie in a single level."""
    whitener = np.zeros_like(moments.within)
    columns = {name: moments.columns_of([moments.names.index(name)]) for name in nodes}
    spreads = np.maximum(moments.within.diagonal(), DEGENERATE)
    np.fill_diagonal(whitener, (spreads > DEGENERATE) / np.sqrt(spreads))
    for own in (own for own in columns.values() if len(own) > 1):
        variances, directions = np.linalg.eigh(moments.within[np.ix_(own, own)])
        whitener[np.ix_(own, own)] = directions * (variances > DEGENERATE) / np.sqrt(np.maximum(variances, DEGENERATE))
    correlations = whitener.T @ moments.within @ whitener
    owners = np.repeat(np.eye(len(moments.names)), moments.widths, axis=1)
    at_most = owners @ correlations**2 @ owners.T  # rules out nearly all pairs at once
    position = {name: i for i, name in enumerate(moments.names)}
    return [
        (a, b)
        for a, b in combinations(nodes, 2)
        if at_most[position[a], position[b]] >= _SHARED_VARIANCE
        and np.linalg.norm(correlations[np.ix_(columns[a], columns[b])], 2) ** 2 >= _SHARED_VARIANCE
    ]


class UnmaskedTest(IndependenceTest):
    sees_masked_edges = True

    def __init__(self, test: IndependenceTest, pairs: Sequence[tuple[str, str]], alpha: float) -> None:
        super().__init__(test.names, test.site_name)
        self._test, self._log_alpha = test, math.log(alpha)
        self.notes, self.max_sets, self.max_sets_if_strong = test.notes, test.max_sets, test.max_sets_if_strong
        self.lacks_sites = test.lacks_sites
        self._are_copies: Mask = np.zeros((len(self.names),) * 2, dtype=bool)
        for pair in pairs:
            a, b = map(self.names.index, pair)
            self._are_copies[a, b] = self._are_copies[b, a] = True
        self._masking: set[tuple[int, ...]] = set()

    def log_p_values(self, x: Integers, y: Integers, given: Integers) -> Floats:
        log_p = self._test.log_p_values(x, y, given)
        is_open = log_p > self._log_alpha
        for end, slot, rows in self._copies_given(x, y, given, is_open):
            swapped = np.column_stack([x[rows], y[rows], given[rows]])
            swapped[:, [end, 2 + slot]] = swapped[:, [2 + slot, end]]
            is_mutual = self._test.log_p_values(swapped[:, 0], swapped[:, 1], swapped[:, 2:]) > self._log_alpha
            if len(masked := rows[is_mutual]):
                log_p[masked] = self.log_p_values(x[masked], y[masked], np.delete(given[masked], slot, axis=1))
                is_open[masked] = False
                blatant = swapped[is_mutual][log_p[masked] < BEYOND_CHANCE]  # the others are not worth a note
                self._masking.update(tuple(sorted(pair)) for pair in blatant[:, [end, 2 + slot]].tolist())
        return log_p

    def _copies_given(
        self, x: Integers, y: Integers, given: Integers, is_open: Mask
    ) -> Iterator[tuple[int, int, Integers]]:
        """For each end and place in `given`, the questions that are still open and have that end's copy there."""
        for end, variables in enumerate((x, y)):
            for slot in range(given.shape[1]):
                if len(rows := np.flatnonzero(is_open & self._are_copies[variables, given[:, slot]])):
                    yield end, slot, rows

    def confirm_site_edge(self, variable: int, given: Sequence[int]) -> float | None:
        confirmed = self._test.confirm_site_edge(variable, given)
        if confirmed is None or confirmed <= self._log_alpha:
            return confirmed
        for copy in (other for other in given if self._are_copies[variable, other]):
            rest = [other for other in given if other != copy]
            swapped = self._test.confirm_site_edge(copy, [*rest, variable])
            if swapped is not None and swapped > self._log_alpha:
                return self.confirm_site_edge(variable, rest)
        return confirmed

    def confirm_pair(self, x: int, y: int, given: Sequence[int]) -> float | None:
        has_copy = self._are_copies[np.ix_([x, y], list(given))].any()
        return None if has_copy else self._test.confirm_pair(x, y, given)

    def describe_masking(self) -> list[str]:
        pairs = sorted(" – ".join(self.names[member] for member in pair) for pair in self._masking)
        if not pairs:
            return []
        return [
            f"Near copies hide each other's edges, so both of each pair keep them: {listed(pairs, most=4)}. "
            "If a pair is one measurement, remove one of the two."
        ]

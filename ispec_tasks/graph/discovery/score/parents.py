"""The best parents for a variable among those that come before it, by grow-shrink.

Start with no parents. Add whichever candidate improves the score most, until none does. Then drop whichever has
become needless. In A --> B --> C, A may be added first as a parent of C, and is dropped once B is in.

The search for an order asks this many thousands of times, so it is also written in C++, in kernel/kernel.cpp.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

import numpy as np

from ispec_tasks.graph.discovery import compiled
from ispec_tasks.graph.discovery.independence.moments import DEGENERATE, Moments
from ispec_tasks.stats import Floats, Integers

Variables = frozenset[int]

_FEW = 64  # variables, whose sets then fit in one machine word


class ParentSearches(Protocol):
    @property
    def n_steps(self) -> int:
        """A measure of the work done that does not depend on the machine."""

    def best(self, node: int, earlier: Sequence[int]) -> tuple[float, Collection[int]]:
        """The score and the parents, when they may come from `earlier`."""

    def scores_by_position(self, node: int, others: Sequence[int]) -> list[float]:
        """The score of the whole order, up to a constant, with the node at each position among the others."""


def parent_searches(moments: Moments, candidates: Mapping[int, Collection[int]], price: float) -> ParentSearches:
    """`price` is what the score charges for each coefficient."""
    if compiled.kernel is None:
        return _InNumPy({node: _ParentSearch(moments, node, frozenset(own), price) for node, own in candidates.items()})
    kind = compiled.kernel.FewParentSearches if len(moments.names) <= _FEW else compiled.kernel.ManyParentSearches
    columns = [moments.columns_of([node]).tolist() for node in range(len(moments.names))]
    in_order = {node: sorted(own) for node, own in candidates.items()}
    searches: ParentSearches = kind(moments.within, columns, in_order, moments.n_rows, price, DEGENERATE)
    return searches


class _InNumPy:
    def __init__(self, searches: Mapping[int, _ParentSearch]) -> None:
        self._searches = searches

    @property
    def n_steps(self) -> int:
        return sum(search.n_steps for search in self._searches.values())

    def best(self, node: int, earlier: Sequence[int]) -> tuple[float, Collection[int]]:
        return self._searches[node].best(frozenset(earlier))

    def scores_by_position(self, node: int, others: Sequence[int]) -> list[float]:
        searches, scores = self._searches, []
        others_gain = 0.0  # of the nodes that have been passed, and so can no longer have this one as a parent
        earlier: Variables = frozenset()
        for other in others:
            scores.append(searches[node].best(earlier)[0] + others_gain)
            others_gain += searches[other].best(earlier)[0] - searches[other].best(earlier | {node})[0]
            earlier |= {other}
        return [*scores, searches[node].best(earlier)[0] + others_gain]


class _ParentSearch:
    """Grow-shrink for one node. Every step is remembered, so most calls do no arithmetic."""

    def __init__(self, moments: Moments, node: int, candidates: Variables, price: float) -> None:
        self._candidates = candidates
        self._members = sorted(candidates)
        columns = moments.columns_of([node, *self._members])
        self._covariance = moments.within[np.ix_(columns, columns)]
        self._width = int(moments.widths[node])
        self._widths = moments.widths[self._members]
        ends = self._width + np.cumsum(self._widths)
        self._columns = {
            member: list(range(end - width, end))
            for member, end, width in zip(self._members, ends, self._widths, strict=True)
        }
        self._n_rows = moments.n_rows
        self._price = price * self._width
        self._best: dict[Variables, tuple[float, Variables]] = {}
        self._additions: dict[Variables, list[int]] = {}
        self._shrunk: dict[Variables, tuple[float, Variables]] = {}

    @property
    def n_steps(self) -> int:
        return len(self._additions)

    def best(self, earlier: Variables) -> tuple[float, Variables]:
        allowed = earlier & self._candidates
        if allowed not in self._best:
            parents: Variables = frozenset()
            while (added := next((v for v in self._rank_additions(parents) if v in allowed), None)) is not None:
                parents |= {added}
            self._best[allowed] = self._shrink(parents)
        return self._best[allowed]

    def _rank_additions(self, parents: Variables) -> list[int]:
        """The candidates that would improve the score, the best first."""
        if parents not in self._additions:
            information = _information_by_block(self._residual_covariance(parents), self._width, self._widths)
            gains = (self._n_rows * information - self._price * self._widths).round(6)
            ranked = [self._members[i] for i in np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]]
            self._additions[parents] = [member for member in ranked if member not in parents]
        return self._additions[parents]

    def _residual_covariance(self, parents: Variables) -> Floats:
        given = [column for parent in sorted(parents) for column in self._columns[parent]]
        rows = self._covariance[given]
        whitened = np.linalg.solve(np.linalg.cholesky(rows[:, given]), rows)
        residual: Floats = self._covariance - whitened.T @ whitened
        return residual

    def _shrink(self, parents: Variables) -> tuple[float, Variables]:
        if parents not in self._shrunk:
            members = sorted(parents)
            given = [column for parent in members for column in self._columns[parent]]
            columns = [*range(self._width), *given]
            precision = np.linalg.inv(self._covariance[np.ix_(columns, columns)])
            own = self._width
            score = self._n_rows * float(_log_determinant(precision[:own, :own])) - self._price * len(given)
            widths = np.array([len(self._columns[member]) for member in members], dtype=np.intp)
            gains = (self._price * widths - self._n_rows * _information_by_block(precision, own, widths)).round(6)
            if members and gains.max() > 0:
                self._shrunk[parents] = self._shrink(parents - {members[gains.argmax()]})
            else:
                self._shrunk[parents] = score, parents
        return self._shrunk[parents]


def _information_by_block(matrix: Floats, own: int, widths: Integers) -> Floats:
    """Twice the mutual information between the first `own` columns and each later block.

    From a residual covariance that is given the parents; from a precision matrix, given all other blocks.
    """
    before = matrix[own:, own:]
    pivot = matrix[:own, :own] + DEGENERATE * np.eye(own)
    after = before - matrix[own:, :own] @ np.linalg.solve(pivot, matrix[:own, own:])
    starts = np.cumsum(widths) - widths
    ratios = (np.abs(before.diagonal()) + DEGENERATE) / (np.abs(after.diagonal()) + DEGENERATE)
    information: Floats = np.log(ratios[starts])
    for width in set(widths.tolist()) - {1}:
        columns = starts[widths == width, None] + np.arange(width)
        blocks = columns[:, :, None], columns[:, None, :]
        information[widths == width] = _log_determinant(before[blocks]) - _log_determinant(after[blocks])
    return information


def _log_determinant(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.slogdet(matrices + DEGENERATE * np.eye(matrices.shape[-1]))[1])

"""Best order score search (BOSS) [Andrews 2023]: the DAG with the best BIC, found by reordering variables.

Given an order, each variable takes its parents from those before it by grow-shrink. Each variable in turn
then moves to its best position, until no move helps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from ispec_tasks.common.progress import Heartbeat
from ispec_tasks.common.regression import Floats, Integers
from ispec_tasks.discovery.moments import DEGENERATE, Moments

__all__ = ["search_orders", "search_orders_within"]

Variables = frozenset[int]

_MAX_UNRESTRICTED = 32  # with more variables, parents are drawn from Markov blankets while reordering
_MAX_SWEEPS = 20
_STARTS = 4
_STEPS_FOR_RESTARTS = 5_000  # a dense graph uses these up, and gets fewer starts
_STEPS_PER_NODE = 1_000  # three times what the densest clinical table that we tried needs
_STOPPED = "The search for the order of causes stopped at its bound, so some edges may point the wrong way."


def search_orders(moments: Moments, nodes: Sequence[int], penalty: float) -> dict[int, Variables]:
    """The parents of each node."""
    return search_orders_within(moments, nodes, penalty, effort=1.0)[0]


def search_orders_within(
    moments: Moments, nodes: Sequence[int], penalty: float, effort: float
) -> tuple[dict[int, Variables], list[str]]:
    """The same with this share of the usual budget, and a note if the search stopped there."""
    everyone = frozenset(nodes)
    price = penalty * math.log(moments.n_rows)
    unrestricted = {node: _ParentSearch(moments, node, everyone - {node}, price) for node in nodes}
    searches = unrestricted
    if len(nodes) > _MAX_UNRESTRICTED:
        blankets = {node: unrestricted[node].best(everyone)[1] for node in nodes}
        mutual = {node: blankets[node].union(other for other in nodes if node in blankets[other]) for node in nodes}
        searches = {node: _ParentSearch(moments, node, mutual[node], price) for node in nodes}

    # The starts are fixed, so that the result depends on the data alone.
    shuffler = np.random.RandomState(0)
    climbs, budget = [], effort * _STEPS_PER_NODE * max(len(nodes), 20)
    for _ in range(_STARTS if searches is unrestricted else 1):
        climbs.append(_climb(shuffler.permutation(nodes).tolist(), searches, budget))
        if _steps_of(searches) > effort * _STEPS_FOR_RESTARTS:
            break
    _, order = max(climbs, key=lambda found: round(found[0], 3))
    parents, stopped = {}, _steps_of(searches) > budget
    for position, node in enumerate(order):
        earlier = frozenset(order[:position])
        _, parents[node] = max(
            searches[node].best(earlier), unrestricted[node].best(earlier), key=lambda found: found[0]
        )
    return parents, [_STOPPED] if stopped else []


def _steps_of(searches: dict[int, _ParentSearch]) -> int:
    return sum(search.n_steps for search in searches.values())


def _climb(order: list[int], searches: dict[int, _ParentSearch], budget: float) -> tuple[float, list[int]]:
    heartbeat = Heartbeat()
    for sweep in range(1, _MAX_SWEEPS + 1):
        moved = False
        for done, node in enumerate(list(order)):
            heartbeat(f"order search, sweep {sweep}: {done} of {len(order)} variables placed")
            moved |= _steps_of(searches) <= budget and _move_to_best_position(order, node, searches)
        if not moved:
            break
    return sum(searches[node].best(frozenset(order[:i]))[0] for i, node in enumerate(order)), order


def _move_to_best_position(order: list[int], node: int, searches: dict[int, _ParentSearch]) -> bool:
    current = order.index(node)
    order.remove(node)
    scores = []
    others_gain = 0.0  # of the nodes that have been passed, and so can no longer have this one as a parent
    earlier: Variables = frozenset()
    for other in order:
        scores.append(searches[node].best(earlier)[0] + others_gain)
        others_gain += searches[other].best(earlier)[0] - searches[other].best(earlier | {node})[0]
        earlier |= {other}
    scores.append(searches[node].best(earlier)[0] + others_gain)
    best = int(np.argmax(np.round(scores, 4)))
    improves = scores[best] > scores[current] + 1e-3
    order.insert(best if improves else current, node)
    return improves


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
        """A measure of the work done that does not depend on the machine."""
        return len(self._additions)

    def best(self, earlier: Variables) -> tuple[float, Variables]:
        """The score and the parents, when they may come from `earlier`."""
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
        whitened = solve_triangular(np.linalg.cholesky(rows[:, given]), rows, lower=True, check_finite=False)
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

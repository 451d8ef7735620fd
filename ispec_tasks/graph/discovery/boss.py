"""Best order score search (BOSS) [Andrews 2023]: the DAG with the best BIC, found by reordering variables.

    A --> C <-- B

In the order A, B, C two edges explain the data. In the order C, A, B it takes three, since A and B are linked once C
is known. Every edge has a price, so the true order scores best.

Given an order, each variable takes its parents from those before it by grow-shrink: add whichever improves the score
most, until none does, and then drop whichever has become needless. Each variable in turn then moves to its best
position, until no move helps.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ispec_tasks.common import Heartbeat
from ispec_tasks.graph import ADMG
from ispec_tasks.graph.discovery.moments import DEGENERATE, Moments, kernel
from ispec_tasks.stats import Floats

Variables = frozenset[int]

_FEW = 64  # variables, whose sets then fit in one machine word
_MAX_UNRESTRICTED = 32  # with more variables, parents are drawn from Markov blankets while reordering
_MAX_SWEEPS = 20  # a climb ends in a few, unless ties make it wander
_STARTS = 4  # one climb can end at a poor order
_STEPS_FOR_RESTARTS = 5_000  # a dense graph uses these up, and gets fewer starts
_STEPS_PER_NODE = 1_000  # three times what the densest clinical table that we tried needs


def find_dag(moments: Moments, variables: Sequence[str], penalty: float) -> tuple[ADMG, bool]:
    """The best DAG, and whether the search stopped at its bound."""
    names = list(moments.columns)
    price = penalty * math.log(moments.n_rows)
    nodes = [names.index(name) for name in variables]

    def among(candidates: Mapping[int, Collection[int]]) -> ParentSearches:
        kind = ParentSearches
        if kernel is not None:
            kind = kernel.FewParentSearches if len(names) <= _FEW else kernel.ManyParentSearches
        in_order = {node: sorted(others) for node, others in candidates.items()}
        return kind(moments.within, list(moments.columns.values()), in_order, moments.n_rows, price, DEGENERATE)

    searches = unrestricted = among({node: set(nodes) - {node} for node in nodes})
    if len(nodes) > _MAX_UNRESTRICTED:
        blankets = {node: set(unrestricted.best(node, nodes)[1]) for node in nodes}
        searches = among({a: blankets[a].union(b for b in nodes if a in blankets[b]) for a in nodes})

    # The starts are fixed, so that the result depends on the data alone.
    shuffler = np.random.RandomState(0)
    climbs = []
    budget = _STEPS_PER_NODE * max(len(nodes), 20)
    for _ in range(_STARTS if searches is unrestricted else 1):
        climbs.append(_climb(shuffler.permutation(nodes).tolist(), searches, budget))
        if searches.n_steps > _STEPS_FOR_RESTARTS:
            break
    _, order = max(climbs, key=lambda found: round(found[0], 3))
    stopped, edges = searches.n_steps > budget, []
    for position, node in enumerate(order):
        found = (search.best(node, order[:position]) for search in (searches, unrestricted))
        _, parents = max(found, key=lambda scored: round(scored[0], 6))
        edges += [(names[parent], names[node]) for parent in parents]
    return ADMG.from_edges(variables, edges), stopped


def _climb(order: list[int], searches: ParentSearches, budget: float) -> tuple[float, list[int]]:
    heartbeat = Heartbeat()
    for sweep in range(1, _MAX_SWEEPS + 1):
        moved = False
        for done, node in enumerate(list(order)):
            heartbeat(f"order search, sweep {sweep}: {done} of {len(order)} variables placed")
            moved |= searches.n_steps <= budget and _move_to_best_position(order, node, searches)
        if not moved:
            break
    return sum(searches.best(node, order[:i])[0] for i, node in enumerate(order)), order


def _move_to_best_position(order: list[int], node: int, searches: ParentSearches) -> bool:
    current = order.index(node)
    order.remove(node)
    scores = searches.scores_by_position(node, order)
    best = int(np.argmax(np.round(scores, 4)))
    improves = scores[best] > scores[current] + 1e-3
    order.insert(best if improves else current, node)
    return improves


@dataclass
class ParentSearches:
    """Grow-shrink for every node: the NumPy twin of the kernel's class. Every step is remembered."""

    within: Floats
    columns: Sequence[list[int]]  # of each variable
    candidates: Mapping[int, list[int]]
    n_rows: int
    price: float  # of each coefficient
    degenerate: float

    def __post_init__(self) -> None:
        self._additions = cache(self._rank_additions)
        self._shrunk = cache(self._shrink)

    @property
    def n_steps(self) -> int:
        """A measure of the work done that does not depend on the machine."""
        return self._additions.cache_info().currsize

    def best(self, node: int, earlier: Collection[int]) -> tuple[float, Variables]:
        """The score and the parents, when they may come from `earlier`."""
        parents: Variables = frozenset()
        while (added := next((v for v in self._additions(node, parents) if v in earlier), None)) is not None:
            parents |= {added}
        return self._shrunk(node, parents)

    def scores_by_position(self, node: int, others: Sequence[int]) -> list[float]:
        """The score of the whole order, up to a constant, with the node at each position among the others."""
        scores = []
        others_gain = 0.0  # of the nodes that have been passed, and so can no longer have this one as a parent
        earlier: set[int] = set()
        for other in others:
            scores.append(self.best(node, earlier)[0] + others_gain)
            others_gain += self.best(other, earlier)[0] - self.best(other, earlier | {node})[0]
            earlier.add(other)
        return [*scores, self.best(node, earlier)[0] + others_gain]

    def _rank_additions(self, node: int, parents: Variables) -> list[int]:
        """The candidates that would improve the score, the best first."""
        members = self.candidates[node]
        given = self._columns_of(sorted(parents))
        columns = self._columns_of([node, *members])
        rows = self.within[given]
        whitened = np.linalg.solve(np.linalg.cholesky(rows[:, given]), rows[:, columns])
        gains = self._gains(self.within[columns][:, columns] - whitened.T @ whitened, node, members)
        ranked = np.argsort(-gains, kind="stable")
        return [members[i] for i in ranked if gains[i] > 0 and members[i] not in parents]

    def _shrink(self, node: int, parents: Variables) -> tuple[float, Variables]:
        members = sorted(parents)
        width = len(self.columns[node])
        columns = self._columns_of([node, *members])
        precision = np.linalg.inv(self.within[columns][:, columns])
        gains = self._gains(precision, node, members)
        if members and gains.min() < 0:
            return self._shrunk(node, parents - {members[gains.argmin()]})
        fit = self.n_rows * float(self._log_det(precision[:width, :width]))
        return fit - self.price * width * (len(columns) - width), parents

    def _gains(self, matrix: Floats, node: int, members: list[int]) -> Floats:
        """What each member adds to the score. The node's columns come first in the matrix.

        From a residual covariance that is given the parents; from a precision matrix, given all other members.
        """
        width = len(self.columns[node])
        widths = np.array([len(self.columns[member]) for member in members], dtype=np.intp)
        before = matrix[width:, width:]
        pivot = matrix[:width, :width] + self.degenerate * np.eye(width)
        after = before - matrix[width:, :width] @ np.linalg.solve(pivot, matrix[:width, width:])

        information = np.zeros(len(members))
        for size in set(widths.tolist()):
            columns = (np.cumsum(widths) - widths)[widths == size, None] + np.arange(size)
            blocks = columns[:, :, None], columns[:, None, :]
            information[widths == size] = self._log_det(before[blocks]) - self._log_det(after[blocks])
        return np.round(self.n_rows * information - self.price * width * widths, 6)

    def _log_det(self, matrices: Floats) -> Floats:
        return np.asarray(np.linalg.slogdet(matrices + self.degenerate * np.eye(matrices.shape[-1]))[1])

    def _columns_of(self, variables: list[int]) -> list[int]:
        return [column for variable in variables for column in self.columns[variable]]

"""Best order score search (BOSS) [Andrews 2023]: the DAG with the best BIC, found by reordering variables.

    A --> C <-- B

In the order A, B, C two edges explain the data. In the order C, A, B it takes three, since A and B are linked once C
is known. Every edge has a price, so the true order scores best.

Given an order, each variable takes its parents from those before it by grow-shrink. Each variable in turn
then moves to its best position, until no move helps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ispec_tasks.common import Heartbeat
from ispec_tasks.graph.discovery.independence.moments import Moments
from ispec_tasks.graph.discovery.score.parents import ParentSearches, parent_searches

Variables = frozenset[int]

_MAX_UNRESTRICTED = 32  # with more variables, parents are drawn from Markov blankets while reordering
_MAX_SWEEPS = 20  # a climb ends in a few, unless ties make it wander
_STARTS = 4  # one climb can end at a poor order
_STEPS_FOR_RESTARTS = 5_000  # a dense graph uses these up, and gets fewer starts
_STEPS_PER_NODE = 1_000  # three times what the densest clinical table that we tried needs
_STOPPED = "The search for the order of causes stopped at its bound, so some edges may point the wrong way."


def search_orders_within(
    moments: Moments, nodes: Sequence[int], penalty: float, effort: float = 1.0
) -> tuple[dict[int, Variables], list[str]]:
    """The parents of each node, and a note if the search stopped at this share of its usual budget."""
    price = penalty * math.log(moments.n_rows)
    searches = unrestricted = parent_searches(moments, {node: set(nodes) - {node} for node in nodes}, price)
    if len(nodes) > _MAX_UNRESTRICTED:
        blankets = {node: set(unrestricted.best(node, nodes)[1]) for node in nodes}
        mutual = {node: blankets[node].union(other for other in nodes if node in blankets[other]) for node in nodes}
        searches = parent_searches(moments, mutual, price)

    # The starts are fixed, so that the result depends on the data alone.
    shuffler = np.random.RandomState(0)
    climbs, budget = [], effort * _STEPS_PER_NODE * max(len(nodes), 20)
    for _ in range(_STARTS if searches is unrestricted else 1):
        climbs.append(_climb(shuffler.permutation(nodes).tolist(), searches, budget))
        if searches.n_steps > effort * _STEPS_FOR_RESTARTS:
            break
    _, order = max(climbs, key=lambda found: round(found[0], 3))
    parents, stopped = {}, searches.n_steps > budget
    for position, node in enumerate(order):
        found = (own.best(node, order[:position]) for own in (searches, unrestricted))
        parents[node] = frozenset(max(found, key=lambda scored: round(scored[0], 6))[1])
    return parents, [_STOPPED] if stopped else []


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

"""FCI's second round of tests. With hidden causes, a separating set may need more than neighbours.

    a <-> v <-- w ... b        v ... b        where ... is a chain of causes

Holding v fixed blocks one path from a to b, and opens another through w. So w must be held too, although it is no
neighbour of a.

Two non-adjacent nodes a and b are always separated by D-SEP(a, b): those ancestors of the pair that a path
of such ancestors, all colliders, joins to a [Spirtes 2000]. That holds from either end. It reaches beyond
a's neighbours only through some a <-> v with v an ancestor of b, and so most edges need no test at all.
"""

from __future__ import annotations

import numpy as np

from ispec_tasks.graph.discovery.fci.skeleton import Pool, Skeleton
from ispec_tasks.graph.discovery.orientation.evidence import find_colliders


def thin_by_possible_d_sep(skeleton: Skeleton) -> None:
    graph = _PartlyOriented(skeleton)
    most = skeleton.test.max_sets.bit_length()  # so that all subsets together cost about as much as one size
    pools = []
    for a, b in skeleton.pairs():
        if skeleton.test.site in (a, b):
            continue
        from_a = graph.beyond_neighbours(a, b)
        from_b = graph.beyond_neighbours(b, a) if from_a else []
        if not from_b:
            continue
        members = min(from_a, from_b, key=len)
        if len(members) > most:
            skeleton.cut_short.add((a, b))
        pools.append(Pool(a, b, np.array(members[:most])))
    for size in range(1, len(skeleton.adjacent)):
        pools = [pool for pool in pools if skeleton.adjacent[pool.x, pool.y] and len(pool.members) >= size]
        if not pools or not skeleton.separate(pools, size):
            break


class _PartlyOriented:
    """The skeleton with those arrowheads that hold even while it has spurious edges.

    If adding b to a separating set of a and c makes them dependent, b is an ancestor of neither.
    """

    def __init__(self, skeleton: Skeleton) -> None:
        self._adjacent = skeleton.adjacent.tolist()
        self._neighbours = [skeleton.neighbours(node).tolist() for node in range(len(self._adjacent))]
        self._possible_causes = [set(neighbours) for neighbours in self._neighbours]
        # After a step from a to b, a path goes on only where b may be a collider.
        self._ways_on = {
            (a, b): set(own) & set(self._neighbours[b]) for a, own in enumerate(self._neighbours) for b in own
        }
        for a, b, c in find_colliders(skeleton, only_significant=True):
            self._ways_on[a, b].add(c)
            self._ways_on[c, b].add(a)
            self._possible_causes[a].discard(b)
            self._possible_causes[c].discard(b)

    def beyond_neighbours(self, a: int, b: int) -> list[int]:
        """A superset of D-SEP(a, b), the likeliest members first. Empty if it can hold only neighbours of a."""
        of_b = self._possible_ancestors(b, avoiding=a)
        bridges = [v for v in self._neighbours[a] if v != b and v in of_b]
        allowed = (of_b | self._possible_ancestors(a, avoiding=b)) - {a, b}
        steps = [(a, v) for v in bridges]
        untaken = [allowed.intersection(neighbours) for neighbours in self._neighbours]
        for previous, node in steps:
            if fresh := untaken[node] & self._ways_on[previous, node]:
                untaken[node] -= fresh
                steps += [(node, following) for following in self._neighbours[node] if following in fresh]
        far = [node for _, node in steps if not self._adjacent[a][node]]
        near = [v for v in self._neighbours[a] if v in allowed]
        return list(dict.fromkeys(far[:1] + near + far)) if far else []

    def _possible_ancestors(self, node: int, *, avoiding: int) -> set[int]:
        found = [node]
        seen = {node, avoiding}
        for effect in found:
            for cause in self._possible_causes[effect]:
                if cause not in seen:
                    seen.add(cause)
                    found.append(cause)
        return set(found)

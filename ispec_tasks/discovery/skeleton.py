"""Which pairs are adjacent: the tests of FCI [Spirtes 2000], in an order-independent form [Colombo 2014].

All conditioning sets of one size are tried before any edge is removed, and the set with the largest p-value
becomes the pair's separating set. Variables are positions in the test's `names`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from ispec_tasks.common.errors import listed
from ispec_tasks.common.progress import Heartbeat
from ispec_tasks.common.regression import Floats, Integers, Mask
from ispec_tasks.discovery.independence import IndependenceTest

__all__ = ["Pool", "Skeleton"]

_SETS_TO_CONFIRM = 4
_BEYOND_DOUBT = 20.0  # minus a log p-value
_STRONG = 25.0  # likewise
_TESTS_PER_CALL = 100_000


@dataclass(frozen=True)
class Pool:
    """A pair, and the variables from which to draw conditioning sets, the most promising first."""

    x: int
    y: int
    members: Integers


@cache
def _subsets(n_members: int, size: int) -> Integers:
    return np.array(list(combinations(range(n_members), size)), dtype=np.intp).reshape(math.comb(n_members, size), size)


@cache
def _affordable(n_members: int, size: int, max_sets: int) -> int:
    """How many of the members can be drawn from."""
    while math.comb(n_members, size) > max_sets:
        n_members -= 1
    return n_members


class Skeleton:
    def __init__(self, test: IndependenceTest, nodes: Iterable[str], *, alpha: float, depth: int | None) -> None:
        self.test = test
        self.log_alpha = math.log(alpha)
        self.depth = len(test.names) if depth is None else depth
        active = np.isin(test.names, list(nodes))
        self.adjacent: Mask = np.outer(active, active) & ~np.eye(len(active), dtype=bool)
        self.separators: dict[frozenset[int], tuple[int, ...]] = {}
        self._weakest = np.full(self.adjacent.shape, -np.inf)  # each pair's largest log p-value so far
        self._closest: dict[tuple[int, int], list[int]] = {}  # and the set that gave it
        self.cut_short: set[tuple[int, int]] = set()
        self._heartbeat = Heartbeat()

    def pairs(self) -> list[tuple[int, int]]:
        return [(a, b) for a, b in np.argwhere(np.triu(self.adjacent)).tolist()]

    def neighbours(self, node: int) -> Integers:
        """Without the site, which is in every conditioning set anyway. The most strongly tied come first."""
        found = np.flatnonzero(self.adjacent[node])
        found = found[found != self.test.site]
        return np.asarray(found[np.argsort(self._weakest[node, found].round(6), kind="stable")])

    def remove(self, x: int, y: int, separator: Iterable[int]) -> None:
        self.adjacent[x, y] = self.adjacent[y, x] = False
        self.separators[frozenset((x, y))] = tuple(sorted(separator))

    def restore(self, x: int, y: int) -> None:
        self.adjacent[x, y] = self.adjacent[y, x] = True
        del self.separators[frozenset((x, y))]

    def thin(self, removable: Mask | None = None) -> None:
        """Test each pair given ever larger sets of either end's neighbours."""
        for size in range(len(self.adjacent)):
            open_pairs = self.adjacent if removable is None else self.adjacent & removable
            neighbours = [self.neighbours(node) for node in range(len(self.adjacent))]
            pools = []
            for x, y in np.argwhere(open_pairs).tolist():
                # Nothing causes the site, so the other end's neighbours suffice to separate the two.
                if y == self.test.site or (size == 0 and x > y and x != self.test.site):
                    continue
                members = neighbours[y][neighbours[y] != x]
                if len(members) >= size:
                    pools.append(Pool(x, y, members))
            if not pools or not self.separate(pools, size):
                break
        self._confirm_site_edges()
        self._confirm_pairs()

    def separate(self, pools: Sequence[Pool], size: int) -> bool:
        """Remove each pair that a set of this size separates. Returns False past the depth bound."""
        if size > self.depth:
            self.cut_short.update((pool.x, pool.y) for pool in pools)
            return False
        best: dict[tuple[int, int], tuple[float, list[int]]] = {}
        pools_per_call = max(1, _TESTS_PER_CALL // min(self.test.max_sets, len(self.adjacent) ** size))
        for start in range(0, len(pools), pools_per_call):
            self._heartbeat(f"conditioning on {size} variables: {start:,} of {len(pools):,} edge ends tested")
            chunk = pools[start : start + pools_per_call]
            for pool, (sets, log_p) in zip(chunk, self._ask(chunk, size), strict=True):
                pair, winner = (min(pool.x, pool.y), max(pool.x, pool.y)), log_p.argmax()
                if pair not in best or log_p[winner] > best[pair][0]:
                    best[pair] = log_p[winner], sets[winner].tolist()
        for (x, y), (largest, separator) in best.items():
            if largest > self._weakest[x, y]:
                self._weakest[x, y] = self._weakest[y, x] = largest
                self._closest[x, y] = separator
            if largest > self.log_alpha:
                self.remove(x, y, separator)
        return True

    def _ask(self, pools: Sequence[Pool], size: int) -> list[tuple[Integers, Floats]]:
        """Each pool's sets of this size, with their log p-values."""
        sets = []
        for pool in pools:
            is_strong = size > 1 and self._weakest[pool.x, pool.y] < -_STRONG
            most = self.test.max_sets_if_strong if is_strong else self.test.max_sets
            n_members = _affordable(len(pool.members), size, most)
            if n_members < len(pool.members):
                self.cut_short.add((pool.x, pool.y))
            sets.append(pool.members[_subsets(n_members, size)])
        counts = [len(own) for own in sets]
        x, y = np.repeat([(pool.x, pool.y) for pool in pools], counts, axis=0).T
        log_p = self.test.log_p_values(x, y, np.concatenate(sets))
        ends = np.cumsum(counts).tolist()
        return [(own, log_p[end - len(own) : end]) for own, end in zip(sets, ends, strict=True)]

    def _confirm_site_edges(self) -> None:
        """Retest each site edge with the stricter test, on the sets that came closest to removing it."""
        site = self.test.site
        if site is None:
            return
        for node in np.flatnonzero(self.adjacent[site]).tolist():
            pool = Pool(site, node, self.neighbours(node))
            tried = []
            for size in range(min(len(pool.members), self.depth) + 1):
                ((sets, log_p),) = self._ask([pool], size)
                tried += [(-round(float(log_p[i]), 6), sets[i].tolist()) for i in np.argsort(-log_p)[:_SETS_TO_CONFIRM]]
            for surprise, given in sorted(tried)[:_SETS_TO_CONFIRM]:
                confirmed = self.test.confirm_site_edge(node, given)
                if confirmed is None or -confirmed > max(surprise / 2, _BEYOND_DOUBT):
                    break  # the screen was no artefact, and the other sets did worse in it
                if confirmed > self.log_alpha:
                    self.remove(site, node, given)
                    break

    def _confirm_pairs(self) -> None:
        """Retest each other edge likewise, on the one set that came closest."""
        for (x, y), given in self._closest.items():
            if self.adjacent[x, y] and self.test.site not in (x, y):
                self._heartbeat(f"confirming the edges of '{self.test.names[x]}'")
                confirmed = self.test.confirm_pair(x, y, given)
                if confirmed is not None and confirmed > self.log_alpha:
                    self.remove(x, y, given)

    def notes(self) -> list[str]:
        names = self.test.names
        kept = sorted({f"{names[min(pair)]} – {names[max(pair)]}" for pair in self.cut_short if self.adjacent[pair]})
        if not kept:
            return []
        return [
            f"The search for separating sets hit its bound (the depth, or the number of sets to try) for "
            f"{len(kept)} edges, which were kept: {listed(kept, most=3)}."
        ]

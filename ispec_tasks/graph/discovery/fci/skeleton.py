"""Which pairs are adjacent: the tests of FCI [Spirtes 2000], in an order-independent form [Colombo 2014].

    age --> kidney function --> potassium

Age and potassium go together, but not among patients with the same kidney function. So their edge is removed, and
kidney function is their *separating set*. Sets are drawn from either end's neighbours, the smallest sets first.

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

from ispec_tasks.common import Heartbeat, listed
from ispec_tasks.graph.discovery.independence.interface import IndependenceTest
from ispec_tasks.stats import Floats, Integers, Mask

_SETS_TO_CONFIRM = 4  # each costs a regression on all the rows
_BEYOND_DOUBT = 20.0  # minus a log p-value
_STRONG = 25.0  # likewise
_TESTS_PER_CALL = 100_000  # a bound on memory
_MOST_POOLS = 2_000  # more of them share this many's sets, so that a wide and dense table still ends


@dataclass(frozen=True)
class Pool:
    """A pair, and the variables from which to draw conditioning sets, the most promising first."""

    x: int
    y: int
    members: Integers


@dataclass(frozen=True)
class Pools:
    """Many pools as arrays. Only the first `n_members` of each row of `members` count."""

    x: Integers
    y: Integers
    members: Integers
    n_members: Integers

    @classmethod
    def of(cls, pools: Sequence[Pool]) -> Pools:
        x, y, n_members = np.array([(pool.x, pool.y, len(pool.members)) for pool in pools]).T
        members = np.zeros((len(pools), n_members.max()), dtype=np.intp)
        members[np.arange(n_members.max()) < n_members[:, None]] = np.concatenate([pool.members for pool in pools])
        return cls(x, y, members, n_members)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | Mask) -> Pools:
        return Pools(self.x[rows], self.y[rows], self.members[rows], self.n_members[rows])

    def at_least(self, size: int) -> Pools:
        return self[self.n_members >= size]


def _first_largest(values: Floats, groups: Integers) -> Integers:
    """The position of each group's largest value, in the order of the groups. Of equal values the first wins."""
    largest, first = np.full(groups.max() + 1, -np.inf), np.full(groups.max() + 1, len(values))
    np.maximum.at(largest, groups, values)
    winners = np.flatnonzero(~(values < largest[groups]))
    np.minimum.at(first, groups[winners], winners)
    return first[first < len(values)]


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
        self._parting = np.full(self.adjacent.shape, np.nan)  # the log p-value of its separating set, if known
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

    def log_p_of_separators(self, x: Integers, y: Integers, separators: Integers) -> Floats:
        """Most are known from the test that parted the pair."""
        known = self._parting[x, y]
        return self.test.log_p_values(x, y, separators) if np.isnan(known).any() else known

    def restore(self, x: int, y: int) -> None:
        self.adjacent[x, y] = self.adjacent[y, x] = True
        self._parting[x, y] = self._parting[y, x] = np.nan
        del self.separators[frozenset((x, y))]

    def thin(self, removable: Mask | None = None) -> None:
        """Test each pair given ever larger sets of either end's neighbours."""
        for size in range(len(self.adjacent)):
            open_pairs = self.adjacent if removable is None else self.adjacent & removable
            x, y = np.nonzero(open_pairs)
            # Nothing causes the site, so the other end's neighbours suffice to separate the two.
            is_asked = (y != self.test.site) & ((size > 0) | (x < y) | (x == self.test.site))
            pools = self._neighbours_of(y[is_asked], without=x[is_asked]).at_least(size)
            if not len(pools) or not self.separate(pools, size):
                break
        self._confirm_site_edges()
        self._confirm_pairs()

    def _neighbours_of(self, y: Integers, without: Integers) -> Pools:
        """As `neighbours`, for many pairs at once."""
        is_member = self.adjacent & (np.arange(len(self.adjacent)) != self.test.site)
        ranked = np.argsort(np.where(is_member, self._weakest.round(6), np.inf), axis=1, kind="stable")
        n_neighbours = is_member.sum(axis=1)
        width = n_neighbours.max(initial=0)
        in_order = ranked[:, : width + 1].take(y, axis=0)
        has_passed = np.arange(width) >= ranked.argsort(axis=1)[y, without][:, None]
        members = np.where(has_passed, in_order[:, 1:], in_order[:, :-1])
        return Pools(without, y, members, n_neighbours[y] - is_member[y, without])

    def separate(self, pools: Pools | Sequence[Pool], size: int) -> bool:
        """Remove each pair that a set of this size separates. Returns False past the depth bound."""
        pools = pools if isinstance(pools, Pools) else Pools.of(pools)
        if size > self.depth:
            self.cut_short.update(zip(pools.x.tolist(), pools.y.tolist(), strict=True))
            return False
        largest, separators = np.empty(len(pools)), np.empty((len(pools), size), dtype=np.intp)
        share = min(_MOST_POOLS / len(pools), 1)
        pools_per_call = max(
            1, _TESTS_PER_CALL // min(math.ceil(share * self.test.max_sets), len(self.adjacent) ** size)
        )
        for start in range(0, len(pools), pools_per_call):
            self._heartbeat(f"conditioning on {size} variables: {start:,} of {len(pools):,} edge ends tested")
            chunk = slice(start, start + pools_per_call)
            owners, sets, log_p = self._ask(pools[chunk], size, share)
            winners = _first_largest(log_p, owners)
            largest[chunk], separators[chunk] = log_p[winners], sets[winners]
        low, high = np.minimum(pools.x, pools.y), np.maximum(pools.x, pools.y)
        best = _first_largest(largest, low * len(self.adjacent) + high)
        closer = best[largest[best] > self._weakest[low[best], high[best]]]
        self._weakest[low[closer], high[closer]] = self._weakest[high[closer], low[closer]] = largest[closer]
        pairs = zip(low[closer].tolist(), high[closer].tolist(), strict=True)
        self._closest.update(zip(pairs, separators[closer].tolist(), strict=True))
        parted = best[largest[best] > self.log_alpha]
        self._parting[low[parted], high[parted]] = self._parting[high[parted], low[parted]] = largest[parted]
        for x, y, separator in zip(*(own[parted].tolist() for own in (low, high, separators)), strict=True):
            self.remove(x, y, separator)
        return True

    def _ask(self, pools: Pools, size: int, share: float = 1) -> tuple[Integers, Integers, Floats]:
        """All the pools' sets of this size, after the pool that each is from, and their log p-values."""
        is_strong = (size > 1) & (self._weakest[pools.x, pools.y] < -_STRONG)
        limits = [math.ceil(share * most) for most in (self.test.max_sets_if_strong, self.test.max_sets)]
        affordable = np.where(is_strong, *(_affordable(pools.members.shape[1], size, most) for most in limits))
        is_cut = affordable < pools.n_members
        self.cut_short.update(zip(pools.x[is_cut].tolist(), pools.y[is_cut].tolist(), strict=True))
        n_members, owners_by_count, sets_by_count = np.minimum(affordable, pools.n_members), [], []
        for count in set(n_members.tolist()):
            alike, subsets = np.flatnonzero(n_members == count), _subsets(count, size)
            owners_by_count.append(alike.repeat(len(subsets)))
            sets_by_count.append(pools.members[alike].take(subsets, axis=1).reshape(len(alike) * len(subsets), size))
        owners, sets = np.concatenate(owners_by_count), np.concatenate(sets_by_count)
        return owners, sets, self.test.log_p_values(pools.x[owners], pools.y[owners], sets)

    def _confirm_site_edges(self) -> None:
        """Retest each site edge with the stricter test, on the sets that came closest to removing it."""
        site = self.test.site
        if site is None:
            return
        for node in np.flatnonzero(self.adjacent[site]).tolist():
            pool = Pool(site, node, self.neighbours(node))
            tried = []
            for size in range(min(len(pool.members), self.depth) + 1):
                _, sets, log_p = self._ask(Pools.of([pool]), size)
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
        for x, y in self.pairs():
            if (given := self._closest.get((x, y))) is not None and self.test.site not in (x, y):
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

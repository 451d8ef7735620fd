"""Which pairs are adjacent: the tests of FCI [Spirtes 2000], in an order-independent form [Colombo 2014].

    age --> kidney function --> potassium

Age and potassium go together, but not among patients with the same kidney function. So their edge is removed, and
kidney function is their *separating set*. Sets are drawn from either end's neighbours, the smallest sets first.

All conditioning sets of one size are tried before any edge is removed, and the set with the largest p-value
becomes the pair's separating set. Variables are positions in the test's `names`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations

import numpy as np

from ispec_tasks.common import Heartbeat, listed
from ispec_tasks.graph.discovery.gaussian_tests import BEYOND_CHANCE
from ispec_tasks.graph.discovery.independence import IndependenceTest
from ispec_tasks.graph.discovery.orientation import Skeleton
from ispec_tasks.graph.discovery.sampling import spans
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import DiscoverySettings, Knowledge

# How many sets of one size are tried at one end of an edge, and how many if no smaller set came near to removing it.
_MOST_SETS = (300, 60)
_STRONG = 25.0  # minus a log p-value
_BEYOND_DOUBT = 20.0  # likewise
_SETS_TO_CONFIRM = 4  # each costs a regression on all the rows
_TESTS_PER_CALL = 100_000  # a bound on memory
_MOST_ENDS = 2_000  # with more ends to test, each gets fewer sets, so that a wide and dense table still ends


class AdjacencySearch:
    """It starts with all the nodes joined. A *pool* is the variables from which to draw one pair's sets.

    Pools are rows of an array, with the most promising members first, and -1 after the last.
    """

    def __init__(
        self,
        test: IndependenceTest,
        nodes: Sequence[str],
        settings: DiscoverySettings,
        most_sets: tuple[int, int] = _MOST_SETS,
    ) -> None:
        self.test = test
        self.nodes = tuple(nodes)
        self.most_sets = most_sets
        self.site = None if test.site is None else test.names.index(test.site)
        self.log_alpha = math.log(settings.alpha)
        self.depth = len(test.names) if settings.depth is None else settings.depth
        active = np.isin(test.names, nodes)
        self.adjacent: Mask = np.outer(active, active) & ~np.eye(len(active), dtype=bool)
        self.cut_short = np.zeros_like(self.adjacent)
        self._weakest = np.full(self.adjacent.shape, -np.inf)  # each pair's largest log p-value so far
        self._closest: dict[tuple[int, int], list[int]] = {}  # the set that gave it, or that removed the edge
        self._heartbeat = Heartbeat()

    def pairs(self) -> list[list[int]]:
        return list(np.argwhere(np.triu(self.adjacent)).tolist())

    def remove(self, x: int, y: int, separator: Iterable[int]) -> None:
        self.adjacent[x, y] = self.adjacent[y, x] = False
        self._closest[min(x, y), max(x, y)] = list(separator)

    def _separator(self, x: int, y: int) -> list[int]:
        return self._closest[min(x, y), max(x, y)]

    def neighbours(self) -> Integers:
        """Each node's pool, the most strongly tied first. The site is left out, being in every set anyway."""
        is_member = self.adjacent & (np.arange(len(self.adjacent)) != self.site)
        ranked = np.argsort(np.where(is_member, self._weakest.round(6), np.inf), axis=1, kind="stable")
        pools = np.where(np.take_along_axis(is_member, ranked, axis=1), ranked, -1)
        return pools[:, : is_member.sum(axis=1).max(initial=0) + 1]

    def thin(self, removable: Mask | bool = True) -> None:
        """Test each pair given ever larger sets of either end's neighbours, and confirm the edges that are left."""
        for size in range(len(self.adjacent)):
            x, y = np.nonzero(self.adjacent & removable)
            # Nothing causes the site, so the other end's neighbours suffice to separate the two.
            is_asked = (y != self.site) & ((size > 0) | (x < y) | (x == self.site))
            x, y = x[is_asked], y[is_asked]
            pools = _without(self.neighbours()[y], x) if size else np.zeros((len(y), 0), np.intp)
            if not self.separate(x, y, pools, size):
                break

        if self.site is not None:
            self._confirm_site_edges(self.site)
        for a, b in self.pairs():
            if (a, b) in self._closest and self.site not in (a, b):
                confirmed = self._confirm(a, b, self._closest[a, b])
                if confirmed is not None and confirmed > self.log_alpha:
                    self.remove(a, b, self._closest[a, b])

    def separate(self, x: Integers, y: Integers, pools: Integers, size: int) -> bool:
        """Remove each pair that a set of this size separates. Returns whether any was tried."""
        is_asked = self.adjacent[x, y] & (np.count_nonzero(pools >= 0, axis=1) >= size)
        x = x[is_asked]
        y = y[is_asked]
        pools = pools[is_asked]
        if size > self.depth or not len(x):
            self.cut_short[x, y] = True
            return False

        n_members = self._affordable(x, y, pools, size)
        per_call = max(1, _TESTS_PER_CALL // math.comb(n_members.max(), size))
        for start in range(0, len(x), per_call):
            self._heartbeat(f"conditioning on {size} variables: {start:,} of {len(x):,} edge ends tested")
            chunk = slice(start, start + per_call)
            owners, sets = _draw_sets(pools[chunk], n_members[chunk], size)
            first = x[chunk][owners]
            second = y[chunk][owners]
            self._keep_closest(first, second, sets, self.test.screen(first, second, sets))
        self.adjacent &= self._weakest <= self.log_alpha
        return True

    def _affordable(self, x: Integers, y: Integers, pools: Integers, size: int) -> Integers:
        """How many of each pool's members can be drawn from."""
        share = min(_MOST_ENDS / len(x), 1)
        budgets = [math.ceil(share * most) for most in self.most_sets]
        usually, if_strong = (_most_members(pools.shape[1], size, most) for most in budgets)
        is_strong = (size > 1) & (self._weakest[x, y] < -_STRONG)
        limits = np.where(is_strong, if_strong, usually)
        n_members = np.count_nonzero(pools >= 0, axis=1)
        self.cut_short[x, y] |= limits < n_members
        return np.asarray(np.minimum(limits, n_members))

    def _keep_closest(self, x: Integers, y: Integers, sets: Integers, log_p: Floats) -> None:
        """Of sets with equal p-values, the first wins."""
        low = np.minimum(x, y)
        high = np.maximum(x, y)
        before = self._weakest[x, y]
        cells = low * len(self._weakest) + high
        np.fmax.at(self._weakest.ravel(), cells, log_p)
        best = np.flatnonzero((log_p > before) & (log_p == self._weakest.take(cells)))[::-1]
        self._weakest[high[best], low[best]] = log_p[best]
        pairs = zip(low[best].tolist(), high[best].tolist(), strict=True)
        self._closest.update(zip(pairs, sets[best].tolist(), strict=True))

    def _confirm(self, x: int, y: int, given: Iterable[int]) -> float | None:
        names = self.test.names
        self._heartbeat(f"confirming the edges of '{names[y]}'")
        return self.test.confirm(names[x], names[y], [names[other] for other in given])

    def _confirm_site_edges(self, site: int) -> None:
        """Retest each site edge with the stricter test, on the sets that came closest to removing it."""
        pools = self.neighbours()
        tried: dict[int, list[tuple[float, list[int]]]] = defaultdict(list)
        for size in range(self.depth + 1):
            y = np.flatnonzero(self.adjacent[site] & (np.count_nonzero(pools >= 0, axis=1) >= size))
            if not len(y):
                break
            x = np.full_like(y, site)
            owners, sets = _draw_sets(pools[y], self._affordable(x, y, pools[y], size), size)
            log_p = self.test.screen(x[owners], y[owners], sets)
            for node, rows in zip(y.tolist(), spans(np.bincount(owners)), strict=True):
                closest = rows.start + np.argsort(-log_p[rows])[:_SETS_TO_CONFIRM]
                tried[node] += [(-round(float(log_p[row]), 6), sets[row].tolist()) for row in closest]

        for node, answers in tried.items():
            for surprise, given in sorted(answers)[:_SETS_TO_CONFIRM]:
                confirmed = self._confirm(site, node, given)
                if confirmed is None or -confirmed > max(surprise / 2, _BEYOND_DOUBT):
                    break  # the screen was no artefact, and the other sets did worse in it
                if confirmed > self.log_alpha:
                    self.remove(site, node, given)
                    break

    def colliders(self, *, only_significant: bool = False) -> list[tuple[int, int, int]]:
        """The unshielded triples a - b - c in which b is a collider, the most certain first.

        b must be outside the separating set of a and c, and adding it must lower their p-value (with
        `only_significant`, to below alpha). The size of that drop is the certainty.
        """
        adjacent = self.adjacent.tolist()
        triples = []
        questions = []
        for b, row in enumerate(self.adjacent):
            for a, c in combinations(np.flatnonzero(row).tolist(), 2):
                if not adjacent[a][c] and b != self.site and b not in self._closest[a, c]:
                    ends = (c, a) if c == self.site else (a, c)
                    triples.append((a, b, c))
                    questions.append((*ends, *sorted(self._closest[a, c]), b))

        without_b = np.array([self._weakest[a, c] for a, _, c in triples])
        unknown = np.flatnonzero(without_b <= self.log_alpha)  # these were not parted by the screen
        without_b[unknown] = self.test.screen_each([questions[row][:-1] for row in unknown])
        with_b = self.test.screen_each(questions)
        bar = np.minimum(without_b, self.log_alpha) if only_significant else without_b
        drops = (without_b - with_b).tolist()
        found = np.flatnonzero(with_b < bar - 1e-9)
        ranked = sorted((-round(drops[row], 6), triples[row]) for row in found)
        return [triple for _, triple in ranked]

    def finish(self) -> Skeleton:
        """What was found, with a note of each bound that was hit and each site edge that was put back."""
        names, notes = self.test.names, []
        if self.site is not None and (restored := self._restore_hidden_shifts(self.site)):
            notes.append(f"How {listed(restored)} go together differs between sites, so each was joined to the site.")
        is_cut = self.cut_short | self.cut_short.T
        if kept := sorted(f"{names[a]} – {names[b]}" for a, b in self.pairs() if is_cut[a, b]):
            notes.append(
                f"The search for separating sets hit its bound (the depth, or the number of sets to try) for "
                f"{len(kept)} edges, which were kept: {listed(kept, most=3)}."
            )
        return self._skeleton(notes)

    def _skeleton(self, notes: Iterable[str] = ()) -> Skeleton:
        names = self.test.names
        adjacent = self.adjacent.tolist()
        always_given = frozenset([self.test.site] if self.test.site else [])
        separators = {
            frozenset((names[a], names[b])): always_given.union(map(names.__getitem__, given))
            for (a, b), given in self._closest.items()
            if not adjacent[a][b]
        }
        pairs = [(names[a], names[b]) for a, b in self.pairs()]
        colliders = [(names[a], names[b], names[c]) for a, b, c in self.colliders()]
        return Skeleton(self.nodes, self.test.site, pairs, colliders, separators, notes=tuple(notes))

    def _restore_hidden_shifts(self, site: int) -> list[str]:
        """Shifts that the tests of the site against one variable miss, because they cancel out.

        A habit can follow the outcome one way here and the other way there, and yet be equally common everywhere.
        Both then lose their site edges. What gives the shift away is that their association differs between sites
        although the graph says that it cannot. The data do not say which mechanism changed, so both get an edge.
        """
        names, suspects = self.test.names, []
        for a, b in self.pairs():
            if self.adjacent[site, [a, b]].any():
                continue
            shared = {*self._separator(site, a), *self._separator(site, b)} - {a, b}
            questions = {a: sorted({b, *shared}), b: sorted({a, *shared})}
            # Asking both ways guards against a regression of the wrong form, which is rarely wrong in both.
            if len(shared) < self.depth and all(self._differs(site, *question) for question in questions.items()):
                suspects.append(questions)
        if not suspects:
            return []

        graph = self._skeleton().to_pag(Knowledge()).member
        restored: set[int] = set()
        for questions in suspects:
            by_name = {names[end]: [names[other] for other in given] for end, given in questions.items()}
            if all(graph.is_separated(names[site], end, given) for end, given in by_name.items()):
                restored.update(questions)
        self.adjacent[site, list(restored)] = self.adjacent[list(restored), site] = True
        return sorted(names[node] for node in restored)

    def _differs(self, site: int, variable: int, given: list[int]) -> bool:
        if self.test.screen_each([(site, variable, *given)])[0] > BEYOND_CHANCE:
            return False
        confirmed = self._confirm(site, variable, given)
        return confirmed is None or confirmed < BEYOND_CHANCE


def _without(pools: Integers, members: Integers) -> Integers:
    """Each pool less one member. The later ones move up."""
    is_past = np.logical_or.accumulate(pools[:, :-1] == members[:, None], axis=1)
    return np.where(is_past, pools[:, 1:], pools[:, :-1])


def _draw_sets(pools: Integers, n_members: Integers, size: int) -> tuple[Integers, Integers]:
    """Every set of this size from the first members of each pool, and the pool that it came from."""
    subsets = _subsets(n_members.max(), size)
    owners, which = np.nonzero(subsets.max(axis=1, initial=-1) < n_members[:, None])
    return owners, pools.take(owners[:, None] * pools.shape[1] + subsets.take(which, axis=0))


@cache
def _subsets(n_members: int, size: int) -> Integers:
    return np.array(list(combinations(range(n_members), size)), dtype=np.intp)


def _most_members(n_members: int, size: int, most_sets: int) -> int:
    while math.comb(n_members, size) > most_sets:
        n_members -= 1
    return n_members

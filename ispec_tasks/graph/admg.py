"""Acyclic directed mixed graphs (ADMGs): fully oriented graphs, in which `<->` is a hidden common cause.

A maximal ancestral graph (MAG) is an ADMG with no `<->` between a node and its ancestor, in which every
missing edge stands for an independence [Richardson 2002].

>>> fork = ADMG.from_edges("ABC", directed=[("B", "A"), ("B", "C")])
>>> fork.is_separated("A", "C", ["B"]), fork.is_separated("A", "C", [])
(True, False)
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TypeVar

T = TypeVar("T")
Nodes = frozenset[str]
Pair = tuple[str, str]
Triple = tuple[str, str, str]


def closure(start: Iterable[T], step: Callable[[T], Iterable[T]], avoiding: Iterable[T] = ()) -> frozenset[T]:
    """The start nodes, and all that repeated steps reach from them."""
    found = list(start)
    seen = {*found, *avoiding}
    for node in found:
        for following in step(node):
            if following not in seen:
                seen.add(following)
                found.append(following)
    return frozenset(found)


@dataclass(frozen=True)
class ADMG:
    parents: Mapping[str, Nodes]
    siblings: Mapping[str, Nodes]

    @classmethod
    def from_edges(cls, nodes: Iterable[str], directed: Iterable[Pair] = (), bidirected: Iterable[Pair] = ()) -> ADMG:
        parents: dict[str, set[str]] = {node: set() for node in sorted(nodes)}
        siblings: dict[str, set[str]] = {node: set() for node in parents}
        for cause, effect in directed:
            parents[effect].add(cause)
        for first, second in bidirected:
            siblings[first].add(second)
            siblings[second].add(first)
        return cls(
            {node: frozenset(found) for node, found in parents.items()},
            {node: frozenset(found) for node, found in siblings.items()},
        )

    @cached_property
    def nodes(self) -> Nodes:
        return frozenset(self.parents)

    @cached_property
    def children(self) -> Mapping[str, list[str]]:
        children: dict[str, list[str]] = {node: [] for node in self.parents}
        for effect in sorted(self.parents):
            for cause in self.parents[effect]:
                children[cause].append(effect)
        return children

    def directed_edges(self) -> list[Pair]:
        return sorted((cause, effect) for effect, causes in self.parents.items() for cause in causes)

    def bidirected_edges(self) -> list[Pair]:
        return sorted((a, b) for a, others in self.siblings.items() for b in others if a < b)

    def pairs(self) -> list[Pair]:
        return [*self.directed_edges(), *self.bidirected_edges()]

    def unshielded_colliders(self) -> Iterator[Triple]:
        for b in self.parents:
            for a, c in combinations(sorted(self.parents[b] | self.siblings[b]), 2):
                if not self.is_adjacent(a, c):
                    yield a, b, c

    def is_adjacent(self, a: str, b: str) -> bool:
        return a in self.parents[b] or b in self.parents[a] or a in self.siblings[b]

    def has_arrowhead(self, start: str, end: str) -> bool:
        """Whether an edge between the two has an arrowhead at `end`."""
        return start in self.parents[end] or start in self.siblings[end]

    def ancestors(self, nodes: Iterable[str], within: Nodes | None = None) -> Nodes:
        """The nodes and their ancestors, along paths that stay `within`."""
        if within is None:
            return closure(nodes, self.parents.__getitem__)
        return closure(nodes, lambda node: self.parents[node] & within)

    def district(self, node: str, within: Nodes) -> Nodes:
        """The nodes joined to this one by bidirected paths that stay `within`."""
        return closure([node], lambda member: self.siblings[member] & within)

    def with_parents(self, nodes: Nodes) -> Nodes:
        return nodes.union(*(self.parents[node] for node in nodes))

    def topological_order(self, late: Nodes = frozenset()) -> list[str]:
        """Parents first. Ties go by name, except that `late` nodes wait. What lies on or below a cycle is left out."""
        waiting = {node: len(causes) for node, causes in self.parents.items()}
        ready = sorted((node in late, node) for node, count in waiting.items() if count == 0)
        order = []
        while ready:
            _, node = heapq.heappop(ready)
            order.append(node)
            for child in self.children[node]:
                waiting[child] -= 1
                if waiting[child] == 0:
                    heapq.heappush(ready, (child in late, child))
        return order

    @cached_property
    def order(self) -> list[str]:
        return self.topological_order()

    def is_separated(self, x: str, y: str, given: Iterable[str]) -> bool:
        """m-separation, in time linear in the number of edges."""
        return y not in self.connected_to(x, frozenset(given))

    def connected_to(self, source: str, given: Nodes) -> set[str]:
        """Every node at the end of an open walk from the source."""
        by_tail, by_head = {source}, set[str]()
        frontier = [(source, False)]
        while frontier:
            node, entered_by_head = frontier.pop()
            # A walk may bounce off a conditioned collider, so colliders' descendants need no special case.
            leaves_by_head = (node in given) == entered_by_head
            heads = [] if node in given else list(self.children[node])
            if leaves_by_head:
                heads.extend(self.siblings[node])
                frontier.extend((parent, False) for parent in self.parents[node] - by_tail)
                by_tail |= self.parents[node]
            for following in heads:
                if following not in by_head:
                    by_head.add(following)
                    frontier.append((following, True))
        return by_tail | by_head

    def project(self, kept: Nodes) -> ADMG:
        """The latent projection: the graph over `kept` when all other nodes are hidden."""
        hidden = self.nodes - kept
        sources = {node: self.ancestors([node], within=hidden) for node in kept}
        confounded = {node: found.union(*(self.siblings[s] for s in found)) for node, found in sources.items()}
        directed = [(a, b) for b in kept for a in self.with_parents(sources[b]) & kept - {b}]
        bidirected = [(a, b) for a, b in combinations(kept, 2) if confounded[a] & sources[b]]
        return ADMG.from_edges(kept, directed, bidirected)

    @cached_property
    def _ancestry(self) -> Mapping[str, Nodes]:
        ancestry: dict[str, Nodes] = {}
        for node in self.order:
            ancestry[node] = frozenset([node]).union(*map(ancestry.__getitem__, self.parents[node]))
        return ancestry | {node: self.ancestors([node]) for node in self.nodes - ancestry.keys()}

    def is_ancestor(self, ancestor: str, node: str) -> bool:
        return ancestor in self._ancestry[node]

    def almost_cycles(self) -> list[Pair]:
        """Each `a <-> b` in which a is also an ancestor of b."""
        return sorted((a, b) for b, others in self.siblings.items() for a in others if self.is_ancestor(a, b))

    def inseparable_pairs(self) -> Iterator[Pair]:
        """Non-adjacent pairs that no set separates, because an inducing path joins them."""
        found = set()
        far_ends: dict[str, list[str]] = {}  # the same for a whole district
        for a in sorted(node for node, others in self.siblings.items() if others):
            if a not in far_ends:
                district = self.district(a, self.nodes)
                far_ends.update(dict.fromkeys(district, sorted(self.with_parents(district))))
            for b in far_ends[a]:
                pair = (min(a, b), max(a, b))
                if a == b or self.is_adjacent(a, b) or pair in found:
                    continue
                # Each node inside an inducing path is an ancestor of one end.
                if self.siblings[a].isdisjoint(self._ancestry[a]) and self.siblings[a].isdisjoint(self._ancestry[b]):
                    continue
                reached = self.district(a, self._ancestry[a] | self._ancestry[b])
                if b in reached or not reached.isdisjoint(self.children[b]):
                    found.add(pair)
                    yield pair

    def is_mag(self) -> bool:
        is_acyclic = len(self.order) == len(self.parents)
        return is_acyclic and not (self.almost_cycles() or any(self.inseparable_pairs()))

    def to_mag(self) -> ADMG:
        """The MAG with this graph's independences and ancestral relations."""
        directed, bidirected = self.directed_edges(), []
        for a, b in [*self.bidirected_edges(), *self.inseparable_pairs()]:
            if self.is_ancestor(a, b):
                directed.append((a, b))
            elif self.is_ancestor(b, a):
                directed.append((b, a))
            else:
                bidirected.append((a, b))
        return ADMG.from_edges(self.nodes, directed, bidirected)

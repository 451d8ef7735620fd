"""From a skeleton and knowledge to a legal PAG.

    A o-o B o-o C    becomes    A o-> B <-o C    if A and C are unlinked until B is known

Such a B is a *collider*. Its arrowheads are the only directions that the data give outright.

Marks go in by rank: the site's arrowheads and the user's, then colliders from the most to the least certain,
then the rules. A collider that would also make a collider of a triple found to be none is skipped.

Tests on finite data often contradict one another, and the result is then the PAG of no MAG. In that case the
conflicts are resolved in a MAG, and the PAG is derived from it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

from ispec_tasks.common import listed
from ispec_tasks.graph import (
    ADMG,
    ARROW,
    PAG,
    MarkedGraph,
    Nodes,
    Pair,
    Triple,
    apply_rules,
    describe_changes,
    find_member,
    marks_of_class,
    orient_circles,
)
from ispec_tasks.graph.discovery.screening import Screening
from ispec_tasks.study import Knowledge


@dataclass(frozen=True)
class Skeleton:
    """What a search found, before any edge is oriented. Knowledge is applied later, so it can be varied freely."""

    nodes: tuple[str, ...]
    site: str | None
    pairs: Sequence[Pair]
    colliders: Sequence[Triple]  # unshielded ones, the most certain first
    separators: Mapping[Nodes, Nodes]
    arrowheads: Sequence[Pair] = ()  # those that a supplied graph already has
    screening: Screening = field(default_factory=Screening)
    notes: tuple[str, ...] = ()
    was_repaired: bool = False
    is_narrow: bool = True  # whether the table has few enough columns for a graph to be learned again cheaply

    @classmethod
    def of_mag(cls, mag: ADMG, site: str | None, arrowheads: Sequence[Pair] = ()) -> Skeleton:
        nodes = tuple(sorted(mag.nodes))
        colliders = [(a, b, c) for a, b, c in mag.unshielded_colliders() if b != site]
        apart = [frozenset(pair) for pair in combinations(nodes, 2) if not mag.is_adjacent(*pair)]
        separators = {pair: mag.ancestors(pair) - pair for pair in apart}
        return cls(nodes, site, mag.pairs(), colliders, separators, arrowheads)

    def to_pag(self, knowledge: Knowledge) -> PAG:
        """The legal graph that obeys the knowledge, and departs least from what was found."""
        set_aside = {name: by for name, by in self.screening.determined.items() if name not in self.nodes}
        nodes = (*self.nodes, *set_aside)
        forbidden = {*knowledge.forbidden(nodes, self.site), *((b, a) for a, b in self.arrowheads)}
        forbidden.update((node, self.site) for node in nodes if self.site is not None and node != self.site)
        arrowheads = sorted((effect, cause) for cause, effect in forbidden)
        searched = [(a, b) for a, b in arrowheads if a not in set_aside and b not in set_aside]

        graph, n_skipped = self._apply_marks(searched)
        mag = find_member(graph, max_guesses=20) if knowledge or self.arrowheads else None
        if mag is None or (self.site and mag.siblings[self.site]) or _violations(graph, searched):
            mag = nearest_mag(graph, self.site, [(b, a) for a, b in searched], self.colliders)
        legal = marks_of_class(mag, searched)
        changes = describe_changes(graph, legal)

        # A column that was set aside joins last, as an effect of those that determine it.
        if set_aside:
            added = [(source, name) for name, sources in set_aside.items() for source in sources]
            whole = _graph_obeying(nodes, [*mag.directed_edges(), *added], mag.bidirected_edges(), forbidden)
            legal = marks_of_class(whole.to_mag(), arrowheads)

        notes = [*self.screening.notes, *self.notes]
        if claims := self._contradictions(knowledge):
            notes.append(f"The data contradict the knowledge, which was kept. Alone they suggest: {listed(claims)}.")
        if n_skipped:
            notes.append(
                f"Tests disagreed on the direction of some edges, and the less certain were set aside ({n_skipped})."
            )
        if changes:
            notes.append(
                f"The findings fit no causal graph, so {len(changes)} edges were repaired: {'; '.join(changes)}."
            )
        was_repaired = self.was_repaired or bool(changes)
        return PAG(legal, self.site, notes, was_repaired=was_repaired, contradictions=claims)

    def _apply_marks(self, arrowheads: Iterable[Pair]) -> tuple[MarkedGraph, int]:
        """The graph, and how many colliders were skipped."""
        graph = MarkedGraph.unoriented(self.nodes, self.pairs)
        for a, b in arrowheads:
            graph.add_arrowhead(a, b)
        found = {*self.colliders, *((c, b, a) for a, b, c in self.colliders)}

        def conflicts(end: str, b: str) -> bool:
            return graph.marks[end][b] is not ARROW and any(
                graph.marks[other][b] is ARROW and not graph.is_adjacent(end, other) and (end, b, other) not in found
                for other in graph.marks[b]
            )

        n_skipped = 0
        for a, b, c in self.colliders:
            if conflicts(a, b) or conflicts(c, b):
                n_skipped += 1
            else:
                graph.add_arrowhead(a, b)
                graph.add_arrowhead(c, b)
        apply_rules(graph, lambda far, b, c: b not in self.separators[frozenset((far, c))])
        return graph, n_skipped

    @cached_property
    def _unaided(self) -> MarkedGraph:
        return replace(self, screening=Screening()).to_pag(Knowledge()).graph

    def _contradictions(self, knowledge: Knowledge) -> tuple[str, ...]:
        """Where the data alone say otherwise than the knowledge."""
        if not knowledge:
            return ()
        graph = self._unaided
        informed = self._unaided.copy()
        arrowheads = [(effect, cause) for cause, effect in sorted(knowledge.forbidden(graph.nodes, self.site))]
        for a, b in arrowheads:
            informed.add_arrowhead(a, b)
        claims = [f"{cause} causes {effect}" for effect, cause in _violations(graph, arrowheads)]
        for a, b, c in graph.unshielded_triples():
            if informed.is_collider(a, b, c) and not graph.is_collider(a, b, c):
                claims.append(f"{b} causes {a} or {c}")
        return tuple(claims)


def _violations(graph: MarkedGraph, arrowheads: Iterable[Pair]) -> list[Pair]:
    definite = graph.definite_part()
    return [(a, b) for a, b in arrowheads if definite.is_ancestor(b, a)]


def nearest_mag(
    graph: MarkedGraph, site: str | None, forbidden: Collection[Pair] = (), colliders: Sequence[Triple] = ()
) -> ADMG:
    """Turn a graph whose marks contradict one another into a MAG, in which no a of a `forbidden` (a, b) causes b.

    It gives up the least certain arrowheads, by the order of `colliders`. It never removes an edge, since a missing
    edge is a claim of independence, and adds one only where the knowledge leaves no other way.
    """
    guess, _ = orient_circles(graph)
    from_site = [(site, node) for node in graph.marks[site]] if site else []
    directed = [pair for pair in guess.directed_edges() if site not in pair]
    directed.sort(key=lambda pair: not graph.is_parent(*pair))
    bidirected = [pair for pair in guess.bidirected_edges() if site not in pair]
    repaired = _graph_obeying(graph.nodes, from_site + directed, bidirected, forbidden)

    doubt: dict[Pair, int] = {}  # of the arrowhead at the first node
    for rank, (a, b, c) in enumerate(colliders):
        doubt.setdefault((b, a), rank)
        doubt.setdefault((b, c), rank)
    while True:
        choices = repaired.almost_cycles()[:1] or _ends_on_inducing_paths(repaired)
        choices.sort(key=lambda pair: -doubt.get(pair, len(colliders)))
        changed = next(filter(None, (_with_directed(repaired, *pair, forbidden) for pair in choices)), None)
        if changed is None:
            return repaired.to_mag()
        repaired = changed


def _ends_on_inducing_paths(graph: ADMG) -> list[Pair]:
    ends: set[Pair] = set()
    for a, b in graph.inseparable_pairs():
        inside = graph.ancestors([a, b])
        on_paths = graph.district(a, inside) | graph.district(b, inside)
        ends.update((node, other) for node in on_paths - {a, b} for other in graph.siblings[node] & on_paths)
    return sorted(ends)


def _with_directed(graph: ADMG, cause: str, effect: str, forbidden: Collection[Pair]) -> ADMG | None:
    """The graph with `cause <-> effect` made `cause --> effect`, if that is allowed."""
    if graph.is_ancestor(effect, cause):
        return None
    if any(graph.is_ancestor(a, cause) and graph.is_ancestor(effect, b) for a, b in forbidden):
        return None
    bidirected = [pair for pair in graph.bidirected_edges() if set(pair) != {cause, effect}]
    return ADMG.from_edges(graph.nodes, [*graph.directed_edges(), (cause, effect)], bidirected)


def _graph_obeying(
    nodes: Sequence[str], directed: Iterable[Pair], bidirected: Iterable[Pair], forbidden: Iterable[Pair]
) -> ADMG:
    """Add directed edges in order. One that would close a cycle or a forbidden path becomes `<->`."""
    descendants = {node: {node} for node in nodes}
    barred: dict[str, set[str]] = {node: set() for node in nodes}
    for cause, effect in forbidden:
        barred[cause].add(effect)
    kept, confounded = [], list(bidirected)
    for cause, effect in directed:
        ancestors = [node for node in nodes if cause in descendants[node]]
        gained = descendants[effect]
        if cause in gained or any(not barred[node].isdisjoint(gained) for node in ancestors):
            confounded.append((cause, effect))
            continue
        kept.append((cause, effect))
        for node in ancestors:
            descendants[node] |= gained
    return ADMG.from_edges(nodes, kept, confounded)

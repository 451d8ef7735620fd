"""Turn a graph whose marks contradict one another into a MAG, changing as little as we can.

    A --> B --> C        A <-> C

The first two edges say that A causes C, and the third that it does not. The repair makes it A --> C.

A repair never removes an edge, since a missing edge is a claim of independence. It gives up the least certain
arrowheads, and adds an edge only where the knowledge leaves no other way.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from ispec_tasks.graph import ADMG, MarkedGraph, Pair, Triple, orient_circles


def nearest_mag(
    graph: MarkedGraph, site: str | None, forbidden: Collection[Pair] = (), colliders: Sequence[Triple] = ()
) -> ADMG:
    """`colliders` run from the most to the least certain. No a in a `forbidden` (a, b) comes to cause b."""
    guess, _ = orient_circles(graph)
    from_site = [(site, node) for node in graph.marks[site]] if site else []
    directed = [pair for pair in guess.directed_edges() if site not in pair]
    directed.sort(key=lambda pair: not graph.is_parent(*pair))
    bidirected = [pair for pair in guess.bidirected_edges() if site not in pair]
    repaired = graph_obeying(graph.nodes, from_site + directed, bidirected, forbidden)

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
    if any(graph.is_ancestor(a, cause) and graph.is_ancestor(effect, b) for a, b in forbidden if {a, b} <= graph.nodes):
        return None
    bidirected = [pair for pair in graph.bidirected_edges() if set(pair) != {cause, effect}]
    return ADMG.from_edges(graph.nodes, [*graph.directed_edges(), (cause, effect)], bidirected)


def graph_obeying(
    nodes: Sequence[str], directed: Iterable[Pair], bidirected: Iterable[Pair], forbidden: Iterable[Pair]
) -> ADMG:
    """Add directed edges in order. One that would close a cycle or a forbidden path becomes `<->`."""
    descendants = {node: {node} for node in nodes}
    barred: dict[str, set[str]] = {node: set() for node in nodes}
    for cause, effect in forbidden:
        if cause in barred:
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

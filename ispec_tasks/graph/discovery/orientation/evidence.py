"""What a search found, before any edge is oriented. Knowledge is applied later, so it can be varied freely."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ispec_tasks.graph import ADMG, MarkedGraph, Nodes, Pair, Triple
from ispec_tasks.graph.discovery.fci.skeleton import Skeleton


@dataclass(frozen=True)
class Evidence:
    nodes: tuple[str, ...]
    site: str | None
    pairs: tuple[Pair, ...]
    colliders: tuple[Triple, ...]  # unshielded ones, the most certain first
    separators: Mapping[Nodes, Nodes]
    arrowheads: tuple[Pair, ...] = ()  # those that a supplied graph already has


def find_colliders(skeleton: Skeleton, *, only_significant: bool = False) -> list[tuple[int, int, int]]:
    """The unshielded triples a - b - c in which b is a collider, the most certain first.

    b must be outside the separating set of a and c, and adding it must lower their p-value (with
    `only_significant`, to below alpha). The size of that drop is the certainty.
    """
    site = skeleton.test.site
    by_size: dict[int, list[tuple[int, ...]]] = {}
    for b, row in enumerate(skeleton.adjacent):
        for a, c in combinations(np.flatnonzero(row).tolist(), 2):
            separator = skeleton.separators.get(frozenset((a, c)))
            if separator is not None and b != site and b not in separator:
                ends = (c, a) if c == site else (a, c)
                by_size.setdefault(len(separator), []).append((*ends, *separator, b))
    ranked = []
    for rows in by_size.values():
        questions = np.array(rows)
        x, y, given = questions[:, 0], questions[:, 1], questions[:, 2:]
        without_b = skeleton.log_p_of_separators(x, y, given[:, :-1])
        with_b = skeleton.test.log_p_values(x, y, given)
        bar = np.minimum(without_b, skeleton.log_alpha) if only_significant else without_b
        for row, drop, is_collider in zip(rows, without_b - with_b, with_b < bar - 1e-9, strict=True):
            if is_collider:
                ranked.append((-round(float(drop), 6), (min(row[:2]), row[-1], max(row[:2]))))
    return [triple for _, triple in sorted(ranked)]


def evidence_from_tests(skeleton: Skeleton, nodes: tuple[str, ...]) -> Evidence:
    names = skeleton.test.names
    site = skeleton.test.site_name
    always_given = frozenset([site] if site else [])
    return Evidence(
        nodes=nodes,
        site=site,
        pairs=tuple((names[a], names[b]) for a, b in skeleton.pairs()),
        colliders=tuple((names[a], names[b], names[c]) for a, b, c in find_colliders(skeleton)),
        separators={
            frozenset(names[end] for end in pair): always_given.union(names[member] for member in separator)
            for pair, separator in skeleton.separators.items()
        },
    )


def evidence_from_mag(mag: ADMG, site: str | None, arrowheads: tuple[Pair, ...] = ()) -> Evidence:
    graph = MarkedGraph.unoriented(mag.nodes, [*mag.directed_edges(), *mag.bidirected_edges()])
    colliders = [
        (a, b, c)
        for a, b, c in graph.unshielded_triples()
        if b != site and mag.has_arrowhead(a, b) and mag.has_arrowhead(c, b)
    ]
    separators = {
        frozenset((a, b)): mag.ancestors([a, b]) - {a, b}
        for a, b in combinations(graph.nodes, 2)
        if not graph.is_adjacent(a, b)
    }
    return Evidence(graph.nodes, site, tuple(graph.pairs()), tuple(colliders), separators, arrowheads)

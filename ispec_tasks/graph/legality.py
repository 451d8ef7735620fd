"""Whether a graph is legal, and if not, which edges are at fault.

Legal means: the PAG of some MAG, plus arrowheads (from the site and from knowledge) that this MAG agrees
with, closed under the orientation rules. Identification on any other graph guarantees nothing.
"""

from __future__ import annotations

from collections.abc import Iterable

from ispec_tasks.common import InputError, listed
from ispec_tasks.graph.admg import ADMG, Pair
from ispec_tasks.graph.equivalence import find_member, marks_of_class, orient_circles
from ispec_tasks.graph.marked import ARROW, CIRCLE, TAIL, Edge, MarkedGraph
from ispec_tasks.graph.rules import apply_rules


def require_legal(graph: MarkedGraph, site: str | None) -> ADMG:
    """Return a MAG that the graph stands for, or raise InputError with the edges at fault."""
    fault = _mark_fault(graph, site) or _ancestry_fault(graph) or _closure_fault(graph)
    if fault is None:
        member = find_member(graph)
        if member is not None:
            return member
        fault = _class_fault(graph)
    raise InputError(f"The graph is not a legal PAG. {fault}")


def describe_changes(before: MarkedGraph, after: MarkedGraph) -> list[str]:
    return [_describe_change(old, new) for old, new in before.differences(after)]


def _describe_change(old: Edge | None, new: Edge | None) -> str:
    if old is None:
        return f"'{new}' is added"
    return f"'{old}' is removed" if new is None else f"'{old}' becomes '{new}'"


def _edges(graph: MarkedGraph, pairs: Iterable[Pair]) -> str:
    return listed(dict.fromkeys(graph.edge(a, b) for a, b in pairs), most=20)


def _mark_fault(graph: MarkedGraph, site: str | None) -> str | None:
    headless = [(a, b) for a, b in graph.ends_with(TAIL) if graph.marks[b][a] is not ARROW]
    if headless:
        return (
            f"{_edges(graph, headless)}: a tail without an arrowhead means selection bias, which is not "
            "supported. Use -->, o->, <-> or o-o."
        )
    if site is None:
        return None
    towards_site = [
        (site, node)
        for node, mark in graph.marks[site].items()
        if mark is not ARROW or graph.marks[node][site] is ARROW
    ]
    if towards_site:
        return (
            f"{_edges(graph, towards_site)}: nothing may cause the site '{site}'. "
            f"Write '{site} o-> {towards_site[0][1]}' or remove the edge."
        )
    return None


def _ancestry_fault(graph: MarkedGraph) -> str | None:
    definite = graph.definite_part()
    if cycle := definite.cyclic_edges():
        return f"{_edges(graph, cycle)} form a cycle. Reverse or remove one of them."
    for descendant, ancestor in graph.ends_with(ARROW):
        if definite.is_ancestor(ancestor, descendant):
            path = [
                (a, b)
                for a, b in definite.directed_edges()
                if definite.is_ancestor(ancestor, a) and definite.is_ancestor(b, descendant)
            ]
            return (
                f"'{graph.edge(ancestor, descendant)}' says that {ancestor} does not cause {descendant}, but "
                f"{_edges(graph, path)} say that it does (an almost-cycle). Change one of them."
            )
    return None


def _closure_fault(graph: MarkedGraph) -> str | None:
    closed = graph.copy()
    apply_rules(closed, None)
    if closed == graph:
        return None
    return f"Its other edges force more marks. Edit it so that {'; '.join(describe_changes(graph, closed))}."


def _class_fault(graph: MarkedGraph) -> str:
    mag, stuck = orient_circles(graph)
    if stuck:
        circles = [(a, b) for a, b in stuck if graph.marks[b][a] is CIRCLE] or stuck
        return (
            f"{_edges(graph, circles)} cannot all be oriented without a cycle or a new collider. "
            "Add an edge across the loop, or mark a collider on it."
        )
    for a, b in mag.inseparable_pairs():
        inside = mag.ancestors([a, b])
        path = [pair for pair in mag.bidirected_edges() if inside.issuperset(pair)]
        return f"{_edges(graph, path)} join {a} and {b} so that nothing separates them. Add an edge between the two."
    nearest = marks_of_class(mag.to_mag(), graph.ends_with(ARROW))
    return (
        "Its marks are not those that its colliders and arrowheads imply (a tail cannot be declared; an "
        f"arrowhead can). Edit it so that {'; '.join(describe_changes(graph, nearest))}."
    )

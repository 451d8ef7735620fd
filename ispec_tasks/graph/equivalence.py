"""From a MAG to the PAG of its equivalence class, and from a PAG back to one of its MAGs."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations

from ispec_tasks.graph.admg import ADMG, Pair
from ispec_tasks.graph.marked import ARROW, CIRCLE, MarkedGraph
from ispec_tasks.graph.rules import apply_rules


def marks_of_class(mag: ADMG, arrowheads: Iterable[Pair] = ()) -> MarkedGraph:
    """The marks shared by all equivalent MAGs, plus arrowheads (at the second node), closed under the rules."""
    graph = MarkedGraph.unoriented(mag.nodes, [*mag.directed_edges(), *mag.bidirected_edges()])
    for a, b, c in graph.unshielded_triples():
        if mag.has_arrowhead(a, b) and mag.has_arrowhead(c, b):
            graph.add_arrowhead(a, b)
            graph.add_arrowhead(c, b)

    def judge(far: str, b: str, c: str) -> bool:
        return mag.has_arrowhead(c, b)

    apply_rules(graph, judge)
    added = [graph.add_arrowhead(a, b) for a, b in arrowheads if graph.is_adjacent(a, b)]
    if any(added):
        apply_rules(graph, judge)
    return graph


def orient_circles(graph: MarkedGraph) -> tuple[ADMG, list[Pair]]:
    """Read `o->` as `-->`, and direct each `o-o` without making a cycle or an unshielded collider.

    This is the construction of [Zhang 2008a, Theorem 2], by removing sinks. It always works on a plain PAG.
    Where it cannot go on it directs edges regardless, and returns the circles at that point as well.
    """
    oriented = graph.copy()
    remaining = dict.fromkeys(reversed(graph.nodes))
    stuck: list[Pair] = []
    while remaining:
        sink = next((node for node in remaining if _can_be_sink(graph, node, remaining)), None)
        if sink is None:
            circles = [(a, b) for a, b in graph.ends_with(CIRCLE) if a in remaining and b in remaining]
            stuck = stuck or circles
            sink = next(iter(remaining))
        del remaining[sink]
        for other in graph.marks[sink]:
            oriented.direct(other, sink)
    return oriented.definite_part(), stuck


def _can_be_sink(graph: MarkedGraph, node: str, remaining: dict[str, None]) -> bool:
    marks = graph.marks
    if any(
        marks[node][other] is ARROW and marks[other][node] is not ARROW for other in marks[node] if other in remaining
    ):
        return False
    undecided = [other for other in marks[node] if other in remaining and marks[other][node] is CIRCLE]
    return all(graph.is_adjacent(a, b) for a, b in combinations(undecided, 2))


def find_member(graph: MarkedGraph, *, max_guesses: int = 2_000) -> ADMG | None:
    """A MAG whose class, with the graph's arrowheads added, gives exactly this graph. None if there is none.

    The usual construction can fail on a graph that carries knowledge, so the rest is backtracking.
    """
    arrowheads = graph.ends_with(ARROW)
    colliders = _unshielded_colliders(graph)
    guesses = [graph]
    for _ in range(max_guesses):
        if not guesses:
            break
        guess = guesses.pop()
        if _is_beyond_saving(guess) or _unshielded_colliders(guess) != colliders:
            continue
        mag, stuck = orient_circles(guess)
        if mag.is_mag() and marks_of_class(mag, arrowheads) == graph:
            return mag
        guesses.extend(_settle_one_circle(guess, stuck or _suspect_circles(guess, mag)))
    return None


def _unshielded_colliders(graph: MarkedGraph) -> list[tuple[str, str, str]]:
    return [triple for triple in graph.unshielded_triples() if graph.is_collider(*triple)]


def _is_beyond_saving(graph: MarkedGraph) -> bool:
    definite = graph.definite_part()
    if any(definite.is_ancestor(b, a) for a, b in graph.ends_with(ARROW)):
        return True
    return any(not graph.is_adjacent(a, b) for a, b in definite.inseparable_pairs())


def _suspect_circles(graph: MarkedGraph, failed: ADMG) -> list[Pair]:
    """The circles, those on the directed paths of an almost-cycle first."""

    def is_on_path(start: str, end: str) -> bool:
        return any(failed.is_ancestor(a, end) and failed.is_ancestor(start, b) for a, b in faults)

    faults = failed.almost_cycles()
    return sorted(graph.ends_with(CIRCLE), key=lambda circle: not is_on_path(*circle))


def _settle_one_circle(graph: MarkedGraph, circles: list[Pair]) -> list[MarkedGraph]:
    if not circles:
        return []
    other, node = circles[0]
    as_arrowhead, as_tail = graph.copy(), graph.copy()
    as_arrowhead.add_arrowhead(other, node)
    as_tail.direct(node, other)
    apply_rules(as_arrowhead, None)
    apply_rules(as_tail, None)
    return [as_arrowhead, as_tail]

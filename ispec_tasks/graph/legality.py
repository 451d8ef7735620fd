"""Whether a graph is legal, and if not, which edges are at fault.

Legal means: the PAG of some MAG, plus arrowheads (from the site and from knowledge) that this MAG agrees
with, closed under the orientation rules. Identification on any other graph guarantees nothing.
"""

from collections.abc import Collection, Iterable, Iterator
from itertools import combinations

from ispec_tasks.common import InputError, listed
from ispec_tasks.graph.admg import ADMG, Pair, Triple
from ispec_tasks.graph.marked import ARROW, CIRCLE, TAIL, MarkedGraph, describe_changes
from ispec_tasks.graph.rules import apply_rules, marks_of_class


def require_legal(graph: MarkedGraph, site: str | None) -> ADMG:
    """Return a MAG that the graph stands for, or raise InputError with the edges at fault."""
    fault = next(_plain_faults(graph, site), None)
    if fault is None and (member := find_member(graph)) is not None:
        return member
    raise InputError(f"The graph is not a legal PAG. {fault or _why_no_member(graph)}")


def find_member(graph: MarkedGraph, *, max_guesses: int = 2_000) -> ADMG | None:
    """A MAG whose class, with the graph's arrowheads added, gives exactly this graph. None if there is none.

    The usual construction can fail on a graph that carries knowledge, so the rest is backtracking.
    """
    colliders = _unshielded_colliders(graph)
    guesses = [graph]
    for _ in range(max_guesses):
        if not guesses:
            break
        guess = guesses.pop()
        if _is_contradictory(guess) or _unshielded_colliders(guess) != colliders:
            continue
        mag, stuck = orient_circles(guess)
        if mag.is_mag() and marks_of_class(mag, graph.ends_with(ARROW)) == graph:
            return mag
        for other, node in (stuck or _suspect_circles(guess, mag))[:1]:
            as_arrowhead = guess.copy()
            as_tail = guess.copy()
            as_arrowhead.add_arrowhead(other, node)
            as_tail.direct(node, other)
            apply_rules(as_arrowhead)
            apply_rules(as_tail)
            guesses += [as_arrowhead, as_tail]
    return None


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
            stuck = stuck or [(a, b) for a, b in graph.ends_with(CIRCLE) if a in remaining and b in remaining]
            sink = next(iter(remaining))
        del remaining[sink]
        for other in graph.marks[sink]:
            oriented.direct(other, sink)
    return oriented.definite_part(), stuck


def _can_be_sink(graph: MarkedGraph, node: str, remaining: Collection[str]) -> bool:
    marks = graph.marks
    possible_children = [other for other in marks[node] if other in remaining and marks[other][node] is not ARROW]
    if any(marks[node][other] is ARROW for other in possible_children):
        return False
    undecided = [other for other in possible_children if marks[other][node] is CIRCLE]
    return all(graph.is_adjacent(a, b) for a, b in combinations(undecided, 2))


def _unshielded_colliders(graph: MarkedGraph) -> list[Triple]:
    return [triple for triple in graph.unshielded_triples() if graph.is_collider(*triple)]


def _is_contradictory(graph: MarkedGraph) -> bool:
    definite = graph.definite_part()
    if any(definite.is_ancestor(b, a) for a, b in graph.ends_with(ARROW)):
        return True
    return any(not graph.is_adjacent(a, b) for a, b in definite.inseparable_pairs())


def _suspect_circles(graph: MarkedGraph, failed: ADMG) -> list[Pair]:
    """The circles, those on the directed paths of an almost-cycle first."""
    faults = failed.almost_cycles()

    def is_on_path(start: str, end: str) -> bool:
        return any(failed.is_ancestor(a, end) and failed.is_ancestor(start, b) for a, b in faults)

    return sorted(graph.ends_with(CIRCLE), key=lambda circle: not is_on_path(*circle))


def _plain_faults(graph: MarkedGraph, site: str | None) -> Iterator[str]:
    """Those that show without a search for a member. Each check assumes that the earlier ones passed."""
    marks = graph.marks
    if headless := [(a, b) for a, b in graph.ends_with(TAIL) if marks[b][a] is not ARROW]:
        yield (
            f"{_edges(graph, headless)}: a tail without an arrowhead means selection bias, which is not "
            "supported. Use -->, o->, <-> or o-o."
        )
    from_site = [] if site is None else [(site, node) for node in marks[site]]
    if wrong := [(a, b) for a, b in from_site if marks[a][b] is not ARROW or marks[b][a] is ARROW]:
        yield (
            f"{_edges(graph, wrong)}: nothing may cause the site '{site}'. "
            f"Write '{site} o-> {wrong[0][1]}' or remove the edge."
        )
    definite = graph.definite_part()
    directed = definite.directed_edges()
    is_ancestor = definite.is_ancestor
    if cycle := [(a, b) for a, b in directed if is_ancestor(b, a)]:
        yield f"{_edges(graph, cycle)} form a cycle. Reverse or remove one of them."
    for effect, cause in graph.ends_with(ARROW):
        if is_ancestor(cause, effect):
            path = [(a, b) for a, b in directed if is_ancestor(cause, a) and is_ancestor(b, effect)]
            yield (
                f"'{graph.edge(cause, effect)}' says that {cause} does not cause {effect}, but "
                f"{_edges(graph, path)} say that it does (an almost-cycle). Change one of them."
            )
    closed = graph.copy()
    apply_rules(closed)
    if closed != graph:
        yield f"Its other edges force more marks. Edit it so that {'; '.join(describe_changes(graph, closed))}."


def _why_no_member(graph: MarkedGraph) -> str:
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


def _edges(graph: MarkedGraph, pairs: Iterable[Pair]) -> str:
    return listed(dict.fromkeys(graph.edge(a, b) for a, b in pairs), most=20)

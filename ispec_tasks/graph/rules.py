"""FCI's orientation rules R1 to R4 and R8 to R10, complete when there is no selection bias [Zhang 2008a].

    A o-> B o-o C, with A and C not joined        becomes        A o-> B --> C

Had C pointed into B, the tests would have shown B as a collider. They did not, so B causes C. That is R1, and the
other rules argue likewise.

Each rule only ever replaces circles, so the rules end on any input, however inconsistent.
"""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import combinations

from ispec_tasks.graph.admg import ADMG, Pair
from ispec_tasks.graph.marked import ARROW, CIRCLE, TAIL, MarkedGraph

# Is b a collider on a discriminating path (far, ..., b, c)? Called as judge(far, b, c).
ColliderJudge = Callable[[str, str, str], bool]


def marks_of_class(mag: ADMG, arrowheads: Iterable[Pair] = ()) -> MarkedGraph:
    """The marks shared by all equivalent MAGs, plus arrowheads (at the second node), closed under the rules."""
    graph = MarkedGraph.unoriented(mag.nodes, mag.pairs())
    for a, b, c in mag.unshielded_colliders():
        graph.add_arrowhead(a, b)
        graph.add_arrowhead(c, b)

    def judge(far: str, b: str, c: str) -> bool:
        return mag.has_arrowhead(c, b)

    apply_rules(graph, judge)
    added = [graph.add_arrowhead(a, b) for a, b in arrowheads]
    if any(added):
        apply_rules(graph, judge)
    return graph


def apply_rules(graph: MarkedGraph, judge: ColliderJudge | None = None) -> None:
    """Orient the graph in place until no rule applies. Without a judge, R4 is left out."""
    marks = graph.marks
    circles = graph.ends_with(CIRCLE)
    while circles := [(a, b) for a, b in circles if marks[a][b] is CIRCLE]:
        # Any change starts a new round, so these lists hold for each rule that gets its turn.
        into = {node: [other for other in ends if marks[other][node] is ARROW] for node, ends in marks.items()}
        changed = (
            _rule_1(graph, circles, into)
            or _rule_2(graph, circles, into)
            or _rule_3(graph, circles, into)
            or (judge is not None and _rule_4(graph, circles, judge))
            or _tail_rules(graph, circles)
        )
        if not changed:
            return


def _rule_1(graph: MarkedGraph, circles: list[Pair], into: dict[str, list[str]]) -> bool:
    """a *-> b o-* c with a and c not adjacent gives b --> c."""
    changed = False
    for c, b in circles:
        if any(not graph.is_adjacent(a, c) for a in into[b] if a != c):
            changed |= graph.direct(b, c)
    return changed


def _rule_2(graph: MarkedGraph, circles: list[Pair], into: dict[str, list[str]]) -> bool:
    """a --> b *-> c or a *-> b --> c, with a *-o c, gives a *-> c."""
    changed = False
    for a, c in circles:
        between = [b for b in into[c] if graph.marks[a].get(b) is ARROW]
        if any(graph.is_parent(a, b) or graph.is_parent(b, c) for b in between):
            changed |= graph.add_arrowhead(a, c)
    return changed


def _rule_3(graph: MarkedGraph, circles: list[Pair], into: dict[str, list[str]]) -> bool:
    """a *-> b <-* c and a *-o d o-* c, with a and c not adjacent and d *-o b, gives d *-> b."""
    changed = False
    for d, b in circles:
        sides = [a for a in into[b] if graph.marks[a].get(d) is CIRCLE]
        if any(not graph.is_adjacent(a, c) for a, c in combinations(sides, 2)):
            changed |= graph.add_arrowhead(d, b)
    return changed


def _rule_4(graph: MarkedGraph, circles: list[Pair], judge: ColliderJudge) -> bool:
    """A discriminating path (far, ..., a, b, c) settles whether b is a collider."""
    for c, b in circles:
        for a in graph.marks[b]:
            if not (graph.is_parent(a, c) and graph.marks[b][a] is ARROW):
                continue
            far = _start_of_discriminating_path(graph, a, b, c)
            if far is None:
                continue
            if judge(far, b, c):
                for start, end in ((a, b), (c, b), (b, c)):
                    graph.add_arrowhead(start, end)
            else:
                graph.direct(b, c)
            return True
    return False


def _start_of_discriminating_path(graph: MarkedGraph, a: str, b: str, c: str) -> str | None:
    colliders, seen = [a], {a, b, c}
    for collider in colliders:
        for previous in graph.marks[collider]:
            if previous in seen or graph.marks[previous][collider] is not ARROW:
                continue
            if not graph.is_adjacent(previous, c):
                return previous
            if graph.is_parent(previous, c) and graph.marks[collider][previous] is ARROW:
                seen.add(previous)
                colliders.append(previous)
    return None


def _tail_rules(graph: MarkedGraph, circles: list[Pair]) -> bool:
    """R8 to R10 turn a o-> c into a --> c. That changes no possibly directed path, so those are found once."""
    marks = graph.marks
    may_cause = {a: {b for b in ends if marks[b][a] is not ARROW} for a, ends in marks.items()}

    @cache
    def uncovered_reach(start: str, first: str) -> set[str]:
        """The ends of uncovered, possibly directed paths that begin with this edge."""
        steps = [(start, first)]
        seen = set(steps)
        for previous, node in steps:
            for following in may_cause[node].difference(marks[previous], (start, previous)):
                if (node, following) not in seen:
                    seen.add((node, following))
                    steps.append((node, following))
        return {node for _, node in steps}

    def must_be_ancestor(a: str, c: str) -> bool:
        parents = {node for node, mark in marks[c].items() if mark is TAIL}
        if any(graph.is_parent(a, b) for b in parents):  # R8
            return True
        first_steps = may_cause[a] - {c}
        if any(c in uncovered_reach(a, b) for b in first_steps if b not in marks[c]):  # R9
            return True
        reached = {b: found for b in first_steps if (found := uncovered_reach(a, b) & parents)}
        return any(d not in marks[b] and len(reached[b] | reached[d]) > 1 for b, d in combinations(reached, 2))  # R10

    changed = False
    for c, a in circles:
        if marks[a][c] is ARROW and must_be_ancestor(a, c):
            changed |= graph.direct(a, c)
    return changed

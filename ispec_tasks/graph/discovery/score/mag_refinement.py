"""From the best DAG to a better MAG.

    the truth:  A --> B <-> C <-- D        the best DAG:  A --> B --> C <-- D, with A --> C

A DAG can imitate a hidden common cause of two variables only by joining one's parents to the other, which
leaves triangles. So we remove an edge of a triangle and make common neighbours colliders, for as long as the
graph stays a MAG and its score improves. A removal can show that an edge is missing elsewhere, or wrongly
marked, so single edges are then added and re-marked too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

from ispec_tasks.common import Heartbeat
from ispec_tasks.graph import ADMG, ARROW, TAIL, Edge, Pair
from ispec_tasks.graph.discovery.score.mag_score import MagScore

_MAX_NEW_COLLIDERS = 2  # the moves to try grow fourfold with each
_REGRESSIONS_PER_NODE = 1_500  # a bound on time, which only dense graphs reach
_HOPELESS = 3  # a pair this many times more dependent than an edge costs is not worth refitting without it


@dataclass(frozen=True)
class _Move:
    removed: Pair | None = None
    redrawn: tuple[Edge, ...] = ()

    def apply(self, graph: ADMG) -> ADMG:
        parents, siblings = dict(graph.parents), dict(graph.siblings)
        cleared = [(edge.start, edge.end) for edge in self.redrawn] + ([self.removed] if self.removed else [])
        for a, b in cleared:
            for node, other in ((a, b), (b, a)):
                parents[node] -= {other}
                siblings[node] -= {other}
        for edge in self.redrawn:
            if edge.start_mark is TAIL:
                parents[edge.end] |= {edge.start}
            else:
                siblings[edge.start] |= {edge.end}
                siblings[edge.end] |= {edge.start}
        return ADMG(parents, siblings)


def refine(dag: ADMG, score: MagScore, effort: float = 1.0) -> tuple[ADMG, list[str]]:
    """The refined MAG, and a note if the search stopped at its bound, of which it may use the share `effort`."""
    budget = effort * _REGRESSIONS_PER_NODE * max(len(dag.nodes), 20)
    heartbeat = Heartbeat()
    graph = dag
    while score.regressions < budget:
        for propose in (_removals, _additions, _remarkings):
            heartbeat(f"refining the graph: {len(graph.directed_edges()) + len(graph.bidirected_edges())} edges")
            gains: list[tuple[float, int, _Move]] = []
            for move in propose(graph, score):
                if score.regressions < budget and (gain := _gain(graph, move, score)) > 0:
                    gains.append((-round(gain, 3), len(gains), move))
            for _, _, move in sorted(gains):
                if _gain(graph, move, score) > 0:
                    graph = move.apply(graph)
            if gains:
                break
        else:
            break
    if score.regressions >= budget:
        return graph, ["The search for hidden common causes stopped at its bound, so some extra edges may remain."]
    return graph, []


def _gain(graph: ADMG, move: _Move, score: MagScore) -> float:
    changed = move.apply(graph)
    if move.removed is not None:
        a, b = move.removed
        dependence = score.dependence(a, b, changed.ancestors([a, b]) - {a, b})
        if dependence > _HOPELESS * score.price_of_edge(a, b):
            return 0.0
    if not changed.is_mag():
        return 0.0
    return score.gain(graph, changed) - 0.5  # equivalent graphs differ by the fit's tolerance


def _neighbours(graph: ADMG, node: str) -> set[str]:
    return {*graph.parents[node], *graph.siblings[node], *graph.children[node]}


def _edges_into(node: str, other: str) -> list[Edge]:
    return [Edge(other, ARROW, ARROW, node), Edge(other, TAIL, ARROW, node)]


def _removals(graph: ADMG, score: MagScore) -> Iterator[_Move]:
    for a, b in [*graph.directed_edges(), *graph.bidirected_edges()]:
        common = sorted(_neighbours(graph, a) & _neighbours(graph, b))
        non_colliders = [c for c in common if c in graph.parents[a] | graph.parents[b]]
        for size in range(_MAX_NEW_COLLIDERS + 1):
            for colliders in combinations(non_colliders, size):
                choices = [_edges_into(c, end) for c in colliders for end in (a, b) if c in graph.parents[end]]
                for redrawn in product(*choices):
                    yield _Move((a, b), redrawn)


def _additions(graph: ADMG, score: MagScore) -> Iterator[_Move]:
    for a, b in combinations(sorted(graph.nodes), 2):
        if graph.is_adjacent(a, b):
            continue
        if score.dependence(a, b, graph.ancestors([a, b]) - {a, b}) > score.price_of_edge(a, b) / 2:
            for edge in (*_edges_into(a, b), Edge(a, TAIL, ARROW, b)):
                yield _Move(redrawn=(edge,))


def _remarkings(graph: ADMG, score: MagScore) -> Iterator[_Move]:
    for a, b in graph.directed_edges():
        yield from (_Move(redrawn=(edge,)) for edge in _edges_into(a, b))
    for a, b in graph.bidirected_edges():
        yield from (_Move(redrawn=(edge,)) for edge in (Edge(a, TAIL, ARROW, b), Edge(b, TAIL, ARROW, a)))

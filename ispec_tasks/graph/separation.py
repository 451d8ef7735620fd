"""Open paths in a PAG, found in polynomial time by walking over pairs of neighbours.

On a plain PAG only paths of definite status need checking [Zhang 2008b]. Knowledge breaks that result:
a path through a node that may or may not be a collider can be the only open one. On a graph that carries
knowledge such a node therefore counts as open whenever either reading would leave it open.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from ispec_tasks.graph.admg import Nodes, Pair
from ispec_tasks.graph.marked import ARROW, TAIL
from ispec_tasks.graph.pag import PAG


def find_open_path(pag: PAG, first_edges: Iterable[Pair], target: str, given: Nodes, within: Nodes) -> list[str] | None:
    """A shortest m-connecting walk to the target that starts with one of the edges and then stays `within`."""
    open_colliders = pag.possible_ancestors(given & within, within)

    def can_pass(a: str, b: str, c: str) -> bool:
        if b not in given and _can_be_non_collider(pag, a, b, c):
            return True
        return b in open_colliders and _can_be_collider(pag, a, b, c)

    came_from: dict[Pair, str | None] = {}
    for previous, node in _walk(pag, first_edges, can_pass, within, came_from):
        if node == target:
            path = [node, previous]
            while (earlier := came_from[path[-1], path[-2]]) is not None:
                path.append(earlier)
            return path[::-1]
    return None


def possibly_confounded_with(pag: PAG, nodes: Nodes, within: Nodes) -> Nodes:
    """The pc-component: all that collider paths without visible edges join to the nodes [Jaber 2019]."""

    def is_invisible(a: str, b: str) -> bool:
        return (a, b) not in pag.visible_edges and (b, a) not in pag.visible_edges

    def can_pass(a: str, b: str, c: str) -> bool:
        return _can_be_collider(pag, a, b, c) and is_invisible(b, c)

    first_edges = [(a, b) for a in nodes for b in pag.marks[a] if is_invisible(a, b)]
    return nodes.union(node for _, node in _walk(pag, first_edges, can_pass, within - nodes, {}))


def _walk(
    pag: PAG,
    first_edges: Iterable[Pair],
    can_pass: Callable[[str, str, str], bool],
    within: Nodes,
    came_from: dict[Pair, str | None],
) -> Iterator[Pair]:
    """Yield each edge that a walk can reach, breadth first, recording the node before it in `came_from`."""
    steps = [(a, b) for a, b in first_edges if b in within]
    came_from.update(dict.fromkeys(steps))
    for previous, node in steps:
        yield previous, node
        for following in pag.marks[node]:
            if following == previous or following not in within or (node, following) in came_from:
                continue
            if can_pass(previous, node, following):
                came_from[node, following] = previous
                steps.append((node, following))


def _can_be_collider(pag: PAG, a: str, b: str, c: str) -> bool:
    left, right = pag.marks[a][b], pag.marks[c][b]
    if left is ARROW and right is ARROW:
        return True
    return pag.carries_knowledge and left is not TAIL and right is not TAIL and c in pag.marks[a]


def _can_be_non_collider(pag: PAG, a: str, b: str, c: str) -> bool:
    left, right = pag.marks[a][b], pag.marks[c][b]
    if left is ARROW and right is ARROW:
        return False
    return left is TAIL or right is TAIL or c not in pag.marks[a] or pag.carries_knowledge

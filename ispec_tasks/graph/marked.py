"""A graph whose edges carry a tail, an arrowhead or a circle at each end. Orientation rules work on it."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from itertools import combinations

from ispec_tasks.common import InputError
from ispec_tasks.graph.admg import ADMG, Pair, Triple


class Mark(Enum):
    TAIL = "-"
    CIRCLE = "o"
    ARROW = ">"


TAIL, CIRCLE, ARROW = Mark.TAIL, Mark.CIRCLE, Mark.ARROW
_RANKS = {TAIL: 0, CIRCLE: 1, ARROW: 2}
_SYMBOL = re.compile(r"(?<=\s)(?P<left>[-o<])-(?P<right>[-o>])(?=\s)")


@dataclass(frozen=True)
class Edge:
    start: str
    start_mark: Mark
    end_mark: Mark
    end: str

    @classmethod
    def parse(cls, text: str, nodes: Collection[str] = ()) -> Edge:
        """Read Tetrad's notation. A name may hold what looks like an arrow, and then `nodes` tell where it ends.

        >>> print(Edge.parse("died <-o lab time").forwards())
        lab time o-> died
        """
        readings = []
        for symbol in _SYMBOL.finditer(text if isinstance(text, str) else ""):
            start = text[: symbol.start()].strip()
            end = text[symbol.end() :].strip()
            if start and end:
                readings.append(cls(start, Mark(symbol["left"].replace("<", ">")), Mark(symbol["right"]), end))
        if not readings:
            raise InputError(f"{text!r} is not an edge. Write 'A --> B', 'A o-> B', 'A <-> B' or 'A o-o B'.")
        return next((edge for edge in readings if edge.start in nodes and edge.end in nodes), readings[0])

    def forwards(self) -> Edge:
        """The same edge with any lone arrowhead on the right, and otherwise in the order of the names."""
        if (_RANKS[self.start_mark], self.start) <= (_RANKS[self.end_mark], self.end):
            return self
        return Edge(self.end, self.end_mark, self.start_mark, self.start)

    @property
    def symbol(self) -> str:
        return f"{self.start_mark.value.replace('>', '<')}-{self.end_mark.value}"

    def __str__(self) -> str:
        return f"{self.start} {self.symbol} {self.end}"


class MarkedGraph:
    """`marks[a][b]` is the mark at b on the edge between a and b.

    Nodes and neighbours are kept in the order of their names, so nothing depends on the order of columns.
    """

    def __init__(self, nodes: Iterable[str], edges: Iterable[Edge] = ()) -> None:
        marks: dict[str, dict[str, Mark]] = {node: {} for node in sorted(nodes)}
        for edge in edges:
            marks[edge.start][edge.end] = edge.end_mark
            marks[edge.end][edge.start] = edge.start_mark
        self.marks = {node: dict(sorted(ends.items())) for node, ends in marks.items()}

    @classmethod
    def unoriented(cls, nodes: Iterable[str], pairs: Iterable[Pair]) -> MarkedGraph:
        return cls(nodes, (Edge(a, CIRCLE, CIRCLE, b) for a, b in pairs))

    def copy(self) -> MarkedGraph:
        twin = MarkedGraph(())
        twin.marks = {node: dict(ends) for node, ends in self.marks.items()}
        return twin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MarkedGraph) and self.marks == other.marks

    @property
    def nodes(self) -> tuple[str, ...]:
        return tuple(self.marks)

    def pairs(self) -> list[Pair]:
        return [(a, b) for a, ends in self.marks.items() for b in ends if a < b]

    def edge(self, a: str, b: str) -> Edge:
        return Edge(a, self.marks[b][a], self.marks[a][b], b).forwards()

    def edges(self) -> list[Edge]:
        return sorted((self.edge(a, b) for a, b in self.pairs()), key=str)

    def ends_with(self, mark: Mark) -> list[Pair]:
        """Each (a, b) whose edge has this mark at b."""
        return [(a, b) for a, ends in self.marks.items() for b, found in ends.items() if found is mark]

    def is_adjacent(self, a: str, b: str) -> bool:
        return b in self.marks[a]

    def is_parent(self, a: str, b: str) -> bool:
        return self.marks[b].get(a) is TAIL

    def is_collider(self, a: str, b: str, c: str) -> bool:
        return self.marks[a][b] is ARROW and self.marks[c][b] is ARROW

    def unshielded_triples(self) -> Iterator[Triple]:
        for b, ends in self.marks.items():
            for a, c in combinations(ends, 2):
                if c not in self.marks[a]:
                    yield a, b, c

    def add_arrowhead(self, start: str, end: str) -> bool:
        """Turn a circle at `end` into an arrowhead. Returns whether there was a circle."""
        if self.marks[start].get(end) is not CIRCLE:
            return False
        self.marks[start][end] = ARROW
        return True

    def direct(self, cause: str, effect: str) -> bool:
        """Turn an edge with a circle at `cause` into `cause --> effect`. Returns whether there was a circle."""
        if self.marks[effect][cause] is not CIRCLE:
            return False
        self.marks[effect][cause] = TAIL
        self.marks[cause][effect] = ARROW
        return True

    def definite_part(self) -> ADMG:
        """The edges that have no circle."""
        bidirected = [(a, b) for a, b in self.ends_with(ARROW) if self.marks[b][a] is ARROW]
        directed = [(cause, effect) for effect, cause in self.ends_with(TAIL)]
        return ADMG.from_edges(self.marks, directed, bidirected)


def describe_changes(before: MarkedGraph, after: MarkedGraph) -> list[str]:
    """A phrase for each edge that differs."""
    old, new = ({pair: graph.edge(*pair) for pair in graph.pairs()} for graph in (before, after))
    changes = []
    for pair in sorted(old | new):
        if pair not in old:
            changes.append(f"'{new[pair]}' is added")
        elif pair not in new:
            changes.append(f"'{old[pair]}' is removed")
        elif old[pair] != new[pair]:
            changes.append(f"'{old[pair]}' becomes '{new[pair]}'")
    return changes

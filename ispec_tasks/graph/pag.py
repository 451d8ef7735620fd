"""The partial ancestral graph (PAG): what the data can tell about who causes whom.

>>> pag = PAG.from_edges(["E o-> X1", "X1 <-> Y", "X3 o-> Y", "X1 --> X2", "Y --> X2"], site="E")
>>> sorted(pag.possible_ancestors(["Y"]))
['X3', 'Y']
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

from ispec_tasks.common import InputError, require_known
from ispec_tasks.graph import formats
from ispec_tasks.graph.admg import ADMG, Nodes, Pair, closure
from ispec_tasks.graph.legality import require_legal
from ispec_tasks.graph.marked import ARROW, CIRCLE, TAIL, Edge, Mark, MarkedGraph
from ispec_tasks.graph.rules import marks_of_class


@dataclass(frozen=True)
class PAG:
    """A partial ancestral graph: all that the data can say about who causes whom.

    `A --> B`: A causes B. `A <-> B`: neither causes the other. `A o-> B`: B does not cause A. `A o-o B`: unknown.
    It is immutable, and always legal: some causal graph has exactly these marks.

    Parameters
    ----------
    graph
        The marks. `from_edges` and `from_text` are easier ways in.
    site
        The node that nothing causes.
    notes
        What was set aside, bounded or repaired while it was learned.
    was_repaired
        Whether the tests fitted no causal graph, so that some marks were changed.
    contradictions
        What the data alone suggest against the knowledge. These last three take no part in comparisons.

    Raises
    ------
    InputError
        If no causal graph has these marks. The message names the edges to change.

    Examples
    --------
    >>> pag = PAG.from_edges(["smoking o-> cough", "infection o-> cough"])
    >>> sorted(pag.possible_parents["cough"])
    ['infection', 'smoking']
    >>> PAG.from_text(pag.to_text()) == pag
    True
    """

    graph: MarkedGraph
    site: str | None = None
    notes: Sequence[str] = field(default=(), compare=False)
    _: KW_ONLY
    was_repaired: bool = field(default=False, compare=False)
    contradictions: Sequence[str] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        if self.site is not None:
            require_known([self.site], self.nodes, where="site", what="node")
        object.__setattr__(self, "graph", self.graph.copy())
        object.__setattr__(self, "notes", tuple(self.notes))
        _ = self.member  # which an illegal graph lacks

    @classmethod
    def from_edges(cls, edges: Iterable[str], nodes: Iterable[str] | None = None, site: str | None = None) -> PAG:
        """Read edges in Tetrad's notation. `nodes` is needed only for nodes without edges."""
        if isinstance(edges, str):
            raise InputError("Give the edges as a list of strings, or use PAG.from_text for a whole file.")
        names = None if nodes is None else list(nodes)
        return cls(formats.build_graph([Edge.parse(edge, names or ()) for edge in edges], names), site)

    @classmethod
    def from_text(cls, text: str, site: str | None = None) -> PAG:
        """Read Tetrad's text format. `site` overrides the one that the text names."""
        graph, named_site = formats.read_tetrad(text)
        return cls(graph, site or named_site)

    @classmethod
    def from_causal_learn(cls, graph: Any, site: str | None = None) -> PAG:
        """From causal-learn's `GeneralGraph`."""
        return cls(formats.read_general_graph(graph), site)

    def to_text(self) -> str:
        """In Tetrad's format, as pag.txt has it."""
        return formats.write_tetrad(self.graph, self.site)

    def to_dot(self) -> str:
        """For Graphviz."""
        return formats.write_dot(self.graph, self.site)

    def to_causal_learn(self) -> Any:
        """As causal-learn's `GeneralGraph`."""
        return formats.write_general_graph(self.graph)

    def to_marked_graph(self) -> MarkedGraph:
        """A copy that may be edited."""
        return self.graph.copy()

    @property
    def nodes(self) -> tuple[str, ...]:
        """The variables, in the order of their names."""
        return self.graph.nodes

    @cached_property
    def member(self) -> ADMG:
        """One of the MAGs that this graph stands for. All of them have the same independences."""
        return require_legal(self.graph, self.site)

    @property
    def marks(self) -> Mapping[str, Mapping[str, Mark]]:
        """`marks[a][b]` is the mark at b on the edge between a and b."""
        return self.graph.marks

    def edges(self) -> list[str]:
        """Each edge as text, such as 'A o-> B'."""
        return [str(edge) for edge in self.graph.edges()]

    def edge(self, a: str, b: str) -> Edge:
        """The edge between two neighbours."""
        return self.graph.edge(a, b)

    def __hash__(self) -> int:
        return hash((self.nodes, tuple(self.edges()), self.site))

    def __repr__(self) -> str:
        return f"PAG.from_edges({self.edges()!r}, nodes={list(self.nodes)!r}, site={self.site!r})"

    @cached_property
    def carries_knowledge(self) -> bool:
        """Whether it has marks beyond a plain PAG with the site's arrowheads."""
        from_site = [(self.site, node) for node in self.marks[self.site]] if self.site else []
        return marks_of_class(self.member, from_site) != self.graph

    @cached_property
    def possible_parents(self) -> Mapping[str, Nodes]:
        """For each node, the neighbours that may cause it."""
        return {b: frozenset(a for a in ends if ends[a] is not ARROW) for b, ends in self.marks.items()}

    @cached_property
    def possible_children(self) -> Mapping[str, Nodes]:
        """For each node, the neighbours that it may cause."""
        return {a: frozenset(b for b in ends if a in self.possible_parents[b]) for a, ends in self.marks.items()}

    def possible_ancestors(self, nodes: Iterable[str], within: Nodes | None = None) -> Nodes:
        """The nodes and all that may cause them, along paths that stay `within`."""
        allowed = self.member.nodes if within is None else within
        return closure(nodes, lambda node: self.possible_parents[node] & allowed)

    def possible_descendants(self, nodes: Iterable[str], within: Nodes | None = None) -> Nodes:
        """The nodes and all that they may cause."""
        allowed = self.member.nodes if within is None else within
        return closure(nodes, lambda node: self.possible_children[node] & allowed)

    @cached_property
    def buckets(self) -> tuple[Nodes, ...]:
        """Groups of nodes joined by `o-o` edges, causes first."""

        def circle_neighbours(node: str) -> list[str]:
            return [b for b, mark in self.marks[node].items() if mark is CIRCLE and self.marks[b][node] is CIRCLE]

        return tuple(dict.fromkeys(closure([node], circle_neighbours) for node in self.member.order))

    @cached_property
    def visible_edges(self) -> frozenset[Pair]:
        """The edges `a --> b` that cannot also be confounded [Zhang 2008b]."""
        return frozenset((a, b) for b, a in self.graph.ends_with(TAIL) if self._is_visible(a, b))

    @cached_property
    def past_a_collider(self) -> Mapping[Pair, Nodes]:
        """For each edge from a to b, the nodes c with which b may be a collider."""
        return self._onwards(self._can_be_collider)

    @cached_property
    def past_a_non_collider(self) -> Mapping[Pair, Nodes]:
        return self._onwards(self._can_be_non_collider)

    def _onwards(self, allows: Callable[[str, str, str], bool]) -> dict[Pair, Nodes]:
        edges = ((a, b) for a, ends in self.marks.items() for b in ends)
        return {(a, b): frozenset(c for c in self.marks[b] if c != a and allows(a, b, c)) for a, b in edges}

    def _can_be_collider(self, a: str, b: str, c: str) -> bool:
        left, right = self.marks[a][b], self.marks[c][b]
        if left is ARROW and right is ARROW:
            return True
        return self.carries_knowledge and left is not TAIL and right is not TAIL and c in self.marks[a]

    def _can_be_non_collider(self, a: str, b: str, c: str) -> bool:
        left, right = self.marks[a][b], self.marks[c][b]
        if left is ARROW and right is ARROW:
            return False
        return left is TAIL or right is TAIL or c not in self.marks[a] or self.carries_knowledge

    def _is_visible(self, cause: str, effect: str) -> bool:
        parents = {node for node, mark in self.marks[effect].items() if mark is TAIL}

        def confounded_parents(node: str) -> list[str]:
            entered = [other for other in parents if self.marks[node].get(other) is ARROW]
            return [other for other in entered if self.marks[other][node] is ARROW]

        return any(
            self.marks[witness][collider] is ARROW and witness != effect and witness not in self.marks[effect]
            for collider in closure([cause], confounded_parents)
            for witness in self.marks[collider]
        )

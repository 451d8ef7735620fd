"""Graphs in other tools' formats: Tetrad's text, DOT, and causal-learn's `GeneralGraph`."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from ispec_tasks.common import InputError, require_known
from ispec_tasks.graph.marked import ARROW, CIRCLE, TAIL, Edge, Mark, MarkedGraph

_HEADING = re.compile(r"(graph (?:nodes|edges|attributes|node attributes)|.* triples.*):", re.IGNORECASE)
_EDGE_NUMBER = re.compile(r"^\d+\.\s+")
_EDGE_PROPERTIES = re.compile(r"(\s+(dd|pd|nl|pl))*(\s+\[.*)?$")  # what Tetrad appends to an edge
# What a line of text would lose: a line break, a space at either end of a name, and what looks like an escape.
_FRAGILE = re.compile(r"[\n\r\v\f\x1c-\x1e\x85\u2028\u2029]|^\s|\s$|\\(?=u\{)")
_ESCAPE = re.compile(r"\\u\{([0-9a-f]{1,4})\}")
_DOT_ARROWS = {TAIL: "none", ARROW: "normal", CIRCLE: "odot"}


def build_graph(edges: Sequence[Edge], nodes: Iterable[str] | None) -> MarkedGraph:
    """Refuses loops, two different edges between one pair, and edges to unlisted nodes."""
    ends = [node for edge in edges for node in (edge.start, edge.end)]
    names = set(ends if nodes is None else nodes)
    require_known(ends, sorted(names), where="An edge", what="node")
    by_pair: dict[frozenset[str], Edge] = {}
    for edge in edges:
        if edge.start == edge.end:
            raise InputError(f"'{edge}' joins a node to itself. Remove it.")
        earlier = by_pair.setdefault(frozenset((edge.start, edge.end)), edge)
        if earlier.forwards() != edge.forwards():
            raise InputError(f"'{earlier}' and '{edge}' join the same two nodes. Keep one of them.")
    return MarkedGraph(names, edges)


def escape_name(name: str) -> str:
    """As it stands in Tetrad's text."""
    return _FRAGILE.sub(lambda found: f"\\u{{{ord(found[0]):x}}}", name)


def _unescape_name(name: str) -> str:
    return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), name)


def _renamed(edge: Edge, rename: Callable[[str], str]) -> Edge:
    return replace(edge, start=rename(edge.start), end=rename(edge.end))


def write_tetrad(graph: MarkedGraph, site: str | None) -> str:
    names = io.StringIO()
    csv.writer(names, delimiter=";", lineterminator="").writerow(map(escape_name, graph.nodes))
    lines = ["Graph Nodes:", names.getvalue(), "", "Graph Edges:"]
    lines += [f"{number}. {_renamed(edge, escape_name)}" for number, edge in enumerate(graph.edges(), start=1)]
    if site is not None:
        lines += ["", "Graph Attributes:", f"Site: {escape_name(site)}"]
    return "\n".join(lines) + "\n"


def read_tetrad(text: str) -> tuple[MarkedGraph, str | None]:
    """The graph, and the site if the text names one."""
    sections = _sections(text)
    if "graph nodes" not in sections or "graph edges" not in sections:
        raise InputError("The graph needs the headings 'Graph Nodes:' and 'Graph Edges:', as in pag.txt.")
    lines = [_EDGE_NUMBER.sub("", line) for line in sections["graph edges"]]
    listing = ";".join(sections["graph nodes"])
    is_one_name = any(listing in (edge.start, edge.end) for edge in map(Edge.parse, lines))
    delimiter = ";" if ";" in listing or is_one_name else ","  # older Tetrad files use commas
    nodes = [name.strip() for row in csv.reader([listing], delimiter=delimiter) for name in row if name.strip()]
    edges = [Edge.parse(line, nodes) for line in lines]
    edges = [edge if edge.end in nodes else replace(edge, end=_EDGE_PROPERTIES.sub("", edge.end)) for edge in edges]
    attributes = (line.partition(":") for line in sections.get("graph attributes", []))
    site = next((value.strip() for key, _, value in attributes if key.strip().casefold() == "site"), None)
    graph = build_graph([_renamed(edge, _unescape_name) for edge in edges], map(_unescape_name, nodes))
    return graph, site and _unescape_name(site)


def _sections(text: str) -> dict[str, list[str]]:
    sections: dict[str, list[str]] = {}
    current: list[str] = []
    for line in map(str.strip, text.removeprefix("\ufeff").splitlines()):
        if heading := _HEADING.fullmatch(line):
            current = sections.setdefault(heading[1].casefold(), [])
        elif line:
            current.append(line)
    return sections


def write_dot(graph: MarkedGraph, site: str | None) -> str:
    lines = ["digraph pag {"]
    lines += [f"  {_dot_name(node)}{' [shape=box]' if node == site else ''};" for node in graph.nodes]
    for edge in graph.edges():
        arrows = f"dir=both, arrowtail={_DOT_ARROWS[edge.start_mark]}, arrowhead={_DOT_ARROWS[edge.end_mark]}"
        lines.append(f"  {_dot_name(edge.start)} -> {_dot_name(edge.end)} [{arrows}];")
    return "\n".join([*lines, "}"]) + "\n"


def _dot_name(name: str) -> str:
    escaped = name.replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"'


def read_general_graph(graph: Any) -> MarkedGraph:
    edges = []
    for edge in graph.get_graph_edges():
        marks = Mark[edge.get_endpoint1().name], Mark[edge.get_endpoint2().name]
        edges.append(Edge(edge.get_node1().get_name(), *marks, edge.get_node2().get_name()))
    return build_graph(edges, graph.get_node_names())


def write_general_graph(graph: MarkedGraph) -> Any:
    from causallearn.graph.Edge import Edge as GeneralEdge
    from causallearn.graph.Endpoint import Endpoint
    from causallearn.graph.GeneralGraph import GeneralGraph
    from causallearn.graph.GraphNode import GraphNode

    nodes = {name: GraphNode(name) for name in graph.nodes}
    general = GeneralGraph(list(nodes.values()))
    for edge in graph.edges():
        endpoints = Endpoint[edge.start_mark.name], Endpoint[edge.end_mark.name]
        general.add_edge(GeneralEdge(nodes[edge.start], nodes[edge.end], *endpoints))
    return general

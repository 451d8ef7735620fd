"""Conversion to and from causal-learn's GeneralGraph. causal-learn is imported late because that is slow."""

from __future__ import annotations

from typing import Any

from ispec_tasks.graph.formats import build_graph
from ispec_tasks.graph.marked import Edge, Mark, MarkedGraph


def read_general_graph(graph: Any) -> MarkedGraph:
    edges = [
        Edge(
            edge.get_node1().get_name(),
            Mark[edge.get_endpoint1().name],
            Mark[edge.get_endpoint2().name],
            edge.get_node2().get_name(),
        )
        for edge in graph.get_graph_edges()
    ]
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

"""Random graphs, and truths about them worked out without the code under test."""

import json
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import networkx as nx
import numpy as np
import pandas as pd

FIGURE_1 = ["E o-> X1", "X1 <-> Y", "X3 o-> Y", "X1 --> X2", "Y --> X2"]
WITH_A_SUM = ["E o-> M", "M --> A", "A --> Y", "X o-> Y", "M <-> W", "W <-> Y"]


@dataclass
class Truth:
    """A causal graph, held as a networkx DAG with a hidden node for each bidirected edge."""

    nodes: list
    directed: list
    bidirected: list
    site: str | None = None

    def __post_init__(self):
        self.dag = nx.DiGraph(self.directed)
        self.dag.add_nodes_from(self.nodes)
        for a, b in self.bidirected:
            self.dag.add_edges_from([((a, b), a), ((a, b), b)])

    @classmethod
    def from_case(cls, case):
        edges = [edge.split() for edge in case["admg"]]
        directed = [(a, b) for a, mark, b in edges if mark == "-->"]
        return cls(case["nodes"], directed, [(a, b) for a, mark, b in edges if mark == "<->"], case["site"])

    def oracle(self, x, y, given):
        """Separation in the moral graph of their ancestors. networkx gives the same, several times more slowly."""
        ancestors = set().union(*(self._ancestry[node] for node in (x, y, *given)))
        families = [self._families[node].difference(given) for node in ancestors]
        reached = {x}
        while joined := [family for family in families if not reached.isdisjoint(family)]:
            families = [family for family in families if reached.isdisjoint(family)]
            reached.update(*joined)
        return float(y not in reached)

    @cached_property
    def _ancestry(self):
        return {node: nx.ancestors(self.dag, node) | {node} for node in self.nodes}

    @cached_property
    def _families(self):
        return {node: {node, *self.dag.predecessors(node)} for node in self.dag}

    def causes(self, a, b):
        return nx.has_path(self.dag, a, b)

    def independences(self):
        return frozenset(
            (x, y, given)
            for x, y in combinations(sorted(self.nodes), 2)
            for given in subsets(sorted(set(self.nodes) - {x, y}))
            if self.oracle(x, y, given)
        )


def subsets(items):
    return [subset for size in range(len(items) + 1) for subset in combinations(items, size)]


def random_truth(rng, n_nodes, *, degree=2.5, n_hidden=2, with_site=False):
    nodes = [f"V{i}" for i in rng.permutation(n_nodes - with_site)]
    pairs = list(combinations(nodes, 2))
    directed = [pair for pair in pairs if rng.random() < degree / max(len(nodes) - 1, 1)]
    bidirected = [pairs[i] for i in rng.choice(len(pairs), min(n_hidden, len(pairs)), replace=False)]
    if not with_site:
        return Truth(sorted(nodes), directed, bidirected)
    shifted = rng.choice(nodes, rng.integers(1, 3), replace=False).tolist()
    return Truth(["E", *sorted(nodes)], directed + [("E", node) for node in shifted], bidirected, "E")


def true_knowledge(rng, truth, n_facts):
    """Pairs (a, b) where a really does not cause b, among those joined by an edge."""
    joined = [pair for a, b in truth.directed + truth.bidirected for pair in ((a, b), (b, a))]
    facts = [(a, b) for a, b in joined if truth.site not in (a, b) and not truth.causes(a, b)]
    return [facts[i] for i in rng.permutation(len(facts))[:n_facts]]


def class_marks(truth):
    """The PAG by definition: the marks shared by every ancestral graph with the same independences."""
    wanted = truth.independences()
    separable = {(x, y) for x, y, _ in wanted}
    pairs = [pair for pair in combinations(sorted(truth.nodes), 2) if pair not in separable]
    members = []
    for marks in product(["-->", "<--", "<->"], repeat=len(pairs)):
        edges = list(zip(pairs, marks, strict=True))
        directed = [pair if mark == "-->" else pair[::-1] for pair, mark in edges if mark != "<->"]
        graph = Truth(truth.nodes, directed, [pair for pair, mark in edges if mark == "<->"])
        if not nx.is_directed_acyclic_graph(graph.dag):
            continue
        if any(graph.causes(a, b) or graph.causes(b, a) for a, b in graph.bidirected):
            continue
        if all(graph.oracle(*triple) for triple in wanted) and graph.independences() == wanted:
            members.append(marks)

    def shared(found):
        return found.pop() if len(found) == 1 else "o"

    return [
        f"{a} {shared({marks[i][0] for marks in members})}-{shared({marks[i][2] for marks in members})} {b}"
        for i, (a, b) in enumerate(pairs)
    ]


def ends_of(edges):
    """(a, b) -> the mark at b, from edges whose names have no spaces."""
    ends = {}
    for a, mark, b in map(str.split, edges):
        ends[a, b], ends[b, a] = mark[2], mark[0].replace("<", ">")
    return ends


def accuracy(found, true):
    """Precision and recall of adjacencies, then of arrowheads."""
    scores = []
    for kinds in ("-o>", ">"):
        claimed, real = ({pair for pair, mark in ends_of(edges).items() if mark in kinds} for edges in (found, true))
        scores += [len(claimed & real) / max(len(claimed), 1), len(claimed & real) / max(len(real), 1)]
    return scores


def sample_linear(rng, truth, n_rows, *, n_sites=3, weakest=0.3, strongest=0.9):
    """Linear Gaussian data. The site moves the mean of its children."""
    columns = {}
    for node in nx.lexicographical_topological_sort(truth.dag, key=str):
        if node == truth.site:
            columns[node] = rng.integers(n_sites, size=n_rows)
            continue
        columns[node] = rng.normal(size=n_rows)
        for parent in truth.dag.predecessors(node):
            columns[node] += rng.choice([-1, 1]) * rng.uniform(weakest, strongest) * columns[parent]
    return pd.DataFrame({node: columns[node] for node in truth.nodes}, copy=False)


def discretise(frame, names, n_levels):
    cuts = np.arange(1, n_levels) / n_levels
    return frame.assign(
        **{name: pd.Categorical(np.searchsorted(frame[name].quantile(cuts), frame[name])) for name in names}
    )


def read_cases(path):
    return [json.loads(line) for line in path.read_text().splitlines()]

from itertools import combinations, product

import networkx as nx
import pytest

from ispec_tasks import PAG, InputError
from tests.support.graphs import FIGURE_1, Truth, class_marks


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        (["A --> B", "B --> C", "C --> A"], "'A --> B', 'B --> C', 'C --> A' form a cycle"),
        (["A --> B", "B --> C", "A <-> C"], "'A <-> C' says that A does not cause C.*almost-cycle"),
        (["A o-> B", "B o-o C"], "'B o-o C' becomes 'B --> C'"),
        (["A o-o B", "B o-o C", "C o-o D", "D o-o A"], "cannot all be oriented"),
        (["A --- B"], "selection bias"),
        (["A --> B"], "a tail cannot be declared"),
        (["A o-o A"], "joins a node to itself"),
        (["A o-> B", "B o-> A"], "join the same two nodes"),
        (["A -> B"], "is not an edge"),
    ],
)
def test_a_fault_is_named_by_its_edges(edges, message):
    with pytest.raises(InputError, match=message):
        PAG.from_edges(edges)


def test_nothing_may_cause_the_site():
    assert PAG.from_edges(["A o-> E"]).edges() == ["A o-> E"]
    with pytest.raises(InputError, match="'A o-> E': nothing may cause the site 'E'"):
        PAG.from_edges(["A o-> E"], site="E")


def test_knowledge_is_told_from_the_graph_itself():
    assert not PAG.from_edges(FIGURE_1, site="E").carries_knowledge
    assert not PAG.from_edges(["E o-> A"], site="E").carries_knowledge
    assert PAG.from_text(PAG.from_edges(["B o-> A"]).to_text()).carries_knowledge


def test_the_pag_of_every_dag_on_three_nodes_is_legal():
    pairs = list(combinations("ABC", 2))
    for directions in product([0, 1, -1], repeat=3):
        directed = [pair[::way] for pair, way in zip(pairs, directions, strict=True) if way]
        if nx.is_directed_acyclic_graph(nx.DiGraph(directed)):
            pag = PAG.from_edges(class_marks(Truth(list("ABC"), directed, [])), nodes="ABC")
            assert not pag.carries_knowledge

from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from ispec_tasks.graph import ADMG
from tests.support.graphs import Truth, random_truth, subsets


def admg_of(truth):
    return ADMG.from_edges(truth.nodes, truth.directed, truth.bidirected)


def truth_of(graph):
    return Truth(sorted(graph.nodes), graph.directed_edges(), graph.bidirected_edges())


@pytest.mark.parametrize("seed", range(15))
def test_separation_agrees_with_networkx(seed):
    truth = random_truth(np.random.default_rng(seed), 6)
    graph = admg_of(truth)
    for x, y in combinations(truth.nodes, 2):
        for given in subsets(sorted(set(truth.nodes) - {x, y})):
            expected = nx.is_d_separator(truth.dag, {x}, {y}, set(given))
            assert graph.is_separated(x, y, given) == truth.oracle(x, y, given) == expected


@pytest.mark.parametrize("seed", range(15))
def test_the_mag_keeps_independences_and_ancestors(seed):
    truth = random_truth(np.random.default_rng(seed), 6, n_hidden=4)
    mag = admg_of(truth).to_mag()
    assert mag.is_mag()
    assert truth_of(mag).independences() == truth.independences()
    assert all(mag.is_ancestor(a, b) == truth.causes(a, b) for a in truth.nodes for b in truth.nodes)


@pytest.mark.parametrize("seed", range(10))
def test_hiding_nodes_keeps_the_independences_of_the_rest(seed):
    truth = random_truth(np.random.default_rng(seed), 7)
    kept = frozenset(truth.nodes[:5])
    among_kept = {(x, y, given) for x, y, given in truth.independences() if kept >= {x, y, *given}}
    assert truth_of(admg_of(truth).project(kept)).independences() == among_kept

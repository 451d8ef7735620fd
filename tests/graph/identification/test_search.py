import numpy as np
import pytest

from ispec_tasks import PAG, Knowledge
from ispec_tasks.graph.discovery import Skeleton
from ispec_tasks.graph.identification import advise, declare_spec, search
from ispec_tasks.study import SearchSettings
from ispec_tasks.study.yaml_values import parse_yaml
from tests.support.graphs import FIGURE_1, random_truth
from tests.support.trials import pag_of, random_query, search_trials


def more_is_better(estimands):
    return [1 / (1 + len(estimand.inputs)) for estimand in estimands]


def test_the_search_reaches_the_loss_of_the_exhaustive_search():
    counts = search_trials(120, seed=1, most_nodes=8)
    assert counts["solvable"] > 40
    assert counts["missed"] == counts["missed conditional"] == counts["wrong formula"] == 0


def test_the_default_spec_is_the_sites_possible_children_without_the_target():
    pag = PAG.from_edges(["E o-> A", "E o-> Y", "B o-> A"], site="E")
    assert declare_spec(pag, "Y", None).mutable == {"A"}


def test_each_feature_left_out_has_its_reason():
    pag = PAG.from_edges(["E o-> M", "Y o-> M", "X o-o Y", "M --> C"], site="E")
    result = search(declare_spec(pag, "Y", ["M"]), more_is_better, SearchSettings())
    assert "X" in result.best.inputs
    assert "mutable" in result.left_out["M"]
    assert "only through a mutable variable" in result.left_out["C"]


def test_a_stable_feature_that_the_graph_calls_irrelevant_is_kept():
    pag = PAG.from_edges(FIGURE_1, nodes=["E", "X1", "X2", "X3", "Y", "alone"], site="E")
    assert "alone" in search(declare_spec(pag, "Y", ["X1"]), more_is_better, SearchSettings()).best.inputs


@pytest.mark.parametrize("strategy", ["graph", "exhaustive"])
def test_a_search_that_stops_at_its_budget_says_so(strategy):
    spec = declare_spec(PAG.from_edges(FIGURE_1, site="E"), "Y", ["X1"])
    assert search(spec, more_is_better, SearchSettings(strategy=strategy, budget=1)).stopped_at_budget
    assert not search(spec, more_is_better, SearchSettings(strategy=strategy)).stopped_at_budget


def test_advice_names_the_edge_and_the_lines_to_paste():
    pag = PAG.from_edges(["lab_time o-> died", "age o-> died"])
    skeleton = Skeleton.of_mag(pag.member, None)
    advice = advise(declare_spec(pag, "died", ["lab_time"]), skeleton, Knowledge(), has_constant=False)
    assert advice.edges == ("lab_time o-> died",)
    assert "knowledge:\n  causes_nothing: [lab_time]" in [suggestion.lines for suggestion in advice.suggestions]


def test_every_suggestion_works_when_its_lines_are_pasted():
    rng = np.random.default_rng(0)
    n_suggestions = 0
    for _ in range(60):
        truth = random_truth(rng, 6)
        target, mutable, _ = random_query(rng, truth)
        spec = declare_spec(pag_of(truth), target, mutable)
        if search(spec, more_is_better, SearchSettings()).best is not None:
            continue
        skeleton = Skeleton.of_mag(spec.pag.member, None)
        for suggestion in advise(spec, skeleton, Knowledge(), has_constant=False).suggestions:
            pasted = parse_yaml(suggestion.lines, source="advice")
            pag = skeleton.to_pag(Knowledge(**pasted.get("knowledge", {})))
            changed = declare_spec(pag, target, pasted.get("mutable", mutable))
            assert search(changed, more_is_better, SearchSettings(strategy="exhaustive")).best.inputs
            n_suggestions += 1
    assert n_suggestions > 30

import contextlib

import numpy as np
import pytest

from ispec_tasks import PAG, InputError, NotIdentifiable, identify, is_invariant
from ispec_tasks.graph.identification import keep_given_features
from tests.support.exact import ExactModel
from tests.support.graphs import FIGURE_1, WITH_A_SUM, Truth, random_truth, read_cases, subsets
from tests.support.trials import knowledge_trials, pag_of, random_query


def identified(pag, target, mutable, given):
    with contextlib.suppress(NotIdentifiable):
        return identify(pag, target, mutable, given)


def test_every_known_query_matches_and_every_formula_is_exact(vectors, rng):
    n_queries = 0
    for case in read_cases(vectors / "identification.jsonl"):
        pag = PAG.from_edges(case["pag"], case["nodes"], case["site"])
        model = ExactModel(Truth.from_case(case), rng)
        for query in case["queries"]:
            target, mutable, given = query["target"], query["mutable"], query["given"]
            invariant = [list(seen) for seen in subsets(mutable) if is_invariant(pag, target, mutable, [*given, *seen])]
            assert sorted(invariant) == sorted(query["invariant_with"]), (case["pag"], query)
            estimand = identified(pag, target, mutable, given)
            assert (estimand is not None) == query["identifiable"], (case["pag"], query)
            assert estimand is None or model.error(estimand, mutable, given) < 1e-9
            n_queries += 1
    assert n_queries == 2776


def test_graphs_that_mislead_the_published_algorithm_get_no_wrong_answer(vectors, rng):
    cases = read_cases(vectors / "knowledge.jsonl")
    assert len(cases) == 20
    for case in cases:
        pag = PAG.from_edges(case["pag"], case["nodes"], case["site"])
        model = ExactModel(Truth.from_case(case), rng)
        target, mutable, given = case["target"], case["mutable"], case["given"]
        estimand = identified(pag, target, mutable, given)
        assert estimand is None or model.error(estimand, mutable, given) < 1e-9
        for seen in ([*given, *extra] for extra in subsets(mutable)):
            assert not is_invariant(pag, target, mutable, seen) or model.is_invariant(target, mutable, seen, rng)


def test_random_graphs_with_true_knowledge_get_no_wrong_answer():
    counts = knowledge_trials(2000, seed=1)
    assert min(counts["identified"], counts["invariant"]) > 200
    assert counts["wrong formula"] == counts["wrongly invariant"] == counts["repaired"] == 0


@pytest.mark.parametrize("seed", range(40))
def test_features_that_are_put_back_change_no_value_and_bring_in_no_mutable(seed):
    rng = np.random.default_rng(seed)
    truth = random_truth(rng, 7, degree=2, with_site=True)
    pag, model = pag_of(truth), ExactModel(truth, rng)
    for target, mutable, given in (random_query(rng, truth) for _ in range(8)):
        if estimand := identified(pag, target, mutable, given):
            kept = keep_given_features(estimand, pag)
            assert model.error(kept, mutable, given) < 1e-9
            assert set(kept.inputs) - set(estimand.inputs) <= set(given)
            assert "E" not in kept.inputs


def test_with_nothing_mutable_the_estimand_is_the_ordinary_conditional():
    assert str(identify(PAG.from_edges(FIGURE_1, site="E"), "Y", [], ["X1", "X2", "X3"])) == "P(Y | X1, X2, X3)"


def test_some_estimands_keep_a_sum():
    assert "Σ_{M}" in str(identify(PAG.from_edges(WITH_A_SUM, site="E"), "Y", ["A"], ["X", "W"]))


def test_a_refusal_names_the_edges():
    with pytest.raises(NotIdentifiable, match="edges responsible are M o-o Y"):
        identify(PAG.from_edges(["M o-o Y"]), "Y", ["M"])


@pytest.mark.parametrize(
    ("target", "mutable", "given", "message"),
    [
        ("y", ["X1"], [], "Did you mean 'Y'"),
        ("Y", ["X11"], [], "Did you mean 'X1'"),
        ("Y", ["Y"], [], "cannot be mutable"),
        ("Y", ["X1"], ["Y"], "cannot also be given"),
    ],
)
@pytest.mark.parametrize("ask", [identify, is_invariant])
def test_bad_queries_are_refused(ask, target, mutable, given, message):
    with pytest.raises(InputError, match=message):
        ask(PAG.from_edges(FIGURE_1, site="E"), target, mutable, given)

import numpy as np
import pytest

from ispec_tasks import PAG, InputError, Knowledge, fci
from tests.support.graphs import Truth, class_marks, ends_of, random_truth, read_cases, true_knowledge
from tests.support.trials import pag_of


def test_every_known_graph_comes_out_under_an_oracle(vectors):
    cases = read_cases(vectors / "pags.jsonl")
    assert len(cases) == 276
    for case in cases:
        found = fci(case["nodes"], Truth.from_case(case).oracle, site=case["site"])
        assert ends_of(found.edges()) == ends_of(case["pag"]), case


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_the_result_is_the_marks_shared_by_the_whole_class(seed):
    rng = np.random.default_rng(seed)
    truth = random_truth(rng, 4 + seed % 2, degree=1.5, n_hidden=seed % 3)
    assert ends_of(fci(truth.nodes, truth.oracle).edges()) == ends_of(class_marks(truth))


@pytest.mark.parametrize("seed", range(20))
def test_larger_graphs_match_the_class_of_their_mag(seed):
    truth = random_truth(np.random.default_rng(seed), 9, degree=2, n_hidden=4, with_site=seed % 2)
    assert fci(truth.nodes, truth.oracle, site=truth.site) == pag_of(truth)


@pytest.mark.parametrize("seed", range(20))
def test_true_knowledge_gives_only_true_marks(seed):
    rng = np.random.default_rng(seed)
    truth = random_truth(rng, 6)
    pag = fci(truth.nodes, truth.oracle, knowledge=Knowledge(cannot_cause=true_knowledge(rng, truth, 3)))
    assert not (pag.notes or pag.was_repaired or pag.contradictions)
    for (a, b), mark in ends_of(pag.edges()).items():
        assert mark == "o" or truth.causes(b, a) == (mark == "-")


@pytest.mark.parametrize("seed", range(40))
def test_senseless_answers_still_give_a_legal_graph_that_obeys_the_knowledge(seed):
    rng = np.random.default_rng(seed)
    nodes = list("ABCDEFGH")
    knowledge = Knowledge(causes_nothing=["A"], tiers=[["B", "C"], ["D"]]) if seed % 2 else None
    pag = fci(nodes, lambda x, y, given: float(rng.random() < 0.04), site="E", knowledge=knowledge)

    member = Truth(nodes, pag.member.directed_edges(), pag.member.bidirected_edges())
    assert not any(member.causes(a, b) or member.causes(b, a) for a, b in member.bidirected)
    assert not any(member.causes(node, "E") for node in "ABCDFGH")
    assert fci(nodes, member.oracle, site="E", knowledge=knowledge) == pag
    if knowledge:
        assert pag.possible_descendants(["A"]) == {"A"}
        assert not pag.to_marked_graph().definite_part().is_ancestor("D", "B")


def test_a_repair_is_reported():
    # Four nodes in a ring with no collider: no causal graph has these independences.
    separated = {("A", "C", "B", "D"), ("B", "D", "A", "C")}
    pag = fci("ABCD", lambda x, y, given: float((*sorted([x, y]), *sorted(given)) in separated))
    assert pag.was_repaired
    assert any("repaired" in note for note in pag.notes)
    assert PAG.from_text(pag.to_text()) == pag


def test_the_depth_bound_is_kept_and_reported():
    truth = Truth(list("ABCD"), [("A", "B"), ("A", "C"), ("B", "D"), ("C", "D")], [])
    assert "D" not in fci(truth.nodes, truth.oracle).marks["A"]
    bounded = fci(truth.nodes, truth.oracle, depth=1)
    assert "D" in bounded.marks["A"]
    assert "hit its bound" in bounded.notes[0]


def test_knowledge_that_the_data_contradict_wins_and_is_reported():
    truth = Truth(list("ABCD"), [("A", "C"), ("B", "C"), ("C", "D")], [])
    pag = fci(truth.nodes, truth.oracle, knowledge=Knowledge(cannot_cause=[("C", "D")]))
    assert ends_of(pag.edges())["D", "C"] == ">"
    assert pag.contradictions[0] == "C causes D"
    assert "contradict the knowledge" in pag.notes[0]
    assert "C causes D" in pag.notes[0]


@pytest.mark.parametrize(
    ("knowledge", "message"),
    [
        ({"causes_nothing": ["lab_tim"]}, "causes_nothing names 'lab_tim'.*Did you mean 'lab_time'"),
        ({"cannot_cause": [("age", "age")]}, "two different names"),
        ({"tiers": [["age"], ["lab_time", "age"]]}, "'age' is in two tiers"),
        ({"causes_nothing": ["site"]}, "the site 'site' cannot cause"),
    ],
)
def test_bad_knowledge_is_refused_by_name(knowledge, message):
    with pytest.raises(InputError, match=message):
        fci(["age", "lab_time", "site"], lambda *_: 1.0, site="site", knowledge=Knowledge(**knowledge))


def test_a_test_must_return_p_values():
    with pytest.raises(InputError, match="must return a p-value"):
        fci("AB", lambda *_: float("nan"))

import json

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import PAG, InputError, ISpecClassifier, Knowledge, independence_test, learn_pag
from ispec_tasks.simulation.linear_system import simulate_sources
from tests.support.graphs import FIGURE_1, accuracy, discretise, random_truth, sample_linear
from tests.support.trials import pag_of

METHODS = ["fci", "score"]
COLLIDER = ["a o-> c", "b o-> c"]


@pytest.fixture
def collider(rng):
    a, b, noise = rng.normal(size=(3, 1500))
    return pd.DataFrame({"a": a, "b": b, "c": a + b + noise, "site": rng.choice(list("PQR"), 1500)})


def test_the_papers_figure_is_recovered():
    figure = PAG.from_edges(FIGURE_1, site="E")
    tables = (simulate_sources(50_000, seed).astype({"E": "category"}) for seed in range(20))
    is_recovered = [[learn_pag(table, "E", method) == figure for method in METHODS] for table in tables]
    assert (np.sum(is_recovered, axis=0) >= 18).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_rows_and_columns_changes_no_edge(method, seed):
    rng = np.random.default_rng(seed)
    frame = sample_linear(rng, random_truth(rng, 11, degree=3.5, with_site=True), 800)
    frame = discretise(frame, ["V0", "V1"], 3).assign(V2=frame["V2"].mask(rng.random(800) < 0.1))
    shuffled = frame.sample(frac=1, random_state=seed)[rng.permutation(frame.columns)]
    assert learn_pag(shuffled, "E", method) == learn_pag(frame, "E", method)


def test_the_score_search_is_accurate_on_the_known_samples(vectors):
    (truths,) = (json.loads(path.read_text()) for path in (vectors / "accuracy").glob("*.json"))
    scores = [
        accuracy(learn_pag(pd.read_csv(vectors / "accuracy" / f"{case}.csv.gz"), method="score").edges(), edges)
        for case, edges in truths.items()
    ]
    assert len(scores) == 10
    assert (np.mean(scores, axis=0) >= [0.95, 0.95, 0.90, 0.90]).all()


def test_the_score_search_is_accurate_on_fresh_graphs(rng):
    truths = [random_truth(rng, 20, degree=3, n_hidden=4) for _ in range(8)]
    scores = [
        accuracy(learn_pag(sample_linear(rng, truth, 5000), method="score").edges(), pag_of(truth).edges())
        for truth in truths
    ]
    assert (np.mean(scores, axis=0) >= [0.95, 0.95, 0.90, 0.90]).all()


@pytest.mark.parametrize("method", METHODS)
def test_mixed_columns_the_site_and_knowledge_work_together(collider, method):
    frame = discretise(collider, ["c"], 3).assign(a=collider["a"] + (collider["site"] == "P"))
    frame["c"] = discretise(frame.assign(c=collider["c"] + (frame["site"] == "P")), ["c"], 3)["c"]
    pag = learn_pag(frame, "site", method, knowledge=Knowledge(cannot_cause=[("b", "c")]))
    assert pag.edges() == ["a --> c", "b <-> c", "site o-> a"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("column", "note"),
    [
        (lambda frame: 7.0, "'odd' is constant"),
        (lambda frame: np.nan, "'odd' is constant"),
        (lambda frame: frame["c"], "'odd' is determined exactly by 'c'"),
        (lambda frame: frame["a"] - 2 * frame["b"], "'odd' is determined exactly by 'a', 'b'"),
        (lambda frame: frame["site"] == "P", "'odd' is determined exactly by 'site'"),
        (lambda frame: np.where(frame["site"] == "P", 0, np.sin(frame.index**2)), "constant at a site"),
        (lambda frame: ["usual"] * 1490 + list("abcdefghij"), "were merged"),
    ],
)
def test_an_awkward_column_gives_a_note_and_costs_no_edge(collider, method, column, note):
    pag = learn_pag(collider.assign(odd=column), "site", method)
    assert set(COLLIDER) <= set(pag.edges())
    assert note in " ".join(pag.notes)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("sites", "note"),
    [
        (np.zeros(1500), "single value"),
        (np.arange(1500) // 5, "all 300 sites"),
        (np.arange(1500) // 2, "all 750 sites"),
        (np.arange(1500) < 2, "many or small"),
    ],
)
def test_awkward_sites_give_a_note_and_the_right_graph(collider, method, sites, note):
    pag = learn_pag(collider.assign(site=sites), "site", method)
    assert pag.edges() == COLLIDER
    assert note in " ".join(pag.notes)


@pytest.mark.parametrize("test", ["dg", "fisherz", "chisq", "gsq", "kci"])
def test_tests_can_be_chosen_by_name(collider, test):
    pag = learn_pag(collider.drop(columns="site"), test=test)
    assert pag.edges() == COLLIDER
    assert ("subsample of 500" in " ".join(pag.notes)) == (test == "kci")


def test_causal_learn_can_be_the_engine():
    pag = learn_pag(simulate_sources(20_000, seed=0), "E", engine="causal-learn")
    assert pag == PAG.from_edges(FIGURE_1, site="E")


def test_the_kernel_test_refuses_what_would_take_hours(rng):
    with pytest.raises(InputError, match="would take hours"):
        learn_pag(pd.DataFrame(rng.normal(size=(100, 31))), test="kci")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"site": "Site"}, "Did you mean 'site'"),
        ({"method": "ges"}, "'fci' or 'score'"),
        ({"alpha": 5}, "'alpha'.*less than 1"),
    ],
)
def test_bad_arguments_are_refused(collider, arguments, message):
    with pytest.raises(InputError, match=message):
        learn_pag(collider, **arguments)


@pytest.mark.parametrize("method", METHODS)
def test_a_reversed_habit_that_is_equally_common_everywhere_keeps_its_site_edge(rng, method):
    site, died = np.repeat([0, 1], 2000), np.tile([0, 1], 2000)
    habit = rng.random(4000) < np.where(site == died, 0.8, 0.2)
    frame = pd.DataFrame({"site": site, "died": died, "habit": habit, "age": rng.normal(died)})
    assert independence_test(frame, "site")("site", "habit") > 0.01
    pag = learn_pag(frame, "site", method)
    assert set(pag.marks["site"]) == {"died", "habit"}
    assert "go together differs between sites" in " ".join(pag.notes)


COPIES = {
    "rounded": lambda habit, rng: (habit, habit.round(2)),
    "in another unit": lambda habit, rng: ((100 + 20 * habit).round(), ((100 + 20 * habit) / 18).round(1)),
    "with finer levels": lambda habit, rng: (
        habit > 0.5,
        np.where(habit > 0.5, "night", rng.choice(["am", "pm"], 9000)),
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", COPIES)
def test_the_near_copy_of_a_mutable_variable_does_not_pass_for_stable(rng, method, kind):
    site, age = rng.integers(3, size=9000), rng.normal(size=9000)
    died = pd.Series(rng.logistic(size=9000) < age - 1, name="died")
    habit, copy = COPIES[kind](np.array([2, 1.5, 1])[site] * died.to_numpy() + rng.normal(size=9000), rng)
    table = pd.DataFrame({"site": site, "age": age, "habit": habit, "copy": copy})
    model = ISpecClassifier(mutable=["habit"], site="site", method=method).fit(table, died)
    assert list(model.estimand_.inputs) == ["age"]
    assert "Near copies" in " ".join(model.pag_.notes)


def test_a_close_chain_is_not_taken_for_a_copy(rng):
    a, first, second = rng.normal(size=(3, 5000))
    b = a + 0.2 * first
    assert learn_pag(pd.DataFrame({"a": a, "b": b, "c": b + second})).edges() == ["a o-o b", "b o-o c"]


def test_filled_gaps_make_no_site_edge_but_more_gaps_do(rng):
    site = np.repeat([0, 1, 2], [4000, 3000, 1200])
    n_false = 0
    for _ in range(8):
        frame = pd.DataFrame({"ward": rng.choice(list("abcd"), 8200), "lab": rng.normal(size=8200)})
        frame = frame.mask(rng.random(frame.shape) < [0.1, 0.5])
        frame["ordered"] = np.where(rng.random(8200) < 0.1 + 0.2 * site, np.nan, rng.normal(size=8200))
        shifted = set(learn_pag(frame.assign(site=site), "site").marks["site"])
        assert "ordered" in shifted
        n_false += len(shifted) - 1
    assert n_false <= 1

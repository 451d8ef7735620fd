import json

import lightgbm
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, r2_score, roc_auc_score

from ispec_tasks import PAG, InputError, ISpecClassifier, ISpecRegressor, Knowledge, load_model
from ispec_tasks.fitting import Fitter, Learner, learner_from_settings, quantile_knots
from ispec_tasks.fitting.auto.boosting import DEEP, Boosting
from ispec_tasks.fitting.auto.problem import Problem
from ispec_tasks.fitting.auto.tuning import fit_blend
from ispec_tasks.fitting.curves import Curve, trace
from ispec_tasks.fitting.trees import Trees, tops_of
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.model import explain_model
from ispec_tasks.model.reasons import main_reasons
from ispec_tasks.simulation.linear_system import simulate_environment, simulate_sources
from ispec_tasks.stats import BINARY, Outcome, kind_of
from ispec_tasks.study import LearnerSettings
from tests.support.graphs import FIGURE_1
from tests.support.tables import clinic, cohort_of

TRUTHS = {
    "straight": lambda x: x[:, 0] - 0.5 * x[:, 1],
    "both ends": lambda x: x[:, 0] ** 2 - 1.5 + 0.5 * x[:, 1],
    "interaction": lambda x: 2 * np.sign(x[:, 0] * x[:, 1]),
}


def draw(rng, truth, n_rows):
    inputs = rng.normal(size=(n_rows, 6))
    risks = expit(TRUTHS[truth](inputs) - 1)
    return inputs, (rng.random(n_rows) < risks).astype(int), risks


def blend_of(inputs, outcome, patients=None, has_classes=True):
    rows = np.arange(len(outcome))
    patients = rows if patients is None else patients
    return fit_blend(Problem(inputs, Outcome(outcome * 1.0, kind_of(has_classes)), patients % 3, patients), seed=0)[0]


@pytest.fixture(scope="module")
def blends():
    return {truth: blend_of(*draw(np.random.default_rng(1), truth, 6000)[:2]) for truth in TRUTHS}


@pytest.mark.parametrize("truth", TRUTHS)
def test_it_comes_close_to_the_true_risks_and_is_calibrated(rng, blends, truth):
    blend = blends[truth]
    inputs, outcome, risks = draw(rng, truth, 30_000)
    found = blend.predict_proba(inputs)[:, 1]
    assert log_loss(outcome, found) < log_loss(outcome, risks) + 0.025
    assert LogisticRegression(C=1e6).fit(logit(found)[:, None], outcome).coef_.item() == pytest.approx(1, abs=0.1)


def test_trees_are_used_only_where_they_help(blends):
    shares = {truth: blend.scores[0].share_of_trees for truth, blend in blends.items()}
    assert shares["straight"] <= 0.25 < 0.75 <= shares["interaction"]


def test_on_300_rows_it_beats_default_boosting(rng):
    training, (inputs, outcome, _) = draw(rng, "straight", 300)[:2], draw(rng, "straight", 20_000)
    rival = HistGradientBoostingClassifier().fit(*training)
    own, other = (roc_auc_score(outcome, model.predict_proba(inputs)[:, 1]) for model in (blend_of(*training), rival))
    assert own > other + 0.02


def test_a_continuous_outcome_is_fitted_as_well_as_by_default_boosting():
    inputs, outcome = make_friedman1(6000, noise=1, random_state=0)
    models = blend_of(inputs[:3000], outcome[:3000], has_classes=False), HistGradientBoostingRegressor()
    models[1].fit(inputs[:3000], outcome[:3000])
    own, other = (r2_score(outcome[3000:], model.predict(inputs[3000:])) for model in models)
    assert own > other - 0.005


def test_repeated_patients_do_not_reward_memorising(rng):
    inputs, outcome = rng.normal(size=(400, 6)), rng.integers(2, size=400)
    patients = np.repeat(np.arange(400), 8)
    blend = fit_blend(Problem(inputs[patients], Outcome(outcome[patients] * 1.0, BINARY), patients * 0, patients), 0)[0]
    assert blend.predict_proba(rng.normal(size=(2000, 6)))[:, 1].std() < 0.06


def test_the_copied_trees_predict_as_lightgbm_does(rng):
    inputs, outcome, _ = draw(rng, "interaction", 2000)
    problem = Problem(inputs.round(1), Outcome(outcome * 1.0, BINARY), outcome * 0, np.arange(2000))
    boosting = Boosting(problem, DEEP, seed=1)
    expected = lightgbm.train(boosting._settings, boosting._all_rows, 30).predict(inputs, raw_score=True)
    np.testing.assert_allclose(boosting.fit(30, weight=0.5)(inputs), expected / 2, atol=1e-12)


@pytest.mark.parametrize("n_leaves", [2, 8, 200])
def test_trees_of_any_size_predict_as_lightgbm_does_in_any_batch(rng, n_leaves):
    inputs, outcome, _ = draw(rng, "interaction", 2000)
    settings = {"num_leaves": n_leaves, "min_data_in_leaf": 2, "verbosity": -1, "num_threads": 1}
    booster = lightgbm.train(settings, lightgbm.Dataset(inputs, outcome), 60)
    trees = Trees.of(tops_of(booster))
    np.testing.assert_allclose(trees(inputs), booster.predict(inputs, num_threads=1), atol=1e-12)
    assert trees(inputs[7:8]) == trees(inputs)[7]


def test_shared_settings_neither_overfit_noise_nor_depend_on_the_order_of_fits(rng):
    inputs, outcome, _ = draw(rng, "both ends", 5000)
    _, data = cohort_of(pd.DataFrame(inputs, columns=list("abcdef")).assign(died=outcome, hospital="A")).preprocess()

    def risks(fitter, names):
        return fitter.fit(Estimand.conditional("died", frozenset(names))).predict(data)

    fitter = Fitter(data, Learner("auto"))
    everything, signal, noise = (risks(fitter, names) for names in ("abcdef", "ab", "cdef"))
    assert np.abs(everything - signal).mean() < 0.02
    assert noise.std() < 0.015
    np.testing.assert_array_equal(risks(Fitter(data, Learner("auto")), "ab"), signal)


def test_several_classes_get_their_chances(rng):
    inputs = rng.normal(size=(6000, 2))
    chances = np.exp(np.column_stack([inputs[:, 0], 0 * inputs[:, 0], inputs[:, 1]]))
    chances /= chances.sum(axis=1, keepdims=True)
    classes = (rng.random((6000, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    assert np.abs(blend_of(inputs, classes).predict_proba(inputs) - chances).mean() < 0.03


@pytest.mark.parametrize("n_rows", [4, 12, 40])
def test_a_handful_of_rows_still_gives_risks(rng, n_rows):
    risks = blend_of(rng.normal(size=(n_rows, 3)), np.arange(n_rows) % 2).predict_proba(rng.normal(size=(50, 3)))
    assert ((risks > 0.05) & (risks < 0.95)).all()


def test_one_wild_cell_does_not_flatten_it_and_is_not_stored(rng):
    inputs, outcome, _ = draw(rng, "straight", 600)
    test, truth, _ = draw(rng, "straight", 10_000)
    wild = inputs.copy()
    wild[0, 0] = 999_999
    clean, spoilt = blend_of(inputs, outcome), blend_of(wild, outcome)
    scores = [roc_auc_score(truth, blend.predict_proba(test)[:, 1]) for blend in (clean, spoilt)]
    assert scores[1] == pytest.approx(scores[0], abs=0.01)
    assert spoilt.scores[0].curves[0].knots.max() < 6


@pytest.mark.parametrize("children", ["auto", "direct"])
def test_it_fits_every_factor_of_the_papers_estimand(rng, children):
    table = simulate_sources(3000, seed=0)
    model = ISpecRegressor(
        "auto", ["X1"], "E", PAG.from_edges(FIGURE_1, site="E"), given=["X2", "X3"], children=children
    )
    model.fit(table.drop(columns="Y"), table["Y"])
    shifted = simulate_environment(5, 5000, rng)
    assert ((model.predict(shifted) - shifted["Y"]) ** 2).mean() < 0.14


def test_it_is_stored_as_plain_numbers(tmp_path, rng):
    inputs, outcome, _ = draw(rng, "interaction", 1500)
    table = pd.DataFrame(inputs, columns=list("abcdef"))
    model = ISpecClassifier("auto").fit(table, outcome)
    model.save(tmp_path)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        "model.json",
        "model_card.md",
        "factor-0.json",
        "projection.npz",
    }
    assert json.loads((tmp_path / "factor-0.json").read_text())["scores"][0]["trees"]["roots"]
    loaded = load_model(tmp_path)
    np.testing.assert_array_equal(loaded.predict_proba(table), model.predict_proba(table))
    np.testing.assert_allclose(loaded.predict_proba(table[:1]), model.predict_proba(table)[:1], rtol=0, atol=1e-12)
    assert loaded.model_.learner_name == "auto"
    (tmp_path / "factor-0.json").write_text("{}")
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "auto", "gradient_boosting", "random_forest"])
def test_the_missing_values_of_an_ordered_test_do_not_carry_the_habit(rng, name):
    def ward(strengths):
        site = np.repeat(np.arange(len(strengths)), 700)
        age, noise = rng.normal(size=(2, len(site)))
        y = rng.random(len(site)) < expit(1.3 * age - 1)
        ordered = rng.random(len(site)) < 0.5 + np.array(strengths)[site] * (2 * y - 1)
        lab = np.where(ordered, 0.3 * y + noise, np.nan)
        return pd.DataFrame({"age": age, "ordered": ordered, "lab": lab, "site": site}), y

    learner = learner_from_settings(LearnerSettings(name=name), is_binary=True, seed=0).estimator
    (training, outcome), (new, truth) = ward([0.4, 0.35, 0.3]), ward([-0.4] * 4)
    without = ISpecClassifier(learner, [], "site").fit(training[["age", "site"]], outcome)
    rows = new.drop(columns="site")
    bar = roc_auc_score(truth, without.predict_proba(rows)[:, 1]) - 0.005
    for knowledge in (None, Knowledge(causes_nothing=["ordered"])):
        model = ISpecClassifier(learner, ["ordered"], "site", knowledge=knowledge).fit(training, outcome)
        assert roc_auc_score(truth, model.predict_proba(rows)[:, 1]) >= bar
    assert "follow 'ordered'" in model.left_out_["lab"]


def test_a_regressions_reasons_are_its_coefficients_times_the_distance_from_the_mean():
    table = clinic().dropna(ignore_index=True)
    inputs = table[["age", "lactate"]]
    model = ISpecClassifier(mutable=[]).fit(inputs, table["died"]).model_
    slopes = LogisticRegression(C=np.inf, solver="newton-cholesky").fit(inputs, table["died"]).coef_[0]
    expected = (inputs - inputs.mean()) * slopes
    reasons = main_reasons(model, inputs, 3)
    assert list(reasons) == ["reason_1", "push_1", "reason_2", "push_2", "why_1", "why_2"]
    assert (reasons["reason_1"] == expected.abs().idxmax(axis=1)).mean() > 0.999
    np.testing.assert_allclose(reasons["push_1"] + reasons["push_2"], expected.sum(axis=1), atol=1e-3)

    explanation = explain_model(model, inputs, seed=0)
    assert explanation.importance == pytest.approx(expected.abs().mean().to_dict(), rel=0.06)
    assert all((np.diff(effect.predictions) > 0).all() for effect in explanation.effects)


@pytest.mark.parametrize("n_unusual", [1, 3])
def test_no_knot_rests_on_a_few_patients(n_unusual):
    assert quantile_knots(np.append(np.zeros(500), 731.7 + np.arange(n_unusual)))[0].tolist() == [0]
    assert quantile_knots(np.append(np.zeros(20_000), np.ones(6)))[0].tolist() == [0, 1]


@pytest.mark.parametrize("n_knots", [1, 2, 21])
def test_curves_traced_together_are_those_interpolated_one_by_one(rng, n_knots):
    knots = np.sort(rng.normal(size=n_knots))
    curves = [Curve(knots, rng.normal(size=n_knots)) for _ in range(3)]
    values = np.concatenate([knots, 2 * rng.normal(size=500)])
    np.testing.assert_allclose(
        trace(curves, values), [np.interp(values, knots, own.heights) for own in curves], atol=1e-12
    )

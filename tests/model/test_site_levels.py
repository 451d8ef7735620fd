"""Each training site has its own level of risk, and any other row that of a typical site."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.ensemble import ExtraTreesClassifier

import ispec_tasks as package
from ispec_tasks import ISpecClassifier, ISpecRegressor, load_model
from ispec_tasks.evaluation import cross_predict
from ispec_tasks.evaluation.recalibration import recalibrate
from ispec_tasks.model import read_labelled, score_rows
from ispec_tasks.stats import BINARY
from ispec_tasks.tracking.pyfunc.serving import answer
from tests.support.steps import study_with
from tests.support.tables import cohort_of

LEVELS = {"St Anne": -0.8, "7": -0.3, "North": 0.3, "South": 0.8}
INPUTS = ["x1", "x2", "hospital"]


def patients(seed, levels=LEVELS, n_rows=2000):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n_rows * len(levels), 2)).round(3), columns=["x1", "x2"])
    table["hospital"] = np.repeat(list(levels), n_rows)
    table["truth"] = -1.5 + table["x1"] + 0.5 * table["x2"] + table["hospital"].map(levels)
    return table.assign(died=(rng.logistic(size=len(table)) < table["truth"]) * 1)


def fitted(table, learner=None):
    return ISpecClassifier(learner, mutable=[], site="hospital").fit(table[INPUTS], table["died"])


def intercepts(table, risks):
    outcomes, scores = table["died"].to_numpy(float), BINARY.to_scores(risks)
    return [BINARY.level(outcomes[rows], scores[rows]) for rows in table.groupby("hospital").indices.values()]


def recalibrated(model, table):
    return recalibrate(model, read_labelled(model, table)[0], slope=False)


@pytest.fixture(scope="module")
def estimator():
    return fitted(patients(0))


@pytest.mark.parametrize("learner", [None, "auto", ExtraTreesClassifier(20, min_samples_leaf=2, max_features=None)])
def test_risks_are_right_at_each_training_site(learner):
    new = patients(1, n_rows=5000)
    errors = intercepts(new, fitted(patients(0), learner).predict_proba(new)[:, 1])
    assert np.std(errors) < 0.15  # it is 0.6 with no levels, and 0.2 from the trees' own rows


def test_a_continuous_outcome_has_levels_in_its_own_unit(rng):
    table = patients(0, n_rows=500)
    outcome = 100 * (table["truth"] + rng.normal(size=len(table)))
    model = ISpecRegressor(mutable=[], site="hospital").fit(table[INPUTS], outcome.rename("y"))
    assert np.abs(model.predict(table) - 100 * table["truth"]).mean() < 8
    low, high = model.model_.record.new_site.expected
    assert -high == low and 90 < high < 200


def test_a_site_is_known_however_it_is_spelt_and_on_every_route(estimator, tmp_path):
    estimator.save(tmp_path)
    model, levels = load_model(tmp_path).model_, estimator.model_.levels
    names = ["St Anne", " st  ANNE", 7, 7.0, "7", "Elsewhere", None]
    expected = np.array([*[levels.by_site["St Anne"]] * 2, *[levels.by_site["7"]] * 3, *[levels.typical] * 2])
    rows = pd.DataFrame({"x1": 0.5, "x2": -0.5, "hospital": pd.Series(names, dtype=object)})
    unnamed = logit(estimator.predict_proba(rows[["x1", "x2"]])[:, 1]) - levels.typical
    served = [answer(model, {"x1": [0.5], "x2": [-0.5], "hospital": [name]})[0] for name in names]
    for risks in (
        estimator.predict_proba(rows)[:, 1],
        model.predict(rows),
        score_rows(model, rows).table["prediction"],
        served,
    ):
        np.testing.assert_allclose(logit(risks) - unnamed, expected, atol=1e-9)
    south = patients(1).query("hospital == 'South'")
    assert package.check(model, south).mean_prediction == pytest.approx(model.predict(south).mean(), abs=1e-3)


def test_a_site_whose_zeros_pandas_has_dropped_keeps_its_level_unless_that_is_ambiguous(tmp_path):
    table = patients(0, {"01": -0.8, "02": 0.8, "03": 0.4, "003": -0.4}, 500)
    model = fitted(table)
    table[table["hospital"] != "003"].to_csv(file := tmp_path / "own.csv", index=False)
    as_text, as_numbers = (package.predict(model, rows)["prediction"] for rows in (file, pd.read_csv(file)))
    np.testing.assert_allclose(as_numbers[:1000], as_text[:1000])
    np.testing.assert_allclose(as_numbers[1000:], model.predict_proba(table[1000:1500][["x1", "x2"]])[:, 1])
    levels = model.model_.levels
    assert list(levels(pd.Categorical(["01", "1"]))) == [levels.by_site["01"], levels.typical]
    metrics = package.evaluate(model, pd.read_csv(file)).metrics
    assert metrics.query("test_site == '(next)' and metric == 'calibration_intercept'").empty


def test_a_restricted_model_keeps_the_levels(estimator):
    new = patients(1, n_rows=5000)
    assert np.abs(intercepts(new, estimator.without(["x2"]).predict_proba(new.drop(columns="x2"))[:, 1])).max() < 0.2


@pytest.mark.parametrize("protection", ["full", 0.5])
def test_a_level_is_one_number_whatever_the_habit_does(protection):
    ward = package.simulate_ward(0, rows_per_site=600)
    model = ISpecClassifier(mutable=["habit"], site="site", protection=protection)
    model.fit(ward.training.drop(columns="y"), ward.training["y"])
    rows = ward.reversed_site.drop(columns="site", errors="ignore").dropna()
    at_home = model.predict_proba(rows.assign(site=ward.training["site"].iloc[0]))[:, 1]
    added = logit(at_home) - logit(model.predict_proba(rows)[:, 1])
    assert added[0] != 0 and np.ptp(added) < 1e-8


def test_a_fold_uses_a_site_s_level_only_if_that_site_trained_it(rng):
    table = patients(0)
    cohort, is_south = cohort_of(table[[*INPUTS, "died"]]), (table["hospital"] == "South").to_numpy()
    tested = {"site": is_south, "patients": is_south & (rng.random(len(table)) < 0.5)}
    splits = {name: cohort.groups.testing(rows) for name, rows in tested.items()}
    for fold, level in zip(cross_predict(cohort, study_with([]), splits, models=["ispec"])(), (1.07, 0), strict=True):
        risks = fold.predictions.by_model["ispec"]
        np.testing.assert_allclose(risks, fitted(table[fold.split.train]).predict_proba(table[fold.split.test])[:, 1])
        assert intercepts(table[fold.split.test], risks) == pytest.approx([level], abs=0.25)


def test_those_lost_to_follow_up_count_in_a_level(rng):
    table = patients(0, n_rows=3000)
    dies_on = np.where(table["died"], rng.uniform(0, 100, len(table)), np.inf)
    leaves_on = np.minimum(rng.exponential(np.where(table["hospital"] == "North", 90, 2000)), 150)
    seen = table[INPUTS].assign(died=(dies_on < leaves_on) * 1, days=np.minimum(dies_on, leaves_on))
    target, quick = {"column": "died", "time": "days", "horizon": 100}, {"repeats": 1, "max_folds": 2}
    results = package.run(seen, target=target, site="hospital", mutable=[], learner="logistic", evaluation=quick)
    assert np.abs(intercepts(table, results.model.predict_proba(seen)[:, 1])).max() < 0.15


@pytest.mark.parametrize("n_died", [1, 4])
def test_a_site_of_few_outcomes_gets_no_level_of_its_own(tmp_path, n_died):
    tiny = patients(2, {"Tiny": 0}, 40).assign(died=(np.arange(40) < n_died) * 1)
    model = fitted(pd.concat([patients(0), tiny]))
    model.save(tmp_path)
    stored = json.loads((tmp_path / "model.json").read_text())["levels"]
    assert stored["by_site"].keys() == LEVELS.keys()
    assert "Tiny" not in (tmp_path / "model_card.md").read_text()


@pytest.mark.parametrize("fit", [recalibrated, lambda model, table: package.adapt(model, table).model])
@pytest.mark.parametrize("is_named", [True, False])
def test_a_local_fit_counts_the_site_s_level_once(estimator, fit, is_named):
    local, later = (patients(seed, {"South": 1.4}, 4000) for seed in (3, 4))
    model = fit(estimator.model_, local if is_named else local.drop(columns="hospital"))
    np.testing.assert_array_equal(model.predict(later), model.predict(later.drop(columns="hospital")))
    assert intercepts(later, model.predict(later)) == pytest.approx([0], abs=0.15)
    np.testing.assert_array_equal(model.unadapted().predict(later), estimator.model_.predict(later))


@pytest.mark.parametrize("fit", [package.recalibrate, package.adapt])
def test_new_sites_share_a_correction_only_if_it_suits_them_all(estimator, fit):
    unlike = patients(3, {"P": -1.0, "Q": 1.0}, 600)
    with pytest.raises(package.InputError, match="wrong at 'P', 'Q'"):
        fit(estimator, unlike)
    assert "this site only" in " ".join(str(fit(estimator, unlike.drop(columns="hospital"))).split())
    assert "these 2 sites only" in " ".join(str(fit(estimator, patients(3, {"P": 1.0, "Q": 1.0}, 600))).split())


def test_a_recalibration_on_all_sites_keeps_their_levels(estimator):
    risen = {site: level + 0.5 for site, level in LEVELS.items()}
    model, later = recalibrated(estimator.model_, patients(3, risen)), patients(4, risen, 5000)
    assert np.abs(intercepts(later, model.predict(later))).max() < 0.2


def test_recalibration_moves_further_where_the_training_sites_differ(estimator):
    alike = fitted(patients(0, dict.fromkeys("ABCDEFGH", 0.0))).model_
    local = patients(5, {"New": 0.8}, 100)
    shares = []
    for model in (alike, estimator.model_.with_record(new_site=None), estimator.model_):
        line = recalibrated(model, local).recalibration
        shares.append(line.intercept / line.measured_level[0])
    assert 0 < shares[0] < shares[1] < shares[2] < 1


@pytest.mark.slow
def test_the_outcomes_that_are_asked_for_bring_a_new_site_within_the_range(estimator, rng):
    model, ratios = estimator.model_, []
    promised = model.record.new_site
    for seed in range(60):
        site = patients(100 + seed, {"New": rng.normal(0, 0.6)}, 3000)
        local = site[site["died"].cumsum() <= promised.n_outcomes]
        risks = recalibrate(model, cohort_of(local[[*INPUTS, "died"]]), slope=False).predict(site)
        ratios.append(expit(site["truth"]).sum() / risks.sum())
    assert promised.is_wide and promised.n_outcomes <= 60
    assert pd.Series(ratios).between(*promised.corrected).mean() >= 0.8


@pytest.mark.parametrize("is_at_home", [True, False])
def test_sites_with_levels_of_their_own_give_no_range_for_the_next_one_s(estimator, is_at_home):
    table = patients(1, LEVELS if is_at_home else {"A": -0.5, "B": 0, "C": 0.5}, 500)
    ranges = set(package.evaluate(estimator, table).metrics.query("test_site == '(next)'")["metric"])
    assert "auroc" in ranges and ("calibration_intercept" in ranges) != is_at_home


@pytest.mark.slow
def test_levels_are_of_real_sites_where_periods_are_compared(rng):
    table = patients(0).drop(columns="truth")
    table["admitted"] = pd.Timestamp("2018-01-01") + pd.to_timedelta(rng.integers(1400, size=len(table)), unit="D")
    time = {"column": "admitted", "period": "year", "environments": "periods"}
    keys = {"target": "died", "site": "hospital", "mutable": [], "learner": "logistic"}
    results = package.run(table, time=time, evaluation={"repeats": 1}, **keys)
    assert np.abs(intercepts(table, results.model.predict_proba(table)[:, 1])).max() < 0.1
    forward = results.metrics.query("protocol == 'forward' and model == 'ispec' and period == ''")
    by_site = forward[forward["test_site"].isin(LEVELS) & (forward["metric"] == "calibration_intercept")]
    assert len(by_site) == 4 and by_site["value"].abs().max() < 0.25
    assert "At a new site" in results.recommendation.calibration
    assert "may be too narrow" in results.recommendation.calibration

"""A model that does without some inputs, against one that is trained again without them."""

import json
import pickle
import warnings
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score, roc_auc_score

from ispec_tasks import (
    DataQualityWarning,
    InputError,
    ISpecClassifier,
    ISpecRegressor,
    adapt,
    check,
    evaluate,
    load_model,
    simulate_ward,
)
from ispec_tasks.model import order_of_need
from ispec_tasks.tracking.addresses import store_uri
from tests.support.services import REPOSITORY
from tests.support.wards import Baselines

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def patients(n_rows, seed):
    """Four results follow one severity, so each knows something of the others."""
    rng = np.random.default_rng(seed)
    severity = rng.normal(size=(n_rows, 1))
    table = pd.DataFrame(severity + rng.normal(size=(n_rows, 4)), columns=["coma", "urea", "pulse", "twin"])
    table["twin"] = table["urea"] + 0.1 * rng.normal(size=n_rows)
    table["ward"] = rng.choice(["medical", "surgical", "other"], n_rows)
    score = 1.2 * table["coma"] + 0.7 * table["urea"] + 0.2 * table["pulse"] + 0.5 * (table["ward"] == "medical")
    return table, rng.random(n_rows) < expit(score - 2), score + rng.normal(size=n_rows)


X, DIED, STAY = patients(6000, 0)
NEW, NEW_DIED, NEW_STAY = patients(20_000, 1)


@pytest.fixture(scope="module")
def model():
    return ISpecClassifier(mutable=[]).fit(X, DIED)


@pytest.fixture(scope="module")
def ward():
    ward = simulate_ward(2, rows_per_site=1500)
    model = ISpecClassifier(mutable=ward.habits, site="site").fit(ward.training.drop(columns="y"), ward.training["y"])
    return ward, model


def refitted(kind, outcome, gone):
    old, new = (pd.get_dummies(rows.drop(columns=gone), dtype=float) for rows in (X, NEW))
    fitted = kind.fit(old, outcome)
    return fitted.predict_proba(new)[:, 1] if hasattr(fitted, "predict_proba") else fitted.predict(new)


@pytest.mark.parametrize("gone", [["coma"], ["coma", "ward"], ["urea", "twin", "coma"]])
@pytest.mark.parametrize("learner", [None, "auto"])
def test_it_is_as_good_as_training_again_and_is_calibrated(gone, learner):
    whole = ISpecClassifier(learner, mutable=[]).fit(X, DIED)
    restricted = whole.without(gone)
    risks = restricted.predict_proba(NEW.drop(columns=gone))[:, 1]
    rival = roc_auc_score(NEW_DIED, refitted(LogisticRegression(C=1e6), DIED, gone))
    assert roc_auc_score(NEW_DIED, risks) == pytest.approx(rival, abs=0.006)
    assert LogisticRegression(C=1e6).fit(logit(risks)[:, None], NEW_DIED).coef_.item() == pytest.approx(1, abs=0.1)
    assert risks.mean() == pytest.approx(NEW_DIED.mean(), abs=0.02)
    lost = roc_auc_score(NEW_DIED, whole.predict_proba(NEW)[:, 1]) - roc_auc_score(NEW_DIED, risks)
    assert restricted.model_.record.restriction.cost == pytest.approx(lost, rel=0.2)
    np.testing.assert_array_equal(risks, whole.predict_proba(NEW.assign(**dict.fromkeys(gone, None)))[:, 1])


def test_a_continuous_outcome_gets_the_regression_on_what_is_left():
    whole = ISpecRegressor(mutable=[]).fit(X, STAY)
    restricted = whole.without(["coma"])
    means, rival = restricted.predict(NEW), refitted(LinearRegression(), STAY, ["coma"])
    assert np.sqrt(np.mean((means - rival) ** 2)) < 0.05 * rival.std()
    lost = r2_score(NEW_STAY, whole.predict(NEW)) - r2_score(NEW_STAY, means)
    assert restricted.model_.record.restriction.cost == pytest.approx(lost, rel=0.1)


def test_a_rows_risk_does_not_depend_on_the_rows_sent_with_it(model, rng):
    rows = NEW[:40].mask(rng.random((40, 5)) < 0.3).assign(other=1)
    alone = [model.predict_proba(rows[i : i + 1])[0, 1] for i in range(len(rows))]
    np.testing.assert_array_equal(alone, model.predict_proba(rows)[:, 1])


@pytest.mark.parametrize("protection", ["full", 0.8])
def test_without_a_habit_it_does_not_lean_on_what_the_habit_moves(ward, protection):
    ward, model = ward
    model = clone(model).set_params(protection=protection).fit(ward.training.drop(columns="y"), ward.training["y"])
    restricted, site = model.without("habit"), ward.reversed_site
    assert set(restricted.estimand_.inputs) <= set(ward.unmoved)
    assert (restricted.protection_, restricted.assurance_) == (model.protection_, model.assurance_)
    risks = restricted.predict_proba(site[list(ward.unmoved)])[:, 1]
    assert roc_auc_score(site["y"], risks) == pytest.approx(Baselines(ward).without_habits(), abs=0.015)
    some = site.assign(habit=site["habit"].mask(np.arange(len(site)) < 100))
    with pytest.warns(DataQualityWarning, match="100 rows had no 'habit', .* without it and without 'd"):
        np.testing.assert_array_equal(model.predict_proba(some)[:100, 1], risks[:100])


def test_without_a_cause_of_the_habit_no_habit_gets_in(rng):
    """The habit then tells of that cause, and an ordinary projection would use it."""

    def site(strength, n_rows=6000):
        severity = rng.normal(size=n_rows)
        died = rng.random(n_rows) < expit(1.5 * severity - 1)
        dose = strength * (severity + died) + rng.normal(size=n_rows)
        pressure = 1.5 * dose - 1.2 * died + rng.normal(size=n_rows)
        return pd.DataFrame(
            {"severity": severity, "dose": dose, "pressure": pressure, "y": died, "site": str(strength)}
        )

    training = pd.concat(map(site, (0.6, 1.0, 1.5)))
    model = ISpecClassifier(mutable=["dose"], site="site").fit(training.drop(columns="y"), training["y"])
    skills = [
        roc_auc_score(own["y"], model.without(["severity"]).predict_proba(own)[:, 1]) for own in map(site, (1, -1))
    ]
    assert skills == pytest.approx([0.80, 0.80], abs=0.025)  # the pressure less the dose: Φ(1.2 / √2)


def test_a_habit_that_causes_the_outcome_leaves_a_restricted_model_unchecked():
    ward = simulate_ward(1, ["causes_outcome"])
    model = ISpecClassifier(mutable=["habit"], site="site").fit(ward.training.drop(columns="y"), ward.training["y"])
    strongest = next(own.variable for own in order_of_need(model.model_) if own.variable in ward.unmoved)
    assert (model.assurance_, model.without([strongest]).assurance_) == ("checked", "unchecked")


def test_twins_are_cheap_to_lose_alone_and_one_of_them_is_needed(model):
    needs = order_of_need(model.model_)
    assert (needs[0].variable, needs[1].variable in ("urea", "twin"), needs[-1].enough) == ("coma", True, 0)
    assert needs[1].alone < 0.003 < 0.02 < needs[0].enough - needs[1].enough


def test_the_command_needs_only_the_folder_and_its_model_is_like_any_other(ispec, own_home, ward, monkeypatch):
    ward, model = ward
    model.save("model")
    site = ward.reversed_site.drop(columns=["habit", "v1"])
    site.to_csv("site.csv", index=False)
    assert "ispec restrict MODEL --without habit,v1" in ispec("predict", "model", "site.csv", code=2)
    assert "no longer uses 'd0'" in ispec("restrict", "model", "--without", "v1,habit", "--out", "small")
    assert "restricted to do without 'habit', 'v1'" in Path("small/model_card.md").read_text()
    expected = model.without(["habit"]).without(["v1"]).predict_proba(site)[:, 1]

    ispec("predict", "small", "site.csv", "--out", "risks.csv", "--reasons", 2)
    np.testing.assert_allclose(pd.read_csv("risks.csv")["prediction"], expected)
    ispec("register", "small", "small", "--champion")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store_uri())
    np.testing.assert_allclose(mlflow.pyfunc.load_model("models:/small@champion").predict(site), expected)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(load_model("small"))).predict_proba(site)[:, 1], expected)
    assert check("small", site).faults == ()
    measured = evaluate("small", site).metrics.query("metric == 'auroc' and test_site == '(all)'")["value"].item()
    assert measured == pytest.approx(roc_auc_score(site["y"], expected))
    assert not any("trained it" in own.cause for own in evaluate("small", site).warnings)
    assert "cannot tell whether these rows trained it" in evaluate("small", site.assign(site="s0")).warnings[0].cause
    adapt("small", site[:600], "local")
    assert {"habit", "v1"}.isdisjoint(load_model("local").model_.input_names)
    assert roc_auc_score(site["y"], load_model("local").predict_proba(site)[:, 1]) > measured - 0.01


@pytest.mark.parametrize(
    ("names", "message"),
    [(["comma"], "Did you mean 'coma'"), ([], "Name the inputs"), (list(X), "no input left")],
)
def test_what_cannot_be_left_out_is_refused(model, names, message):
    with pytest.raises(InputError, match=message):
        model.without(names)


def test_a_model_of_an_earlier_release_must_be_trained_again(ispec):
    folder = next((REPOSITORY / "tests/stored/format-2").rglob("model.json")).parent
    name = load_model(folder).estimand_.inputs[0]
    assert "must be trained again" in ispec("restrict", folder, "--without", name, "--out", "small", code=2)


def test_check_gives_the_cost_of_an_empty_input():
    table = X.assign(site=np.arange(len(X)) % 3, coma=X["coma"].mask(np.arange(len(X)) % 3 > 0))
    model = ISpecClassifier(mutable=[], site="site").fit(table, DIED)
    lost = roc_auc_score(NEW_DIED, model.predict_proba(NEW)[:, 1]) - roc_auc_score(
        NEW_DIED, refitted(LogisticRegression(), DIED, ["coma"])
    )
    for n_rows in (6, 500):
        found = check(model, NEW[:n_rows].assign(coma=np.nan))
        assert found.faults == ()
        assert float(found.verdict.split("about ")[1].split()[0]) == pytest.approx(lost, rel=0.25)
    with pytest.warns(DataQualityWarning, match="'coma' has no values"):
        model.predict(NEW[:500].assign(coma=np.nan))


def test_the_stored_covariance_does_not_show_the_one_patient_who_has_two_rare_things(tmp_path):
    def stored(row):
        table = X.assign(rare=np.arange(len(X)) < 8, odd=np.isin(np.arange(len(X)), [row, *range(100, 107)]))
        ISpecClassifier(mutable=[]).fit(table, DIED).save(tmp_path)
        saved = json.loads((tmp_path / "model.json").read_text())["projection"]
        first, second = ([name for name, _ in saved["terms"]].index(own) for own in ("rare", "odd"))
        return load_model(tmp_path).model_.predictor.projection.covariance[first, second]

    with warnings.catch_warnings(action="ignore"):
        assert stored(0) == pytest.approx(stored(200), abs=0.015)  # that patient alone would add about 0.1


def test_a_damaged_projection_is_refused(model, tmp_path):
    model.save(tmp_path)
    (tmp_path / "projection.npz").write_bytes(b"PK")
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path)

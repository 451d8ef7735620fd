"""What the hospitals get, beside what their pooled rows would have given."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import roc_auc_score

import ispec_tasks as ispec
from ispec_tasks.sharing.messages import Request
from ispec_tasks.sharing.packing import unpack
from tests.support.consortium import Consortium, gaussian_sites
from tests.support.tables import write_study
from tests.support.wards import Baselines, skill_of

pytestmark = pytest.mark.slow
TWO_FOLDS = {"evaluation": {"max_folds": 2}}


@pytest.mark.parametrize("is_binary", [True, False])
def test_the_habit_is_found_and_the_model_withstands_its_reversal(tmp_path, is_binary):
    ward = ispec.simulate_ward(1, binary_outcome=is_binary)
    result = Consortium(tmp_path, ward.training, protection="full", save="ispec", **TWO_FOLDS).finish()
    model, new = ispec.load_model(tmp_path / "centre/model").model_, ward.reversed_site
    assert (model.mutable, model.record.assurance.level) == (["habit"], "checked")
    skill = skill_of(new, model.predict(new.drop(columns="site")))
    assert skill > Baselines(ward).best_known() - 0.015 > Baselines(ward).all_features() + 0.05
    assert model.record.training.n_rows == result.tables["sites"]["stays"].sum() == len(ward.training)
    assert "What pooled rows would have allowed" in (tmp_path / "centre/report.html").read_text()


@pytest.mark.parametrize("seed", range(3))
def test_on_gaussian_data_the_graph_is_the_pooled_one(tmp_path, seed):
    rows = gaussian_sites(seed)
    Consortium(tmp_path, rows, mutable=[], **TWO_FOLDS).finish()
    pooled = ispec.learn_pag(rows, site="site", method="auto")
    assert len(pooled.edges()) > 8
    assert ispec.PAG.from_text((tmp_path / "centre/pag.txt").read_text()).edges() == pooled.edges()


def clinics(n_rows=2500, seed=0):
    """Four sites, each with a level of its own. The last does not measure lactate, and one never writes 'unsure'."""
    rng, sites = np.random.default_rng(seed), np.repeat(list("ABCD"), n_rows)
    age, lactate, sodium = rng.normal(size=(3, len(sites)))
    smokes = rng.choice(["yes", "no", "unsure"], len(sites), p=[0.3, 0.6, 0.1])
    smokes[(sites == "B") & (smokes == "unsure")] = "no"
    score = age + 0.7 * lactate + 0.3 * sodium**2 + (smokes == "yes") + np.repeat([-2.6, -2, -1.6, -1.2], n_rows)
    table = pd.DataFrame({"age": 60 + 10 * age, "lactate": np.exp(lactate / 2), "sodium": 140 + 4 * sodium})
    table.loc[(sites == "D") | (rng.random(len(sites)) < 0.2), "lactate"] = np.nan
    return table.assign(smokes=smokes, site=sites, y=(rng.random(len(sites)) < expit(score)) * 1, score=score)


def test_each_sites_figures_are_of_a_model_that_its_rows_did_not_train(tmp_path):
    table = clinics().drop(columns="score")
    table["today"] = table["age"].round(-1)
    keys = {"mutable": [], "baseline": "today", "alerts": 0.1, "subgroups": ["smokes"], "features": list(table)[:4]}
    sites = Consortium(tmp_path / "first", table, **keys)
    sites.tables["D"] = sites.tables["D"].drop(columns="lactate")
    sites.exchange()
    sites.exchange()
    request, result = Request.read(sites.request), sites.finish()
    assert set(result.tables["findings"]["kind"]) == {"empty column"}
    figures = result.metrics.query("protocol == 'leave_one_site_out'").set_index(["model", "test_site", "metric"])[
        "value"
    ]
    for site, rows in table.groupby("site"):
        model = unpack(request.models[request.left_out[site]["ispec"]])
        risks = model.predict(rows)
        assert site not in model.levels.by_site
        assert figures["ispec", site, "auroc"] == pytest.approx(roc_auc_score(rows["y"], risks), abs=0.001)
        assert figures["ispec", site, "observed_over_expected"] == pytest.approx(
            rows["y"].sum() / risks.sum(), rel=0.005
        )
        assert figures["ispec", site, "alert_rate"] == pytest.approx((risks >= model.alert.threshold).mean(), abs=0.005)
        assert figures["baseline", site, "auroc"] == pytest.approx(roc_auc_score(rows["y"], rows["today"]), abs=0.001)
    assert set(result.tables["subgroups"]["subgroup"]) == {"smokes: yes", "smokes: no", "smokes: unsure"}

    # Other outcomes at A change nothing in the model that scores it.
    other = Consortium(
        tmp_path / "second",
        table.assign(y=table["y"].mask(table["site"] == "A", table["y"].shift(1, fill_value=0))),
        **keys,
    )
    other.tables["D"] = sites.tables["D"]
    other.exchange()
    other.exchange()
    again = Request.read(other.request)
    assert again.left_out["A"] == request.left_out["A"]
    assert again.left_out["B"] != request.left_out["B"]


@pytest.mark.parametrize("learner", ["additive", "logistic"])
def test_its_risks_are_right_at_each_training_site_and_it_ranks_as_the_pooled_model(tmp_path, learner):
    table, later = clinics().drop(columns="score"), clinics(10_000, seed=1)
    Consortium(tmp_path, table, mutable=[], learner=learner, **TWO_FOLDS).finish()
    pooled = ispec.ISpecClassifier("additive" if learner == "additive" else None, mutable=[], site="site")
    pooled.fit(table.drop(columns="y"), table["y"])
    shared, pooled = (ispec.predict(model, later)["prediction"] for model in (tmp_path / "centre", pooled))
    assert roc_auc_score(later["y"], shared) > roc_auc_score(later["y"], pooled) - 0.005
    assert (later.groupby("site")["y"].sum() / shared.groupby(later["site"]).sum()).between(0.87, 1.15).all()
    slope = LogisticRegression(C=1e6).fit(logit(shared).to_frame(), later["y"]).coef_.item()
    assert slope == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("learner", ["additive", "linear"])
def test_a_continuous_outcome_is_right_on_average_at_each_site(tmp_path, learner, rng):
    table = (
        clinics().assign(y=lambda rows: 50 + 10 * (rows["score"] + rng.normal(size=len(rows)))).drop(columns="score")
    )
    model = Consortium(tmp_path, table, mutable=[], learner=learner, **TWO_FOLDS).finish().model
    predictions = pd.Series(model.predict(table.drop(columns="y")))
    assert (table["y"] - predictions).groupby(table["site"]).mean().abs().max() < 0.3
    assert LinearRegression().fit(predictions.to_frame(), table["y"]).coef_.item() == pytest.approx(1, abs=0.04)


def test_a_risk_by_a_horizon_allows_for_those_who_left(tmp_path, rng):
    age = rng.normal(size=9000)
    event, leaving = rng.exponential(100 * np.exp(-0.8 * age)), rng.exponential(50 * np.exp(-0.5 * age))
    table = pd.DataFrame({"age": age, "days": np.minimum(event, leaving), "y": (event < leaving) * 1})
    keys = {"target": {"column": "y", "time": "days", "horizon": 30}, "mutable": [], **TWO_FOLDS}
    model = Consortium(tmp_path, table.assign(site=np.repeat(list("ABC"), 3000)), **keys).finish().model
    ages = pd.DataFrame({"age": [-1.0, 0, 1]})
    truth = 1 - np.exp(-0.3 * np.exp(0.8 * ages["age"]))
    assert model.predict_proba(ages)[:, 1] == pytest.approx(truth, abs=0.035)
    assert "within 30 days" in model.model_.predicts


def test_features_from_events_through_the_commands_to_a_logged_model(tmp_path, rng, ispec):
    study = {
        "data": {
            "table": "stays.csv",
            "stay": "stay",
            "events": {"file": "events.csv", "stay": "stay", "time_unit": "hours"},
        },
        "target": "y",
        "features_from_events": True,
        "mutable": [],
        **TWO_FOLDS,
    }
    write_study(tmp_path, study)
    for site in ("North", "South", "West"):
        severity = rng.normal(size=500)
        stays = pd.DataFrame(
            {"stay": range(500), "age": rng.normal(60, 9, 500), "y": (rng.random(500) < expit(1.5 * severity - 1)) * 1}
        )
        pulses = pd.DataFrame(
            {"stay": np.repeat(range(500), 4), "time": np.tile([1, 5, 9, 13], 500), "variable": "pulse"}
        )
        pulses["value"] = 85 + 10 * np.repeat(severity, 4) + rng.normal(0, 5, 2000)
        tests = pd.DataFrame({"stay": range(500), "time": 2, "variable": "urea", "value": rng.normal(7, 1, 500)})
        (tmp_path / site).mkdir()
        stays.to_csv(tmp_path / site / "stays.csv", index=False)
        pd.concat([pulses, tests[: 0 if site == "West" else 400]]).to_csv(tmp_path / site / "events.csv", index=False)
    for exchange in (1, 2, 3):
        request = ["--request", "centre/request.json"] * (exchange > 1)
        for site in ("North", "South", "West"):
            ispec("share", "study.yaml", "--data", site, *request, "--out", f"sent/{site}-{exchange}.json")
        said = ispec("combine", "study.yaml", *sorted(tmp_path.glob("sent/*.json")), "--out", "centre")
    assert "MLflow: run" in said

    ispec("predict", "centre/model", "study.yaml", "--set", "data.folder=West", "--out", "risks.csv")
    assert roc_auc_score(stays["y"], pd.read_csv(tmp_path / "risks.csv")["prediction"]) > 0.75
    assert {"pulse", "urea", "age"} <= set((tmp_path / "centre/pag.txt").read_text().replace(";", " ").split())

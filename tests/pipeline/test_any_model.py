"""Models that ispec did not train, against scikit-learn's figures for the same risks."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import brier_score_loss, mean_squared_error, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import ispec_tasks as ispec
from ispec_tasks import InputError
from tests.support.tables import clinic, write_study

TRUTH = """
lactate = 1.8 if missing(lactate) else lactate
risk = expit(-1.6 + 0.06 * (age - 65) + 0.9 * (lactate - 1.8) + 0.8 * (admission == "Emergency"))
"""
ROLES = {"target": "died", "site": "hospital"}


def true_risk(rows):
    lactate = rows["lactate"].fillna(1.8)
    return expit(-1.6 + 0.06 * (rows["age"] - 65) + 0.9 * (lactate - 1.8) + 0.8 * (rows["admission"] == "emergency"))


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("truth.formula").write_text(TRUTH)
    return clinic(1200).assign(risk=true_risk)


def figure(result, metric, site="(all)"):
    rows = result.metrics.query("model == 'ispec' and metric == @metric and test_site == @site and period == ''")
    return rows["value"].item()


def assert_judges(result, outcomes, risks):
    expected = [roc_auc_score(outcomes, risks), brier_score_loss(outcomes, risks), outcomes.sum() / risks.sum()]
    assert [figure(result, name) for name in ("auroc", "brier", "observed_over_expected")] == pytest.approx(
        expected, 1e-5
    )


@pytest.mark.parametrize("model", ["column:risk", "truth.formula", true_risk])
@pytest.mark.parametrize("file", [None, "rows.csv", "rows.parquet"])
def test_each_kind_of_model_is_judged_as_it_stands(table, model, file):
    table.to_csv("rows.csv", index=False), table.to_parquet("rows.parquet")
    result = ispec.evaluate(model, file or table.set_axis(table.index[::-1]), **ROLES)
    assert_judges(result, table["died"], table["risk"])
    north = table[table["hospital"] == "North"]
    assert figure(result, "auroc", "North") == pytest.approx(roc_auc_score(north["died"], north["risk"]))


@pytest.mark.parametrize("file", [None, "rows.csv"])
def test_a_pipeline_gets_its_own_labels_and_its_event_may_be_the_first_class(table, file):
    rows = table.assign(night=np.where(table["lab_time"] == "night", "yes", "no"), old=table["age"] > 70)
    rows["fate"] = np.where(rows["died"], "dead", "home")
    inputs = ["night", "hospital", "old", "age", "lactate"]
    encoder = make_column_transformer((OneHotEncoder(), inputs[:3]), remainder="passthrough")
    complete = rows.dropna()
    pipeline = make_pipeline(encoder, LogisticRegression(max_iter=999)).fit(complete[inputs], complete["fate"])
    rows.to_csv("rows.csv", index=False)
    result = ispec.evaluate(pipeline, file or rows, target="fate", event="dead", site="hospital")
    assert_judges(result, complete["died"], pipeline.predict_proba(complete[inputs])[:, 0])
    (left_out,) = [finding for finding in result.warnings if finding.kind == "empty column"]
    assert (left_out.count, "'lactate'" in left_out.cause) == (len(rows) - len(complete), True)


def test_an_estimator_of_an_array_needs_its_columns_in_order(table):
    rows = table.dropna()
    model = LogisticRegression().fit(rows[["lactate", "age"]].to_numpy(), rows["died"])
    with pytest.raises(InputError, match="without names"):
        ispec.evaluate(model, rows, **ROLES)
    result = ispec.evaluate(model, rows, features=["lactate", "age"], **ROLES)
    assert_judges(result, rows["died"], model.predict_proba(rows[["lactate", "age"]].to_numpy())[:, 1])


def test_a_continuous_outcome_is_judged_and_recalibrated(table, rng):
    rows = table.assign(days=0.2 * table["age"] + rng.normal(size=len(table)))
    model = LinearRegression().fit(rows[["age"]], rows["days"] - 3)
    result = ispec.evaluate(model, rows, target="days")
    assert figure(result, "mse") == pytest.approx(mean_squared_error(rows["days"], model.predict(rows[["age"]])))
    local = ispec.recalibrate(model, rows, target="days")
    assert list(ispec.predict(local, rows[["age"]])["prediction"]) == pytest.approx(list(0.2 * rows["age"]), abs=0.3)


def test_censoring_and_a_competing_event_give_the_cumulative_incidence(tmp_path, rng):
    hazard = np.exp(rng.normal(-2, 0.7, 8000))
    times = rng.exponential([1 / hazard, np.full(8000, 10), np.full(8000, 6)])
    rows = pd.DataFrame({"ended": np.array(["relapse", "death", "lost"])[times.argmin(axis=0)], "t": times.min(axis=0)})
    rows.assign(risk=hazard / (hazard + 0.1) * (1 - np.exp(-5 * (hazard + 0.1)))).to_csv(
        tmp_path / "t.csv", index=False
    )
    target = {
        "column": "ended",
        "event": "relapse",
        "competing": "death",
        "censored": "lost",
        "time": "t",
        "horizon": 5,
    }
    result = ispec.evaluate("column:risk", write_study(tmp_path, {"data": {"table": "t.csv"}, "target": target}))
    assert figure(result, "observed_over_expected") == pytest.approx(1, abs=0.04)
    assert figure(result, "calibration_slope") == pytest.approx(1, abs=0.12)


def test_a_study_defines_a_formulas_inputs(table, tmp_path):
    table.assign(Years=table.pop("age") * 12).to_csv("rows.csv", index=False)
    study = {"data": {"table": "rows.csv"}, "features": {"age": {"from": "Years", "times": 1 / 12}}, **ROLES}
    assert_judges(ispec.evaluate("truth.formula", write_study(tmp_path, study)), table["died"], table["risk"])


def test_a_column_is_diagnosed_by_the_other_columns_but_not_by_a_leak(table):
    from ispec_tasks.model import read_to_judge
    from ispec_tasks.sources import open_any

    def features(model, *settings):
        rows = table.assign(autopsy=table["died"])
        return read_to_judge(open_any(model), rows, ["target=died", "site=hospital", *settings])[1].features

    assert features("column:risk") == ["age", "lactate", "admission", "lab_time"]
    assert features("column:risk", "features=[age]") == ["age"]
    assert features("truth.formula") == ["lactate", "age", "admission"]


def test_percentages_are_read_where_they_say_so_and_else_need_one_setting(table):
    in_words = table.assign(risk=(100 * table["risk"]).map("{!r}%".format))
    assert_judges(ispec.evaluate("column:risk", in_words, **ROLES), table["died"], table["risk"])
    mixed = table.assign(risk=table["risk"] * np.where(table["hospital"] == "West", 100, 1))
    with pytest.raises(InputError, match="percentages at 'West'") as refusal:
        ispec.evaluate("column:risk", mixed, **ROLES)
    remedy = str(refusal.value).rpartition("KEY=VALUE: ")[2].replace(": ", "=", 1)
    assert_judges(ispec.evaluate("column:risk", mixed, settings=[remedy], **ROLES), table["died"], table["risk"])


def test_a_risk_that_was_rounded_to_nothing_does_not_decide_the_slope(table):
    rounded = table["risk"].round(2)
    rounded[table["risk"].where(table["died"] == 1).nsmallest(2).index] = 0
    result = ispec.evaluate("column:risk", table.assign(risk=rounded), **ROLES)
    assert figure(result, "auroc") == pytest.approx(roc_auc_score(table["died"], rounded))
    assert figure(result, "observed_over_expected") == pytest.approx(table["died"].sum() / rounded.sum(), rel=1e-4)
    exact = figure(ispec.evaluate("column:risk", table, **ROLES), "calibration_slope")
    assert figure(result, "calibration_slope") == pytest.approx(exact, abs=0.1)


def test_a_site_with_no_risks_is_left_out_and_named(table):
    rows = table.assign(risk=table["risk"].where(table["hospital"] != "West"))
    result = ispec.evaluate("column:risk", rows, "out", **ROLES)
    assert_judges(result, *rows.dropna(subset="risk")[["died", "risk"]].to_numpy().T)
    assert (list(result.sites), "'West'" in result.warnings[0].cause) == (["North", "South"], True)


@pytest.mark.parametrize(
    ("model", "said"),
    [
        ("column:age", "'age' is no risk"),
        ("column:log_odds", "is no risk.*log-odds"),
        ("column:flag", "only ever 0 or 1"),
        ("column:admission", "'admission'.*not a number"),
        ("column:empty", "no risk for 1,200 rows"),
        ("column:rsk", "no column 'rsk'. Did you mean 'risk'"),
        ("column:died", "that is the outcome"),
        ("expit(agee)", "'agee', which is neither a column nor an earlier step. Did you mean 'age'"),
        ("age / 10", "is no risk.*expit"),
        ("0.1 + 0.1 * (lab_time == 'evening')", "'evening', which no row has"),
        (lambda rows: rows["sofa"], "needs the column 'sofa'"),
        (lambda rows: rows["died"] / 2, "needs the column 'died'"),
        (lambda rows: [0.5], "1 predictions for 1,200 rows"),
        (LogisticRegression(), "NotFittedError"),
        (LogisticRegression().fit(pd.DataFrame({"sofa": [0, 1]}), [0, 1]), "needs 'sofa', which the data lack"),
        (3, "not a int"),
    ],
)
def test_what_gives_no_risks_is_refused(table, model, said):
    if isinstance(model, str) and not model.startswith("column:"):
        Path("other.formula").write_text(model)
        model = "other.formula"
    rows = table.assign(log_odds=logit(table["risk"]), flag=table["risk"] > 0.3, empty=np.nan)
    with pytest.raises(InputError, match=said):
        ispec.evaluate(model, rows, **ROLES)


def test_the_outcome_and_the_site_must_be_named_rightly(table):
    with pytest.raises(InputError, match="--target"):
        ispec.evaluate("column:risk", table)
    with pytest.raises(InputError, match="Did you mean 'hospital'"):
        ispec.evaluate("column:risk", table, target="died", site="hospitl")
    with pytest.raises(InputError, match="did not train"):
        ispec.check("truth.formula", table)


def test_models_are_compared_on_the_rows_that_all_have_scored(table):
    earlier = clinic(600, seed=1)
    ours = ispec.ISpecClassifier(mutable=[]).fit(earlier[["age"]], earlier["died"])
    rows = table.assign(risk=table["risk"].where(table["lactate"].notna()))
    result = ispec.compare({"ours": ours, "vendor": "column:risk"}, rows, progress=False)
    scored = rows.dropna()
    aurocs = result.metrics.query("metric == 'auroc' and test_site == '(all)'")["value"]
    expected = [roc_auc_score(scored["died"], scored[name]) for name in ("age", "risk")]
    assert (list(aurocs), result.best) == (pytest.approx(expected), "vendor")
    assert "protected" not in str(result)


def test_a_drift_by_month_raises_an_alarm(table):
    rows = clinic(6000).assign(risk=true_risk, day=pd.date_range("2021-01-01", "2021-12-31", 6000))
    rows["risk"] = expit(logit(rows["risk"]) - (rows["day"] >= "2021-08-01"))
    assert [alarm.began for alarm in ispec.evaluate("column:risk", rows, date="day", **ROLES).alarms] == ["2021-08"]


@pytest.mark.slow
def test_hospitals_pool_one_formula_and_nothing_is_claimed_of_its_stability(table):
    Path("other.formula").write_text(TRUTH.replace("0.06", "0.07"))
    Path("same.formula").write_text(f"# With a comment.{TRUTH}")
    models = {"North": "truth.formula", "South": "same.formula", "West": "other.formula"}
    for site, model in models.items():
        ispec.evaluate(model, table[table["hospital"] == site], site, **ROLES)
    pooled, both = ispec.pool(["North", "South"], "pooled"), table[table["hospital"] != "West"]
    assert figure(pooled, "brier") == pytest.approx(brier_score_loss(both["died"], both["risk"]))
    for page in ("North/report.html", "pooled/report.html"):
        text = Path(page).read_text().lower()
        assert ("claims nothing" in text, text.count("stabil"), "stable" in text, "protected" in text) == (1, 1, 0, 0)
    with pytest.raises(InputError, match="different models"):
        ispec.pool(["North", "West"])


def test_a_recalibrated_function_predicts_but_is_not_saved(table):
    def too_low(rows):
        return expit(logit(true_risk(rows)) - 1)

    local, later = ispec.recalibrate(too_low, table, target="died"), clinic(3000, seed=1)
    risks = ispec.predict(local, later.drop(columns="died"))["prediction"]
    assert (risks - true_risk(later)).abs().max() < 0.06
    assert_judges(ispec.evaluate(local, later), later["died"], risks)
    assert ispec.evaluate(local, table).was_seen
    with pytest.raises(InputError, match="holds no code"):
        local.save("local")


def test_a_formula_is_judged_on_summaries_of_events(tmp_path, rng):
    stays = pd.DataFrame({"stay": range(600), "peak": rng.normal(100, 20, 600).round()})
    risks = expit((stays["peak"] - 110) / 15)
    stays.assign(died=(rng.random(600) < risks).astype(int)).drop(columns="peak").to_csv(
        tmp_path / "s.csv", index=False
    )
    readings = [stays.assign(time=hour, value=stays["peak"] + step) for hour, step in ((1, -9), (5, 0), (9, 50))]
    pd.concat(readings).drop(columns="peak").assign(variable="HR").to_csv(tmp_path / "e.csv", index=False)
    (tmp_path / "hr.formula").write_text("expit((highest_hr - 110) / 15)")
    data = {"table": "s.csv", "stay": "stay", "events": {"file": "e.csv", "time_unit": "hours"}}
    features = {"highest_hr": {"from": "HR", "summary": "max"}}
    study = write_study(tmp_path, {"data": data, "target": "died", "features": features, "cohort": {"window_hours": 6}})
    died = pd.read_csv(tmp_path / "s.csv")["died"]
    for model in (tmp_path / "hr.formula", lambda rows: expit((rows["highest_hr"] - 110) / 15)):
        assert_judges(ispec.evaluate(model, study), died, risks)
        assert list(ispec.predict(model, study)["prediction"]) == pytest.approx(list(risks))


def test_the_diagnosis_names_a_formulas_input_that_is_reversed_at_one_site(table):
    rows = clinic(6000)
    rows["age"] = rows["age"].where(rows["hospital"] != "West", 130 - rows["age"])
    worst = ispec.evaluate("truth.formula", rows, **ROLES).tables["diagnosis"].iloc[0]
    assert (worst["site"], worst["input"]) == ("West", "age")


@pytest.mark.slow
def test_a_column_that_the_vendor_ignores_is_not_blamed_and_a_reversed_input_is():
    for seed in range(6):
        rows = clinic(3000, seed)
        noise = np.random.default_rng(seed).normal(0, 0.3 * (seed % 2), len(rows))  # inputs that the table lacks
        rows["risk"] = expit(-1 + 0.06 * (rows["age"] - 65) + noise)
        assert ispec.evaluate("column:risk", rows, target="died").tables["diagnosis"].empty
        rows["lactate"] = 4 - rows["lactate"]
        blamed = ispec.evaluate("column:risk", rows.assign(risk=true_risk), target="died").tables["diagnosis"]
        assert list(blamed.iloc[0][["input", "problem"]]) == ["lactate", "reversed"]


def test_boosted_trees_get_a_files_labels_as_categories(table):
    inputs = table[["age", "lactate", "admission"]].astype({"admission": "category"})
    trees = LGBMClassifier(n_estimators=5, verbose=-1).fit(inputs, table["died"])
    table.to_csv("rows.csv", index=False)
    assert_judges(ispec.evaluate(trees, "rows.csv", **ROLES), table["died"], trees.predict_proba(inputs)[:, 1])


def advice(result):
    return dict(result.tables["causes"][["site", "advice"]].to_numpy())


def test_nobody_is_told_to_restrict_a_model_that_cannot_be(table):
    rows = clinic(3000)
    found = ispec.evaluate("truth.formula", rows.assign(age=rows["age"].to_numpy()[::-1]), target="died")
    assert (found.tables["diagnosis"]["problem"].tolist(), advice(found)) == (["overused"], {"(all)": "train again"})


@pytest.mark.parametrize(("factor", "site"), [(2, "hospital"), (1.5, "hospital"), (2, None)])
def test_risks_that_are_only_too_extreme_are_to_be_recalibrated(table, factor, site):
    rows = clinic(4500).drop(columns="lab_time").assign(risk=lambda rows: expit(factor * logit(true_risk(rows))))
    assert set(advice(ispec.evaluate("column:risk", rows, target="died", site=site)).values()) == {"recalibrate"}


def test_a_site_at_which_it_ranks_worse_than_at_the_others_needs_a_new_model(table, rng):
    rows = clinic(6000)
    noisy = rng.logistic(size=6000) + 4 * rng.normal(size=6000) < logit(true_risk(rows))
    rows["died"] = rows["died"].where(rows["hospital"] != "West", noisy.astype(int))
    found = advice(ispec.evaluate("truth.formula", rows, **ROLES))
    assert [site for site in found if "train again" in found[site]] == ["West"]


def test_a_pipeline_that_meets_an_unseen_level_names_the_column_and_not_the_level(table):
    inputs = ["admission", "lab_time", "age"]
    encoder = make_column_transformer((OneHotEncoder(), inputs[:2]), remainder="passthrough")
    pipeline = make_pipeline(encoder, LogisticRegression(max_iter=999)).fit(table[inputs], table["died"])
    table.loc[0, "admission"], table.loc[1, "age"] = "prison", np.nan
    with pytest.raises(InputError, match=r"values of 'admission', as") as refusal:
        ispec.evaluate(pipeline, table, **ROLES)
    assert "prison" not in str(refusal.value)
    found = ispec.evaluate(pipeline, table, settings=["columns.admission.missing=[prison]"], **ROLES)
    assert_judges(found, table["died"][2:], pipeline.predict_proba(table[inputs][2:])[:, 1])


@pytest.mark.parametrize("model", ["truth.formula", "column:risk"])
def test_risks_that_a_unit_has_saturated_are_no_case_mix_and_are_not_recalibrated(table, model):
    rows = table.dropna().assign(lactate=lambda rows: 20 * rows["lactate"], risk=lambda rows: true_risk(rows).round(4))
    found = ispec.evaluate(model, rows, target="died")
    assert advice(found) == {"(all)": "correct the data"}
    assert "Case mix" not in dict(found.lines) and not re.search(r"\d{5}\.|(,\d{3}){2}", str(found))
    if model == "truth.formula":
        scores = logit(true_risk(rows).clip(upper=1 - 1e-12))
        level = brentq(lambda level: (expit(scores + level) - rows["died"]).mean(), -99, 99)
        assert figure(found, "calibration_intercept") == pytest.approx(level, abs=0.01)
    with pytest.raises(InputError, match="all but 0 or 1"):
        ispec.recalibrate(model, rows, target="died")


@pytest.mark.parametrize("labels", [["Planned", "Urgent", "Moved"], ["1", "2", "3"], ["elective", "EMERG", "transfer"]])
def test_a_level_that_a_formula_names_and_other_labels_have_replaced_is_a_fault(table, labels):
    recoded = table["admission"].replace(dict(zip(["elective", "emergency", "transfer"], labels, strict=True)))
    rows = table.assign(admission=recoded.where(table["hospital"] == "West", table["admission"]))
    found = ispec.evaluate("truth.formula", rows, **ROLES)
    assert [(each.column, each.sites) for each in found.warnings if each.harm == "high"] == [("admission", ("West",))]
    assert advice(found)["West"] == "correct the data"
    with pytest.raises(InputError, match="'West'"):
        ispec.recalibrate("truth.formula", rows, **ROLES)
    if labels[0] != "Planned":  # which cannot be told from a table that has no emergencies
        with pytest.raises(InputError, match="no row has"):
            ispec.predict("truth.formula", table.assign(admission=recoded))


def test_a_site_that_really_lacks_a_level_or_whose_spelling_the_formula_names_has_no_fault(table):
    is_west = table["hospital"] == "West"
    Path("both.formula").write_text(TRUTH.replace('== "Emergency"', 'in ("Emergency", "urgent")'))
    urgent = table.assign(admission=table["admission"].mask(is_west & (table["admission"] == "emergency"), "urgent"))
    for model, rows in (
        ("truth.formula", table[~is_west | (table["admission"] != "emergency")]),
        ("both.formula", urgent),
    ):
        assert not [each for each in ispec.evaluate(model, rows, **ROLES).warnings if each.kind == "coding"]


@pytest.mark.parametrize("faulty", [["West"], ["South", "West"]])
@pytest.mark.parametrize("is_formula", [True, False])
def test_an_input_in_another_unit_is_found_from_the_other_sites(table, faulty, is_formula):
    rows = table.dropna()
    model = "truth.formula" if is_formula else LogisticRegression().fit(rows[["age", "lactate"]], rows["died"])
    rows = rows.assign(lactate=rows["lactate"] * np.where(rows["hospital"].isin(faulty), 88.4, 1))
    found = ispec.evaluate(model, rows, **ROLES)
    assert found.headline.startswith("The data are faulty in 'lactate'") and "is case mix" not in str(found.lines)
    assert sorted(site for site, remedy in advice(found).items() if remedy) == faulty
    assert sorted(found.tables["diagnosis"][["site", "input"]].to_numpy().tolist()) == [[s, "lactate"] for s in faulty]
    with pytest.raises(InputError, match="different units"):
        ispec.recalibrate(model, rows, **ROLES)
    assert "data are faulty" not in ispec.evaluate(model, rows, settings=["columns.lactate.times=1"], **ROLES).headline


@pytest.mark.parametrize(("model", "name", "factor"), [("column:risk", "risk", 100), ("truth.formula", "age", 12)])
def test_a_remembered_conversion_does_not_spoil_a_table_that_needs_none(table, model, name, factor):
    setting, later = f"columns.{name}.times={1 / factor}", clinic(300, seed=1).assign(risk=true_risk)
    ispec.recalibrate(model, table.assign(**{name: factor * table[name]}), "local", settings=[setting], **ROLES)
    as_before = ispec.predict("local", later.assign(**{name: factor * later[name]}))["prediction"]
    assert (as_before - later["risk"]).abs().max() < 0.08
    for use in (ispec.predict, ispec.evaluate):
        with pytest.raises(InputError, match=f"columns.{name}.times=1"):
            use("local", later)
    np.testing.assert_allclose(
        ispec.predict("local", later, settings=[f"columns.{name}.times=1"])["prediction"], as_before
    )

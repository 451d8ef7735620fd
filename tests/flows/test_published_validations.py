"""Someone else's model on the command line, and two published validations."""

from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest
from scipy.special import expit, logit

from tests.support.tables import clinic

pytestmark = pytest.mark.slow
CONF = files("ispec_conf")


def figures(folder="out"):
    rows = pd.read_csv(f"{folder}/metrics.csv").query("period.isna()")
    return rows.set_index(["metric", "test_site"]).sort_index()


def test_saps_3_in_ten_brazilian_icus(ispec, public_data):
    data = public_data / "orchestra_icu"
    ispec("evaluate", CONF / "saps3.formula", CONF / "saps3_orchestra.yaml", "--data", data, "--out", "out")
    values = figures()["value"]
    by_unit = values["observed_over_expected"][list("ABCDEFGHIJ")]
    assert round(values["auroc", "(all)"], 3) == 0.858
    ratios = [values["observed_over_expected", "(all)"], by_unit.min(), by_unit.max()]
    assert ratios == pytest.approx([0.77, 0.42, 1.355], abs=0.005)


def test_van_gelovens_model_of_recurrence(ispec, public_data):
    rows = pd.read_parquet(public_data / "breast_focus_ncr/table.parquet").query("site == 'validation'")
    as_published = rows[["time", "age"]].assign(
        status=rows["event"].map({0: "censor", 1: "rec", 2: "nmrec"}),
        size=rows["size_cm"],
        ncat=rows["node_positive"].map({0: "negative", 1: "positive"}),
        hr_status=rows["hr_negative"].map({0: "ER and/or PR +", 1: "ER-/PR-"}),
    )
    as_published.to_csv("vdata.csv", index=False)
    ispec(
        "evaluate", CONF / "breast_recurrence.formula", CONF / "breast_recurrence.yaml", "--data", ".", "--out", "out"
    )
    found = figures().xs("(all)", level="test_site")
    assert found["value"][["observed_over_expected", "brier"]].round(2).tolist() == [0.81, 0.09]
    assert found["value"]["auroc"] == pytest.approx(0.71, abs=0.01)
    assert list(found.loc["observed_over_expected", ["lower", "upper"]]) == pytest.approx([0.67, 0.97], abs=0.01)


@pytest.mark.parametrize("model", ["score.formula", "column:percent"])
def test_a_recalibrated_score_is_a_folder_that_evaluates_and_predicts(ispec, model):
    Path("score.formula").write_text("expit(-2.3 + 0.05 * (age - 65) + 0.9 * (lactate - 1.8))")
    for seed, name in enumerate(["first.csv", "later.csv"]):
        rows = clinic(2000, seed)
        risks = expit(-2.3 + 0.05 * (rows["age"] - 65) + 0.9 * (rows["lactate"] - 1.8))
        rows.assign(percent=100 * risks).to_csv(name, index=False)
    in_percent = ["--set", "columns.percent.times=0.01"]
    ispec("recalibrate", model, "first.csv", "--target", "died", "--site", "hospital", *in_percent, "--out", "local")
    Path("score.formula").unlink()

    ispec("evaluate", "local", "later.csv", "--out", "out")
    assert figures()["value"]["observed_over_expected", "(all)"] == pytest.approx(1, abs=0.15)
    pd.read_csv("later.csv").drop(columns=["died", "hospital"]).to_csv("new.csv", index=False)
    ispec("predict", "local", "new.csv", "--id", "patient", "--out", "risks.csv")
    scored = pd.read_csv("risks.csv")
    assert scored["patient"].equals(rows["patient"]) and scored["prediction"].isna().equals(risks.isna())
    assert logit(scored["prediction"]).corr(logit(risks)) == pytest.approx(1)
    assert scored["prediction"].mean() == pytest.approx(rows["died"].mean(), abs=0.04)
    for command in (
        ["check", "local", "new.csv"],
        ["restrict", "local", "--without", "age"],
        ["register", "local", "a"],
    ):
        assert "did not train" in ispec(*command, code=2)


def test_two_scores_are_compared_and_no_pickle_is_opened(ispec, own_home):
    rows = clinic()
    rows.assign(old=expit(rows["age"] / 20 - 4), new=expit(rows["age"] / 17 + rows["lactate"] - 7)).to_csv(
        "rows.csv", index=False
    )
    said = ispec("compare", "column:old", "column:new", "--table", "rows.csv", "--target", "died", "--site", "hospital")
    assert "'column:new' is better" in said
    Path("model.pkl").write_bytes(b"")
    assert "opens no pickle" in ispec("evaluate", "model.pkl", "rows.csv", "--target", "died", code=2)

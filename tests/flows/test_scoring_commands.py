import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score, roc_auc_score

from ispec_tasks import ISpecClassifier, ISpecRegressor, load_model
from ispec_tasks.common import setting_line
from ispec_tasks.study import load_study
from tests.support.tables import clinic, write_clinic_study

NEW = clinic(500, seed=1, sites=["Elsewhere"])


@pytest.fixture
def model(ispec):
    table = clinic()
    fitted = ISpecClassifier(mutable=[], site="hospital").fit(
        table[["hospital", "age", "lactate", "admission"]], table["died"]
    )
    fitted.save("model")
    NEW.to_csv("new.csv", index=False)
    return fitted


def test_predict_keeps_every_row_in_order_whatever_the_file_looks_like(ispec, model):
    rows = NEW[["age", "lactate", "admission"]].astype(object)
    rows.iloc[3] = None
    rows.rename(columns=str.upper).to_csv("raw.csv", index=False, sep=";", encoding="utf-16")
    ispec("predict", "model", "raw.csv", "--out", "p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], model.predict_proba(rows)[:, 1])


def test_predict_takes_a_study_and_marks_stays_outside_its_rules(ispec, model, tmp_path):
    write_clinic_study(tmp_path, NEW.drop(columns="died"), cohort={"min_age": 60})
    ispec("predict", "model", "study.yaml", "--out", "p.csv")
    scored = pd.read_csv("p.csv")
    assert scored["patient"].tolist() == NEW["patient"].tolist()
    assert scored["fails_rule"].notna().tolist() == (NEW["age"] < 60).tolist()
    np.testing.assert_allclose(scored["prediction"], model.predict_proba(NEW)[:, 1])


def test_predict_copies_an_id(ispec, model):
    ispec("predict", "model", "new.csv", "--id", "patient", "--out", "p.csv")
    assert pd.read_csv("p.csv")["patient"].tolist() == NEW["patient"].tolist()


def test_evaluate_measures_a_saved_model(ispec, model):
    ispec("evaluate", "model", "new.csv", "--out", "out")
    (auroc,) = pd.read_csv("out/metrics.csv").query("test_site == 'Elsewhere' and metric == 'auroc'")["value"]
    assert auroc == pytest.approx(roc_auc_score(NEW["died"], model.predict_proba(NEW)[:, 1]))


def test_recalibrate_makes_a_new_model_and_leaves_the_old(ispec, model):
    sicker = NEW.query("died == 1 or index % 3 == 0")
    sicker.to_csv("local.csv", index=False)
    ispec("recalibrate", "model", "local.csv", "--out", "local")
    assert load_model("local").predict_proba(sicker)[:, 1].mean() == pytest.approx(sicker["died"].mean(), abs=0.01)
    assert load_model("model").model_.recalibration is None


def test_prepare_writes_the_imputed_table(ispec):
    table = clinic(300)
    table.to_csv("t.csv", index=False)
    ispec("prepare", "t.csv", "--target", "died", "--site", "hospital", "--features", "lactate", "--out", "cohort.csv")
    expected = table["lactate"].fillna(table.groupby("hospital")["lactate"].transform("mean"))
    np.testing.assert_allclose(pd.read_csv("cohort.csv")["lactate"], expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("predict nowhere new.csv", "is not a model folder"),
        ("predict model neww.csv", "Did you mean 'new.csv'"),
        ("predict model new.csv --out new.csv", "which is also an input"),
        ("predict model new.csv --out model", "is a folder"),
        ("predict model new.csv --out p.xlsx", "ends in .csv"),
        ("predict models:/absent@champion new.csv", "MLflow has no model"),
        ("evaluate model new.csv --target dead", "no column 'dead'"),
        ("recalibrate model new.csv --out model", "which is also an input"),
        ("run new.csv", "name its outcome column with --target"),
        ("run new.csv --target died --set alpha", "write it as key=value"),
        ("rollback absent", "no champion of 'absent'"),
    ],
)
def test_bad_input_exits_with_2_and_loses_nothing(ispec, model, arguments, message):
    before = Path("new.csv").read_bytes(), Path("model/model.json").read_bytes()
    assert message in ispec(*arguments.split(), code=2)
    assert (Path("new.csv").read_bytes(), Path("model/model.json").read_bytes()) == before


@pytest.mark.parametrize("name", ["sex", "PAM, mmHg", "a=b", "Lab: Na"])
def test_a_remedy_is_taken_as_it_is_printed(name):
    recoding = {"x=1": "F", "a: b": "M"}
    study = load_study(None, [setting_line(f"columns.{name}.recode", recoding), "columns.Lab: K.times=2"], target="y")
    assert (study.columns[name].recode, study.columns["Lab: K"].times) == (recoding, 2)


@pytest.mark.parametrize(("n_words", "is_tolerable"), [(250, True), (251, False)])
def test_text_is_said_to_be_tolerable_only_where_that_gives_risks(ispec, model, n_words, is_tolerable):
    NEW.assign(age=NEW["age"].astype(str).mask(NEW.index < n_words, "adult")).to_csv("t.csv", index=False)
    assert ("data.unreadable: missing" in ispec("predict", "model", "t.csv", code=2)) == is_tolerable
    assert ("data.unreadable" in ispec("check", "model", "t.csv", code=5)) == is_tolerable
    said = ispec("predict", "model", "t.csv", "--set", "data.unreadable: missing", code=0 if is_tolerable else 2)
    assert "--set" not in said


def test_the_remedy_for_copied_rows_is_one_that_evaluate_takes(ispec, model):
    pd.concat([NEW, NEW]).rename(columns={"patient": "who"}).to_csv("t.csv", index=False)
    assert "--set data.patient=COLUMN" in ispec("evaluate", "model", "t.csv", code=2)
    ispec("evaluate", "model", "t.csv", "--set", "data.patient=who")


@pytest.mark.parametrize("names", ["age, years", '"age, years"', "lactate,age, years", 'lactate, "age, years"'])
def test_restrict_takes_a_name_with_a_comma(ispec, names):
    table = clinic().rename(columns={"age": "age, years"})
    ISpecClassifier(mutable=[]).fit(table[["age, years", "lactate", "admission"]], table["died"]).save("model")
    ispec("restrict", "model", "--without", names, "--out", "fewer")
    assert set(load_model("fewer").estimand_.inputs) == {"admission", *([] if "lactate" in names else ["lactate"])}


def test_other_lists_take_it_in_quotes_and_say_so(ispec):
    clinic(300).rename(columns={"age": "age, years"}).to_csv("t.csv", index=False)
    command = ("prepare", "t.csv", "--target", "died", "--out", "cohort.csv", "--features")
    assert """'"age, years"'""" in ispec(*command, "age, years", code=2)
    ispec(*command, 'lactate, "age, years"')
    assert set(pd.read_csv("cohort.csv")) >= {"lactate", "age, years"}


@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_a_header_in_the_middle_of_a_file_is_skipped(ispec, model, mark):
    Path("t.csv").write_text("".join(mark + part.to_csv(index=False) for part in (NEW[:200], NEW[200:])), "utf-8")
    assert "1 repeated header" in ispec("predict", "model", "t.csv", "--out", "p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], model.predict_proba(NEW)[:, 1])


def costs(n_rows, seed):
    rng = np.random.default_rng(seed)
    age = rng.normal(65, 12, n_rows).round()
    return pd.DataFrame({"age": age, "cost": (2000 + 50 * age + rng.normal(0, 600, n_rows)).round()})


@pytest.fixture
def regressor(ispec):
    table = costs(600, 0)
    fitted = ISpecRegressor(mutable=[]).fit(table[["age"]], table["cost"])
    fitted.save("model")
    return fitted


def test_evaluate_leads_with_r_squared_as_run_does(ispec, regressor):
    new = costs(400, 1)
    new.to_csv("new.csv", index=False)
    expected = f"R² is {r2_score(new['cost'], regressor.predict(new)):.3f}"
    assert expected in ispec("evaluate", "model", "new.csv", "--out", "a")
    costs(400, 2).to_csv("new.csv", index=False)
    ispec("evaluate", "model", "new.csv", "--out", "b")
    assert re.search(rf"R² .*\n +a +{expected[-5:]}", ispec("pool", "a", "b"))


@pytest.mark.parametrize("command", ["evaluate", "recalibrate", "adapt"])
@pytest.mark.parametrize("factor", [0.001, 24, 2.5])
def test_an_outcome_in_another_unit_is_refused(ispec, regressor, command, factor):
    new = costs(200, 1)
    new.assign(cost=new["cost"] * factor).to_csv("new.csv", index=False)
    (ratio,) = re.findall(r"another unit.* it is (\S+) times", ispec(command, "model", "new.csv", code=2))
    assert float(ratio) == pytest.approx(factor, rel=0.05)


def test_an_outcome_that_is_converted_or_vouched_for_or_merely_higher_is_taken(ispec, regressor):
    new = costs(200, 1)
    new.assign(cost=new["cost"] / 1000).to_csv("new.csv", index=False)
    expected = f"R² is {r2_score(new['cost'], regressor.predict(new)):.3f}"
    assert expected in ispec("evaluate", "model", "new.csv", "--set", "columns.cost.times=1000")
    ispec("recalibrate", "model", "new.csv", "--set", "columns.cost.times=1")
    for higher in (new["cost"] + 5000, new["cost"] * 1.4):
        new.assign(cost=higher).to_csv("new.csv", index=False)
        ispec("recalibrate", "model", "new.csv")

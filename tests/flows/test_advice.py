import json

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import load_model
from tests.support.tables import clinic, write_clinic_study


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.slow
def test_a_habit_that_reverses_calls_for_the_stable_model(ispec, tmp_path, rng):
    table = clinic(6000).assign(sex=rng.choice(["F", "M"], 6000))
    features = {"age": {"unit": "years"}, "lactate": {"range": [0, 30]}, "admission": {}, "lab_time": {}}
    settings = {"subgroups": ["sex", {"age": [65]}], "card": {"intended_use": "Triage on the ward."}}
    write_clinic_study(tmp_path, table, features=features, **settings)
    printed = ispec("run", "study.yaml", "--local", "--out", "out")

    assert printed.index("Deploy the stable model.") < printed.index("Report:")
    advice = summary_of(tmp_path / "out")["recommendation"]
    assert (advice["deploy"], advice["model"], advice["folder"]) == ("stable", "ispec", "model")
    page = (tmp_path / "out/report.html").read_text()
    assert page.index("Deploy the stable model.") < page.index('id="verdict"') < page.index("age: 65 or more")

    subgroups = pd.read_csv(tmp_path / "out/subgroups.csv").query("model == 'ispec' and metric == 'auroc'")
    assert list(subgroups["subgroup"]) == ["sex: F", "sex: M", "age: under 65", "age: 65 or more"]
    assert (subgroups["lower"] < subgroups["value"]).all()
    card = (tmp_path / "out/model/model_card.md").read_text()
    for fact in ("Triage on the ward.", "| years |", "| 0 to 30 |", "6,000 stays", "| sex: F | AUROC |", "TRIPOD+AI"):
        assert fact in card
    assert "sex" not in load_model(tmp_path / "out/model").estimand_.inputs

    again = ispec("evaluate", "out/model", "clinic.csv", "--out", "again")
    assert "rows that trained the model" in again
    assert "cannot tell whether it needs recalibrating" in again
    assert "sex: M" in (tmp_path / "again/subgroups.csv").read_text()
    clinic(seed=1).to_csv(tmp_path / "new.csv", index=False)
    assert "rows that trained the model" not in ispec("evaluate", "out/model", "new.csv", "--out", "new")


@pytest.mark.slow
@pytest.mark.parametrize(("change", "deploy"), [("no habit", "ordinary"), ("noise", "none yet")])
def test_other_studies_get_other_advice(ispec, tmp_path, rng, change, deploy):
    table = clinic()
    if change == "noise":
        table = table[:150].assign(died=(rng.random(150) < 0.15) * 1)
    write_clinic_study(tmp_path, table, mutable=[] if change == "no habit" else ["lab_time"])
    printed = ispec("run", "study.yaml", "--local", "--out", "out")
    assert summary_of(tmp_path / "out")["recommendation"]["deploy"] == deploy
    assert ("Too few outcomes for the claims" in printed) == (change == "noise")
    assert ("add it to 'mutable'" in " ".join(printed.split())) == (change == "no habit")


@pytest.mark.slow
def test_any_model_of_the_comparison_can_be_saved_and_registered(ispec, tmp_path):
    write_clinic_study(tmp_path, name="chosen")
    ispec("run", "study.yaml", "--local", "--out", "out", "--save", "unstable")
    ordinary, stable = (load_model(tmp_path / "out" / folder) for folder in ("model", "recommended"))
    assert ("lab_time" in ordinary.estimand_.inputs, ordinary.mutable_) == (True, [])
    assert (stable.mutable_, stable.assurance_) == (["lab_time"], "knowledge")
    summary = summary_of(tmp_path / "out")
    assert (summary["assurance_of"], summary["assurance"]) == ("unstable", ordinary.assurance_)
    assert summary["verdict"]["assurance"] == "knowledge" != ordinary.assurance_

    ispec("register", "out/model", "chosen", "--champion")
    ispec("predict", "models:/chosen@champion", "clinic.csv", "--out", "risks.csv")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "risks.csv")["prediction"], ordinary.predict_proba(clinic())[:, 1]
    )

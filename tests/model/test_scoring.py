"""New data are cleaned as the model's own study cleaned its data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ispec_tasks.graph.identification import Estimand
from ispec_tasks.model import score_rows
from ispec_tasks.stability import learn_graph
from tests.support.steps import fit_model, study_with
from tests.support.tables import prepare, write_study

FEATURES = {"age": {"range": [0, 120]}, "hr": {"summary": "max", "range": [20, 300], "missing": 299}}
DATA = {"table": "stays.csv", "stay": "id", "events": {"file": "events.csv", "time_unit": "hours"}}


@pytest.fixture
def model(tmp_path, rng):
    age, rate = rng.normal(65, 10, 300).round(), rng.normal(95, 15, 300).round()
    stays = pd.DataFrame({"id": range(300), "age": age, "y": age + rate + rng.normal(0, 20, 300) > 170})
    stays.to_csv(tmp_path / "stays.csv", index=False)
    stays[["id"]].assign(time=1, variable="hr", value=rate).to_csv(tmp_path / "events.csv", index=False)
    prepared, study = prepare(tmp_path, data=DATA, target="y", features=FEATURES), study_with()
    estimand = Estimand.conditional("y", frozenset(FEATURES))
    fitted = fit_model(prepared.cohort, learn_graph(prepared.cohort, study).pag, estimand, study)
    return replace(fitted, inputs=prepared.inputs)


@pytest.mark.parametrize("features", [None, [], ["age", "hr"]])
def test_codes_and_implausible_values_score_as_gaps(model, tmp_path, features):
    source = tmp_path / "new.csv"
    source.write_text("id,age,hr\nA,n/a,-\nB,999,999\nE,999,\nC,,299\nD,,200\n")
    if features is not None:
        source = write_study(tmp_path, {"data": {"table": "new.csv"}, "target": "y", "features": features})
    predictions = score_rows(model, source).table["prediction"]
    np.testing.assert_array_equal(predictions[1:] == predictions[1], [True, True, True, False])
    assert np.isnan(predictions[0]) == (features is None)  # where the model's id is known, the row has no other value


def test_new_patients_may_lack_a_test_whose_name_is_like_another(model, tmp_path):
    (tmp_path / "events.csv").write_text("id,time,variable,value\n0,1,hrv,40\n")
    scored = score_rows(model, tmp_path / "study.yaml")
    assert scored.table["prediction"].notna().all()
    assert "The events have no variable 'hr'. Did you mean 'hrv'?" in map(str, scored.warnings)

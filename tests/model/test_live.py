"""Live patients get the risks that training would have given them, by every road."""

import json
import warnings
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.pyfunc import scoring_server

import ispec_tasks as package
from ispec_tasks import DataQualityWarning, InputError
from ispec_tasks.tracking.addresses import store_uri
from tests.support.tables import prepare, write_study
from tests.support.ward_events import HOUR, STUDY, ward, write_ward

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")
ALERTS = {"alerts": {"per_day": 9, "patients": 30}, "snooze_hours": 8}


def train(folder, stays, events, study):
    write_ward(folder, stays, events)
    write_study(folder, study)
    package.run(folder / "study.yaml", progress=False).model.save(folder / "model")
    return folder / "model"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The model's folder, the tables, and the risk of each row of the training cohort."""
    folder, (stays, events) = tmp_path_factory.mktemp("ward"), ward(np.random.default_rng(0), 300)
    data = STUDY["data"] | {"events": {"file": "events.csv", "available": "result_time"}}
    model = train(folder, stays, events, STUDY | ALERTS | {"data": data})
    prepared = prepare(folder, **STUDY)
    risks = package.load_model(model).model_.predict(prepared.cohort.frame)
    return model, stays, events, prepared.identifiers.assign(at=pd.to_datetime(prepared.times), risk=risks)


def as_request(stays, events, at, **more):
    stays, events = (json.loads(table.to_json(orient="records", date_format="iso")) for table in (stays, events))
    return json.dumps({"inputs": {"stays": stays, "events": events, "at": str(at), **more}})


@pytest.fixture
def serve(trained, ispec, own_home, monkeypatch):
    ispec("register", trained[0], "ward", "--champion")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store_uri())
    model = scoring_server.load_model_with_mlflow_config("models:/ward@champion")  # as MLflow's server does
    return lambda body: json.loads(scoring_server.invocations(body.encode(), "application/json", model, None).response)


@pytest.mark.slow
def test_at_each_moment_the_served_the_batch_and_the_training_risks_are_equal(trained, serve, rng):
    model, stays, events, training = trained
    replayed = package.predict(model, stays, events=events)
    np.testing.assert_allclose(replayed["prediction"], training["risk"], atol=1e-12)
    known_at = events["result_time"].fillna(events["time"])
    for stay in rng.choice(training["stay"].unique(), 8, replace=False):
        one = stays[stays["stay"] == stay].drop(columns=["left", "onset"])  # neither has happened yet
        is_hers = events["stay"] == stay
        for at, risk in training.loc[training["stay"] == stay, ["at", "risk"]].itertuples(index=False):
            so_far = events[is_hers & (known_at <= at)].sample(frac=1, random_state=rng)
            assert serve(as_request(one, so_far, at))["predictions"] == [pytest.approx(risk, abs=1e-12)]
            with_later = package.predict(model, one, events=events[is_hers], at=at)
            assert list(with_later["prediction"]) == [pytest.approx(risk, abs=1e-12)]
        batch = package.predict(model, stays, events=events, at=at).set_index("stay")
        assert batch.loc[stay, "prediction"] == pytest.approx(risk, abs=1e-12)


@pytest.mark.slow
def test_the_answer_has_a_place_for_every_stay_and_a_request_of_rows_is_answered_as_before(trained, serve):
    model, stays, events, training = trained
    stay, at, risk = training.loc[training["risk"].idxmax()]
    two = pd.concat([stays[stays["admitted"] > at][:1], stays[stays["stay"] == stay]])
    answer = serve(as_request(two, events[events["stay"].isin(two["stay"])], at, reasons=2))
    assert (answer["predictions"], answer["alerts"]) == ([None, pytest.approx(risk)], [None, 1])
    assert [len(reasons) for reasons in answer["reasons"]] == [0, 2]
    assert answer["notes"][0].startswith("Not scored")
    assert answer["version"] == package.load_model(model).model_.version

    row = {"age": 50, "pulse": 90, "lactate": 1.2, "rhythm": "sinus", "pulses": 3}
    assert set(serve(json.dumps({"dataframe_records": [row]}))) == {"predictions", "notes", "warnings"}
    with pytest.raises(mlflow.MlflowException, match="'at' is no time"):
        serve(as_request(two, events[:0], "soon"))


def test_only_those_who_are_in_are_scored_under_their_own_index(trained):
    model, stays, events, training = trained
    at, stays = training["at"].median().floor("h"), stays.set_axis(stays.index + 1000)
    is_in = (stays["admitted"] <= at) & (stays["left"] > at) & ~(stays["onset"] <= at)
    scored = package.predict(model, stays, events=events, at=at, reasons=1)
    assert is_in.any() and list(scored.index) == list(stays.index[is_in])
    assert list(scored["stay"]) == list(stays["stay"][is_in])
    assert {"predicted_at", "prediction", "alert", "why_1", "note"} <= set(scored)
    assert package.predict(model, stays, events=events, at="2020-01-01 08:00").empty


def one_patient(model, events, at="2024-03-01 03:00"):
    events = pd.DataFrame(events, columns=["time", "variable", "value", "unit"][: len(events[0])] if events else None)
    return package.predict(model, pd.DataFrame({"age": [70]}), events=events, at=at).iloc[0]


def test_a_patient_with_no_events_or_only_later_ones_is_scored_without_them(trained):
    with pytest.warns(DataQualityWarning, match="no events"):
        without = one_patient(trained[0], [])
    assert 0 < without["prediction"] < 1 and "pulse" in without["note"]
    assert one_patient(trained[0], [("2024-03-01 03:01", "pulse", 150)])["prediction"] == without["prediction"]


def test_a_lone_reading_at_midnight_is_not_taken_for_a_bare_date(trained):
    risks = [
        one_patient(trained[0], [(f"2024-03-01 {clock}", "pulse", 150)])["prediction"] for clock in ("00:00", "00:30")
    ]
    assert risks[0] == risks[1] > one_patient(trained[0], [])["prediction"]


def test_another_unit_is_converted_or_refused(trained):
    def risk(value, unit):
        return one_patient(trained[0], [("2024-03-01 01:00", "lactate", value, unit)])["prediction"]

    assert risk(2 * 9.008, "mg/dL") == pytest.approx(risk(2, "mmol/L"), rel=1e-3)
    with pytest.raises(InputError, match="lactate"):
        risk(2, "mmHg")


def test_a_time_zone_on_one_side_only_is_refused(trained):
    reading = [("2024-03-01 01:00+01:00", "pulse", 150)]
    assert one_patient(trained[0], reading, at="2024-03-01 00:30Z")["prediction"] > 0.3
    with pytest.raises(InputError, match="time zone"):
        one_patient(trained[0], reading)


def test_a_replay_marks_the_alerts_that_are_snoozed(trained):
    model, stays, events, _ = trained
    rows = package.predict(model, stays, events=events)
    raised = rows[(rows["alert"] == 1) & (rows["snoozed"] == 0)]
    assert pd.to_datetime(raised["predicted_at"]).groupby(raised["stay"]).diff().min() == 8 * HOUR
    assert rows["snoozed"].any() and set(raised["stay"]) == set(rows["stay"][rows["alert"] == 1])


@pytest.mark.slow
def test_a_model_of_the_first_hours_waits_until_they_are_over(rng, tmp_path):
    stays, events = ward(rng, 400)
    study = STUDY | {"cohort": {"window_hours": 6}, "target": {"column": "onset", "within_hours": 24}}
    model = train(tmp_path, stays, events, study)
    prepared = prepare(tmp_path, **study)
    expected = package.load_model(model).model_.predict(prepared.cohort.frame)[0]
    stay = stays[stays["stay"] == prepared.identifiers["stay"][0]]
    events, admitted = events[events["stay"].isin(stay["stay"])], stay["admitted"].iloc[0]
    for at in (admitted + 6 * HOUR, None):
        assert list(package.predict(model, stay, events=events, at=at)["prediction"]) == [pytest.approx(expected)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert package.predict(model, stay, events=events, at=admitted + 5 * HOUR).empty
    assert any("not over" in str(warning.message) for warning in caught)


def test_the_command_takes_files_of_stays_and_events(trained, ispec):
    model, stays, events, training = trained
    stay, at, risk = training.iloc[40]
    write_ward(Path(), stays, events)
    ispec("predict", model, "stays.csv", "--events", "events.csv", "--at", str(at), "--out", "risks.csv")
    assert pd.read_csv("risks.csv").set_index("stay").loc[stay, "prediction"] == pytest.approx(risk)
    assert "events" in ispec("predict", model, "stays.csv", "--out", "risks.csv", code=2)


def test_a_risk_from_old_readings_alone_says_so(trained):
    assert "No reading in the last 6 hours" in one_patient(trained[0], [("2024-02-29 12:00", "pulse", 90)])["note"]
    assert "No reading" not in one_patient(trained[0], [("2024-03-01 02:00", "pulse", 90)])["note"]


def test_a_stay_with_no_id_takes_no_other_patients_events(trained):
    stay, at = pd.DataFrame({"age": [70]}), "2024-03-01 03:00"
    events = pd.DataFrame({"stay": [77, 1], "time": "2024-03-01 02:00", "variable": "pulse", "value": [70, 150]})
    risk = package.predict(trained[0], stay, events=events[:1], at=at)["prediction"][0]
    assert risk == one_patient(trained[0], [("2024-03-01 02:00", "pulse", 70)])["prediction"]
    with pytest.raises(InputError, match="no 'stay'"):
        package.predict(trained[0], stay, events=events, at=at)


@pytest.mark.slow
def test_a_family_s_reason_names_a_summary_that_pushes_the_same_way(rng, tmp_path):
    stays, events = ward(rng, 500)
    study = STUDY | {"features": ["age"], "features_from_events": True}
    model = train(tmp_path, stays, events[events["variable"] == "lactate"].query("value != '99.0'"), study)
    reasons = package.predict(model, tmp_path / "study.yaml", reasons=1)
    values = reasons["why_1"].str.extract(r"lactate_last is ([\d.]+) \(usual ([\d.]+)\)").dropna().astype(float)
    differences = (values[0] - values[1]).to_numpy()
    pushes = reasons["push_1"][reasons["why_1"].str.contains(r"lactate_last is \d")].to_numpy()
    assert len(pushes) > 500 and not (pushes * differences < -1e-3).any()

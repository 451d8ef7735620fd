import numpy as np
import pandas as pd
import pytest

import ispec_tasks as package
from ispec_tasks.common import InputError
from ispec_tasks.evaluation import split_holdout
from ispec_tasks.model import read_labelled, score_rows
from ispec_tasks.study import GateSettings
from tests.support.tables import prepare, write_study


def stays(n_rows=900, seed=0):
    rng = np.random.default_rng(seed)
    age, cancer = rng.integers(30, 90, n_rows), rng.random(n_rows) < 0.25
    risk = 1 / (1 + np.exp(2 - (age - 60) / 20 - 2 * cancer))
    table = pd.DataFrame({"site": np.resize(list("ABC"), n_rows), "age": age, "cancer": 1 * cancer})
    return table.assign(died=1 * (rng.random(n_rows) < risk), score=risk.round(3))


def repeated(name="patient_id"):
    """150 patients, with six stays each at any site."""
    table = stays(150).assign(**{name: np.arange(150) + 1}).loc[np.repeat(np.arange(150), 6)].reset_index(drop=True)
    return table.assign(site=np.random.default_rng(1).choice(list("ABC"), 900)).drop(columns="score")


def read(folder, table, data=None, **settings):
    table.to_csv(folder / "t.csv", index=False)
    return prepare(folder, data={"table": "t.csv"} | (data or {}), target="died", site="site", **settings)


def fitted(table):
    return package.ISpecClassifier(site="site", mutable=[]).fit(table.drop(columns="died"), table["died"])


@pytest.mark.parametrize("name", ["patient_id", "PatientID", "MRN", "subject_id", "USUBJID", "Pat. No", "stay_id"])
@pytest.mark.parametrize("features", [[], ["age"]])
def test_an_id_that_repeats_is_the_patient(tmp_path, name, features):
    table = repeated(name)
    prepared = read(tmp_path, table, features=features)
    assert name not in prepared.cohort.features
    assert (prepared.inputs.patient, prepared.cohort.people.n_patients) == (name, 150)
    held_out = split_holdout(prepared, GateSettings(), "study").rows
    assert set(table[name][held_out]).isdisjoint(table[name].drop(held_out))


def test_so_it_is_in_fit_and_evaluate():
    table = repeated()
    model = fitted(table).model_
    assert model.inputs.patient == "patient_id"
    renamed = table.rename(columns={"patient_id": "mrn"})
    assert read_labelled(model, renamed)[0].people.n_patients == 150


@pytest.mark.parametrize("name", ["lipid", "pt", "patient_num_visits", "hospital_id"])
def test_other_numbers_that_repeat_are_not(tmp_path, name):
    assert read(tmp_path, repeated(name)).inputs.patient is None


@pytest.mark.parametrize("nothing", ["0", "unknown", ""])
def test_rows_whose_id_stands_for_none_are_not_one_patient(tmp_path, nothing):
    table = repeated().astype({"patient_id": str})
    table.loc[:59, "patient_id"] = nothing
    assert read(tmp_path, table).cohort.people.n_patients == 140 + 60


def test_sites_that_number_their_own_patients_are_not_merged(tmp_path):
    table = stays().assign(patient=np.arange(900) // 3 + 1, admitted="2024-01-01")
    named, first = {"patient": "patient", "admitted": "admitted"}, {"first_stay": True}
    for rules in ({}, first):
        with pytest.raises(InputError, match=r"data\.ids: per_site"):
            read(tmp_path, table, named, cohort=rules)
    assert read(tmp_path, table, named | {"ids": "per_site"}, cohort=first).cohort.n_rows == 900
    assert read(tmp_path, table).cohort.people.n_patients == 900
    assert read(tmp_path, repeated(), {"patient": "patient_id"}).cohort.people.n_patients == 150


@pytest.mark.parametrize("fault", ["minus one", "zeros at a site"])
def test_the_baseline_is_screened_in_training_and_in_evaluate(tmp_path, fault):
    table = stays()
    is_faulty = table.index % 5 == 0 if fault == "minus one" else table["site"] == "C"
    faulty = table.assign(score=table["score"].mask(is_faulty, -1 if fault == "minus one" else 0))
    model = fitted(table.drop(columns="score")).model_
    prepared = read(tmp_path, faulty, baseline="score")
    for cohort in (prepared.cohort, read_labelled(model, faulty, ["baseline=score"])[0]):
        np.testing.assert_array_equal(cohort.baseline, table["score"].mask(is_faulty))
    assert [own.harm for own in prepared.findings if own.column == "score"] == ["medium"]


def ticked(table, tick="yes"):
    return table.assign(cancer=np.where(table["cancer"] == 1, tick, None))


@pytest.mark.parametrize("tick", ["yes", "X", True])
def test_a_checkbox_gives_the_risks_of_a_flag(tmp_path, tick):
    table = stays().drop(columns="score")
    boxes, expected = ticked(table, tick), fitted(table).predict_proba(table.drop(columns="died"))[:, 1]
    fitted(boxes).save(tmp_path / "model")
    model = package.load_model(tmp_path / "model")
    np.testing.assert_allclose(model.predict_proba(boxes.drop(columns="died"))[:, 1], expected)
    one = boxes[table["cancer"] == 0][:1].drop(columns="died")
    np.testing.assert_allclose(model.predict_proba(one)[:, 1], expected[one.index])
    boxes.to_csv(tmp_path / "t.csv", index=False)
    study = write_study(tmp_path, {"data": {"table": "t.csv"}, "target": "died", "features": ["age", "cancer"]})
    np.testing.assert_allclose(score_rows(model.model_, study).table["prediction"], expected)


def test_an_empty_cell_is_no_answer_where_a_site_does_not_tick(tmp_path):
    table = stays()
    cells = ticked(table)["cancer"].mask(table["site"] == "C")
    spelt_out = np.where(table.index % 10 == 0, None, np.where(table["cancer"] == 1, "yes", "no"))
    cells = cells.mask(table["site"] == "B", spelt_out)
    is_unknown = (table["site"] == "C") | ((table["site"] == "B") & cells.isna())
    found = read(tmp_path, table.assign(cancer=cells)).frame["cancer"]
    np.testing.assert_array_equal(found, table["cancer"].mask(is_unknown))


@pytest.mark.parametrize("name", ["(all)", "(mean)", "(worst)", "(new)", "(next)", "(others)"])
def test_no_site_is_named_like_a_summary_row(tmp_path, name):
    with pytest.raises(InputError, match=r"site\.names"):
        read(tmp_path, stays().replace({"site": {"A": name}}))


def test_evaluate_keeps_to_the_limit_on_sites():
    with pytest.raises(InputError, match="5,100 sites; the limit is 5,000"):
        package.evaluate(fitted(stays()), stays(5100).assign(site=range(5100)))


@pytest.mark.parametrize(
    ("name", "spell"),
    [("stay_id", "{:06d}".format), ("mrn", "{:08d}".format), ("bp", lambda row: f"{90 + row // 9}/{row % 31}")],
)
def test_a_column_that_is_left_out_leaves_no_harmful_finding(tmp_path, name, spell):
    prepared = read(tmp_path, stays().assign(**{name: list(map(spell, range(900)))}))
    assert [finding.harm for finding in prepared.findings if finding.column == name] == ["medium"]
    assert name not in prepared.cohort.features


def test_leading_zeros_are_harmful_in_a_column_that_is_used(tmp_path):
    findings = read(tmp_path, stays().assign(ward=np.resize(["01", "02", "07", "11"], 900))).findings
    assert [(finding.harm, finding.count) for finding in findings if finding.column == "ward"] == [("high", 675)]


@pytest.mark.parametrize(
    ("no", "yes", "tick"),
    [(0, 1, "Yes"), (0, 1, "x"), (0, 1, 1), ("N", "Y", "Y"), ("N", "Y", "x"), ("non", "oui", "oui")],
)
def test_a_flag_that_becomes_a_checkbox_is_refused_until_its_remedy_is_applied(no, yes, tick):
    table = stays().drop(columns="score")
    spelt = table.assign(cancer=np.where(table["cancer"] == 1, yes, no))
    model, boxes = fitted(spelt), ticked(table, tick)
    with pytest.raises(InputError, match="checkbox"):
        model.predict(boxes)
    (fault,) = package.check(model, boxes).faults
    risks = score_rows(model.model_, boxes, [fault.remedy]).table["prediction"]
    np.testing.assert_allclose(risks, model.predict_proba(spelt)[:, 1])


def test_a_flag_with_missing_values_or_one_value_is_no_checkbox():
    table = stays().drop(columns="score")
    model, cancer = fitted(table), table["cancer"]
    for values in (cancer.mask(table.index % 2 == 0), 1, (0 * cancer).mask(table.index % 2 == 0)):
        assert package.check(model, table.assign(cancer=values)).faults == ()


def test_fit_says_why_it_left_out_an_id_and_a_leak():
    table = stays()
    left_out = fitted(table.assign(stay_id=range(900), cause=table["died"] * 3.0 + table["score"])).left_out_
    assert left_out.keys() == {"stay_id", "cause"}
    assert "identifier" in left_out["stay_id"]


def test_a_study_s_model_names_the_columns_that_it_takes(tmp_path):
    table = stays().drop(columns=["score", "site"])
    package.run(table, target="died", mutable=[], evaluation={"repeats": 1}).model.save(tmp_path / "model")
    model = package.load_model(tmp_path / "model")
    assert (list(model.feature_names_in_), model.n_features_in_) == (["age", "cancer"], 2)
    np.testing.assert_allclose(
        model.predict_proba(table[model.feature_names_in_].to_numpy()), model.predict_proba(table)
    )

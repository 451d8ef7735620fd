"""What `evaluate` and `pool` say of a model of ours at a site that differs, and what they advise."""

import json

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import InputError, ISpecClassifier, ISpecRegressor, adapt, evaluate, pool, simulate_ward
from tests.evaluation.test_diagnosis import patients, true_scores

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")


@pytest.fixture(scope="module")
def model():
    table = patients(np.random.default_rng(99), 6000).drop(columns="hospital")
    return ISpecClassifier(mutable=[]).fit(table.drop(columns="died"), table["died"])


def advice(result):
    return dict(result.tables["causes"][["site", "advice"]].to_numpy())


@pytest.mark.parametrize(
    ("name", "change", "remedy"),
    [
        ("age", lambda values: values * 12, "correct the data"),
        ("age", lambda values: values / 100, "correct the data"),
        ("age", lambda values: values * 1.3, "correct the data"),
        ("age", lambda values: -values, "correct the data"),
        ("frail", lambda values: values + 1, "correct the data"),
        ("urea", lambda values: -values, "correct the data"),
        ("urea", lambda values: values.to_numpy()[::-1], "restrict"),
    ],
)
def test_a_spoilt_input_comes_first_and_nothing_is_recalibrated_over_it(model, rng, name, change, remedy):
    table = patients(rng)
    found = evaluate(model, table.assign(**{name: change(table[name])}))
    assert found.tables["diagnosis"]["input"].tolist() == [name]
    assert advice(found) == {"(all)": remedy}
    assert f"'{name}'" in dict(found.lines)["Advice"]
    assert "recalibrate" not in str(found)


def test_a_fault_leads_the_report_with_its_remedy_and_still_stops_a_fit(model, rng, tmp_path):
    table = patients(rng)
    spoilt = table.assign(frail=table["frail"] + 1)
    found = evaluate(model, spoilt, tmp_path)
    assert found.headline.startswith("The data are faulty in 'frail'")
    assert [heading for heading, _ in found.lines[:2]] == ["Fault", "Remedy"]
    assert "faulty data" in (tmp_path / "report.html").read_text()
    assert list(pd.read_csv(tmp_path / "diagnosis.csv"))[:4] == ["site", "input", "loss", "p_value"]
    assert (
        evaluate(model, spoilt, settings=[dict(found.lines)["Remedy"].replace(": ", "=", 1)]).tables["diagnosis"].empty
    )
    with pytest.raises(InputError, match="'frail'"):
        adapt(model, spoilt)


def test_an_input_that_the_user_vouches_for_is_no_fault(model, rng):
    table = patients(rng).assign(age=lambda table: 1.3 * table["age"])
    assert "faulty" not in evaluate(model, table, settings=["columns.age.times=1"]).headline


def test_patients_who_really_are_older_or_milder_need_nothing(model, rng):
    older = patients(rng, 3000).assign(age=lambda table: 1.25 * table["age"])
    older["died"] = 1.0 * (rng.logistic(size=3000) < true_scores(older))
    milder = patients(rng, 6000).loc[lambda table: true_scores(table) < -1.5]
    for table in (older, milder):
        found = evaluate(model, table)
        assert advice(found) == {"(all)": ""}
    assert "is case mix" in dict(found.lines)["Case mix"]


def test_a_model_that_ranks_badly_for_no_one_reason_is_to_be_trained_again(model, rng):
    found = evaluate(model, patients(rng, 4000, extra=lambda table: 3 * rng.normal(size=len(table))))
    assert advice(found)["(all)"].startswith("train again")


def test_a_protected_model_is_not_blamed_for_the_habit_that_it_neglects():
    ward = simulate_ward(0)
    protected = ISpecClassifier(mutable=["habit"], site="site").fit(ward.training.drop(columns="y"), ward.training["y"])
    ordinary = ISpecClassifier(mutable=[], site="site").fit(ward.training.drop(columns="y"), ward.training["y"])
    blamed = [
        evaluate(each, ward.reversed_site).tables["diagnosis"]["input"].tolist() for each in (protected, ordinary)
    ]
    assert "habit" not in blamed[0]
    assert blamed[1][0] == "habit"


@pytest.mark.slow
def test_each_site_gets_its_own_advice_whether_the_rows_or_the_folders_are_joined(model, rng, tmp_path):
    tables = {name: patients(rng, 2500, hospital=name) for name in ("sound", "months", "<b>reversed")}
    tables["deadlier"] = patients(rng, 2500, hospital="deadlier", extra=lambda table: 0.8)
    tables["months"]["age"] *= 12
    tables["<b>reversed"]["urea"] *= -1
    folders = [tmp_path / str(number) for number in range(4)]
    for table, folder in zip(tables.values(), folders, strict=True):
        evaluate(model, table, folder, settings=["site=hospital"])
    whole = evaluate(model, pd.concat(tables.values()), settings=["site=hospital"])
    pooled = pool(folders, tmp_path / "pooled")
    for found in (whole, pooled):
        assert found.tables["diagnosis"][["site", "input"]].to_numpy().tolist() == [
            ["<b>reversed", "urea"],
            ["months", "age"],
        ]
        assert advice(found) == {"sound": "", "deadlier": "recalibrate"} | dict.fromkeys(
            ["months", "<b>reversed"], "correct the data"
        )
    pd.testing.assert_series_equal(pooled.tables["diagnosis"]["loss"], whole.tables["diagnosis"]["loss"])
    assert "<b>reversed" not in (tmp_path / "pooled/report.html").read_text()

    for folder in folders[:2]:  # as earlier releases wrote them
        stored = json.loads((folder / "evaluation.json").read_text())
        del stored["diagnoses"], stored["faults"]
        (folder / "evaluation.json").write_text(json.dumps(stored))
    assert set(advice(pool(folders))) == {"<b>reversed", "deadlier"}


def test_a_negated_count_is_a_fault_although_scoring_takes_it_for_codes_and_a_real_code_is_none(rng):
    table = (
        patients(rng, 6000).drop(columns="hospital").assign(urea=lambda table: (table["urea"] + 1).round().clip(0, 4))
    )
    training, new = table[:4000], table[4000:]
    model = ISpecClassifier(mutable=[]).fit(training.drop(columns="died"), training["died"])
    assert evaluate(model, new.assign(urea=-new["urea"])).headline.startswith("The data are faulty in 'urea'")
    assert "faulty" not in evaluate(model, new.assign(age=new["age"].mask(new.index % 3 == 0, 999))).headline


def test_a_faulty_input_is_not_taken_for_an_outcome_in_another_unit(rng):
    table = patients(rng, 3000, is_binary=False).drop(columns="hospital").rename(columns={"died": "y"})
    model = ISpecRegressor(mutable=[]).fit(table[:2000].drop(columns="y"), table["y"][:2000])
    found = evaluate(model, table[2000:].assign(age=lambda table: 3 * table["age"]))
    assert found.tables["diagnosis"]["input"].tolist() == ["age"]


@pytest.mark.parametrize("n_rows", [100, 800])
def test_a_value_in_one_site_s_unit_is_no_code_for_unknown_and_a_real_code_still_is(rng, n_rows):
    training = patients(rng, 3000, hospital=np.arange(3000) % 2)
    model = ISpecClassifier(mutable=[], site="hospital").fit(training.drop(columns="died"), training["died"])
    months = patients(rng, n_rows, hospital="B").assign(age=lambda table: 12 * table["age"].round())
    months.loc[:5, "age"] = 888
    table = pd.concat([patients(rng, 3000), months], ignore_index=True)
    for rows, n_codes in ((table, []), (table.assign(age=table["age"].mask(table.index < 9, 9999)), [9])):
        found = evaluate(model, rows)
        assert found.headline.startswith("The data are faulty in 'age'")
        assert [each.count for each in found.warnings if each.kind == "code for unknown"] == n_codes

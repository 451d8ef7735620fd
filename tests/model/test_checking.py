import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import ISpecClassifier, Knowledge, check, load_model, run
from ispec_tasks.common import Harm, Kind
from tests.support.faults import clean_table
from tests.support.tables import clinic, write_study

FORMAT_1 = Path(__file__).parents[1] / "stored/format-1"


@pytest.fixture(scope="module")
def population():
    return clean_table(30_000, np.random.default_rng(0))


@pytest.fixture(scope="module")
def model(population):
    rows = population[:4000]
    return ISpecClassifier(mutable=[], site="site").fit(rows.drop(columns="died"), rows["died"])


@pytest.fixture
def rows(population):
    return population[4000:4200].drop(columns="died").reset_index(drop=True)


def test_more_patients_of_the_training_sites_have_no_fault(model, population, rng):
    found = [
        check(model, population[4000:].sample(size, random_state=rng)) for size in [50] * 10 + [400] * 5 + [25_000]
    ]
    assert not any(own.faults for own in found)
    assert found[-1].shifts == ()
    assert found[-1].share_unlike == pytest.approx(0.01, abs=0.005)


@pytest.mark.parametrize(
    ("column", "change", "kind"),
    [
        ("creatinine", lambda values: values * 88.4, Kind.UNIT),
        ("saturation", lambda values: values / 100, Kind.UNIT),
        ("temperature", lambda values: values * 1.8 + 32, Kind.UNIT),
        ("male", lambda values: values + 1, Kind.CODING),
        ("aids", lambda values: 1 - values, Kind.CODING),
        ("admission", lambda values: values.str[:4], Kind.UNSEEN_LEVEL),
        ("male", lambda values: values.map({0: "woman", 1: "man"}), Kind.UNREADABLE),
        ("lactate", lambda values: values * np.nan, Kind.EMPTY),
        ("lactate", lambda values: values.fillna(-1), Kind.CODE),
    ],
)
def test_a_fault_is_named_and_its_remedy_mends_it(model, rows, column, change, kind):
    spoilt = rows.assign(**{column: change(rows[column])})
    found = check(model, spoilt)
    assert {fault.column for fault in found.faults} == {column}
    assert kind in [fault.kind for fault in found.faults]
    assert column not in [shift.column for shift in found.shifts]
    if remedy := found.faults[0].remedy:
        mended = check(model, spoilt, settings=[remedy])
        assert mended.faults == ()
        assert mended.mean_prediction == pytest.approx(check(model, rows).mean_prediction, rel=1e-3)


def test_an_older_population_is_a_shift_whose_effect_is_measured(model, population):
    usual = population[4000:7000]
    older = usual.assign(age=usual["age"] + 10)
    found = check(model, older)
    (shift,) = found.shifts
    change = model.predict_proba(older)[:, 1].mean() - model.predict_proba(usual)[:, 1].mean()
    assert (found.faults, shift.column, shift.kind, shift.protected) == ((), "age", "case mix", False)
    assert shift.moves_mean_by == pytest.approx(change, rel=0.25)


def test_patients_can_be_unlike_any_in_training_with_every_value_usual(rng):
    first = rng.normal(size=3000)
    table = pd.DataFrame({"a": first, "b": first + rng.normal(0, 0.3, 3000)})
    model = ISpecClassifier(mutable=[]).fit(table, rng.random(3000) < 0.3)
    found = check(model, table.assign(b=rng.permutation(table["b"])))
    assert {shift.kind for shift in found.shifts} == {"lost relation"}
    assert found.share_unlike > 0.2
    assert "unlike nearly all in training" in found.verdict


def test_a_reversed_habit_shows_without_outcomes_and_is_covered(rng):
    def ward(n_rows, sign):
        severity = rng.normal(size=n_rows)
        died = rng.logistic(size=n_rows) < 2 * severity - 1
        return pd.DataFrame({"severity": severity, "habit": sign * (died - 0.35) + rng.normal(0, 0.5, n_rows)}), died

    model = ISpecClassifier(mutable=["habit"], given=["severity"], knowledge=Knowledge(causes_nothing=["habit"]))
    (shift,) = check(model.fit(*ward(4000, 1)), ward(1000, -1)[0]).shifts
    assert (shift.column, shift.kind, shift.protected, shift.moves_rows_by) == ("habit", "mutable mechanism", True, 0)


def test_the_command_exits_with_5_and_shows_when_a_feed_broke(ispec, model, population, tmp_path):
    model.save(tmp_path / "model")
    table = population[4000:5200].drop(columns="died").assign(day=pd.date_range("2025-01-01", "2025-12-31", 1200).date)
    table.to_csv(tmp_path / "good.csv", index=False)
    assert "No fault was found" in ispec("check", "model", "good.csv", "--out", "good")
    table.loc[table.index[-100:], "heart_rate"] = np.nan
    table.drop(columns="age").to_csv(tmp_path / "bad.csv", index=False)
    ispec("check", "model", "bad.csv", "--date", "day", "--out", "bad", code=5)
    found = json.loads((tmp_path / "bad/check.json").read_text())
    assert [fault["column"] for fault in found["faults"]] == ["age", "heart_rate"]
    assert found["faults"][1]["message"].startswith("In '2025-12' only")
    assert [period["name"] for period in found["periods"]] == [f"2025-{month:02d}" for month in range(1, 13)]
    assert "heart_rate" in found["periods"][-1]["shifted"]
    assert "heart_rate" not in found["periods"][0]["shifted"]


def test_a_model_without_references_gets_what_checks_remain():
    rows = clinic(300)
    assert "stored without references" in check(FORMAT_1 / "model", rows).verdict
    faults = check(load_model(FORMAT_1 / "model"), rows.assign(age=rows["age"] * 12, admission="A&E")).faults
    assert {fault.column for fault in faults} == {"age", "admission"}


@pytest.mark.parametrize("factor", [1 / 12, 12])
def test_a_model_without_references_still_finds_a_gross_unit(factor):
    rows = clinic(300)
    assert check(FORMAT_1 / "model", rows).faults == ()
    (fault,) = check(FORMAT_1 / "model", rows.assign(age=rows["age"] * factor)).faults
    assert (fault.column, fault.kind, fault.harm) == ("age", Kind.UNIT, Harm.HIGH)


def test_a_fault_in_every_other_row_of_a_large_table_is_found_and_counted(model, population):
    rows = population[4000:19_000]
    (fault,) = check(model, rows.assign(heart_rate=rows["heart_rate"].mask(rows.index % 2 == 1, 0))).faults
    assert (fault.column, fault.kind, fault.count) == ("heart_rate", Kind.CODE, 7500)


def test_checking_and_adapting_do_not_start_prefect():
    code = "import sys, ispec_flows.cli, ispec_tasks.api"
    subprocess.run(
        [sys.executable, "-c", f"{code}; assert not {{'prefect', 'mlflow', 'matplotlib'}} & set(sys.modules)"],
        check=True,
    )


@pytest.mark.parametrize("codes", [[], [9999]])
def test_real_values_in_another_unit_are_not_taken_for_codes(model, population, codes):
    rows = population[4000:6000].drop(columns="died").reset_index(drop=True)
    rows["temperature"] = (rows["temperature"] * 1.8 + 32).round()
    assert rows["temperature"].isin([97, 98, 99]).mean() > 0.3
    rows.loc[: 49 if codes else -1, "temperature"] = 9999
    result = check(model, rows)
    found = {finding.kind: finding for finding in [*result.faults, *result.warnings]}
    assert set(found) == {Kind.UNIT, *([Kind.CODE] if codes else [])}
    assert not codes or found[Kind.CODE].count == 50


def test_many_stays_without_events_are_a_fault_and_rarer_tests_are_not(tmp_path, rng):
    events = pd.DataFrame({"stay": np.repeat(range(900), 2), "time": 1, "variable": ["pulse", "urea"] * 900})
    events["value"] = rng.normal(80, 10, 1800).round(1)
    died = rng.logistic(size=900) < (events.groupby("stay")["value"].sum() - 170) / 10
    pd.DataFrame({"stay": range(900), "died": 1 * died}).to_csv(tmp_path / "stays.csv", index=False)

    def study_with(kept):
        events[kept].to_csv(tmp_path / "events.csv", index=False)
        data = {"table": "stays.csv", "stay": "stay", "events": {"file": "events.csv", "time_unit": "hours"}}
        return write_study(tmp_path, {"data": data, "target": "died", "features_from_events": True})

    model = run(study_with(events["stay"] >= 0), mutable=[], evaluation={"repeats": 1}).model
    (fault,) = check(model, study_with(events["stay"] < 500)).faults
    assert (fault.column, fault.count) == ("data.events", 400)
    assert check(model, study_with(events["stay"] < 850)).faults == ()
    is_ordered = rng.random(1800) < 0.5
    for kept in (is_ordered, is_ordered | (events["variable"] == "pulse")):
        found = check(model, study_with(kept))
        assert found.faults == ()
        assert ("urea", "missingness") in [(shift.column, shift.kind) for shift in found.shifts]


def test_a_shift_that_a_habit_explains_is_protected_and_one_of_its_own_is_not(rng):
    def ward(n_rows, share, offset=0):
        died, treated = rng.random(n_rows) < 0.2, rng.random(n_rows) < share
        pressure = 75 + offset - 10 * died + 20 * treated + rng.normal(0, 10, n_rows)
        return pd.DataFrame({"treated": 1 * treated, "pressure": pressure}), pd.Series(died, name="died")

    model = ISpecClassifier(mutable=["treated"], knowledge=Knowledge(affects={"treated": ["pressure"]}))
    rows, died = ward(4000, 0.3)
    model.fit(rows, died)
    for offset, expected in ((0, ("effect of a habit", True)), (10, ("case mix", False))):
        shifts = {shift.column: shift for shift in check(model, ward(2000, 0.65, offset)[0]).shifts}
        assert (shifts["pressure"].kind, shifts["pressure"].protected) == expected
    assert f"have a yes (1), against {rows['treated'].mean():.0%}" in shifts["treated"].description

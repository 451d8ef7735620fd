"""What a row is scored without, and what is refused."""

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import InputError, ISpecClassifier, check
from ispec_tasks.model import score_rows
from tests.support.harm import stays

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")
TABLE, NEW = stays(), stays(400, seed=1).drop(columns="died")


@pytest.fixture(scope="module")
def model():
    labels = TABLE["died"].map({0: "alive", 1: "dead"})
    return ISpecClassifier(mutable=[], site="hospital").fit(TABLE.drop(columns="died"), labels)


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("killip", "IV", "unseen level"),
        ("temp", 97.5, "impossible value"),
        ("urea", -3.0, "impossible value"),
        ("frail", 2, "impossible value"),
        ("age", np.nan, "missing"),
    ],
)
def test_the_row_is_scored_without_the_input_and_says_so(model, name, value, reason):
    rows = pd.concat([NEW[:1].assign(**{name: value}), NEW[1:50]])
    scored, alone = (score_rows(model.model_, table).table for table in (rows, rows[:1]))
    expected = model.without([name]).predict_proba(NEW[:1])[0, 1]
    assert [scored["prediction"][0], alone["prediction"][0]] == pytest.approx([expected] * 2, abs=1e-9)
    assert list(scored["note"]) == [f"Scored without '{name}' ({reason}).", *[""] * 49]


def test_a_row_with_no_values_gets_no_label(model):
    rows = NEW[:2].astype(object)
    rows.iloc[1, 1:] = None
    assert list(model.predict(rows)) == [model.predict(NEW[:1])[0], None]
    assert score_rows(model.model_, rows).table["note"][1].startswith("Not scored")


def test_a_table_in_another_unit_is_refused_until_it_is_converted(ispec, model, tmp_path):
    model.save("model")
    NEW.assign(urea=NEW["urea"] * 6).to_csv("new.csv", index=False)
    assert "'urea'" in ispec("predict", "model", "new.csv", "--out", "risks.csv", code=2)
    assert not (tmp_path / "risks.csv").exists()
    ispec("predict", "model", "new.csv", "--out", "risks.csv", "--set", f"columns.urea.times={1 / 6}")
    np.testing.assert_allclose(pd.read_csv("risks.csv")["prediction"], model.predict_proba(NEW)[:, 1], atol=1e-6)


def test_patients_who_really_differ_can_be_vouched_for(model):
    uraemic = NEW.assign(urea=NEW["urea"] * 2.2)
    with pytest.raises(InputError, match="times=1"):
        model.predict_proba(uraemic)
    risks = score_rows(model.model_, uraemic, ["columns.urea.times=1"]).table["prediction"]
    assert list(risks[:5]) == pytest.approx(list(model.predict_proba(uraemic[:5])[:, 1]))
    assert check(model, uraemic, settings=["columns.urea.times=1"]).faults == ()


@pytest.mark.parametrize("change", [{"urea": 25.0}, {"killip": "III"}, {"frail": 1}])
def test_a_question_of_what_if_is_answered(model, change):
    assert model.predict_proba(NEW.assign(**change))[:, 1].mean() > model.predict_proba(NEW)[:, 1].mean() + 0.08


def test_an_input_that_some_training_site_lacked_costs_and_is_no_fault():
    table = TABLE.assign(urea=TABLE["urea"].mask(TABLE["hospital"] != "A"))
    model = ISpecClassifier(mutable=[], site="hospital").fit(table.drop(columns="died"), table["died"])
    found = check(model, NEW.assign(urea=np.nan))
    assert found.faults == ()
    assert "Doing without 'urea', which no row has, costs about 0.0" in found.verdict


def test_an_id_named_like_an_output_is_kept_apart(ispec, model):
    model.save("model")
    NEW.assign(note=[f"P{number}" for number in range(400)]).to_csv("new.csv", index=False)
    ispec("predict", "model", "new.csv", "--id", "note", "--out", "risks.csv")
    assert list(pd.read_csv("risks.csv").iloc[0, :1].items()) == [("input_note", "P0")]


def test_an_input_that_no_training_patient_had_refuses_nothing(rng):
    model = ISpecClassifier(mutable=[], given=["age", "etco2"]).fit(TABLE[["age"]].assign(etco2=np.nan), TABLE["died"])
    with_values, without = (model.predict_proba(NEW.assign(etco2=own)) for own in (rng.normal(35, 5, 400), np.nan))
    np.testing.assert_allclose(with_values, without, atol=1e-6)

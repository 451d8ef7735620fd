"""Faults that no single cell shows, each beside the honest case that must pass."""

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import InputError, ISpecClassifier, adapt, check, evaluate, run
from ispec_tasks.model import score_rows
from tests.support.harm import KEYS, QUICK, stays, true_risk
from tests.support.tables import prepare

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")


def with_labs(table, seed):
    rng, n_rows = np.random.default_rng(seed + 50), len(table)
    return table.assign(
        haemoglobin=rng.normal(12, 1.9, n_rows).round(1),
        lactate=rng.lognormal(0.5, 0.5, n_rows).round(1),
        gcs=np.clip(16 - rng.geometric(0.4, n_rows), 3, 15),
    )


TABLE, NEW = with_labs(stays(2400), 0), with_labs(stays(900, seed=1), 1)


@pytest.fixture(scope="module")
def model():
    return ISpecClassifier(mutable=[], site="hospital").fit(TABLE.drop(columns="died"), TABLE["died"])


def prepared(folder, table, **settings):
    table.to_csv(folder / "stays.csv", index=False)
    return prepare(folder, **{"data": {"table": "stays.csv"}, **KEYS, **settings})


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("haemoglobin", NEW["haemoglobin"] / 1.611),
        ("lactate", NEW["lactate"] * np.where(NEW.index % 3, 1, 9)),
        ("lactate", 1.0),
    ],
    ids=["a small factor", "a third of the rows", "stuck"],
)
def test_a_column_that_is_wrong_as_a_whole_is_refused(model, name, values):
    with pytest.raises(InputError, match=f"'{name}'"):
        score_rows(model.model_, NEW.assign(**{name: values}))
    assert [fault.column for fault in check(model, NEW.assign(**{name: values})).faults] == [name]


@pytest.mark.parametrize("selection", ["age < 42", "frail == 1", "lactate < 1", "urea > 11", "gcs == 15", "died == 1"])
def test_patients_who_were_selected_are_scored(model, selection):
    rows = with_labs(stays(20_000, seed=2), 2).query(selection)[:300]
    assert model.predict_proba(rows)[:, 1].mean() == pytest.approx(true_risk(rows).mean(), abs=0.04)


def test_a_stated_unit_is_converted_once_the_training_unit_is_named(model):
    rows = NEW[:5].assign(lactate=[f"{value * 9.008:.3f} mg/dL" for value in NEW["lactate"][:5]])
    with pytest.raises(InputError, match="columns.lactate.unit"):
        model.predict_proba(rows)
    risks = score_rows(model.model_, rows, ["columns.lactate.unit=mmol/L"]).table["prediction"]
    np.testing.assert_allclose(risks, model.predict_proba(NEW[:5])[:, 1], atol=1e-4)
    as_in_training = NEW[:5].assign(lactate=NEW["lactate"].astype(str) + " mmol/L")
    np.testing.assert_allclose(model.predict_proba(as_in_training), model.predict_proba(NEW[:5]))


def test_a_column_of_units_converts_its_neighbour(tmp_path):
    is_mass = TABLE.index % 7 == 0
    table = TABLE.assign(lactate=TABLE["lactate"] * np.where(is_mass, 9.008, 1))
    cohort = prepared(tmp_path, table.assign(lactate_unit=np.where(is_mass, "mg/dL", "mmol/L"))).cohort
    np.testing.assert_allclose(cohort.frame["lactate"], TABLE["lactate"], rtol=1e-3)
    assert "lactate_unit" not in cohort.features


def test_a_value_above_the_top_of_a_scale_is_impossible(model):
    notes = score_rows(model.model_, NEW[:2].assign(gcs=[20, 15])).table["note"]
    assert list(notes) == ["Scored without 'gcs' (impossible value).", ""]


def test_copied_rows_and_outcomes_that_are_empty_for_survivors_adapt_nothing(model):
    with pytest.raises(InputError, match="copies"):
        adapt(model, pd.concat([NEW[:40]] * 20))
    is_blank = NEW.index % 3 > 0
    with pytest.raises(InputError, match="empty cell means no event"):
        adapt(model, NEW.assign(died=NEW["died"].mask(is_blank & (NEW["died"] == 0))))
    sites = evaluate(model, NEW.assign(died=NEW["died"].mask(is_blank))).sites
    assert sum(site.n_rows for site in sites.values()) == 300


def test_the_stays_after_the_last_reported_death_are_left_out(tmp_path):
    dates = pd.date_range("2022-01-01", "2022-12-31", len(TABLE)).strftime("%Y-%m-%d")
    table = TABLE.assign(adm_dt=dates)
    assert prepared(tmp_path, table).cohort.n_rows == len(TABLE)
    cohort = prepared(tmp_path, table.assign(died=table["died"].mask(table.index >= 1800, 0))).cohort
    assert cohort.n_rows == pytest.approx(1800, abs=20)


def test_another_word_for_death_is_no_survival(tmp_path):
    labels = np.where(TABLE["died"] == 1, np.where(TABLE.index % 2, "dead", "expired"), "home")
    with pytest.raises(InputError, match=r'target.event: \["dead", "expired"\]'):
        prepared(tmp_path, TABLE.assign(died=labels), target={"column": "died", "event": "dead"})
    both = prepared(tmp_path, TABLE.assign(died=labels), target={"column": "died", "event": ["dead", "expired"]})
    assert both.cohort.outcomes.sum() == TABLE["died"].sum()


def test_a_follow_up_of_zero_for_survivors_or_in_an_unstated_unit_is_refused(tmp_path, rng):
    days, target = np.where(TABLE["died"] == 1, rng.uniform(1, 90, len(TABLE)), 120), {"column": "died", "horizon": 90}
    cohort = prepared(tmp_path, TABLE.assign(days=days), target=target | {"time": "days"}).cohort
    assert cohort.mean_outcome == pytest.approx(TABLE["died"].mean())
    unfilled = np.where((TABLE["died"] == 0) & (TABLE.index % 3 == 0), 0, days)
    with pytest.raises(InputError, match="last contact"):
        prepared(tmp_path, TABLE.assign(days=unfilled), target=target | {"time": "days"})
    with pytest.raises(InputError, match="target.time_unit"):
        prepared(tmp_path, TABLE.assign(fu_hours=24 * days), target=target | {"time": "fu_hours"})


@pytest.mark.parametrize("fault", ["none", "unscored", "reversed"])
def test_a_baseline_loses_only_the_values_that_are_no_scores(tmp_path, fault):
    points, is_at_c = (100 * true_risk(TABLE) + 2).round(), TABLE["hospital"] == "C"
    is_faulty = {"none": TABLE.index < 0, "unscored": TABLE.index % 20 == 0, "reversed": is_at_c}[fault]
    score = np.where(is_faulty, 0 if fault == "unscored" else 100 - points, points)
    baseline = prepared(tmp_path, TABLE.assign(score=score), baseline="score").cohort.baseline
    np.testing.assert_array_equal(baseline, np.where(is_faulty, np.nan, points))


def test_a_site_that_really_has_no_deaths_can_be_vouched_for():
    table = stays(900)
    table = table.assign(died=table["died"].mask(table["hospital"] == "C", 0))
    assert run(table, columns={"died": {"times": 1}}, **KEYS, **QUICK).model.model_.record.verdict.status != "withheld"

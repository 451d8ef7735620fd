from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ispec_tasks as package
from ispec_tasks.data.cohort import Timeline
from ispec_tasks.evaluation.alarms import find_alarms
from tests.support.steps import figures
from tests.support.tables import cohort_of
from tests.support.years import dated, true_scores, with_deaths

TWO_YEARS = dated(12_000, seed=1, start="2023-01-01", months=24)
SINCE_JUNE = (TWO_YEARS["admitted"] >= "2024-06-01").to_numpy()


def alarms_on(table):
    seconds = table["admitted"].to_numpy().astype("datetime64[s]").astype(float)
    cohort = replace(cohort_of(table.drop(columns="admitted"), site=None), timeline=Timeline(seconds, seconds, "month"))
    return find_alarms(cohort, expit(true_scores(table)))[0]


@pytest.fixture(scope="module")
def model():
    table = dated(5000)
    return package.ISpecClassifier(mutable=[]).fit(table[["age", "marker"]], table["died"])


@pytest.mark.slow
def test_a_steady_model_seldom_raises_an_alarm_in_two_years(rng):
    assert np.mean([bool(alarms_on(with_deaths(TWO_YEARS, rng))) for _ in range(200)]) <= 0.07


@pytest.mark.slow
@pytest.mark.parametrize(("start", "in_time"), [("2023-04", "2023-06"), ("2024-06", "2024-08")])
def test_doubled_odds_are_caught_within_three_months(rng, start, in_time):
    extra = np.log(2) * (TWO_YEARS["admitted"] >= start).to_numpy()
    trials = [alarms_on(with_deaths(TWO_YEARS, rng, extra=extra)) for _ in range(50)]
    assert np.mean([any(start <= own.raised <= in_time for own in found) for found in trials]) >= 0.8
    assert np.mean([any(own.began == start for own in found) for found in trials]) >= 0.75


def test_evaluate_names_the_month_in_which_a_fault_began(model, rng, tmp_path):
    shuffled = TWO_YEARS.assign(marker=np.where(SINCE_JUNE, rng.permutation(TWO_YEARS["marker"]), TWO_YEARS["marker"]))
    found = package.evaluate(model, shuffled.sample(frac=1, random_state=0), tmp_path, date="admitted", alerts=0.1)
    assert figures(found).periods("external") == [
        str(month) for month in pd.period_range("2023-01", "2024-12", freq="M")
    ]
    assert "Since 2024-06, AUROC is lower" in str(found)
    assert "Since 2024-06" in (tmp_path / "report.html").read_text()
    assert figures(found).get("external", "ispec", "(all)", "alert_rate", "2023-05").value == pytest.approx(
        0.1, abs=0.04
    )


def test_check_names_the_month_too(model):
    drifted = TWO_YEARS.assign(marker=TWO_YEARS["marker"] + SINCE_JUNE).drop(columns="died")
    assert package.check(model, drifted, date="admitted").changed_in == "2024-06"
    assert package.check(model, TWO_YEARS, date="admitted").changed_in is None


def test_outcomes_too_recent_to_be_known_are_not_survivals(model):
    unknown = TWO_YEARS.assign(died=TWO_YEARS["died"] * (TWO_YEARS["admitted"] < "2024-11-01"))
    for settings in ([], ["time.known_after_days=61"]):
        found = package.evaluate(model, unknown, date="admitted", settings=settings)
        assert (found.alarms, figures(found).periods("external")[-1]) == ([], "2024-10")

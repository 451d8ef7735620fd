"""A model never raises more alerts than were asked for, and one made from another sets its threshold anew."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import ispec_tasks as package
from ispec_tasks.model import Alert, restrict_model, score_rows
from tests.support.steps import figures

KEYS = {"target": "died", "site": "hospital", "mutable": [], "learner": "logistic", "progress": False}
QUICK = {"evaluation": {"repeats": 1, "max_folds": 2}}


def with_outcomes(columns, scores, rng):
    hospitals = rng.choice(["A", "B"], len(scores))
    return pd.DataFrame(columns).assign(hospital=hospitals, died=(rng.random(len(scores)) < expit(scores)) * 1)


def two_flags(rng, n_rows=1500):
    """Three patients in ten share the highest of four risks."""
    shock, frail = (rng.random((2, n_rows)) < 0.55) * 1
    return with_outcomes({"shock": shock, "frail": frail}, -2.5 + 1.5 * shock + frail, rng)


def measurements(rng, n_rows=6000):
    urea, lactate, pulse = rng.normal(size=(3, n_rows)).round(3)
    shock = (rng.random(n_rows) < 0.3) * 1
    columns = {"urea": urea, "lactate": lactate, "pulse": pulse, "shock": shock}
    return with_outcomes(columns, -2.3 + 0.5 * urea + 1.2 * lactate + 0.4 * pulse + 0.5 * shock, rng)


@pytest.mark.parametrize("n_distinct", [1, 2, 7, 1000])
@pytest.mark.parametrize("share", [0.01, 0.1, 0.5])
def test_the_threshold_flags_the_most_that_the_workload_allows(rng, n_distinct, share):
    risks = rng.choice(np.r_[1.0, rng.random(n_distinct - 1)], 1000)
    possible = [0.0, *(np.mean(risks >= risk) for risk in risks)]
    flagged = np.mean(risks >= Alert.for_workload(share, risks).threshold)
    assert flagged == max(own for own in possible if own <= share)


def test_ties_give_fewer_alerts_and_every_route_says_why(rng):
    table = two_flags(rng)
    results = package.run(table, alerts=0.1, **KEYS, **QUICK)
    scored = score_rows(results.model.model_, table)
    assert scored.table["alert"].sum() == 0
    assert figures(results).get("leave_one_site_out", "ispec", "(all)", "alert_rate").value == 0
    new = two_flags(rng).drop(columns="hospital")
    for said in (
        results.recommendation.alerts,
        " ".join(map(str, scored.warnings)),
        str(package.evaluate(results, new)),
    ):
        assert "would exceed the 10 alerts in 100 patients" in " ".join(said.split())
    for share, expected in ((0.2, 0), (0.4, (new["shock"] & new["frail"]).mean())):
        rate = figures(package.evaluate(results, new, alerts=share)).get("external", "ispec", "(all)", "alert_rate")
        assert rate.value == pytest.approx(expected)


def test_the_alert_rate_is_no_less_sure_for_few_deaths(model, rng):
    new = measurements(rng, 600).drop(columns="hospital")
    new["died"] *= new["died"].cumsum() <= 6
    rate = figures(package.evaluate(model, new)).get("external", "ispec", "(all)", "alert_rate")
    expected = stats.binomtest(round(600 * rate.value), 600).proportion_ci(method="wilson")
    assert (rate.lower, rate.upper) == pytest.approx(expected, abs=0.004)


def test_a_patient_s_several_rows_are_not_called_patients(rng):
    table = measurements(rng, 2000).assign(patient=lambda own: own["hospital"] + (own.index // 8).astype(str))
    results = package.run(table, alerts=0.1, patient="patient", **KEYS, **QUICK)
    assert "of each 100 rows are flagged" in results.recommendation.alerts
    assert "of the rows with the outcome" in results.recommendation.alerts
    assert "10 of each 100 rows" in str(results.model.model_.alert)


@pytest.fixture(scope="module")
def model():
    return package.run(measurements(np.random.default_rng(1)), alerts=0.1, **KEYS, **QUICK).model.model_


def test_a_restricted_model_keeps_the_workload(model, rng):
    fewer, new = restrict_model(model, ["lactate"]), measurements(rng, 20_000).drop(columns="lactate")
    scored = score_rows(fewer, new).table
    assert np.mean(scored["prediction"] >= model.alert.threshold) < 0.04
    assert scored["alert"].mean() == pytest.approx(0.1, abs=0.015)
    assert "was not counted" in str(fewer.alert)


def test_a_restricted_model_with_few_distinct_risks_raises_no_alerts(model, rng):
    fewer = restrict_model(model, ["lactate", "urea", "pulse"])
    assert "alert" not in score_rows(fewer, measurements(rng, 100)).table
    assert "ispec evaluate --alerts 0.1" in fewer.record.restriction.summary

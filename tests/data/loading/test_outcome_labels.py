import numpy as np
import pandas as pd
import pytest
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

import ispec_tasks as package
from ispec_tasks.common import InputError
from tests.support.steps import figures
from tests.support.tables import prepare

BY_A_YEAR = {"column": "status", "time": "days", "horizon": 365}


def ended(n_rows=1200, seed=0, competing_rate=0.002):
    """The status is 0 for censored, 1 for the event and 2 for a competing one."""
    rng = np.random.default_rng(seed)
    sickness = rng.normal(size=n_rows)
    rates = [0.001, 0.0012 * np.exp(0.6 * sickness), competing_rate]
    times = np.array([rng.exponential(size=n_rows) / rate for rate in rates])
    times[0] = np.minimum(times[0], 500)
    return pd.DataFrame({"sickness": sickness, "status": times.argmin(axis=0), "days": times.min(axis=0)})


def aalen_johansen(table):
    times, incidences = cumulative_incidence_competing_risks(table["status"].to_numpy(), table["days"].to_numpy())
    return incidences[1][times <= 365][-1]


def kaplan_meier(table):
    times, survival = kaplan_meier_estimator(table["status"] == 1, table["days"])
    return 1 - survival[times <= 365][-1]


def cohort_of(folder, table, target=BY_A_YEAR, **settings):
    table.to_csv(folder / "t.csv", index=False)
    return prepare(folder, data={"table": "t.csv"}, target=target, **settings).cohort


def spelt(table, *labels):
    return table.assign(status=np.take(labels, table["status"]))


@pytest.mark.parametrize(
    ("labels", "stated"),
    [
        (("censored", "readmitted", "died"), {}),
        (("Lost to follow-up", "relapse", "Death (other cause)"), {}),
        (("0", "1", "2"), {"competing": 2}),
        (("C", "R", "T"), {"competing": "t", "censored": "C"}),
    ],
)
def test_the_risk_is_the_cumulative_incidence(tmp_path, labels, stated):
    table = ended()
    cohort = cohort_of(tmp_path, spelt(table, *labels), BY_A_YEAR | {"event": labels[1]} | stated)
    assert kaplan_meier(table) > aalen_johansen(table) + 0.07
    assert cohort.mean_outcome == pytest.approx(aalen_johansen(table), abs=0.003)


def test_a_saved_model_gives_the_cumulative_incidence_and_is_judged_by_it(tmp_path):
    table, target = ended(), BY_A_YEAR | {"competing": 2}
    model = package.run(
        table, target=target, mutable=[], learner="logistic", evaluation={"repeats": 1}, progress=False
    ).model
    assert model.predict_proba(table)[:, 1].mean() == pytest.approx(aalen_johansen(table), abs=0.005)
    ratio = figures(package.evaluate(model, table)).get("external", "ispec", "(all)", "observed_over_expected")
    assert ratio.value == pytest.approx(1, abs=0.02)


def test_a_horizon_may_lie_beyond_nearly_every_event(tmp_path):
    table = ended(competing_rate=0.03)
    assert (table["days"] > 365).sum() == 0
    cohort = cohort_of(tmp_path, table, BY_A_YEAR | {"competing": 2})
    assert cohort.mean_outcome == pytest.approx(aalen_johansen(table), abs=0.002)


@pytest.mark.parametrize("label", ["2", "transplant", "discharged", "transferred"])
def test_a_label_that_may_compete_or_censor_is_asked_about(tmp_path, label):
    with pytest.raises(InputError, match=rf'target.competing: \["{label}"\]'):
        cohort_of(tmp_path, spelt(ended(), "0", "1", label), BY_A_YEAR | {"event": 1})


@pytest.mark.parametrize(("unit", "days"), [("seconds", 1 / 86400), ("months", 30.4375), ("years", 365.25)])
def test_a_flag_with_a_time_gives_kaplan_meier_in_any_unit(tmp_path, unit, days):
    table = ended(competing_rate=1e-12)
    target = BY_A_YEAR | {"time_unit": unit, "horizon": 365 / days}
    cohort = cohort_of(tmp_path, table.assign(days=table["days"] / days), target)
    assert cohort.mean_outcome == pytest.approx(kaplan_meier(table), abs=0.003)


@pytest.mark.parametrize("name", ["CNSR", "is_censored", "alive", "flag"])
def test_a_flag_for_censoring_is_not_taken_for_the_event(tmp_path, name):
    table = ended(competing_rate=1e-12)
    flagged, target = table.assign(**{name: 1 - table["status"]}).drop(columns="status"), BY_A_YEAR | {"column": name}
    with pytest.raises(InputError, match=r"target.event: \[0\]"):
        cohort_of(tmp_path, flagged, target)
    risk = cohort_of(tmp_path, flagged, target | {"event": 0}).mean_outcome
    assert risk == pytest.approx(kaplan_meier(table), abs=0.003)


@pytest.mark.parametrize("filler", [np.nan, -1, 9999])
@pytest.mark.parametrize("status", [0, 1])
def test_follow_up_that_is_missing_for_one_outcome_is_refused(tmp_path, status, filler):
    table = ended(competing_rate=1e-12)
    lacking = (table["status"] == status) & (table.index % 4 == 0)
    with pytest.raises(InputError, match="last contact"):
        cohort_of(tmp_path, table.assign(days=table["days"].mask(lacking, filler)))


def test_so_is_that_of_one_small_site_but_not_that_which_is_missing_by_chance(tmp_path):
    table = ended(4000, competing_rate=1e-12).assign(site=np.resize(["A", *"B" * 49], 4000))
    lacking = (table["status"] == 0) & (table["site"] == "A")
    with pytest.raises(InputError, match="at 'A'"):
        cohort_of(tmp_path, table.assign(days=table["days"].mask(lacking | (table.index % 7 == 0))), site="site")
    cohort = cohort_of(tmp_path, table.assign(days=table["days"].mask(table.index % 7 == 0)), site="site")
    assert cohort.mean_outcome == pytest.approx(kaplan_meier(table[table.index % 7 > 0]), abs=0.003)


def test_follow_up_in_hours_at_one_site_is_refused_until_it_is_converted(tmp_path):
    table = ended(competing_rate=1e-12).assign(site=np.resize(list("ABC"), 1200))
    mixed = table.assign(days=table["days"] * np.where(table["site"] == "C", 24, 1))
    with pytest.raises(InputError, match=r"columns\.days\.times"):
        cohort_of(tmp_path, mixed, site="site")
    mended = cohort_of(tmp_path, mixed, site="site", columns={"days": {"times": {"C": 1 / 24}}})
    assert mended.mean_outcome == pytest.approx(kaplan_meier(table), abs=0.005)


def test_deaths_on_the_first_day_count(tmp_path):
    table = ended(competing_rate=1e-12)
    is_early = (table["status"] == 1) & (table["days"] < 30)
    cohort = cohort_of(tmp_path, table.assign(days=table["days"].mask(is_early, -0.6)))
    assert cohort.mean_outcome == pytest.approx(kaplan_meier(table), abs=0.003)


def outcomes(*labels):
    return pd.DataFrame({"age": np.arange(120) % 50 + 30.5, "status": np.resize(labels, 120)})


@pytest.mark.parametrize(
    "label",
    ["unknown", "Pending", "lost to follow-up", "LTFU", "transferred", "still in hospital", "not known", "inpatient"],
)
def test_an_unknown_outcome_is_no_survival(tmp_path, label):
    table, target = outcomes("dead", "alive", "alive", label), {"column": "status", "event": "dead"}
    assert cohort_of(tmp_path, table, target).mean_outcome == pytest.approx(1 / 3)
    assert cohort_of(tmp_path, table, target | {"competing": label}).mean_outcome == pytest.approx(1 / 4)


@pytest.mark.parametrize("labels", [("dead", "alive", "perdido"), ("1", "0", "9"), ("yes", "no", "maybe")])
def test_a_third_label_that_may_mean_unknown_is_asked_about(tmp_path, labels):
    with pytest.raises(InputError, match=rf'target.missing: \["{labels[2]}"\]'):
        cohort_of(tmp_path, outcomes(*labels), {"column": "status", "event": labels[0]})


@pytest.mark.parametrize(
    "labels",
    [
        ("Expired", "Home", "Other Hospital", "Discharged/transferred to SNF"),
        ("<30", ">30", "NO", "NO"),
        ("6", "0", "1", "5"),
    ],
)
def test_ordinary_labels_are_no_event(tmp_path, labels):
    cohort = cohort_of(tmp_path, outcomes(*labels), {"column": "status", "event": labels[0]})
    assert (cohort.n_rows, cohort.mean_outcome) == (120, 0.25)


def test_a_code_for_unknown_is_not_above_a_threshold(tmp_path):
    table = outcomes(*np.linspace(1, 10, 10), 999, 999)
    assert cohort_of(tmp_path, table, {"column": "status", "above": 8}).mean_outcome == pytest.approx(0.2)

"""What is written of sites and periods is of the right rows, is possible, and describes no few patients."""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import ispec_tasks as package
from ispec_tasks.data.cohort import Timeline
from ispec_tasks.evaluation import ALL, EXTERNAL, HELD_OUT_SITE, MetricRow, MetricTable, StressTest, calibration_differs
from ispec_tasks.evaluation.alarms import find_alarms
from ispec_tasks.evaluation.measurement import Predictions, measure
from ispec_tasks.model import Effect, Explanation
from ispec_tasks.report.plots import plot_explanation, plot_periods, plot_stress
from ispec_tasks.report.style import as_inline_svg
from ispec_tasks.stats import BINARY, Answer, Metric
from tests.support.steps import figures
from tests.support.tables import clinic, cohort_of
from tests.support.years import dated, true_scores, with_deaths

QUICK = {"target": "died", "mutable": [], "learner": "logistic", "evaluation": {"repeats": 1}, "progress": False}


def measured(table, risks, protocol):
    predictions = Predictions(cohort_of(table), {"ispec": risks}, {})
    return measure(predictions, protocol, threshold=0.2)


def by_month(table, site=None):
    seconds = table["admitted"].to_numpy().astype("datetime64[s]").astype(float)
    cohort = cohort_of(table.drop(columns="admitted"), site=site)
    return replace(cohort, timeline=Timeline(seconds, seconds, "month"))


def test_the_calibration_sentence_is_of_the_sites_left_out(rng, tmp_path):
    table = clinic(4000, sites=list("ABCDE")).drop(columns=["lab_time", "patient"])
    table["died"] |= (table["hospital"] == "E") & (rng.random(4000) < 0.05)
    results = package.run(table, site="hospital", **QUICK)
    page = (results.save(tmp_path) / "report.html").read_text()
    stated = re.search(r"between the hospitals left out \(intercept p [<=] ([\d.]+), slope p [<=] ([\d.]+)", page)
    for text, part in zip(stated.groups(), ("intercept", "slope"), strict=True):
        row = figures(results).get(HELD_OUT_SITE, "ispec", ALL, f"calibration_{part}_heterogeneity_p_value")
        assert float(text) == pytest.approx(max(row.value, 0.001), abs=0.0005)


def test_equal_sites_that_are_left_out_are_seldom_said_to_differ(rng):
    def differ(shift):
        sites, marker = np.repeat([0, 1, 2], 400), rng.normal(size=(1200, 1))
        died = (rng.random(1200) < expit(marker[:, 0] - 1 + shift * (sites == 0))) * 1
        risks = np.empty(1200)
        for is_out in (sites == site for site in range(3)):
            fitted = LogisticRegression(C=1e6, solver="newton-cholesky").fit(marker[~is_out], died[~is_out])
            risks[is_out] = fitted.predict_proba(marker[is_out])[:, 1]
        metrics = measured(pd.DataFrame({"hospital": sites.astype(str), "died": died}), risks, HELD_OUT_SITE)
        return calibration_differs(metrics, HELD_OUT_SITE) is Answer.PASS

    assert np.mean([differ(0) for _ in range(120)]) <= 0.08
    assert np.mean([differ(0.7) for _ in range(20)]) >= 0.9


@pytest.mark.parametrize("direction", [1, -1])
def test_no_interval_leaves_its_metric_s_range(rng, direction):
    sites = np.repeat(["A", "B", "C", "D"], 24)
    died = np.tile([0, 1], 48)
    risks = expit(direction * (2 * died - 1) + rng.normal(size=96) * np.where(sites == "D", 0.8, 0.1))
    rows = [
        row for row in measured(pd.DataFrame({"hospital": sites, "died": died}), risks, EXTERNAL) if row.has_interval
    ]
    shares = [row for row in rows if row.metric in ("auroc", "average_precision", "brier")]
    assert {"A", "(worst)", "(next)", "(mean)"} <= {row.test_site for row in shares if row.metric == "auroc"}
    assert all(0 <= row.lower <= row.value <= row.upper <= 1 for row in shares)


def test_the_calibration_picture_shows_only_the_shared_bands(tmp_path):
    table = dated(3000)
    model = package.ISpecClassifier(mutable=[]).fit(table[["age", "marker"]], table["died"])
    found = package.evaluate(model, dated(400, seed=1), tmp_path)
    bands = pd.DataFrame(json.loads((tmp_path / "evaluation.json").read_text())["sites"][0]["bands"])
    deaths = bands["outcome"] * bands["n_rows"]
    assert deaths.round().min() >= 5
    runs = [slice(start, end + 1) for end in range(len(bands)) for start in range(end + 1)]
    possible = np.array([deaths[run].sum() / bands["n_rows"][run].sum() for run in runs])
    _diagonal, curve = found.plots["calibration"].axes[0].lines
    assert len(curve.get_ydata()) >= 4
    assert all(np.abs(possible - rate).min() < 1e-9 for rate in curve.get_ydata())


@pytest.mark.parametrize("has_sites", [False, True])
def test_no_total_gives_a_small_period_away(rng, has_sites):
    table = dated(2400, months=4).assign(hospital=rng.choice(["A", "B", "C"], 2400))
    table.loc[0, "admitted"] = pd.Timestamp("2017-06-01")
    table = table[(table["hospital"] != "C") | (table["admitted"] < "2018-04-01") | (table.index % 200 == 0)]
    table, site = (table, "hospital") if has_sites else (table.drop(columns="hospital"), None)
    predictions = Predictions(by_month(table, site), {"ispec": expit(true_scores(table))}, {})
    rows = [row for row in measure(predictions, EXTERNAL, threshold=0.2) if row.period]
    months = table["admitted"].dt.strftime("%Y-%m")
    places = table["hospital"] if has_sites else pd.Series("all", table.index)
    written = [
        (months == row.period) & ((places == row.test_site) | (row.test_site == ALL))
        for row in rows
        if row.metric == "brier" and row.is_defined and row.test_site != "(mean)"
    ]
    assert len(written) >= (6 if has_sites else 3)
    sums = np.array([*written, *(places == place for place in set(places))], dtype=float)
    for _, cell in table.groupby([months, places]):
        if len(cell) < 5:  # no combination of what is written adds up to these rows
            target = table.index.isin(cell.index) * 1.0
            assert np.abs(sums.T @ np.linalg.lstsq(sums.T, target)[0] - target).max() > 0.5


def test_a_few_patients_raise_no_alarm(rng):
    table = dated(3000, months=12)
    stray = table[:4].assign(admitted=pd.Timestamp("2019-01-15"), marker=-3.0, died=1)
    with_stray = pd.concat([table, stray], ignore_index=True)
    assert find_alarms(by_month(with_stray), expit(true_scores(with_stray)))[0] == []
    one_death = table.assign(died=(table.index == 2900) * 1)
    assert find_alarms(by_month(one_death), expit(true_scores(table)))[0] == []


def test_outcomes_that_stop_raise_an_alarm_without_a_figure():
    table = dated(3000, months=12)
    table["died"] *= table["admitted"] < "2018-11-01"
    (alarm,), _ = find_alarms(by_month(table), expit(true_scores(table)))
    assert (alarm.began, alarm.is_fall, alarm.change) == ("2018-11", True, None)


def test_small_months_together_show_a_change_of_ranking(rng):
    table = dated(1440, months=36)
    table = with_deaths(table, rng, slope=np.where(table["admitted"] < "2020-01-01", 1.2, -0.5))
    assert Metric.AUROC in {alarm.metric for alarm in find_alarms(by_month(table), expit(true_scores(table)))[0]}


def test_a_model_of_fewer_rows_is_not_called_old(rng):
    table = dated(2400, months=24)
    noise = pd.DataFrame(rng.normal(size=(2400, 14)).round(2)).add_prefix("test_")
    time = {"column": "admitted", "period": "quarter"}
    found = package.run(table.join(noise).assign(site="A"), site="site", time=time, **QUICK)
    assert found.recommendation.retraining.startswith("A fresh model did better")
    assert "Retrain before" not in found.recommendation.retraining


def test_pictures_keep_their_digits_and_their_names():
    effect = Effect("age", (40.0, 60.0, 80.0), (0.05, 0.12, 0.22))
    axes = plot_explanation(Explanation({"age": 0.5}, (effect,)), BINARY).axes[1]
    assert axes.yaxis.get_major_formatter().format_ticks([0.05, 0.075, 0.1]) == ["5%", "7.5%", "10%"]
    shifts = {"North": 0.501, "South": 0.5}
    stress = StressTest(("dose",), (), (0.0, 1.0), {"ispec": (0.8, 0.7)}, shifts)
    assert "North, South" in as_inline_svg(plot_stress(stress, {"ispec": "Stable"}, Metric.AUROC))
    nothing = MetricTable([MetricRow("forward", "ispec", "", ALL, "auroc", period="2020")])
    with warnings.catch_warnings(action="error"):
        assert "AUROC" in as_inline_svg(plot_periods(nothing, "forward", {"ispec": "New"}, Metric.AUROC))


def test_a_name_is_never_reworded():
    name = "St Mary's hospital"
    table = clinic(2500, sites=[name, "North", "East", "South", "West"]).drop(columns=["patient", "lab_time"])
    table["died"] ^= table["hospital"] == name
    advice = package.run(table.rename(columns={"hospital": "country"}), site="country", **QUICK).recommendation
    assert f"'{name}' worse than chance" in advice.why
    assert "in a country left out" in advice.accuracy

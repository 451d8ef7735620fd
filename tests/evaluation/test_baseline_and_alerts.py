import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import ispec_tasks as package
from ispec_tasks import InputError
from ispec_tasks.evaluation import ALL
from tests.support.steps import figures
from tests.support.tables import clinic

KEYS = {"target": "died", "site": "hospital", "mutable": [], "evaluation": {"repeats": 1}, "progress": False}


def with_points(n_rows=4500, seed=0):
    """Today's score is of age alone, lower is worse, and a fifth of the patients have none."""
    table, rng = clinic(n_rows, seed).drop(columns=["lab_time", "patient"]), np.random.default_rng(seed)
    points = -(table["age"] / 10 + rng.normal(0, 0.5, n_rows)).round()
    return table.assign(points=points.mask(rng.random(n_rows) < 0.2))


@pytest.fixture(scope="module")
def results():
    return package.run(with_points(), baseline="points", alerts=0.1, subgroups=["admission"], **KEYS)


def test_the_baseline_is_no_feature_and_is_read_in_its_own_direction(results):
    west = with_points().query("hospital == 'West'").dropna(subset="points")
    measured = figures(results).get("leave_one_site_out", "baseline", "West", "auroc")
    assert measured.value == pytest.approx(roc_auc_score(west["died"], -west["points"]))
    assert "points" not in {*results.tables["shifts"]["variable"], *results.model.estimand_.inputs}
    assert results.recommendation.baseline.startswith("It beats 'points'")
    assert "in the 80% of patients who have one. Its net benefit is higher." in results.recommendation.baseline


def test_a_model_behind_the_baseline_is_not_recommended():
    table = with_points().assign(points=lambda own: 0.06 * own["age"] + 0.9 * own["lactate"])
    advice = package.run(table, baseline="points", features=["age"], **KEYS).recommendation
    assert (advice.model, advice.why) == (None, "The score in use today, 'points', does better.")


@pytest.mark.parametrize(
    ("points", "message"),
    [(3, "same for everyone"), ("high", "holds text"), (np.nan, "too few values"), (None, "no column 'points'")],
)
def test_a_useless_baseline_is_refused(results, points, message):
    table = with_points(600).assign(points=points).drop(columns=["points"] * (points is None))
    with pytest.raises(InputError, match=message):
        package.run(table, baseline="points", **KEYS)
    with pytest.raises(InputError, match=message):
        package.evaluate(results.model, table, baseline="points")


def test_alerts_and_gains_on_a_new_table_are_what_counting_gives(results):
    new = with_points(seed=1)
    found, risks = package.evaluate(results.model, new, alerts=0.2), results.model.predict_proba(new)[:, 1]
    flagged, died = risks >= np.sort(risks)[-len(new) // 5], new["died"] == 1
    counted = {
        "alert_rate": 0.2,
        "sensitivity": flagged[died].mean(),
        "ppv": died[flagged].mean(),
        "number_needed_to_evaluate": 1 / died[flagged].mean(),
    }
    for name, value in counted.items():
        row = figures(found).get("external", "ispec", ALL, name)
        assert row.lower < row.value == pytest.approx(value, abs=0.002) and row.value < row.upper
    has = new["points"].notna()
    gain = roc_auc_score(died[has], risks[has]) - roc_auc_score(died[has], -new["points"][has])
    assert figures(found).get("external", "ispec", ALL, "auroc_gain").value == pytest.approx(gain)
    assert "ppv" in set(found.tables["subgroups"]["metric"])


def test_the_workload_drifts_at_a_sicker_hospital():
    table = with_points()
    table = table[(table["hospital"] != "West") | (table["age"] > 65)]
    metrics = figures(package.run(table, alerts=0.1, **KEYS))
    rates = {site: metrics.get("leave_one_site_out", "ispec", site, "alert_rate").value for site in ("North", "West")}
    assert rates["North"] < 0.11 < 0.16 < rates["West"]


def test_the_threshold_is_stored_and_predict_flags_by_it(results, ispec):
    results.save("run")
    with_points().drop(columns="points").to_csv("rows.csv", index=False)
    ispec("predict", "run/model", "rows.csv", "--out", "risks.csv")
    scored = pd.read_csv("risks.csv")
    assert scored["alert"].mean() == pytest.approx(0.1, abs=0.003)
    assert scored.query("alert == 1")["prediction"].min() > scored.query("alert == 0")["prediction"].max()


def test_hospitals_pool_their_gains_and_alerts(results, tmp_path):
    new = with_points(6000, seed=2)
    for site, rows in new.groupby("hospital"):
        package.evaluate(results.model, rows, tmp_path / site)
    pooled = package.pool([tmp_path / site for site in set(new["hospital"])], tmp_path / "pooled")
    whole = package.evaluate(results.model, new)
    for site, metric in (("(mean)", "auroc_gain"), (ALL, "ppv"), (ALL, "alert_rate")):
        apart, together = (figures(own).get("external", "ispec", site, metric) for own in (pooled, whole))
        assert (apart.value, apart.lower) == pytest.approx((together.value, together.lower), abs=0.004)
    assert "It beats" in (tmp_path / "pooled/report.html").read_text()

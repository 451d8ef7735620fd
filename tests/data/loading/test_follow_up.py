import numpy as np
import pandas as pd
import pytest
from sksurv.metrics import brier_score, cumulative_dynamic_auc
from sksurv.util import Surv

import ispec_tasks as package
from ispec_tasks.evaluation import ALL
from tests.support.steps import figures

TARGET = {"column": "died", "time": "days", "horizon": 180}
KEYS = {"site": "site", "mutable": [], "evaluation": {"repeats": 1}, "progress": False}


def followed(n_rows, seed, lean=0.7, sites=(0.6, 1.0, 1.6)):
    """With a `lean`, the sick leave sooner. The true risks come too."""
    rng = np.random.default_rng(seed)
    sickness, site = rng.normal(size=n_rows), rng.integers(len(sites), size=n_rows)
    rate = 0.0016 * np.exp(0.9 * sickness)
    death, leaving = (
        rng.exponential(1 / rate),
        rng.exponential(1 / (0.0036 * np.exp(lean * sickness) * np.take(sites, site))),
    )
    table = pd.DataFrame(
        {"sickness": sickness, "noise": rng.normal(size=n_rows), "site": np.take(list("ABC"), site)}
    ).assign(died=(death < np.minimum(leaving, 400)) * 1, days=np.minimum(np.minimum(death, leaving), 400))
    return table, 1 - np.exp(-180 * rate)


@pytest.fixture(scope="module")
def results():
    return package.run(followed(9000, 0)[0], target=TARGET, **KEYS)


def test_the_mean_risk_is_right_though_the_sick_leave_sooner(results):
    table, truth = followed(9000, 0)
    has_left = (table["died"] == 0) & (table["days"] < 180)
    assert has_left.mean() == pytest.approx(0.4, abs=0.03)
    assert results.model.predict_proba(table)[:, 1].mean() == pytest.approx(truth.mean(), abs=0.02)
    assert ((table["died"] == 1) & (table["days"] <= 180)).mean() < truth.mean() - 0.05  # as counting them alive gives
    assert set(results.tables["shifts"]["variable"]) == {"sickness", "noise", "died"}


def test_the_metrics_are_scikit_survivals_when_leaving_is_by_chance(results):
    table = followed(5000, 1, lean=0, sites=[1.0])[0]
    risks, outcomes = results.model.predict_proba(table)[:, 1], Surv.from_arrays(table["died"] == 1, table["days"])
    metrics = figures(package.evaluate(results.model, table))
    theirs = {
        "auroc": cumulative_dynamic_auc(outcomes, outcomes, risks, [180])[1],
        "brier": brier_score(outcomes, outcomes, 1 - risks, [180])[1][0],
    }
    for name, value in theirs.items():
        assert metrics.get("external", "ispec", ALL, name).value == pytest.approx(value, abs=0.004)


def test_dates_give_what_durations_give_and_pooling_keeps_the_weights(results, tmp_path):
    table = followed(6000, 2)[0].assign(days=lambda own: np.ceil(own["days"]))
    start = pd.Timestamp("2020-01-01")
    with_dates = table.assign(start=start, days=start + pd.to_timedelta(table["days"], unit="D"))
    found = [package.evaluate(results.model, table), package.evaluate(results.model, with_dates, date="start")]
    for site, rows in table.groupby("site"):
        package.evaluate(results.model, rows, tmp_path / site)
    found.append(package.pool(list(tmp_path.iterdir())))
    ratios = [figures(own).get("external", "ispec", ALL, "observed_over_expected").value for own in found]
    assert ratios[0] == pytest.approx(ratios[1]) == pytest.approx(1, abs=0.08)
    assert ratios[2] == pytest.approx(ratios[0], abs=0.02)


def test_a_horizon_that_too_few_reach_is_refused():
    with pytest.raises(package.InputError, match=r"Too few patients were followed for 900 days.*such as \d+"):
        package.run(followed(2000, 0)[0], target=TARGET | {"horizon": 900}, **KEYS)

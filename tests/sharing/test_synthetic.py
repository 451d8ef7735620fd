import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from ispec_tasks.common import resting_on
from ispec_tasks.sharing.histograms import coarsen
from ispec_tasks.sharing.moments import measure_moments
from ispec_tasks.sharing.synthetic import synthesise
from ispec_tasks.stats import Patients


def imitate(table, weights=None):
    patients, weights = Patients.of(None, len(table)), np.ones(len(table)) if weights is None else weights
    with resting_on(10):
        coarse = {name: coarsen(table[name].values, weights, patients) for name in table}
        histograms, values = ({name: coarse[name][part] for name in table} for part in (0, 1))
        moments = measure_moments(histograms, values, "y", weights, patients)
    return synthesise(histograms, moments, "y", len(table), np.random.default_rng(0))


def test_gaussian_columns_keep_their_covariance_even_where_it_is_nearly_singular(rng):
    a, b, *noise = rng.normal(size=(4, 2000))
    table = pd.DataFrame({"a": a, "b": 100 + 5 * b, "sum": a + b + 0.1 * noise[0], "y": a - b + noise[1]})
    made = imitate(table)
    assert made.mean().to_numpy() == pytest.approx(table.mean().to_numpy(), abs=1e-3)
    assert np.linalg.inv(made.cov()) == pytest.approx(np.linalg.inv(table.cov()), rel=0.01, abs=0.01)
    assert np.abs(made.to_numpy()[:, None] - table.to_numpy()[:200]).max(axis=2).min() > 1e-3  # nobody is copied


def test_a_clinical_table_keeps_its_shapes_its_rules_and_its_outcome(rng):
    severity, n_rows = rng.normal(size=4000), 4000
    is_drawn = rng.random(n_rows) < expit(severity)
    table = pd.DataFrame(
        {
            "lactate": np.where(is_drawn, np.exp(0.4 * severity + 0.5 * rng.normal(size=n_rows)), np.nan),
            "drawn": is_drawn * 1.0,
            "dose": np.maximum(severity + rng.normal(size=n_rows) - 0.8, 0),
            "sodium": np.round(140 + 4 * rng.normal(size=n_rows)),
            "source": pd.Categorical(
                np.array(["ward", "home", "theatre"])[np.digitize(severity + rng.normal(size=n_rows), [0, 1])]
            ),
        }
    )
    table["y"] = (rng.random(n_rows) < expit(severity - 2 + ((table["sodium"] - 140) / 6) ** 2)) * 1.0
    made = imitate(table)

    assert (made["lactate"].notna() == made["drawn"]).all()
    assert made["lactate"].min() >= 0
    assert (made["dose"] == 0).mean() == pytest.approx((table["dose"] == 0).mean(), abs=0.005)
    assert stats.ks_2samp(made["lactate"].dropna(), table["lactate"].dropna()).statistic < 0.03
    for groups in (lambda rows: rows["source"].astype(str), lambda rows: abs(rows["sodium"] - 140) > 5.5):
        real, imitated = (rows.groupby(groups(rows))["y"].mean().to_numpy() for rows in (table, made))
        assert imitated == pytest.approx(real, abs=0.04)


def test_weighted_patients_become_unweighted_ones(rng):
    age = rng.normal(size=3000)
    table = pd.DataFrame({"age": age, "y": (rng.random(3000) < expit(age)) * 1.0})
    weights = np.where((age > 0) & (table["y"] == 0), 3.0, 1.0)
    made = imitate(table, weights)
    assert made.mean().to_numpy() == pytest.approx(np.average(table, weights=weights, axis=0), abs=2e-3)
    assert made.cov().to_numpy() == pytest.approx(np.cov(table.T, aweights=weights), abs=5e-3)

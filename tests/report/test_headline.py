"""The report's first sentences, from predictions whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from ispec_tasks.evaluation.by_site import Predictions, site_metrics
from ispec_tasks.evaluation.metric_table import ALL, EXTERNAL, HELD_OUT_SITE, OTHERS, WORST, MetricTable
from ispec_tasks.report.headline import external_findings, judge_stability
from tests.support.tables import cohort_of


def measured(sites, died, protocol=HELD_OUT_SITE, **logits):
    cohort = cohort_of(pd.DataFrame({"hospital": sites, "died": died.astype(int)}))
    predictions = Predictions(cohort, {model: expit(values) for model, values in logits.items()}, {})
    return MetricTable(site_metrics(protocol, OTHERS, predictions, threshold=0.2))


def with_noise(rng, sizes, stable, unstable):
    """Each model sees the true log-odds through its own noise at each site."""
    sites = np.repeat(np.arange(len(sizes)), sizes)
    truth = rng.normal(-1.5, 1.5, len(sites))
    own, other = (truth + rng.normal(0, np.broadcast_to(noise, len(sizes))[sites]) for noise in (stable, unstable))
    return measured(sites, rng.logistic(size=len(sites)) < truth, ispec=own, unstable=other)


@pytest.mark.parametrize(
    ("sizes", "stable", "unstable", "phrase"),
    [
        ([3000, 3000], 0.1, 2, "Stability paid: "),
        ([3000, 3000], 2, 0.1, "did not pay"),
        ([3000, 3000], 0.1, 0.1, "about as well"),
        ([6000, 6000, 1000], [0.1, 0.1, 9], 1.5, "on average only"),
        ([6000, 6000, 1000], 1.5, [0.1, 0.1, 9], "at the worst site only"),
    ],
)
def test_the_headline_follows_the_evidence(rng, sizes, stable, unstable, phrase):
    assert phrase in judge_stability(with_noise(rng, sizes, stable, unstable), "auroc")


def test_a_wide_interval_is_not_called_equal(rng):
    headlines = [judge_stability(with_noise(rng, [80, 80], 2, 2), "auroc") for _ in range(10)]
    assert not any("about as well" in headline for headline in headlines)
    assert sum("too few" in headline for headline in headlines) >= 7


def test_among_many_equal_sites_the_unluckiest_proves_nothing(rng):
    truth = rng.normal(-1.5, 1.5, 400_000)
    auroc = roc_auc_score(rng.logistic(size=len(truth)) < truth, truth + rng.normal(size=len(truth)))
    tables = [with_noise(rng, [100] * 20, 1, 1) for _ in range(25)]
    worst = [table.get(HELD_OUT_SITE, "ispec", WORST, "auroc") for table in tables]
    assert sum(row.lower <= auroc <= row.upper for row in worst) >= 22
    assert sum("worst site" in judge_stability(table, "auroc") for table in tables) <= 3
    assert sum(t.get(HELD_OUT_SITE, "ispec", ALL, "auroc_heterogeneity_p_value").value < 0.05 for t in tables) <= 4


@pytest.mark.parametrize(
    ("intercept", "slope", "phrase"),
    [(1, 1, "too high"), (0, 0.3, "too close together"), (0, 3, "too extreme"), (0, -1, "Do not use the model")],
)
def test_a_new_site_is_told_what_is_wrong_with_the_calibration(rng, intercept, slope, phrase):
    truth = rng.normal(size=4000)
    metrics = measured(np.zeros(4000), rng.logistic(size=4000) < truth, EXTERNAL, ispec=intercept + slope * truth)
    findings = " ".join(external_findings(metrics))
    assert phrase in findings
    assert ("recalibrate" in findings) == (slope > 0)

"""The report's first sentences, from predictions whose truth is known."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from ispec_tasks.common import Words
from ispec_tasks.evaluation import ALL, EXTERNAL, HELD_OUT_SITE, WORST
from ispec_tasks.evaluation.measurement import Predictions, measure
from ispec_tasks.report.wording import external_findings, judge_stability
from tests.support.tables import cohort_of


def measured(sites, died, protocol=HELD_OUT_SITE, **logits):
    cohort = cohort_of(pd.DataFrame({"hospital": sites, "died": died.astype(int)}))
    predictions = Predictions(cohort, {model: expit(values) for model, values in logits.items()}, {})
    return measure(predictions, protocol, threshold=0.2)


def with_noise(rng, sizes, stable, unstable):
    """Each model sees the true log-odds through its own noise at each site."""
    sites = np.repeat(np.arange(len(sizes)), sizes)
    truth = rng.normal(-1.5, 1.5, len(sites))
    own, other = (truth + rng.normal(0, np.broadcast_to(noise, len(sizes))[sites]) for noise in (stable, unstable))
    return measured(sites, rng.logistic(size=len(sites)) < truth, ispec=own, unstable=other)


@pytest.mark.parametrize(
    ("sizes", "stable", "unstable", "phrase"),
    [
        ([1000] * 8, 0.1, 2, "Stability paid: at hospitals like these"),
        ([1000] * 8, 2, 0.1, "did not pay"),
        ([3000, 3000], 0.1, 2, "did better than an ordinary one on average. They are too few"),
        ([3000, 3000], 0.1, 0.1, "about as well"),
        ([6000, 6000, 1000], [0.1, 0.1, 9], 1.5, "better than an ordinary one on average. It did worse at '2'."),
        ([6000, 6000, 1000], 1.5, [0.1, 0.1, 9], "It did better at '2'."),
        ([9000, 9000, 1500], [0.1, 0.1, 1.3], 0.1, "was level with an ordinary one. It did worse at '2'."),
    ],
)
def test_the_headline_follows_the_evidence(rng, sizes, stable, unstable, phrase):
    assert phrase in judge_stability(with_noise(rng, sizes, stable, unstable), "auroc", Words())


def test_two_sites_promise_nothing_about_a_third(rng):
    def headline(n_sites):
        return judge_stability(with_noise(rng, [100_000] * n_sites, 0.1, 4), "auroc", Words())

    assert "They are too few" in headline(2)
    assert "Stability paid" in headline(3)


def test_a_wide_interval_is_not_called_equal(rng):
    headlines = [judge_stability(with_noise(rng, [80, 80], 2, 2), "auroc", Words()) for _ in range(10)]
    assert not any("about as well" in headline for headline in headlines)
    assert sum("too few" in headline for headline in headlines) >= 7


def test_among_many_equal_sites_the_unluckiest_proves_nothing(rng):
    truth = rng.normal(-1.5, 1.5, 400_000)
    auroc = roc_auc_score(rng.logistic(size=len(truth)) < truth, truth + rng.normal(size=len(truth)))
    tables = [with_noise(rng, [100] * 20, 1, 1) for _ in range(25)]
    worst = [table.get(HELD_OUT_SITE, "ispec", WORST, "auroc") for table in tables]
    assert sum(row.lower <= auroc <= row.upper for row in worst) >= 22
    assert sum("It did" in judge_stability(table, "auroc", Words()) for table in tables) <= 3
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


def test_a_perfectly_reversed_model_is_called_reversed():
    died = np.arange(60) < 20
    metrics = measured(np.zeros(60), died, EXTERNAL, ispec=np.where(died, -2, 0) + np.arange(60) / 100)
    assert "Do not use the model" in " ".join(external_findings(metrics))


def test_errors_that_cancel_between_sites_are_named(rng):
    truth, sites = rng.normal(-1.5, 1, 6000), np.repeat(["A", "B"], 3000)
    metrics = measured(
        sites, rng.logistic(size=6000) < truth, EXTERNAL, ispec=truth + np.where(sites == "A", -0.6, 0.45)
    )
    assert metrics.get(EXTERNAL, "ispec", ALL, "observed_over_expected").value == pytest.approx(1, abs=0.06)
    assert "The model predicts too low at 'A', and too high at 'B'." in external_findings(metrics)


def test_the_outcomes_that_are_asked_for_would_settle_it(rng):
    def findings(n_rows):
        truth = rng.normal(-1.5, 1.5, n_rows)
        died = rng.logistic(size=n_rows) < truth
        return list(external_findings(measured(np.zeros(n_rows), died, EXTERNAL, ispec=truth), n_outcomes=died.sum()))

    more = int(re.search(r"about (\d+) more outcomes", findings(150)[-1])[1])
    later = [" ".join(findings(150 + round(more / 0.25))) for _ in range(20)]
    assert 60 <= more <= 300
    assert sum("close to right" in text for text in later) >= 12
    assert "more outcomes" not in " ".join(findings(5000))

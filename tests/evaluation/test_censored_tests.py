from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ispec_tasks as package
from ispec_tasks.fitting import Learner
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stability import GraphSearch
from ispec_tasks.stability.graph_search import Budget
from ispec_tasks.stats import draw_by_weight
from tests.support.steps import study_with
from tests.support.tables import cohort_of


def discovered(seed, *, shift=0.0, habit=0.0):
    """Death follows x0 and x1. Few leave B, and at A those leave who have a high x2."""
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=(3, 2700)), rng.integers(3, size=2700)
    death = rng.exponential(400 * np.exp(-0.8 * x[0] - 0.5 * x[1] - shift * (site == 0)))
    x[2] += habit * (death < 180) * np.take([1, -0.5, 0.3], site)
    leaving = np.minimum(rng.exponential(np.choose(site, [150 * np.exp(-1.1 * x[2]), 3000, 330])), 365)
    table = pd.DataFrame({"x0": x[0], "x1": x[1], "x2": x[2], "site": np.take(list("ABC"), site)})
    table = table.assign(died=1 * (death < leaving), days=np.minimum(death, leaving))
    return package.discover(
        table, target={"column": "died", "time": "days", "horizon": 180}, site="site", progress=False
    )


@pytest.mark.parametrize("seed", range(4))
def test_uneven_follow_up_is_no_shift_and_no_habit(seed):
    found = discovered(seed)
    assert "died" not in found.pag.marks["site"]
    assert not found.habits


def test_a_real_shift_and_a_real_habit_are_still_found():
    assert "died" in discovered(0, shift=1.5).pag.marks["site"]
    assert list(discovered(0, habit=0.8).habits) == ["x2"]


def test_a_draw_has_the_weighted_mean_and_few_repeats():
    values = np.random.default_rng(0).normal(size=4000)
    weights, sites = 1 + np.exp(values), np.arange(4000) % 2
    drawn = draw_by_weight(weights, sites)
    assert values[drawn].mean() == pytest.approx(np.average(values, weights=weights), abs=0.01)
    assert len(np.unique(drawn)) > 0.94 * len(drawn) > 1000
    assert list(draw_by_weight(np.ones(4000), sites)) == list(range(4000))


def test_estimands_are_compared_by_the_weighted_loss():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    cohort = cohort_of(pd.DataFrame({"x": x, "died": 1.0 * (rng.random(4000) < 0.5), "hospital": "A"}))
    # The weights make it a risk of 0.2, whose log loss is its entropy.
    weighted = replace(cohort, weights=np.where(cohort.outcomes == 1, 1.0, 4.0), is_censored=True)
    (loss,) = GraphSearch(weighted, study_with(), Learner()).losses(
        [Estimand.conditional("died", frozenset("x"))], Budget()
    )
    assert loss == pytest.approx(-0.2 * np.log(0.2) - 0.8 * np.log(0.8), abs=0.01)

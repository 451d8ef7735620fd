import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import InputError, ISpecClassifier, ISpecRegressor, evaluate, pool
from ispec_tasks.evaluation.meta_analysis import at_the_next_site
from ispec_tasks.stats import Interval
from tests.support.tables import clinic

SITES = ("East", "North", "South", "West")


@cache
def fitted(kind=ISpecClassifier, target="died", seed=0):
    table = clinic(seed=seed)
    return kind(mutable=[], site="hospital").fit(table.drop(columns=[target, "patient"]), table[target])


def evaluated_apart(model, table, folder):
    for site, rows in table.groupby("hospital"):
        evaluate(model, rows, folder / site, settings=["data.patient=patient"])
    return [folder / site for site in sorted(set(table["hospital"]))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "target", "stays"),
    [(ISpecClassifier, "died", 1), (ISpecClassifier, "died", 3), (ISpecRegressor, "age", 1)],
)
def test_pooled_folders_give_what_all_the_rows_do(tmp_path, kind, target, stays):
    model, table = fitted(kind, target), pd.concat([clinic(2400, seed=1, sites=SITES)] * stays)
    pooled = pool(evaluated_apart(model, table, tmp_path), tmp_path / "pooled")
    whole = evaluate(model, table, settings=["data.patient=patient"]).metrics
    found, expected = (
        own.set_index(["test_site", "metric"])[["value", "lower", "upper"]].sort_index()
        for own in (pooled.metrics, whole)
    )
    is_rebuilt = np.array(
        [(site == "(all)" and "heterogeneity" not in metric) or metric == "net_benefit" for site, metric in found.index]
    )
    pd.testing.assert_frame_equal(found[~is_rebuilt], expected[~is_rebuilt], rtol=1e-5)
    pd.testing.assert_frame_equal(found[is_rebuilt], expected[is_rebuilt], atol=0.012, rtol=0.01)
    assert len(pd.read_csv(tmp_path / "pooled/metrics.csv")) == len(whole)


def test_other_models_and_repeated_sites_are_refused_by_name(tmp_path):
    table = clinic(1200, seed=1, sites=SITES)
    east, north = evaluated_apart(fitted(), table[table["hospital"].isin(SITES[:2])], tmp_path)
    evaluate(fitted(seed=2), table[table["hospital"] == "West"], tmp_path / "other")
    with pytest.raises(InputError, match="other' and .*East' evaluate different models"):
        pool([east, tmp_path / "other"])
    with pytest.raises(InputError, match="The site 'East' is in"):
        pool([east, north, shutil.copytree(east, tmp_path / "copy")])
    evaluate(fitted(), table.drop(columns="hospital"), tmp_path / "first")
    shutil.copytree(tmp_path / "first", tmp_path / "second")
    with pytest.raises(InputError, match="'second' is in .* as 'first'"):
        pool([tmp_path / "first", tmp_path / "second"])
    (north / "evaluation.json").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        pool([east, north])


@pytest.mark.parametrize("n_sites", [3, 6, 20])
def test_the_prediction_interval_covers_a_new_site(rng, n_sites):
    errors = rng.uniform(0.01, 0.03, (1000, n_sites + 1))
    measured = 0.75 + rng.normal(0, 0.03, errors.shape) + rng.normal(0, errors)
    intervals = [at_the_next_site([Interval(value, scale="logit") for value in own[1:]]) for own in measured]
    assert (
        0.93
        <= np.mean([found.lower <= own[0] <= found.upper for found, own in zip(intervals, measured, strict=True)])
        <= 0.97
    )

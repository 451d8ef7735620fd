"""Fitted estimands against the true interventional prediction, far from where they were trained."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeClassifier

from ispec_tasks import PAG, ISpecClassifier, ISpecRegressor, NotIdentifiable, identify
from ispec_tasks.evaluation import run_simulation
from tests.support.exact import ExactModel
from tests.support.graphs import FIGURE_1, WITH_A_SUM, Truth, random_truth
from tests.support.tables import linear_with_a_sum
from tests.support.trials import pag_of, random_query


def fit(model, table):
    return model.fit(table.drop(columns="Y"), table["Y"])


def test_the_papers_simulation_gives_its_exact_errors():
    simulation = run_simulation()
    errors = simulation.errors
    assert simulation.pag == PAG.from_edges(FIGURE_1, site="E")
    assert len(errors) == 100
    np.testing.assert_allclose(errors["ispec"], 0.1275, rtol=0.10)
    assert errors["ispec"].mean() == pytest.approx(0.1275, rel=0.03)
    assert errors["stable_conditional"].mean() == pytest.approx(0.26, rel=0.03)
    unstable = np.interp([-5, 0, 6, 17], errors["alpha"], errors["unstable"])
    np.testing.assert_allclose(unstable, [0.5715, 0.2014, 0.0190, 0.4261], rtol=0.06)


def binary_figure_1(rng, n_rows, alpha):
    x3 = rng.normal(size=n_rows)
    y = rng.random(n_rows) < expit(x3 - 1)
    x1 = alpha * (y - 0.3) + rng.normal(size=n_rows)
    return pd.DataFrame({"X1": x1, "X2": 1.5 * y - x1 + rng.normal(size=n_rows), "X3": x3, "Y": y})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "children", "tolerance"),
    [(None, "auto", 0.005), (None, "ratio", 0.015), (HistGradientBoostingClassifier(max_depth=2), "auto", 0.015)],
)
def test_a_binary_target_converges_under_a_large_shift(rng, learner, children, tolerance):
    test = binary_figure_1(rng, 5000, alpha=-8)
    likelihoods = [stats.norm.logpdf(test["X2"], 1.5 * y - test["X1"]) for y in (0, 1)]
    truth = expit(test["X3"] - 1 + likelihoods[1] - likelihoods[0])
    model = ISpecClassifier(
        learner, ["X1"], pag=PAG.from_edges(FIGURE_1, site="E"), given=["X2", "X3"], children=children
    )

    small, large = (
        np.abs(fit(model, binary_figure_1(rng, n_rows, alpha=1)).predict_proba(test)[:, 1] - truth).mean()
        for n_rows in (500, 100_000)
    )
    assert large < min(tolerance, small / 2)


@pytest.mark.parametrize("learner", [None, LinearRegression()])
def test_an_integral_converges_under_a_large_shift(rng, learner):
    model = ISpecRegressor(learner, ["A"], pag=PAG.from_edges(WITH_A_SUM, site="E"), given=["X", "W"])
    fit(model, linear_with_a_sum(rng, 100_000))
    test = linear_with_a_sum(rng, 2000, set_a=rng.normal(4, 3, 2000))
    truth = test["A"] + test["X"] + 2 * test["W"] / 3  # a third of W's variance is the confounder's

    assert "Σ" in str(model.estimand_)
    assert np.abs(model.predict(test.drop(columns="M")) - truth).mean() < 0.04


@pytest.mark.slow
def test_nested_integrals_converge_on_random_linear_systems():
    """The truth is the regression of the target in the intervened system, from its exact covariance."""
    n_sums = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        truth = random_truth(rng, 9, degree=3, n_hidden=3)
        target, mutable, given = random_query(rng, truth)
        pag = pag_of(truth)
        try:
            if "Σ" not in str(identify(pag, target, mutable, given)):
                continue
        except NotIdentifiable:
            continue
        n_sums += 1
        nodes = [*truth.nodes, *truth.bidirected]
        slopes = nx.to_numpy_array(truth.dag, nodes) * rng.uniform(0.3, 0.8, (len(nodes),) * 2)
        is_set = np.array([node in mutable for node in nodes])
        observed, intervened = (
            np.linalg.inv(np.eye(len(nodes)) - weights)[:, :9] for weights in (slopes, slopes * ~is_set)
        )
        training = pd.DataFrame(rng.normal(size=(60_000, len(nodes))) @ observed, columns=truth.nodes)
        test = pd.DataFrame((rng.normal(size=(300, len(nodes))) + 4 * is_set) @ intervened, columns=truth.nodes)
        covariance, known = pd.DataFrame(intervened.T @ intervened, truth.nodes, truth.nodes), [*mutable, *given]
        expected = test[known] @ np.linalg.solve(covariance.loc[known, known], covariance.loc[known, target])

        model = ISpecRegressor(mutable=mutable, pag=pag, given=given).fit(
            training.drop(columns=target), training[target]
        )
        assert np.abs(model.predict(test) - expected).mean() < 0.06, model.estimand_
    assert n_sums >= 5


@pytest.mark.slow
def test_a_sum_converges_to_an_exact_discrete_model(rng):
    truth = Truth(list("AMWXY"), [("M", "A"), ("A", "Y"), ("X", "Y")], [("M", "W"), ("W", "Y")])
    exact = ExactModel(truth, rng)
    cells = pd.DataFrame(exact.cells(), columns=truth.nodes)
    sample = cells.sample(400_000, replace=True, weights=exact.joint.ravel(), random_state=0)
    pag = PAG.from_edges(WITH_A_SUM, site="E")
    model = fit(ISpecClassifier(DecisionTreeClassifier(), ["A"], pag=pag, given=["X", "W"]), sample)

    expected = np.broadcast_to(exact.interventional("Y", ["A"], ["X", "W"]), exact.joint.shape)[..., 1].ravel()
    assert "Σ" in str(model.estimand_)
    np.testing.assert_allclose(model.predict_proba(cells[cells["Y"] == 1])[:, 1], expected, atol=0.015)


def test_a_continuous_target_with_a_categorical_child_converges(rng):
    def sample(n_rows, alpha):
        x3, noise = rng.normal(size=(2, n_rows))
        x1 = alpha * noise + rng.normal(size=n_rows)
        x2 = np.where(rng.random(n_rows) < expit(2 * (x3 + noise) - x1), "high", "low")
        return pd.DataFrame({"X1": x1, "X2": x2, "X3": x3, "Y": x3 + noise})

    model = ISpecRegressor(mutable=["X1"], pag=PAG.from_edges(FIGURE_1, site="E"), given=["X2", "X3"])
    test, grid = sample(500, alpha=-4), np.linspace(-12, 12, 2001)[:, None]
    signs = np.where(test["X2"] == "high", 1, -1)
    weights = stats.norm.pdf(grid, test["X3"]) * expit(signs * (2 * grid - test["X1"].to_numpy()))
    truth = (weights * grid).sum(axis=0) / weights.sum(axis=0)
    assert np.abs(fit(model, sample(100_000, alpha=1)).predict(test) - truth).mean() < 0.02

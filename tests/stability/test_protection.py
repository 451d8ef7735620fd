"""The range from the ordinary model to full protection."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import logit
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestRegressor

from ispec_tasks import InputError, ISpecClassifier, ISpecRegressor, load_model
from tests.stability.test_selection import DIFFERING, SHARED, clinic, fit_clinic, skill

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def leak(table, scores):
    """The slope on the dose among patients who agree in all that it does not reach."""
    return smf.ols("scores ~ dose + age + score + C(site) * y", table.assign(scores=scores)).fit().params["dose"]


@pytest.mark.slow
@pytest.mark.parametrize("learner", [None, "auto", HistGradientBoostingClassifier(max_iter=60, max_depth=3)], ids=str)
def test_a_number_takes_away_that_share_of_the_leak(rng, learner):
    table, new = clinic(rng, (1, 1.5, 2), n_rows=2000), clinic(rng, [1.5], n_rows=20_000)
    models = [fit_clinic(table, estimator=learner, protection=level) for level in (0, 0.3, 0.7, "full")]
    leaks = np.array([leak(new, logit(model.predict_proba(new)[:, 1])) for model in models])
    np.testing.assert_allclose(leaks / leaks[0], [1, 0.7, 0.3, 0], atol=0.1)
    assert [model.protection_ for model in models] == [0, 0.3, 0.7, 1]
    assert [model.assurance_ for model in models[:3]] == ["unchecked", "partial", "partial"]


@pytest.mark.slow
@pytest.mark.parametrize("learner", [None, RandomForestRegressor(30, min_samples_leaf=20)], ids=["plain", "forest"])
def test_it_does_so_for_a_continuous_outcome(rng, learner):
    def ward(n_rows):
        table = clinic(rng, (0, 0, 0), n_rows=n_rows)
        y = table["age"] + table["score"] + rng.normal(size=len(table))
        dose = table["dose"] + (0.3 + 0.3 * table["site"]) * y
        return table.assign(y=50 + 10 * y, dose=dose, pressure=dose - 0.5 * y + rng.normal(size=len(table)))

    table, new = ward(2000), ward(7000)
    models = [ISpecRegressor(learner, ["dose"], "site", protection=level) for level in (0, 0.5, 1)]
    leaks = np.array([leak(new, own.fit(table.drop(columns="y"), table["y"]).predict(new)) for own in models])
    np.testing.assert_allclose(leaks / leaks[0], [1, 0.5, 0], atol=0.15)
    assert models[1].predict(new).mean() == pytest.approx(new["y"].mean(), abs=0.5)


def test_no_protection_is_the_ordinary_model(rng):
    table = clinic(rng, DIFFERING, n_rows=500)
    ordinary = ISpecClassifier(mutable=[], site="site").fit(table.drop(columns="y"), table["y"])
    np.testing.assert_array_equal(fit_clinic(table, protection=0).predict_proba(table), ordinary.predict_proba(table))


def test_auto_guards_the_habit_that_differs_and_leaves_the_other(rng):
    def ward(strengths):
        table = clinic(rng, strengths)
        return table.assign(steady=1.2 * table["y"] + rng.normal(size=len(table)))

    table, new = ward((-0.5, 1, 2.5)), ward([-2.5])
    full, auto = (
        ISpecClassifier(mutable=["dose", "steady"], site="site", protection=own).fit(
            table.drop(columns="y"), table["y"]
        )
        for own in ("full", "auto")
    )
    levels = auto.model_.record.protection.by_habit
    assert (levels["dose"], levels["steady"]) == (1, pytest.approx(0, abs=0.05))
    assert skill(auto, new) > skill(full, new) + 0.02
    assert fit_clinic(clinic(rng, SHARED), protection="auto").protection_ < 0.05


def test_a_partly_protected_model_withstands_the_shift_that_it_states(rng):
    table = clinic(rng, (1, 1.5, 2), n_rows=6000)
    model = fit_clinic(table, protection=0.6)
    limit = model.model_.record.protection.withstands  # given age, the dose has a standard deviation of 1
    home, inside, beyond = (skill(model, clinic(rng, [1.5 - shift], n_rows=60_000)) for shift in (0, limit, 2 * limit))
    assert home - inside < 0.035 < home - beyond
    assert f"withstands a shift of {limit:g}" in " ".join(model.evidence_)


@pytest.mark.slow
def test_a_guarded_model_is_calibrated_and_is_saved_whole(rng, tmp_path):
    def ward():
        table = clinic(rng, DIFFERING, n_rows=5000)
        kinds = np.where(table["dose"] + rng.normal(size=len(table)) > 0, "high", rng.choice(["a", "b"], len(table)))
        gaps = {name: table[name].mask(rng.random(len(table)) < 0.15) for name in ("pressure", "dose")}
        return table.assign(kind=kinds, **gaps)

    model, new = fit_clinic(ward(), estimator="auto"), ward()
    risks = model.predict_proba(new)[:, 1]
    fit = smf.logit("event ~ score", new.assign(event=new["y"] * 1, score=logit(risks))).fit(disp=False)
    assert (risks.mean(), fit.params["score"]) == (
        pytest.approx(new["y"].mean(), abs=0.015),
        pytest.approx(1, abs=0.15),
    )

    assert model.estimand_.guarded
    model = fit_clinic(ward(), estimator="auto", protection=0.8)
    risks = model.predict_proba(new)[:, 1]
    model.save(tmp_path)
    loaded = load_model(tmp_path)
    assert (loaded.protection_, loaded.assurance_, loaded.estimand_) == (0.8, "partial", model.estimand_)
    np.testing.assert_array_equal(loaded.predict_proba(new)[:, 1], risks)
    np.testing.assert_allclose([loaded.predict_proba(new[row : row + 1])[0, 1] for row in range(20)], risks[:20], 1e-12)
    assert "claims partial protection" in (tmp_path / "model_card.md").read_text()

    saved = json.loads((tmp_path / "model.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(saved | {"guard": None}))
    with pytest.raises(InputError, match="guard is missing"):
        load_model(tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"protection": 1.5}, "from 0"),
        ({"protection": "some"}, "full, auto"),
        ({"protection": True}, "full, auto"),
        ({"protection": float("nan")}, "full, auto"),
        ({"protection": "auto", "procedure": "paper"}, "fully protected"),
        ({"protection": 0.5, "given": ["age"]}, "fully protected"),
    ],
)
def test_a_protection_that_cannot_be_had_is_refused(rng, settings, message):
    with pytest.raises(InputError, match=message):
        fit_clinic(clinic(rng, SHARED, n_rows=50), **settings)

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score, roc_auc_score

from ispec_tasks import InputError, ISpecClassifier, ISpecRegressor, Knowledge, adapt, check, evaluate, load_model
from ispec_tasks.model import Step

HABIT = {"mutable": ["habit"], "knowledge": Knowledge(causes_nothing=["habit"])}


def ward(rng, n_rows, *, habit=0.0, level=0.0, sodium=0.0):
    table = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["age", "lactate", "sodium"])
    table["unit"] = rng.choice(["medical", "surgical"], n_rows)
    log_odds = level - 1.2 + 0.6 * table["age"] + 0.8 * table["lactate"] + sodium * table["sodium"]
    died = (rng.logistic(size=n_rows) < log_odds) * 1
    return table.assign(habit=habit * died + rng.normal(size=n_rows), died=died)


@pytest.fixture(scope="module")
def model():
    table = ward(np.random.default_rng(1), 6000, habit=2)
    return ISpecClassifier(**HABIT, given=["age", "lactate", "sodium", "unit"]).fit(
        table.drop(columns="died"), table["died"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("site", "step"),
    [({}, Step.NOTHING), ({"level": 1}, Step.LEVEL), ({"sodium": 0.8}, Step.CORRECTIONS), ({"habit": -2}, Step.HABITS)],
)
def test_it_goes_as_far_as_the_site_calls_for_and_its_gain_is_honest(model, rng, site, step):
    results = [adapt(model, ward(rng, 500, **site)) for _ in range(5)]
    later = ward(rng, 20_000, **site)
    before = roc_auc_score(later["died"], model.predict_proba(later)[:, 1])
    gains = [roc_auc_score(later["died"], own.estimator.predict_proba(later)[:, 1]) - before for own in results]
    assert sum(own.step is step for own in results) >= 3
    assert (
        sum(own.gain.lower - 0.005 <= gain <= own.gain.upper + 0.005 for own, gain in zip(results, gains, strict=True))
        >= 4
    )
    assert np.mean(gains) > {Step.HABITS: 0.1, Step.CORRECTIONS: 0.03}.get(step, -0.003)
    assert all(bool(own.gave_up) == (own.step is Step.HABITS) for own in results)


def test_a_model_that_uses_a_habit_says_so_and_works_like_any_other(ispec, model, rng, tmp_path):
    model.save(tmp_path / "general")
    local, later = ward(rng, 500, habit=-2), ward(rng, 300, habit=-2)
    local.to_csv(tmp_path / "local.csv", index=False)
    later.to_csv(tmp_path / "later.csv", index=False)
    assert "no longer stable to 'habit'" in " ".join(ispec("adapt", "general", "local.csv", "--out", "adapted").split())
    adapted = load_model(tmp_path / "adapted")
    assert (adapted.mutable_, adapted.assurance_) == ([], "refuted")
    assert "no longer stable" in ispec("predict", "adapted", "later.csv", "--out", "risks.csv")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "risks.csv")["prediction"], adapt(model, local).estimator.predict_proba(later)[:, 1]
    )
    assert "no longer stable" in (tmp_path / "adapted/model_card.md").read_text()
    assert [fault.column for fault in check(adapted, later.drop(columns="habit")).faults] == ["habit"]
    assert "rows that trained the model" in evaluate(adapted, local).warnings[0].cause
    ispec("recalibrate", "adapted", "later.csv", "--out", "recalibrated")
    ispec("adapt", "general", "local.csv", "--out", "general", code=2)
    assert adapt(adapted, ward(rng, 500)).model.record.assurance == model.model_.record.assurance


def test_a_continuous_outcome_is_adapted_in_its_own_unit(rng):
    def stays(n_rows, extra):
        table = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["a", "b"])
        return table.assign(hours=100 + 20 * table["a"] + extra * (1 + table["b"]) + rng.normal(0, 15, n_rows))

    training, later = stays(2000, 0), stays(5000, 10)
    model = ISpecRegressor(mutable=[], given=["a", "b"]).fit(training[["a", "b"]], training["hours"])
    assert r2_score(later["hours"], adapt(model, stays(300, 10)).estimator.predict(later)) == pytest.approx(
        500 / 725, abs=0.03
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[:10], "at least 30 patients"),
        (lambda rows: rows.assign(died=0), "same 'died'"),
        (lambda rows: rows.assign(died=1 - rows["died"]), "outcome falls as the prediction rises"),
    ],
)
def test_too_little_or_reversed_data_are_refused(model, rng, change, message):
    with pytest.raises(InputError, match=message):
        adapt(model, change(ward(rng, 300)))

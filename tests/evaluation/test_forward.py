import numpy as np
import pandas as pd
import pytest

import ispec_tasks as package
from ispec_tasks.evaluation import MEAN, forward_splits, split_holdout
from ispec_tasks.study import GateSettings
from tests.support.steps import figures
from tests.support.tables import prepare
from tests.support.years import dated, with_deaths

KEYS = {"target": "died", "evaluation": {"repeats": 1}, "learner": "logistic", "progress": False}
BY_YEAR = {"column": "admitted", "period": "year"}


@pytest.mark.slow
def test_no_forward_model_sees_a_reversal_coming(rng, tmp_path):
    table = dated(9000)
    table = with_deaths(table, rng, slope=np.where(table["admitted"].dt.year >= 2021, -1.2, 1.2))
    results = package.run(table, time=BY_YEAR, mutable=[], **KEYS)
    flexible = package.run(table[::3], time=BY_YEAR, mutable=[], **KEYS | {"learner": "auto"})
    assert flexible.recommended is None

    def auroc(model, year):
        return figures(results).get("forward", model, MEAN, "auroc", str(year)).value

    assert figures(results).periods("forward") == ["2019", "2020", "2021", "2022", "2023"]
    for model in ("ispec", "unstable", "frozen"):
        assert auroc(model, 2020) > 0.75 > 0.35 > auroc(model, 2021)
    assert auroc("ispec", 2023) > auroc("frozen", 2023) + 0.05
    assert results.recommendation.model is None
    written = pd.read_csv(results.save(tmp_path) / "metrics.csv", dtype={"period": str})
    assert written.columns[-1] == "period" and "2021" in set(written["period"])


@pytest.mark.slow
def test_a_steady_model_needs_no_haste_and_an_ageing_one_does(rng):
    table = dated(9000)
    steady = package.run(table, time=BY_YEAR, mutable=[], **KEYS)
    assert "no haste" in steady.recommendation.retraining
    assert "hospital" not in str(steady)
    ageing = with_deaths(table, rng, extra=0.5 * (table["admitted"].dt.year - 2020).to_numpy())
    assert "Retrain before" in package.run(ageing, time=BY_YEAR, mutable=[], **KEYS).recommendation.retraining


def test_a_row_trains_once_its_outcome_is_known_and_no_patient_is_on_both_sides(rng, tmp_path):
    table = dated(6000).assign(patient=rng.integers(4000, size=6000))
    table.to_csv(tmp_path / "rows.csv", index=False)
    data, time = {"table": "rows.csv", "patient": "patient"}, BY_YEAR | {"known_after_days": 200}
    cohort = prepare(tmp_path, data=data, target="died", time=time).cohort
    table = table[table["admitted"] <= table["admitted"].max() - pd.Timedelta(days=200)]
    splits = forward_splits(cohort, 3)
    assert (cohort.n_rows, len(splits)) == (len(table), 3)
    for name, split in splits.items():
        start, (train, test) = pd.Timestamp(name.split()[-1]), (table[split.train], table[split.test])
        assert 199 <= (start - train["admitted"].max()).days <= 205
        assert test["admitted"].min() >= start
        assert not set(train["patient"]) & set(test["patient"])


@pytest.mark.slow
def test_one_hospital_finds_the_habit_that_changed_over_its_years(rng):
    table = dated(9000)
    lean = np.interp(table["admitted"].dt.year, [2018, 2023], [0.4, -0.25])
    table["drug"] = (rng.random(9000) < 0.4 + lean * table["died"]) * 1
    found = package.discover(table, target="died", time=BY_YEAR, progress=False)
    assert found.habits == ["drug"]
    assert sorted(found.tables["sites"]["site"]) == [str(year) for year in range(2018, 2024)]
    results = package.run(found, protection="full", learner="logistic", evaluation={"repeats": 1}, progress=False)
    assert figures(results).get("forward", "ispec", MEAN, "auroc_difference", "").value > 0
    assert "hospital" not in str(results) + str(found)


def test_periods_cross_with_sites(rng, tmp_path):
    dated(3000, months=24).assign(site=rng.choice(["A", "B"], 3000)).to_csv(tmp_path / "rows.csv", index=False)
    time = BY_YEAR | {"environments": "both"}
    cohort = prepare(tmp_path, data={"table": "rows.csv"}, target="died", site="site", time=time).cohort
    assert (len(cohort.site_names), list(cohort.by_real_site().site_names)) == (4, ["A", "B"])


def test_the_gate_judges_on_recent_patients_who_never_train(tmp_path):
    table = dated(20_000).assign(patient=range(20_000))
    table.to_csv(tmp_path / "rows.csv", index=False)
    prepared = prepare(tmp_path, data={"table": "rows.csv", "patient": "patient"}, target="died", time=BY_YEAR)
    holdout = split_holdout(prepared, GateSettings(), "name")
    judged = table.iloc[holdout.rows]
    assert judged["admitted"].dt.year.min() >= 2022 and judged["died"].sum() >= 100
    assert not set(holdout.held_out.patients) & set(holdout.training.patients)


def test_useless_dates_are_refused_or_said_to_be():
    with pytest.raises(package.InputError, match="not a date"):
        package.run(dated(600).assign(admitted="soon"), time="admitted", mutable=[], **KEYS)
    one_day = package.run(dated(600).assign(admitted="2020-03-01"), time="admitted", mutable=[], **KEYS)
    assert one_day.recommendation.retraining.startswith("No period has enough outcomes before it")

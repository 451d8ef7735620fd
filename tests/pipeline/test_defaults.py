"""Every route has the same defaults, and acts on what the checks find."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier

from ispec_tasks import InputError, ISpecClassifier, discover, load_model, run
from ispec_tasks.data.cohort import Meaning, read_name, sounds_late
from ispec_tasks.data.quality import screen_cohort
from tests.support.harm import KEYS, QUICK, leak, length_of_stay, stays, true_risk, unit_at_a_site
from tests.support.steps import figures
from tests.support.tables import cohort_of, write_study

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")
NEW = stays(1000, seed=5)


def with_a_treatment(table, rng):
    return table.assign(ventilated=(rng.random(len(table)) < 0.2 + 0.4 * table["died"]) * 1)


@pytest.mark.slow
def test_run_alone_does_what_discover_and_run_do(rng, tmp_path):
    table = with_a_treatment(length_of_stay(leak(stays(700), rng), rng), rng)
    few = {"evaluation": {"repeats": 1, "max_folds": 0}}
    table.to_csv(tmp_path / "stays.csv", index=False)
    study = write_study(tmp_path, KEYS | few | {"data": {"table": "stays.csv"}})
    found = discover(table, **KEYS)
    expected = run(found, **few)
    assert (found.study.mutable, found.study.protection) == (("ventilated",), "auto")
    assert (expected.model.model_.learner_name, expected.model is expected.recommended) == ("auto", True)
    assert {"los", "went_to"}.isdisjoint(expected.model.estimand_.inputs)
    for alone in (run(table, **KEYS, **few), run(study)):
        np.testing.assert_allclose(alone.model.predict_proba(table), expected.model.predict_proba(table), atol=1e-12)


def test_case_mix_is_no_habit_unless_every_shift_is_asked_for():
    table = stays()
    saved = run(table, **KEYS, **QUICK).model
    assert np.abs(saved.predict_proba(NEW)[:, 1] - true_risk(NEW)).mean() < 0.03
    assert run(table, mutable="shifted", save="ispec", **KEYS, **QUICK).model.mutable_ == ["age"]


def test_fit_takes_the_likely_habits_and_leaves_out_what_comes_too_late(rng):
    table = with_a_treatment(length_of_stay(leak(stays(), rng), rng), rng)
    X, y = table.drop(columns="died"), table["died"]
    model = ISpecClassifier(site="hospital").fit(X, y)
    assert model.mutable_ == ["ventilated"]
    assert {"los", "went_to"}.isdisjoint(model.estimand_.inputs)
    assert "age" in ISpecClassifier(site="hospital", mutable="shifted").fit(X, y).mutable_


def test_discover_switches_off_a_late_column_until_it_is_vouched_for(rng, tmp_path):
    table = length_of_stay(stays(), rng)
    discover(table, tmp_path, **KEYS)
    written = yaml.safe_load((tmp_path / "study.yaml").read_text())
    assert ("los" in written["features"], written["columns"]) == (True, {"los": {"use": False}})
    vouched = run(table, columns={"los": {"known_in_time": True}}, **KEYS, **QUICK)
    assert "los" in vouched.recommended.estimand_.inputs


def test_a_leak_that_a_study_file_lists_withholds_the_model(ispec, rng, tmp_path):
    leak(stays(600), rng).to_csv("stays.csv", index=False)
    listed = {"features": ["age", "went_to"], "mutable": [], "evaluation": {"repeats": 1}}
    results = run(write_study(tmp_path, KEYS | listed | {"data": {"table": "stays.csv"}}), "out")
    assert (results.recommendation.deploy, load_model("out").model_.record.verdict.status) == ("none yet", "withheld")
    for command in ("predict", "check", "evaluate", "adapt", "recalibrate"):
        assert "'went_to'" in ispec(command, "out", "stays.csv", "--out", "unwritten", code=2)
    assert "withheld" in (tmp_path / "out/model/model_card.md").read_text()
    assert not (tmp_path / "unwritten").exists()


def test_mere_lack_of_evidence_does_not_stop_scoring(rng):
    results = run(stays(400, seed=1).assign(died=rng.integers(2, size=400)), **KEYS, **QUICK)
    assert (results.recommended, results.model.model_.record.verdict.status) == (None, "not recommended")
    assert results.model.predict_proba(NEW)[:, 1].mean() == pytest.approx(0.5, abs=0.06)


def test_a_site_in_another_unit_trains_and_is_scored_as_if_it_did_not_record_it(rng):
    table = unit_at_a_site(stays(), rng)
    unrecorded = table.assign(urea=table["urea"].mask(table["hospital"] == "C"))
    model, expected = (run(rows, **KEYS, **QUICK).recommended for rows in (table, unrecorded))
    np.testing.assert_allclose(model.predict_proba(table), expected.predict_proba(unrecorded), atol=1e-9)
    as_it_stands = run(table, columns={"urea": {"times": 1}}, **KEYS, **QUICK).model
    assert (model.model_.record.unused_at, as_it_stands.model_.record.unused_at) == ({"urea": ("C",)}, {})


def test_a_small_site_that_is_ranked_backwards_withholds_the_model(rng):
    site = np.repeat(["A", "B", "C", "S"], [700, 700, 700, 150])
    x = rng.normal(size=len(site))
    table = pd.DataFrame(
        {"hospital": site, "x": x, "died": rng.random(len(x)) < expit(np.where(site == "S", -2, 2) * x)}
    )
    results = run(table, mutable=[], **KEYS, **QUICK)
    assert (results.recommended, results.model.model_.record.verdict.status) == (None, "withheld")
    assert "'S' worse than chance" in results.recommendation.why


def people(rng, n_patients, n_stays):
    each = pd.DataFrame(
        {
            "age": rng.normal(60, 12, n_patients).round(),
            "height": rng.normal(170, 9, n_patients).round(),
            "weight": rng.normal(78, 14, n_patients).round(),
            "died": rng.random(n_patients) < 0.3,
        }
    )
    table = each.loc[each.index.repeat(n_stays)].reset_index(drop=True)
    bmi = (table["weight"] / (table["height"] / 100) ** 2).round(1)
    return table.assign(
        bmi=bmi, pulse=rng.normal(85, 15, len(table)).round(), hospital=rng.choice(list("ABC"), len(table))
    )


def test_one_patients_stays_stay_on_one_side_although_no_id_is_named(rng):
    table = people(rng, 250, 6)
    screened, _ = screen_cohort(cohort_of(table))
    assert screened.people.n_patients == pytest.approx(250, abs=10)
    results = run(table, mutable=[], learner=RandomForestClassifier(20), evaluation={"repeats": 1}, **KEYS)
    # The features say nothing of the outcome, and a forest that has seen the patient gives 0.99.
    assert figures(results).get("leave_one_site_out", "ispec", "(mean)", "auroc").value < 0.65


def test_columns_that_are_made_from_each_other_are_no_repeated_patients():
    tables = (people(np.random.default_rng(seed), 1500, 1) for seed in range(20))
    assert [screen_cohort(cohort_of(table))[0].people.n_patients for table in tables] == [1500] * 20


def test_an_edit_of_the_likely_habits_reaches_the_study():
    found = discover(stays(600), **KEYS)
    found.habits.append("temp")
    assert found.study.mutable == ("temp",)
    with pytest.raises(InputError, match="mutable="):
        found.study.mutable = ["urea"]


def test_a_learner_that_memorises_is_refused_only_when_it_would_be_stored(tmp_path):
    few = {"learner": RandomForestClassifier(20), "mutable": [], "evaluation": {"repeats": 1, "max_folds": 0}}
    results = run(stays(400), **KEYS, **few)
    with pytest.raises(InputError, match="allow_memorising"):
        results.save(tmp_path / "out")


@pytest.mark.parametrize(
    ("names", "is_habit"),
    [
        ("cystatin_c fasting_insulin preferred_language n_prior_admissions number_inpatient prev_icu_stays", False),
        ("hyperventilation bp_med hr_median prevention_score insulin", False),
        ("bp_med_use bp_med_diur_loop chol_med_statin atorvastatin norepinephrine insulin_dose on_insulin", True),
        ("vasopressors hemodialysis referral_source unitadmitsource MechVent", True),
    ],
)
def test_a_name_is_read_by_its_words(names, is_habit):
    assert [name for name in names.split() if read_name(name).is_habit != is_habit] == []


def test_a_doubtful_name_is_a_question_for_the_user(rng):
    assert read_name("insulin") is Meaning.DOUBTFUL
    found = discover(stays(600).assign(insulin=rng.lognormal(2, 0.4, 600)), **KEYS)
    assert (found.habits, list(found.tables["habits"]["variable"])) == ([], ["insulin"])


def test_late_names():
    late = "LOS icu_los LengthOfStay length_of_icu_stay time_in_hospital discharge_disposition hospital_days fu_time"
    timely = "dead_space vaginal_discharge days_before_icu prior_los predicted_mortality glucose lab_time"
    assert [name for name in late.split() if not sounds_late(name, "died")] == []
    assert [name for name in timely.split() if sounds_late(name, "died")] == []

"""From a cohort to the advice, with no server."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from ispec_tasks import Knowledge
from ispec_tasks.data.quality import find_copies, screen_cohort
from ispec_tasks.evaluation import recommend
from ispec_tasks.evaluation.protocols import compare_with_folds
from ispec_tasks.evaluation.recommendation import Ground
from ispec_tasks.stability import build_model
from ispec_tasks.study import GateSettings
from tests.stability.test_selection import DIFFERING, SHARED, clinic, fit_clinic, skill
from tests.support.steps import evaluated, study_with
from tests.support.tables import cohort_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def study(table, max_folds=8, **settings):
    cohort, findings = screen_cohort(cohort_of(table.astype({"y": int}), "y", "site"))
    settings = {"mutable": ("dose",), "evaluation": {"repeats": 1, "max_folds": max_folds}} | settings
    trainer, lineup, evaluation = evaluated(cohort, study_with(**settings))
    model = build_model(trainer, lineup["ispec"])
    return recommend(model, lineup, evaluation, GateSettings(), findings), evaluation


def test_protection_that_costs_and_that_no_site_repays_is_given_up(rng):
    found, evaluation = study(clinic(rng, SHARED, n_rows=1500))
    assert (found.ground, found.model in ("auto_protection", "unstable")) == (Ground.COSTS, True)
    assert evaluation.skills[found.model].value > evaluation.skills["ispec"].value + 0.03


def test_a_site_that_reverses_the_habit_repays_it(rng):
    found, evaluation = study(clinic(rng, (1.5, 1.5, 1.5, -1.5), n_rows=1500))
    assert (found.deploy, found.ground) == ("stable", Ground.GAINS)
    shifts = evaluation.stress.site_shifts
    assert shifts["3"] == pytest.approx(3, abs=0.4)  # the dose's own standard deviation is 1
    assert max(shifts[site] for site in "012") < 0


def test_full_protection_is_recommended_over_the_study_s_where_it_gains(rng):
    found, _ = study(clinic(rng, (2.5, 2.5, -2), n_rows=1500), protection=0.2)
    assert (found.deploy, found.model) == ("stable", "full_protection")


def test_each_fold_chooses_its_own_protection(rng):
    _, evaluation = study(clinic(rng, (1.5, 1.5, 1.5, -1.5), n_rows=1500), protection="auto")
    levels = {sites[0]: choice.protection_level for sites, choice in evaluation.folds.items()}
    assert levels["3"] < 0.1 and min(levels[site] for site in "012") == 1
    assert evaluation.unlike["ispec"].sites == ("3",)


def test_the_stress_test_foretells_a_real_reversal(rng):
    table = clinic(rng, DIFFERING, n_rows=5000)
    stress, reversed_site = study(table, max_folds=0)[1].stress, clinic(rng, [-1.1], n_rows=30_000)
    assert stress.reversal == pytest.approx(2 * np.mean(DIFFERING), abs=0.3)
    for name, protection in (("unstable", 0), ("ispec", "full")):
        real = skill(fit_clinic(table, protection=protection), reversed_site)
        assert stress.skill_at(name, stress.reversal) == pytest.approx(real, abs=0.04)
    assert 0 < stress.break_even("ispec", "unstable") < stress.reversal


@pytest.mark.parametrize("strengths", [(1.5, 2.5, 3.5), (2.5, 2.5, 2.5)], ids=["differing", "shared"])
def test_the_stress_test_fails_a_model_that_takes_an_effect_for_unmoved(rng, strengths):
    stress = study(clinic(rng, strengths), max_folds=0, knowledge=Knowledge(causes_nothing=["dose"]))[1].stress
    assert stress.skill_at("ispec", stress.reversal) < stress.skills["ispec"][0] - 0.1


def test_nothing_is_recommended_while_a_leak_is_in_use(rng):
    table = clinic(rng, DIFFERING, n_rows=300)
    found, _ = study(table.assign(went_to=np.where(table["y"], "morgue", "home")), max_folds=0)
    assert (found.deploy, [own.column for own in found.objection.faults]) == ("none yet", ["went_to"])


def test_nothing_is_recommended_for_copied_rows(rng):
    table = clinic(rng, DIFFERING, n_rows=20)
    found, _ = study(table.assign(y=rng.permutation(table["y"])).loc[table.index.repeat(20)], max_folds=0)
    assert (found.deploy, found.objection.faults[0].count) == ("none yet", 60 * 19)


def test_patients_who_are_only_alike_are_no_copies(rng):
    ill = rng.normal(size=30_000)
    flags = pd.DataFrame({f"flag{i}": (ill + rng.normal(size=len(ill)) > 1) * 1 for i in range(12)})
    assert find_copies(cohort_of(flags.assign(y=(rng.random(len(ill)) < expit(2 * ill - 2)) * 1), "y", None)) is None


def with_derived_columns(rng, kind, n_rows):
    ill = rng.normal(size=n_rows)
    if kind == "a score":
        table = pd.DataFrame({f"flag{i}": (ill + rng.normal(size=n_rows) > 0.3) * 1 for i in range(10)})
        table = table.assign(points=table @ np.arange(1, 11), risk=expit(table @ rng.random(10) - 3))
    else:
        age = (65 + 9 * ill + 9 * rng.normal(size=n_rows)).round()
        table = pd.DataFrame({"age": age, "squared": age**2, "decade": age // 10, "male": rng.integers(2, size=n_rows)})
        table = table.assign(grade=(ill + rng.normal(size=n_rows)).round(), male_age=age * table["male"])
    return table.assign(y=(rng.random(n_rows) < expit(1.5 * ill - 1)) * 1)


@pytest.mark.parametrize("kind", ["a score", "terms of age"])
def test_columns_that_are_made_from_others_make_no_copies(rng, kind):
    for _ in range(5):
        table = with_derived_columns(rng, kind, 3000)
        assert find_copies(cohort_of(table, "y", None)) is None
        assert find_copies(cohort_of(table[:300], "y", None)) is None
        assert find_copies(cohort_of(pd.concat([table[:300]] * 3, ignore_index=True), "y", None)) is not None


def test_folds_that_flatter_the_saved_model_are_noticed(rng):
    table = clinic(rng, DIFFERING, n_rows=1000)
    cohort, good = cohort_of(table.astype({"y": int}), "y", "site"), (table["age"] + table["score"]).to_numpy()
    assert compare_with_folds(cohort, good + 0.1 * rng.normal(size=len(good)), good) is None
    assert compare_with_folds(cohort, good + 4 * rng.normal(size=len(good)), good).flatters


def test_protection_that_the_sites_call_for_is_never_said_to_be_given_up(rng):
    found, evaluation = study(clinic(rng, (0.8, 2.4), n_rows=4000))
    assert evaluation.skills["ispec"].value < evaluation.skills["unstable"].value
    assert (found.model, found.ground is Ground.COSTS) == ("ispec", False)


def test_a_habit_that_site_and_outcome_fix_is_not_shown_as_harmless(rng):
    table = clinic(rng, DIFFERING, n_rows=500)
    stress = study(table.assign(dose=table["y"] * table["site"].astype(int)), max_folds=0)[1].stress
    assert (stress.untestable, stress.skills) == (("dose",), {})


def test_sites_that_are_each_too_small_to_show_count_together(rng):
    found, evaluation = study(clinic(rng, [1.0] * 150, n_rows=9), max_folds=2, mutable=())
    assert found.deploy == "ordinary"
    mean = evaluation.metrics.get("leave_one_site_out", "ispec", "(mean)", "auroc")
    assert evaluation.skills["ispec"].value == pytest.approx(mean.value)

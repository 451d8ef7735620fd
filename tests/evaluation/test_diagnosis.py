"""The diagnosis of a model that is known by its inputs and predictions alone, in a world whose true model is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss, roc_auc_score

from ispec_tasks.evaluation import ALL, OTHERS, Background, Problem, diagnose
from ispec_tasks.evaluation.suspects import against_other_sites
from tests.support.tables import cohort_of

KINDS = pytest.mark.parametrize("is_binary", [True, False])


def true_scores(table):
    admission = table["admission"].map({"elective": -0.7, "emergency": 0.7, "transfer": 0.0})
    measured = 0.06 * (table["age"] - 65) + 0.8 * table["urea"] + 0.3 * table["creatinine"]
    return np.asarray(-2.3 + measured + table["frail"] + admission, dtype=float)


def patients(rng, n_rows=1500, *, is_binary=True, hospital="A", extra=lambda table: 0):
    """Creatinine is nearly a copy of urea, and noise tells nothing."""
    urea = rng.normal(size=n_rows)
    table = pd.DataFrame({"hospital": hospital, "age": rng.normal(65, 14, n_rows), "urea": urea})
    table["creatinine"] = 0.85 * urea + 0.5 * rng.normal(size=n_rows)
    table["frail"] = 1.0 * (rng.random(n_rows) < 0.3)
    table["admission"] = rng.choice(["elective", "emergency", "transfer"], n_rows)
    table["noise"] = rng.normal(size=n_rows)
    scores = true_scores(table) + extra(table)
    return table.assign(died=1.0 * (rng.logistic(size=n_rows) < scores) if is_binary else rng.normal(scores, 3))


def diagnosed(table, shift=0.0, **changes):
    cohort = replace(cohort_of(table), **changes)
    return diagnose(cohort, cohort.kind.from_scores(true_scores(table) + shift), against_other_sites(cohort))


@KINDS
@pytest.mark.parametrize(
    ("name", "change", "problems"),
    [
        ("urea", lambda values: values.to_numpy()[::-1], {Problem.OVERUSED}),
        ("urea", lambda values: -values, {Problem.REVERSED}),
        ("age", lambda values: 130 - values, {Problem.REVERSED}),
        ("age", lambda values: values / 100, {Problem.UNDERUSED}),
        ("age", lambda values: values * 2.5, {Problem.OVERUSED}),
        ("frail", lambda values: 1 - values, {Problem.REVERSED}),
        ("admission", lambda values: values.replace({"elective": "emergency", "emergency": "elective"}), set(Problem)),
    ],
)
def test_a_spoilt_input_is_blamed_and_its_correlate_is_not(rng, is_binary, name, change, problems):
    table = patients(rng, 3000, is_binary=is_binary)
    (found,) = diagnosed(table.assign(**{name: change(table[name])}))
    assert [blamed.name for blamed in found.inputs] == [name]
    assert found.inputs[0].problem in problems


@pytest.mark.parametrize(("factor", "expected"), [(8, ["age"]), (12, ["age"]), (1000, [])])
def test_risks_that_a_large_unit_has_pushed_to_one_blame_no_other_input(rng, factor, expected):
    table = patients(rng)
    (found,) = diagnosed(table.assign(age=factor * table["age"]))
    assert [blamed.name for blamed in found.inputs] == expected


def test_the_gains_are_those_of_really_correcting_the_input_and_the_level(rng):
    table = patients(rng, 20_000)
    spoilt = table.assign(age=130 - table["age"])
    (found,) = diagnosed(spoilt, shift=1.0)
    right, wrong = expit(true_scores(table)), expit(true_scores(spoilt) + 1)
    gain = found.inputs[0].loss + found.level_loss + found.slope_loss
    assert gain == pytest.approx(log_loss(table["died"], wrong) - log_loss(table["died"], right), rel=0.03)
    in_ranking = roc_auc_score(table["died"], right) - roc_auc_score(table["died"], wrong)
    assert found.inputs[0].skill_gain == pytest.approx(in_ranking, abs=0.005)
    assert found.expected_skill == pytest.approx(roc_auc_score(table["died"], right), abs=0.01)


@pytest.mark.parametrize(("is_binary", "stays"), [(True, 1), (False, 1), (True, 5)])
def test_a_right_model_with_a_wrong_level_is_seldom_blamed_for_more(rng, is_binary, stays):
    found = []
    for _ in range(30):
        table = patients(rng, 700, is_binary=is_binary).assign(patient=range(700))
        found += diagnosed(pd.concat([table] * stays, ignore_index=True), shift=1.0)
    assert sum(bool(each.inputs) for each in found) <= 3
    assert sum(bool(each.subgroup) for each in found) <= 2
    assert all(each.level_loss > each.slope_loss for each in found)


def test_two_spoilt_inputs_are_both_blamed_and_a_reversed_outcome_blames_none(rng):
    table = patients(rng, 4000)
    (found,) = diagnosed(table.assign(age=130 - table["age"], frail=1 - table["frail"]))
    assert [blamed.name for blamed in found.inputs] == ["age", "frail"]
    assert diagnosed(table.assign(died=1 - table["died"]))[0].inputs == ()


def test_censoring_weights_undo_a_loss_to_follow_up_that_goes_with_an_input(rng):
    table = patients(rng, 12_000)
    chances = np.where((table["frail"] == 1) & (table["died"] == 0), 0.25, 1.0)
    is_followed = rng.random(len(table)) < chances
    followed = table[is_followed].reset_index(drop=True)
    assert diagnosed(followed)[0].inputs[0].name == "frail"
    (found,) = diagnosed(followed, weights=1 / chances[is_followed], is_censored=True)
    assert (found.inputs, found.subgroup) == ((), None)
    assert found.level_loss < 0.001


@KINDS
def test_a_site_of_milder_patients_is_put_down_to_case_mix(rng, is_binary):
    table = pd.concat([patients(rng, 8000, is_binary=is_binary, hospital=name) for name in "ABC"], ignore_index=True)
    table = table[(table["hospital"] != "C") | (true_scores(table) < -2)].reset_index(drop=True)
    found = {each.site: each for each in diagnosed(table)}
    assert [site for site, each in found.items() if each.is_case_mix] == ["C"]
    assert not any(each.inputs or each.is_unexplained for each in found.values())
    assert found["C"].case_mix == pytest.approx(found["A"].skill.value - found["C"].skill.value, abs=0.04)


@KINDS
def test_the_worst_subgroup_is_described_by_the_patients_who_did_not_find_it(rng, is_binary):
    table = patients(rng, 8000, is_binary=is_binary, extra=lambda table: 2.0 * (table["noise"] > 1.28))
    subgroup = diagnosed(table)[0].subgroup
    assert subgroup.description.startswith("'noise' is over 1.")
    assert subgroup.n_patients == pytest.approx(400, rel=0.2)
    members = table[table["noise"] > 1.28]
    assert subgroup.observed == pytest.approx(members["died"].mean(), abs=0.06 if is_binary else 0.4)
    assert subgroup.observed > subgroup.predicted


def test_small_sites_go_together_and_their_levels_blame_no_input(rng):
    table = patients(rng, 6000, hospital=np.arange(6000) // 30, extra=lambda table: 1.5 * (table["hospital"] % 2))
    table["noise"] += 3 * (table["hospital"] % 2)
    (found,) = diagnosed(table)
    assert (found.site, found.inputs) == (ALL, ())
    large = patients(rng, hospital="large")
    both = pd.concat([large, table.assign(urea=-table["urea"]).astype({"hospital": str})], ignore_index=True)
    assert [(each.site, len(each.inputs)) for each in diagnosed(both)] == [(OTHERS, 1), ("large", 0)]
    assert diagnosed(large[:80]) == []


def test_the_input_is_found_among_hundreds_and_none_is_needed(rng):
    table = patients(rng, 2000)
    wide = table.assign(urea=-table["urea"], empty=np.nan, constant=1.0).join(
        pd.DataFrame(rng.normal(size=(2000, 300))).add_prefix("x")
    )
    assert diagnosed(wide)[0].inputs[0].name == "urea"
    (found,) = diagnose(cohort_of(table[["hospital", "died"]]), expit(true_scores(table) + 1), Background())
    assert (found.inputs, found.subgroup) == ((), None)
    assert found.level_loss > 0.01

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from ispec_tasks import Knowledge
from ispec_tasks.common import IN_SEQUENCE
from ispec_tasks.evaluation import run_bootstrap
from ispec_tasks.evaluation.repeated_splits import draw_test_rows
from ispec_tasks.execution.provenance import take_provenance
from ispec_tasks.stability import Trainer, validation_rows
from ispec_tasks.study import load_study
from tests.support import steps
from tests.support.steps import assign_folds, run_fold, study_with
from tests.support.tables import clinic, cohort_of, write_clinic_study

STUDY = study_with(mutable=("lab_time",), knowledge=Knowledge(causes_nothing=["lab_time"]))


def evaluated(cohort, repeats=1):
    return steps.evaluated(cohort, load_study(STUDY, evaluation={"repeats": repeats, "also": "conservative"}))[2]


def test_the_papers_protocol_agrees_with_doing_it_by_hand():
    table = clinic().dropna(ignore_index=True)
    cohort = cohort_of(table)
    metrics = evaluated(cohort).metrics.to_frame().set_index(["protocol", "model", "train_site", "test_site", "metric"])

    is_test = draw_test_rows(cohort, STUDY, repeat=0)
    inputs = pd.get_dummies(table[["age", "lactate", "admission", "lab_time"]], drop_first=True)
    risks = {}
    for site in cohort.site_names:
        rows = ~is_test & (table["hospital"] == site)
        model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10).fit(inputs[rows], table["died"][rows])
        risks[site] = model.predict_proba(inputs)[:, 1]
    west = is_test & (table["hospital"] == "West")
    figures = metrics["value"].sort_index()["repeated_splits", "unstable"]
    assert figures["North", "West", "auroc"] == pytest.approx(roc_auc_score(table["died"][west], risks["North"][west]))
    (pair,) = {"North vs West", "West vs North"} & set(figures.index.get_level_values(0))
    expected = spearmanr(risks["North"][is_test], risks["West"][is_test]).statistic
    assert figures[pair, "(all)", "spearman"] == pytest.approx(expected, abs=1e-5)


def test_splits_keep_each_patient_on_one_side_and_never_test_on_validation_rows(rng):
    cohort = cohort_of(clinic().assign(patient=rng.integers(1200, size=3000)))
    validation = validation_rows(cohort, STUDY)
    for repeat in range(10):
        is_test = draw_test_rows(cohort, STUDY, repeat=repeat)
        assert is_test.mean() == pytest.approx(0.2, abs=0.03)
        assert not (is_test & validation).any()
        for side in (is_test, validation):
            assert set(cohort.patients[side]).isdisjoint(cohort.patients[~side])


@pytest.mark.parametrize("study", [STUDY, STUDY.changed(mutable="shifted")], ids=["declared", "default spec"])
def test_corrupting_the_held_out_site_changes_nothing_fitted_in_its_fold(rng, study):
    table = clinic()
    is_west = table["hospital"] == "West"
    # The first 200 of its rows stay as they are, gaps included, and show what was fitted.
    spoilt = is_west & (is_west.cumsum() > 200)
    corrupted = table.copy()
    corrupted.loc[spoilt, ["age", "lactate"]] = rng.integers(500, 900, (spoilt.sum(), 2))
    corrupted.loc[spoilt, "admission"] = "airlift"
    corrupted.loc[is_west, "died"] = 1 - table["died"]

    (clean_fold, clean), (dirty_fold, dirty) = (run_fold(cohort_of(rows), study, [2]) for rows in (table, corrupted))
    assert clean_fold.predictions.cohort.frame["hospital"].eq("West").all()
    assert dirty_fold.lineup == clean_fold.lineup
    assert not np.isnan(clean["ispec"]).any()
    for model, predictions in clean.items():
        np.testing.assert_array_equal(dirty[model][:200], predictions[:200])
    assert (dirty["unstable"][200:] != clean["unstable"][200:]).any()


@pytest.mark.slow
def test_hundreds_of_sites_are_grouped_into_a_few_folds():
    cohort = cohort_of(clinic(sites=[f"S{number}" for number in range(300)]))
    folds = assign_folds(cohort, max_folds=8)
    assert len(folds) == 8
    assert sorted(site for fold in folds for site in fold) == list(range(300))
    assert evaluated(cohort).metrics.get("leave_one_site_out", "unstable", "(all)", "auroc").value > 0.7


def test_stability_pays_where_the_habit_is_reversed():
    metrics = evaluated(cohort_of(clinic()), repeats=3).metrics
    assert metrics.get("leave_one_site_out", "ispec", "West", "auroc_difference").lower > 0.1
    assert metrics.get("pooled_holdout", "ispec", "North", "auroc_difference").upper < 0
    assert metrics.get("leave_one_site_out", "unstable", "(worst)", "auroc").note == "at West"
    assert metrics.get("leave_one_site_out", "unstable", "(worst)", "auroc").sites == ("West",)
    assert not any("confidence" in row.note for row in metrics if row.protocol == "repeated_splits")


def test_one_site_has_no_conservative_model_and_says_why():
    metrics = evaluated(cohort_of(clinic(sites=["Only"]))).metrics
    assert not metrics.has("leave_one_site_out")
    assert metrics.get("pooled_holdout", "ispec", "Only", "auroc").is_defined
    assert "only one training site" in metrics.get("pooled_holdout", "conservative", "Only", "auroc").note


def test_the_bootstrap_counts_edges_and_features():
    cohort, study = cohort_of(clinic()), load_study(STUDY, discovery={"bootstrap": 10})
    bootstrap = run_bootstrap(Trainer(cohort, study), IN_SEQUENCE, with_search=True)
    edges = bootstrap.edges.set_index(["a", "b"])
    assert edges.loc[("age", "died"), "adjacent"] == 1
    np.testing.assert_allclose(edges.filter(like="a ").sum(axis=1), edges["adjacent"])
    assert (bootstrap.features["age"], bootstrap.features["lab_time"]) == (1, 0)


def test_a_number_of_repeats_that_is_asked_for_is_in_the_study_s_hash(tmp_path):
    studies = [load_study(write_clinic_study(tmp_path, evaluation=asked)) for asked in ({}, {"repeats": 100})]
    by_default, asked = (take_provenance(study).key_of(["evaluation"]) for study in studies)
    assert by_default != asked

from dataclasses import replace

import pandas as pd
import pytest
from sklearn.naive_bayes import GaussianNB

from ispec_tasks import InputError, Knowledge
from ispec_tasks.discovery.shifts import cohort_shifts
from ispec_tasks.estimation.learner import Learner
from ispec_tasks.estimation.recalibration import recalibrate
from ispec_tasks.estimation.recipe import Recipe
from ispec_tasks.estimation.training import fit_model, learn_graph
from ispec_tasks.evaluation.changes import changes_since
from ispec_tasks.evaluation.gate import Champion, decide, split_holdout
from ispec_tasks.evaluation.lineup import line_up
from ispec_tasks.evaluation.protocols import evaluate_external
from ispec_tasks.study.schema import GateSettings
from tests.support.tables import CLINIC_STUDY, clinic, cohort_of, prepare

GATE = GateSettings()
RECIPE = Recipe(mutable=("lab_time",), knowledge=Knowledge(causes_nothing=["lab_time"]))


def train(cohort):
    graph = learn_graph(cohort, RECIPE)
    model = fit_model(cohort, graph.pag, line_up(cohort, graph, RECIPE).estimands["ispec"], RECIPE)
    return replace(model, shifts={shift.variable: shift.effect for shift in cohort_shifts(cohort, graph.pag)})


@pytest.fixture
def night(tmp_path):
    def retrain(table, champion=None, gate=GATE):
        table.to_csv(tmp_path / "clinic.csv", index=False)
        holdout = split_holdout(prepare(tmp_path, **CLINIC_STUDY), gate, "clinic")
        model = train(holdout.training)
        decision = decide(model, champion, holdout, gate)
        return decision, Champion(model, "1", holdout.rule, decision.performance), holdout

    return retrain


def test_the_same_patients_are_held_out_as_the_data_grow(night):
    first = clinic().assign(lactate=lambda table: table.index / 1000 + 0.0005)  # tells the rows apart
    grown = pd.concat([first, clinic(seed=1)]).sample(frac=1, random_state=0)
    before, after = (set(night(table)[2].held_out.frame["lactate"]) for table in (first, grown))
    assert len(before) == pytest.approx(600, rel=0.1)
    assert after & set(first["lactate"]) == before


def test_more_data_are_promoted_and_corrupted_labels_are_not(night, rng):
    table = clinic(6000)
    first, champion, _ = night(table)
    assert first.promote
    assert night(pd.concat([table, clinic(seed=1)]), champion)[0].promote

    shuffled = night(table.assign(died=rng.permutation(table["died"])), champion)[0]
    assert not shuffled.promote
    assert shuffled.reasons[0].startswith("Failed: AUROC on the holdout")
    flipped = night(table.assign(died=1 - table["died"]), champion)[0]
    assert not flipped.promote
    assert "a collapse" in next(reason for reason in flipped.reasons if reason.startswith("Failed"))


def test_a_worse_model_is_held_back(night):
    _, champion, holdout = night(clinic(6000))
    weaker = train(replace(holdout.training, frame=holdout.training.frame.drop(columns="lactate")))
    assert any(reason.startswith("Failed: worst-site") for reason in decide(weaker, champion, holdout, GATE).reasons)


def test_a_changed_holdout_rule_cannot_be_judged(night):
    _, champion, _ = night(clinic())
    decision = night(clinic(), champion, GateSettings(holdout_key="another"))[0]
    assert not decision.promote
    assert "may have trained on these patients" in decision.reasons[-1]


def test_changes_name_new_edges_and_uncovered_shifts():
    table = clinic()
    champion = train(cohort_of(table))
    assert "are the same" in changes_since(champion, champion)[0]
    new = train(cohort_of(table.assign(age=table["age"] + 15 * (table["hospital"] == "West"))))
    changes = " ".join(changes_since(champion, new))
    assert "'hospital o-> age' is added" in changes
    assert "The shift in 'age' is new" in changes


def test_changes_name_another_learner():
    cohort = cohort_of(clinic())
    champion = train(cohort)
    new = fit_model(cohort, champion.pag, champion.estimand, replace(RECIPE, learner=Learner(GaussianNB())))
    assert changes_since(champion, new) == ["The learner was unregularised regression, and is now GaussianNB."]


def test_recalibration_mends_the_level_and_keeps_the_order():
    model = train(cohort_of(clinic()))
    sicker = clinic(20_000, seed=1).query("died == 1 or index % 3 == 0")
    local, later = cohort_of(sicker[:250]), cohort_of(sicker[250:])
    before, after = (evaluate_external(which, later).metrics for which in (model, recalibrate(model, local)))

    def figure(metrics, name):
        return metrics.get("external", "ispec", "(all)", name).value

    assert figure(before, "calibration_intercept") == pytest.approx(1.1, abs=0.15)
    assert abs(figure(after, "calibration_intercept")) < 0.3
    assert figure(after, "auroc") == pytest.approx(figure(before, "auroc"))
    with pytest.raises(InputError, match="Collect more"):
        recalibrate(model, cohort_of(sicker[:8]))

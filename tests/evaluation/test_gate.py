from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.naive_bayes import GaussianNB

from ispec_tasks import Estimand, InputError, Knowledge
from ispec_tasks.evaluation import Champion, changes_since, decide, evaluate_external, split_holdout
from ispec_tasks.evaluation.gate import Question, compare_predictions
from ispec_tasks.evaluation.recalibration import recalibrate
from ispec_tasks.graph.discovery import cohort_shifts
from ispec_tasks.stability import Trainer, learn_graph
from ispec_tasks.stats import Answer
from ispec_tasks.study import GateSettings
from tests.support.decisions import Cell
from tests.support.steps import fit_model, study_with
from tests.support.tables import CLINIC_STUDY, clinic, cohort_of, prepare

GATE = GateSettings()
STUDY = study_with(mutable=("lab_time",), knowledge=Knowledge(causes_nothing=["lab_time"]))


def train(cohort):
    graph = learn_graph(cohort, STUDY)
    model = fit_model(cohort, graph.pag, Trainer(cohort, STUDY, graph).choose().estimand, STUDY)
    return model.with_record(shifts={shift.variable: shift.effect for shift in cohort_shifts(cohort, graph.pag)})


def answers(decision):
    return {check.question: check.answer for check in decision.checks}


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
    assert answers(decide(weaker, champion, holdout, GATE))[Question.MEAN] is Answer.FAIL


def test_a_loss_at_two_sites_is_seen_though_the_worst_is_unchanged(rng):
    cell = Cell(3, 1500, 0.2)
    truth, died = cell.draw(rng)
    noise = rng.normal(0, 2, len(truth))
    old, new = expit(truth + noise * (cell.site_of_patient == 0)), expit(truth + noise)
    mean, sites = compare_predictions(cell.cohort(died), new, old, GATE, "the champion")
    assert (mean.answer, sites.answer) == (Answer.FAIL, Answer.FAIL)
    assert "'S00'" not in sites.text


def test_small_sites_are_judged_within_sites_and_never_called_the_worst(rng):
    cell = Cell(40, 30, 0.1)
    truth, died = cell.draw(rng)
    mean, sites = compare_predictions(cell.cohort(died), expit(truth), expit(truth), GATE, "the champion")
    assert "within sites" in mean.text
    assert "none of the 40, which are too small" in sites.text


def test_a_site_too_small_to_show_counts_in_the_answer_and_not_in_the_figure(rng):
    cell = Cell(3, 200, 0.2)
    truth, died = cell.draw(rng)
    is_small = cell.site_of_patient == 0
    died[is_small] = truth[is_small] >= np.sort(truth[is_small])[-4]
    reversed_there = expit(np.where(is_small, -truth, truth))
    mean, _ = compare_predictions(cell.cohort(died), reversed_there, expit(truth), GATE, "the champion")
    assert mean.answer is not Answer.PASS
    assert "changes by +0.000" in mean.text
    assert "count in the answer, but not in that figure" in mean.text


@pytest.mark.slow
def test_small_losses_do_not_add_up(night):
    _, champion, holdout = night(clinic(30_000))
    first, promoted, rng = champion, [], np.random.default_rng(1)
    frame = holdout.training.frame
    for step in range(1, 15):
        # Lactate is recorded a little worse each night, so each model leans on it a little less.
        noisy = frame.assign(lactate=frame["lactate"] + rng.normal(0, 0.25 * step, len(frame)))
        model = fit_model(replace(holdout.training, frame=noisy), first.model.pag, first.model.estimand, STUDY)
        decision = decide(model, champion, holdout, GateSettings(max_loss_of_calibration=9))
        if decision.promote:
            known = {own.version: own for own in (*champion.milestones, champion)}
            milestones = tuple(known[version] for version in decision.milestones)
            champion = Champion(
                model, f"{step + 1}", holdout.rule, decision.performance, milestones, decision.is_milestone
            )
            promoted.append(decision.performance)
    assert len(promoted) >= 2
    assert decision.performance < first.performance - 0.025
    assert min(promoted) > first.performance - 0.012


def test_a_model_of_another_outcome_is_not_compared(tmp_path):
    table = clinic().assign(died=lambda rows: 3 * rows["died"] + rows["age"] / 15)
    table.to_csv(tmp_path / "clinic.csv", index=False)

    def trained(days):
        prepared = prepare(tmp_path, **CLINIC_STUDY | {"target": {"column": "died", "above": days}})
        holdout = split_holdout(prepared, GATE, "clinic")
        return replace(train(holdout.training), inputs=prepared.inputs), holdout

    (old, _), (new, holdout) = trained(7), trained(5)
    decision = decide(new, Champion(old, "1", holdout.rule, None), holdout, GATE)
    assert not decision.promote
    assert "from 'died' > 7 to 'died' > 5" in decision.reasons[-1]


def test_a_first_model_that_only_tells_sites_apart_is_held_back(night, rng):
    table = clinic(9000)
    is_west = table["hospital"] == "West"
    table = table.assign(died=(rng.random(9000) < 0.1 + 0.35 * is_west) * 1, age=table["age"] + 40 * is_west)
    holdout = night(table)[2]
    model = fit_model(
        holdout.training, train(holdout.training).pag, Estimand.conditional("died", frozenset(["age"])), STUDY
    )
    decision = decide(model, None, holdout, GATE)
    assert decision.performance > 0.65
    assert answers(decision) == {Question.FLOOR: Answer.FAIL}


@pytest.mark.parametrize(("change", "is_comparable"), [("grown", True), ("rounded", False)])
def test_without_ids_a_reshuffled_holdout_is_noticed(tmp_path, change, is_comparable):
    def holdout_of(table):
        table.drop(columns="patient").to_csv(tmp_path / "clinic.csv", index=False)
        return split_holdout(prepare(tmp_path, **CLINIC_STUDY | {"data": {"table": "clinic.csv"}}), GATE, "clinic")

    table = clinic(6000)
    before = holdout_of(table)
    after = holdout_of(pd.concat([table, clinic(600, seed=1)]) if change == "grown" else table.round({"lactate": 1}))
    decision = decide(train(after.training), Champion(train(before.training), "1", before.rule, None), after, GATE)
    assert (Question.COMPARABLE not in answers(decision)) == is_comparable


def test_ids_that_were_issued_anew_are_noticed(night, rng):
    table = clinic(12_000).assign(lactate=rng.lognormal(0.5, 0.4, 12_000))
    _, champion, _ = night(table)
    decision = night(table.assign(patient="new" + table["patient"]), champion)[0]
    assert "ids are issued anew" in decision.reasons[-1]


def test_the_gate_holds_on_a_subgroup(rng):
    cell = Cell(2, 10_000, 0.2)
    truth, died = cell.draw(rng)
    is_old = rng.random(len(truth)) < 0.05
    cohort = replace(cell.cohort(died), subgroups={"age": pd.Categorical(np.where(is_old, "old", "young"))})
    risks = expit(truth + is_old * rng.normal(0, 1.1, len(truth))), expit(truth)
    *others, subgroups = compare_predictions(cohort, *risks, GATE, "the champion")
    assert [check.answer for check in (*others, subgroups)] == [Answer.PASS, Answer.PASS, Answer.FAIL]
    assert "'age: old'" in subgroups.text
    assert len(compare_predictions(cohort, *risks, GateSettings(subgroups=False), "the champion")) == 2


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
    new = fit_model(cohort, champion.pag, champion.estimand, STUDY.changed(estimator=GaussianNB()))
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


@pytest.mark.parametrize("slope", [None, False, True])
def test_recalibration_refuses_a_reversed_outcome(slope):
    table = clinic(120, seed=1)
    with pytest.raises(InputError, match="outcome falls as the prediction rises"):
        recalibrate(train(cohort_of(clinic())), cohort_of(table.assign(died=1 - table["died"])), slope=slope)

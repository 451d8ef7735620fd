"""Every decision has its words. No type checker reads the templates, so each branch is rendered here."""

from dataclasses import replace

import pytest
import yaml

import ispec_tasks as package
from ispec_tasks.common import IN_SEQUENCE, Finding, Harm, Kind
from ispec_tasks.evaluation import HELD_OUT_SITE, Deploy
from ispec_tasks.evaluation.forward import Forward
from ispec_tasks.evaluation.protocols import Unlike
from ispec_tasks.evaluation.recommendation import Ground, Objection
from ispec_tasks.report.advice import advise, verdict_on
from ispec_tasks.sources import pipeline_of, study_of
from ispec_tasks.stats import Interval
from tests.support.tables import clinic

KEYS = {"target": "died", "site": "hospital", "patient": "patient"}
OBJECTIONS = list(Ground)[: list(Ground).index(Ground.NOTHING_MUTABLE)]
SKILL = Interval.around(0.7, 0.01)


@pytest.fixture(scope="module")
def results():
    keys = KEYS | {"mutable": ["lab_time"], "save": "ispec", "evaluation": {"repeats": 1}}
    return pipeline_of(study_of(clinic(1500), (), keys), IN_SEQUENCE).run()


def deciding(results, **decision):
    return replace(results, recommendation=replace(results.recommendation, **decision))


def test_each_objection_has_a_reason_and_a_remedy(results):
    faults = (Finding("Leak.", Kind.LEAK, Harm.HIGH, column="los"), Finding("Units.", Kind.UNIT, Harm.HIGH))
    failures = (results.evaluation.metrics.get(HELD_OUT_SITE, "ispec", "West", "auroc"),)
    reasons = set()
    for ground in OBJECTIONS:
        objection = Objection(ground, faults, failures)
        refused = deciding(results, ground=ground, model=None, deploy=Deploy.NONE_YET, objection=objection)
        refused = deciding(refused, objections={"ispec": objection})
        advice, verdict = advise(refused), verdict_on(refused, "ispec")
        assert (advice.folder, verdict.reason, verdict.is_withheld) == (None, advice.why, objection.withholds)
        assert advice.would_change
        reasons.add(advice.why)
    assert len(reasons - {""}) == len(OBJECTIONS)


@pytest.mark.parametrize("deploy", [Deploy.STABLE, Deploy.PARTLY_PROTECTED, Deploy.ORDINARY])
def test_each_ground_for_a_model_has_a_reason(results, deploy):
    grounds = [ground for ground in Ground if ground not in OBJECTIONS]
    advice = [advise(deciding(results, ground=g, model="ispec", deploy=deploy, objection=None)) for g in grounds]
    assert len({each.why for each in advice} - {""}) == len(grounds)
    assert all(deploy in each.answer and "\n" not in each.why for each in advice)


def test_each_way_of_ageing_has_its_advice(results):
    fresh = Forward(("2020",), {"ispec": SKILL}, stale_after=None, oldest=12)
    ways = [fresh, replace(fresh, stale_after=6), replace(fresh, oldest=0), replace(fresh, fresh_is_better=True)]
    advice = [advise(replace(results, evaluation=replace(results.evaluation, forward=way))) for way in ways]
    assert len({each.retraining for each in advice} - {""}) == len(ways)


def test_folds_with_another_model_or_none_are_named(results):
    folds = {sites: replace(choice, estimand=None) for sites, choice in results.evaluation.folds.items()}
    unlike = dict.fromkeys(results.lineup, Unlike(("Elsewhere",), SKILL, flatters=True))
    advice = advise(replace(results, evaluation=replace(results.evaluation, folds=folds, unlike=unlike)))
    assert "'Elsewhere'" in advice.cautions[0]
    assert "'West'" in advice.cautions[1]
    assert SKILL.describe() in advice.accuracy


@pytest.mark.parametrize("habits", [[], ["a: b # c"]])
def test_the_study_file_keeps_names_that_look_like_yaml(tmp_path, habits):
    names = {"lab_time": "a: b # c", "age": "- {no}", "lactate": "100%s"}
    found = package.discover(clinic(900).rename(columns=names), **KEYS)
    found.habits = habits
    study = yaml.safe_load((found.save(tmp_path) / "study.yaml").read_text())
    assert (study["mutable"], set(study["features"])) == (habits, {*names.values(), "admission"})

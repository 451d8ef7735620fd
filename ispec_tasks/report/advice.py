"""The recommendation in words, for someone who knows no causal theory: what to deploy, why, and at what price."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ispec_tasks.common import Finding, Kind, Words, listed
from ispec_tasks.evaluation import (
    HELD_OUT_SITE,
    HOLDOUT,
    MEAN,
    Deploy,
    Evaluation,
    Ground,
    MetricRow,
    Objection,
    Recommendation,
)
from ispec_tasks.evaluation.lineup import FULL_PROTECTION, ISPEC, UNSTABLE
from ispec_tasks.model.model import Model
from ispec_tasks.model.verdict import Status, Verdict
from ispec_tasks.report.results import Results
from ispec_tasks.report.ward_findings import about_alerts, about_retraining, about_the_baseline
from ispec_tasks.stats import Interval, Metric

_MOST_FAULTS = 3  # in the reason; the warnings have them all
_HELD_BACK = "The gate held this model back, so do not deploy it."
_ANSWERS = {
    Deploy.STABLE: "Deploy the stable model.",
    Deploy.PARTLY_PROTECTED: "Deploy the partly protected model.",
    Deploy.ORDINARY: "Deploy the ordinary model.",
    Deploy.NONE_YET: "Deploy no model yet.",
}


@dataclass(frozen=True)
class Advice:
    deploy: Deploy
    model: str | None  # its name in the comparison
    folder: str | None  # inside the run's
    answer: str
    why: str
    accuracy: str
    assurance: str
    price: str
    would_change: list[str]
    cautions: list[str]
    protection: float | None = None
    more_protection_pays_from: float | None = None  # a shift in the habits, in their standard deviations
    baseline: str = ""
    alerts: str = ""
    retraining: str = ""
    leans_on: str = ""

    def __str__(self) -> str:
        return "\n".join([self.answer, *(f"{heading}: {text}" for heading, text in self.lines())])

    def lines(self) -> Iterator[tuple[str, str]]:
        """Each with its heading."""
        yield from self.findings()
        if self.leans_on:
            yield "Leans on", self.leans_on
        yield "What would change this", " ".join(self.would_change)
        if self.cautions:
            yield "Caution", " ".join(self.cautions)

    def findings(self) -> Iterator[tuple[str, str]]:
        yield "Why", self.why
        yield "Accuracy", self.accuracy
        if self.baseline:
            yield "Baseline", self.baseline
        if self.alerts:
            yield "Alerts", self.alerts
        if self.retraining:
            yield "Retraining", self.retraining
        yield "Assurance", self.assurance
        if self.price:
            yield "Price", self.price


def fully_protected(results: Results) -> str:
    """Its name in the comparison."""
    return FULL_PROTECTION if results.lineup and FULL_PROTECTION in results.lineup else ISPEC


def advise(results: Results) -> Advice:
    evaluation, found, lineup = results.evaluation, results.recommendation, results.lineup
    assert evaluation is not None and found is not None and lineup is not None
    name = found.model or ISPEC
    model, objections = results.fitted(name), results.decision.objections if results.decision and found.model else []
    could_protect_more = found.deploy in (Deploy.PARTLY_PROTECTED, Deploy.ORDINARY)
    pays_from = evaluation.stress.break_even(fully_protected(results), name) if could_protect_more else None
    words, is_measured = results.cohort.words, found.ground is not Ground.FAULTY_DATA
    return Advice(
        deploy=found.deploy,
        model=found.model,
        folder=found.model and results.folder_of(found.model),
        answer=_HELD_BACK if objections else _ANSWERS[found.deploy],
        why=str(objections[0]) if objections else _why(found, results, evaluation),
        accuracy=_accuracy(found, model, evaluation, words),
        assurance=_assurance(found, model),
        price=_price(found, model, evaluation, words),
        would_change=list(_would_change(found, results, model, evaluation, pays_from)),
        cautions=[*_about_the_data(results), *_about_the_folds(name, model, evaluation, words), *results.cautions],
        protection=lineup[found.model].protection_level if found.model else None,
        more_protection_pays_from=pays_from and round(pays_from, 3),
        baseline=_against_the_baseline(results, evaluation, name) if is_measured else "",
        alerts=_alerts(name, model, evaluation, words) if is_measured else "",
        retraining=_when_to_retrain(results, evaluation) if is_measured else "",
        leans_on=_leans_on(results) if found.model else "",
    )


def verdict_on(results: Results, name: str) -> Verdict:
    """For the comparison's model of that name, before any gate."""
    found, evaluation = results.recommendation, results.evaluation
    assert found is not None and evaluation is not None
    if name == found.model:
        return Verdict(Status.RECOMMENDED, _why(found, results, evaluation))
    objection = found.objections.get(name)
    is_the_advices = found.objection is not None and (name == ISPEC or objection is None)
    if is_the_advices and not (objection and objection.withholds):
        # Another model's fault is a reason not to deploy this one, and none to doubt its risks.
        assert found.objection is not None
        return Verdict(Status.NOT_RECOMMENDED, _describe_objection(found.objection, results))
    if objection is None:
        return Verdict(Status.ALTERNATIVE, f"The study's 'save' asks for it, and the run recommends '{found.model}'.")
    status = Status.WITHHELD if objection.withholds else Status.NOT_RECOMMENDED
    return Verdict(status, _describe_objection(objection, results))


def _leans_on(results: Results) -> str:
    """A leak that no test can prove is nearly always among the first few."""
    strongest = list(results.explanation.importance)[:3] if results.explanation else []
    return f"{listed(strongest)} most. Make sure that each is known when a prediction is made." if strongest else ""


def _against_the_baseline(results: Results, evaluation: Evaluation, name: str) -> str:
    if not (column := results.study.baseline):
        return ""
    cohort, protocol, share = results.cohort, evaluation.strictest_protocol, evaluation.share_with_baseline
    said = about_the_baseline(evaluation.metrics, protocol, name, cohort.kind, column, share, cohort.words.unit)
    return _placed(said, evaluation)


def _alerts(name: str, model: Model, evaluation: Evaluation, words: Words) -> str:
    return _placed(
        about_alerts(evaluation.metrics, evaluation.strictest_protocol, name, words, model.alert), evaluation
    )


def _placed(said: str, evaluation: Evaluation) -> str:
    """The table beside the advice is of sites, so figures of periods say that they are."""
    return f"{said} The figures are of later patients." if said and evaluation.forward else said


def _when_to_retrain(results: Results, evaluation: Evaluation) -> str:
    if evaluation.forward is not None:
        return about_retraining(evaluation.forward)
    return "No period has enough outcomes before it to be validated forwards." if results.cohort.is_dated else ""


def _about_the_data(results: Results) -> list[str]:
    set_aside = dict.fromkeys(finding.column for finding in results.audit.findings if finding.is_set_aside)
    if not set_aside:
        return []
    return [f"Doubtful values of {listed(set_aside, most=4)} were not used. The warnings say how to bring them back."]


def _about_the_folds(name: str, model: Model, evaluation: Evaluation, words: Words) -> Iterator[str]:
    if (unlike := evaluation.unlike.get(name)) and unlike.sites:
        yield (
            f"Without {listed(unlike.sites, most=3)}, the other {words.sites} gave a model unlike this one, and the "
            f"figure for a {words.site} left out is partly that model's. This one has {model.kind.skill.label} "
            f"{unlike.own_skill.describe()} on held-out patients of the training {words.sites}."
        )


def _why(found: Recommendation, results: Results, evaluation: Evaluation) -> str:
    if found.objection is not None:
        return _describe_objection(found.objection, results)
    habits, words = listed(results.mutable, most=3), results.cohort.words
    keeps = f"It is built to keep working where a {words.site}'s habits in {habits} differ."
    if found.deploy is Deploy.PARTLY_PROTECTED:
        protection = results.fitted(found.model or ISPEC).protection
        shares = protection.by_habit if protection else {}
        guarded = sorted((name for name in shares if round(shares[name], 2)), key=lambda name: -shares[name])
        keeps = f"It leans less than the ordinary model on {listed(guarded, most=3) or habits}."
    elif results.fitted(found.model or ISPEC).assurance.no_exact_model:
        keeps = f"No model is exactly stable to {habits}, and this one risks least where habits differ."
    gained = found.comparison.gains_at if found.comparison else ()
    lost = found.comparison.loses_at if found.comparison else ()
    return {
        Ground.NOTHING_MUTABLE: "The study has no habit to protect against, so there is no other model.",
        Ground.NO_REASON: _why_no_protection(results, habits),
        Ground.COSTS: (
            f"Protecting more against {habits} {_cost_of_the_study(results, evaluation)} {words.at} {words.sites} "
            "that the model had not seen, and none of them differs enough to repay that."
        ),
        Ground.UNLIKE_ITS_FOLDS: (
            f"The study's own model does worse than the models that stood in for it {words.at} the {words.sites} left "
            "out, so their figures cannot vouch for it. This one is protected less, and its figures do describe it."
        ),
        Ground.SAME_MODEL: f"It is also the ordinary model: no feature had to be given up to be stable to {habits}.",
        Ground.GAINS: (
            f"{keeps} Tested on {words.sites} that it had not seen, the ordinary model, which uses every feature, "
            f"did worse {f'at {listed(gained, most=3)}' if gained else 'on average'}"
            f"{f', though better at {listed(lost, most=3)}' if lost else ''}."
        ),
        Ground.PROTECTS: (
            f"{keeps} These {words.sites} show no gain from that, but the ordinary model, which uses every feature, "
            "did worse when we simulated one with the habits reversed."
        ),
        Ground.PRECAUTION: f"{keeps} That is a precaution: these data do not show that the ordinary model would fail.",
    }[found.ground]


def _why_no_protection(results: Results, habits: str) -> str:
    if results.study.protection != "auto":
        return "The study asks for no protection."
    sites = results.cohort.words.sites
    if results.cohort.n_judged_sites < 2:
        return f"These {sites} are too few or too small to show whether they differ in {habits}."
    return f"These {sites} give no reason to guard against {habits}: no difference in that is shown to do harm."


def _describe_objection(objection: Objection, results: Results) -> str:
    habits, words = listed(results.mutable, most=3), results.cohort.words
    return {
        Ground.FAULTY_DATA: " ".join(_describe_faults(objection.faults)),
        Ground.WORSE_THAN_CHANCE: " ".join(map(_describe_failure, objection.failures[:_MOST_FAULTS])),
        Ground.NO_SKILL: f"These data do not show that it tells the patients of a {words.site} apart well enough.",
        Ground.ONLY_HABITS_PREDICT: (
            f"What predicts the outcome here depends on {habits}. The ordinary model may fail where that differs, and "
            "the protected one is not shown to be good enough without it."
        ),
        Ground.FAILS_LATER: "Trained on earlier patients, it did not tell later ones apart well enough.",
        Ground.BEHIND_THE_BASELINE: f"The score in use today, '{results.study.baseline}', does better.",
        Ground.REFUTED: f"The training {words.sites} show that a change in {habits} would reach the model.",
    }[objection.ground]


def _describe_faults(faults: Sequence[Finding]) -> Iterator[str]:
    if leaks := [finding.column for finding in faults if finding.kind is Kind.LEAK]:
        seem = "seems" if len(leaks) == 1 else "seem"
        yield f"The model uses {listed(leaks, most=30)}, which {seem} to give the outcome away."
    others = [finding for finding in faults if finding.kind is not Kind.LEAK]
    yield from (finding.cause for finding in others[:_MOST_FAULTS])


def _describe_failure(row: MetricRow) -> str:
    when = "when that site is left out" if row.protocol == HELD_OUT_SITE else "in held-out patients"
    figure = f"{Metric(row.metric).label} {row.describe()}"
    return f"It ranks the patients of '{row.test_site}' worse than chance: {figure} {when}."


def _cost_of_the_study(results: Results, evaluation: Evaluation) -> str:
    metric = results.cohort.kind.headline
    return f"cost {abs(evaluation.metrics.get(HELD_OUT_SITE, ISPEC, MEAN, metric.difference).value):.3f} {metric.label}"


def _accuracy(found: Recommendation, model: Model, evaluation: Evaluation, words: Words) -> str:
    name = found.model or ISPEC
    skill, is_away = evaluation.skills.get(name), evaluation.calibration_protocol == HELD_OUT_SITE
    if found.ground is Ground.FAULTY_DATA:
        return "No figure of this run can be trusted until that is mended."
    if (unlike := evaluation.unlike.get(name)) and unlike.flatters:
        skill, is_away = unlike.own_skill, False
    if not isinstance(skill, Interval):
        return "Too few patients could be held out to measure it."
    where = f"on held-out patients of the training {words.sites}"
    if is_away:
        where = f"{words.at} a {words.site} left out of training"
    later = evaluation.forward.skills.get(name) if evaluation.forward else None
    if not isinstance(later, Interval):
        return f"{model.kind.skill.label} {skill.describe()} {where}."
    label = model.kind.skill.label
    return f"{label} {later.describe()} in patients later than those that trained it, and {skill.value:.3f} {where}."


def _assurance(found: Recommendation, model: Model) -> str:
    if found.deploy is Deploy.ORDINARY:
        return "None: the ordinary model claims no stability."
    said, protection = f"{model.assurance.level}. {model.assurance.meaning}", model.protection
    if protection is None or not protection.is_partial:
        return said
    limit = (
        f", and it withstands a shift of {protection.withstands:.2f} standard deviations"
        if protection.withstands
        else ""
    )
    return f"{said} Its protection is {protection.level:.2f} of 1{limit}."


def _price(found: Recommendation, model: Model, evaluation: Evaluation, words: Words) -> str:
    if not model.estimand.mutable or found.ground in (Ground.SAME_MODEL, Ground.FAULTY_DATA):
        return "None." if found.ground is Ground.SAME_MODEL else ""
    metric, name = model.kind.headline, found.model or ISPEC
    places = {HOLDOUT: f"{words.at} the training {words.sites}", HELD_OUT_SITE: f"{words.at} one left out"}
    figures = {
        where: evaluation.metrics.get(own, name, MEAN, metric.difference).figure for own, where in places.items()
    }
    parts = [f"{own.describe('+z.3f')} {where}" for where, own in figures.items() if isinstance(own, Interval)]
    return (
        f"Against the ordinary model, protection changes {metric.label} by {', and by '.join(parts)}." if parts else ""
    )


def _would_change(
    found: Recommendation, results: Results, model: Model, evaluation: Evaluation, pays_from: float | None
) -> Iterator[str]:
    words = results.cohort.words
    if found.ground is Ground.FAULTY_DATA:
        yield "Mend the data as the warnings say, and run again."
        return
    if found.ground is Ground.WORSE_THAN_CHANCE:
        yield (
            "Check how the outcome and the inputs are coded there. If an input means something else there, name it in "
            "'mutable' or leave it out. If the model is not meant for that site, leave the site's rows out."
        )
    undeclared = [own.variable for own in results.likely_habits if own.differs and own.variable not in results.mutable]
    if undeclared:
        yield (
            f"The {words.sites} also differ harmfully in {listed(undeclared)}. If that is a habit, add it to 'mutable'."
        )
    if found.ground is Ground.WORSE_THAN_CHANCE:
        return
    if found.ground in (Ground.NO_SKILL, Ground.ONLY_HABITS_PREDICT, Ground.BEHIND_THE_BASELINE):
        yield "More patients, or features that say more about the outcome and are not habits."
    elif found.ground is Ground.FAILS_LATER:
        yield "Find what changed in the periods where it fails, and train on those since."
    elif found.ground is Ground.REFUTED:
        yield from model.assurance.to_raise or ["A validation where it is to be used."]
    elif found.ground is Ground.NOTHING_MUTABLE:
        yield (
            f"A habit that differs {words.at} the next {words.site}, such as when tests are ordered. "
            "Name it in 'mutable'."
        )
    elif found.deploy is not Deploy.STABLE:
        yield from _when_more_pays(results, evaluation, pays_from)
    elif found.ground is not Ground.SAME_MODEL:
        if threshold := evaluation.stress.break_even(found.model or ISPEC, UNSTABLE):
            yield f"The protection pays {_from_a_shift_of(threshold, evaluation, words)}"
        yield (
            f"If the model will stay {words.at} {words.sites} whose habits you know to be like those of most training "
            f"patients, use the ordinary one (--save {UNSTABLE})."
        )
    if found.deploy is not Deploy.NONE_YET:
        yield f"A poor result from 'ispec evaluate' {words.at} the new {words.site} overrules this advice."


def _when_more_pays(results: Results, evaluation: Evaluation, pays_from: float | None) -> Iterator[str]:
    stress, how, words = evaluation.stress, f"(--save {FULL_PROTECTION})", results.cohort.words
    if fully_protected(results) not in stress.skills:
        yield f"A {words.site} whose habits lie far outside those seen here: full protection is then the safer {how}."
    elif pays_from is None:
        yield "Full protection would not pay even if the habits were reversed."
    elif pays_from == 0:
        yield f"Full protection {how} did no worse in a simulation, with any shift or none."
    else:
        pays = f"Full protection {how} pays {_from_a_shift_of(pays_from, evaluation, words)}"
        if max(stress.site_shifts.values(), default=0.0) > pays_from:
            pays += f" That is in a simulation, which the results {words.at} the {words.sites} left out do not confirm."
        yield pays


def _from_a_shift_of(shift: float, evaluation: Evaluation, words: Words) -> str:
    stress = evaluation.stress
    scale = [f"a reversal is {stress.reversal:.2f}"]
    if stress.site_shifts:
        farthest = max(stress.site_shifts, key=stress.site_shifts.__getitem__)
        scale.append(f"the farthest of these {words.sites}, '{farthest}', is at {stress.site_shifts[farthest]:z.2f}")
    return f"once the habits' tie to the outcome weakens by {shift:.2f} standard deviations ({', and '.join(scale)})."

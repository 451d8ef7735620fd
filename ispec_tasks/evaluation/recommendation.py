"""Which model to deploy, from the whole range between the ordinary one and full protection. Or none yet.

The choice is made for a hospital that took no part in training. It starts from the protection that the study asks
for. It gives some up when that is shown to cost accuracy at the sites left out, and none of them repays the cost.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto

from ispec_tasks.common import Finding, Kind, min_patients
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.comparison import (
    NEGLIGIBLE,
    Comparison,
    Standing,
    compare_with_ordinary,
    stand_against_baseline,
)
from ispec_tasks.evaluation.groups import Group, sites_of
from ispec_tasks.evaluation.lineup import AUTO_PROTECTION, FULL_PROTECTION, ISPEC, UNSTABLE, Lineup
from ispec_tasks.evaluation.protocols import Evaluation
from ispec_tasks.evaluation.table import FORWARD, HELD_OUT_SITE, MEAN, MetricRow, MetricTable
from ispec_tasks.fitting import AUTOMATIC_NAMES
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.model import SITES_TO_GENERALISE, Assurance, Model, harmful_to
from ispec_tasks.stats import Answer, Metric, OutcomeKind, Undefined, above
from ispec_tasks.study import GateSettings

_SHARED_FOLDS = 5  # a chance pattern helps in all the folds, since they share rows, so ask for 99% and not 95%
_FIRM_PROOF = 50
_NOTABLE_GAIN = 0.005  # in AUROC or R², under a simulated reversal
_PER_COEFFICIENT = 10  # the traditional rule; it is a floor, and says nothing of enough [Riley 2020]
_TO_MEASURE = 100  # with fewer, an AUROC is known only to within about 0.06 [Collins 2016]


class Deploy(StrEnum):
    STABLE = "stable"
    PARTLY_PROTECTED = "partly protected"
    ORDINARY = "ordinary"
    NONE_YET = "none yet"


class Ground(Enum):
    FAULTY_DATA = auto()  # a harmful finding concerns something that the model or its judgement uses
    WORSE_THAN_CHANCE = auto()  # at some site
    NO_SKILL = auto()  # the model in question is not shown to be good enough
    ONLY_HABITS_PREDICT = auto()  # the ordinary one is, but not the protected one
    FAILS_LATER = auto()  # trained on earlier periods, it is shown not to be good enough in later ones
    BEHIND_THE_BASELINE = auto()
    REFUTED = auto()
    NOTHING_MUTABLE = auto()
    NO_REASON = auto()  # the study's own protection came to 0
    COSTS = auto()  # the study's protection costs more than any site repays
    UNLIKE_ITS_FOLDS = auto()  # the study's model is worse than those that were measured in its place
    SAME_MODEL = auto()
    GAINS = auto()
    PROTECTS = auto()  # when the habits are reversed in a simulation
    PRECAUTION = auto()


@dataclass(frozen=True)
class Objection:
    """Why a model of the comparison may not be deployed."""

    ground: Ground
    faults: tuple[Finding, ...] = ()
    failures: tuple[MetricRow, ...] = ()  # the figures of the sites at which it is worse than chance

    @property
    def withholds(self) -> bool:
        return self.ground in (Ground.FAULTY_DATA, Ground.WORSE_THAN_CHANCE)


@dataclass(frozen=True)
class Recommendation:
    ground: Ground
    comparison: Comparison | None  # of the recommended model, or else the study's, with the ordinary one
    model: str | None = None  # its name in the comparison
    deploy: Deploy = Deploy.NONE_YET
    objection: Objection | None = None  # why there is none
    objections: Mapping[str, Objection] = field(default_factory=dict)  # to each model of the comparison that has one


def recommend(
    model: Model, lineup: Lineup, evaluation: Evaluation, gate: GateSettings, findings: Sequence[Finding] = ()
) -> Recommendation:
    """`model` is the study's own, and `findings` are those about its data."""
    measured = [name for name, choice in lineup.items() if choice.estimand]
    found = {name: _objection_to(name, model, lineup, evaluation, gate, findings) for name in measured}
    objections = {name: objection for name, objection in found.items() if objection}
    names = [name for name in (FULL_PROTECTION, ISPEC, AUTO_PROTECTION) if name in measured]
    comparisons = {name: compare_with_ordinary(evaluation.metrics, model.kind.headline, name) for name in names}
    name = _choose(lineup, evaluation, comparisons, model.kind.headline)
    if name in objections and objections[name].withholds:
        # More protection may be just what keeps a faulty habit, or a site that reverses one, from doing harm.
        safer = (other for other in reversed(names) if lineup[other].protection_level > lineup[name].protection_level)
        name = next((other for other in safer if other not in objections), name)
    comparison = comparisons.get(name, comparisons[ISPEC])
    objection = objections.get(name) or _refutation(model.record.assurance)
    if objection is not None:
        return Recommendation(objection.ground, comparison, objection=objection, objections=objections)
    protection = lineup[name].protection_level
    deploy = Deploy.STABLE if protection == 1 else Deploy.PARTLY_PROTECTED if protection else Deploy.ORDINARY
    ground = _ground(name, lineup, evaluation, comparison)
    return Recommendation(ground, comparison, name, deploy, objections=objections)


def _objection_to(
    name: str, model: Model, lineup: Lineup, evaluation: Evaluation, gate: GateSettings, findings: Sequence[Finding]
) -> Objection | None:
    """The gravest one. `model` is the study's own, which shares its outcome and its features with all the others."""
    estimand, kind, floor = lineup[name].estimand, model.kind, gate.floor_for(model.kind.skill)
    assert estimand is not None

    def is_useful(candidate: str) -> bool:
        skill = evaluation.skills.get(candidate, Undefined("not measured"))
        beats_chance = above(skill, min(floor, kind.chance), among=_SHARED_FOLDS) is Answer.PASS
        return beats_chance and above(skill, floor) is not Answer.FAIL

    if faults := _faults_in_use(findings, estimand, model, is_fully_protected=lineup[name].protection_level == 1):
        return Objection(Ground.FAULTY_DATA, faults=faults)
    # A model without skill is not deployed anyway, and is near chance at every site. Only firm proof withholds it.
    if failures := _worse_than_chance(evaluation.metrics, name, kind, rarer=1 if is_useful(name) else _FIRM_PROOF):
        return Objection(Ground.WORSE_THAN_CHANCE, failures=failures)
    if refutation := _refutation(lineup[name].assurance):
        return refutation
    if not is_useful(name):
        only_habits = estimand.mutable and is_useful(UNSTABLE)
        return Objection(Ground.ONLY_HABITS_PREDICT if only_habits else Ground.NO_SKILL)
    if _fails_later(evaluation, name, kind, floor):
        return Objection(Ground.FAILS_LATER)
    if stand_against_baseline(evaluation.metrics, evaluation.strictest_protocol, name, kind) is Standing.WORSE:
        return Objection(Ground.BEHIND_THE_BASELINE)
    return None


def _refutation(assurance: Assurance) -> Objection | None:
    return Objection(Ground.REFUTED) if assurance.level == "refuted" and not assurance.no_exact_model else None


def _fails_later(evaluation: Evaluation, name: str, kind: OutcomeKind, floor: float) -> bool:
    """Over all later periods. Or it was worse than chance in one, and the latest does not show that to be over."""
    if evaluation.forward is None or name not in evaluation.forward.skills:
        return False
    if above(evaluation.forward.skills[name], floor) is Answer.FAIL:
        return True
    periods = evaluation.metrics.periods(FORWARD)
    figures = [evaluation.metrics.get(FORWARD, name, MEAN, kind.direction, period).figure for period in periods]
    has_failed = any(above(figure, kind.chance, among=len(periods)) is Answer.FAIL for figure in figures)
    return has_failed and above(figures[-1], floor if kind.has_classes else kind.chance) is not Answer.PASS


def _worse_than_chance(metrics: MetricTable, name: str, kind: OutcomeKind, *, rarer: int) -> tuple[MetricRow, ...]:
    """The sites at which it is shown to rank the patients backwards, with false alarms `rarer` than usual.

    A site that is left out is scored by a model that never saw it. If the model that did see it is shown to rank its
    held-out patients rightly, it has learned what the other could not.
    """
    metric, chance = kind.direction, kind.chance
    sites = list(dict.fromkeys([*metrics.sites(metrics.at_home), *metrics.sites(HELD_OUT_SITE)]))
    failures, among = [], rarer * len(sites)
    for site in sites:
        at_home, left_out = (metrics.get(protocol, name, site, metric) for protocol in (metrics.at_home, HELD_OUT_SITE))
        failed = [row for row in (left_out, at_home) if above(row.figure, chance, among=among) is Answer.FAIL]
        if failed and above(at_home.figure, chance) is not Answer.PASS:
            failures.append(failed[0])
    return tuple(failures)


def _choose(lineup: Lineup, evaluation: Evaluation, comparisons: dict[str, Comparison | None], metric: Metric) -> str:
    """Full protection if it is shown to pay, and otherwise the most that is sound, up to the study's own."""

    def is_sound(name: str) -> bool:
        found, unlike = comparisons[name], evaluation.unlike.get(name)
        costs = found is not None and found.on_average is Standing.WORSE and not found.is_repaid
        if name == ISPEC and AUTO_PROTECTION in comparisons:
            # All the sites together may show a shift that calls for it, though those of each fold do not.
            costs &= lineup[AUTO_PROTECTION].protection_level < lineup[ISPEC].protection_level
        return not lineup[name].protection_level or not (costs or (unlike and unlike.flatters))

    full, asked = comparisons.get(FULL_PROTECTION), comparisons[ISPEC]
    if full and asked and full.on_average is Standing.BETTER:
        leads = full.mean_gain > asked.mean_gain + NEGLIGIBLE[metric]
        if leads and is_sound(FULL_PROTECTION):
            return FULL_PROTECTION
    no_more = [name for name in comparisons if name != FULL_PROTECTION]
    no_more = [name for name in no_more if lineup[name].protection_level <= lineup[ISPEC].protection_level]
    return next(filter(is_sound, no_more), UNSTABLE)


def _ground(name: str, lineup: Lineup, evaluation: Evaluation, comparison: Comparison | None) -> Ground:
    stress, estimand, ordinary = evaluation.stress, lineup[name].estimand, lineup[UNSTABLE].estimand
    if not lineup[ISPEC].mutable:
        return Ground.NOTHING_MUTABLE
    if name in (AUTO_PROTECTION, UNSTABLE):
        unlike = evaluation.unlike.get(ISPEC)
        return Ground.UNLIKE_ITS_FOLDS if unlike and unlike.flatters else Ground.COSTS
    if not lineup[name].protection_level:
        return Ground.NO_REASON
    if estimand and ordinary and estimand.is_conditional and set(estimand.inputs) == set(ordinary.inputs):
        return Ground.SAME_MODEL
    if comparison is not None and (comparison.on_average is Standing.BETTER or comparison.gains_at):
        return Ground.GAINS
    if name in stress.skills:
        reversed_lead = stress.skill_at(name, stress.reversal) - stress.skill_at(UNSTABLE, stress.reversal)
        return Ground.PROTECTS if reversed_lead > _NOTABLE_GAIN else Ground.PRECAUTION
    return Ground.PRECAUTION


def _faults_in_use(
    findings: Sequence[Finding], estimand: Estimand, model: Model, *, is_fully_protected: bool
) -> tuple[Finding, ...]:
    """The findings that harm this estimand. A fully protected model leans on no habit, however much that leaks."""
    spelt_out = estimand.spelt_out(model.families)
    guarded = spelt_out.mutable if is_fully_protected else frozenset()
    harmful = harmful_to(model, spelt_out.inputs, findings)
    return tuple(finding for finding in harmful if finding.kind is not Kind.LEAK or finding.column not in guarded)


def too_few_outcomes(model: Model, cohort: Cohort) -> Iterator[str]:
    """Cautions that there are too few outcomes for the model, or for what is said about it."""
    n_scarce, width = Group.whole(cohort).n_scarce, sum(variable.width for variable in model.variables)
    number = f"{n_scarce:,}" if n_scarce >= min_patients() else f"fewer than {min_patients()}"
    counted = f"{number} patients {cohort.kind.words.scarce}"
    if n_scarce < _PER_COEFFICIENT * width:
        remedy = "" if model.learner_name in AUTOMATIC_NAMES else ", or 'learner.name: auto', which is penalised"
        yield (
            f"Too few outcomes for the features: {counted}, and a model of {width:,} coefficients needs at least "
            f"{_PER_COEFFICIENT * width:,}. Use more patients or fewer features{remedy}."
        )
    if n_scarce < _TO_MEASURE:
        yield f"Too few outcomes for the claims: {counted}, and measuring a model takes at least {_TO_MEASURE}."
    n_sites = sum(site.can_be_judged for site in sites_of(cohort))
    words = cohort.words
    remedy = f"so validate the model {words.at} each new one"
    if not n_sites:
        yield f"No {words.site} has enough outcomes to be judged by itself, {remedy}."
    elif n_sites < SITES_TO_GENERALISE:
        judged = f"{n_sites} {words.site if n_sites == 1 else words.sites}"
        yield f"There are enough outcomes to judge {judged}. That is too few to show how {words.sites} vary, {remedy}."

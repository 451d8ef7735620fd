"""Which model to deploy, from the whole range between the ordinary one and full protection. Or none yet.

The choice is made for a hospital that took no part in training. It starts from the protection that the study asks
for. It gives some up when that is shown to cost accuracy at the sites left out, and none of them repays the cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from ispec_tasks.cohort.features.families import Families
from ispec_tasks.common.findings import Finding, Kind
from ispec_tasks.decisions.comparison import Comparison, Standing, compare_with_ordinary, stand_against_baseline
from ispec_tasks.evaluation.lineup import AUTO_PROTECTION, FULL_PROTECTION, ISPEC, UNSTABLE, Lineup
from ispec_tasks.evaluation.protocols import Evaluation
from ispec_tasks.identification.estimand import Estimand
from ispec_tasks.model.model import Model
from ispec_tasks.statistics.decisions import Answer, above, clears
from ispec_tasks.statistics.intervals import Undefined
from ispec_tasks.study.schema import GateSettings

_NOTABLE_GAIN = 0.005  # in AUROC or R², under a simulated reversal


class Deploy(StrEnum):
    STABLE = "stable"
    PARTLY_PROTECTED = "partly protected"
    ORDINARY = "ordinary"
    NONE_YET = "none yet"


class Ground(Enum):
    FAULTY_DATA = auto()  # a likely leak or copied rows are in use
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
class Recommendation:
    ground: Ground
    comparison: Comparison | None  # of the recommended model, or else the study's, with the ordinary one
    model: str | None = None  # its name in the comparison
    deploy: Deploy = Deploy.NONE_YET
    faults: tuple[Finding, ...] = ()


def recommend(
    model: Model, lineup: Lineup, evaluation: Evaluation, gate: GateSettings, findings: Sequence[Finding] = ()
) -> Recommendation:
    """`model` is the study's own, and `findings` are those about its data."""
    names = [name for name in (FULL_PROTECTION, ISPEC, AUTO_PROTECTION) if lineup.estimands.get(name)]
    comparisons = {name: compare_with_ordinary(evaluation.metrics, model.kind.headline, name) for name in names}
    name = _choose(lineup, evaluation, comparisons)
    comparison, estimand = comparisons.get(name, comparisons[ISPEC]), lineup.estimands[name]
    assert estimand is not None
    floor = gate.floor_for(model.kind.skill)

    def is_useful(own: str) -> bool:
        skill = evaluation.skills.get(own, Undefined("not measured"))
        return clears(skill, wanted=floor, needed=min(floor, model.kind.chance)) is Answer.PASS

    if faults := _faults_in_use(findings, estimand, model.families):
        return Recommendation(Ground.FAULTY_DATA, comparison, faults=faults)
    if model.assurance.level == "refuted" and not model.assurance.no_exact_model:
        return Recommendation(Ground.REFUTED, comparison)
    if not is_useful(name):
        only_habits = estimand.mutable and is_useful(UNSTABLE)
        return Recommendation(Ground.ONLY_HABITS_PREDICT if only_habits else Ground.NO_SKILL, comparison)
    later = evaluation.forward.skills.get(name) if evaluation.forward else None
    if later is not None and above(later, floor) is Answer.FAIL:
        return Recommendation(Ground.FAILS_LATER, comparison)
    if stand_against_baseline(evaluation.metrics, evaluation.strictest_protocol, name, model.kind) is Standing.WORSE:
        return Recommendation(Ground.BEHIND_THE_BASELINE, comparison)
    protection = lineup.protection_of(name)
    deploy = Deploy.STABLE if protection == 1 else Deploy.PARTLY_PROTECTED if protection else Deploy.ORDINARY
    return Recommendation(_ground(name, lineup, evaluation, comparison), comparison, name, deploy)


def _choose(lineup: Lineup, evaluation: Evaluation, comparisons: dict[str, Comparison | None]) -> str:
    def is_sound(name: str) -> bool:
        found, unlike = comparisons[name], evaluation.unlike.get(name)
        costs = found is not None and found.on_average is Standing.WORSE and not found.is_repaid
        if name == ISPEC and AUTO_PROTECTION in comparisons:
            # All the sites together may show a shift that calls for it, though those of each fold do not.
            costs &= lineup.protection_of(AUTO_PROTECTION) < lineup.protection_of(ISPEC)
        return not lineup.protection_of(name) or not (costs or (unlike and unlike.flatters))

    full, own = comparisons.get(FULL_PROTECTION), comparisons[ISPEC]
    if full and own and full.on_average is Standing.BETTER and full.leads(own) and is_sound(FULL_PROTECTION):
        return FULL_PROTECTION
    no_more = [name for name in comparisons if name != FULL_PROTECTION]
    no_more = [name for name in no_more if lineup.protection_of(name) <= lineup.protection_of(ISPEC)]
    return next(filter(is_sound, no_more), UNSTABLE)


def _ground(name: str, lineup: Lineup, evaluation: Evaluation, comparison: Comparison | None) -> Ground:
    stress, estimand, ordinary = evaluation.stress, lineup.estimands[name], lineup.estimands[UNSTABLE]
    if not lineup.selection.spec.mutable:
        return Ground.NOTHING_MUTABLE
    if name in (AUTO_PROTECTION, UNSTABLE):
        unlike = evaluation.unlike.get(ISPEC)
        return Ground.UNLIKE_ITS_FOLDS if unlike and unlike.flatters else Ground.COSTS
    if not lineup.protection_of(name):
        return Ground.NO_REASON
    if estimand and ordinary and estimand.is_conditional and set(estimand.inputs) == set(ordinary.inputs):
        return Ground.SAME_MODEL
    if comparison is not None and (comparison.on_average is Standing.BETTER or comparison.gains_at):
        return Ground.GAINS
    if name in stress.skills:
        reversed_lead = stress.skill_at(name, stress.reversal) - stress.skill_at(UNSTABLE, stress.reversal)
        return Ground.PROTECTS if reversed_lead > _NOTABLE_GAIN else Ground.PRECAUTION
    return Ground.PRECAUTION


def _faults_in_use(findings: Sequence[Finding], estimand: Estimand, families: Families) -> tuple[Finding, ...]:
    inputs = estimand.spelt_out(families).inputs
    return tuple(own for own in findings if own.kind is Kind.COPIES or (own.kind is Kind.LEAK and own.column in inputs))

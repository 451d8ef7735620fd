"""Which model to deploy: the stable one, the ordinary one, or none yet.

The choice is made for a hospital that took no part in training. The user has said that the habits may differ there,
so stability is given up only when it is shown to cost accuracy and nothing shows that it protects.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from ispec_tasks.common.decisions import Answer, above, clears
from ispec_tasks.common.intervals import Undefined
from ispec_tasks.estimation.model import Model
from ispec_tasks.evaluation.comparison import Comparison, Standing, compare_with_ordinary
from ispec_tasks.evaluation.lineup import ISPEC, UNSTABLE, Lineup
from ispec_tasks.evaluation.protocols import Evaluation
from ispec_tasks.study.schema import GateSettings

__all__ = ["Deploy", "Ground", "Recommendation", "recommend"]


class Deploy(StrEnum):
    STABLE = "stable"
    ORDINARY = "ordinary"
    NONE_YET = "none yet"


class Ground(Enum):
    NO_SKILL = auto()  # the model in question is not shown to be good enough
    ONLY_HABITS_PREDICT = auto()  # the ordinary one is, but not the stable one
    REFUTED = auto()
    NOTHING_MUTABLE = auto()
    COSTS_AND_DOES_NOT_PROTECT = auto()
    SAME_MODEL = auto()
    GAINS = auto()
    PROTECTS = auto()  # when the habits are reversed in a simulation
    PRECAUTION = auto()


_DEPLOY = {
    Ground.NO_SKILL: Deploy.NONE_YET,
    Ground.ONLY_HABITS_PREDICT: Deploy.NONE_YET,
    Ground.REFUTED: Deploy.NONE_YET,
    Ground.NOTHING_MUTABLE: Deploy.ORDINARY,
    Ground.COSTS_AND_DOES_NOT_PROTECT: Deploy.ORDINARY,
}


@dataclass(frozen=True)
class Recommendation:
    ground: Ground
    comparison: Comparison | None

    @property
    def deploy(self) -> Deploy:
        return _DEPLOY.get(self.ground, Deploy.STABLE)

    @property
    def model(self) -> str | None:
        """Its name in the comparison. With nothing mutable, the search itself gives the ordinary model."""
        if self.deploy is Deploy.NONE_YET:
            return None
        return UNSTABLE if self.ground is Ground.COSTS_AND_DOES_NOT_PROTECT else ISPEC


def recommend(model: Model, lineup: Lineup, evaluation: Evaluation, gate: GateSettings) -> Recommendation:
    comparison = compare_with_ordinary(evaluation.metrics, model.kind.headline)
    floor = gate.floor_for(model.kind.skill)

    def is_useful(name: str) -> bool:
        skill = evaluation.skills.get(name, Undefined("not measured"))
        return clears(skill, wanted=floor, needed=min(floor, model.kind.chance)) is Answer.PASS

    under_stress = evaluation.stress.gains.get(ISPEC)
    gains = comparison is not None and (comparison.on_average is Standing.BETTER or bool(comparison.gains_at))
    costs = comparison is not None and comparison.on_average is Standing.WORSE
    stable, ordinary = lineup.estimands[ISPEC], lineup.estimands[UNSTABLE]
    if not model.estimand.mutable:
        ground = Ground.NOTHING_MUTABLE if is_useful(ISPEC) else Ground.NO_SKILL
    elif model.assurance.level == "refuted" and not model.assurance.no_exact_model:
        ground = Ground.REFUTED
    elif not is_useful(ISPEC):
        ground = Ground.ONLY_HABITS_PREDICT if is_useful(UNSTABLE) else Ground.NO_SKILL
    elif stable and ordinary and stable.is_conditional and set(stable.inputs) == set(ordinary.inputs):
        ground = Ground.SAME_MODEL
    elif gains:
        ground = Ground.GAINS
    elif under_stress and above(under_stress, 0) is Answer.PASS:
        ground = Ground.PROTECTS
    elif costs and under_stress and under_stress.value <= 0:
        ground = Ground.COSTS_AND_DOES_NOT_PROTECT
    else:
        ground = Ground.PRECAUTION
    return Recommendation(ground, comparison)

"""The core of all training. `fit`, a study and each held-out fold come here, and every model is finished here."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ispec_tasks.common import InputError, ParallelMap, in_sequence, require_known
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.loading import Prepared, unused_at
from ispec_tasks.graph.discovery import Shift
from ispec_tasks.graph.identification import Estimand, as_nodes, declare_spec, identify, keep_given_features
from ispec_tasks.model.assurance import FOR_COMPARISON
from ispec_tasks.model.describing.record import RankedFormula, TrainingRecord, as_plain_data
from ispec_tasks.model.model import Label, Model
from ispec_tasks.stability.basis import basis_of
from ispec_tasks.stability.selection import Selection, StabilityStage
from ispec_tasks.training.recipe import Recipe
from ispec_tasks.training.training import Choice, Graph, Training, learn_graph

_CANDIDATES_KEPT = 20  # the best; a search can try a thousand


@dataclass(frozen=True, repr=False)
class Origin:
    """Where a model's rows and settings came from."""

    prepared: Prepared
    parameters: Mapping[str, Any]  # of the estimator that would train it again
    classes: tuple[Label, ...] = (0, 1)
    fitted_columns: tuple[str, ...] = ()
    shifts: Sequence[Shift] = ()
    simulated: bool = False


class Trainer:
    """One cohort, its graph and its stability stage. Whatever several of its models share is computed once."""

    def __init__(
        self, cohort: Cohort, recipe: Recipe, graph: Graph | None = None, parallel: ParallelMap = in_sequence
    ) -> None:
        self.cohort, self.recipe = cohort, recipe
        self.graph = graph or learn_graph(cohort, recipe)
        self.training = Training(cohort, recipe)
        self.stage = StabilityStage(self.training, self.graph, parallel)

    def select(self, *, advised: bool = True) -> Selection:
        """The model that the recipe asks for."""
        return self.stage.select(self.recipe.mutable, self.recipe.protection, advised=advised)

    def identify(self, given: Iterable[str]) -> Estimand:
        """The graph's formula in these features, in place of a search."""
        if self.recipe.protection != "full":
            raise InputError("'given' asks for an exact formula, which is fully protected. Leave 'protection' out.")
        names, pag, target = as_nodes(given), self.graph.pag, self.cohort.target
        require_known(sorted(names), self.cohort.features, where="given", what="feature")
        mutable = declare_spec(pag, target, self.recipe.mutable).mutable
        names -= self.graph.findings.screening.unusable(target, mutable).keys()
        return keep_given_features(identify(pag, target, mutable, names), pag)

    def finish(self, estimand: Estimand, choice: Choice | None, origin: Origin) -> Model:
        """Fit it, and give it all that it must carry. `choice` is how it was chosen, if it was."""
        selection = choice if isinstance(choice, Selection) else None
        model = replace(
            self.training.model(self.graph.pag, estimand, selection.guard if selection else None),
            assurance=selection.assurance if selection else FOR_COMPARISON,
            protection=selection.protection if selection else None,
            columns=origin.prepared.columns,
            classes=origin.classes,
            fitted_columns=origin.fitted_columns,
            shifts={shift.variable: shift.effect for shift in origin.shifts},
            shift_bounds={shift.variable: shift.bounds for shift in origin.shifts},
            simulated=origin.simulated,
            unused_at=unused_at(origin.prepared),
        )
        candidates = [own for own in choice.result.candidates if math.isfinite(own.loss)] if choice else []
        record = TrainingRecord(
            parameters={name: as_plain_data(value) for name, value in origin.parameters.items()},
            reach=dict(sorted(selection.chances.items())) if selection else {},
            left_out=dict(choice.result.left_out) if choice else {},
            candidates=tuple(RankedFormula(own.estimand.to_dict(), own.loss) for own in candidates[:_CANDIDATES_KEPT]),
            basis=basis_of(self.graph.pag, estimand, selection.claims) if selection and estimand.mutable else None,
            findings=tuple(finding.to_dict() for finding in origin.prepared.findings),
            is_weighted=self.cohort.weights is not None
            and not self.cohort.is_censored
            and bool(np.ptp(self.cohort.weights)),
            notes=(*model.pag.notes, *(selection.notes if selection else ()), *cautions_about(model, choice)),
        )
        return replace(model, record=record)


def cautions_about(model: Model, choice: Choice | None) -> list[str]:
    """What whoever trains it must be told."""
    cautions = []
    if choice and choice.advice and choice.spec.mutable:
        cautions.append(str(choice.advice))
    if choice and choice.result.stopped_at_budget:
        cautions.append("The search stopped at its budget. A better stable model may exist.")
    cautions += model.notes
    if (assurance := model.assurance).level == "refuted":
        cautions.append(" ".join([str(assurance), *assurance.evidence, *assurance.to_raise]))
    return cautions

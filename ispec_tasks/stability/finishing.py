"""From a choice to the finished model, with all that it must carry."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ispec_tasks.data.cohort import members_of, nodes_of
from ispec_tasks.data.loading import Prepared, unused_at
from ispec_tasks.data.quality import Likeness, profile_columns
from ispec_tasks.graph import PAG
from ispec_tasks.graph.discovery import Shift
from ispec_tasks.model.describing.card import Card, usual_ranges
from ispec_tasks.model.describing.record import RankedFormula, TrainingRecord, as_plain_data
from ispec_tasks.model.describing.training_summary import TrainingSummary
from ispec_tasks.model.model import Label, Model
from ispec_tasks.stability.basis import basis_of
from ispec_tasks.stability.choice import Choice
from ispec_tasks.stability.trainer import Trainer

_CANDIDATES_KEPT = 20  # the best; a search can try a thousand


@dataclass(frozen=True, repr=False)
class Origin:
    """Where a model's rows and settings came from."""

    prepared: Prepared
    parameters: Mapping[str, Any]  # of the estimator that would train it again
    classes: tuple[Label, ...] = (0, 1)
    fitted_columns: tuple[str, ...] = ()
    shifts: Sequence[Shift] = ()


def bare_model(trainer: Trainer, pag: PAG, choice: Choice) -> Model:
    assert choice.estimand is not None
    cohort, predictor = trainer.cohort, trainer.fitter.finish(choice.estimand, choice.guard)
    model = Model.assemble(predictor, choice.estimand, pag, trainer.study.knowledge, trainer.preprocessor, trainer.data)
    inputs, profiles = model.estimand.inputs, profile_columns(cohort, cohort.features)
    # One column for each variable that the model uses or is stable to.
    watched = nodes_of([*sorted(model.estimand.mutable), *inputs], cohort.families)
    leaders = [members_of([name], cohort.families)[0] for name in watched]
    return replace(
        model,
        training=TrainingSummary.of(cohort, inputs),
        card=Card(ranges=usual_ranges(cohort, inputs)),
        profiles=profiles,
        likeness=Likeness.of(cohort, leaders, profiles),
    )


def finish(trainer: Trainer, choice: Choice, origin: Origin) -> Model:
    assert choice.estimand is not None
    cohort, pag = trainer.cohort, trainer.graph.pag
    model = replace(
        bare_model(trainer, pag, choice),
        assurance=choice.assurance,
        protection=choice.protection,
        columns=origin.prepared.inputs,
        classes=origin.classes,
        fitted_columns=origin.fitted_columns,
        shifts={shift.variable: shift.effect for shift in origin.shifts},
        shift_bounds={shift.variable: shift.bounds for shift in origin.shifts},
        simulated=trainer.study.simulated,
        unused_at=unused_at(origin.prepared),
    )
    candidates = [candidate for candidate in choice.candidates if math.isfinite(candidate.loss)][:_CANDIDATES_KEPT]
    has_basis = bool(choice.estimand.mutable) and not choice.is_for_comparison
    record = TrainingRecord(
        parameters={name: as_plain_data(value) for name, value in origin.parameters.items()},
        reach=dict(sorted(choice.reach.items())),
        left_out=dict(choice.left_out),
        candidates=tuple(RankedFormula(candidate.estimand.to_dict(), candidate.loss) for candidate in candidates),
        basis=basis_of(pag, choice.estimand, choice.claims) if has_basis else None,
        findings=tuple(finding.to_dict() for finding in origin.prepared.findings),
        is_weighted=cohort.weights is not None and not cohort.is_censored and bool(np.ptp(cohort.weights)),
        notes=(*pag.notes, *choice.notes, *cautions_about(model, choice)),
    )
    return replace(model, record=record)


def cautions_about(model: Model, choice: Choice) -> list[str]:
    """What whoever trains it must be told."""
    cautions = []
    if choice.advice and choice.mutable:
        cautions.append(str(choice.advice))
    if choice.stopped_at_budget:
        cautions.append("The search stopped at its budget. A better stable model may exist.")
    cautions += model.notes
    if (assurance := model.assurance).level == "refuted":
        cautions.append(" ".join([str(assurance), *assurance.evidence, *assurance.to_raise]))
    return cautions

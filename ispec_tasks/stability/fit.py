"""From a cohort and its study to a finished model."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ispec_tasks.common import NoStableDistribution, min_patients
from ispec_tasks.data.cohort import Cohort, members_of, nodes_of
from ispec_tasks.data.loading import Inputs, Prepared, unused_at
from ispec_tasks.data.quality import Likeness, profile_columns, rounded
from ispec_tasks.fitting import Predictor, reveals_patients
from ispec_tasks.graph.discovery import Shift
from ispec_tasks.model import (
    Alert,
    Baseline,
    Card,
    Model,
    RankedFormula,
    Record,
    TrainingSummary,
    spread_of,
    standard_errors,
    usual_ranges,
)
from ispec_tasks.stability.basis import basis_of
from ispec_tasks.stability.choice import Choice
from ispec_tasks.stability.settings import for_training
from ispec_tasks.stability.trainer import Trainer
from ispec_tasks.storage.parameters import as_plain_data
from ispec_tasks.study import Study

_CANDIDATES_KEPT = 20  # the best; a search can try a thousand
_ROWS_FOR_A_SPREAD = 4_000  # they give an AUROC to within 0.004


def fit(prepared: Prepared, study: Study, given: Iterable[str] | None = None, **facts: Any) -> tuple[Model, Choice]:
    """The study's own model, and how it was chosen. With `given`, it is the graph's formula in those features."""
    trainer = Trainer(prepared.cohort, for_training(study, prepared.cohort))
    choice = trainer.with_advice(trainer.choose()) if given is None else trainer.choose_given(given)
    if choice.estimand is None:
        raise NoStableDistribution(str(choice.advice))
    return build_model(trainer, choice, prepared, **facts), choice


def build_model(
    trainer: Trainer,
    choice: Choice,
    prepared: Prepared | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    shifts: Sequence[Shift] = (),
    **facts: Any,
) -> Model:
    """Fit a choice, and give it all that a model must carry. Every model is made here.

    `prepared` says how the trainer's cohort was read, if it came from a table. `parameters` are those of the estimator
    that would train the model again, and `facts` are further fields of its record.
    """
    assert choice.estimand is not None
    cohort, study, pag = trainer.cohort, trainer.study, trainer.graph.pag
    predictor = trainer.fitter.finish(choice.estimand, choice.guard)
    estimand = choice.estimand.spelt_out(cohort.families)
    levels, new_site = trainer.site_levels(choice)

    profiles = profile_columns(cohort, cohort.features)
    # One column for each variable that the model uses or is stable to.
    watched = nodes_of([*sorted(estimand.mutable), *estimand.inputs], cohort.families)
    leaders = [members_of([name], cohort.families)[0] for name in watched]
    candidates = [candidate for candidate in choice.candidates if math.isfinite(candidate.loss)][:_CANDIDATES_KEPT]
    has_basis = bool(estimand.mutable) and not choice.is_for_comparison
    record = Record(
        knowledge=study.knowledge,
        assurance=choice.assurance,
        protection=choice.protection,
        basis=basis_of(pag, choice.estimand, choice.claims) if has_basis else None,
        new_site=new_site,
        training=TrainingSummary.of(cohort, estimand.inputs),
        simulated=study.simulated,
        families=dict(cohort.families),
        profiles=profiles,
        likeness=Likeness.of(cohort, leaders, profiles),
        unused_at=unused_at(prepared) if prepared else {},
        shifts={shift.variable: shift.effect for shift in shifts},
        shift_bounds={shift.variable: shift.bounds for shift in shifts},
        findings=tuple(finding.to_dict() for finding in prepared.findings) if prepared else (),
        baseline=Baseline.fit(cohort),
        parameters={name: as_plain_data(value) for name, value in (parameters or {}).items()},
        reach=dict(sorted(choice.reach.items())),
        left_out=dict(choice.left_out),
        candidates=tuple(RankedFormula(candidate.estimand.to_dict(), candidate.loss) for candidate in candidates),
        standard_errors=standard_errors(predictor, trainer.data),
        notes=(*pag.notes, *choice.notes, *cautions_about(predictor, choice)),
        is_weighted=cohort.weights is not None and not cohort.is_censored and bool(np.ptp(cohort.weights)),
        memorises=any(reveals_patients(factor, trainer.data) for factor in predictor.factors.values()),
        min_patients=min_patients(),
        card=Card(ranges=usual_ranges(cohort, estimand.inputs)),
        **facts,
    )
    inputs = prepared.inputs if prepared else Inputs.of_a_frame(cohort.target, cohort.site)
    preprocessor = trainer.preprocessor.restrict(estimand.variables)
    model = Model(estimand, pag, preprocessor, predictor, inputs=inputs, record=record, levels=levels)
    return with_alert_and_spread(model, cohort, study)


def with_alert_and_spread(model: Model, cohort: Cohort, study: Study) -> Model:
    """Both follow from its predictions for the training rows."""
    alert = Alert.choose(study.alerts, study.evaluation.threshold, cohort.by_real_site(), model.predict)
    return replace(model, alert=alert).with_record(spread=_spread_in_training(model, cohort.by_real_site()))


def _spread_in_training(model: Model, cohort: Cohort) -> float:
    sample = cohort.take(np.sort(np.random.default_rng(0).permutation(cohort.n_rows)[:_ROWS_FOR_A_SPREAD]))
    scores = model.kind.to_scores(model.predict(sample.frame))
    return rounded(spread_of(model.kind, scores, sample.site_codes, sample.censoring_weights))


def cautions_about(predictor: Predictor, choice: Choice) -> list[str]:
    """What whoever trains it must be told."""
    cautions = []
    if choice.advice and choice.mutable:
        cautions.append(str(choice.advice))
    if choice.stopped_at_budget:
        cautions.append("The search stopped at its budget. A better stable model may exist.")
    cautions += predictor.notes
    if (assurance := choice.assurance).level == "refuted":
        cautions.append(" ".join([str(assurance), *assurance.evidence, *assurance.to_raise]))
    return cautions

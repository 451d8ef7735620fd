"""Whether a table holds rows that a model was fitted on. Such rows flatter it, and so advise nothing."""

from collections.abc import Sequence
from dataclasses import replace

from ispec_tasks.common import Finding, InputError, Kind, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.loading import Rows, build_cohort
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.model.model import Model
from ispec_tasks.model.risk_model import RiskModel

_TRAINED = "These include rows that trained the model, so every figure flatters it. Use patients whom it has not seen."
_RECALIBRATED = "These include rows that recalibrated the model, on which calibration looks perfect. Use others."


def notes_on_seen_rows(model: RiskModel, cohort: Cohort, rows: Rows, overrides: Sequence[str]) -> list[Finding]:
    """`cohort` is what was read from `rows`."""
    texts = _about_training(model, cohort, rows, overrides) if isinstance(model, Model) else []
    recalibration = model.recalibration
    if recalibration and recalibration.rows and recalibration.rows.overlaps(cohort, model.sketched):
        texts.append(_RECALIBRATED)
    return [Finding(text, Kind.SEEN_IN_TRAINING) for text in texts]


def _about_training(model: Model, cohort: Cohort, rows: Rows, overrides: Sequence[str]) -> list[str]:
    adaptation = model.adaptation
    if adaptation and adaptation.rows and adaptation.rows.overlaps(cohort, model.sketched):
        return [_TRAINED]
    if model.record.restriction:
        return _about_a_restricted_model(model, cohort, rows, overrides)
    return [_TRAINED] if may_have_trained(model, cohort) else []


def may_have_trained(model: RiskModel, cohort: Cohort) -> bool:
    """It is shown, unless the model is restricted. That one has only its sites' names and its size to go by."""
    if model.record.training is None:
        return False
    if model.record.restriction:
        return model.record.training.may_overlap(cohort)
    return model.record.training.overlaps(cohort, model.sketched)


def _about_a_restricted_model(model: Model, cohort: Cohort, rows: Rows, overrides: Sequence[str]) -> list[str]:
    """Training rows are recognised by all the first model's inputs, so those are read too if the table has them."""
    training, projection = model.record.training, model.predictor.projection
    if training is None or projection is None:
        return []
    first = replace(model, estimand=Estimand.conditional(cohort.target, frozenset(projection.columns)), adaptation=None)
    try:
        whole = build_cohort(first.read(rows, overrides, with_outcome=True)).cohort
    except InputError:
        whole = None
    if whole is not None and whole.frame[sorted(projection.gone)].notna().any().all():
        return [_TRAINED] if training.overlaps(whole, projection.columns) else []
    if not training.may_overlap(cohort):
        return []
    return [
        f"Without {listed(sorted(projection.gone), most=3)}, a restricted model cannot tell whether these rows trained "
        "it, and they have a training site's name or the training table's size. Keep those columns in the table. If "
        "the patients are new, leave out the site's column instead."
    ]

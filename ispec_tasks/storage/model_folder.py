"""A model on disk: model.json, a file for each factor that a learner fitted, its projection, and the model card."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Collection
from dataclasses import fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ispec_tasks.common import InputError, layouts, undo_interrupted, writing_folder
from ispec_tasks.data.cohort import Fill, Preprocessor, Variable
from ispec_tasks.data.loading import Inputs
from ispec_tasks.data.quality import Likeness, Profile
from ispec_tasks.fitting import (
    MEMORISING,
    Offset,
    Predictor,
    SavedFactor,
    SavedProjection,
    restore_factor,
    restore_projection,
    save_factor,
    save_projection,
)
from ispec_tasks.graph import PAG
from ispec_tasks.graph.identification import Conditional, Estimand
from ispec_tasks.model.adaptation import Adaptation
from ispec_tasks.model.alert import Alert
from ispec_tasks.model.assurance import NEVER_CHECKED, Assurance, Level
from ispec_tasks.model.baseline import Baseline
from ispec_tasks.model.describing.card import Card
from ispec_tasks.model.describing.model_card import render_card
from ispec_tasks.model.describing.record import TrainingRecord
from ispec_tasks.model.describing.training_summary import TrainingSummary
from ispec_tasks.model.model import Label, Model, Recalibration, Restriction
from ispec_tasks.model.protection import Protection
from ispec_tasks.model.verdict import Verdict
from ispec_tasks.study import Knowledge

MODEL_FORMAT = 4
MODEL_FILE = "model.json"
CARD_FILE = "model_card.md"


class _SavedModel(BaseModel):
    format: int
    written_by: str
    description: str
    simulated: bool
    # Format 1 has no assurance.
    assurance: Level = NEVER_CHECKED.level
    assurance_evidence: tuple[str, ...] = NEVER_CHECKED.evidence
    to_raise_assurance: tuple[str, ...] = NEVER_CHECKED.to_raise
    no_exact_model: bool = False
    estimand: dict[str, Any]
    fitted_as: dict[str, Any]
    graph: str
    knowledge: Knowledge
    shifts: dict[str, float]
    classes: tuple[Label, ...]
    site: str | None
    columns: Inputs | None
    variables: list[Variable]
    fills: dict[str, Fill]
    factors: list[SavedFactor]
    memorises: bool
    recalibration: Recalibration | None
    families: dict[str, tuple[str, ...]] = {}
    shift_bounds: dict[str, tuple[float, float]] = {}
    training: TrainingSummary | None = None
    card: Card = Card()
    profiles: dict[str, Profile] = {}
    likeness: Likeness | None = None
    adaptation: Adaptation | None = None
    fitted_columns: tuple[str, ...] = ()
    # From format 3.
    guard: Offset | None = None
    protection: Protection | None = None
    record: TrainingRecord | None = None
    projection: SavedProjection | None = None
    restriction: Restriction | None = None
    alert: Alert | None = None
    baseline: Baseline | None = None
    # From format 4.
    verdict: Verdict | None = None
    unused_at: dict[str, tuple[str, ...]] = {}


def _stored_as_they_are(source: Model | _SavedModel) -> dict[str, Any]:
    shared = {own.name for own in fields(Model)} & _SavedModel.model_fields.keys()
    return {name: getattr(source, name) for name in shared - {"estimand", "assurance"}}


def require_saveable(model: Model, *, allow_memorising: bool) -> None:
    if model.memorises and not allow_memorising:
        raise InputError(MEMORISING)


def write_model(model: Model, folder: Path, *, allow_memorising: bool = False) -> None:
    require_saveable(model, allow_memorising=allow_memorising)
    with writing_folder(folder, layouts.MODEL) as fresh:
        fitted, projection = model.predictor.factors.values(), model.predictor.projection
        factors = [save_factor(factor, fresh / f"factor-{i}") for i, factor in enumerate(fitted)]
        saved = _SavedModel(
            format=MODEL_FORMAT,
            written_by=f"ispec {version('ispec')}",
            description=str(model.estimand),
            **model.assurance.to_dict(),
            **_stored_as_they_are(model),
            estimand=model.estimand.to_dict(),
            fitted_as=Estimand(model.estimand.target, model.predictor.formula).to_dict(),
            graph=model.pag.to_text(),
            site=model.site,
            variables=list(model.preprocessor.variables.values()),
            fills=dict(model.preprocessor.fills),
            factors=factors,
            guard=model.predictor.offset,
            projection=save_projection(projection, fresh) if projection else None,
        )
        (fresh / MODEL_FILE).write_text(json.dumps(saved.model_dump(), indent=1, ensure_ascii=False), encoding="utf-8")
        (fresh / CARD_FILE).write_text(render_card(model), encoding="utf-8")


def _files_in(folder: Path) -> list[Path]:
    return [path for pattern in layouts.MODEL for path in folder.glob(pattern)]


def read_model(folder: Path, *, trusted: Collection[str] = ()) -> Model:
    """`folder` may also be a run's output folder, which holds the model in model/."""
    undo_interrupted(folder)
    path = next((place / MODEL_FILE for place in (folder, folder / "model") if (place / MODEL_FILE).is_file()), None)
    if path is None:
        raise InputError(
            f"'{folder}' is not a model folder: it has no {MODEL_FILE}. Use the model/ folder that 'ispec run' wrote."
        )
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        if content["format"] not in range(1, MODEL_FORMAT + 1):
            raise InputError(
                f"'{path}' has format {content['format']}, but this ispec reads up to {MODEL_FORMAT}. Upgrade ispec."
            )
        model = _restore(_SavedModel.model_validate(_upgraded(content)), path.parent, trusted)
        return replace(model, files=tuple(own.resolve() for own in _files_in(path.parent)))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, OSError, zipfile.BadZipFile) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The model in '{path.parent}' is damaged ({reason}). Train or copy it again.") from None


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """Before format 4, a model that named no habits took every variable that the graph joins to the site."""
    parameters = (content.get("record") or {}).get("parameters", {})
    if content["format"] < 4 and parameters.get("mutable", ()) is None:
        parameters["mutable"] = "shifted"
    return content


def _restore(saved: _SavedModel, folder: Path, trusted: Collection[str]) -> Model:
    variables = {variable.name: variable for variable in saved.variables}
    if saved.adaptation is not None:
        saved.adaptation.require_known(variables)
    if saved.guard is not None:
        saved.guard.require_known(variables)
    elif saved.estimand.get("guarded") and saved.restriction is None:
        raise ValueError("its guard is missing")
    fitted_as = Estimand.from_dict(saved.fitted_as)
    by_term = {Conditional(factor.variable, frozenset(factor.inputs)): factor for factor in saved.factors}
    factors = {
        term: restore_factor(by_term[term], variables, folder, trusted)
        for term in dict.fromkeys(fitted_as.formula.terms())
        if isinstance(term, Conditional)
    }
    projection = restore_projection(saved.projection, folder, variables) if saved.projection else None
    if saved.restriction and projection is None:
        raise ValueError("its projection is missing")
    return Model(
        **_stored_as_they_are(saved),
        estimand=Estimand.from_dict(saved.estimand),
        pag=PAG.from_text(saved.graph),
        preprocessor=Preprocessor(saved.site, variables, saved.fills),
        predictor=Predictor(variables[fitted_as.target], fitted_as.formula, factors, saved.guard, projection),
        assurance=Assurance(saved.assurance, saved.assurance_evidence, saved.to_raise_assurance, saved.no_exact_model),
    )

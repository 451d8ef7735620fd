"""A model on disk: model.json, a file for each factor that a learner fitted, its projection, and the model card."""

import hashlib
import json
import zipfile
from collections.abc import Collection
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel, TypeAdapter

from ispec_tasks.common import InputError, layouts, undo_interrupted, writing_folder
from ispec_tasks.data.cohort import Fill, Preprocessor, Variable
from ispec_tasks.data.loading import Inputs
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
from ispec_tasks.graph import PAG, escape_name
from ispec_tasks.graph.identification import Conditional, Estimand
from ispec_tasks.model import Alert, Assurance, LocalCorrection, Model, Record, SiteLevels, render_card

MODEL_FORMAT = 4
MODEL_FILE = "model.json"
CARD_FILE = "model_card.md"
ONLY_JUDGED = "Only evaluate, compare, recalibrate and predict take such a model."


_RECORD = TypeAdapter(Record)


class _Parts(BaseModel):
    """The keys of model.json that predict. The others are the record's."""

    estimand: dict[str, Any]
    fitted_as: dict[str, Any]
    graph: str
    site: str | None
    columns: Inputs
    variables: list[Variable]
    fills: dict[str, Fill]
    factors: list[SavedFactor]
    guard: Offset | None = None
    projection: SavedProjection | None = None
    levels: SiteLevels = SiteLevels()
    adaptation: LocalCorrection | None = None
    recalibration: LocalCorrection | None = None
    alert: Alert | None = None


def require_saveable(model: Model, *, allow_memorising: bool) -> None:
    if model.record.memorises and not allow_memorising:
        raise InputError(MEMORISING)


def write_model(model: Model, folder: Path, *, allow_memorising: bool = False) -> None:
    require_saveable(model, allow_memorising=allow_memorising)
    with writing_folder(folder, layouts.MODEL) as fresh:
        fitted, projection = model.predictor.factors.values(), model.predictor.projection
        factors = [save_factor(factor, fresh / f"factor-{i}") for i, factor in enumerate(fitted)]
        parts = _Parts(
            estimand=model.estimand.to_dict(),
            fitted_as=Estimand(model.estimand.target, model.predictor.formula).to_dict(),
            graph=model.pag.to_text(),
            site=model.site,
            columns=model.inputs,
            variables=list(model.preprocessor.variables.values()),
            fills=dict(model.preprocessor.fills),
            factors=factors,
            guard=model.predictor.offset,
            projection=save_projection(projection, fresh) if projection else None,
            levels=model.levels,
            adaptation=model.adaptation,
            recalibration=model.recalibration,
            alert=model.alert,
        )
        about = {"format": MODEL_FORMAT, "written_by": f"ispec {version('ispec')}", "description": str(model.estimand)}
        content = about | _RECORD.dump_python(model.record) | model.record.assurance.to_dict() | parts.model_dump()
        (fresh / MODEL_FILE).write_text(json.dumps(content, indent=1, ensure_ascii=False), encoding="utf-8")
        (fresh / CARD_FILE).write_text(render_card(model), encoding="utf-8")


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
        if "foreign" in content:
            raise InputError(f"'{folder}' recalibrates a model that ispec did not train. {ONLY_JUDGED}")
        return _restore(_upgraded(content), path.parent, trusted)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, OSError, zipfile.BadZipFile) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The model in '{path.parent}' is damaged ({reason}). Train or copy it again.") from None


def version_of(folder: Path) -> str:
    """The same wherever the model is copied, saved again, logged or served."""
    content = json.loads((folder / MODEL_FILE).read_bytes(), parse_int=float) | {"written_by": None}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """The keys of any format, as the present one has them."""
    content = content | (content.get("record") or {})  # format 3 kept some of them apart
    # A model that named no habits took every variable that the graph joins to the site.
    if content["format"] < 4 and content.get("parameters", {}).get("mutable", ()) is None:
        content["parameters"]["mutable"] = "shifted"
    if content["columns"] is None:  # an early fit in Python
        inputs = Inputs.of_a_frame(content["estimand"]["target"], content["site"])
        content["columns"] = inputs.with_classes(content["classes"])
    # A line break in a name was once written into the graph as it is.
    names = [content["site"] or "", *content.get("profiles", ()), *(found["name"] for found in content["variables"])]
    for name in sorted(names, key=len, reverse=True):
        if "\n" in name.strip():
            content["graph"] = content["graph"].replace(name, escape_name(name))
    return content


def _restore(content: dict[str, Any], folder: Path, trusted: Collection[str]) -> Model:
    saved = _Parts.model_validate(content)
    record = _RECORD.validate_python(content | {"assurance": Assurance.from_dict(content)})
    variables = {variable.name: variable for variable in saved.variables}
    if saved.adaptation is not None:
        saved.adaptation.require_known(variables)
    if saved.guard is not None:
        saved.guard.require_known(variables)
    elif saved.estimand.get("guarded") and record.restriction is None:
        raise ValueError("its guard is missing")
    fitted_as = Estimand.from_dict(saved.fitted_as)
    by_term = {Conditional(factor.variable, frozenset(factor.inputs)): factor for factor in saved.factors}
    factors = {
        term: restore_factor(by_term[term], variables, folder, trusted)
        for term in dict.fromkeys(fitted_as.formula.terms())
        if isinstance(term, Conditional)
    }
    projection = restore_projection(saved.projection, folder, variables) if saved.projection else None
    if record.restriction and projection is None:
        raise ValueError("its projection is missing")
    return Model(
        Estimand.from_dict(saved.estimand),
        PAG.from_text(saved.graph),
        Preprocessor(saved.site, variables, saved.fills),
        Predictor(variables[fitted_as.target], fitted_as.formula, factors, saved.guard, projection),
        saved.adaptation,
        saved.levels,
        inputs=saved.columns,
        record=record,
        recalibration=saved.recalibration,
        alert=saved.alert,
        files=tuple(path.resolve() for pattern in layouts.MODEL for path in folder.glob(pattern)),
        version=version_of(folder),
    )

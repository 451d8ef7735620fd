"""A recalibrated model that ispec did not train, on disk: the original or its address, and the correction."""

import json
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from pydantic import BaseModel, ValidationError

from ispec_tasks.common import SMALLEST_GROUP, InputError, layouts, writing_folder
from ispec_tasks.data.loading import Inputs
from ispec_tasks.data.quality import Profile
from ispec_tasks.model import BlackBox, ForeignModel, Formula, LocalCorrection, RiskModel
from ispec_tasks.storage.model_folder import MODEL_FILE, MODEL_FORMAT


class SavedForeign(BaseModel):
    """model.json. It holds a formula whole, and of an MLflow model only the address."""

    format: int = MODEL_FORMAT
    written_by: str
    foreign: str  # its source
    text: str | None  # of a formula
    description: str
    input_names: tuple[str, ...]
    columns: Inputs
    recalibration: LocalCorrection | None
    simulated: bool
    profiles: dict[str, Profile] = {}  # of the columns that it converts
    min_patients: int = SMALLEST_GROUP

    def around(self, original: RiskModel, folder: Path) -> ForeignModel:
        """`original` is what its source gives now."""
        if not isinstance(original, ForeignModel) or original.scorer.description != self.description:
            raise InputError(f"'{self.foreign}' is no longer the model that '{folder}' recalibrates. Do that again.")
        scorer = original.scorer
        if isinstance(scorer, BlackBox):
            scorer = replace(scorer, inputs=self.input_names)
        files = (*original.files, (folder / MODEL_FILE).resolve())
        model = ForeignModel(
            scorer=scorer, source=self.foreign, inputs=self.columns, recalibration=self.recalibration, files=files
        )
        return model.with_record(simulated=self.simulated, profiles=self.profiles, min_patients=self.min_patients)


def write_foreign(model: ForeignModel, folder: Path) -> None:
    if not model.source:
        raise InputError(
            "A model folder holds no code, so it cannot hold an estimator or a function. Pass the result to `predict`, "
            "or log the model to MLflow and recalibrate its address."
        )
    saved = SavedForeign(
        written_by=f"ispec {version('ispec')}",
        foreign=model.source,
        text=model.scorer.text if isinstance(model.scorer, Formula) else None,
        description=model.scorer.description,
        input_names=tuple(model.scorer.inputs),
        columns=model.inputs,
        recalibration=model.recalibration,
        simulated=model.record.simulated,
        profiles=model.record.profiles,
        min_patients=model.record.min_patients,
    )
    with writing_folder(folder, layouts.MODEL) as fresh:
        (fresh / MODEL_FILE).write_text(json.dumps(saved.model_dump(), indent=1, ensure_ascii=False), encoding="utf-8")


def read_foreign(folder: Path) -> SavedForeign | None:
    """None if the folder holds anything else."""
    try:
        content = json.loads((folder / MODEL_FILE).read_text(encoding="utf-8-sig"))
        is_foreign = "foreign" in content and content["format"] == MODEL_FORMAT
    except (OSError, ValueError, TypeError, KeyError):
        return None
    try:
        return SavedForeign.model_validate(content) if is_foreign else None
    except ValidationError:
        raise InputError(f"The model in '{folder}' is damaged. Recalibrate or copy it again.") from None

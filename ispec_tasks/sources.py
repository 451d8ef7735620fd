"""What the public functions accept as a study, a model, a table or a variant, and how each is opened."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard

import pandas as pd

from ispec_tasks.common import InputError, Workers, warn_of
from ispec_tasks.data.loading import input_files
from ispec_tasks.data.reading import as_frame, as_table, is_frame, with_frame_types
from ispec_tasks.execution.cache import cached_in_memory
from ispec_tasks.execution.runner import Runner
from ispec_tasks.model import COLUMN, BlackBox, ForeignModel, Formula, Model, RiskModel
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.result import Result
from ispec_tasks.storage.foreign_folder import read_foreign
from ispec_tasks.storage.model_folder import ONLY_JUDGED, read_model
from ispec_tasks.study import ANY_TARGET, Study, as_list, is_study_file, load_study, read_text

Place: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = pd.DataFrame | Place | Study | Result

_ADDRESSES = ("models:/", "runs:/")
_OF_A_FORMULA = (".formula", ".txt")


def study_of(table: Source, settings: Sequence[str], keys: Mapping[str, Any]) -> Study:
    """The study that a call in Python asks for. A DataFrame is attached to it."""
    if isinstance(table, str | os.PathLike):
        return load_study(Path(table), settings, **keys)
    if _is_discovered(table):
        table = table.study
    if isinstance(table, Study):
        study = load_study(table, settings, **keys)
    elif is_frame(table):
        frame = as_frame(table).set_axis(table.index) if isinstance(table, pd.DataFrame) else as_frame(table)
        study = load_study(None, settings, **keys).changed(frame=frame)
    else:
        raise InputError(f"The table must be a DataFrame, a file or a study, not a {type(table).__name__}.")
    return study if study.attached.frame is None else with_frame_types(study, study.attached.frame)


def pipeline_of(study: Study, workers: Workers, *, to_store: bool = False) -> Pipeline:
    """The results will hold the study, so the patients' rows are taken off it."""
    runner = Runner(cached_in_memory, workers, partial(warn_of, stacklevel=4))
    table = None if study.attached.frame is None else as_table(study.attached.frame)
    return Pipeline(study.changed(frame=None), runner, table=table, to_store=to_store)


def open_any(model: Any, trusted: Collection[str] = ()) -> RiskModel:
    """`trusted` names the types that a learner of ours may hold, and the MLflow models whose code may run."""
    trusted = list(map(str, as_list(trusted)))
    if isinstance(model, str) and model.startswith(_ADDRESSES):
        from ispec_tasks.tracking.any_model import open_address

        return open_address(model, trusted)
    if isinstance(model, str) and model.startswith(COLUMN):
        if not (name := model.removeprefix(COLUMN).strip()):
            raise InputError("Name the column of risks, as in column:vendor_risk.")
        return ForeignModel(scorer=Formula.parse(f"`{name}`", f"The column '{name}'"), source=COLUMN + name)
    if isinstance(model, str | os.PathLike):
        return _open_path(Path(model), trusted)
    model = getattr(model, "model", model) if isinstance(model, Result) else model
    if isinstance(fitted := getattr(model, "model_", model), RiskModel):
        return fitted
    return ForeignModel(scorer=BlackBox.of(model))


def open_model(model: Any, trusted: Collection[str] = ()) -> Model:
    """One of ours, for the work that needs what it remembers of its training."""
    if not isinstance(opened := open_any(model, trusted), Model):
        raise InputError(f"ispec did not train this model, so it knows nothing of its training data. {ONLY_JUDGED}")
    return opened


def _open_path(path: Path, trusted: Collection[str]) -> RiskModel:
    if path.suffix.lower() in _OF_A_FORMULA and not path.is_dir():
        formula = Formula.parse(read_text(path, setting="the formula's path"), f"'{path.name}'")
        return ForeignModel(scorer=formula, source=path.name, files=(path,))
    if path.is_file():
        raise InputError(
            f"'{path}' is not a model folder, nor a formula, whose name ends in .formula. ispec opens no pickle: load "
            "it yourself and pass it to ispec.evaluate in Python, or add its risks to the table and use column:NAME."
        )
    if (path / "MLmodel").is_file():
        from ispec_tasks.tracking.any_model import open_saved

        return open_saved(path, trusted)
    if (saved := read_foreign(path)) is None:
        return read_model(path, trusted=trusted)
    if saved.text is None or saved.foreign.startswith(COLUMN):
        return saved.around(open_any(saved.foreign, trusted), path)
    return saved.around(ForeignModel(scorer=Formula.parse(saved.text, f"'{saved.foreign}'")), path)


def inputs_of(model: RiskModel, table: Place | pd.DataFrame, settings: Sequence[str]) -> list[Path]:
    """Every file that scoring this table reads."""
    if not isinstance(table, str | os.PathLike):
        return list(model.files)
    if is_study_file(Path(table)):
        return [*model.files, *input_files(load_study(Path(table), settings, ANY_TARGET))]
    return [*model.files, Path(table)]


def as_rows(table: Place | pd.DataFrame) -> Path | pd.DataFrame:
    if isinstance(table, str | os.PathLike):
        return Path(table)
    if not is_frame(table):
        raise InputError(f"The table must be a DataFrame, a file or a study file, and not {type(table).__name__}.")
    return as_frame(table)


def is_a_study(variant: Any) -> bool:
    is_a_file = isinstance(variant, str | os.PathLike) and is_study_file(Path(variant))
    return is_a_file or isinstance(variant, Study | Mapping) or _is_discovered(variant)


def _is_discovered(given: object) -> TypeGuard[Result]:
    return isinstance(given, Result) and hasattr(given, "habits")


def name_variants(variants: Iterable[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Each goes by its file or folder, or by as much more of its path as tells them apart.

    >>> list(name_variants(["a.yaml", "b.yaml"])), list(name_variants(["old/model", "new/model", "models:/icu/3"]))
    (['a', 'b'], ['old', 'new', 'icu/3'])
    """
    given = [] if isinstance(variants, str | os.PathLike) else list(variants)
    if len(given) < 2:
        raise InputError("Name at least two studies or models to compare.")
    if isinstance(variants, Mapping):
        return {str(name): variant for name, variant in variants.items()}
    choices = [_names_for(variant, position) for position, variant in enumerate(given, start=1)]
    names = [
        next(name for rank, name in enumerate(ranked) if sum(other[rank] == name for other in choices) == 1)
        for ranked in choices
    ]
    if len(set(names)) < len(names):
        names = [ranked[-1] for ranked in choices]
    return dict(zip(names, given, strict=True))


def _names_for(variant: Any, position: int) -> list[str]:
    """Four, from the shortest to one that is surely its own."""
    if not isinstance(variant, str | os.PathLike):
        return [f"{'study' if is_a_study(variant) else 'model'} {position}"] * 4
    if str(variant).startswith(_ADDRESSES):
        return [str(variant).partition(":/")[2]] * 3 + [f"{variant} ({position})"]
    path = Path(os.path.normpath(Path(variant).absolute()))
    return [path.stem if is_study_file(path) else path.name, path.parent.name, str(variant), f"{variant} ({position})"]


def study_of_variant(name: str, variant: Any, table: Any, settings: Sequence[str], keys: Mapping[str, Any]) -> Study:
    if isinstance(variant, Mapping) == (table is None):
        raise InputError(
            f"'{name}' is a study with data of its own, so leave out the table."
            if table is not None
            else f"'{name}' is only settings, so give the table that they are for."
        )
    if isinstance(variant, Mapping):
        return study_of(table, settings, {**keys, **variant})
    return study_of(variant, settings, keys)

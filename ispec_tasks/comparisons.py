"""`compare` for Python. The command of the same name calls it too."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ispec_tasks.common import InputError, progress_if_long
from ispec_tasks.comparing.variants import compare_models, compare_studies
from ispec_tasks.data.loading import input_files
from ispec_tasks.execution.workers import local_workers
from ispec_tasks.new_site import as_rows, inputs_of, open_model
from ispec_tasks.results.of_a_comparison import Compared
from ispec_tasks.results.of_studies import Discovered
from ispec_tasks.results.shape import Destination
from ispec_tasks.studies import Place, has_active_run, only_warning_of_the_store, pipeline_of, study_of
from ispec_tasks.study import Study, as_list, dotted_keys, is_study_file, override


def compare(
    variants: Iterable[Any] | Mapping[str, Any],
    table: Place | pd.DataFrame | None = None,
    out: Place | None = None,
    *,
    track: bool | None = None,
    settings: Sequence[str] = (),
    progress: bool = True,
    **keys: Any,
) -> Compared:
    """Which of several studies or models is best, or can the data not tell?

    Parameters
    ----------
    variants
        Two or more, as a list, or as a mapping from names. Studies are run on the same folds: each is a study file,
        what `discover` returned, or a dictionary of study keys for the `table`. Models are scored on the `table`: each
        is a folder, `models:/NAME@champion`, a fitted estimator, or what `run` returned.
    table
        A DataFrame, a file or a study file.
    out
        A folder for what `ispec compare` writes. By default nothing is written.
    track
        Whether to log to MLflow. By default, only inside an active run.
    settings
        Study settings as `--set` takes them, for every variant.
    progress
        Whether to say what is being done, once it has taken a few seconds.
    **keys
        Keys of a study file, for every variant.

    Returns
    -------
    Result
        With the `answer` in words, the name of the `best` or None, the `metrics` as a DataFrame, and the `settings`
        that differ. A gain is over the first variant.

    Raises
    ------
    InputError
        If they are of different outcomes or cohorts, or studies and models are mixed.

    Examples
    --------
    >>> from ispec_tasks import simulate_ward
    >>> table = simulate_ward(0, rows_per_site=400).training
    >>> variants = {"two features": {"features": ["v1", "v2"]}, "all": {}}
    >>> compare(variants, table, target="y", site="site", mutable=[], progress=False).answer
    "'all' is better."
    """
    named = name_variants(variants)
    with progress_if_long(progress):
        if all(map(is_a_study, named.values())):
            studies = {name: _study(name, variant, table, settings, keys) for name, variant in named.items()}
            place = Destination.of(Compared, [file for study in studies.values() for file in input_files(study)], out)
            with local_workers(next(iter(studies.values())).compute, keep=True) as workers:
                pipelines = {name: pipeline_of(study, workers) for name, study in studies.items()}
                compared = Compared(compare_studies(pipelines))
        elif table is None or any(map(is_a_study, named.values())):
            raise InputError("Compare either studies, or else models with a table of patients to score them on.")
        else:
            models = {name: open_model(own) for name, own in named.items()}
            overrides = [*as_list(settings), *(override(key, value) for key, value in dotted_keys(keys))]
            inputs = [file for model in models.values() for file in inputs_of(model, table, overrides)]
            place = Destination.of(Compared, inputs, out)
            compared = Compared(compare_models(models, as_rows(table), overrides))
    if track or (track is None and has_active_run()):
        _log(compared)
    return place.save(compared)


def is_a_study(variant: Any) -> bool:
    is_a_file = isinstance(variant, str | os.PathLike) and is_study_file(Path(variant))
    return is_a_file or isinstance(variant, Study | Discovered | Mapping)


def name_variants(variants: Iterable[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Each goes by its file or folder, or by as much more of its path as tells them apart.

    >>> list(name_variants(["a.yaml", "b.yaml"])), list(name_variants(["old/model", "new/model", "models:/icu/3"]))
    (['a', 'b'], ['old', 'new', 'icu/3'])
    """
    given = [] if isinstance(variants, str | os.PathLike) else list(variants)
    if len(given) < 2:
        raise InputError("Name at least two studies or models to compare.")
    if isinstance(variants, Mapping):
        return {str(name): own for name, own in variants.items()}
    choices = [_names_for(own, position) for position, own in enumerate(given, start=1)]
    names = [
        next(name for rank, name in enumerate(own) if sum(other[rank] == name for other in choices) == 1)
        for own in choices
    ]
    if len(set(names)) < len(names):
        names = [own[-1] for own in choices]
    return dict(zip(names, given, strict=True))


def _names_for(variant: Any, position: int) -> list[str]:
    """Four, from the shortest to one that is surely its own."""
    if not isinstance(variant, str | os.PathLike):
        return [f"{'study' if is_a_study(variant) else 'model'} {position}"] * 4
    if str(variant).startswith(("models:/", "runs:/")):
        return [str(variant).partition(":/")[2]] * 3 + [f"{variant} ({position})"]
    path = Path(os.path.normpath(Path(variant).absolute()))
    return [path.stem if is_study_file(path) else path.name, path.parent.name, str(variant), f"{variant} ({position})"]


def _study(name: str, variant: Any, table: Any, settings: Sequence[str], keys: Mapping[str, Any]) -> Study:
    if isinstance(variant, Mapping) == (table is None):
        raise InputError(
            f"'{name}' is a study with data of its own, so leave out the table."
            if table is not None
            else f"'{name}' is only settings, so give the table that they are for."
        )
    if isinstance(variant, Mapping):
        return study_of(table, settings, {**keys, **variant})
    return study_of(variant, settings, keys)


def _log(compared: Compared) -> None:
    from ispec_tasks.tracking import users_mlflow
    from ispec_tasks.tracking.recording import log_comparison

    with users_mlflow() as active, tempfile.TemporaryDirectory() as scratch, only_warning_of_the_store():
        compared.run_id = log_comparison(compared.details, compared.save(Path(scratch, "comparison")), active).run_id

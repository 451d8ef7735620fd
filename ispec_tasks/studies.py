"""`discover` and `run` for Python. They call the pipeline that the commands call, and start no server."""

from __future__ import annotations

import contextlib
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ispec_tasks.common import (
    InputError,
    NoStableDistribution,
    TrackingUnavailable,
    progress_if_long,
    warn_of,
)
from ispec_tasks.common.parallel import IN_SEQUENCE, Workers
from ispec_tasks.data.loading import input_files
from ispec_tasks.data.reading import as_frame, as_table, is_frame, with_frame_types
from ispec_tasks.execution.cache import cached_in_memory
from ispec_tasks.execution.runner import Runner
from ispec_tasks.execution.workers import local_workers
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.results import Results
from ispec_tasks.results.of_studies import Discovered, Trained
from ispec_tasks.results.shape import Destination
from ispec_tasks.study import Study, for_a_new_study, load_study

Place: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = pd.DataFrame | Place | Study | Discovered


def discover(
    table: Source, out: Place | None = None, *, settings: Sequence[str] = (), progress: bool = True, **keys: Any
) -> Discovered:
    """Find the likely habits, and make a study that runs as it stands.

    Parameters
    ----------
    table
        A DataFrame with a row for each stay, such a file, or a study file.
    out
        A folder for what `ispec discover` writes. By default nothing is written.
    settings
        Study settings as `--set` takes them, which is also how a warning gives its remedy.
    progress
        Whether to say what is being done, once it has taken a few seconds.
    **keys
        Keys of a study file, such as `target` and `site`. `event` and `patient` are as on the command line.

    Returns
    -------
    Result
        With the `habits`, a list of names, and the `study`. `run` takes it as it is.

    Raises
    ------
    InputError
        If the table or a setting cannot be used.

    Examples
    --------
    >>> from ispec_tasks import simulate_ward
    >>> discover(simulate_ward(0).training, target="y", site="site").habits
    ['habit']
    """
    study = study_of(table, settings, keys)
    study = load_study(study, for_a_new_study(study))
    place = Destination.of(Discovered, input_files(study), out)
    with contextlib.ExitStack() as stack:
        stack.enter_context(progress_if_long(progress))
        has_parallel_work = study.discovery.bootstrap > 0
        workers = stack.enter_context(local_workers(study.compute)) if has_parallel_work else IN_SEQUENCE
        found = Discovered(pipeline_of(study, workers).discover(), study.attached.frame)
    return place.save(found)


def run(
    table: Source,
    out: Place | None = None,
    *,
    track: bool | None = None,
    settings: Sequence[str] = (),
    progress: bool = True,
    **keys: Any,
) -> Trained:
    """Fit models from the ordinary to the stable one, measure them at sites left out, and recommend one.

    With no `mutable`, it does what `discover` and then `run` would do.
    Steps that an earlier call has done are used again, so trying another learner does not learn the graph anew.

    Parameters
    ----------
    table
        A DataFrame with a row for each stay, such a file, a study file, or what `discover` returned.
    out
        A folder for what `ispec run` writes. By default nothing is written.
    track
        Whether to log to MLflow. By default, only inside an active run, to a child of it. Outside one,
        the store is the one that you
        have set, or else the one that `ispec ui` shows.
    settings
        Study settings as `--set` takes them, which is also how a warning gives its remedy.
    progress
        Whether to say what is being done, once it has taken a few seconds.
    **keys
        Keys of a study file, such as `target`, `site`, `mutable` and `protection`. `event` and `patient` are as on
        the command line. `learner` may be a name or any scikit-learn estimator.

    Returns
    -------
    Result
        With the `recommendation`, the `metrics` as a DataFrame, and two fitted estimators: `model`, which is the one
        that is saved, and `recommended`, which is None if no model should be deployed. `run_id` is MLflow's.

    Raises
    ------
    InputError
        If the table or a setting cannot be used.
    NoStableDistribution
        If nothing useful is stable. Its message has advice.

    Examples
    --------
    >>> from ispec_tasks import simulate_ward
    >>> table = simulate_ward(0, rows_per_site=400).training
    >>> results = run(table, target="y", site="site", mutable=["habit"], save="ispec", progress=False)
    >>> results.model.protection_, list(results.tables["models"])
    (1.0, ['model', 'training sites', 'a new site', 'worst new site'])
    """
    study = study_of(table, settings, keys)
    place = Destination.of(Trained, input_files(study), out)
    with progress_if_long(progress), local_workers(study.compute, keep=True) as workers:
        is_tracked = track or (track is None and has_active_run())
        pipeline = pipeline_of(study, workers, to_store=is_tracked or out is not None)
        trained = _run_tracked(pipeline) if is_tracked else Trained(_stable(pipeline.run()))
        return place.save(trained)


def study_of(table: Source, settings: Sequence[str], keys: Mapping[str, Any]) -> Study:
    """The study that a call in Python asks for. A DataFrame is attached to it."""
    if isinstance(table, str | os.PathLike):
        return load_study(Path(table), settings, **keys)
    if isinstance(table, Discovered | Study):
        study = load_study(table.study if isinstance(table, Discovered) else table, settings, **keys)
    elif is_frame(table):
        study = load_study(None, settings, **keys).changed(frame=as_frame(table))
    else:
        raise InputError(f"The table must be a DataFrame, a file or a study, not a {type(table).__name__}.")
    return study if study.attached.frame is None else with_frame_types(study, study.attached.frame)


def pipeline_of(study: Study, workers: Workers, *, to_store: bool = False) -> Pipeline:
    """The results will hold the study, so the patients' rows are taken off it."""
    runner = Runner(cached_in_memory, workers, partial(warn_of, stacklevel=4))
    table = None if study.attached.frame is None else as_table(study.attached.frame)
    return Pipeline(study.changed(frame=None), runner, table=table, to_store=to_store)


def _stable(results: Results) -> Results:
    if results.model is None:
        raise NoStableDistribution(results.why_nothing_is_stable)
    return results


def has_active_run() -> bool:
    """Nobody who has not imported MLflow has one, and importing it takes seconds."""
    return "mlflow" in sys.modules and sys.modules["mlflow"].active_run() is not None


def _run_tracked(pipeline: Pipeline) -> Trained:
    from ispec_tasks.report.outputs import write_run
    from ispec_tasks.tracking import users_mlflow
    from ispec_tasks.tracking.recording import Recorder

    with users_mlflow() as active, Recorder(pipeline.study, pipeline.provenance, inside=active) as recorder:
        results = _stable(pipeline.run())
        with tempfile.TemporaryDirectory() as scratch, only_warning_of_the_store():
            recorder.log(results, write_run(results, Path(scratch) / "run"))
        return Trained(results, recorder.run.run_id if recorder.run else None)


@contextlib.contextmanager
def only_warning_of_the_store() -> Iterator[None]:
    """An error would lose the results, which are in memory alone."""
    try:
        yield
    except TrackingUnavailable as error:
        warnings.warn(f"{error} The results are complete, but were not logged.", stacklevel=5)

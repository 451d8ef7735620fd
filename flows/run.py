"""The flows behind `ispec run` and `ispec discover`. Their parameters are paths and settings, never data."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from prefect import flow

from ispec_flows.parallel import task_map
from ispec_flows.provenance import Provenance, take_provenance
from ispec_flows.stages import Stages, call
from ispec_tasks.common.errors import InputError, NoStableDistribution, TrackingUnavailable, WorkersLost
from ispec_tasks.common.progress import log
from ispec_tasks.estimation.recipe import recipe_from_study
from ispec_tasks.evaluation.changes import changes_since
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.report.results import Results
from ispec_tasks.report.task import publish_summary, write_outputs
from ispec_tasks.study.loading import load_study
from ispec_tasks.study.schema import Study
from ispec_tasks.tracking.registry import find_champion
from ispec_tasks.tracking.runs import TrackedRun, end_run, start_run
from ispec_tasks.tracking.task import log_results
from ispec_tasks.tracking.versions import registered_name

__all__ = ["Finished", "Tracking", "discover", "run", "tracking"]


@dataclass(frozen=True, repr=False)
class Finished:
    results: Results
    folder: Path
    run: TrackedRun
    model_uri: str | None
    version: str | None = None  # in the registry


@flow(name="ispec-run", persist_result=False, retries=0)
def run(study: str, out: str, overrides: list[str] | None = None) -> Finished:
    """I-SPEC from the files to a report, a model and an MLflow run. `study` is a study file or a table."""
    settings = load_study(Path(study), overrides or ())
    provenance = take_provenance(settings)
    with task_map(settings.compute) as parallel, tracking(settings, provenance) as tracker:
        stages = Stages(settings, provenance, parallel)
        prepared = stages.prepare()
        results = stages.train(prepared, prepared.cohort, recipe_from_study(settings, prepared.cohort))
        if results.model is not None and tracker.run is not None:
            # Without a readable champion there is only nothing to compare with.
            with contextlib.suppress(TrackingUnavailable, InputError):
                if champion := find_champion(registered_name(settings)):
                    saved = results.fitted(results.saved_name)
                    results = replace(results, changes=changes_since(champion.model, saved, prepared.cohort))
        return tracker.finish(results, Path(out))


@flow(name="ispec-discover", persist_result=False, retries=0)
def discover(study: str, overrides: list[str] | None = None) -> Results:
    """The graph and the shifts, with the bootstrap in parallel tasks."""
    settings = load_study(Path(study), overrides or ())
    with task_map(settings.compute) as parallel:
        stages = Stages(settings, take_provenance(settings), parallel)
        prepared = stages.prepare()
        return stages.discover(
            prepared, prepared.cohort, recipe_from_study(settings, prepared.cohort), with_search=False
        )[1]


@dataclass
class Tracking:
    study: Study
    provenance: Provenance
    run: TrackedRun | None = None

    def finish(self, results: Results, out: Path) -> Finished:
        """Local results come first, so that they are kept whatever becomes of the store."""
        log.info("Writing the report")
        folder = call(write_outputs, results, out)
        log.info("Logging to MLflow")
        try:
            self.run = self.run or start_run(self.study, self.provenance.tags())
            model_uri = call(log_results, self.run, results, folder)
        except TrackingUnavailable as error:
            self.run = None  # it would only be waited for again
            publish_summary(results, None)
            if results.model is not None:
                raise TrackingUnavailable(f"{error} The results are complete, and were kept in {folder}.") from None
            log.warning("  Warning: %s", error)
        else:
            publish_summary(results, self.run.link)
        if results.model is None or self.run is None:
            advice = results.lineup and results.lineup.choices[ISPEC].advice
            raise NoStableDistribution(
                f"{advice}\n\nThe graph, the shifts and this advice are in {folder / 'report.html'}"
            )
        return Finished(results, folder, self.run, model_uri)


@contextlib.contextmanager
def tracking(study: Study, provenance: Provenance) -> Iterator[Tracking]:
    """Opens the MLflow run first, so that a failure in any stage is on record."""
    tracker = Tracking(study, provenance)
    try:
        tracker.run = start_run(study, provenance.tags())
    except TrackingUnavailable as error:
        log.warning("Warning: %s It will be tried again at the end.", error)
    try:
        yield tracker
    except BaseException as error:
        if tracker.run is not None:
            # Only our own messages are known to hold no patient's values.
            is_ours = isinstance(error, InputError | NoStableDistribution | TrackingUnavailable | WorkersLost)
            end_run(
                tracker.run,
                "FAILED" if isinstance(error, Exception) else "KILLED",
                str(error) if is_ours else type(error).__name__,
            )
        raise

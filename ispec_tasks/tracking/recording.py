"""Run a study with an MLflow run open, write its folder, and log both."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ispec_tasks.common import (
    InputError,
    NoStableDistribution,
    TrackingUnavailable,
    WorkersLost,
    layouts,
    log,
    require_folder,
)
from ispec_tasks.data.loading import input_files
from ispec_tasks.execution.provenance import Provenance
from ispec_tasks.execution.runner import Runner
from ispec_tasks.model.model import Model
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.outputs import write_run
from ispec_tasks.report.results import Results
from ispec_tasks.study import Study
from ispec_tasks.tracking.registry import find_champion
from ispec_tasks.tracking.runs import TrackedRun, end_run, log_results, start_run
from ispec_tasks.tracking.versions import registered_name


@dataclass(frozen=True, repr=False)
class Finished:
    results: Results
    folder: Path
    run: TrackedRun
    model_uri: str | None
    version: str | None = None  # in the registry


def run_and_record(pipeline: Pipeline, out: Path) -> Finished:
    """What `ispec run` does, with Prefect or without."""
    require_folder(out, layouts.RUN, input_files(pipeline.study))
    with tracking(pipeline.study, pipeline.provenance, pipeline.runner) as tracker:
        return tracker.finish(pipeline.run(tracker.champion), out)


@dataclass
class Tracking:
    study: Study
    provenance: Provenance
    run: TrackedRun | None = None
    runner: Runner = field(default_factory=Runner)
    inside: TrackedRun | None = None

    def champion(self) -> Model | None:
        """Without a readable one there is only nothing to compare with."""
        with contextlib.suppress(TrackingUnavailable, InputError):
            if self.run is not None and (found := find_champion(registered_name(self.study))):
                return found.model
        return None

    def log(self, results: Results, folder: Path) -> str | None:
        """Returns the logged model's URI, if there is a model."""
        log.info("Logging to MLflow")
        try:
            self.run = self.run or start_run(self.study, self.provenance.tags(), self.inside)
            return self.runner.step("log to MLflow", partial(log_results, self.run, results, folder))
        except TrackingUnavailable:
            self.run = None  # it would only be waited for again
            raise

    def finish(self, results: Results, out: Path) -> Finished:
        """Local results come first, so that they are kept whatever becomes of the store."""
        log.info("Writing the report")
        folder = self.runner.step("write the outputs", partial(write_run, results, out))
        try:
            model_uri = self.log(results, folder)
        except TrackingUnavailable as error:
            if results.model is not None:
                raise TrackingUnavailable(f"{error} The results are complete, and were kept in {folder}.") from None
            log.warning("  Warning: %s", error)
        finally:
            self.runner.publish(results, self.run.link if self.run else None)
        if results.model is None or self.run is None:
            raise NoStableDistribution(
                f"{results.why_nothing_is_stable}\n\nThe graph, the shifts and this advice are in "
                f"{folder / 'report.html'}"
            )
        return Finished(results, folder, self.run, model_uri)


@contextlib.contextmanager
def tracking(
    study: Study, provenance: Provenance, runner: Runner | None = None, inside: TrackedRun | None = None
) -> Iterator[Tracking]:
    """Opens the MLflow run first, so that a failure in any stage is on record. `inside` is the user's own run."""
    tracker = Tracking(study, provenance, runner=runner or Runner(), inside=inside)
    try:
        tracker.run = start_run(study, provenance.tags(), inside)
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

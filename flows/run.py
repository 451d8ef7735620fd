"""The flows behind `ispec run`, `discover` and `compare`. Their parameters are paths and settings, never data."""

from pathlib import Path

from prefect import flow

from ispec_flows.servers.embedded import guard_temporary_server
from ispec_flows.tasks import prefect_runner
from ispec_tasks.comparisons import compare_studies
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.result import Result
from ispec_tasks.report.results import Results
from ispec_tasks.study import load_study
from ispec_tasks.tracking.recording import Finished, run_and_record

guard_temporary_server()


@flow(name="ispec-run", persist_result=False, retries=0)
def run(study: str, out: str, overrides: list[str] | None = None) -> Finished:
    """I-SPEC from the files to a report, a model and an MLflow run. `study` is a study file or a table."""
    settings = load_study(Path(study), overrides or ())
    with prefect_runner(settings.compute) as runner:
        return run_and_record(Pipeline(settings, runner), Path(out))


@flow(name="ispec-discover", persist_result=False, retries=0)
def discover(study: str, overrides: list[str] | None = None) -> Results:
    """The graph and the shifts, with the bootstrap in parallel tasks."""
    settings = load_study(Path(study), overrides or ())
    with prefect_runner(settings.compute) as runner:
        return Pipeline(settings, runner).discover()


@flow(name="ispec-compare", persist_result=False, retries=0)
def compare(studies: dict[str, str], overrides: list[str] | None = None) -> Result:
    """Study files, by name, on the same folds. Each fold is a task."""
    settings = {name: load_study(Path(study), overrides or ()) for name, study in studies.items()}
    with prefect_runner(next(iter(settings.values())).compute) as runner:
        return compare_studies({name: Pipeline(study, runner) for name, study in settings.items()})

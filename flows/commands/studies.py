"""The commands that take a study. What can be refused is refused before Prefect has to start."""

import shlex
import sys
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from ispec_flows.commands.options import OutFile, OutFolder, StudySource, Trust, affects_override, option, with_settings
from ispec_tasks.common import InputError, TrackingUnavailable, amount, home, layouts, log, require_folder

if TYPE_CHECKING:
    from ispec_tasks import Result
    from ispec_tasks.study import Study
    from ispec_tasks.tracking.recording import Finished

Local = Annotated[bool, option("--local", help="Without a Prefect server. It still logs to MLflow.")]
Affects = Annotated[list[str] | None, option(help="All that a habit causes. Once for each.", metavar="HABIT:A,B")]

_OF_A_TABLE = ("target", "event", "site", "patient", "features", "data")


@with_settings("repeats")
def demo(
    overrides: list[str],
    out: OutFolder = None,
    data: Annotated[Path | None, option(help="Where to write the simulated extracts.", metavar="DIR")] = None,
    local: Local = False,
) -> None:
    """Run the whole pipeline on three simulated hospitals."""
    from ispec_tasks.study import load_study, override

    folder, out = data or home() / "demo-data", out or Path("outputs/demo")
    source = Path(str(files("ispec_conf") / "demo.yaml"))
    overrides = [override("data.folder", str(folder)), *overrides]
    study = load_study(source, overrides)
    require_folder(folder, layouts.EXTRACTS)
    require_folder(out, layouts.RUN)

    def simulate_hospitals() -> None:
        from ispec_tasks.simulation.simulated_icu import write_simulated_extracts

        log.info("Simulating three hospitals in %s", folder)
        write_simulated_extracts(folder)

    _run(study, source, overrides, out, local=local, first=simulate_hospitals)


@with_settings(*_OF_A_TABLE)
def prepare(source: StudySource, overrides: list[str], out: OutFile = None) -> None:
    """Write the validated, imputed table, one row a stay."""
    from ispec_tasks.data.loading import input_files
    from ispec_tasks.pipeline import Pipeline
    from ispec_tasks.report.files import COHORT, require_table_output, write_table
    from ispec_tasks.study import load_study

    study = load_study(source, overrides)
    out = out or default_folder(study, "-cohort.csv")
    require_table_output(out, COHORT, input_files(study))
    pipeline = Pipeline(study)
    prepared = pipeline.as_read
    pipeline.runner.warn(prepared.audit.findings)
    write_table(prepared.imputed_table(), prepared.audit.findings, out, COHORT)
    print(f"Wrote {amount(prepared.cohort.n_rows, 'stay')} to {out}")


@with_settings(*_OF_A_TABLE, "baseline")
def discover(source: StudySource, overrides: list[str], out: OutFolder = None) -> None:
    """Find the habits that threaten a model, and write a study file that runs."""
    from ispec_flows.commands.launching import prefect_ready
    from ispec_tasks.pipeline import Pipeline
    from ispec_tasks.report.of_studies import of_discovery
    from ispec_tasks.study import for_a_new_study, load_study

    overrides = [*overrides, *for_a_new_study(load_study(source, overrides))]
    study = checked_study(source, overrides)
    out = out or default_folder(study, "-discovery")
    require_place(out, layouts.DISCOVERY, study)
    if study.discovery.bootstrap and sys.platform != "win32":
        with prefect_ready():
            from ispec_flows import run as flows

            result = of_discovery(flows.discover(str(source), overrides))
    else:
        result = of_discovery(Pipeline(study).discover())
    result.save(out)
    print(f"\n{_title(study)}: {result.describe(with_warnings=False)}\nReport: {out / 'report.html'}")
    print(f"Next, check the mutable variables in {out / 'study.yaml'}, and run:")
    print(f"  ispec run {shlex.quote(str(out / 'study.yaml'))}")


@with_settings(*_OF_A_TABLE, "mutable", "causes_nothing", "protection", "save", "baseline", "alerts", "repeats")
def run(
    source: StudySource, overrides: list[str], out: OutFolder = None, affects: Affects = None, local: Local = False
) -> None:
    """Find, fit and evaluate the best stable model."""
    if affects:
        overrides = [affects_override(affects), *overrides]
    study = checked_study(source, overrides)
    out = out or default_folder(study)
    require_place(out, layouts.RUN, study)
    _run(study, source, overrides, out, local=local)


def _run(
    study: "Study",
    source: Path,
    overrides: list[str],
    out: Path,
    *,
    local: bool,
    first: Callable[[], None] = lambda: None,
) -> None:
    """`first` makes the data, if need be. The workers start while the rest is imported."""
    from ispec_flows.commands.launching import prefect_ready
    from ispec_tasks.execution.workers import local_workers, start_early

    if not local:
        start_early(study.compute)
        with prefect_ready(first=first):
            from ispec_flows import run as flows

            print_run(flows.run(str(source), str(out), overrides))
        return
    first()
    if study.compute.dask is not None:
        log.warning("Warning: --local uses this machine's cores, and not 'compute.dask'.")
    with local_workers(study.compute) as workers:
        from ispec_tasks.execution.cache import cached
        from ispec_tasks.execution.runner import Runner
        from ispec_tasks.pipeline import Pipeline
        from ispec_tasks.tracking.recording import run_and_record

        finished = run_and_record(Pipeline(study, Runner(cached, workers)), out)
    print_run(finished)


def print_run(finished: "Finished") -> None:
    from ispec_tasks.report.of_studies import of_run

    result, folder = of_run(finished.results), finished.folder
    print(f"\n{_title(finished.results.study)}: {result}\nModel:  {folder / 'model'}")
    if result.recommendation.folder == "recommended":
        print(f"The recommended model: {folder / 'recommended'}")
    print(f"Report: {folder / 'report.html'}\nMLflow: run {finished.run.run_id} (see it with 'ispec ui')")


@with_settings("target", "event", "site", "patient", "data")
def compare(
    variants: Annotated[list[str], typer.Argument(metavar="A B...", help="Study files, or with --table, models.")],
    overrides: list[str],
    table: Annotated[Path | None, option("--table", help="The patients to score them on.", metavar="TABLE")] = None,
    out: OutFolder = None,
    trust: Trust = None,
    local: Local = False,
) -> None:
    """Say which of several studies or models is best, or that the data cannot tell."""
    from ispec_tasks import api
    from ispec_tasks.sources import is_a_study, name_variants, open_any

    named, out = name_variants(variants), out or Path("outputs/comparison")
    if any(is_a_study(variant) != (table is None) for variant in variants):
        raise InputError("Name either study files, or else models with --table, the patients to score them on.")
    if table is None:
        result = _compare_studies(named, overrides, out, local=local)
        result.save(out)
    else:
        models = {name: open_any(location, trust or ()) for name, location in named.items()}
        result = api.compare(models, table, out, track=False, settings=overrides, progress=False)
    print(f"\n{result}\nReport: {out / 'report.html'}")

    from ispec_tasks.tracking.recording import log_comparison

    try:
        print(f"MLflow: run {log_comparison(result.ranking, out).run_id} (see it with 'ispec ui')")
    except TrackingUnavailable as error:
        raise TrackingUnavailable(f"{error} The results are complete, and were kept in {out}.") from None


def _compare_studies(sources: dict[str, str], overrides: list[str], out: Path, *, local: bool) -> "Result":
    from ispec_flows.commands.launching import prefect_ready
    from ispec_tasks.comparisons import compare_studies
    from ispec_tasks.execution.cache import cached
    from ispec_tasks.execution.runner import Runner
    from ispec_tasks.execution.workers import local_workers
    from ispec_tasks.pipeline import Pipeline

    studies = {name: checked_study(Path(source), overrides) for name, source in sources.items()}
    for study in studies.values():
        require_place(out, layouts.COMPARISON, study)
    log.info("Comparing %s", ", ".join(studies))
    if local:
        with local_workers(next(iter(studies.values())).compute) as workers:
            return compare_studies({name: Pipeline(study, Runner(cached, workers)) for name, study in studies.items()})
    with prefect_ready():
        from ispec_flows import run as flows

        return cast("Result", flows.compare(sources, overrides))


def simulate(out: OutFolder = None, seed: Annotated[int, typer.Option(min=0, help="Of the simulation.")] = 0) -> None:
    """Repeat the paper's simulated experiment, with its plot."""
    from ispec_tasks.evaluation import run_simulation
    from ispec_tasks.report.of_studies import of_simulation

    out = out or Path("outputs/simulation")
    require_folder(out, layouts.SIMULATION)
    log.info("Simulating the paper's linear system: two sources of 50,000 rows, then 100 test environments")
    result = of_simulation(run_simulation(seed))
    print(f"{result}\nPlot: {result.save(out) / 'simulation.png'}")


COMMANDS = (demo, prepare, discover, run, compare, simulate)


def checked_study(source: Path, overrides: list[str]) -> "Study":
    from ispec_tasks.execution.precheck import precheck
    from ispec_tasks.study import load_study

    study = load_study(source, overrides)
    precheck(study)
    return study


def default_folder(study: "Study", suffix: str = "") -> Path:
    from ispec_tasks.study import folder_name

    return Path("outputs") / f"{folder_name(study)}{suffix}"


def require_place(out: Path, layout: layouts.Layout, study: "Study") -> None:
    from ispec_tasks.data.loading import input_files

    require_folder(out, layout, input_files(study))


def _title(study: "Study") -> str:
    return f"{study.name} (simulated data)" if study.simulated else study.name

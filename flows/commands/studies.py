"""prepare, discover, run, demo and simulate."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

from ispec_flows.commands.launching import prefect_ready
from ispec_tasks.common import amount, home, layouts, log, require_folder
from ispec_tasks.study import Study, folder_name, for_a_new_study, load_study, override


def default_folder(study: Study, suffix: str = "") -> Path:
    return Path("outputs") / f"{folder_name(study)}{suffix}"


def checked_study(source: Path, overrides: list[str]) -> Study:
    """What can be refused before Prefect has to start."""
    from ispec_tasks.execution.precheck import precheck

    study = load_study(source, overrides)
    precheck(study)
    return study


def require_place(out: Path, layout: layouts.Layout, study: Study) -> None:
    from ispec_tasks.data.loading import input_files

    require_folder(out, layout, input_files(study))


def prepare(source: Path, overrides: list[str], out: Path | None) -> None:
    from ispec_tasks.data.loading import input_files
    from ispec_tasks.pipeline import Pipeline
    from ispec_tasks.report.table_outputs import COHORT, require_table_output, write_table

    study = load_study(source, overrides)
    out = out or default_folder(study, "-cohort.csv")
    require_table_output(out, COHORT, input_files(study))
    pipeline = Pipeline(study)
    prepared = pipeline.as_read
    pipeline.runner.warn(prepared.audit.findings)
    write_table(prepared.imputed_table(), prepared.audit.findings, out, COHORT)
    print(f"Wrote {amount(prepared.cohort.n_rows, 'stay')} to {out}")


def discover(source: Path, overrides: list[str], out: Path | None) -> None:
    from ispec_flows.commands.terminal import print_shifts
    from ispec_tasks.report.outputs import write_discovery

    overrides = [*overrides, *for_a_new_study(load_study(source, overrides))]
    study = checked_study(source, overrides)
    out = out or default_folder(study, "-discovery")
    require_place(out, layouts.DISCOVERY, study)
    if study.discovery.bootstrap and sys.platform != "win32":
        with prefect_ready():
            from ispec_flows import run as flows

            results = flows.discover(str(source), overrides)
    else:
        from ispec_tasks.pipeline import Pipeline

        results = Pipeline(study).discover()
    write_discovery(results, out)
    print_shifts(results)
    print(f"\nReport: {out / 'report.html'}")
    print(f"Next, check the mutable variables in {out / 'study.yaml'}, and run:")
    print(f"  ispec run {shlex.quote(str(out / 'study.yaml'))}")


def run(source: Path, overrides: list[str], out: Path | None, *, local: bool = False) -> None:
    study = checked_study(source, overrides)
    out = out or default_folder(study)
    require_place(out, layouts.RUN, study)
    _run(study, source, overrides, out, local=local)


def _run(
    study: Study,
    source: Path,
    overrides: list[str],
    out: Path,
    *,
    local: bool,
    first: Callable[[], None] = lambda: None,
) -> None:
    """`first` makes the data, if need be."""
    from ispec_tasks.execution.workers import start_early

    if local:
        first()
        _run_locally(study, out)
        return
    start_early(study.compute)
    with prefect_ready(first=first):
        from ispec_flows import run as flows
        from ispec_flows.commands.terminal import print_results

        finished = flows.run(str(source), str(out), overrides)
        print_results(finished.results, finished.folder, finished.run.run_id)


def _run_locally(study: Study, out: Path) -> None:
    from ispec_tasks.execution.workers import local_workers

    if study.compute.dask is not None:
        log.warning("Warning: --local uses this machine's cores, and not 'compute.dask'.")
    with local_workers(study.compute) as workers:  # they start while the rest is imported
        from ispec_flows.commands.terminal import print_results
        from ispec_tasks.execution.cache import cached
        from ispec_tasks.execution.runner import Runner
        from ispec_tasks.pipeline import Pipeline
        from ispec_tasks.tracking.recording import run_and_record

        finished = run_and_record(Pipeline(study, Runner(cached, workers)), out)
    print_results(finished.results, finished.folder, finished.run.run_id)


def demo(data: Path | None, overrides: list[str], out: Path, *, local: bool = False) -> None:
    folder = data or home() / "demo-data"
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


def simulate(seed: int, out: Path) -> None:
    from ispec_flows.commands.terminal import print_table
    from ispec_tasks.evaluation.simulation import run_simulation
    from ispec_tasks.report.outputs import write_simulation

    require_folder(out, layouts.SIMULATION)
    log.info("Simulating the paper's linear system: two sources of 50,000 rows, then 100 test environments")
    simulation = run_simulation(seed)
    write_simulation(simulation, out)
    print(f"Learned graph: {', '.join(simulation.pag.edges())}\n")
    rows = [
        [model, *(f"{figure:.4f}" for figure in simulation.errors[model].agg(["mean", "min", "max"])), str(estimand)]
        for model, estimand in simulation.estimands.items()
    ]
    print_table(["model", "mean MSE", "lowest", "highest", "estimand"], rows)
    print(f"\nPlot: {out / 'simulation.png'}")

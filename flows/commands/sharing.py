"""The commands of hospitals that train together and share no rows."""

from pathlib import Path
from typing import Annotated

import typer

from ispec_flows.commands.options import StudySource, option, with_settings
from ispec_flows.commands.studies import print_run


@with_settings("target", "event", "site", "patient", "features", "data")
def share(
    source: StudySource,
    overrides: list[str],
    out: Annotated[Path, option(help="The JSON file to write. Its page goes beside it.", metavar="FILE")],
    request: Annotated[
        Path | None, option(help="The centre's request.json, after the first exchange.", metavar="FILE")
    ] = None,
    name: Annotated[
        str, option("--name", help="The hospital's, if its table has no site column.", metavar="NAME")
    ] = "",
    never_sent: Annotated[bool, option("--never-sent", help="The earlier files have not left the hospital.")] = False,
) -> None:
    """At one hospital: write the summaries that it sends to the centre."""
    from ispec_tasks.execution.messages import log_findings
    from ispec_tasks.sharing import api

    result = api.share(source, out, request=request, name=name, never_sent=never_sent, settings=overrides)
    log_findings(result.warnings)
    print(result.describe(with_warnings=False))


@with_settings("target", "event", "site", "features", "mutable", "protection", "save", "baseline", "alerts")
def combine(
    source: Annotated[Path, typer.Argument(metavar="STUDY", help="The study file. Its data are not read.")],
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="All the sites' files so far.")],
    overrides: list[str],
    out: Annotated[Path, option(help="The folder for request.json, and at the end for the run.", metavar="DIR")],
    without: Annotated[list[str] | None, option(help="A site that has dropped out.", metavar="SITE")] = None,
) -> None:
    """At the centre: from the sites' files, write the next request, or else the run."""
    from ispec_tasks.execution.workers import local_workers
    from ispec_tasks.study import load_study

    study = load_study(source, overrides)
    with local_workers(study.compute) as workers:
        from ispec_tasks.execution.cache import cached
        from ispec_tasks.execution.runner import Runner
        from ispec_tasks.sharing.api import open_centre, write_request

        centre = open_centre(study, files, out, without or (), Runner(cached, workers, lambda _: None))
        if centre.waiting_for:
            print(f"\n{write_request(centre, out)}")
            return
        from ispec_tasks.tracking.recording import run_and_record

        finished = run_and_record(centre, out)
    print_run(finished)


COMMANDS = (share, combine)

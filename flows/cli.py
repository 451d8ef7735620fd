"""The command line: arguments in, exit codes out. Each command's work is imported only when it runs."""

import atexit
import contextlib
import gc
import signal
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Annotated

import typer

from ispec_flows.commands import exporting, models, sharing, studies
from ispec_flows.commands.options import OutFolder, StudySource, option, with_settings
from ispec_flows.servers.supervisor import RARE_COLLECTION
from ispec_tasks.common import InputError, NotIdentifiable, TrackingUnavailable, never_silent, show_progress

Registered = Annotated[str, typer.Argument(metavar="NAME", help="A registered model's name, or its study file.")]

app = typer.Typer(
    help="Risk models that stay correct when named hospital habits change. Start with 'ispec demo'.",
    epilog="Exit codes: 0 done, 1 system fault, 2 bad input, 3 nothing is stable, 4 MLflow unreachable, 5 faulty data, "
    "6 retraining needs attention.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # it would print local variables, which hold patient data
)
for command in (*studies.COMMANDS, *models.COMMANDS, *sharing.COMMANDS, exporting.export):
    app.command()(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"ispec {metadata.version('ispec')}")
        raise typer.Exit


_VERSION = typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    pass


@app.command()
@with_settings("repeats", "data", "save", "protection")
def retrain(
    source: StudySource,
    overrides: list[str],
    out: OutFolder = None,
    force: Annotated[bool, option("--force", help="Even if nothing has changed.")] = False,
) -> None:
    """Retrain once, and promote the model if it passes the gate."""
    from ispec_flows.commands import operations

    operations.retrain(source, overrides, out, force=force)


@app.command()
@with_settings("repeats", "data")
def schedule(
    source: StudySource,
    overrides: list[str],
    cron: Annotated[str, option(help="When, such as '0 2 * * *' for every night at 02:00.")],
    timezone: Annotated[str | None, option(help="Of the schedule (UTC).", metavar="ZONE")] = None,
    port: Annotated[int | None, option(help="Of the local Prefect server (4200 if free).")] = None,
    out: OutFolder = None,
) -> None:
    """Retrain on a schedule, until stopped."""
    from ispec_flows.commands import operations

    operations.schedule(source, overrides, out, cron, timezone, port)


@app.command()
@with_settings()
def unschedule(source: StudySource, overrides: list[str]) -> None:
    """End a stopped schedule for good, so that no run is expected of it."""
    from ispec_flows.commands import operations

    operations.unschedule(source, overrides)


@app.command()
@with_settings()
def status(
    source: StudySource,
    overrides: list[str],
    max_age: Annotated[float | None, option(help="Overdue if none has finished for so long.", metavar="HOURS")] = None,
    as_json: Annotated[bool, option("--json", help="For a program to read.")] = False,
) -> None:
    """Show the champion, the last runs and the next. Exits with 6 if retraining or its data need attention."""
    from ispec_flows.commands import status

    raise typer.Exit(status.status(source, overrides, max_age, as_json=as_json))


@app.command()
@with_settings()
def prune(
    source: StudySource,
    overrides: list[str],
    older_than: Annotated[float, typer.Option(min=0, metavar="DAYS", help="Anything younger stays.")] = 90,
    keep: Annotated[int, typer.Option(min=0, metavar="N", help="Former champions that stay, for a rollback.")] = 3,
    yes: Annotated[bool, option("--yes", help="Remove them. Without it they are only listed.")] = False,
) -> None:
    """Remove a study's old runs and models from MLflow."""
    from ispec_flows.commands import status

    status.prune(source, overrides, older_than, keep, apply=yes)


@app.command()
def register(
    model: Annotated[Path, typer.Argument(metavar="FOLDER", help="A model folder.")],
    name: Registered,
    champion: Annotated[bool, option("--champion", help="Make it the champion too, without the gate.")] = False,
) -> None:
    """Add a model folder to the registry as a new version."""
    from ispec_flows.commands import operations

    operations.register(model, name, as_champion=champion)


@app.command()
def promote(model: Registered, version: Annotated[int, typer.Argument(help="The version in the registry.")]) -> None:
    """Make a version the champion, whatever the gate said."""
    from ispec_flows.commands import operations

    operations.promote(model, version)


@app.command()
def rollback(model: Registered) -> None:
    """Make the previous champion the champion again."""
    from ispec_flows.commands import operations

    operations.rollback(model)


@app.command()
def ui(
    port: Annotated[int, typer.Option(min=1, help="On loopback.")] = 5000,
    browser: Annotated[bool, typer.Option(help="Open it in a browser.")] = True,
) -> None:
    """Open MLflow on the embedded store."""
    from ispec_flows.commands import operations

    operations.ui(port, open_browser=browser and sys.stdout.isatty())


@app.command()
def clear_cache() -> None:
    """Remove the cached stages, which hold patient data."""
    from ispec_flows.commands import operations

    operations.clear_cache()


def main() -> None:
    gc.set_threshold(RARE_COLLECTION)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")  # a formula's signs, on a terminal without them
    # A server is meant to be quiet, and so is a command whose output a program reads.
    is_quiet = sys.argv[1:2] in (["schedule"], ["ui"], ["status"])
    with contextlib.nullcontext() if is_quiet else never_silent():
        sys.exit(run_command(sys.argv[1:]))


def run_command(arguments: list[str]) -> int:
    """Returns the exit code."""
    show_progress()
    return exit_code_of(lambda: app(arguments, prog_name="ispec"))


def exit_code_of(work: Callable[[], object]) -> int:
    """An error that we expect is printed without a traceback."""
    try:
        work()
    except SystemExit as end:
        return int(end.code or 0)
    except InputError as error:
        return _fail(2, f"Error: {error}")
    except NotIdentifiable as error:
        return _fail(3, f"\n{error}")
    except TrackingUnavailable as error:
        return _fail(4, f"Error: {error}")
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        return _fail(1, f"Error: {str(error.strerror or error).rstrip('.')}{where}. Earlier results are untouched.")
    return 0


def _fail(code: int, message: str) -> int:
    print(message, file=sys.stderr)
    return code

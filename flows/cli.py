"""The command line: arguments in, exit codes out. Each command's work is imported only when it runs."""

import atexit
import contextlib
import gc
import signal
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import typer

from ispec_flows.servers.supervisor import RARE_COLLECTION
from ispec_tasks.common import InputError, NotIdentifiable, TrackingUnavailable, never_silent, show_progress

app = typer.Typer(
    help="Risk models that stay correct when named hospital habits change. Start with 'ispec demo'.",
    epilog="Exit codes: 0 done, 1 system fault, 2 bad input, 3 nothing is stable, 4 MLflow unreachable, 5 faulty data, "
    "6 retraining needs attention.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # it would print local variables, which hold patient data
)


def _option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


Source = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file (.yaml), or a table with --target.")]
ModelLocation = Annotated[str, typer.Argument(metavar="MODEL", help="A model folder, or models:/NAME@champion.")]
Table = Annotated[Path, typer.Argument(metavar="TABLE", help="A table with a row a stay, or a study file.")]
Registered = Annotated[str, typer.Argument(metavar="NAME", help="A registered model's name, or its study file.")]
Target = Annotated[str | None, _option(help="The outcome's column.", metavar="COLUMN")]
Event = Annotated[str | None, _option(help="The outcome's labels that count as the event.", metavar="A,B")]
Site = Annotated[str | None, _option(help="The column that names the hospital.", metavar="COLUMN")]
Patient = Annotated[str | None, _option(help="The patient's identifier, if patients repeat.", metavar="COLUMN")]
Features = Annotated[str | None, _option(help="The features. By default, every other column.", metavar="A,B")]
Mutable = Annotated[str | None, _option(help="The habits, or 'shifted'. By default, the likely ones.", metavar="A,B")]
CausesNothing = Annotated[str | None, _option(help="Variables known to cause no other.", metavar="A,B")]
Affects = Annotated[
    list[str] | None, _option(help="All that a habit is known to cause. Once for each habit.", metavar="HABIT:A,B")
]
Save = Annotated[
    str | None, _option(help="The model to save in place of the recommended one, such as ispec.", metavar="MODEL")
]
Protection = Annotated[
    str | None,
    _option(help="full (for habits that you name), auto (for the likely ones), or from 0 to 1.", metavar="LEVEL"),
]
Local = Annotated[bool, _option("--local", help="Without a Prefect server. It still logs to MLflow.")]
Repeats = Annotated[
    int | None, _option(help="Random splits in the paper's protocol (as many as are quick).", metavar="N")
]
Data = Annotated[Path | None, _option(help="The folder with the data, in place of the study's.", metavar="DIR")]
Settings = Annotated[
    list[str] | None, _option("--set", help="Any study setting, such as discovery.method=score.", metavar="KEY=VALUE")
]
Trust = Annotated[list[str] | None, _option(help="A further type that the model's learner may hold.", metavar="TYPE")]
Threshold = Annotated[
    float | None, typer.Option(min=0.001, max=0.999, help="The risk at which to act, for net benefit and alerts.")
]
BaselineColumn = Annotated[str | None, _option(help="The score in use today, to compare with.", metavar="COLUMN")]
Alerts = Annotated[float | None, _option(help="The share of patients to flag, such as 0.1.", metavar="SHARE")]
OutFolder = Annotated[Path | None, _option(help="The folder to write. By default, one under outputs/.", metavar="DIR")]
OutFile = Annotated[Path | None, _option(help="The CSV file to write. By default, one under outputs/.", metavar="FILE")]

_SETTING_OF_FLAG = {
    "target": "target.column",
    "site": "site.column",
    "patient": "data.patient",
    "stay": "data.stay",
    "data": "data.folder",
    "repeats": "evaluation.repeats",
    "date": "time.column",
}
_SETTING_OF_LIST_FLAG = {
    "event": "target.event",
    "features": "features",
    "mutable": "mutable",
    "causes_nothing": "knowledge.causes_nothing",
}


def _overrides(settings: list[str] | None, **flags: object) -> list[str]:
    """Every flag is a short way to override one setting."""
    from ispec_tasks.study import override

    overrides = []
    for flag, value in flags.items():
        if (flag, value) == ("mutable", "shifted"):
            overrides.append(override(flag, value))
        elif value is not None and flag in _SETTING_OF_LIST_FLAG:
            overrides.append(override(_SETTING_OF_LIST_FLAG[flag], _names(str(value))))
        elif value is not None:
            overrides.append(override(_SETTING_OF_FLAG.get(flag, flag), str(value)))
    return [*overrides, *(settings or ())]


def _affects_override(statements: list[str] | None) -> list[str]:
    from ispec_tasks.study import override

    affects: dict[str, list[str]] = {}
    for statement in statements or ():
        habit, colon, effects = statement.partition(":")
        if not colon or not habit.strip():
            raise InputError(f"--affects {statement}: write it as HABIT:A,B, such as vasopressor:map,heart_rate.")
        affects.setdefault(habit.strip(), []).extend(_names(effects))
    return [override("knowledge.affects", affects)] if affects else []


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"ispec {metadata.version('ispec')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    out: OutFolder = None,
    data: Annotated[Path | None, _option(help="Where to write the simulated extracts.", metavar="DIR")] = None,
    repeats: Repeats = None,
    settings: Settings = None,
    local: Local = False,
) -> None:
    """Run the whole pipeline on three simulated hospitals."""
    from ispec_flows.commands import studies

    studies.demo(data, _overrides(settings, repeats=repeats), out or Path("outputs/demo"), local=local)


@app.command()
def prepare(
    source: Source, target: Target = None, event: Event = None, site: Site = None, patient: Patient = None,
    features: Features = None, data: Data = None, settings: Settings = None, out: OutFile = None,
) -> None:  # fmt: skip
    """Write the validated, imputed table, one row a stay."""
    from ispec_flows.commands import studies

    overrides = _overrides(
        settings, target=target, event=event, site=site, patient=patient, features=features, data=data
    )
    studies.prepare(source, overrides, out)


@app.command()
def discover(
    source: Source, target: Target = None, event: Event = None, site: Site = None, patient: Patient = None,
    features: Features = None, data: Data = None, settings: Settings = None, out: OutFolder = None,
    baseline: BaselineColumn = None,
) -> None:  # fmt: skip
    """Find the habits that threaten a model, and write a study file that runs."""
    from ispec_flows.commands import studies

    overrides = _overrides(
        settings,
        target=target,
        event=event,
        site=site,
        patient=patient,
        features=features,
        data=data,
        baseline=baseline,
    )
    studies.discover(source, overrides, out)


@app.command()
def run(
    source: Source, target: Target = None, event: Event = None, site: Site = None, patient: Patient = None,
    features: Features = None, mutable: Mutable = None, causes_nothing: CausesNothing = None,
    repeats: Repeats = None, data: Data = None, settings: Settings = None, out: OutFolder = None,
    affects: Affects = None, save: Save = None, protection: Protection = None, local: Local = False,
    baseline: BaselineColumn = None, alerts: Alerts = None,
) -> None:  # fmt: skip
    """Find, fit and evaluate the best stable model."""
    from ispec_flows.commands import studies

    overrides = _overrides(
        settings, target=target, event=event, site=site, patient=patient, features=features,
        mutable=mutable, causes_nothing=causes_nothing, repeats=repeats, data=data, save=save, protection=protection,
        baseline=baseline, alerts=alerts,
    )  # fmt: skip
    studies.run(source, [*_affects_override(affects), *overrides], out, local=local)


@app.command()
def compare(
    variants: Annotated[list[str], typer.Argument(metavar="A B...", help="Study files, or with --table, models.")],
    table: Annotated[Path | None, _option("--table", help="The patients to score them on.", metavar="TABLE")] = None,
    out: OutFolder = None, site: Site = None, data: Data = None, settings: Settings = None, trust: Trust = None,
    local: Local = False,
) -> None:  # fmt: skip
    """Say which of several studies or models is best, or that the data cannot tell."""
    from ispec_flows.commands import comparing

    overrides = _overrides(settings, site=site, data=data)
    comparing.compare(variants, table, overrides, out or Path("outputs/comparison"), trust or (), local=local)


@app.command()
def predict(
    model: ModelLocation, table: Table, out: OutFile = None, site: Site = None, data: Data = None,
    stay: Annotated[str | None, _option("--id", help="An id column to copy to the output.", metavar="COLUMN")] = None,
    settings: Settings = None, trust: Trust = None,
    reasons: Annotated[int, typer.Option(min=0, metavar="N", help="Add each row's N main reasons.")] = 0,
) -> None:  # fmt: skip
    """Score each row of a raw table."""
    from ispec_flows.commands import scoring

    overrides = _overrides(settings, site=site, data=data, stay=stay)
    out = out or Path("outputs/predictions.csv")
    scoring.predict(scoring.open_model(model, trust or ()), table, overrides, out, reasons)


@app.command()
def evaluate(
    model: ModelLocation, table: Table, out: OutFolder = None, target: Target = None, event: Event = None,
    site: Site = None, data: Data = None,
    threshold: Threshold = None, settings: Settings = None, trust: Trust = None, baseline: BaselineColumn = None,
    alerts: Alerts = None,
    date: Annotated[str | None, _option(help="A column of dates, to follow it by period.", metavar="COLUMN")] = None,
) -> None:  # fmt: skip
    """Measure a saved model at a new hospital."""
    from ispec_flows.commands import scoring

    overrides = _overrides(settings, target=target, event=event, site=site, data=data, baseline=baseline, date=date)
    opened = scoring.open_model(model, trust or ())
    scoring.evaluate(opened, table, overrides, threshold, out or Path("outputs/evaluation"), alerts)


@app.command()
def recalibrate(
    model: ModelLocation, table: Table, out: OutFolder = None, target: Target = None, event: Event = None,
    data: Data = None,
    slope: Annotated[bool | None, _option(help="Refit the slope too. By default, with 100 of each outcome.")] = None,
    settings: Settings = None, trust: Trust = None,
) -> None:  # fmt: skip
    """Make a new model, fitted to one hospital's level of risk."""
    from ispec_flows.commands import scoring

    overrides = _overrides(settings, target=target, event=event, data=data)
    scoring.recalibrate(
        scoring.open_model(model, trust or ()), model, table, overrides, slope, out or Path("outputs/recalibrated")
    )


@app.command()
def check(
    model: ModelLocation, table: Table, out: OutFolder = None, site: Site = None, data: Data = None,
    date: Annotated[str | None, _option(help="A column of dates, to show drift by period.", metavar="COLUMN")] = None,
    settings: Settings = None, trust: Trust = None,
) -> None:  # fmt: skip
    """Look for faults and shifts in a new hospital's data, before any outcome is known."""
    from ispec_flows.commands import new_site, scoring

    opened, overrides = scoring.open_model(model, trust or ()), _overrides(settings, site=site, data=data)
    if not new_site.check(opened, table, overrides, date, out or Path("outputs/check")):
        raise typer.Exit(5)


@app.command()
def adapt(
    model: ModelLocation, table: Table, out: OutFolder = None, target: Target = None, event: Event = None,
    data: Data = None, seed: Annotated[int, typer.Option(min=0, help="Of the cross-validation.")] = 0,
    settings: Settings = None, trust: Trust = None,
) -> None:  # fmt: skip
    """Make a model for one hospital, from a few of its outcomes."""
    from ispec_flows.commands import new_site, scoring

    opened, overrides = (
        scoring.open_model(model, trust or ()),
        _overrides(settings, target=target, event=event, data=data),
    )
    new_site.adapt(opened, table, overrides, seed, out or Path("outputs/adapted"))


@app.command()
def restrict(
    model: ModelLocation,
    without: Annotated[str, _option(help="The inputs that the hospital does not record.", metavar="A,B")],
    out: OutFolder = None, trust: Trust = None,
) -> None:  # fmt: skip
    """Make the model for a hospital that lacks some inputs. It needs no data."""
    from ispec_flows.commands import new_site, scoring

    new_site.restrict(scoring.open_model(model, trust or ()), _names(without), out or Path("outputs/restricted"))


@app.command()
def pool(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Folders that 'ispec evaluate' wrote.")],
    out: OutFolder = None,
) -> None:
    """Join several hospitals' evaluations, which hold no rows, into one report."""
    from ispec_flows.commands import new_site

    new_site.pool(folders, out or Path("outputs/pooled"))


@app.command()
def simulate(
    out: OutFolder = None, seed: Annotated[int, typer.Option(min=0, help="Of the simulated data.")] = 0
) -> None:
    """Repeat the paper's simulated experiment, with its plot."""
    from ispec_flows.commands import studies

    studies.simulate(seed, out or Path("outputs/simulation"))


@app.command()
def retrain(
    source: Source, out: OutFolder = None, repeats: Repeats = None, data: Data = None, settings: Settings = None,
    force: Annotated[bool, _option("--force", help="Even if nothing has changed.")] = False, save: Save = None,
    protection: Protection = None,
) -> None:  # fmt: skip
    """Retrain once, and promote the model if it passes the gate."""
    from ispec_flows.commands import operations

    overrides = _overrides(settings, repeats=repeats, data=data, save=save, protection=protection)
    operations.retrain(source, overrides, out, force=force)


@app.command()
def schedule(
    source: Source,
    cron: Annotated[str, _option(help="When, such as '0 2 * * *' for every night at 02:00.")],
    timezone: Annotated[str | None, _option(help="Of the schedule (UTC).", metavar="ZONE")] = None,
    port: Annotated[int | None, _option(help="Of the local Prefect server (4200 if free).")] = None,
    out: OutFolder = None, repeats: Repeats = None, data: Data = None, settings: Settings = None,
) -> None:  # fmt: skip
    """Retrain on a schedule, until stopped."""
    from ispec_flows.commands import operations

    operations.schedule(source, _overrides(settings, repeats=repeats, data=data), out, cron, timezone, port)


@app.command()
def unschedule(source: Source, settings: Settings = None) -> None:
    """End a stopped schedule for good, so that no run is expected of it."""
    from ispec_flows.commands import operations

    operations.unschedule(source, _overrides(settings))


@app.command()
def status(
    source: Source,
    max_age: Annotated[
        float | None, _option(help="Overdue if none has finished in so many hours.", metavar="HOURS")
    ] = None,
    as_json: Annotated[bool, _option("--json", help="For a program to read.")] = False, settings: Settings = None,
) -> None:  # fmt: skip
    """Show the champion, the last runs and the next. Exits with 6 if retraining or its data need attention."""
    from ispec_flows.commands import status

    raise typer.Exit(status.status(source, _overrides(settings), max_age, as_json=as_json))


@app.command()
def prune(
    source: Source,
    older_than: Annotated[float, typer.Option(min=0, metavar="DAYS", help="Anything younger stays.")] = 90,
    keep: Annotated[int, typer.Option(min=0, metavar="N", help="Former champions that stay, for a rollback.")] = 3,
    yes: Annotated[bool, _option("--yes", help="Remove them. Without it they are only listed.")] = False,
    settings: Settings = None,
) -> None:
    """Remove a study's old runs and models from MLflow."""
    from ispec_flows.commands import status

    status.prune(source, _overrides(settings), older_than, keep, apply=yes)


@app.command()
def register(
    model: Annotated[Path, typer.Argument(metavar="FOLDER", help="A model folder.")],
    name: Registered,
    champion: Annotated[bool, _option("--champion", help="Make it the champion too, without the gate.")] = False,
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

"""The commands that use a saved model. None of them starts Prefect."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ispec_flows.commands.options import OutFile, OutFolder, Trust, option, split_names, with_settings
from ispec_tasks.common import InputError, TrackingUnavailable, amount, layouts, log

if TYPE_CHECKING:
    from ispec_tasks import Result
    from ispec_tasks.model import Model, RiskModel

Location = Annotated[str, typer.Argument(metavar="MODEL", help="A model folder, or models:/NAME@champion.")]
AnyModel = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model folder, column:NAME, a .formula file, or an MLflow address.")
]
Track = Annotated[bool | None, option(help="Log to MLflow. By default, if the model was opened from there.")]
Table = Annotated[Path, typer.Argument(metavar="TABLE", help="A table with a row a stay, or a study file.")]


@with_settings("site", "data", "id")
def predict(
    model: AnyModel,
    table: Table,
    overrides: list[str],
    out: OutFile = None,
    reasons: Annotated[int, typer.Option(min=0, metavar="N", help="Add each row's N main reasons.")] = 0,
    events: Annotated[list[Path] | None, option(help="A table of the stays' raw events.", metavar="FILE")] = None,
    at: Annotated[str | None, option(help="Score whoever is in at this time, or 'now'.", metavar="TIME")] = None,
    to_database: Annotated[str | None, option(help="Append the rows there, in place of a file.", metavar="URL")] = None,
    table_name: Annotated[str, typer.Option("--table", help="ispec's table there.", metavar="NAME")] = "ispec_risks",
    trust: Trust = None,
) -> None:
    """Score each row of a raw table, or the patients who are in at one time."""
    from ispec_tasks.data.loading import Live
    from ispec_tasks.execution.messages import log_findings
    from ispec_tasks.model import score_rows
    from ispec_tasks.report.files import PREDICTIONS, require_table_output, write_table
    from ispec_tasks.sources import inputs_of

    live = Live(table, events or (), at)
    if to_database is not None:
        from ispec_flows.operations.scoring import score_into_database

        if at is None or out is not None:
            raise InputError("--to-database takes the place of --out, and needs a time, such as --at now.")
        opener = partial(open_ours, model, trust)
        faults = score_into_database(opener, live, overrides, reasons, to_database, table_name)
        raise typer.Exit(5 if faults else 0)
    opened, out = _open(model, trust), out or Path("outputs/predictions.csv")
    require_table_output(out, PREDICTIONS, [*inputs_of(opened, table, overrides), *(events or ())])
    scored = score_rows(opened, live if events or at is not None else table, overrides, reasons)
    log_findings(scored.warnings)
    write_table(scored.table, scored.warnings, out, PREDICTIONS)
    print(f"Wrote {amount(len(scored.table), 'prediction')} of {opened.predicts} to {out}")


@with_settings("site", "data")
def check(
    model: Location,
    table: Table,
    overrides: list[str],
    out: OutFolder = None,
    date: Annotated[str | None, option(help="A column of dates, to show drift by period.", metavar="COLUMN")] = None,
    trust: Trust = None,
    track: Track = None,
) -> None:
    """Look for faults and shifts in a new hospital's data, before any outcome is known."""
    from ispec_tasks import api

    out = out or Path("outputs/check")
    result = api.check(_open(model, trust), table, out, date=date, settings=overrides, track=False)
    _show(result, out)
    _record(result, out, track)
    if result.faults:
        raise typer.Exit(5)


@with_settings("target", "event", "site", "patient", "features", "data", "baseline", "date")
def evaluate(
    model: AnyModel,
    table: Table,
    overrides: list[str],
    out: OutFolder = None,
    threshold: Annotated[float | None, option(help="The risk at which to act.", metavar="RISK")] = None,
    alerts: Annotated[float | None, option(help="The share of these patients to flag.", metavar="SHARE")] = None,
    trust: Trust = None,
    track: Track = None,
) -> None:
    """Measure any model at a new hospital."""
    from ispec_tasks import api

    out = out or Path("outputs/evaluation")
    opened = _open(model, trust)
    result = api.evaluate(opened, table, out, threshold=threshold, alerts=alerts, settings=overrides, track=False)
    _show(result, out)
    _record(result, out, track)


@with_settings("target", "event", "site", "patient", "features", "data")
def recalibrate(
    model: AnyModel,
    table: Table,
    overrides: list[str],
    out: OutFolder = None,
    slope: Annotated[bool | None, option(help="Refit the slope too. By default, with 100 of each outcome.")] = None,
    trust: Trust = None,
) -> None:
    """Make a new model, fitted to one hospital's level of risk."""
    from ispec_tasks import api

    out = out or Path("outputs/recalibrated")
    _show(api.recalibrate(_open(model, trust), table, out, slope=slope, settings=overrides), out)


@with_settings("target", "event", "data")
def adapt(
    model: Location,
    table: Table,
    overrides: list[str],
    out: OutFolder = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the cross-validation.")] = 0,
    trust: Trust = None,
) -> None:
    """Make a model for one hospital, from a few of its outcomes."""
    from ispec_tasks import api

    out = out or Path("outputs/adapted")
    _show(api.adapt(_open(model, trust), table, out, seed=seed, settings=overrides), out)


def restrict(
    model: Location,
    without: Annotated[str, option(help="The inputs that the hospital does not record.", metavar="A,B")],
    out: OutFolder = None,
    trust: Trust = None,
) -> None:
    """Make the model for a hospital that lacks some inputs. It needs no data."""
    from ispec_tasks import api

    opened, out = open_ours(model, trust), out or Path("outputs/restricted")
    names = split_names(without, [*opened.feature_names, *opened.families])
    _show(api.restrict(opened, names, out), out)


def pool(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Folders that 'ispec evaluate' wrote.")],
    out: OutFolder = None,
    track: Annotated[bool, option("--track", help="Log to MLflow, against the model's version.")] = False,
) -> None:
    """Join several hospitals' evaluations, which hold no rows, into one report."""
    from ispec_tasks import api

    out = out or Path("outputs/pooled")
    result = api.pool(folders, out, track=False)
    _show(result, out)
    _record(result, out, track)


COMMANDS = (predict, check, evaluate, recalibrate, adapt, restrict, pool)


def _open(location: str, trusted: Sequence[str] | None) -> "RiskModel":
    """It says what a user of the model must know."""
    from ispec_tasks.model import Model, require_not_withheld
    from ispec_tasks.sources import open_any

    model = open_any(location, trusted or ())
    require_not_withheld(model.record.verdict)
    if model.record.verdict is not None and not model.record.verdict.may_be_deployed:
        log.warning("Warning: %s", model.record.verdict)
    if model.record.simulated:
        log.warning("This model was trained on simulated data.")
    if not isinstance(model, Model):
        log.info("ispec did not train this model, and claims nothing about its stability.")
    elif model.adaptation is not None and model.adaptation.gave_up:
        log.warning("%s", model.record.assurance.evidence[0])
    else:
        (log.warning if model.record.assurance.level == "refuted" else log.info)("%s", model.record.assurance)
    return model


def open_ours(location: str, trusted: Sequence[str] | None) -> "Model":
    from ispec_tasks.sources import open_model

    return open_model(_open(location, trusted))


def _show(result: "Result", out: Path) -> None:
    """The findings go to standard error, each with its remedy."""
    from ispec_tasks.execution.messages import log_findings

    log_findings(result.warnings)
    print(result.describe(with_warnings=False))
    print(f"Model: {out}" if result.layout == layouts.MODEL else f"Report: {out / 'report.html'}")


def _record(result: "Result", out: Path, track: bool | None) -> None:
    """A store that cannot be written to is an error only for whoever asked for the record."""
    if not (result.is_from_mlflow if track is None else track):
        return
    from ispec_tasks.tracking.validations import log_validation

    try:
        print(f"MLflow: run {log_validation(result, out).run_id} (see it with 'ispec ui')")
    except TrackingUnavailable as error:
        message = f"{error} The results are complete, and were kept in {out}."
        if track:
            raise TrackingUnavailable(message) from None
        log.warning("Warning: %s", message)

"""The arguments and options that commands share. Most flags are a short way to override one setting of a study."""

import re
from collections.abc import Callable, Iterable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from ispec_tasks.common import InputError

Command = Callable[..., None]


def option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


StudySource = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file (.yaml), or a table with --target.")]
Trust = Annotated[list[str] | None, option(help="An MLflow model to run, or a type for a learner.", metavar="NAME")]
OutFolder = Annotated[Path | None, option(help="The folder to write. By default, one under outputs/.", metavar="DIR")]
OutFile = Annotated[Path | None, option(help="The CSV file to write. By default, one under outputs/.", metavar="FILE")]

_LIST = "A,B"
_FLAGS = {  # the setting, what stands for the value in the help, and the help
    "target": ("target.column", "COLUMN", "The outcome's column."),
    "event": ("target.event", _LIST, "The outcome's labels that count as the event."),
    "site": ("site.column", "COLUMN", "The column that names the hospital."),
    "patient": ("data.patient", "COLUMN", "The patient's identifier, if patients repeat."),
    "id": ("data.stay", "COLUMN", "An id column to copy to the output."),
    "features": ("features", _LIST, "The features. By default, every other column."),
    "mutable": ("mutable", _LIST, "The habits, or 'shifted'. By default, the likely ones."),
    "causes_nothing": ("knowledge.causes_nothing", _LIST, "Variables known to cause no other."),
    "protection": ("protection", "LEVEL", "full (for habits that you name), auto (for the likely ones), or 0 to 1."),
    "save": ("save", "MODEL", "The model to save in place of the recommended one, such as ispec."),
    "baseline": ("baseline", "COLUMN", "The score in use today, to compare with."),
    "alerts": ("alerts", "SHARE", "The share of patients to flag, such as 0.1."),
    "date": ("time.column", "COLUMN", "A column of dates, to follow the model by period."),
    "repeats": ("evaluation.repeats", "N", "Random splits in the paper's protocol (as many as are quick)."),
    "data": ("data.folder", "DIR", "The folder with the data, in place of the study's."),
}
_SET = option("--set", help="Any study setting, such as discovery.method=score.", metavar="KEY=VALUE")


def with_settings(*flags: str) -> Callable[[Command], Command]:
    """Give a command these flags and --set. It receives them all as `overrides`, a list of KEY=VALUE."""
    options: dict[str, Any] = {
        flag: Annotated[str | None, option(metavar=_FLAGS[flag][1], help=_FLAGS[flag][2])] for flag in flags
    }
    options["settings"] = Annotated[list[str] | None, _SET]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_overrides(settings: list[str] | None, **arguments: Any) -> None:
            values = {flag: arguments.pop(flag) for flag in flags}
            overrides = [_override(flag, value) for flag, value in values.items() if value is not None]
            command(overrides=[*overrides, *(settings or ())], **arguments)

        kept = [parameter for name, parameter in signature(command).parameters.items() if name != "overrides"]
        added = [Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=options[name]) for name in options]
        vars(with_overrides)["__signature__"] = Signature([*kept, *added])  # which is what Typer reads
        return with_overrides

    return decorate


def _override(flag: str, text: str) -> str:
    from ispec_tasks.study import override

    setting, metavar, _ = _FLAGS[flag]
    is_a_list = metavar == _LIST and (flag, text) != ("mutable", "shifted")
    return override(setting, split_names(text) if is_a_list else text)


def affects_override(statements: list[str]) -> str:
    """From each --affects."""
    from ispec_tasks.study import override

    affects: dict[str, list[str]] = {}
    for statement in statements:
        habit, colon, effects = statement.partition(":")
        if not colon or not habit.strip():
            raise InputError(f"--affects {statement}: write it as HABIT:A,B, such as vasopressor:map,heart_rate.")
        affects.setdefault(habit.strip(), []).extend(split_names(effects))
    return override("knowledge.affects", affects)


def split_names(text: str, known: Iterable[str] = ()) -> list[str]:
    """At each comma, except inside double quotes or one of the `known` names."""
    whole = [re.escape(name) for name in sorted(known, key=len, reverse=True) if "," in name]
    either = "|".join([*whole, "[^,]*"])
    found = re.findall(rf'\s*(?:"([^"]*)"|({either}))\s*(?:,|$)', text)
    return [name for quoted, bare in found if (name := (quoted or bare).strip())]

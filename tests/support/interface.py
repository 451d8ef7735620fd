"""The public interface as plain data, so that a release's can be recorded and a later one held to it."""

import dataclasses
import inspect

from pydantic import BaseModel
from typer.main import get_command

import ispec_tasks
from ispec_flows.cli import app
from ispec_flows.retrain import retrain
from ispec_flows.run import discover, run
from ispec_tasks.study import schema


def _parameters(function):
    """In order. Each is its name, whether it can be given by position, and its default if it has one."""
    return [
        [own.name, own.kind is own.POSITIONAL_OR_KEYWORD, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def _signatures():
    for flow in (run, discover, retrain):
        yield f"flow {flow.name}", _parameters(flow.fn)
    for name in ispec_tasks.__all__:
        offered = getattr(ispec_tasks, name)
        if isinstance(offered, type) and issubclass(offered, Exception):
            continue
        yield name, _parameters(offered)
        for field in dataclasses.fields(offered) if dataclasses.is_dataclass(offered) else ():
            yield f"{name}.{field.name}", []
        for member, own in inspect.getmembers(offered) if isinstance(offered, type) else ():
            function = getattr(own, "fget", getattr(own, "func", own))  # of a property, plain or cached
            if not member.startswith("_") and getattr(function, "__module__", "").startswith("ispec"):
                yield f"{name}.{member}", _parameters(own) if callable(own) else []


def describe_interface():
    sections = [own for own in vars(schema).values() if isinstance(own, type) and issubclass(own, BaseModel)]
    return {
        "signatures": dict(_signatures()),
        "commands": {
            name: [flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)]
            for name, command in get_command(app).commands.items()
        },
        "settings": {
            own.__name__: [field.alias or name for name, field in own.model_fields.items()]
            for own in sections
            if own is not BaseModel
        },
    }

"""Validate settings, and turn pydantic's complaints into sentences."""

import dataclasses
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from ispec_tasks.common import InputError, did_you_mean

Model = TypeVar("Model", bound=BaseModel)


def checked(model: type[Model], **values: Any) -> Model:
    """Settings from a function's arguments."""
    return validate(model, values, source="")


def validate(model: type[Model], values: object, *, source: str) -> Model:
    """Every fault is reported at once, each on a line that starts with `source`."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults = dict.fromkeys(source + _describe(model, fault) for fault in error.errors())
        raise InputError("\n".join(faults)) from None


def _describe(model: type[BaseModel], fault: Mapping[str, Any]) -> str:
    path = fault["loc"]
    key = ".".join(map(str, path))
    if fault["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"'{key}' is not a setting. {did_you_mean(str(path[-1]), _keys_at(model, path[:-1]))}"
    if fault["type"] == "missing":
        return f"'{key}' is missing. Add it."
    message = fault["msg"].removeprefix("Value error, ").replace("valid tuple", "list").rstrip(".")
    if fault["type"] in ("model_type", "dataclass_type", "dict_type"):
        message = "Input should be a section of 'key: value' lines"
    found = f", not {fault['input']!r}" if isinstance(fault["input"], str | int | float) else ""
    where = f"'{key}': " if key else ""
    return f"{where}{message.replace('Input should', 'it should')}{found}."


def _keys_at(model: type[BaseModel], path: Sequence[str | int]) -> list[str]:
    is_label = False  # the step after a mapping's own key is a name that the user chose
    for step in path:
        field = None if is_label else model.model_fields.get(str(step))
        is_label = field is not None and typing.get_origin(field.annotation) is dict
        if field is not None and dataclasses.is_dataclass(field.annotation):
            return [entry.name for entry in dataclasses.fields(field.annotation)]
        if field is not None:
            model = next(_models_in(field.annotation), model)
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)

"""The parameters of the estimator that trained a model, as plain data and back."""

import contextlib
import importlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ispec_tasks.common import InputError
from ispec_tasks.fitting import Learner, PortableLearner, estimator_from_settings
from ispec_tasks.graph import PAG
from ispec_tasks.model import Model
from ispec_tasks.study import Knowledge, LearnerSettings

_LIBRARIES = ("sklearn", "lightgbm")  # a stored name can make no other code run


def parameters_from(model: Model) -> dict[str, Any]:
    """Formats 1 and 2 have no record of them, so there they are read from the model as far as it shows them."""
    shown = {"mutable": sorted(model.estimand.mutable), "site": model.site, "knowledge": model.record.knowledge}
    recorded = {}
    for name, data in model.record.parameters.items():
        with contextlib.suppress(NotRestorable):
            recorded[name] = from_plain_data(data)
    parameters = shown | recorded
    return parameters if "estimator" in parameters else parameters | {"estimator": _learner_of(model)}


def _learner_of(model: Model) -> Any:
    fitted = next((own.estimator for own in model.predictor.factors.values() if own.estimator is not None), None)
    if fitted is None or Learner(fitted).is_auto:
        return None if fitted is None else model.learner_name
    if not isinstance(fitted, PortableLearner):
        return clone(fitted)
    try:
        return estimator_from_settings(LearnerSettings(name=fitted.name), model.kind)
    except (ImportError, InputError):
        return fitted.name  # `fit` refuses it by that name


class NotRestorable(Exception):
    """The value was a function, or of a class that is not the libraries' own."""


def as_plain_data(value: Any) -> Any:
    """For JSON. Whatever JSON lacks becomes a mapping with one key, which says what it was.

    >>> from sklearn.linear_model import Ridge
    >>> from_plain_data(as_plain_data({"steps": [("last", Ridge(alpha=3))]}))
    {'steps': [('last', Ridge(alpha=3))]}
    """
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, PAG):
        return {"pag": value.to_text()}
    if isinstance(value, Knowledge):
        return {"knowledge": value.model_dump(mode="json")}
    if isinstance(value, Mapping):
        return {"dict": _each(value.items())}
    if isinstance(value, tuple):
        return {"tuple": _each(value)}
    if isinstance(value, set | frozenset):
        return {"set": _each(sorted(value, key=str))}
    if isinstance(value, list | pd.Index) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        return _each(value)
    module, name = type(value).__module__.partition("._")[0], type(value).__name__
    if module.partition(".")[0] in _LIBRARIES and hasattr(value, "get_params"):
        return {"estimator": [module, name, as_plain_data(value.get_params(deep=False))]}
    return {"unknown": name}


def _each(values: Iterable[Any]) -> list[Any]:
    return [as_plain_data(value) for value in values]


def from_plain_data(data: Any) -> Any:
    match data:
        case list():
            return [from_plain_data(item) for item in data]
        case {"pag": text}:
            return PAG.from_text(text)
        case {"knowledge": statements}:
            return Knowledge(**statements)
        case {"dict": pairs}:
            return dict(from_plain_data(pairs))
        case {"tuple": items}:
            return tuple(from_plain_data(items))
        case {"set": items}:
            return set(from_plain_data(items))
        case {"estimator": [str(module), str(name), parameters]} if module.partition(".")[0] in _LIBRARIES:
            return _make_estimator(module, name, from_plain_data(parameters))
        case dict():
            raise NotRestorable
    return data


def _make_estimator(module: str, name: str, parameters: Mapping[str, Any]) -> Any:
    try:
        kind = getattr(importlib.import_module(module), name)
        if isinstance(kind, type) and hasattr(kind, "get_params"):
            return kind(**parameters)
    except (AttributeError, ImportError, OSError, TypeError):  # another version of the library, or none
        pass
    raise NotRestorable

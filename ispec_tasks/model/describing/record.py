"""What a model remembers of its training, so that it opens as the estimator that was saved."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.graph import PAG
from ispec_tasks.model.basis import Basis
from ispec_tasks.study import Knowledge

_LIBRARIES = ("sklearn", "lightgbm")  # a stored name can make no other code run


class NotRestorable(Exception):
    """The value was a function, or of a class that is not the libraries' own."""


@dataclass(frozen=True)
class RankedFormula:
    estimand: dict[str, Any]
    loss: float


@dataclass(frozen=True)
class TrainingRecord:
    parameters: dict[str, Any]  # of the estimator that would train it again, as plain data
    reach: dict[str, float] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    candidates: tuple[RankedFormula, ...] = ()
    findings: tuple[dict[str, Any], ...] = ()
    notes: tuple[str, ...] = ()
    is_weighted: bool | None = None  # whether its rows had weights; None if that was not recorded
    basis: Basis | None = None  # None if it claims no stability, or an earlier release stored it

    def without_criterion(self) -> TrainingRecord:
        """For a model that does without an input, and so is no longer the graph's formula."""
        return replace(self, basis=self.basis and replace(self.basis, criterion=None))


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

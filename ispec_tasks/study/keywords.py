"""A study from a caller in Python: a table or an earlier study, with its keys as keyword arguments."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ispec_tasks.common import InputError
from ispec_tasks.study.checking import validate
from ispec_tasks.study.loading import is_study_file, load_study, with_defaults, with_overrides
from ispec_tasks.study.schema import Study

# What a bare value of each means.
_SHORT_FORMS = {
    "target": "target.column",
    "event": "target.event",
    "site": "site.column",
    "time": "time.column",
    "patient": "data.patient",
    "learner": "learner.name",
}
# A mapping for one of these changes the keys that it has, and leaves the section's others alone.
_SECTIONS = (
    "card", "cohort", "columns", "compute", "data", "discovery", "evaluation", "learner", "retraining", "search",
    "site", "target", "time",
)  # fmt: skip


def as_overrides(keys: Mapping[str, Any]) -> list[str]:
    """As `--set` takes them.

    >>> as_overrides({"target": "died", "evaluation": {"repeats": 3}, "mutable": ("dose",)})
    ['target.column="died"', 'evaluation.repeats=3', 'mutable=["dose"]']
    """
    return [f"{key}={json.dumps(value, ensure_ascii=False, default=_as_plain)}" for key, value in _flattened(keys)]


def _flattened(keys: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in keys.items():
        if key in _SECTIONS and isinstance(value, Mapping):
            yield from ((f"{key}.{inner}", own) for inner, own in value.items())
        else:
            yield key if value is None and key in _SECTIONS else _SHORT_FORMS.get(key, key), value


def _as_plain(value: Any) -> Any:
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json", exclude_defaults=True)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, set | frozenset):
        return sorted(value)
    raise InputError(f"A setting must be text, a number, a list or a mapping, and not a {type(value).__name__}.")


def study_with(values: dict[str, Any], overrides: Sequence[str]) -> Study:
    values = with_overrides(values, Path.cwd(), overrides)
    if "target" not in values:
        raise InputError("Name the table's outcome column as target=..., and its hospital as site=....")
    return validate(Study, with_defaults(values), source="")


def study_of_a_file(path: Path, overrides: Sequence[str]) -> Study:
    if not is_study_file(path) and not any(text.startswith("target") for text in overrides):
        raise InputError(
            f"'{path}' is a table, so name its outcome column as target=..., and its hospital as site=...."
        )
    return load_study(path, overrides)

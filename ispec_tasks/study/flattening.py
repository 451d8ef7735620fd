"""A study as plain pairs of a dotted key and a value, to be logged or set beside another's."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from ispec_tasks.study.schema import Study

_WHOLE = ("features", "columns", "knowledge", "subgroups", "planted", "planted_effects", "names")  # of the user's names


def for_the_record(study: Study, *, with_defaults: bool = False) -> dict[str, Any]:
    """Enough to repeat the run. The holdout's key and the webhook stay secret."""
    secrets: Any = {"retraining": {"gate": {"holdout_key"}, "notify": True}}
    return study.model_dump(mode="json", exclude_defaults=not with_defaults, exclude=secrets)


def settings_of(study: Study, *, with_defaults: bool = False) -> dict[str, str]:
    """Those that can change a result."""
    stated = for_the_record(study)
    values = for_the_record(study, with_defaults=with_defaults) | {key: stated[key] for key in _WHOLE if key in stated}
    for name in ("features", "knowledge", "columns"):
        values[name] = stated.get(name, "")
    if isinstance(values["features"], dict) and not any(values["features"].values()):
        values["features"] = list(values["features"])
    flat = dict(flatten({key: value for key, value in values.items() if key not in ("name", "compute", "card")}))
    return {key: text for key, text in flat.items() if key != "data.folder" and (text or with_defaults)}


def flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each dotted key, with its value as text."""
    for key, value in values.items():
        if isinstance(value, Mapping) and key not in _WHOLE:
            yield from flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            yield prefix + key, ", ".join(value) or "[]"
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def differences(settings: Mapping[str, Mapping[str, str]]) -> dict[str, dict[str, str]]:
    """For each key on which they do not all agree, each one's value."""
    keys = dict.fromkeys(key for flat in settings.values() for key in flat)
    by_key = {key: {name: flat.get(key, "") for name, flat in settings.items()} for key in keys}
    return {key: values for key, values in by_key.items() if len(set(values.values())) > 1}

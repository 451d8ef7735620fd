"""The commented study file that `ispec discover` writes for the user to edit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from ispec_tasks.common import Kind
from ispec_tasks.report.results import Results
from ispec_tasks.stability.threats import Threat

_EXPLAINED = ("name", "data", "target", "site", "features", "mutable", "protection", "save", "knowledge")
_FROM_A_FRAME = "# Its table was a DataFrame, which ispec never writes. Save that, and name the file under 'data'.\n"
_WHY_OFF = {
    Kind.LEAK: "it almost determines the outcome. If it is known in time, write {known_in_time: true} instead",
    Kind.TIME: "it is named like the end of a stay. If it is known in time, write {known_in_time: true} instead",
}


def write_study_template(results: Results, folder: Path, *, is_from_a_frame: bool = False) -> str:
    """The text of a study file that will lie in `folder`, and runs as it is."""
    study = results.study
    settings = study.model_dump(mode="json", exclude_defaults=True)
    settings["data"]["folder"] = _relative(study.data.folder, folder)
    if study.discovery.graph:
        settings["discovery"]["graph"] = _relative(study.discovery.graph, folder)
    for role in ("target", "site"):
        if list(settings.get(role, ())) == ["column"]:
            settings[role] = settings[role]["column"]
    if results.audit.patient_column:
        settings["data"]["patient"] = results.audit.patient_column
    defined, columns = settings.get("features", {}), settings.pop("columns", {})
    if "protection" not in study.model_fields_set and study.search.procedure != "paper" and not study.discovery.graph:
        settings["protection"] = "auto"
    # One that is switched off stays listed, so that one edit brings it back.
    off = [name for name in results.switched_off if name in defined or not study.has_events]
    features = [
        {name: defined[name]} if defined.get(name) else name
        for name in (*results.cohort.features, *off)
        if name not in study.planted and name not in results.cohort.from_events
    ]

    sections = [
        "# Written by `ispec discover`. Check the mutable variables below, then give this file to `ispec run`.\n"
        + _FROM_A_FRAME * is_from_a_frame
        + _block(
            {
                "format": 1,
                "name": study.name,
                **{key: settings[key] for key in ("data", "target", "site") if key in settings},
            }
        ),
        "# Remove any feature that is not known at the time of prediction.\nfeatures:\n"
        + "".join(f"  - {_feature_line(feature)}\n" for feature in features),
        _columns_section(columns, results.switched_off),
        _mutable_section(results),
        _protection_section(settings),
        _knowledge_section(results, settings.get("knowledge", {})),
        _block({key: value for key, value in settings.items() if key not in _EXPLAINED}) + _other_examples(settings),
    ]
    return "\n".join(filter(None, sections))


_KNOWLEDGE_EXAMPLES = {
    "causes_nothing": '["a habit"]',
    "cannot_cause": '[["not the cause", "of this"]]',
    "tiers": '[["first", "also first"], ["later"]]',
}
_OTHER_EXAMPLES = {
    "discovery": "{method: score, bootstrap: 50}",
    "evaluation": "{repeats: 20}",
    "subgroups": '{"a category": [], "a number": [65, 80]}',
}


def _other_examples(settings: dict[str, Any]) -> str:
    lines = [f"# {key}: {example}\n" for key, example in _OTHER_EXAMPLES.items() if key not in settings]
    return "".join(["# Other settings that you may want:\n", *lines]) if lines else ""


def _columns_section(stated: dict[str, Any], switched_off: Mapping[str, Kind]) -> str:
    lines = [f"  {_inline(name)}: {_inline(own)}" for name, own in stated.items() if name not in switched_off]
    for name, kind in switched_off.items():
        why = _WHY_OFF.get(kind, f"its values are faulty ({kind}). The report says how to mend them")
        lines.append(f"  {_inline(name)}: {_inline(stated.get(name, {}) | {'use': False})}  # {why}")
    return "\n".join(["columns:", *lines, ""]) if lines else ""


def _mutable_section(results: Results) -> str:
    """What the user declared stands. Otherwise the likely habits are written in."""
    declared, threats = results.study.mutable, {threat.variable: threat for threat in results.threats}
    if declared == "shifted" or (declared is None and results.study.discovery.graph):
        return "# Every variable that the graph joins to the site.\nmutable: shifted\n"
    chosen = [threat.variable for threat in results.likely_habits] if declared is None else declared
    lines = [
        "# The variables whose mechanisms may differ at another site: local habits, and not disease.",
        "mutable:" if chosen else "mutable: [",
        *(f"  - {_inline(name)}{_evidence(threats.get(name))}" for name in chosen),
    ]
    # An empty list needs brackets, and in either form removing a # must be enough to add a name.
    entry = "  # - {}" if chosen else "  # {},"
    undecided = [own for own in threats.values() if own.is_likely_habit or own.is_for_the_user]
    if undecided := [own for own in undecided if own.variable not in chosen]:
        lines.append("  ## For you to settle. If one is a habit and not disease, remove its first #.")
        lines += [f"{entry.format(_inline(own.variable))}{_evidence(own)}" for own in undecided]
    return "\n".join(lines if chosen else [*lines, "  ]"]) + "\n"


def _evidence(threat: Threat | None) -> str:
    return f"  # {' '.join(threat.evidence.split())}" if threat else ""


def _protection_section(settings: dict[str, Any]) -> str:
    return (
        "# auto guards each habit as far as these sites give reason. full withstands any change, even a reversal.\n"
        + _block({"protection": settings.get("protection", "full")})
        + "# The model that goes into model/.\n"
        + _block({"save": settings.get("save", "recommended")})
    )


def _knowledge_section(results: Results, stated: dict[str, Any]) -> str:
    """A suggestion stays a comment: a model's assurance must never rest on a guess that looks like knowledge."""
    lines = [
        "# What you know about causes. The guarantee will rest on it.",
        "knowledge:",
        *(f"  {key}: {_inline(value)}" for key, value in stated.items()),
    ]
    if "affects" not in stated and any(threat.affects for threat in results.likely_habits):
        suggested = {threat.variable: list(threat.affects) for threat in results.likely_habits if threat.affects}
        lines += [
            "  # What each habit seems to move. If you know that this is right and complete, remove the #.",
            f"  # affects: {_inline(suggested)}",
        ]
    lines += [f"  # {key}: {example}" for key, example in _KNOWLEDGE_EXAMPLES.items() if key not in stated]
    return "\n".join(lines) + "\n"


def _relative(path: str, folder: Path) -> str:
    return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()


def _feature_line(feature: str | dict[str, Any]) -> str:
    return _inline(feature) if isinstance(feature, str) else _inline(feature)[1:-1]


def _block(values: dict[str, Any]) -> str:
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True, default_flow_style=False) if values else ""


def _inline(value: Any) -> str:
    return yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, sort_keys=False, width=10_000).strip()[
        1:-1
    ]

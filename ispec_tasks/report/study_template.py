"""The commented study file that `ispec discover` writes for the user to edit."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import yaml

from ispec_tasks.report.results import Results

__all__ = ["write_study_template"]

_SHIFTS_LISTED = 12  # keeps the file to a page
_EXPLAINED = ("name", "data", "target", "site", "features", "mutable", "knowledge")


def write_study_template(results: Results, folder: Path) -> str:
    """The text of a study file that will lie in `folder`, and runs as it is."""
    study = results.study
    settings = study.model_dump(mode="json", exclude_defaults=True)
    settings["data"]["folder"] = _relative(study.data.folder, folder)
    if study.discovery.graph:
        settings["discovery"]["graph"] = _relative(study.discovery.graph, folder)
    for role in ("target", "site"):
        if list(settings.get(role, ())) == ["column"]:
            settings[role] = settings[role]["column"]
    defined = settings.get("features", {})
    features = [
        {name: defined[name]} if defined.get(name) else name
        for name in results.cohort.features
        if name not in study.planted and name not in results.cohort.from_events
    ]

    sections = [
        "# Written by `ispec discover`. Check the mutable variables below, then give this file to `ispec run`.\n"
        + _block(
            {
                "format": 1,
                "name": study.name,
                **{key: settings[key] for key in ("data", "target", "site") if key in settings},
            }
        ),
        "# Remove any feature that is not known at the time of prediction.\nfeatures:\n"
        + "".join(f"  - {_feature_line(feature)}\n" for feature in features),
        _mutable_section(results),
        _knowledge_section(results, settings.get("knowledge", {})),
        _block({key: value for key, value in settings.items() if key not in _EXPLAINED}) + _other_examples(settings),
    ]
    return "\n".join(sections)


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


def _mutable_section(results: Results) -> str:
    """What the user declared stands. Otherwise the likely habits are written in."""
    declared = results.study.mutable
    chosen = [threat.variable for threat in results.likely_habits] if declared is None else declared
    harms = {threat.variable: f"  # harm {threat.harm:.1%}" for threat in results.threats}
    lines = [
        "# The variables whose mechanisms may differ at another site: local habits, and not disease. Choose few.",
        "# Harm is what an ordinary model loses to a shift between these sites. Add any habit that they all share.",
        "mutable:" if chosen else "mutable: [",
        *(f"  - {_inline(name)}{harms.get(name, '')}" for name in chosen),
    ]
    # An empty list needs brackets, and in either form removing a # must be enough to add a name.
    entry = "  # - {}" if chosen else "  # {},"
    others = [shift for shift, _ in results.shifts_by_harm if shift.variable not in (results.cohort.target, *chosen)]
    for shift in [shift for shift in others if shift.effect > 0][:_SHIFTS_LISTED]:
        described = f"effect {shift.effect:.2f}: {shift.kind}, most at {_inline(shift.site)}"
        lines.append(f"{entry.format(_inline(shift.variable))}{harms.get(shift.variable, '  #')}, {described}")
    return "\n".join(lines if chosen else [*lines, "  ]"]) + "\n"


def _knowledge_section(results: Results, stated: dict[str, Any]) -> str:
    """A suggestion stays a comment: a model's assurance must never rest on a guess that looks like knowledge."""
    lines = [
        "# What you know about causes. The guarantee will rest on it.",
        "knowledge:",
        *(f"  {key}: {_inline(value)}" for key, value in stated.items()),
    ]
    if "affects" not in stated and results.likely_habits:
        suggested = {threat.variable: list(threat.affects) for threat in results.likely_habits}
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

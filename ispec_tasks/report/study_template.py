"""The commented study file that `ispec discover` writes for the user to edit."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import yaml

from ispec_tasks.report.results import Results

__all__ = ["write_study_template"]

_SHIFTS_LISTED = 12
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
        if name not in study.planted
    ]

    sections = [
        "# Written by `ispec discover`. Name the mutable variables below, then give this file to `ispec run`.\n"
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
        "# What you know about causes. Each line rules causation out, and the guarantee will rest on it.\n"
        + (_block({"knowledge": settings["knowledge"]}) if "knowledge" in settings else _KNOWLEDGE_EXAMPLE),
        _block({key: value for key, value in settings.items() if key not in _EXPLAINED}) + _other_examples(settings),
    ]
    return "\n".join(sections)


_KNOWLEDGE_EXAMPLE = """\
knowledge:
  # causes_nothing: ["a habit"]
  # cannot_cause: [["not the cause", "of this"]]
  # tiers: [["first", "also first"], ["later"]]
"""
_OTHER_EXAMPLES = {
    "discovery": "{method: score, bootstrap: 50}",
    "learner": "{name: gradient_boosting}",
    "evaluation": "{repeats: 20}",
}


def _other_examples(settings: dict[str, Any]) -> str:
    lines = [f"# {key}: {example}\n" for key, example in _OTHER_EXAMPLES.items() if key not in settings]
    return "".join(["# Other settings that you may want:\n", *lines]) if lines else ""


def _mutable_section(results: Results) -> str:
    declared = results.study.mutable or ()
    lines = [
        "# The variables whose mechanisms may differ at another site: local habits, and not disease. Choose few.",
        "# With none named, every variable that the graph joins to the site is mutable, which may leave little.",
        "mutable: []" if results.study.mutable == () else "mutable:",
        *(f"  - {_inline(name)}" for name in declared),
    ]
    candidates = [s for s in results.shifts if s.effect > 0 and s.variable not in (results.cohort.target, *declared)]
    for shift in candidates[:_SHIFTS_LISTED] if results.study.mutable != () else ():
        lines.append(
            f"  # - {_inline(shift.variable)}  # effect {shift.effect:.2f}: {shift.kind}, most at {_inline(shift.site)}"
        )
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

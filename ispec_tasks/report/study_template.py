"""The commented study file that `ispec discover` writes for the user to edit."""

import os
from collections.abc import Sequence
from pathlib import Path

from ispec_tasks.report.rendering import render
from ispec_tasks.report.results import Results
from ispec_tasks.stability import likely_habits
from ispec_tasks.study import as_list

_OPENING = ("data", "target", "site")
_EXPLAINED = ("format", "name", *_OPENING, "features", "columns", "mutable", "protection", "save", "knowledge")


def write_study_template(results: Results, habits: Sequence[str], folder: Path, *, is_from_a_frame: bool) -> str:
    """The text of a study file that will lie in `folder`, and runs as it is. The user may have edited the `habits`."""
    study = results.study
    settings = study.model_dump(mode="json", exclude_defaults=True)
    settings["data"]["folder"] = _relative(study.data.folder, folder)
    if study.discovery.graph:
        settings["discovery"]["graph"] = _relative(study.discovery.graph, folder)
    if results.audit.patient_column:
        settings["data"]["patient"] = results.audit.patient_column
    for role in ("target", "site"):
        if list(settings.get(role, ())) == ["column"]:
            settings[role] = settings[role]["column"]

    mutable = study.mutable  # what the user declared stands
    if tuple(as_list(habits)) != likely_habits(results.threats):
        mutable = tuple(as_list(habits))
    elif mutable is None:
        mutable = "shifted" if study.discovery.graph else likely_habits(results.threats)
    is_left_open = "protection" not in study.model_fields_set and not study.discovery.graph
    is_automatic = is_left_open and study.search.procedure != "paper"

    # A feature that is switched off stays listed, so that one edit brings it back.
    defined = settings.get("features", {})
    off = [name for name in results.switched_off if name in defined or not study.has_events]
    unlisted = {*study.planted, *results.cohort.from_events}
    return render(
        "study.yaml",
        results=results,
        is_from_a_frame=is_from_a_frame,
        opening={"format": 1, "name": study.name} | {key: settings[key] for key in _OPENING if key in settings},
        features={name: defined.get(name) for name in (*results.cohort.features, *off) if name not in unlisted},
        columns=settings.get("columns", {}),
        mutable=mutable,
        evidence={threat.variable: " ".join(threat.evidence.split()) for threat in results.threats},
        protection="auto" if is_automatic else settings.get("protection", "full"),
        knowledge=settings.get("knowledge", {}),
        seems_to_affect={habit.variable: list(habit.affects) for habit in results.likely_habits if habit.affects},
        others={key: value for key, value in settings.items() if key not in _EXPLAINED},
    )


def _relative(path: str, folder: Path) -> str:
    return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()

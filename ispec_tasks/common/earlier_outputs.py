"""The first two releases kept no record of what they wrote, so their outputs are known by how they begin."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path

_SECONDS_TO_WRITE = 60  # a file that is younger than its folder's others by more has been edited
_FINDINGS = rb'\{\s*"findings": \['
_OPENINGS = {
    "report.html": rb'<!DOCTYPE html>.{,400}img-src data:">\s*<link rel="icon" href="data:,">',
    "pag.txt": rb"Graph Nodes:",
    "pag.dot": rb"digraph pag \{",
    "pag.png": rb"\x89PNG",
    "shifts.csv": rb"variable,effect,kind,site,",
    "edges.csv": rb"a,b,learned,adjacent,",
    "quality.json": _FINDINGS,
    "summary.json": rb'\{\s*"format": 1,\s*"study":',
    "metrics.csv": rb"protocol,model,train_site,test_site,",
    "subgroups.csv": rb"protocol,model,train_site,subgroup,",
    "headline.json": rb'\{\s*"unstable": \{',
    "version.json": rb'\{"model": ".*", "version": "\d+"\}',
    "study.yaml": rb"# Written by `ispec discover`",
    "check.json": rb'\{\s*"n_rows": \d+,\s*"faults":',
    "evaluation.json": rb'\{"format":1,"predicts":',
    "simulation.csv": rb"alpha,",
    "simulation.png": rb"\x89PNG",
    "model.json": rb'\{\s*"format": [12],\s*"written_by": "ispec ',
    "model_card.md": rb"# Model card",
    "factor-": rb"",
    "SIMULATED.txt": rb"These extracts are simulated",
    "stays.csv": rb"stay_id,patient_id,",
    "measurements.csv": rb"stay_id,",
}
# Every folder had one of these, which nothing else would write.
_ANCHORS = {
    "model.json": ("model.json", "model_card.md", "factor-"),
    "SIMULATED.txt": ("SIMULATED.txt", "stays.csv", "measurements.csv"),
    "simulation.csv": ("simulation.csv", "simulation.png", "pag.txt"),
    "report.html": tuple(_OPENINGS),
}
_LONE_FILES = {
    "predictions": rb"([^,\r\n]*,){,2}prediction(,reason_\d+,push_\d+)*(,fails_rule)?\r?\n",
    "findings": _FINDINGS,
}


def is_earlier_output(path: Path, kind: str | None = None) -> bool:
    """`kind` is that of a file which a command wrote by itself, under any name."""
    if kind is not None:
        return kind in _LONE_FILES and _begins_with(path, _LONE_FILES[kind])
    name = "factor-" if path.name.startswith("factor-") else path.name
    if name not in _OPENINGS or not _begins_with(path, _OPENINGS[name]):
        return False
    anchors = [path.with_name(anchor) for anchor, names in _ANCHORS.items() if name in names]
    return any(
        _begins_with(anchor, _OPENINGS[anchor.name])
        and path.stat().st_mtime < anchor.stat().st_mtime + _SECONDS_TO_WRITE
        for anchor in anchors
    )


def _begins_with(path: Path, pattern: bytes) -> bool:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return re.match(pattern, stream.read(2_000), re.DOTALL) is not None
    return False

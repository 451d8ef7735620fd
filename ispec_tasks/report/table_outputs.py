"""What `prepare` and `predict` write: one table, and beside it any findings."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from ispec_tasks.common import findings_as_json, remove_file, require_file, require_writable, writing_file
from ispec_tasks.report.csv_output import write_csv

COHORT, PREDICTIONS, _FINDINGS = "cohort", "predictions", "findings"


def require_table_output(out: Path, kind: str, inputs: Sequence[Path]) -> None:
    require_writable(out, folder=False)
    require_file(out, kind, inputs)
    require_file(_beside(out), _FINDINGS, inputs)


def write_table(table: pd.DataFrame, warnings: Iterable[str], out: Path, kind: str) -> None:
    with writing_file(out, kind) as fresh:
        write_csv(table, fresh)
    if findings := list(warnings):
        with writing_file(_beside(out), _FINDINGS) as fresh:
            fresh.write_text(findings_as_json(findings), encoding="utf-8")
    else:
        remove_file(_beside(out), _FINDINGS)


def _beside(out: Path) -> Path:
    return out.with_name(f"{out.stem}.quality.json")

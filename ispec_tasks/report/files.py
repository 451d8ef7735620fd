"""Write a folder, or one table. Each appears whole or not at all."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from ispec_tasks.common import (
    Finding,
    Layout,
    findings_as_json,
    remove_file,
    require_file,
    require_writable,
    worst_first,
    writing_file,
    writing_folder,
)
from ispec_tasks.evaluation import MetricTable
from ispec_tasks.report.style import as_png

COHORT, PREDICTIONS, _FINDINGS = "cohort", "predictions", "findings"  # what a single file can hold

_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def write_folder(out: Path, layout: Layout, files: Mapping[str, object]) -> None:
    with writing_folder(out, layout) as fresh:
        write_files(fresh, files)


def write_files(folder: Path, files: Mapping[str, object]) -> None:
    """Each is text, a DataFrame for CSV, a function that draws a figure for PNG, or plain data for JSON."""
    for name, content in files.items():
        if isinstance(content, str):
            (folder / name).write_text(content, encoding="utf-8")
        elif isinstance(content, pd.DataFrame):
            write_csv(content, folder / name)
        elif callable(content):
            (folder / name).write_bytes(as_png(content()))
        else:
            (folder / name).write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which ispec's own readers remove."""
    guarded = table.rename(columns=_as_text)
    for name, column in guarded.items():
        if not pd.api.types.is_numeric_dtype(column):
            guarded[name] = column.map(_as_text, na_action="ignore")
    guarded.to_csv(path, index=False, lineterminator="\n")


def _as_text(value: object) -> object:
    if isinstance(value, str) and _FORMULA_START.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def require_table_output(out: Path, kind: str, inputs: Sequence[Path]) -> None:
    require_writable(out, folder=False)
    require_file(out, kind, inputs)
    require_file(_beside(out), _FINDINGS, inputs)


def write_table(table: pd.DataFrame, findings: Sequence[Finding], out: Path, kind: str) -> None:
    """What `prepare` and `predict` write: one table, and beside it any findings."""
    with writing_file(out, kind) as fresh:
        write_csv(table, fresh)
    if findings:
        with writing_file(_beside(out), _FINDINGS) as fresh:
            fresh.write_text(findings_as_json(findings), encoding="utf-8")
    else:
        remove_file(_beside(out), _FINDINGS)


def _beside(out: Path) -> Path:
    return out.with_name(f"{out.stem}.quality.json")


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    columns = ["harm", "kind", "column", "site", "count", "message", "remedy"]
    return pd.DataFrame([finding.to_dict() for finding in worst_first(findings)], columns=columns)


def metric_tables(metrics: MetricTable, subgroups: MetricTable, suffix: str = "") -> dict[str, pd.DataFrame]:
    """By name, or with the suffix by the name of their files."""
    tables = {f"metrics{suffix}": metrics.to_frame()}
    if list(subgroups):
        tables[f"subgroups{suffix}"] = subgroups.to_frame().rename(columns={"test_site": "subgroup"})
    return tables

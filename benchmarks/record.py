"""Record what the shipped studies give, and compare two records. A redesign must leave them alike.

    python -m benchmarks.record write build/before --data downloads
    python -m benchmarks.record write build/after --data downloads
    python -m benchmarks.record compare build/before build/after

It uses only what the manual shows, so it runs on any release. A record holds patients' rows: keep it out of git.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import ispec_tasks as ispec
from ispec_tasks.simulation.simulated_icu import write_simulated_extracts

_CONF = Path(str(files("ispec_conf")))
_METRIC_KEYS = ["protocol", "model", "train_site", "test_site", "metric", "period"]
_TOLERANCE = 1e-6


def _command(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "ispec_flows", *map(str, arguments)], check=True, capture_output=True)


def write_record(study: Path, data: Path, out: Path, *, cohort_only: bool) -> None:
    out.mkdir(parents=True, exist_ok=True)
    _command("prepare", study, "--data", data, "--out", out / "cohort.csv")
    if cohort_only:
        return
    started = time.perf_counter()
    results = ispec.run(study, settings=[f"data.folder={data}"], progress=False)
    seconds = time.perf_counter() - started
    results.model.save(out / "model")
    results.metrics.to_csv(out / "metrics.csv", index=False)
    _command("predict", out / "model", study, "--data", data, "--out", out / "predictions.csv")
    facts = {
        "answer": str(results).splitlines()[0],
        "estimand": str(results.model.estimand_),
        "assurance": results.model.assurance_,
        "findings": sorted(results.tables["findings"][["harm", "kind", "column"]].fillna("").agg(" ".join, axis=1)),
    }
    (out / "facts.json").write_text(json.dumps({**facts, "seconds": round(seconds, 1)}, indent=1))


def _differing_columns(before: pd.DataFrame, after: pd.DataFrame) -> Iterator[str]:
    if before.shape != after.shape or set(before) != set(after):
        yield f"the shape was {before.shape}, and is {after.shape}"
        return
    for name, column in before.items():
        if pd.api.types.is_float_dtype(column):
            if not np.allclose(column, after[name], atol=_TOLERANCE, equal_nan=True):
                yield f"'{name}' differs by up to {(column - after[name]).abs().max():.2g}"
        elif not column.equals(after[name]):
            yield f"'{name}' differs"


def _differing_metrics(before: pd.DataFrame, after: pd.DataFrame) -> Iterator[str]:
    both = before.fillna({"period": ""}).merge(after.fillna({"period": ""}), "outer", _METRIC_KEYS, indicator=True)
    for side, verb in (("left_only", "gone"), ("right_only", "new")):
        if len(rows := both[both["_merge"] == side]):
            yield f"{len(rows)} metrics are {verb}, of {', '.join(rows['model'].unique())}"
    shared = both[both["_merge"] == "both"]
    changed = shared[~np.isclose(shared["value_x"], shared["value_y"], atol=_TOLERANCE, equal_nan=True)]
    if len(changed):
        yield f"{len(changed)} of {len(shared)} metrics differ, under {', '.join(changed['protocol'].unique())}"
    means = changed[(changed["test_site"] == "(mean)") & (changed["metric"] == "auroc")]
    for row in means.itertuples():
        yield f"mean AUROC of {row.model} under {row.protocol}: {row.value_x:.4f} to {row.value_y:.4f}"


def differences(before: Path, after: Path) -> Iterator[str]:
    comparisons = {
        "cohort.csv": _differing_columns,
        "predictions.csv": _differing_columns,
        "metrics.csv": _differing_metrics,
    }
    for name, compare in comparisons.items():
        if (after / name).exists():
            tables = (pd.read_csv(folder / name, dtype={"period": str}, low_memory=False) for folder in (before, after))
            yield from (f"{name}: {line}" for line in compare(*tables))
    if (after / "facts.json").exists():
        old, new = (json.loads((folder / "facts.json").read_text()) for folder in (before, after))
        yield from (f"{key}: {old[key]} to {new[key]}" for key in old if old[key] != new[key])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["write", "compare"])
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--data", type=Path, default=Path("downloads"), help="the folder of the public data sets")
    parser.add_argument("--only", nargs="*", help="the studies to record; by default, all")
    parser.add_argument("--cohort-only", action="store_true", help="read each study's data, and fit nothing")
    options = parser.parse_args()

    if options.action == "compare":
        before, after = options.folders
        for study in sorted(after.iterdir()):
            print(study.name, *(list(differences(before / study.name, study)) or ["unchanged"]), sep="\n  ")
        return
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["ISPEC_HOME"] = str(Path(scratch, "home"))  # so that no cached step is timed
        write_simulated_extracts(Path(scratch, "data"))
        for study in [_CONF / f"{name}.yaml" for name in options.only or ()] or sorted(_CONF.glob("*.yaml")):
            settings = yaml.safe_load(study.read_text())
            source = Path(settings["data"]["folder"]).name
            data = Path(scratch, "data") if source == "data" else options.data.resolve() / source
            write_record(study, data, options.folders[0] / study.stem, cohort_only=options.cohort_only)


if __name__ == "__main__":
    main()

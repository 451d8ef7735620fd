"""A whole study, and scoring, beside what an analyst would write with LightGBM alone."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

import pandas as pd
from lightgbm import LGBMClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold

import ispec_tasks as ispec
from benchmarks.measuring import table
from benchmarks.real_tables import real_table

_TABLES = ("gusto", "orchestra_icu")
_FOLDS, _SCORED_ROWS = 8, 200_000


def _seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return median(times)


def _script(features: pd.DataFrame, outcomes: pd.Series, sites: pd.Series) -> None:
    for train, test in GroupKFold(_FOLDS).split(features, groups=sites):
        model = LGBMClassifier(verbose=-1).fit(features.iloc[train], outcomes.iloc[train])
        roc_auc_score(outcomes.iloc[test], model.predict_proba(features.iloc[test])[:, 1])


def _compare(rows: pd.DataFrame) -> list[str]:
    features = rows.drop(columns=["y", "site"])
    features = features.astype(dict.fromkeys(features.select_dtypes(exclude="number"), "category"))
    script = _seconds(lambda: _script(features, rows["y"], rows["site"]), repeats=3)
    started = time.perf_counter()
    model = ispec.run(rows, target="y", site="site", progress=False).model
    study = time.perf_counter() - started

    many = features.sample(_SCORED_ROWS, replace=True, random_state=0).reset_index(drop=True)
    lightgbm = LGBMClassifier(verbose=-1).fit(features, rows["y"])
    theirs = _seconds(lambda: lightgbm.predict_proba(many), repeats=3)
    ours = _seconds(lambda: model.predict_proba(many), repeats=3)
    return [
        f"{script:.1f} s",
        f"{study:.1f} s ({study / script:.0f}×)",
        f"{theirs:.2f} s",
        f"{ours:.2f} s ({ours / theirs:.1f}×)",
    ]


def beside_a_script(data: Path) -> Iterator[str]:
    yield "## Beside a plain script"
    yield (
        f"The script fits default LightGBM on {_FOLDS} folds of sites. The study is `ispec.run` on the "
        "same DataFrame with default settings, from the call, with as many folds. Then each scores "
        f"{_SCORED_ROWS:,} rows by `predict_proba`. Both may use both cores. All but the study are the middle of three."
    )
    with warnings.catch_warnings(action="ignore"):
        rows = [[name, *_compare(real_table(data, name)[0])] for name in _TABLES]
    yield table(["Table", "The script", "A whole study", "LightGBM scores", "ispec scores"], rows)

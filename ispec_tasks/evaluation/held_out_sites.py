"""Leave one site out. Imputation, graph, default spec, checks and fit are all redone without the held-out site."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.limits import ENOUGH_TO_DESCRIBE
from ispec_tasks.common.parallel import ParallelMap
from ispec_tasks.common.regression import Floats
from ispec_tasks.estimation.recipe import Recipe
from ispec_tasks.estimation.training import Training, learn_graph
from ispec_tasks.evaluation.by_site import Predictions
from ispec_tasks.evaluation.lineup import CONSERVATIVE, UNSTABLE, Lineup, line_up

__all__ = ["Fold", "assign_folds", "run_fold", "run_held_out_sites"]


@dataclass(frozen=True)
class Fold:
    held_out: tuple[str, ...]
    lineup: Lineup


def assign_folds(cohort: Cohort, max_folds: int) -> list[list[int]]:
    """One site a fold while they are few. Otherwise the largest go first, each into the lightest fold."""
    rows = np.bincount(cohort.site_codes)
    n_folds = min(max_folds, int(np.count_nonzero(rows)))
    if n_folds < 2:
        return []
    folds: list[list[int]] = [[] for _ in range(n_folds)]
    for site in np.argsort(-rows, kind="stable")[: np.count_nonzero(rows)].tolist():
        min(folds, key=lambda fold: rows[fold].sum()).append(site)
    return folds


def run_held_out_sites(
    cohort: Cohort, recipe: Recipe, max_folds: int, parallel: ParallelMap
) -> tuple[Predictions | None, list[Fold]]:
    assignments = assign_folds(cohort, max_folds)
    results = parallel(partial(run_fold, cohort, recipe), assignments)
    by_model: dict[str, Floats] = {}
    reasons: dict[str, str] = {}
    folds = []
    for sites, result in zip(assignments, results, strict=True):
        if result is None:
            continue
        fold, predictions = result
        folds.append(fold)
        for model, values in predictions.items():
            by_model.setdefault(model, np.full(cohort.n_rows, np.nan))[np.isin(cohort.site_codes, sites)] = values
            reasons.setdefault(model, "the other sites have too few rows, or only one class")
        reasons |= {model: f"without the held-out site, {reason}" for model, reason in fold.lineup.reasons.items()}
    return (Predictions(cohort, by_model, reasons) if folds else None), folds


def run_fold(cohort: Cohort, recipe: Recipe, sites: list[int]) -> tuple[Fold, Mapping[str, Floats]] | None:
    """None if the other sites cannot train a model. A patient who was also at a held-out site trains nothing."""
    is_held_out = np.isin(cohort.site_codes, sites)
    training = cohort.take(~np.isin(cohort.patients, cohort.patients[is_held_out]))
    if training.n_rows < ENOUGH_TO_DESCRIBE or np.ptp(training.outcomes) == 0:
        return None
    fitting = Training(training, recipe)
    lineup = line_up(training, learn_graph(training, recipe), recipe, advised=False, training=fitting)
    if recipe.mutable is None and CONSERVATIVE not in lineup.choices:
        # One training site shows no shift, so the default spec is empty and would protect against nothing.
        unspecified = dict.fromkeys(name for name in lineup.estimands if name != UNSTABLE and ":" not in name)
        reasons = dict.fromkeys(unspecified, lineup.reasons[CONSERVATIVE])
        lineup = Lineup({**lineup.estimands, **unspecified}, {**lineup.reasons, **reasons}, lineup.choices)
    predictions = lineup.predict_with(fitting.fitter, fitting.preprocessor.transform(cohort.frame[is_held_out]))
    return Fold(tuple(cohort.site_names[code] for code in sites), lineup), predictions

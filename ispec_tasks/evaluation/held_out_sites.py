"""Leave one site out. Imputation, graph, default spec, checks and fit are all redone without the held-out site."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.errors import listed
from ispec_tasks.common.limits import ENOUGH_TO_DESCRIBE
from ispec_tasks.common.parallel import Named, ParallelMap, Plan
from ispec_tasks.evaluation.by_site import Predictions
from ispec_tasks.evaluation.lineup import CONSERVATIVE, UNSTABLE, Lineup, line_up_with
from ispec_tasks.stability.trainer import Trainer
from ispec_tasks.statistics.regression import Floats
from ispec_tasks.statistics.splitters import LeaveSitesOut, Split
from ispec_tasks.training.recipe import Recipe

__all__ = ["Fold", "assign_folds", "plan_held_out_sites", "run_fold", "run_held_out_sites", "run_split"]


@dataclass(frozen=True)
class Fold:
    held_out: tuple[str, ...]
    lineup: Lineup


def assign_folds(cohort: Cohort, max_folds: int) -> list[list[int]]:
    return LeaveSitesOut(max_folds).assign(cohort.site_codes)


def run_held_out_sites(
    cohort: Cohort, recipe: Recipe, max_folds: int, parallel: ParallelMap
) -> tuple[Predictions | None, list[Fold]]:
    return plan_held_out_sites(cohort, recipe, max_folds).run(parallel)


def plan_held_out_sites(cohort: Cohort, recipe: Recipe, max_folds: int) -> Plan[tuple[Predictions | None, list[Fold]]]:
    splits = cohort.split(LeaveSitesOut(max_folds))
    jobs = [
        Named[Any](f"leave out {listed(_sites_in(cohort, split), most=2)}", partial(run_split, cohort, recipe, split))
        for split in splits
    ]
    return Plan(jobs, partial(_gather, cohort, splits))


def _gather(
    cohort: Cohort, splits: Sequence[Split], results: Sequence[tuple[Fold, Mapping[str, Floats]] | None]
) -> tuple[Predictions | None, list[Fold]]:
    by_model: dict[str, Floats] = {}
    reasons: dict[str, str] = {}
    folds = []
    for split, result in zip(splits, results, strict=True):
        if result is None:
            continue
        fold, predictions = result
        folds.append(fold)
        for model, values in predictions.items():
            by_model.setdefault(model, np.full(cohort.n_rows, np.nan))[split.test] = values
            reasons.setdefault(model, "the other sites have too few rows, or only one class")
        reasons |= {model: f"without the held-out site, {reason}" for model, reason in fold.lineup.reasons.items()}
    return (Predictions(cohort, by_model, reasons) if folds else None), folds


def run_fold(cohort: Cohort, recipe: Recipe, sites: list[int]) -> tuple[Fold, Mapping[str, Floats]] | None:
    return run_split(cohort, recipe, cohort.groups.testing(np.isin(cohort.site_codes, sites)))


def _sites_in(cohort: Cohort, split: Split) -> tuple[str, ...]:
    """Those that it tests on, the largest first."""
    rows = np.bincount(cohort.site_codes[split.test])
    return tuple(cohort.site_names[code] for code in np.argsort(-rows, kind="stable") if rows[code])


def run_split(cohort: Cohort, recipe: Recipe, split: Split) -> tuple[Fold, Mapping[str, Floats]] | None:
    """Every model's predictions of the test rows. None if the other rows cannot train a model."""
    training = cohort.take(split.train)
    if training.n_rows < ENOUGH_TO_DESCRIBE or np.ptp(training.outcomes) == 0:
        return None
    trainer = Trainer(training, recipe)
    lineup, fitting = line_up_with(trainer, advised=False), trainer.training
    if recipe.mutable is None and CONSERVATIVE not in lineup.choices:
        # One training site shows no shift, so the default spec is empty and would protect against nothing.
        unspecified = dict.fromkeys(name for name in lineup.estimands if name != UNSTABLE and ":" not in name)
        reasons = dict.fromkeys(unspecified, lineup.reasons[CONSERVATIVE])
        lineup = Lineup({**lineup.estimands, **unspecified}, {**lineup.reasons, **reasons}, lineup.choices)
    predictions = lineup.predict_with(fitting.fitter, fitting.preprocessor.transform(cohort.frame[split.test]))
    return Fold(_sites_in(cohort, split), lineup), predictions

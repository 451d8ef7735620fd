"""Leave one site out. Imputation, graph, default spec, checks and fit are all redone without the held-out site."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Named, Plan, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.lineup import BASELINE, CONSERVATIVE, UNSTABLE, Lineup, line_up_with
from ispec_tasks.evaluation.measuring.by_site import Predictions
from ispec_tasks.model.alert import Alert
from ispec_tasks.model.baseline import Baseline
from ispec_tasks.stability.trainer import Trainer
from ispec_tasks.stats import Floats, LeaveSitesOut, Split
from ispec_tasks.training.recipe import Recipe
from ispec_tasks.training.training import Training

_ROWS_FOR_A_THRESHOLD = 20_000  # a quantile is settled by then


@dataclass(frozen=True)
class Fold:
    held_out: tuple[str, ...]
    lineup: Lineup


def plan_held_out_sites(cohort: Cohort, recipe: Recipe, max_folds: int) -> Plan[tuple[Predictions | None, list[Fold]]]:
    splits = cohort.split(LeaveSitesOut(max_folds))
    jobs = [
        Named[Any](f"leave out {listed(_sites_in(cohort, split), most=2)}", partial(run_split, cohort, recipe, split))
        for split in splits
    ]
    return Plan(jobs, partial(_gather, cohort, splits))


def _gather(
    cohort: Cohort, splits: Sequence[Split], results: Sequence[tuple[Fold, Predictions] | None]
) -> tuple[Predictions | None, list[Fold]]:
    parts, folds = [], []
    for split, (fold, own) in ((split, result) for split, result in zip(splits, results, strict=True) if result):
        reasons = {model: f"without the held-out site, {reason}" for model, reason in own.reasons.items()}
        parts.append((split.test, replace(own, reasons=reasons)))
        folds.append(fold)
    return (
        Predictions.joined(cohort, parts, "the other sites have too few rows, or only one class") if folds else None
    ), folds


def predict_unseen(lineup: Lineup, training: Training, test: Cohort) -> Predictions:
    """The baseline is calibrated, and each alert's threshold set, on the training rows too."""
    recipe, cohort = training.recipe, training.cohort

    def predict(frame: pd.DataFrame) -> dict[str, Floats]:
        return lineup.predict_with(training.fitter, training.preprocessor.transform(frame))

    by_model, baseline = predict(test.frame), Baseline.fit(cohort)
    alerts = dict.fromkeys([*by_model, BASELINE], Alert(recipe.threshold)) if recipe.threshold else {}
    if recipe.alerts:
        draws = np.random.default_rng(recipe.seed).random(cohort.n_rows)
        sample = cohort.take(draws < _ROWS_FOR_A_THRESHOLD / cohort.n_rows)
        at_home, weights = predict(sample.frame), sample.censoring_weights
        if baseline and sample.baseline is not None:
            at_home[BASELINE] = baseline.predict(sample.baseline, cohort.kind)
        alerts = {
            model: Alert.for_workload(recipe.alerts, risks[known], None if weights is None else weights[known])
            for model, risks in at_home.items()
            if (known := ~np.isnan(risks)).any()
        }
    return Predictions(
        test,
        by_model,
        lineup.reasons,
        baseline.predict(test.baseline, cohort.kind) if baseline and test.baseline is not None else None,
        {model: np.full(test.n_rows, own.threshold) for model, own in alerts.items() if cohort.is_binary},
    )


def _sites_in(cohort: Cohort, split: Split) -> tuple[str, ...]:
    """Those that it tests on, the largest first."""
    rows = np.bincount(cohort.site_codes[split.test])
    return tuple(cohort.site_names[code] for code in np.argsort(-rows, kind="stable") if rows[code])


def can_train(cohort: Cohort) -> bool:
    return bool(cohort.n_rows >= ENOUGH_TO_DESCRIBE and np.ptp(cohort.outcomes) > 0)


def run_split(cohort: Cohort, recipe: Recipe, split: Split) -> tuple[Fold, Predictions] | None:
    """Every model's predictions of the test rows. None if the other rows cannot train a model."""
    training = cohort.take(split.train)
    if not can_train(training):
        return None
    # A fold stands in for a model of several sites, which can tell a sign from a cause where one site cannot.
    lost_its_sites = np.ptp(training.site_codes) == 0 and np.ptp(cohort.site_codes) > 0
    trainer = Trainer(training, replace(recipe, may_go_halfway=not lost_its_sites))
    lineup, fitting = line_up_with(trainer, advised=False), trainer.training
    if recipe.mutable is None and CONSERVATIVE not in lineup.choices:
        # One training site shows no shift, so the default spec is empty and would protect against nothing.
        unspecified = dict.fromkeys(name for name in lineup.estimands if name != UNSTABLE and ":" not in name)
        reasons = dict.fromkeys(unspecified, lineup.reasons[CONSERVATIVE])
        lineup = Lineup({**lineup.estimands, **unspecified}, {**lineup.reasons, **reasons}, lineup.choices)
    return Fold(_sites_in(cohort, split), lineup), predict_unseen(lineup, fitting, cohort.take(split.test))

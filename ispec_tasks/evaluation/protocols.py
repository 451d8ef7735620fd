"""Step 6: run every protocol on a cohort, or score a saved model on a new one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.parallel import ParallelMap, in_sequence
from ispec_tasks.discovery.shifts import Shift
from ispec_tasks.estimation.model import Model
from ispec_tasks.estimation.recipe import Recipe
from ispec_tasks.estimation.training import validation_rows
from ispec_tasks.evaluation.by_site import CalibrationCurve, Predictions, calibration_curves, site_metrics
from ispec_tasks.evaluation.held_out_sites import Fold, run_held_out_sites
from ispec_tasks.evaluation.lineup import ISPEC, Lineup
from ispec_tasks.evaluation.metric_table import ALL, EXTERNAL, HELD_OUT_SITE, HOLDOUT, OTHERS, MetricTable
from ispec_tasks.evaluation.repeated_splits import RepeatedSplits, draw_test_rows, run_repeated_splits
from ispec_tasks.evaluation.stress import StressTest, run_stress_test
from ispec_tasks.study.schema import EvaluationSettings

__all__ = ["Evaluation", "External", "evaluate", "evaluate_external"]


@dataclass(frozen=True)
class Evaluation:
    metrics: MetricTable
    repeated: RepeatedSplits
    folds: Sequence[Fold]
    calibration: Sequence[CalibrationCurve]
    calibration_protocol: str
    stress: StressTest
    threshold: float


@dataclass(frozen=True)
class External:
    metrics: MetricTable
    calibration: Sequence[CalibrationCurve]
    threshold: float


def evaluate(
    cohort: Cohort,
    lineup: Lineup,
    shifts: Sequence[Shift],
    recipe: Recipe,
    settings: EvaluationSettings,
    parallel: ParallelMap = in_sequence,
) -> Evaluation:
    threshold = settings.threshold or _default_threshold(cohort)
    repeated = run_repeated_splits(cohort, lineup, recipe, settings, parallel)
    away, folds = run_held_out_sites(cohort, recipe, settings.max_folds, parallel)

    is_test = draw_test_rows(cohort, validation_rows(cohort, recipe), settings.test_share, recipe.seed, repeat=0)
    preprocessor, training = cohort.take(~is_test).preprocess()
    data = preprocessor.transform(cohort.frame)
    home = Predictions(
        cohort.take(is_test), lineup.predict(training, data.take(is_test), recipe.learner), lineup.reasons
    )
    selection, by_size = lineup.selection, [shift.variable for shift in shifts]
    if cohort.families:
        grouped = cohort.by_family()
        data = grouped.take(~is_test).preprocess()[0].transform(grouped.frame)
    stress = run_stress_test(selection.spec, data, is_test, home.by_model, by_size, selection.unmoved)

    rows = [*repeated.rows(lineup), *site_metrics(HOLDOUT, ALL, home, threshold)]
    if away is not None:
        rows += site_metrics(HELD_OUT_SITE, OTHERS, away, threshold)
    shown = away if away is not None and not np.isnan(away.by_model[ISPEC]).all() else home
    protocol = HOLDOUT if shown is home else HELD_OUT_SITE
    return Evaluation(MetricTable(rows), repeated, folds, calibration_curves(shown), protocol, stress, threshold)


def evaluate_external(model: Model, cohort: Cohort, threshold: float | None = None) -> External:
    threshold = threshold or _default_threshold(cohort)
    predictions = Predictions(cohort, {ISPEC: model.predict(cohort.frame)}, {})
    return External(
        MetricTable(site_metrics(EXTERNAL, OTHERS, predictions, threshold)), calibration_curves(predictions), threshold
    )


def _default_threshold(cohort: Cohort) -> float:
    """The outcome's rate, at which acting on everyone and on no one are equally good."""
    return float(np.clip(round(cohort.outcomes.mean(), 2), 0.01, 0.99))

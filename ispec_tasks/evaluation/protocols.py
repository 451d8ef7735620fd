"""Step 6: run every protocol on a cohort, or score a saved model on a new one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.features.completion import complete
from ispec_tasks.common.parallel import Named, ParallelMap, Plan, in_sequence, run_together
from ispec_tasks.discovery.shifts import Shift
from ispec_tasks.evaluation.by_site import (
    CalibrationCurve,
    Predictions,
    calibration_curves,
    site_metrics,
    subgroup_metrics,
)
from ispec_tasks.evaluation.discrimination import skill_within
from ispec_tasks.evaluation.groups import Group, sites_of
from ispec_tasks.evaluation.guarantee import outcome_mechanism_differs
from ispec_tasks.evaluation.held_out_sites import Fold, plan_held_out_sites
from ispec_tasks.evaluation.likeness_of_folds import Unlike, compare_with_folds
from ispec_tasks.evaluation.lineup import AUTO_PROTECTION, FULL_PROTECTION, ISPEC, Lineup
from ispec_tasks.evaluation.metric_table import ALL, EXTERNAL, HELD_OUT_SITE, HOLDOUT, OTHERS, MetricTable
from ispec_tasks.evaluation.repeated_splits import RepeatedSplits, draw_test_rows, plan_repeated_splits
from ispec_tasks.evaluation.stress import StressTest, stress_models
from ispec_tasks.model.model import Model
from ispec_tasks.statistics.decisions import Answer
from ispec_tasks.statistics.intervals import Interval, Undefined
from ispec_tasks.statistics.regression import Floats, Mask
from ispec_tasks.study.schema import EvaluationSettings
from ispec_tasks.training.recipe import Recipe
from ispec_tasks.training.training import Training, validation_rows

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
    subgroups: MetricTable = field(default_factory=lambda: MetricTable([]))  # under the calibration's protocol
    skills: Mapping[str, Interval | Undefined] = field(default_factory=dict)  # each model's, likewise, within sites
    outcome_differs: Answer = Answer.CANNOT_TELL  # whether the outcome's own mechanism does, between sites
    unlike: Mapping[str, Unlike] = field(default_factory=dict)  # the models that their folds do not stand for


@dataclass(frozen=True)
class External:
    metrics: MetricTable
    calibration: Sequence[CalibrationCurve]
    threshold: float
    subgroups: MetricTable = field(default_factory=lambda: MetricTable([]))
    outcome_spread: float = 1.0  # the unit of a calibration intercept: 1 for log-odds, else a standard deviation
    n_outcomes: int | None = None  # the patients with the rarer one
    n_rows: int = 0
    warnings: tuple[str, ...] = ()


def evaluate(
    cohort: Cohort,
    lineup: Lineup,
    shifts: Sequence[Shift],
    recipe: Recipe,
    settings: EvaluationSettings,
    parallel: ParallelMap = in_sequence,
) -> Evaluation:
    threshold = settings.threshold or _default_threshold(cohort)
    is_test = draw_test_rows(cohort, validation_rows(cohort, recipe), settings.test_share, recipe.seed, repeat=0)
    at_home = Named[Any]("hold out patients", partial(_test_at_home, cohort, lineup, recipe, is_test))
    (away, folds), (by_model, stress), repeated = run_together(
        parallel,
        plan_held_out_sites(cohort, recipe, settings.max_folds),
        Plan([at_home], itemgetter(0)),
        plan_repeated_splits(cohort, lineup.without(FULL_PROTECTION, AUTO_PROTECTION), recipe, settings),
    )
    home, selection = Predictions(cohort.take(is_test), by_model, lineup.reasons), lineup.selection
    unlike = {
        name: compare_with_folds(home.cohort, home.by_model[name], away.by_model[name][is_test])
        for name in (FULL_PROTECTION, ISPEC, AUTO_PROTECTION)
        if away is not None and name in away.by_model and selection.spec.mutable
    }

    rows = [*repeated.rows(lineup), *site_metrics(HOLDOUT, ALL, home, threshold)]
    if away is not None:
        rows += site_metrics(HELD_OUT_SITE, OTHERS, away, threshold)
    shown = away if away is not None and not np.isnan(away.by_model[ISPEC]).all() else home
    protocol = HOLDOUT if shown is home else HELD_OUT_SITE
    judged = {model: values for model, values in shown.by_model.items() if not np.isnan(values).all()}
    return Evaluation(
        MetricTable(rows),
        repeated,
        folds,
        calibration_curves(shown),
        protocol,
        stress,
        threshold,
        subgroups=MetricTable(subgroup_metrics(protocol, ALL if shown is home else OTHERS, shown, threshold)),
        skills={model: _skill_where_known(shown.cohort, values) for model, values in judged.items()},
        outcome_differs=outcome_mechanism_differs(cohort, selection),
        unlike={name: own for name, own in unlike.items() if own},
    )


def _test_at_home(
    cohort: Cohort, lineup: Lineup, recipe: Recipe, is_test: Mask
) -> tuple[dict[str, Floats], StressTest]:
    """Each model's predictions of held-out patients of the training sites, and its stress test on them."""
    training = Training(cohort.take(~is_test), recipe)
    data = replace(training.preprocessor.transform(cohort.frame), families=cohort.families, patients=cohort.patients)
    everyone, test = complete(data.with_gaps_of(cohort.frame), recipe.seed), data.take(is_test)
    stress = stress_models(lineup.selection, lineup.fit(training.fitter), everyone, test)
    return lineup.predict_with(training.fitter, test), stress


def _skill_where_known(cohort: Cohort, predictions: Floats) -> Interval | Undefined:
    sites = [site for site in sites_of(cohort) if len(site.rows) and not np.isnan(predictions[site.rows]).any()]
    return skill_within(sites, predictions) if sites else Undefined("no site has test rows")


def evaluate_external(model: Model, cohort: Cohort, threshold: float | None = None) -> External:
    threshold = threshold or _default_threshold(cohort)
    predictions = Predictions(cohort, {ISPEC: model.predict(cohort.frame)}, {})
    return External(
        MetricTable(site_metrics(EXTERNAL, OTHERS, predictions, threshold)),
        calibration_curves(predictions),
        threshold,
        MetricTable(subgroup_metrics(EXTERNAL, OTHERS, predictions, threshold)),
        outcome_spread=cohort.kind.unit(cohort.outcomes),
        n_outcomes=Group.whole(cohort).n_scarce,
        n_rows=cohort.n_rows,
    )


def _default_threshold(cohort: Cohort) -> float:
    """The outcome's rate, at which acting on everyone and on no one are equally good."""
    return float(np.clip(round(cohort.outcomes.mean(), 2), 0.01, 0.99))

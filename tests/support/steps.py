"""Single steps of the pipeline, and the figures of a result. benchmarks/ uses them too."""

import numpy as np

from ispec_tasks.evaluation import MetricRow, MetricTable, evaluate, folds, line_up
from ispec_tasks.stability import Choice, Graph, Trainer, build_model
from ispec_tasks.stats import Interval
from ispec_tasks.study import load_study


def study_with(mutable="shifted", **keys):
    """For a cohort that is already loaded."""
    return load_study(None, target="(outcome)", mutable=mutable, **keys)


def fit_model(cohort, pag, estimand, study=None, guard=None):
    return build_model(Trainer(cohort, study or study_with(), Graph(None, pag)), Choice(estimand, guard=guard))


def evaluated(cohort, study):
    trainer = Trainer(cohort, study)
    lineup = line_up(trainer)
    return trainer, lineup, evaluate(trainer, lineup)


def assign_folds(cohort, max_folds):
    return [sorted(set(cohort.site_codes[split.test].tolist())) for split in cohort.groups.site_folds(max_folds)]


def run_fold(cohort, study, sites, models=None):
    fold = folds.run_fold(cohort, study, "", cohort.groups.testing(np.isin(cohort.site_codes, sites)), models)
    return fold, fold.predictions.by_model


def figures(result):
    """A result's `metrics` as a table that finds a row by its key."""
    rows = result.metrics.itertuples(index=False)
    return MetricTable(
        MetricRow(*row[:5], Interval(row.value, lower=row.lower, upper=row.upper), row.note, period=row.period)
        for row in rows
    )

"""Single steps of the pipeline, and the figures of a result. benchmarks/ uses them too."""

import numpy as np

from ispec_tasks.common import in_sequence
from ispec_tasks.evaluation.held_out_sites import run_split
from ispec_tasks.evaluation.lineup import line_up_with
from ispec_tasks.stability.trainer import Trainer
from ispec_tasks.stats import LeaveSitesOut
from ispec_tasks.training.training import Training


def fit_model(cohort, pag, estimand, recipe, guard=None):
    return Training(cohort, recipe).model(pag, estimand, guard)


def line_up(cohort, graph, recipe, parallel=in_sequence, *, advised=True):
    return line_up_with(Trainer(cohort, recipe, graph, parallel), advised=advised)


def assign_folds(cohort, max_folds):
    return LeaveSitesOut(max_folds).assign(cohort.site_codes)


def run_fold(cohort, recipe, sites):
    fold, predictions = run_split(cohort, recipe, cohort.groups.testing(np.isin(cohort.site_codes, sites)))
    return fold, predictions.by_model


def figures(result):
    """The table behind a result's `metrics`, which finds a row by its key."""
    details = result.details
    return (getattr(details, "evaluation", None) or getattr(details, "external", details)).metrics

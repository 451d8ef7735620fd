"""Learners, and the fit of a formula or a guard."""

from ispec_tasks.fitting.additive import Additive, AdditiveFit, levelled
from ispec_tasks.fitting.auto.blend import NO_TREES, Blend, Curve, Trees
from ispec_tasks.fitting.auto.boosting import copy_trees
from ispec_tasks.fitting.auto.ridge import quantile_knots
from ispec_tasks.fitting.factors import Factor, fit_with_estimator, learner_inputs
from ispec_tasks.fitting.fitter import Fitter
from ispec_tasks.fitting.guard import Correction, Guard, Offset, balanced_covariance, invertible_covariance, project
from ispec_tasks.fitting.learner import (
    Learner,
    estimator_from_settings,
    learner_from_object,
    learner_from_settings,
    weight_parameter,
)
from ispec_tasks.fitting.memorising import MEMORISING, holds_rows, parts_of
from ispec_tasks.fitting.portable import Link, PortableLearner
from ispec_tasks.fitting.predictor import Predictor
from ispec_tasks.fitting.projection import Projection
from ispec_tasks.fitting.revealing import reveals_patients
from ispec_tasks.fitting.terms import Term, Terms

"""Learners, the fit of a formula or a guard, its projection onto fewer inputs, and their files."""

from ispec_tasks.fitting.additive import Additive, AdditiveFit, levelled
from ispec_tasks.fitting.auto.blend import ADDITIVE, AUTO, Blend
from ispec_tasks.fitting.curves import Curve, Terms, quantile_knots
from ispec_tasks.fitting.factors import SMALLEST_PROBABILITY, Factor, fit_with_estimator, learner_inputs
from ispec_tasks.fitting.files.factor_file import SavedFactor, restore_factor, save_factor
from ispec_tasks.fitting.files.projection_file import SavedProjection, restore_projection, save_projection
from ispec_tasks.fitting.files.skops_file import UntrustedTypes
from ispec_tasks.fitting.fitter import Fitter
from ispec_tasks.fitting.guard import Correction, Guard, Offset, project
from ispec_tasks.fitting.learner import (
    AUTOMATIC_NAMES,
    Learner,
    estimator_from_settings,
    keeps_only_sums,
    learner_from_object,
    learner_from_settings,
    weight_parameter,
)
from ispec_tasks.fitting.marginalisation import FormulaEvaluator
from ispec_tasks.fitting.memorising import MEMORISING, holds_rows, reveals_patients
from ispec_tasks.fitting.portable import PortableLearner
from ispec_tasks.fitting.predictor import FLATTEST_PARABOLA, Predictor
from ispec_tasks.fitting.projection import Projection
from ispec_tasks.fitting.stand_ins import StandIns
from ispec_tasks.fitting.trees import Trees

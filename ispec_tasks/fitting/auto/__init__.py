"""The automatic learner: curves and boosted trees, blended by validation across sites."""

from ispec_tasks.fitting.auto.blend import Blend
from ispec_tasks.fitting.auto.problem import Problem
from ispec_tasks.fitting.auto.tuning import LARGE, Tuner, fit_blend

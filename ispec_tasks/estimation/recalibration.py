"""Fit a saved model's level to a new site, from a little of its data. The order of patients does not change."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.errors import InputError
from ispec_tasks.common.limits import SMALLEST_GROUP
from ispec_tasks.common.regression import fit_linear, fit_logistic
from ispec_tasks.estimation.model import Model, Recalibration, log_odds

__all__ = ["recalibrate"]

_EVENTS_FOR_A_SLOPE = 100


def recalibrate(model: Model, cohort: Cohort, *, slope: bool | None = None) -> Model:
    """By default the slope is refitted too once there are 100 rows of each class, and is otherwise left at 1."""
    outcomes = cohort.outcomes
    scarcest = int(min(outcomes.sum(), len(outcomes) - outcomes.sum())) if model.is_binary else len(outcomes)
    if scarcest < SMALLEST_GROUP:
        raise InputError(
            f"Recalibration needs at least {SMALLEST_GROUP} rows of each outcome, and one has {scarcest}. Collect more."
        )
    predictions = replace(model, recalibration=None).predict(cohort.frame)
    scores = log_odds(predictions) if model.is_binary else predictions
    fits_slope = (scarcest >= _EVENTS_FOR_A_SLOPE if slope is None else slope) and np.ptp(scores) > 0
    design = np.column_stack([np.ones(len(scores)), scores])[:, : 1 + int(fits_slope)]
    offset = np.zeros(len(scores)) if fits_slope else scores
    if model.is_binary:
        fit = fit_logistic(design, outcomes.astype(np.intp), offset=offset)
        if fit.separated:
            raise InputError("The model separates these rows perfectly, so they give no slope. Use --no-slope.")
        coefficients = fit.coefficients[:, 0]
    else:
        coefficients = fit_linear(design, outcomes - offset)
    if fits_slope and coefficients[1] <= 0:
        raise InputError(
            "Here the outcome falls as the prediction rises, which recalibration must not hide. "
            "Check the outcome's coding."
        )
    line = Recalibration(float(coefficients[0]), float(coefficients[1]) if fits_slope else 1.0, len(outcomes))
    return replace(model, recalibration=line)

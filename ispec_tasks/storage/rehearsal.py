"""Fit, save and open the learner on a few rows, so that one that cannot be stored is refused before training."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from ispec_tasks.common import InputError
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.fitting import (
    MEMORISING,
    Learner,
    UntrustedTypes,
    fit_with_estimator,
    holds_rows,
    learner_inputs,
    restore_factor,
    save_factor,
)

_ROWS = 300  # any learner fits these in a moment


def rehearse_storing(cohort: Cohort, learner: Learner, *, allow_memorising: bool, for_registry: bool) -> None:
    """The registry and the served model cannot be told to trust further types, as a folder's user can."""
    if learner.estimator is None or learner.is_auto:
        return
    share = min(_ROWS / cohort.n_rows, 1.0)
    _, data = cohort.take(cohort.draw(share, np.random.default_rng(0))).preprocess()
    try:
        with warnings.catch_warnings(action="ignore"):
            factor = fit_with_estimator(data, cohort.target, cohort.features, learner.estimator, spread_seed=None)
    except InputError:
        return  # so few rows may be the cause, and training will tell
    if factor.estimator is None:
        return
    if not allow_memorising and holds_rows(factor.estimator, learner_inputs(factor.inputs, data.columns)):
        raise InputError(MEMORISING)
    with tempfile.TemporaryDirectory() as scratch:
        saved = save_factor(factor, Path(scratch) / "factor-0")
        try:
            restore_factor(saved, data.variables, Path(scratch), trusted=())
        except UntrustedTypes as error:
            if for_registry:
                raise InputError(
                    f"With these 'learner.params', {learner.name} holds {error.types}, which the registry and the "
                    "served model would refuse to open. Choose other parameters, or another learner."
                ) from None

"""From a model to the parameters of the estimator that trained it."""

from __future__ import annotations

import contextlib
from typing import Any

from sklearn.base import clone

from ispec_tasks.common import InputError
from ispec_tasks.fitting import Learner, PortableLearner, estimator_from_settings
from ispec_tasks.model.describing.record import NotRestorable, from_plain_data
from ispec_tasks.model.model import Model
from ispec_tasks.study import LearnerSettings


def parameters_from(model: Model) -> dict[str, Any]:
    """Formats 1 and 2 have no record of them, so there they are read from the model as far as it shows them."""
    shown = {"mutable": sorted(model.estimand.mutable), "site": model.site, "knowledge": model.knowledge}
    recorded = {}
    for name, data in model.record.parameters.items() if model.record else ():
        with contextlib.suppress(NotRestorable):
            recorded[name] = from_plain_data(data)
    parameters = shown | recorded
    return parameters if "estimator" in parameters else parameters | {"estimator": _learner_of(model)}


def _learner_of(model: Model) -> Any:
    fitted = next((own.estimator for own in model.predictor.factors.values() if own.estimator is not None), None)
    if fitted is None or Learner(fitted).is_auto:
        return None if fitted is None else model.learner_name
    if not isinstance(fitted, PortableLearner):
        return clone(fitted)
    try:
        return estimator_from_settings(LearnerSettings(name=fitted.name), model.kind)
    except (ImportError, InputError):
        return fitted.name  # `fit` refuses it by that name

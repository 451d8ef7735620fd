"""The learner that fits the factors: the paper's plain regression, `auto`, or any scikit-learn estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ispec_tasks.common.errors import InputError, did_you_mean, require_known
from ispec_tasks.estimation.auto.blend import Blend
from ispec_tasks.estimation.portable import PortableLearner
from ispec_tasks.outcomes import kind_of
from ispec_tasks.study.schema import LearnerSettings

__all__ = ["Learner", "learner_from_object", "learner_from_settings", "weight_parameter"]

_SHORT_NAMES = {
    "gradient_boosting": "HistGradientBoosting",
    "random_forest": "RandomForest",
}
_PLAIN_NAMES = (None, "logistic", "linear")
AUTO = Blend.name
# How many plain regressions of the same rows a fit costs, roughly.
_COST_OF_AUTO, _COST_OF_OTHERS = 20, 10


@dataclass(frozen=True)
class Learner:
    estimator: Any = None  # None is unregularised logistic or linear regression, and AUTO the automatic learner
    children: str = "auto"  # how to fit a factor that has the target among its conditions
    seed: int = 0

    @property
    def is_auto(self) -> bool:
        return isinstance(self.estimator, str | Blend)

    @property
    def relative_cost(self) -> int:
        return _COST_OF_AUTO if self.is_auto else _COST_OF_OTHERS

    @property
    def name(self) -> str:
        if self.is_auto:
            return AUTO
        if self.estimator is None:
            return "unregularised regression"
        if isinstance(self.estimator, PortableLearner):
            return self.estimator.name
        final = self.estimator.steps[-1][1] if hasattr(self.estimator, "steps") else self.estimator
        return type(final).__name__


def learner_from_object(estimator: Any, *, is_binary: bool, children: str, seed: int) -> Learner:
    """A classifier that gives no probabilities is calibrated, and every unset seed is set."""
    if estimator is None or (isinstance(estimator, str) and estimator == AUTO):
        return Learner(estimator, children, seed)
    from sklearn.base import clone
    from sklearn.calibration import CalibratedClassifierCV
    from sklearn.utils import get_tags

    kind = kind_of(is_binary).estimator_type
    is_estimator = hasattr(estimator, "__sklearn_tags__") and not isinstance(estimator, type)
    if not is_estimator or get_tags(estimator).estimator_type != kind:
        needs = f"The target needs a scikit-learn {kind}, and {estimator!r} is not one."
        raise InputError(f"{needs} Choose a {kind}, or 'auto'.")
    estimator = clone(estimator)
    unset = [key for key, value in estimator.get_params().items() if key.endswith("random_state") and value is None]
    estimator.set_params(**dict.fromkeys(unset, seed))
    if kind == "classifier" and not hasattr(estimator, "predict_proba"):
        estimator = CalibratedClassifierCV(estimator, cv=3)
    return Learner(estimator, children, seed)


def learner_from_settings(settings: LearnerSettings, *, is_binary: bool, seed: int) -> Learner:
    """Only scikit-learn's own classes can be named, so that a study file cannot run other code."""
    if settings.name in (*_PLAIN_NAMES, AUTO):
        if settings.params:
            raise InputError("'learner.params' needs a 'learner.name', such as LogisticRegression or Ridge.")
        return Learner(AUTO if settings.name == AUTO else None, settings.children, seed)
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.utils import all_estimators

    kind = kind_of(is_binary).estimator_type
    classes = dict(all_estimators(kind))
    name = str(settings.name)
    name = _SHORT_NAMES[name] + kind.title() if name in _SHORT_NAMES else name
    name = name.rpartition(".")[2] if name.startswith("sklearn.") else name
    if name not in classes:
        hint = did_you_mean(name, [AUTO, *_SHORT_NAMES, *classes])
        raise InputError(f"'learner.name': scikit-learn has no {kind} '{name}'. {hint}")
    require_known(
        settings.params, classes[name]._get_param_names(), where="'learner.params'", what=f"parameter of {name}"
    )
    try:
        estimator = classes[name](**settings.params)
        estimator._validate_params()
    except (TypeError, ValueError) as error:
        raise InputError(f"'learner.params' do not suit {name}: {error}") from None
    if not estimator.__module__.startswith(("sklearn.ensemble", "sklearn.tree", "sklearn.naive_bayes")):
        estimator = make_pipeline(StandardScaler(), estimator)  # clinical columns differ in scale a thousandfold
    return learner_from_object(estimator, is_binary=is_binary, children=settings.children, seed=seed)


def weight_parameter(estimator: Any) -> str:
    """The name under which its `fit` takes the rows' weights."""
    from sklearn import get_config
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        name, final = estimator.steps[-1]
        own = weight_parameter(final)
        return own if get_config()["enable_metadata_routing"] else f"{name}__{own}"
    if not has_fit_parameter(estimator, "sample_weight") and not hasattr(estimator, "estimator"):
        raise InputError(f"{type(estimator).__name__} takes no sample_weight. Leave it out, or choose another learner.")
    return "sample_weight"

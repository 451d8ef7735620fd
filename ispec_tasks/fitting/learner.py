"""The learner that fits the factors: the paper's plain regression, `auto`, or any scikit-learn estimator."""

import contextlib
import importlib
import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ispec_tasks.common import InputError, did_you_mean, min_patients, require_known
from ispec_tasks.fitting.auto.blend import ADDITIVE, AUTO, Blend
from ispec_tasks.fitting.portable import PortableLearner
from ispec_tasks.stats import Floats, OutcomeKind, kind_of
from ispec_tasks.study import LearnerSettings

# For each short name: its class, its name for a leaf's size, and more that keeps it from giving back outcomes.
_SHORT_NAMES: dict[str, tuple[str, str, dict[str, Any]]] = {
    "gradient_boosting": ("HistGradientBoosting", "min_samples_leaf", {"max_depth": 3}),
    "random_forest": ("RandomForest", "min_samples_leaf", {}),
    "lightgbm": ("LGBM", "min_child_samples", {"max_depth": 3}),
}
_ROWS_IN_A_LEAF = 20
# Boosting's penalty bounds how far one patient can move a leaf. It is set against the rows' curvature,
# which is at most a quarter for a classifier.
_PENALTY_NAMES = {"gradient_boosting": "l2_regularization", "lightgbm": "reg_lambda"}
_PENALTIES = {"classifier": 50.0, "regressor": 200.0}
# One thread, since the workers already fill the cores.
_QUIET_LIGHTGBM: dict[str, Any] = {"verbose": -1, "n_jobs": 1}
# Beyond its class's own. Others can name files and other machines.
_MORE_OF_LIGHTGBM = ("verbose", "max_bin", "extra_trees", "path_smooth", "scale_pos_weight", "deterministic")
_PLAIN_NAMES = (None, "logistic", "linear")
AUTOMATIC_NAMES = (AUTO, ADDITIVE)
# How many plain regressions of the same rows a fit costs, roughly.
_COST_OF_AUTO, _COST_OF_OTHERS = 20, 10


@dataclass(frozen=True)
class Learner:
    estimator: Any = None  # None is unregularised logistic or linear regression, and a name an automatic learner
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
            return str(getattr(self.estimator, "name", self.estimator))
        if self.estimator is None:
            return "unregularised regression"
        if isinstance(self.estimator, PortableLearner):
            return self.estimator.name
        return type(steps_of(self.estimator)[-1]).__name__


def learner_from_object(estimator: Any, *, is_binary: bool, children: str, seed: int) -> Learner:
    """A classifier that gives no probabilities is calibrated, and every unset seed is set."""
    if estimator is None or (isinstance(estimator, str) and estimator in AUTOMATIC_NAMES):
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
    estimator = estimator_from_settings(settings, kind_of(is_binary))
    return learner_from_object(estimator, is_binary=is_binary, children=settings.children, seed=seed)


def estimator_from_settings(settings: LearnerSettings, kind: OutcomeKind) -> Any:
    """Only the classes of scikit-learn and LightGBM can be named, so that a study file cannot run other code."""
    if settings.name in (*_PLAIN_NAMES, *AUTOMATIC_NAMES):
        if settings.params:
            raise InputError("'learner.params' needs a 'learner.name', such as LogisticRegression or Ridge.")
        return settings.name if settings.name in AUTOMATIC_NAMES else None
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    name, params = str(settings.name), settings.params
    if name in _PENALTY_NAMES:
        params = {_PENALTY_NAMES[name]: _PENALTIES[kind.estimator_type]} | params
    if name in _SHORT_NAMES:
        stem, leaf_size, others = _SHORT_NAMES[name]
        defaults = {leaf_size: max(_ROWS_IN_A_LEAF, min_patients()), **others}
        name, params = stem + kind.estimator_type.title(), defaults | params
    chosen = _class_named(name, kind.estimator_type)
    name = chosen.__name__
    if chosen.__module__.startswith("lightgbm"):
        return _checked_lightgbm(chosen(**(_QUIET_LIGHTGBM | params)))
    require_known(settings.params, chosen._get_param_names(), where="'learner.params'", what=f"parameter of {name}")
    try:
        estimator = chosen(**params)
        estimator._validate_params()
    except (TypeError, ValueError) as error:
        raise InputError(f"'learner.params' do not suit {name}: {error}") from None
    if estimator.__module__.startswith(("sklearn.ensemble", "sklearn.tree", "sklearn.naive_bayes")):
        return estimator
    return make_pipeline(StandardScaler(), estimator)  # clinical columns differ in scale a thousandfold


def _class_named(name: str, kind: str) -> Any:
    from sklearn.utils import all_estimators

    name = name.rpartition(".")[2] if name.startswith(("sklearn.", "lightgbm.")) else name
    of_lightgbm = f"LGBM{kind.title()}"
    if name == of_lightgbm:
        return getattr(importlib.import_module("lightgbm"), name)
    classes = dict(all_estimators(kind))
    if name not in classes:
        hint = did_you_mean(name, [*AUTOMATIC_NAMES, *_SHORT_NAMES, of_lightgbm, *classes])
        raise InputError(f"'learner.name': scikit-learn and LightGBM have no {kind} '{name}'. {hint}")
    return classes[name]


def _checked_lightgbm(estimator: Any) -> Any:
    """LightGBM passes over a name that it does not know, and checks the values only when it fits."""
    from lightgbm.basic import LightGBMError
    from sklearn.base import clone

    name = type(estimator).__name__
    settings = estimator.get_params()
    known = [*type(estimator)().get_params(), *_MORE_OF_LIGHTGBM]
    require_known(settings, known, where="'learner.params'", what=f"parameter of {name}")
    try:
        trial = clone(estimator).set_params(n_estimators=min(settings["n_estimators"], 1))
        fit_copy(trial, np.arange(8.0)[:, None], np.arange(8) % 2)
    except (LightGBMError, TypeError, ValueError) as error:
        raise InputError(f"'learner.params' do not suit {name}: {cause_of(error)}") from None
    return estimator


def steps_of(estimator: Any) -> list[Any]:
    """Those of a pipeline, or the estimator alone."""
    return [step for _, step in getattr(estimator, "steps", [("", estimator)])]


def keeps_only_sums(estimator: Any) -> bool:
    """A regression holds no single value. A tree's cuts, or a scaler's extremes, may."""
    *before, final = steps_of(estimator)
    is_linear = type(final).__module__.startswith(("sklearn.linear_model", "sklearn.discriminant_analysis"))
    return is_linear and all(type(step).__name__ in ("StandardScaler", "PolynomialFeatures") for step in before)


def fit_copy(estimator: Any, inputs: Floats, outcome: Any, weights: Floats | None = None) -> Any:
    """The same fit whatever the caller has switched on in scikit-learn or MLflow."""
    from sklearn import config_context
    from sklearn.base import clone

    weighting = {} if weights is None else {weight_parameter(estimator): weights}
    # MLflow would open a run for each of a study's many fits, and log a model and some of its rows.
    autologging = sys.modules.get("mlflow.utils.autologging_utils")
    no_autologging = autologging.disable_autologging() if autologging else contextlib.nullcontext()
    # Under routing, each step of a pipeline would have to ask for the weights.
    with config_context(enable_metadata_routing=False), no_autologging:
        return clone(estimator).fit(inputs, outcome, **weighting)


def weight_parameter(estimator: Any) -> str:
    """The name under which its `fit` takes the rows' weights."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        name, final = estimator.steps[-1]
        return f"{name}__{weight_parameter(final)}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if hasattr(estimator, "estimator"):  # a search passes its keywords on
        return weight_parameter(estimator.estimator)
    raise InputError(
        f"{type(estimator).__name__} takes no sample_weight, which weighted or censored rows need. "
        "Choose another learner."
    )


def cause_of(error: Exception) -> str:
    """One line, since later ones may print rows. A search counts its failed fits, and then quotes their errors."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    causes = [line.partition("Error: ")[2] for line in lines if re.match(r"[\w.]*Error: ", line)]
    return next(iter(causes or lines), type(error).__name__)

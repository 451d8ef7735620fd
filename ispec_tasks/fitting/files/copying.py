"""Copy a fitted learner of scikit-learn or LightGBM into plain numbers.

Only attributes are read, so the learner may be a live object or the bare contents of a stored file.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ispec_tasks.fitting.files.skops_file import Contents
from ispec_tasks.fitting.portable import PortableLearner
from ispec_tasks.fitting.trees import SIDES, Node, Trees, tops_of
from ispec_tasks.stats import Floats

_BOOSTING = ("HistGradientBoostingClassifier", "HistGradientBoostingRegressor")
_FORESTS = ("RandomForestClassifier", "RandomForestRegressor", "ExtraTreesClassifier", "ExtraTreesRegressor")
_SINGLE_TREES = ("DecisionTreeClassifier", "DecisionTreeRegressor")
_LOGISTIC = ("LogisticRegression", "LogisticRegressionCV")
_LINEAR = ("LinearRegression", "Ridge", "RidgeCV", "Lasso", "LassoCV", "ElasticNet", "ElasticNetCV")
_LINKS = {"IdentityLink": "identity", "LogLink": "log", "LogitLink": "logit", "MultinomialLogit": "softmax"}
_LIGHTGBM_LINKS = {"binary": "logit", "multiclass": "softmax", "poisson": "log", "gamma": "log", "tweedie": "log"}
_BITS = 32  # in each word of a set of categories


def copy_learner(learner: Any, n_inputs: int) -> PortableLearner | None:
    """None for a learner of any other kind, or one whose insides a later version has rearranged."""
    *before, final = [step for _, step in learner.steps] if _class_of(learner) == "Pipeline" else [learner]
    name = _class_of(final)
    try:
        if type(final).__module__ == "lightgbm.sklearn" and not before:
            return _copy_lightgbm(final, n_inputs)
        if name in _LOGISTIC + _LINEAR and all(_class_of(step) == "StandardScaler" for step in before):
            return _copy_regression(final, before, n_inputs)
        if name in _BOOSTING and not before:
            return _copy_boosting(final, n_inputs)
        if name in _FORESTS + _SINGLE_TREES and not before:
            return _copy_forest(final, n_inputs)
    except (AttributeError, KeyError, IndexError, TypeError):
        return None
    return None


def _class_of(part: Any) -> str:
    """Empty for a class that is not scikit-learn's own, since a subclass may predict otherwise."""
    module, name = part.stored_as if isinstance(part, Contents) else (type(part).__module__, type(part).__name__)
    return name if module.startswith("sklearn.") else ""


def _copy(learner: Any, link: str, intercept: Floats, trees: Trees, n_inputs: int) -> PortableLearner:
    return PortableLearner(
        name=_class_of(learner) or type(learner).__name__,
        link=link,
        classes_=np.asarray(getattr(learner, "classes_", ()), dtype=np.intp),
        intercept=intercept,
        weights=np.zeros((n_inputs, len(intercept))),
        trees=trees,
        asked=np.zeros((0, 2), dtype=np.intp),
        members=np.zeros(0),
    )


def _copy_regression(learner: Any, scalers: Sequence[Any], n_inputs: int) -> PortableLearner:
    weights = np.array(learner.coef_, dtype=float).reshape(-1, n_inputs).T
    intercept = np.zeros(weights.shape[1]) + learner.intercept_
    for scaler in reversed(scalers):
        if scaler.with_std:
            weights = weights / scaler.scale_[:, None]
        if scaler.with_mean:
            intercept = intercept - scaler.mean_ @ weights
    link = "identity"
    if _class_of(learner) in _LOGISTIC:
        link = "logit" if len(intercept) == 1 else "softmax"
    return replace(_copy(learner, link, intercept, Trees.of([], intercept.shape), n_inputs), weights=weights)


def _copy_lightgbm(learner: Any, n_inputs: int) -> PortableLearner:
    n_outputs = learner.booster_.num_model_per_iteration()
    trees = _by_output(Trees.of(tops_of(learner.booster_)), n_outputs)
    return _copy(learner, _LIGHTGBM_LINKS.get(learner.objective_, "identity"), np.zeros(n_outputs), trees, n_inputs)


def _by_output(trees: Trees, n_outputs: int) -> Trees:
    """Each round of boosting has a tree for each output."""
    sizes = np.diff([*trees.roots, len(trees.left)])
    outputs = np.repeat(np.arange(len(sizes)) % n_outputs, sizes)
    return replace(trees, value=trees.value[:, None] * np.eye(n_outputs)[outputs])


def _copy_forest(learner: Any, n_inputs: int) -> PortableLearner:
    members = learner.estimators_ if _class_of(learner) in _FORESTS else [learner]
    states = [member.tree_.__getstate__() for member in members]

    def describe(state: dict[str, Any], position: int) -> Node:
        node = state["nodes"][position]
        if node["left_child"] == -1:
            return {"leaf_value": state["values"][position, 0] / len(states)}
        return _branch(node["feature"], node["threshold"], node["left_child"], node["right_child"])

    intercept = np.zeros(states[0]["values"].shape[2])
    trees = Trees.of((_nested(len(state["nodes"]), partial(describe, state)) for state in states), intercept.shape)
    return replace(_copy(learner, "identity", intercept, trees, n_inputs), is_single_precision=True)


def _copy_boosting(learner: Any, n_inputs: int) -> PortableLearner:
    # It moves the columns of categories to the front, and numbers each one's values in order.
    is_category = np.zeros(n_inputs, dtype=bool) if learner.is_categorical_ is None else learner.is_categorical_
    inputs = np.argsort(~is_category, kind="stable")
    questions: dict[tuple[int, tuple[float, ...]], int] = {}  # each distinct set of a column's values, numbered

    def describe(predictor: Any, position: int) -> Node:
        node = predictor.nodes[position]
        if node["is_leaf"]:
            return {"leaf_value": node["value"]}
        column = inputs[node["feature_idx"]]
        children = [node["left"], node["right"]]
        if not node["is_categorical"]:
            return _branch(column, node["num_threshold"], *children)
        known = learner._preprocessor.transformers_[0][1].categories_[node["feature_idx"]]
        codes = np.arange(len(known))
        words = predictor.raw_left_cat_bitsets[node["bitset_idx"]]
        goes_left = (words[codes // _BITS] >> (codes % _BITS)) & 1
        # An unknown value goes where a missing one would, so the question is about the other side.
        members = tuple(known[goes_left != node["missing_go_to_left"]]) or (np.inf,)
        question = questions.setdefault((column, members), len(questions))
        return _branch(n_inputs + question, 0.5, *(children if node["missing_go_to_left"] else children[::-1]))

    intercept = np.array(learner._baseline_prediction, dtype=float).ravel()
    predictors = [predictor for of_round in learner._predictors for predictor in of_round]
    trees = Trees.of(_nested(len(predictor.nodes), partial(describe, predictor)) for predictor in predictors)
    rows = [(number, column, member) for (column, members), number in questions.items() for member in members]
    table = np.array(rows, dtype=float).reshape(-1, 3)
    copy = _copy(learner, _LINKS[_class_of(learner._loss.link)], intercept, _by_output(trees, len(intercept)), n_inputs)
    return replace(copy, asked=table[:, :2].astype(np.intp), members=table[:, 2])


def _branch(column: int, threshold: float, *children: int) -> Node:
    return {"split_feature": column, "threshold": threshold, **dict(zip(SIDES, children, strict=True))}


def _nested(n_nodes: int, describe: Callable[[int], Node]) -> Node:
    """From nodes that give their children's positions. A KeyError shows that they are no tree."""
    orphans: dict[int, Node] = {}
    for position in reversed(range(n_nodes)):
        node = describe(position)
        orphans[position] = node | {side: orphans.pop(node[side]) for side in SIDES if side in node}
    return orphans[0]

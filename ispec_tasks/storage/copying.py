"""Copy a fitted learner of scikit-learn or LightGBM into plain numbers.

Only attributes are read, so the learner may be a live object or the bare contents of a stored file.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ispec_tasks.fitting import NO_TREES, Link, PortableLearner, Trees, copy_trees
from ispec_tasks.stats import Floats, Integers, Mask

_BOOSTING = ("HistGradientBoostingClassifier", "HistGradientBoostingRegressor")
_FORESTS = ("RandomForestClassifier", "RandomForestRegressor", "ExtraTreesClassifier", "ExtraTreesRegressor")
_SINGLE_TREES = ("DecisionTreeClassifier", "DecisionTreeRegressor")
_LOGISTIC = ("LogisticRegression", "LogisticRegressionCV")
_LINEAR = ("LinearRegression", "Ridge", "RidgeCV", "Lasso", "LassoCV", "ElasticNet", "ElasticNetCV")
_LINKS = {"IdentityLink": Link.IDENTITY, "LogLink": Link.LOG, "LogitLink": Link.LOGIT, "MultinomialLogit": Link.SOFTMAX}
_LIGHTGBM_LINKS = {"binary": Link.LOGIT, "multiclass": Link.SOFTMAX} | dict.fromkeys(
    ("poisson", "gamma", "tweedie"), Link.LOG
)
_BITS = 32  # in each word of a set of categories


class Contents:
    """The attributes of a stored object, without its class."""

    def __init__(self, module: str, name: str, attributes: dict[str, Any]) -> None:
        self.__dict__.update(attributes)
        self.stored_as = module, name


def _class_of(part: Any) -> str:
    """Empty for a class that is not scikit-learn's own, since a subclass may predict otherwise."""
    module, name = part.stored_as if isinstance(part, Contents) else (type(part).__module__, type(part).__name__)
    return name if module.startswith("sklearn.") else ""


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


def _constant(learner: Any, link: Link, intercept: Floats, n_inputs: int) -> PortableLearner:
    n_outputs = len(intercept)
    return PortableLearner(
        name=_class_of(learner),
        link=link,
        classes_=np.asarray(getattr(learner, "classes_", ()), dtype=np.intp),
        intercept=intercept,
        weights=np.zeros((n_inputs, n_outputs)),
        trees=replace(NO_TREES, value=np.zeros((0, n_outputs))),
        asked=np.zeros((0, 2), dtype=np.intp),
        members=np.zeros(0),
    )


def _copy_lightgbm(learner: Any, n_inputs: int) -> PortableLearner:
    """Each round has a tree for each output, and the first holds the intercept."""
    trees, n_outputs = copy_trees(learner.booster_), learner.booster_.num_model_per_iteration()
    outputs = np.repeat(np.arange(len(trees.roots)) % n_outputs, np.diff([*trees.roots, len(trees.left)]))
    values = trees.value[:, None] * np.eye(n_outputs)[outputs]
    constant = _constant(learner, _LIGHTGBM_LINKS.get(learner.objective_, Link.IDENTITY), np.zeros(n_outputs), n_inputs)
    return replace(constant, name=type(learner).__name__, trees=replace(trees, value=values))


def _copy_regression(learner: Any, scalers: Sequence[Any], n_inputs: int) -> PortableLearner:
    weights = np.array(learner.coef_, dtype=float).reshape(-1, n_inputs).T
    intercept = np.zeros(weights.shape[1]) + learner.intercept_
    for scaler in reversed(scalers):
        if scaler.with_std:
            weights = weights / scaler.scale_[:, None]
        if scaler.with_mean:
            intercept = intercept - scaler.mean_ @ weights
    link = Link.IDENTITY
    if _class_of(learner) in _LOGISTIC:
        link = Link.LOGIT if len(intercept) == 1 else Link.SOFTMAX
    return replace(_constant(learner, link, intercept, n_inputs), weights=weights)


@dataclass
class _Tree:
    """As scikit-learn has it: a node's children may be anywhere after it."""

    is_leaf: Mask
    left: Integers
    right: Integers
    column: Integers
    threshold: Floats
    value: Floats

    def levels(self) -> Iterator[Integers]:
        """The nodes from the root down, with each pair of children side by side."""
        nodes: Integers = np.zeros(1, dtype=np.intp)
        n_seen = 0
        while len(nodes):
            n_seen += len(nodes)
            if n_seen > len(self.left) or nodes.min() < 0 or nodes.max() >= len(self.left):
                raise ValueError("a tree points outside itself")
            yield nodes
            branches = nodes[~self.is_leaf[nodes]]
            nodes = np.column_stack([self.left[branches], self.right[branches]]).ravel().astype(np.intp)


def _joined(trees: Sequence[_Tree]) -> Trees:
    roots, columns, thresholds, lefts, values, start = [], [], [], [], [], 0
    for tree in trees:
        order = np.concatenate(list(tree.levels()))
        is_branch = ~tree.is_leaf[order]
        roots.append(start)
        lefts.append(start + np.where(is_branch, 2 * np.cumsum(is_branch) - 1, np.arange(len(order))))
        columns.append(np.where(is_branch, tree.column[order], 0))
        thresholds.append(np.where(is_branch, tree.threshold[order], 0.0))
        values.append(np.where(is_branch[:, None], 0.0, tree.value[order]))
        start += len(order)
    return Trees(np.array(roots), *map(np.concatenate, (columns, thresholds, lefts, values)))


def _copy_forest(learner: Any, n_inputs: int) -> PortableLearner:
    members = learner.estimators_ if _class_of(learner) in _FORESTS else [learner]
    trees = []
    for member in members:
        state = member.tree_.__getstate__()
        nodes, values = state["nodes"], state["values"][:, 0, :] / len(members)
        left, right = nodes["left_child"], nodes["right_child"]
        trees.append(_Tree(left == -1, left, right, nodes["feature"], nodes["threshold"], values))
    constant = _constant(learner, Link.IDENTITY, np.zeros(trees[0].value.shape[1]), n_inputs)
    return replace(constant, trees=_joined(trees), is_single_precision=True)


@dataclass
class _Questions:
    """The distinct sets of values that the splits on categories ask about."""

    n_inputs: int
    numbers: dict[tuple[int, tuple[float, ...]], int] = field(default_factory=dict)

    def column_for(self, column: int, members: Floats) -> int:
        key = column, tuple(members.tolist()) or (np.inf,)  # an empty set still needs its column
        return self.n_inputs + self.numbers.setdefault(key, len(self.numbers))


def _copy_boosting(learner: Any, n_inputs: int) -> PortableLearner:
    intercept = np.array(learner._baseline_prediction, dtype=float).ravel()
    # It moves the columns of categories to the front, and numbers each one's values in order.
    is_category = np.zeros(n_inputs, dtype=bool) if learner.is_categorical_ is None else learner.is_categorical_
    inputs = np.argsort(~is_category, kind="stable")
    categories = learner._preprocessor.transformers_[0][1].categories_ if is_category.any() else []
    questions, trees = _Questions(n_inputs), []
    for predictors in learner._predictors:
        for output, predictor in enumerate(predictors):
            nodes = predictor.nodes
            is_leaf = nodes["is_leaf"] == 1
            values = np.outer(nodes["value"], np.arange(len(intercept)) == output)
            left, right, thresholds = (nodes[key].copy() for key in ("left", "right", "num_threshold"))
            tree = _Tree(is_leaf, left, right, inputs[nodes["feature_idx"]], thresholds, values)
            for node in np.flatnonzero(~is_leaf & (nodes["is_categorical"] == 1)):
                known = categories[nodes["feature_idx"][node]]
                codes, words = np.arange(len(known)), predictor.raw_left_cat_bitsets[nodes["bitset_idx"][node]]
                goes_left = (words[codes // _BITS] >> (codes % _BITS)) & 1 == 1
                # An unknown value goes where a missing one would, so the question is about the other side.
                unknown_goes_left = bool(nodes["missing_go_to_left"][node])
                tree.column[node] = questions.column_for(int(tree.column[node]), known[goes_left != unknown_goes_left])
                thresholds[node] = 0.5
                if not unknown_goes_left:
                    left[node], right[node] = right[node], left[node]
            trees.append(tree)
    listed = [(number, column, member) for (column, own), number in questions.numbers.items() for member in own]
    table = np.array(listed, dtype=float).reshape(-1, 3)
    constant = _constant(learner, _LINKS[_class_of(learner._loss.link)], intercept, n_inputs)
    return replace(constant, trees=_joined(trees), asked=table[:, :2].astype(np.intp), members=table[:, 2])

"""Slow, subsampled gradient boosting by LightGBM, whose trees are then copied out as plain numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ispec_tasks.common import SMALLEST_GROUP, InputError
from ispec_tasks.fitting.auto.blend import Trees
from ispec_tasks.fitting.auto.problem import Problem
from ispec_tasks.stats import Floats, Integers, Mask, Patients, Split

Node: TypeAlias = dict[str, Any]  # as LightGBM dumps it

_SIDES = ("left_child", "right_child")
_MOST_ROUNDS = 1_500  # a bound on time; early stopping nearly always comes first
_PATIENCE = 40  # rounds without a gain


@dataclass(frozen=True)
class Shape:
    leaves: int
    depth: int
    rate: float
    share_of_columns: float  # that a split may choose from
    bins: int
    random_cuts: bool  # they give smoother effects, which travel better, but blur a sharp step


# The first travels best between the public hospitals. The second is for outcomes with sharp interactions.
SHALLOW = Shape(leaves=8, depth=3, rate=0.08, share_of_columns=0.3, bins=63, random_cuts=True)
DEEP = Shape(leaves=31, depth=8, rate=0.07, share_of_columns=0.8, bins=255, random_cuts=False)
_FEWEST_COLUMNS = 6  # a narrow table cannot spare many


class Boosting:
    """Its scores leave out the problem's base."""

    def __init__(self, problem: Problem, shape: Shape, seed: int) -> None:
        self._problem = problem
        self._settings: dict[str, Any] = {
            "objective": problem.outcome.kind.boosting_objective,
            "num_leaves": shape.leaves,
            "max_depth": shape.depth,
            "learning_rate": shape.rate,
            "feature_fraction": min(max(shape.share_of_columns, _FEWEST_COLUMNS / problem.inputs.shape[1]), 1.0),
            "bagging_fraction": 0.6,
            "bagging_freq": 1,
            "min_data_in_leaf": 20,  # by the rows' curvature, so a few patients at high risk can pass for as many
            "lambda_l2": 10.0,
            "max_bin": shape.bins,
            "extra_trees": shape.random_cuts,
            "use_missing": False,
            # LightGBM 4.7 corrupts its memory when it trains on a Dataset.subset of mostly constant columns.
            "is_enable_sparse": False,
            "enable_bundle": False,
            # One thread, since the workers already fill the cores, and the result is then the same everywhere.
            "num_threads": 1,
            "deterministic": True,
            "force_col_wise": True,
            "seed": seed % 2**31,
            "verbosity": -1,
        }
        self._base = problem.outcome.base_score
        self._rows = self._dataset(problem)

    def tune(self, fold: Split) -> tuple[Floats, int]:
        """The scores of the fold's test rows, after the number of rounds that suits them best."""
        held_out, booster = self._problem.take(fold.test), self._start(fold.train)
        judging = self._dataset(held_out, self._rows).construct()
        judging.set_init_score(held_out.levelled(np.full(len(held_out), self._base)))
        booster.add_valid(judging, "held out")
        best_round, best_loss = 1, np.inf
        for rounds in range(1, _MOST_ROUNDS + 1):
            booster.update()
            if (loss := booster.eval_valid()[0][2]) < best_loss:
                best_round, best_loss = rounds, loss
            if rounds - best_round >= _PATIENCE:
                break
        return self._predict(booster, fold.test, best_round), best_round

    def predict_fold(self, fold: Split, rounds: int) -> Floats:
        return self._predict(_grown(self._start(fold.train), rounds), fold.test, rounds)

    def fit(self, rounds: int, weight: float) -> Trees:
        """On all rows, with every leaf multiplied by `weight`."""
        booster = _grown(_lightgbm().Booster(self._settings, self._rows), rounds)
        roots, patients = _roots_of(booster), Patients(self._problem.patients)
        if patients.repeat:
            leaves = booster.predict(self._problem.inputs[patients.one_row_each()], pred_leaf=True, num_threads=1)
            for root, own in zip(roots, np.reshape(leaves, (patients.n_patients, -1)).T, strict=True):
                _recount(root, np.bincount(own, minlength=self._settings["num_leaves"]))
        trees = _as_trees([_without_small_leaves(root) for root in roots])
        return replace(trees, value=weight * trees.value)

    def _start(self, rows: Mask) -> Any:
        """`lightgbm.train` would spend as long on its callbacks and on copying the model as on the trees."""
        return _lightgbm().Booster(self._settings, self._dataset(self._problem.take(rows), self._rows))

    def _dataset(self, part: Problem, bins_of: Any = None) -> Any:
        outcome, base = part.outcome, np.full(len(part), self._base)
        return _lightgbm().Dataset(
            part.inputs, outcome.values, bins_of, weight=outcome.weights, init_score=base, params=self._settings
        )

    def _predict(self, booster: Any, rows: Mask, rounds: int) -> Floats:
        inputs = self._problem.inputs[rows]
        return np.asarray(booster.predict(inputs, num_iteration=rounds, raw_score=True, num_threads=1))


def _grown(booster: Any, rounds: int) -> Any:
    for _ in range(rounds):
        booster.update()
    return booster


def copy_trees(booster: Any) -> Trees:
    """Of a LightGBM booster whose splits are all on numbers."""
    return _as_trees(_roots_of(booster))


def _roots_of(booster: Any) -> list[Node]:
    return [tree["tree_structure"] for tree in booster.dump_model()["tree_info"]]


def _recount(node: Node, by_leaf: Integers) -> None:
    if "left_child" in node:
        for side in _SIDES:
            _recount(node[side], by_leaf)
    else:
        node["leaf_count"] = int(by_leaf[node.get("leaf_index", 0)])


def _without_small_leaves(node: Node) -> Node:
    """A cut that sets a few patients apart is dropped, and they go the way of the rest."""
    if "left_child" not in node:
        return node
    children = [_without_small_leaves(node[side]) for side in _SIDES]
    sizes = [child.get("leaf_count", math.inf) for child in children]
    if min(sizes) >= SMALLEST_GROUP:
        return node | dict(zip(_SIDES, children, strict=True))
    larger = children[sizes.index(max(sizes))]
    return larger if "left_child" in larger else larger | {"leaf_count": sum(sizes)}


def _as_trees(tops: Sequence[Node]) -> Trees:
    nodes: list[Node] = []
    roots: list[int] = []
    lefts: list[int] = []
    for top in tops:
        roots.append(len(nodes))
        nodes.append(top)
        while len(lefts) < len(nodes):
            node = nodes[len(lefts)]
            lefts.append(len(nodes) if "left_child" in node else len(lefts))
            nodes += [node[side] for side in _SIDES if side in node]
    return Trees(
        roots=np.array(roots, dtype=np.intp),
        column=np.array([node.get("split_feature", 0) for node in nodes], dtype=np.intp),
        threshold=np.array([node.get("threshold", 0) for node in nodes], dtype=float),
        left=np.array(lefts, dtype=np.intp),
        value=np.array([node.get("leaf_value", 0) for node in nodes], dtype=float),
    )


def _lightgbm() -> Any:
    """Imported late, since only training needs it."""
    try:
        import lightgbm
    except OSError as error:
        raise InputError(
            f"The learner 'auto' needs LightGBM, which could not start ({error}). Install OpenMP: libgomp1 on Debian, "
            "libomp on macOS."
        ) from None
    return lightgbm

"""Subsampled gradient boosting by LightGBM, whose trees are then copied out as plain numbers."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ispec_tasks.common import InputError, min_patients
from ispec_tasks.fitting.auto.problem import Problem
from ispec_tasks.fitting.trees import SIDES, Node, Trees, tops_of
from ispec_tasks.stats import Floats, Integers, Mask, Patients, Split

Shape = dict[str, Any]  # LightGBM's parameters

# It transports best between the public hospitals. Random cuts give smoother effects, but blur a sharp step.
SHALLOW: Shape = {"max_depth": 3, "num_leaves": 8, "feature_fraction": 0.3, "max_bin": 63, "extra_trees": True}
# For outcomes with sharp interactions.
DEEP: Shape = {"max_depth": 8, "num_leaves": 31, "feature_fraction": 0.8, "learning_rate": 0.07}
_COMMON = {
    "learning_rate": 0.08,
    "bagging_fraction": 0.6,
    "bagging_freq": 1,
    "min_data_in_leaf": 20,  # by the rows' curvature, so a few patients at high risk can pass for as many
    "lambda_l2": 10.0,
    "use_missing": False,
    # LightGBM 4.7 corrupts its memory when it subsamples mostly constant columns.
    "is_enable_sparse": False,
    "enable_bundle": False,
    # The workers already fill the cores, and the result is then the same everywhere.
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}
_FEWEST_COLUMNS = 6  # for each tree; a narrow table cannot spare many
_MOST_ROUNDS = 1_500  # a bound on time; early stopping nearly always comes first
_PATIENCE = 40  # trees without a gain
# Many rows make each tree sure enough for a higher learning rate, which saves rounds.
_MANY_ROWS, _FASTEST = 20_000, 3
_FIRST_ROUNDS = 40  # after these, folds in haste take the highest rate


class Boosting:
    """Its scores leave out the outcome's base score. `in_haste` tunes faster, but can miss a faint signal."""

    def __init__(self, problem: Problem, shape: Shape, seed: int, *, in_haste: bool = False) -> None:
        self._problem = problem
        pace = float(np.clip((len(problem) / _MANY_ROWS) ** 2, 1, _FASTEST))
        self._hurry = _FASTEST / pace if in_haste else 1.0
        self._patience = _PATIENCE // 2 if in_haste else _PATIENCE
        settings = _COMMON | shape
        share_of_columns = max(settings["feature_fraction"], _FEWEST_COLUMNS / problem.inputs.shape[1])
        self._settings: Shape = settings | {
            "objective": "binary" if problem.outcome.kind.has_classes else "l2",
            "learning_rate": settings["learning_rate"] * pace,
            "feature_fraction": min(share_of_columns, 1.0),
            "min_data_in_leaf": max(settings["min_data_in_leaf"], min_patients()),
            "seed": seed % 2**31,
        }
        self._base = problem.outcome.base_score
        self._all_rows = self._dataset(problem)

    def tune(self, fold: Split) -> tuple[Floats, float]:
        """The scores of the fold's test rows, after the number of rounds that suits them best."""
        held_out = self._problem.take(fold.test)
        booster = self._start(fold.train)
        judging = self._dataset(held_out, self._all_rows).construct()
        judging.set_init_score(held_out.levelled(np.full(len(held_out), self._base)))
        booster.add_valid(judging, "held out")
        n_trees, best_rounds, best_loss = 1, 1.0, np.inf
        for grown, rounds in enumerate(self._grow_quickly(booster), start=1):
            if (loss := booster.eval_valid()[0][2]) < best_loss:
                n_trees = grown
                best_rounds = rounds
                best_loss = loss
            if grown - n_trees >= self._patience or rounds >= _MOST_ROUNDS:
                break
        return self._predict(booster, fold.test, n_trees), best_rounds

    def predict_fold(self, fold: Split, rounds: int) -> Floats:
        booster = self._start(fold.train)
        for done in self._grow_quickly(booster):
            if done >= rounds:
                break
        return self._predict(booster, fold.test, booster.current_iteration())

    def fit(self, rounds: int, weight: float) -> Trees:
        """On all rows, with every leaf multiplied by `weight`. No leaf holds only a few patients."""
        booster = _lightgbm().Booster(self._settings, self._all_rows)
        for _ in range(rounds):
            booster.update()
        tops = tops_of(booster)
        patients = Patients(self._problem.patients)
        if patients.repeat:
            leaves = booster.predict(self._problem.inputs[patients.one_row_each()], pred_leaf=True, num_threads=1)
            for top, reached in zip(tops, np.reshape(leaves, (patients.n_patients, -1)).T, strict=True):
                _recount(top, np.bincount(reached, minlength=self._settings["num_leaves"]))
        trees = Trees.of(map(_without_small_leaves, tops))
        return replace(trees, value=weight * trees.value)

    def _start(self, rows: Mask) -> Any:
        """`lightgbm.train` would spend as long on its callbacks and on copying the model as on the trees."""
        return _lightgbm().Booster(self._settings, self._dataset(self._problem.take(rows), self._all_rows))

    def _grow_quickly(self, booster: Any) -> Iterator[float]:
        """Adds tree after tree, and gives the rounds of the final fit that they stand for. The later stand for more."""
        for rounds in range(1, _FIRST_ROUNDS + 1):
            booster.update()
            yield rounds
        if self._hurry > 1:
            booster.reset_parameter({"learning_rate": self._settings["learning_rate"] * self._hurry})
        for later in itertools.count(1):
            booster.update()
            yield _FIRST_ROUNDS + later * self._hurry

    def _dataset(self, part: Problem, bins_of: Any = None) -> Any:
        outcome = part.outcome
        base = np.full(len(part), self._base)
        return _lightgbm().Dataset(
            part.inputs, outcome.values, bins_of, weight=outcome.weights, init_score=base, params=self._settings
        )

    def _predict(self, booster: Any, rows: Mask, n_trees: int) -> Floats:
        inputs = self._problem.inputs[rows]
        return np.asarray(booster.predict(inputs, num_iteration=n_trees, raw_score=True, num_threads=1))


def _recount(node: Node, by_leaf: Integers) -> None:
    if "left_child" in node:
        for side in SIDES:
            _recount(node[side], by_leaf)
    else:
        node["leaf_count"] = int(by_leaf[node.get("leaf_index", 0)])


def _without_small_leaves(node: Node) -> Node:
    """A cut that sets a few patients apart is dropped, and they go the way of the rest."""
    if "left_child" not in node:
        return node
    children = [_without_small_leaves(node[side]) for side in SIDES]
    sizes = [child.get("leaf_count", math.inf) for child in children]
    if min(sizes) >= min_patients():
        return node | dict(zip(SIDES, children, strict=True))
    larger = children[sizes.index(max(sizes))]
    return larger if "left_child" in larger else larger | {"leaf_count": sum(sizes)}


def _lightgbm() -> Any:
    """Imported late, since only training needs it."""
    try:
        import lightgbm
    except OSError as error:
        raise InputError(
            f"The learner 'auto' needs LightGBM, which could not start ({error}). "
            "Install OpenMP: libgomp1 on Debian, libomp on macOS."
        ) from None
    return lightgbm

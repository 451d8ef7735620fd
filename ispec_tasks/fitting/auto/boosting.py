"""Slow, subsampled gradient boosting by LightGBM, whose trees are then copied out as plain numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ispec_tasks.common.errors import InputError
from ispec_tasks.fitting.auto.blend import Trees
from ispec_tasks.fitting.auto.problem import Problem
from ispec_tasks.statistics.regression import Floats, Mask
from ispec_tasks.statistics.splitters import Split

__all__ = ["DEEP", "SHALLOW", "Boosting", "Shape", "copy_trees"]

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
        self._settings = {
            "objective": problem.outcome.kind.boosting_objective,
            "num_leaves": shape.leaves,
            "max_depth": shape.depth,
            "learning_rate": shape.rate,
            "feature_fraction": min(max(shape.share_of_columns, _FEWEST_COLUMNS / problem.inputs.shape[1]), 1.0),
            "bagging_fraction": 0.6,
            "bagging_freq": 1,
            "min_data_in_leaf": 20,  # so no leaf describes a few patients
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
        trees = copy_trees(_grown(_lightgbm().Booster(self._settings, self._rows), rounds))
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
    nodes: list[dict[str, Any]] = []
    roots: list[int] = []
    lefts: list[int] = []
    for tree in booster.dump_model()["tree_info"]:
        roots.append(len(nodes))
        nodes.append(tree["tree_structure"])
        while len(lefts) < len(nodes):
            node = nodes[len(lefts)]
            lefts.append(len(nodes) if "left_child" in node else len(lefts))
            nodes += [node[side] for side in ("left_child", "right_child") if side in node]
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

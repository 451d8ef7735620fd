"""A fitted automatic learner. It is plain numbers, so it needs no library to predict and outlives their versions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ispec_tasks.stats import Floats, Integers

_MANY_VALUES = 500  # fewer do not repay setting up
_CELLS_PER_CHUNK = 60_000  # rows times trees, which then stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Curve:
    """A line through points. It is flat beyond them, so that no wild value can carry a prediction away."""

    knots: Floats
    heights: Floats

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self.knots, self.heights))


def trace(curves: Sequence[Curve], values: Floats) -> Floats:
    """Curves by values, for curves on the same knots. Finding each value's place is most of the work."""
    if len(values) < _MANY_VALUES:
        return np.array([curve(values) for curve in curves])
    knots, heights = curves[0].knots, np.array([curve.heights for curve in curves])
    values = np.clip(values, knots[0], knots[-1])
    below = (values >= knots[1:, None]).sum(axis=0, dtype=np.int16).astype(np.intp)
    slopes = np.column_stack([np.diff(heights) / np.diff(knots), np.zeros(len(curves))])
    return np.asarray(heights.take(below, axis=1) + slopes.take(below, axis=1) * (values - knots.take(below)))


@dataclass(frozen=True, eq=False)
class Trees:
    """The nodes of all trees in one list. A branch's children are `left` and the node after. A leaf is its own left."""

    roots: Integers
    column: Integers
    threshold: Floats  # a larger value goes right
    left: Integers
    value: Floats

    def __call__(self, inputs: Floats) -> Floats:
        total = np.zeros((len(inputs), *self.value.shape[1:]))
        is_branch = self.left != np.arange(len(self.left))
        thresholds = np.where(is_branch, self.threshold, np.inf)
        step = max(1, _CELLS_PER_CHUNK // max(len(self.roots), 1))
        for start in range(0, len(inputs) if len(self.roots) else 0, step):
            rows = np.ascontiguousarray(inputs[start : start + step])
            offsets = np.arange(len(rows))[:, None] * rows.shape[1]
            nodes = np.broadcast_to(self.roots, (len(rows), len(self.roots)))
            while is_branch.take(nodes).any():
                nodes = self.left.take(nodes) + (rows.take(offsets + self.column.take(nodes)) > thresholds.take(nodes))
            total[start : start + step] = self.value.take(nodes, axis=0).sum(axis=1)
        return total

    def require_sound(self, n_inputs: int) -> None:
        positions = np.arange(len(self.left))
        is_leaf = self.left == positions
        is_ordered = is_leaf | ((self.left > positions) & (self.left + 1 < len(positions)))
        is_whole = len(self.column) == len(self.threshold) == len(self.value) == len(positions)
        has_roots = ((self.roots >= 0) & (self.roots < len(positions))).all()
        if not (is_whole and has_roots and is_ordered.all() and ((self.column >= 0) & (self.column < n_inputs)).all()):
            raise ValueError("a tree points outside itself")


NO_TREES = Trees(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), np.zeros(0, np.intp), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Score:
    """Log-odds or a mean: an intercept, a curve for each column, and trees."""

    intercept: float
    curves: tuple[Curve, ...]
    trees: Trees = NO_TREES
    share_of_trees: float = 0.0  # for the record; it is already in their values

    def __call__(self, inputs: Floats) -> Floats:
        total = self.intercept + self.trees(inputs)
        for curve, values in zip(self.curves, inputs.T, strict=True):
            total += curve(values)
        return total


@dataclass(frozen=True, eq=False)
class Blend:
    """It answers as a scikit-learn estimator does. Score k is for class k + 1 or later, given class k or later."""

    scores: tuple[Score, ...]
    classes_: Integers  # empty for a continuous variable

    name: ClassVar[str] = "auto"

    def predict(self, inputs: Floats) -> Floats:
        return self.scores[0](inputs)

    def predict_proba(self, inputs: Floats) -> Floats:
        left, columns = np.ones(len(inputs)), []
        for score in self.scores:
            log_odds = score(inputs)
            columns.append(left * special.expit(-log_odds))
            left = left * special.expit(log_odds)
        return np.column_stack([*columns, left])

    def to_dict(self) -> dict[str, Any]:
        scores = [
            {
                "intercept": score.intercept,
                "curves": [[curve.knots.tolist(), curve.heights.tolist()] for curve in score.curves],
                "trees": {name: array.tolist() for name, array in vars(score.trees).items()},
                "share_of_trees": score.share_of_trees,
            }
            for score in self.scores
        ]
        return {"classes": self.classes_.tolist(), "scores": scores}

    @classmethod
    def from_dict(cls, saved: dict[str, Any], n_inputs: int) -> Blend:
        """Raises ValueError, KeyError or TypeError if it is damaged."""
        scores = []
        for score in saved["scores"]:
            kinds = {name: array.dtype for name, array in vars(NO_TREES).items()}
            trees = Trees(**{name: np.array(score["trees"][name], dtype=kind) for name, kind in kinds.items()})
            trees.require_sound(n_inputs)
            curves = tuple(Curve(*np.array(points, dtype=float)) for points in score["curves"])
            if len(curves) != n_inputs:
                raise ValueError("the curves do not match the inputs")
            scores.append(Score(float(score["intercept"]), curves, trees, float(score["share_of_trees"])))
        return cls(tuple(scores), np.array(saved["classes"], dtype=np.intp))

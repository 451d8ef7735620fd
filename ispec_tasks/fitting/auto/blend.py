"""A fitted automatic learner. It is plain numbers, so it predicts without LightGBM."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ispec_tasks.fitting.curves import Curve, trace
from ispec_tasks.fitting.trees import TREE_ARRAYS, Trees
from ispec_tasks.stats import Floats, Integers

AUTO, ADDITIVE = "auto", "additive"  # the automatic learner, and its curves with no trees


@dataclass(frozen=True, eq=False)
class Score:
    """Log-odds or a mean: an intercept, a curve for each column, and trees."""

    intercept: float
    curves: list[Curve]
    trees: Trees
    share_of_trees: float  # for the record; it is already in their values

    def __call__(self, inputs: Floats) -> Floats:
        total = self.intercept + self.trees(inputs)
        for curve, values in zip(self.curves, inputs.T, strict=True):
            total += trace([curve], values)[0]
        return total


@dataclass(frozen=True, eq=False)
class Blend:
    """It answers as a scikit-learn estimator does. Score k is for a class after k, given class k or later."""

    scores: list[Score]
    classes_: Integers  # empty for a continuous variable
    name: str = AUTO

    def predict(self, inputs: Floats) -> Floats:
        return self.scores[0](inputs)

    def predict_proba(self, inputs: Floats) -> Floats:
        remaining, columns = np.ones(len(inputs)), []
        for score in self.scores:
            log_odds = score(inputs)
            columns.append(remaining * special.expit(-log_odds))
            remaining = remaining * special.expit(log_odds)
        return np.column_stack([*columns, remaining])

    def to_dict(self) -> dict[str, Any]:
        scores = [
            {
                "intercept": score.intercept,
                "curves": [[curve.knots.tolist(), curve.heights.tolist()] for curve in score.curves],
                "trees": {name: getattr(score.trees, name).tolist() for name in TREE_ARRAYS},
                "share_of_trees": score.share_of_trees,
            }
            for score in self.scores
        ]
        return {"name": self.name, "classes": self.classes_.tolist(), "scores": scores}

    @classmethod
    def from_dict(cls, saved: dict[str, Any], n_inputs: int) -> Blend:
        """Raises ValueError, KeyError or TypeError if it is damaged."""
        scores = []
        for score in saved["scores"]:
            trees = Trees.from_arrays(score["trees"][name] for name in TREE_ARRAYS)
            trees.require_sound(n_inputs)
            curves = [Curve(*np.array(points, dtype=float)) for points in score["curves"]]
            if len(curves) != n_inputs:
                raise ValueError("the curves do not match the inputs")
            scores.append(Score(float(score["intercept"]), curves, trees, float(score["share_of_trees"])))
        return cls(
            scores, np.array(saved["classes"], dtype=np.intp), ADDITIVE if saved.get("name") == ADDITIVE else AUTO
        )

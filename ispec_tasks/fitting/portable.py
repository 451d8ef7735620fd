"""scikit-learn's boosting, forests and regressions as plain numbers, which outlive any version of that library.

All three are a sum: an intercept, a weight for each input, and the leaves that a row reaches in some trees. A link
turns the sum into a mean or into class probabilities.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special

from ispec_tasks.fitting.trees import TREE_ARRAYS, Trees
from ispec_tasks.stats import Floats, Integers


@dataclass(frozen=True, eq=False)
class PortableLearner:
    """It answers as the estimator that it was copied from does."""

    name: str
    link: str  # 'identity' is for a mean, or a forest's shares of the votes
    classes_: Integers  # empty for a continuous variable
    intercept: Floats  # one for each output
    weights: Floats  # inputs by outputs
    trees: Trees  # their values are nodes by outputs
    # A split on a category asks whether a value is in a set. Each such question is a further column for the trees.
    # Its pairs of (question, input) and its values are listed side by side.
    asked: Integers
    members: Floats
    is_single_precision: bool = False  # a forest rounds its inputs so before it compares them

    def predict(self, inputs: Floats) -> Floats:
        total = self._total(inputs)[:, 0]
        return np.exp(total) if self.link == "log" else total

    def predict_proba(self, inputs: Floats) -> Floats:
        total = self._total(inputs)
        if self.link == "logit":
            return np.asarray(special.expit(np.hstack([-total, total])))
        return np.asarray(special.softmax(total, axis=1)) if self.link == "softmax" else total

    def _total(self, inputs: Floats) -> Floats:
        total = self.intercept + self.trees(self._for_trees(inputs))
        if self.weights.any():
            for values, weights in zip(inputs.T, self.weights, strict=True):
                total += values[:, None] * weights
        return total

    def _for_trees(self, inputs: Floats) -> Floats:
        if self.is_single_precision:
            return inputs.astype(np.float32).astype(float)
        answers = np.zeros((len(inputs), self._n_questions))
        for (question, column), member in zip(self.asked, self.members, strict=True):
            answers[:, question] += inputs[:, column] == member
        return np.hstack([inputs, answers])

    @property
    def _n_questions(self) -> int:
        return int(self.asked[:, 0].max(initial=-1)) + 1

    def save(self, path: Path) -> None:
        arrays = {name: value for name, value in vars(self).items() if name != "trees"}
        arrays |= {f"trees.{name}": getattr(self.trees, name) for name in TREE_ARRAYS}
        np.savez_compressed(path, allow_pickle=False, **arrays)

    @classmethod
    def load(cls, path: Path, n_inputs: int) -> PortableLearner:
        """Raises ValueError or KeyError if the file is damaged."""
        with np.load(path, allow_pickle=False) as saved:
            learner = cls(
                name=str(saved["name"]),
                link=str(saved["link"]),
                classes_=saved["classes_"],
                intercept=saved["intercept"],
                weights=saved["weights"],
                trees=Trees.from_arrays(saved[f"trees.{name}"] for name in TREE_ARRAYS),
                asked=saved["asked"],
                members=saved["members"],
                is_single_precision=bool(saved["is_single_precision"]),
            )
        learner.require_sound(n_inputs)
        return learner

    def require_sound(self, n_inputs: int) -> None:
        self.trees.require_sound(n_inputs + self._n_questions)
        if self.link not in ("identity", "log", "logit", "softmax"):
            raise ValueError("the learner's link is unknown")
        if self.weights.shape != (n_inputs, len(self.intercept)) or (self.asked[:, 1] >= n_inputs).any():
            raise ValueError("the learner does not match its inputs")

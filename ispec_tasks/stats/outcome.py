"""An outcome's values, with their kind and the weight of each row."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ispec_tasks.stats.outcome_kind import OutcomeKind
from ispec_tasks.stats.regression import Floats, Integers, Mask


@dataclass(frozen=True, repr=False, eq=False)
class Outcome:
    values: Floats
    kind: OutcomeKind
    weights: Floats | None = None  # None counts each row once

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Mask | Integers) -> Outcome:
        return Outcome(self.values[rows], self.kind, None if self.weights is None else self.weights[rows])

    def unweighted(self) -> Outcome:
        return replace(self, weights=None)

    def rescaled(self, centre: float, scale: float) -> Outcome:
        return replace(self, values=(self.values - centre) / scale)

    @property
    def classes(self) -> Integers:
        return self.kind.classes(self.values)

    @property
    def n_scarce(self) -> int:
        """The rows with the scarcer outcome, which are what a fit learns from."""
        return min(int(rows.sum()) for rows in self.kind.rows_by_class(self.values))

    @property
    def total_weight(self) -> float:
        return len(self) if self.weights is None else float(self.weights.sum())

    @property
    def base_score(self) -> float:
        """Of a model that knows nothing."""
        return self.kind.base_score(float(self._weighted(self.values).sum()), self.total_weight)

    def nats(self, scores: Floats) -> Floats:
        """Minus each row's log-likelihood, times its weight."""
        return self._weighted(self.kind.nats(self.values, scores))

    def gradients(self, scores: Floats) -> tuple[Floats, Floats]:
        """Each row's residual and variance, times its weight, for a step of Newton's method."""
        residuals, variances = self.kind.gradients(self.values, scores)
        return self._weighted(residuals), self._weighted(variances)

    def _weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else np.asarray(values * self.weights)

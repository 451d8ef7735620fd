"""The score in use today, as a model: points or risks in either direction, with a line through them to the outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.stats import Floats, OutcomeKind, fit_linear, fit_logistic, log_odds


@dataclass(frozen=True)
class Baseline:
    column: str
    is_risk: bool  # the line then goes through its log-odds
    intercept: float
    slope: float

    @classmethod
    def fit(cls, cohort: Cohort) -> Baseline | None:
        """None if these rows cannot calibrate it."""
        if cohort.baseline is None or not (is_known := ~np.isnan(cohort.baseline)).any():
            return None
        values, outcome = cohort.baseline[is_known], cohort.outcome.take(is_known)
        if np.ptp(values) == 0 or np.ptp(outcome.values) == 0:
            return None
        is_risk = bool(cohort.is_binary and 0 <= values.min() < values.max() <= 1 and len(np.unique(values)) > 2)
        values = _on_its_scale(values, is_risk)
        centre, spread = float(values.mean()), float(values.std())
        design = np.column_stack([np.ones(len(values)), (values - centre) / spread])
        if cohort.is_binary:  # the ridge keeps the slope finite
            level, slope = fit_logistic(design, outcome.classes, ridge=0.1, repeats=outcome.weights).coefficients[:, 0]
        else:
            level, slope = fit_linear(design, outcome.values, outcome.weights)
        return cls(cohort.baseline_name, is_risk, float(level - slope * centre / spread), float(slope / spread))

    def predict(self, values: Floats, kind: OutcomeKind) -> Floats:
        """A gap stays one."""
        return kind.from_scores(self.intercept + self.slope * _on_its_scale(values, self.is_risk))


def _on_its_scale(values: Floats, is_risk: bool) -> Floats:
    return log_odds(0.001 + 0.998 * values) if is_risk else values  # a risk of 0 would outweigh all the others

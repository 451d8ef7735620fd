"""The risk from which a patient is flagged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.statistics.regression import Floats

_MOST_ROWS = 20_000  # a quantile is settled by then


@dataclass(frozen=True)
class Alert:
    threshold: float
    share: float | None = None  # of the patients, if it was set for a workload

    @classmethod
    def for_workload(cls, share: float, risks: Floats, weights: Floats | None = None) -> Alert:
        """Patients with equal risks are flagged together, so it comes as near to that share as it can."""
        distinct, codes = np.unique(risks, return_inverse=True)
        flagged = np.cumsum(np.bincount(codes, weights)[::-1])[::-1]
        lowest = int(np.abs(flagged / flagged[0] - share).argmin())
        # Between two patients, and with no more digits than that needs, so that it is nobody's own risk.
        below, above = distinct[lowest - 1] if lowest else 0.0, distinct[lowest]
        rounded = (float(f"{(below + above) / 2:.{digits}g}") for digits in range(2, 17))
        return cls(next((own for own in rounded if below < own < above), float(above)), share)

    @classmethod
    def choose(
        cls, share: float | None, threshold: float | None, cohort: Cohort, predict: Callable[[pd.DataFrame], Floats]
    ) -> Alert | None:
        """For a workload among these patients, or else at a stated risk."""
        if not cohort.is_binary or not share:
            return cls(threshold) if cohort.is_binary and threshold else None
        sample = rows_for_a_threshold(cohort)
        return cls.for_workload(share, predict(sample.frame), sample.censoring_weights)

    def __str__(self) -> str:
        aim = f", which flagged {100 * self.share:g} of each 100 patients where it was set" if self.share else ""
        return f"It flags a risk of {100 * self.threshold:.3g}% or more{aim}."


def rows_for_a_threshold(cohort: Cohort) -> Cohort:
    return cohort.take(np.arange(cohort.n_rows) % (1 + cohort.n_rows // _MOST_ROWS) == 0)

"""The risk from which a row is flagged."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, InputError
from ispec_tasks.data.cohort import Cohort, Monitoring
from ispec_tasks.stats import Floats, Integers
from ispec_tasks.study import DailyAlerts

_CLOSE_ENOUGH = 0.8  # of the workload; a threshold that flags fewer says why
_ABOVE_ALL = 1.02  # times the highest risk, where nobody can be flagged


@dataclass(frozen=True)
class Alert:
    threshold: float
    share: float | None = None  # the most rows that may be flagged, if it was set for a workload
    flagged: float | None = None  # the share of the rows that set it which it flags; None if that was not counted
    unit: str = "rows"  # or "patients", if each had one
    per_patient_day: float | None = None  # if that was the workload, after snoozing. `share` is then what it came to

    @classmethod
    def for_workload(
        cls,
        workload: float | DailyAlerts,
        risks: Floats,
        weights: Floats | None = None,
        monitoring: Monitoring | None = None,
    ) -> Alert:
        """The lowest threshold within the workload. Rows with equal risks are flagged together."""
        distinct, codes = np.unique(risks, return_inverse=True)
        from_each = np.cumsum(np.bincount(codes, weights)[::-1])[::-1]
        flagged = np.append(from_each / from_each[0], 0.0)
        if isinstance(workload, DailyAlerts):
            lowest = _lowest_rank(workload, codes, monitoring)
            share, per_patient_day = float(f"{flagged[lowest]:.2g}"), workload.per_patient_day
        else:
            lowest = int(np.argmax(flagged <= workload + 1e-12))
            share, per_patient_day = workload, None
        # Between two rows, and with no more digits than that needs, so that it is nobody's own risk.
        edges = np.r_[0.0, distinct, _ABOVE_ALL * distinct[-1] + 1e-6]
        below, above = edges[lowest], edges[lowest + 1]
        rounded = (float(f"{(below + above) / 2:.{digits}g}") for digits in range(2, 17))
        threshold = next((value for value in rounded if below < value < above), float(above))
        return cls(threshold, share, float(f"{flagged[lowest]:.2g}"), per_patient_day=per_patient_day)

    @classmethod
    def choose(
        cls,
        workload: float | DailyAlerts | None,
        threshold: float | None,
        cohort: Cohort,
        predict: Callable[[pd.DataFrame], Floats],
    ) -> Alert | None:
        """For a workload among these rows, or else at a stated risk."""
        if not cohort.is_binary or not workload:
            return cls(threshold) if cohort.is_binary and threshold else None
        alert = cls.for_workload(workload, predict(cohort.frame), cohort.censoring_weights, cohort.monitoring)
        return replace(alert, unit=cohort.words.unit)

    def workload_allowed(self, cohort: Cohort) -> float | DailyAlerts | None:
        """The one that it was set for, as far as these rows can measure it."""
        if self.per_patient_day and cohort.monitoring:
            return DailyAlerts(per_day=self.per_patient_day, patients=1)
        return self.share

    def workload_in(self, cohort: Cohort, risks: Floats) -> float | DailyAlerts:
        """What it comes to on these rows."""
        is_flagged, monitoring = risks >= self.threshold, cohort.monitoring
        if monitoring and is_flagged.any() and monitoring.patient_days:
            return DailyAlerts(per_day=monitoring.raised(is_flagged).sum(), patients=monitoring.patient_days)
        return float(np.average(is_flagged, weights=cohort.censoring_weights))

    @property
    def shortfall(self) -> str:
        """Why it flags far fewer than were asked for. Empty if it does not."""
        if self.share is None or self.flagged is None or self.flagged >= _CLOSE_ENOUGH * self.share:
            return ""
        result = f"only {per_hundred(self.flagged)} in 100" if self.flagged else "none"
        return (
            f"Equal risks are flagged together, and any lower threshold would exceed the {per_hundred(self.share)} "
            f"alerts in 100 {self.unit} that were asked for. So where it was set it flags {result}. Allow more alerts, "
            "or add an input that tells those patients apart."
        )

    def findings(self) -> list[Finding]:
        """For whoever scores with it."""
        return [Finding(self.shortfall)] if self.shortfall else []

    def __str__(self) -> str:
        rule = f"It flags a risk of {100 * self.threshold:.3g}% or more."
        if self.share is None:
            return rule
        if self.per_patient_day and self.flagged is not None:
            return f"{rule} Where it was set, that gave at most {self.per_patient_day:.3g} alerts for each patient-day."
        if self.shortfall:
            return f"{rule} {self.shortfall}"
        if self.flagged is None:
            return (
                f"{rule} That is expected to flag about {per_hundred(self.share)} of each 100 {self.unit} at sites "
                "like the training ones, but it was not counted. 'ispec evaluate' counts it."
            )
        return f"{rule} That flagged {per_hundred(self.flagged)} of each 100 {self.unit} where it was set."


def _lowest_rank(workload: DailyAlerts, ranks: Integers, monitoring: Monitoring | None) -> int:
    """From which the alerts fit the workload. Even with snoozing, a higher threshold never raises more."""
    if monitoring is None:
        raise InputError("Alerts for each day need repeated predictions in a stay. Give 'alerts' as a share, like 0.1.")
    allowed = workload.per_patient_day * monitoring.patient_days + 1e-9
    return bisect_left(range(ranks.max() + 1), True, key=lambda rank: monitoring.raised(ranks >= rank).sum() <= allowed)


def per_hundred(share: float) -> str:
    """Two digits, so that a few in a thousand do not read as none.

    >>> per_hundred(0.004), per_hundred(0.075), per_hundred(0.291), per_hundred(1)
    ('0.4', '7.5', '29', '100')
    """
    return f"{float(f'{100 * share:.2g}'):g}"

"""A metric's value with each row's influence on it.

Influences give a standard error without resampling. They add up within a patient, and subtract between two
models on the same rows, so repeated stays and paired differences need nothing more.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from ispec_tasks.common.regression import Floats, Integers

__all__ = ["Estimate", "Heterogeneity", "Interval", "Undefined", "heterogeneity", "weighted_mean", "worst_of"]

Scale = Literal["plain", "log", "logit", "log of complement"]
_Z = float(special.ndtri(0.975))


@dataclass(frozen=True)
class Undefined:
    reason: str


@dataclass(frozen=True)
class Interval:
    """A value with its standard error and 95% confidence interval, which are NaN where they cannot be had."""

    value: float
    error: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    scale: Scale = "plain"


@dataclass(frozen=True, repr=False)
class Estimate:
    value: float
    influence: Floats
    scale: Scale = "plain"  # on which the estimate is closest to normal

    def __sub__(self, other: Estimate) -> Estimate:
        return Estimate(self.value - other.value, self.influence - other.influence)

    def interval(self, patients: Integers) -> Interval:
        """`patients` numbers the rows' patients from 0."""
        by_patient = np.bincount(patients, self.influence)
        n, value = len(by_patient), self.value
        if n < 2:
            return Interval(value)
        error = math.sqrt(by_patient @ by_patient * n / (n - 1))
        return _interval(value, error, special.stdtrit(n - 1, 0.975), self.scale)


def _interval(value: float, error: float, errors_wide: float, scale: Scale) -> Interval:
    margins = np.array([-1, 1]) * errors_wide * error
    with np.errstate(over="ignore"):
        if scale == "plain":
            bounds = value + margins
        elif scale == "log" and value > 0:
            bounds = value * np.exp(margins / value)
        elif scale == "logit" and 0 < value < 1:
            bounds = special.expit(special.logit(value) + margins / (value * (1 - value)))
        elif scale == "log of complement" and value < 1:
            bounds = 1 - (1 - value) * np.exp(-margins / (1 - value))
        else:
            return Interval(value)
    return Interval(value, error, float(bounds[0]), float(bounds[1]), scale)


def weighted_mean(intervals: Sequence[Interval], weights: Sequence[float]) -> Interval:
    """The mean over sites of these sizes. Its interval says nothing about sites that were not seen."""
    shares = np.array(weights) / sum(weights)
    value = float(shares @ [interval.value for interval in intervals])
    variances = shares * np.array([interval.error for interval in intervals]) ** 2
    if np.isnan(variances).all():
        return Interval(value)
    # A site at the edge of the metric's range has no error of its own, and takes that of a typical row.
    error = math.sqrt(shares @ np.nan_to_num(variances, nan=np.nanmean(variances)))
    return _interval(value, error, _Z, "plain")


def worst_of(intervals: Sequence[Interval], *, higher_is_better: bool) -> Interval:
    """The worst value, with an interval for the worst true one.

    The worst of many was probably unlucky, so on the good side each site's interval is widened for their number.
    """
    worst = (min if higher_is_better else max)(intervals, key=lambda interval: interval.value)
    usable = [interval for interval in intervals if interval.error >= 0]
    if len(usable) < 2 or worst not in usable:
        return worst
    errors_wide = -special.ndtri(0.025 / len(usable))
    wide = [_interval(interval.value, interval.error, errors_wide, interval.scale) for interval in usable]
    if higher_is_better:
        return replace(worst, lower=min(i.lower for i in usable), upper=min(i.upper for i in wide))
    return replace(worst, lower=max(i.lower for i in wide), upper=max(i.upper for i in usable))


@dataclass(frozen=True)
class Heterogeneity:
    tau: float  # the standard deviation of the sites' true values
    i_squared: float  # the share of the observed spread that chance does not explain
    p_value: float


def heterogeneity(intervals: Sequence[Interval], sizes: Sequence[float] | None = None) -> Heterogeneity | Undefined:
    """Cochran's Q, with the DerSimonian-Laird estimate of the spread.

    The error of an AUROC or a loss moves with its value, which would inflate Q, so they are compared on their scale.
    With few events a site's own error is unreliable too. Given effective `sizes`, the sites share one, scaled by them.
    """
    usable = [interval for interval in intervals if interval.error > 0]
    if len(usable) < 2:
        return Undefined("fewer than two sites have enough data")
    values, errors = np.array([(interval.value, interval.error) for interval in usable]).T
    stretches = np.ones(len(usable))
    if usable[0].scale == "logit":
        values, stretches = special.logit(values), 1 / (values * (1 - values))
    elif usable[0].scale == "log":
        values, stretches = np.log(values), 1 / values
    weights = (errors * stretches) ** -2
    if sizes is not None:
        usable_sizes = np.array([size for size, interval in zip(sizes, intervals, strict=True) if interval.error > 0])
        weights = usable_sizes / np.mean(usable_sizes / weights)
    q = float(weights @ (values - weights @ values / weights.sum()) ** 2)
    excess = max(q - (len(usable) - 1), 0.0)
    tau = math.sqrt(excess / (weights.sum() - weights @ weights / weights.sum()))
    tau_in_own_unit = tau * float(np.average(1 / stretches, weights=weights))
    return Heterogeneity(tau_in_own_unit, excess / q if excess else 0.0, float(special.chdtrc(len(usable) - 1, q)))

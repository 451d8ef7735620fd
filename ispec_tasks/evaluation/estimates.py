"""A metric's value with each row's influence on it.

Influences give a standard error without resampling. They add up within a patient, and subtract between two
models on the same rows, so repeated stays and paired differences need nothing more.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from ispec_tasks.common.regression import Floats, Integers

__all__ = ["Estimate", "Heterogeneity", "Interval", "Undefined", "heterogeneity", "weighted_mean"]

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
        margins = np.array([-1, 1]) * special.stdtrit(n - 1, 0.975) * error
        with np.errstate(over="ignore"):
            if self.scale == "plain":
                bounds = value + margins
            elif self.scale == "log" and value > 0:
                bounds = value * np.exp(margins / value)
            elif self.scale == "logit" and 0 < value < 1:
                bounds = special.expit(special.logit(value) + margins / (value * (1 - value)))
            elif self.scale == "log of complement" and value < 1:
                bounds = 1 - (1 - value) * np.exp(-margins / (1 - value))
            else:
                return Interval(value)
        return Interval(value, error, float(bounds[0]), float(bounds[1]))


def weighted_mean(intervals: Sequence[Interval], weights: Sequence[float]) -> Interval:
    """The mean over these sites. Its interval says nothing about sites that were not seen."""
    shares = np.array(weights) / sum(weights)
    value = float(shares @ [interval.value for interval in intervals])
    error = float(np.sqrt(shares**2 @ np.nan_to_num([interval.error for interval in intervals]) ** 2))
    return Interval(value, error, value - _Z * error, value + _Z * error)


@dataclass(frozen=True)
class Heterogeneity:
    tau: float  # the standard deviation of the sites' true values
    i_squared: float  # the share of the observed spread that chance does not explain
    p_value: float


def heterogeneity(intervals: Sequence[Interval]) -> Heterogeneity | Undefined:
    """Cochran's Q, with the DerSimonian-Laird estimate of the spread."""
    usable = [interval for interval in intervals if interval.error > 0]
    if len(usable) < 2:
        return Undefined("fewer than two sites have enough data")
    values, weights = np.array([i.value for i in usable]), np.array([i.error for i in usable]) ** -2
    q = float(weights @ (values - weights @ values / weights.sum()) ** 2)
    excess = max(q - (len(usable) - 1), 0.0)
    tau = math.sqrt(excess / (weights.sum() - weights @ weights / weights.sum()))
    return Heterogeneity(tau, excess / q if excess else 0.0, float(special.chdtrc(len(usable) - 1, q)))

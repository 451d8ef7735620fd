"""A figure with its uncertainty."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from ispec_tasks.stats.arrays import Floats, Integers

Scale = Literal["plain", "log", "logit", "log of complement"]
ONE_SIDE = 0.025  # the chance that the truth lies beyond one end of a 95% interval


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
    scale: Scale = "plain"  # on which the estimate is closest to normal
    freedom: float = math.inf  # how many terms the error was itself estimated from

    @classmethod
    def around(cls, value: float, error: float, scale: Scale = "plain", freedom: float = math.inf) -> Interval:
        unbounded = cls(value, error, scale=scale, freedom=freedom)
        lower, upper = unbounded.bounds(ONE_SIDE)
        return cls(value) if math.isnan(lower) else replace(unbounded, lower=lower, upper=upper)

    def bounds(self, risk: float) -> tuple[float, float]:
        """The truth lies below the first with a chance of `risk`, and above the second with the same."""
        value = self.value
        margins = np.array([1, -1]) * special.stdtrit(self.freedom, risk) * self.error
        with np.errstate(over="ignore"):
            if self.scale == "plain":
                ends = value + margins
            elif self.scale == "log" and value > 0:
                ends = value * np.exp(margins / value)
            elif self.scale == "logit" and 0 < value < 1:
                ends = special.expit(special.logit(value) + margins / (value * (1 - value)))
            elif self.scale == "log of complement" and value < 1:
                ends = 1 - (1 - value) * np.exp(-margins / (1 - value))
            else:
                return math.nan, math.nan
        return float(ends[0]), float(ends[1])

    def times(self, factor: float) -> Interval:
        """For a figure on the plain scale."""
        return Interval.around(self.value * factor, self.error * abs(factor), freedom=self.freedom)

    def clipped(self, least: float, most: float) -> Interval:
        return replace(self, lower=max(self.lower, least), upper=min(self.upper, most))

    def describe(self, form: str = "z.3f") -> str:
        """As in a sentence.

        >>> Interval.around(0.75, 0.01).describe()
        '0.750 (95% interval 0.730 to 0.770)'
        """
        if math.isnan(self.lower):
            return f"{self.value:{form}} (too few outcomes for an interval)"
        return f"{self.value:{form}} (95% interval {self.lower:{form}} to {self.upper:{form}})"


@dataclass(frozen=True, repr=False)
class Estimate:
    """A value with each row's influence on it, which gives a standard error without resampling.

    Influences add up within a patient, and subtract between two models on the same rows.
    """

    value: float
    influence: Floats
    scale: Scale = "plain"  # on which the estimate is closest to normal
    uses_outcomes: bool = True  # if not, few events do not make it less sure

    def __sub__(self, other: Estimate) -> Estimate:
        return Estimate(self.value - other.value, self.influence - other.influence)

    def distance_from(self, ideal: float) -> Estimate:
        return Estimate(abs(self.value - ideal), self.influence * math.copysign(1, self.value - ideal))

    def interval(self, patients: Integers) -> Interval:
        """`patients` numbers the rows' patients from 0.

        Where a few patients dominate, as a few deaths do, the error is itself uncertain.
        The interval widens for that, by Satterthwaite's degrees of freedom.
        """
        terms = np.bincount(patients, self.influence)
        n_terms = len(terms)
        largest = float(np.abs(terms).max(initial=0))
        if n_terms < 2:
            return Interval(self.value)
        if largest == 0:
            return Interval.around(self.value, 0.0, self.scale)
        squares = (terms / largest) ** 2
        unevenness = float(((squares - squares.mean()) ** 2).sum())
        freedom = min(2 * float(squares.sum()) ** 2 / max(unevenness, 1e-12), n_terms - 1)
        error = largest * math.sqrt(squares.sum() * n_terms / (n_terms - 1))
        return Interval.around(self.value, error, self.scale, freedom)


Measured = Estimate | Undefined


def difference(measured: Measured, baseline: Measured) -> Measured:
    if isinstance(measured, Undefined):
        return measured
    return baseline if isinstance(baseline, Undefined) else measured - baseline


def mean_of(values: Floats, scale: Scale = "plain", weights: Floats | None = None) -> Estimate:
    shares = 1 / len(values) if weights is None else weights / weights.sum()
    mean = float(np.average(values, weights=weights))
    return Estimate(mean, (values - mean) * shares, scale)


def ratio_of(numerators: Floats, denominators: Floats) -> Measured:
    if denominators.sum() <= 0:
        return Undefined("its denominator is zero")
    value = float(numerators.sum() / denominators.sum())
    return Estimate(value, (numerators - value * denominators) / denominators.sum(), "log")


def variance_between(values: Floats, precisions: Floats) -> float:
    """Of the true values behind several estimates, by DerSimonian and Laird's method."""
    total = precisions.sum()
    excess = precisions @ (values - precisions @ values / total) ** 2 - (np.count_nonzero(precisions > 1e-6) - 1)
    room = total - precisions @ precisions / total
    return max(float(excess / room), 0.0) if room > 1e-6 else 0.0

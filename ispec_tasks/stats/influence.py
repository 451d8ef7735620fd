"""A metric's value with each row's influence on it. scikit-learn has the values, but not the influences.

Influences give a standard error without resampling. They add up within a patient, and subtract between two
models on the same rows, so repeated stays and paired differences need nothing more.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ispec_tasks.stats.intervals import Interval, Scale, Undefined, interval_from_terms
from ispec_tasks.stats.regression import Floats, Integers

CONSTANT = Undefined("the predictions are constant")


@dataclass(frozen=True, repr=False)
class Estimate:
    value: float
    influence: Floats
    scale: Scale = "plain"  # on which the estimate is closest to normal
    uses_outcomes: bool = True  # if not, few events do not make it less sure

    def __sub__(self, other: Estimate) -> Estimate:
        return Estimate(self.value - other.value, self.influence - other.influence)

    def distance_from(self, ideal: float) -> Estimate:
        return Estimate(abs(self.value - ideal), self.influence * math.copysign(1, self.value - ideal))

    def interval(self, patients: Integers) -> Interval:
        """`patients` numbers the rows' patients from 0."""
        return interval_from_terms(self.value, np.bincount(patients, self.influence).astype(float), self.scale)


Measured = Estimate | Undefined


def difference(own: Measured, baseline: Measured) -> Measured:
    if isinstance(own, Undefined):
        return own
    return baseline if isinstance(baseline, Undefined) else own - baseline


def mean_of(values: Floats, scale: Scale = "plain", weights: Floats | None = None) -> Estimate:
    shares = 1 / len(values) if weights is None else weights / weights.sum()
    mean = float(np.average(values, weights=weights))
    return Estimate(mean, (values - mean) * shares, scale)


def ratio_of(numerators: Floats, denominators: Floats) -> Measured:
    if denominators.sum() <= 0:
        return Undefined("its denominator is zero")
    value = float(numerators.sum() / denominators.sum())
    return Estimate(value, (numerators - value * denominators) / denominators.sum(), "log")

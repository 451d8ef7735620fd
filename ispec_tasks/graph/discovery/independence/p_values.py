"""p-values on the log scale, so that overwhelming evidence can still be ranked."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ispec_tasks.stats import Floats

BEYOND_CHANCE = math.log(1e-6)  # a log p-value that chance almost never gives, even when every edge is tried

_UNDERFLOW = 1e-290  # near the smallest float, where the tail's leading term takes over


def log_chi_square_tail(statistic: ArrayLike, freedom: ArrayLike) -> Floats:
    """With no degrees of freedom there was nothing to test, and p is 1."""
    half = np.maximum(np.asarray(statistic, dtype=float), 1e-300) / 2
    if (np.asarray(freedom) == 1).all():  # the usual case, whose own formula is several times quicker
        return np.asarray(np.log(special.erfcx(np.sqrt(half))) - half)
    shape = np.maximum(np.asarray(freedom, dtype=float), 1e-9) / 2
    tail = special.gammaincc(shape, half)
    log_tail = np.log(np.maximum(tail, _UNDERFLOW))
    if not (tail > _UNDERFLOW).all():
        leading_term = (shape - 1) * np.log(half) - half - special.gammaln(shape)
        log_tail = np.where(tail > _UNDERFLOW, log_tail, leading_term)
    return np.where(np.asarray(freedom) > 0, log_tail, 0.0)


def smallest_of(log_p: Floats, n_tests: ArrayLike) -> Floats:
    """Šidák's correction of the smallest of several p-values, which lie along the first axis."""
    smallest = log_p.min(axis=0)
    count = np.maximum(np.asarray(n_tests), 1)
    moderate = np.exp(np.clip(smallest, -30, -1e-15))
    return np.asarray(
        np.where(smallest < -30, smallest + np.log(count), np.log(-np.expm1(count * np.log1p(-moderate))))
    )

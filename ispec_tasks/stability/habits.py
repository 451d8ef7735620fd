"""How the training sites differ in one habit, and so how much they can show."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ispec_tasks.cohort.encoding import two_values_of
from ispec_tasks.common.regression import Floats
from ispec_tasks.stability.outcome_shifts import Difference, difference_in
from ispec_tasks.stability.site_moments import SiteMoments

__all__ = ["Habit", "describe_habit"]

_LEAST_SPREAD = 0.03  # case mix alone moves a contrast by up to this
# A habit with no tie to the outcome here may still have an ordinary one elsewhere. In its own standard deviations:
_LEAST_GAP = 1.25  # between the patients with and without a binary outcome
_LEAST_SLOPE = 0.5  # for each of a continuous outcome's
_RECORDED = 0.97  # of the rows; each one without the habit keeps its whole leak
_LEAST_VARIATION = 0.005  # of the habit's variance, within site and outcome; less is rounding


@dataclass(frozen=True, repr=False)
class Habit:
    name: str
    columns: list[int]
    contrasts: Difference
    differs: bool  # the sites tie it to the outcome differently
    moves: Floats  # how far a reversal takes each column's contrast
    varies_within: bool  # if not, its effects cannot be told from the outcome's own
    is_recorded: bool  # if not, the rows without it cannot be adjusted


def describe_habit(moments: SiteMoments, name: str) -> Habit:
    columns = moments.positions[name]
    variances = np.diag(moments.within)[columns]
    contrasts = moments.contrasts.times(moments.partial_out(columns, []))
    difference = difference_in(contrasts, variances)
    typical = float(np.maximum(variances, 1e-9).mean()) if columns else 0.0
    spread = math.sqrt(difference.excess_at_least * typical / max(contrasts.precisions.sum(), 1.0))
    # From the usual tie to the outcome, to a strong one the other way.
    classes = two_values_of(moments.cells.outcome)
    least = _LEAST_GAP / (classes[1] - classes[0]) if classes else _LEAST_SLOPE
    moves = np.maximum(2 * np.abs(contrasts.mean) + spread, least)
    varies = bool(columns) and bool((variances > _LEAST_VARIATION).all())
    return Habit(name, columns, difference, spread >= _LEAST_SPREAD, moves, varies, moments.known[name] >= _RECORDED)

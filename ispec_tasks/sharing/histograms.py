"""One column at one site, as shares of groups that each have `min_patients`.

The column is coarsened first, and every later figure is of the coarsened values. So a patient who is hidden here
cannot be found by setting two figures against each other.
"""

from __future__ import annotations

import math
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, model_validator
from scipy import special

from ispec_tasks.common import min_patients
from ispec_tasks.data.frames import Values, label_of
from ispec_tasks.data.quality import rounded
from ispec_tasks.stats import Floats, Integers, Mask, Patients

VALUE, RANK, SQUARE, MISSING = "value", "rank", "square", "missing"  # the forms of a term, besides "= level"
CURVES = (RANK, SQUARE)

_CUTS = special.ndtr(np.linspace(-3, 3, 19))  # finer in the tails, as the learner's knots are
_FEW_VALUES = 4  # a number's three terms would give away the count of each, so they are counted as levels
_COMMON_VALUE = 0.03  # of the rows; such a value gets a bin of its own
_DIGITS = 7

Share = Annotated[float, Field(ge=0, le=1)]


class Figures(BaseModel):
    """A part of a file that travels."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, ser_json_inf_nan="strings")


class Bin(Figures):
    mean: float
    share: Share
    is_exact: bool = False  # all its patients have that very value


class Histogram(Figures):
    """It has either levels, the commonest first, or bins in order. With `missing`, their shares add up to 1."""

    is_number: bool
    missing: Share
    levels: dict[str, Share] = {}
    bins: tuple[Bin, ...] = ()
    has_negatives: bool = False

    @model_validator(mode="after")
    def _adds_up(self) -> Self:
        if bool(self.levels) == bool(self.bins) or not math.isclose(self.missing + self.shares.sum(), 1, abs_tol=1e-3):
            raise ValueError("its shares do not add up")
        if self.is_number and not np.isfinite(self.means).all():
            raise ValueError("its levels are not numbers")
        return self

    @cached_property
    def shares(self) -> Floats:
        return np.array([*self.levels.values(), *(part.share for part in self.bins)])

    @cached_property
    def means(self) -> Floats:
        """Of its bins, or the numbers that its levels are."""
        return np.array([part.mean for part in self.bins] or list(map(float, self.levels)))

    @cached_property
    def scores(self) -> Floats:
        """The normal score in the middle of each bin."""
        return np.asarray(special.ndtri((np.cumsum(self.shares) - self.shares / 2) / self.shares.sum()))

    @cached_property
    def usual(self) -> float:
        """The commonest value, or else a central one."""
        exact = [part for part in self.bins if part.is_exact]
        return max(exact, key=lambda part: part.share).mean if exact else float(np.interp(0, self.scores, self.means))

    @cached_property
    def spread(self) -> float:
        mean = np.average(self.means, weights=self.shares)
        return float(np.sqrt(np.average((self.means - mean) ** 2, weights=self.shares))) or 1.0

    def terms(self, values: Floats) -> dict[str, Floats]:
        """By form. Each is 0 for a patient with the usual value, so it rests on those who differ from that.

        `values` are numbers if it has bins, and otherwise the positions of its levels. A missing one is NaN.
        """
        is_missing = np.isnan(values)
        terms = {f"= {level}": (values == position) * 1.0 for position, level in enumerate(self.levels) if position}
        if self.bins:
            known = np.where(is_missing, self.usual, values)
            terms[VALUE] = (known - self.usual) / self.spread
        if len(self.bins) > _FEW_VALUES:
            scores, usual = np.interp(known, self.means, self.scores), np.interp(self.usual, self.means, self.scores)
            terms |= {RANK: scores - usual, SQUARE: (scores**2 - usual**2) / 2}
        return terms | ({MISSING: is_missing * 1.0} if self.missing else {})

    def decoded(self, values: Floats) -> Values:
        """As a table holds them."""
        if self.bins:
            return values
        codes = np.nan_to_num(values, nan=-1).astype(np.intp)
        if self.is_number:
            return np.asarray(np.append(self.means, np.nan)[codes])
        return pd.Categorical.from_codes(codes, list(self.levels))


def coarsen(values: Values, weights: Floats, patients: Patients) -> tuple[Histogram, Floats] | None:
    """The histogram, and the values that it describes. None if too few patients have one."""
    if isinstance(values, pd.Categorical):
        return _as_levels(values.codes.astype(np.intp), values.categories.tolist(), weights, patients, is_number=False)
    if not patients.hide(~np.isnan(values)):
        return None
    codes, distinct = pd.factorize(values, sort=True)
    is_common = np.append(patients.hide_by(codes, len(distinct)), True)
    if is_common.sum() - 1 <= _FEW_VALUES and not patients.hide(~is_common[codes]):
        return _as_levels(codes, list(map(label_of, distinct)), weights, patients, is_number=True)
    return _as_bins(values, weights, patients)


def _as_levels(
    codes: Integers, labels: list[str], weights: Floats, patients: Patients, *, is_number: bool
) -> tuple[Histogram, Floats] | None:
    """A rare level counts as missing. If those are few too, they all join the commonest."""
    counts = patients.count_by(codes, len(labels))
    kept = [code for code in np.argsort(-counts, kind="stable") if counts[code] >= min_patients()]
    if not kept:
        return None
    positions = np.full(len(labels) + 1, np.nan)
    positions[kept] = range(len(kept))
    values = _with_few_missing_as(0.0, positions[codes], patients)
    levels = {labels[code]: _share(values == position, weights) for position, code in enumerate(kept)}
    return Histogram(is_number=is_number, missing=_share(np.isnan(values), weights), levels=levels), values


def _as_bins(values: Floats, weights: Floats, patients: Patients) -> tuple[Histogram, Floats]:
    values = _with_few_missing_as(patients.usual(values), patients.without_extremes(values), patients)
    is_known = ~np.isnan(values)
    bins = []
    for rows in _split(values, patients):
        distinct, counts = np.unique(values[rows], return_counts=True)
        commonest = float(distinct[counts.argmax()])
        differs = values[rows] != commonest
        is_exact = patients.hide(rows[~differs]) and not patients.hide(rows[differs])
        values[rows] = commonest if is_exact else values[rows]
        mean = commonest if is_exact else _blurred_mean(values[rows], weights[rows])
        bins.append(Bin(mean=mean, share=_share(rows, weights), is_exact=is_exact))
    missing, has_negatives = _share(~is_known, weights), bool(np.nanmin(values) < 0)
    return Histogram(is_number=True, missing=missing, bins=tuple(bins), has_negatives=has_negatives), values


def _blurred_mean(values: Floats, weights: Floats) -> float:
    """To between a hundredth and a tenth of their range, so that it does not tell which values make it up."""
    digits = 2 - math.ceil(math.log10(np.ptp(values) or 1))
    return round(float(np.average(values, weights=weights)), digits)


def _split(values: Floats, patients: Patients) -> list[Integers]:
    """The rows of each bin. Equal values stay together."""
    order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    _, starts, counts = np.unique(values[order], return_index=True, return_counts=True)
    is_common = counts >= max(_COMMON_VALUE * len(order), min_patients())
    at_quantiles = starts[np.searchsorted(starts, _CUTS * len(order), side="right") - 1]
    cuts = [0]
    for cut in np.unique([*at_quantiles, *starts[is_common], *(starts + counts)[is_common]]).tolist():
        if patients.hide(order[cuts[-1] : cut]) and patients.hide(order[cut:]):
            cuts.append(cut)
    return [order[start:end] for start, end in pairwise([*cuts, len(order)])]


def _with_few_missing_as(usual: float, values: Floats, patients: Patients) -> Floats:
    is_missing = np.isnan(values)
    return np.where(is_missing & (not patients.hide(is_missing)), usual, values)


def _share(rows: Mask | Integers, weights: Floats) -> float:
    return rounded(weights[rows].sum() / weights.sum(), _DIGITS)

"""Is a column in another unit here than there? Another unit multiplies every value, the middle and the spread alike."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ispec_tasks.common import SMALLEST_GROUP, Finding, Harm, Kind, min_patients, remedy_for, setting_line
from ispec_tasks.data.quality.columns import Column
from ispec_tasks.data.reading import factors_of
from ispec_tasks.stats import Floats

_LEAST_RATIO = 1.7  # pounds to kilograms, the smallest of the usual slips, is 2.2
_RATIO_OF_CASE_MIX = 1.3  # the ratio must be shown to be above this
_BLATANT_RATIO = 5.0  # no case mix does this, however skewed the column
_APART = 1.3  # standard deviations on the log scale
_CERTAINTY = 3.0  # standard errors, since every column and site is looked at
_TWO_HUMPS = 4.5  # standard deviations of each part, on the log scale; the halves of one hump are under 3 apart
_TWO_KNOWN_UNITS = 3.6  # the same, where they lie as far apart as two units of that quantity do
_LEAST_PART, _LEAST_SHARE = 15, 0.1  # a smaller part is found as a run of extremes
_MEASURED = 8  # different values in a part; fewer are a device's settings, or standard doses
_TAIL, _ENDS_FOLLOW = 0.05, 0.4  # both tails must move by this share of what the middle does, on the log scale
_NO_OVERLAP = 3.0  # standard deviations on the log scale; patients seldom differ so much
_FITS_A_FACTOR = 0.2  # on the log scale; case mix moves a median as far
_SAME_SHAPE = 2.0  # the most by which the spreads differ, on that scale
_LEAST_SPREAD = 0.05  # on the log scale; rounding hides a smaller one
_ENOUGH_VALUES = 2_000  # to see two humps


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


@dataclass(frozen=True)
class Size:
    """How large a column's values are, zeros aside."""

    n_patients: int
    middle: float
    spread: float  # between the quartiles
    log_spread: float  # as a standard deviation
    is_positive: bool
    ends: tuple[float, float] | None = None  # near its smallest and largest values

    @classmethod
    def of(cls, values: Floats, n_beyond: int = SMALLEST_GROUP) -> Size | None:
        """At least `n_beyond` values lie beyond each of its ends, unless that is more than a quarter."""
        values = values[~np.isnan(values) & (values != 0)]
        if len(values) < SMALLEST_GROUP:
            return None
        tail = min(max(_TAIL, n_beyond / len(values)), 0.25)
        positions = (len(values) - 1) * np.array([tail, 0.25, 0.5, 0.75, 1 - tail])
        # Quantiles, at a tenth of np.quantile's cost, since every column is sized at every site.
        quantiles = np.interp(positions, np.arange(len(values)), np.sort(np.abs(values)))
        least, low, middle, high, most = quantiles.tolist()
        is_positive = bool(np.count_nonzero(values > 0) > 0.9 * len(values))
        spread = high - low if is_positive else float(np.ptp(np.quantile(values, [0.25, 0.75])))
        log_spread = rounded(math.log(high / low) / 1.35)
        ends = (rounded(least, 2), rounded(most, 2))
        return cls(len(values), rounded(middle), rounded(spread), log_spread, is_positive, ends)

    def distance_from(self, other: Size) -> float:
        return math.log(self.middle / other.middle)

    def is_apart_from(self, other: Size) -> bool:
        return abs(self.distance_from(other)) > _NO_OVERLAP * max(self.log_spread, other.log_spread)

    def may_be_selected_from(self, other: Size) -> bool:
        """On the log scale a unit changes neither the spread nor either tail. A selection of patients cuts one off."""
        if abs(self.distance_from(other)) > math.log(_BLATANT_RATIO):
            return False
        pairs = [(self.log_spread, other.log_spread)]
        if self.ends and other.ends and min(self.n_patients, other.n_patients) >= SMALLEST_GROUP / _TAIL:
            tails = (np.abs(np.log(np.divide(size.ends or (), size.middle))) for size in (self, other))
            pairs += zip(*tails, strict=True)
        return any(_SAME_SHAPE * max(here, _LEAST_SPREAD) < there for here, there in pairs)

    def ends_follow(self, other: Size) -> bool:
        """Sicker patients move the middle, but not a scale's top or an assay's floor."""
        distance = self.distance_from(other)
        if not (self.ends and other.ends and distance):
            return True
        return bool(min(np.log(np.divide(self.ends, other.ends)) / distance) >= _ENDS_FOLLOW)


def _fitting_factors(ratio: float, name: str) -> list[float]:
    """The conversions of the quantity that the column names, which would undo this ratio."""
    return [factor for factor in factors_of(name) if abs(math.log(factor * ratio)) < _FITS_A_FACTOR]


def unit_ratio(size: Size, other: Size, name: str = "") -> float | None:
    """How many times as large the values are, if only another unit explains that. `name` may say which there are."""
    distance = size.distance_from(other)
    if not (size.is_apart_from(other) or size.ends_follow(other)):
        return None
    log_spread = max(size.log_spread, other.log_spread, 0.02)
    certainty = _CERTAINTY + 15 / min(size.n_patients, other.n_patients)  # a few values understate their spread
    error = 1.25 * log_spread * math.sqrt(1 / size.n_patients + 1 / other.n_patients)
    least = abs(distance) - certainty * error
    stretch = 1.0  # how far the spread follows the middle
    if size.spread and other.spread and distance:
        stretch = math.log(size.spread / other.spread) / distance
    if least > math.log(_BLATANT_RATIO / 2) and abs(distance) > math.log(_BLATANT_RATIO) and stretch > 0.6:
        return math.exp(distance)
    is_apart = abs(distance) > max(math.log(_LEAST_RATIO), _APART * log_spread)
    is_apart |= abs(distance) > 2 * _APART * log_spread and bool(_fitting_factors(math.exp(distance), name))
    is_apart &= least > math.log(_RATIO_OF_CASE_MIX)
    # Where values are all but equal, as temperatures are, a few patients cannot measure their spread.
    is_stretched = stretch > 0.35 or abs(distance) > 8 * log_spread
    are_positive = size.is_positive and other.is_positive
    return math.exp(distance) if are_positive and is_apart and is_stretched else None


def two_units(values: Floats, name: str = "") -> tuple[Size, Size] | None:
    """The smaller and the larger part, if the values form two separate humps of one shape."""
    values = values[~np.isnan(values) & (values != 0)]
    if len(values) < 2 * _LEAST_PART or (values < 0).mean() > 0.1:
        return None
    values = np.sort(np.abs(values[:: 1 + len(values) // _ENOUGH_VALUES]))
    # The cut that leaves the least variance within the two parts.
    logs, n_below = np.log(values), np.arange(1, len(values))
    explained = np.cumsum(logs - logs.mean())[:-1] ** 2 / (n_below * (len(values) - n_below))
    parts = np.split(values, [int(explained.argmax()) + 1])
    if min(map(len, parts)) < max(_LEAST_PART, _LEAST_SHARE * len(values)):
        return None
    smaller, larger = map(Size.of, parts)
    if smaller is None or larger is None or min(len(np.unique(part)) for part in parts) < _MEASURED:
        return None
    narrower, wider = sorted((smaller.log_spread, larger.log_spread))
    ratio = larger.middle / smaller.middle
    needed = _TWO_KNOWN_UNITS if _fitting_factors(ratio, name) else _TWO_HUMPS
    are_apart = math.log(ratio) > needed * wider and wider < 2.5 * narrower
    return (smaller, larger) if are_apart and unit_ratio(larger, smaller, name) else None


def describe_two_units(name: str, smaller: Size, larger: Size) -> Finding:
    share = larger.n_patients / (smaller.n_patients + larger.n_patients)
    cause = (
        f"'{name}' may be in two units: its values form two groups, and those of {share:.0%} of the rows are "
        f"{_describe_ratio(larger, smaller)} the others. Convert one group, or export each value's unit."
    )
    return Finding(cause, Kind.UNIT, Harm.HIGH, column=name)


def describe_unit(column: Column, opening: str, size: Size, usual: Size, there: str, remedy: str) -> Finding:
    advice = "Check the factor." if remedy else "Convert it with the column's 'times', or give 'times: 1' if it is so."
    cause = f"{opening} is {_describe_ratio(size, usual)} that {there}. {advice}"
    return Finding(cause, Kind.UNIT, Harm.HIGH, column=column.name, count=size.n_patients, remedy=remedy)


def _describe_ratio(size: Size, other: Size) -> str:
    ratio = size.middle / other.middle
    if min(size.n_patients, other.n_patients) < min_patients():
        return "far above" if ratio > 1 else "far below"
    return f"{rounded(ratio, 2):g} times" if ratio > 1 else f"1/{rounded(1 / ratio, 2):g} of"


def unit_remedy(column: str, size: Size, usual: Size, *sites: str, applied: Mapping[str, float] | None = None) -> str:
    """Only a conversion that belongs to the quantity which the column names, and the only one that fits.

    Its line takes the place of the one with the sites' factors that were `applied` already.
    """
    if not size.ends_follow(usual):  # some of these rows are in the usual unit already
        return ""
    ratio = size.middle / usual.middle
    for unit, other, middle, temperature_ratio in (("degC", "degF", 37, 2.66), ("degF", "degC", 98.6, 1 / 2.66)):
        fits = abs(usual.middle / middle - 1) < 0.05 and abs(ratio / temperature_ratio - 1) < 0.05
        if fits and size.log_spread < 0.05:
            settings = {"unit": unit, "recorded_in": dict.fromkeys(sites, other) or other}
            return setting_line(f"columns.{column}", settings)
    fitting = _fitting_factors(ratio, column)
    narrower, wider = sorted((size.log_spread, usual.log_spread))
    if len(fitting) != 1 or wider > _SAME_SHAPE * max(narrower, 0.02):
        return ""
    factor = rounded(fitting[0], 4)
    by_site = dict(applied or {})
    by_site |= {site: rounded(by_site[site] * factor) if site in by_site else factor for site in sites}
    return remedy_for(column, "times", by_site or factor)

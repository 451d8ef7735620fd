"""Values that cannot be: codes that stand for "unknown", and extremes that are cut off from the rest.

A laboratory value may honestly be a hundred times the median, so distance alone proves nothing. What gives a wild value
away is the *gap* before it. In any smooth tail, the ratio between one value and the next shrinks at a known rate, which
the values further in reveal. A gap that this rate cannot explain has another cause.

>>> rates = np.append(np.linspace(50, 140, 200), [999, 999, 8500])
>>> odd = find_odd_values(rates)
>>> odd.codes, odd.extremes
((999.0,), (8500.0,))
"""

import math
import re
from dataclasses import dataclass

import numpy as np

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, Kind, amount, min_patients, remedy_for
from ispec_tasks.data.quality.codings import FEW_VALUES
from ispec_tasks.data.quality.columns import Column
from ispec_tasks.stats import Floats, Integers, Mask

# 9, 97, 9998, 888, 99.9 and so on; small negative numbers; and the ends of integer types, as Stata also uses.
_CODE = re.compile(r"-?(9+[6-9]|[89]|88+|77+|666+|9+\.9+|8+\.8+|1111+)|-([1-7]|10+)")
# The largest values of integer types, which databases and Stata use for unknown.
_TYPE_LIMITS = frozenset([127, 255, 32741, 32767, 32768, 65535, 2147483621, 2147483647, 2147483648, 4294967295])
SHARE_OF_A_CODE = 0.08  # a zero or a 99 could be real, and real data hold a few
_ASTRONOMICAL = 1e15  # as in Stata's 8.99e307, and the fill values of netCDF
_LEAST_GAP = 3.0  # times as far from the median as the value before
_BLATANT_GAP = 100.0  # no tail is that long, however few the values
_SURPRISE = 6.0  # minus the log of the chance of such a gap in the longest honest tail, a power law
_THINNEST_TAIL = 0.15  # the rate is never taken to be below this, which is about a Gaussian's
_LARGEST_CLUSTER = 0.7  # of one side's values; more are no exception
_STEP_SHARE = 0.05  # of the values; one so common, between zero and the rest, is a step of a scale
_SPIKE = 4  # times as common as any neighbour
_FAR_FROM_ZERO = 4.0  # standard deviations


@dataclass(frozen=True, repr=False)
class OddValues:
    codes: tuple[float, ...] = ()  # they lie beyond all other values
    suspects: tuple[float, ...] = ()  # they look like codes, but could be real
    extremes: tuple[float, ...] = ()


def looks_like_a_code(value: float) -> bool:
    return abs(value) >= _ASTRONOMICAL or abs(value) in _TYPE_LIMITS or bool(_CODE.fullmatch(f"{value:.12g}"))


def find_odd_values(values: Floats) -> OddValues:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    codes: list[float] = []
    extremes: list[float] = []
    for _ in range(2):  # an extreme can hide a code behind it
        for sign in (1, -1):
            if found := _codes_at_the_top(sign * distinct[::sign], counts[::sign], sign):
                codes += found
                distinct, counts = distinct[~np.isin(distinct, found)], counts[~np.isin(distinct, found)]
        if not (is_cut_off := _cut_off(distinct, counts)).any():
            break
        for value in distinct[is_cut_off].tolist():
            (codes if abs(value) > 900 and looks_like_a_code(value) else extremes).append(value)
        distinct, counts = distinct[~is_cut_off], counts[~is_cut_off]
    return OddValues(tuple(sorted(codes)), tuple(_suspects(distinct, counts)), tuple(extremes))


def describe_codes(column: Column, values: Floats, codes: list[float], fate: str) -> Finding:
    """A code that few patients have is counted, and not quoted."""
    spelt = [f"{code:.12g}" for code in codes if np.count_nonzero(values == code) >= min_patients()]
    quoted = spelt if len(spelt) == len(codes) else [*spelt, "a rare value"]
    count = int(np.isin(values, codes).sum())
    cause = f"'{column.name}' is {' or '.join(quoted)} in {amount(count, 'row')}, which looks like a code for unknown."
    remedy = remedy_for(column.variable, "missing", [*column.feature.missing, *spelt]) if spelt else ""
    return Finding(f"{cause} {fate}", Kind.CODE, column=column.name, count=count, remedy=remedy)


def _quantile(distinct: Floats, counts: Integers, share: float) -> float:
    position = int(np.searchsorted(np.cumsum(counts), share * counts.sum()))
    return float(distinct[min(position, len(distinct) - 1)])


def _codes_at_the_top(distinct: Floats, counts: Integers, sign: int) -> list[float]:
    """`distinct` rises, and is the column's values times `sign`. Codes may come in a run, as 998 and 999."""
    start = len(distinct)
    while start > 2 and looks_like_a_code(sign * distinct[start - 1]):
        start -= 1
    for first in range(start, len(distinct)):
        rest, value, count = distinct[:first], distinct[first], counts[first:].sum()
        centre = _quantile(rest, counts[:first], 0.5)
        gap = (value - centre) / max(rest[-1] - centre, rest[-1] - rest[-2])
        is_long = abs(value) > 900
        is_far = gap > (4 if count == 1 else 1.5 if is_long else 2)
        # The one negative value of a column is a code, unless it merely ends a scale or a thin tail.
        ends_a_scale = value - rest[-1] <= 1 and (
            len(rest) < FEW_VALUES or count <= counts[first - 1] < counts.max() / 5
        )
        may_be_measured = counts.sum() < ENOUGH_TO_DESCRIBE or (rest % 1).any()
        if abs(value) < 10 and sign > 0 and may_be_measured and count < _SPIKE:
            continue  # a lone 9 among measurements is just a large one
        if 0 < value < 10 and sign > 0 and count >= _SPIKE and (np.diff(rest) > 1).any():
            continue  # after 1, 2 and 4, an 8 is a dose
        if is_far or (sign < 0 and value > 0 >= rest[-1] and not ends_a_scale):
            return list(map(float, sign * distinct[first:]))
    return []


def _cut_off(distinct: Floats, counts: Integers) -> Mask:
    is_cut_off = np.zeros(len(distinct), dtype=bool)
    if len(distinct) < 3 or counts.sum() < ENOUGH_TO_DESCRIBE:
        return is_cut_off
    if len(distinct) <= FEW_VALUES:
        inner = distinct[counts > 0.02 * counts.sum()] if counts.sum() >= 50 else distinct[1:-1]
        reach = (10 if counts.sum() >= 50 else 200) * (np.ptp(inner) or np.inf)
        return np.asarray((distinct > inner[-1] + reach) | (distinct < inner[0] - reach))
    # A value that very many share, such as a dose of zero, is no part of a tail.
    weights = np.where(counts > 0.3 * counts.sum(), 0, counts)
    centre, step = _quantile(distinct, weights, 0.5), float(np.diff(distinct).min())
    low, high = (_quantile(distinct, weights, share) for share in (0.25, 0.75))
    # The values just before a gap may lie close by luck, but a skewed middle also shows a long tail.
    skew = math.log((high - centre + step) / (centre - low + step))
    for sign in (1, -1):
        is_cut_off |= _beyond_a_gap(sign * (distinct - centre), weights, step, least_rate=sign * skew)
    # A value in a smaller unit is close to zero, and far from the rest only as a ratio.
    if low > 0.4 * centre > 0:
        with np.errstate(divide="ignore"):
            is_tiny = _beyond_a_gap(np.where(distinct > 0, centre / distinct - 1, 0), weights, 0)
        is_a_step = distinct[0] == 0 and is_tiny.sum() == 1 and counts[is_tiny].sum() > _STEP_SHARE * counts.sum()
        if is_tiny.any() and not is_a_step:
            last = distinct[is_tiny][-1]
            following = distinct[~is_tiny & (distinct > 0)][0]
            # From 1 to 2 is only the next step of a count.
            is_cut_off |= is_tiny & (following - last > max(0.2 * (high - low), last))
    return is_cut_off


def _beyond_a_gap(distances: Floats, counts: Integers, step: float, least_rate: float = 0.0) -> Mask:
    ordered = np.sort(np.repeat(distances[distances > 0], counts[distances > 0].astype(np.intp)))[::-1]
    most = min(int(_LARGEST_CLUSTER * len(ordered)), len(ordered) - 4)
    ratios = ordered[: max(most, 0)] / (ordered[1 : max(most, 0) + 1] + step)
    for n_wild in np.flatnonzero(ratios > _LEAST_GAP)[::-1] + 1:
        # The gap after the i-th value is i times smaller than the first, as a rule [Hill 1975].
        ratio = ratios[n_wild - 1]
        if ratio > _BLATANT_GAP or ratio ** min(n_wild, 4) > tail_reach(ordered[n_wild:], least_rate):
            return np.asarray(distances >= ordered[n_wild - 1])
    return np.zeros(len(distances), dtype=bool)


def tail_reach(distances: Floats, least_rate: float = 0.0) -> float:
    """How many times as far as the first of these falling distances an honest value may yet lie."""
    n_used = min(int(np.clip(len(distances) // 5, 5, 100)), len(distances) - 1)
    if n_used < 1:
        return math.inf
    rate = max(float(np.log(distances[:n_used] / distances[n_used]).mean()), least_rate, _THINNEST_TAIL)
    return math.exp(min(rate * n_used * math.expm1(_SURPRISE / n_used), 100))


def _suspects(distinct: Floats, counts: Integers) -> list[float]:
    """A row of nines that is far too common, or a zero that no patient comes near."""
    if len(distinct) <= FEW_VALUES:
        return []
    found = []
    for value in (99, 99.9, 999, 999.9, 9999):
        position = int(np.searchsorted(distinct, value))
        if position < len(distinct) and distinct[position] == value:
            neighbours = np.delete(counts[max(position - 10, 0) : position + 11], min(position, 10))
            # Among averages, every whole number stands out.
            whole = counts[np.isin(distinct, value + np.array([-2, -1, 1, 2]))]
            if counts[position] >= _SPIKE * max([*neighbours, *whole]) + 2:
                found.append(float(value))
    if distinct[0] == 0 and counts[0] < counts.sum() / 2:
        low, middle, high = (_quantile(distinct[1:], counts[1:], share) for share in (0.25, 0.5, 0.75))
        if middle > _FAR_FROM_ZERO * (high - low) / 1.35 and distinct[1] > 0.1 * middle:
            found.append(0.0)
    return found

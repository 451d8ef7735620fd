"""What the training data were like, in aggregates that reveal no patient. New data are held against it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, SMALLEST_GROUP
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import is_category
from ispec_tasks.data.quality.codings import as_levels
from ispec_tasks.data.quality.odd_values import looks_like_a_code, tail_reach
from ispec_tasks.data.quality.sizes import Size, rounded
from ispec_tasks.stats import Floats, Integers, Mask, Patients

SHARES = np.array([0.01, 0.025, 0.05, *np.arange(1, 10) / 10, 0.95, 0.975, 0.99])  # of a profile's quantiles
_FROM_THE_TOP_FIFTH = int(np.searchsorted(SHARES, 0.8))
_MOST_PATIENTS = 50_000  # the quantiles are settled by then
_MOST_SITES = 30  # the largest
_LEAST_REACH, _MOST_REACH = 4.0, 20.0  # times as far from the median as the most extreme patients
_TO_KNOW_ITS_LIMITS = 100  # patients without a negative value, or with no third value of a flag


@dataclass(frozen=True)
class Profile:
    """One column."""

    n_patients: int  # with a value
    missing: float
    most_missing: float  # at any one site
    is_category: bool = False
    levels: dict[str, float] = field(default_factory=dict)  # their shares, if they are few
    levels_by_site: dict[str, tuple[float, float]] = field(default_factory=dict)  # the least and the greatest share
    quantiles: tuple[float, ...] = ()
    fence: tuple[float, float] | None = None  # an honest value lies within it
    sizes: tuple[Size, ...] = ()  # at the sites where its values are smallest and largest
    is_never_negative: bool = False
    below: tuple[float, ...] = ()  # the share of patients at or below each quantile, which ties make larger

    @property
    def steps(self) -> tuple[Floats, Floats]:
        """The distinct quantiles, and the share at or below each."""
        knots, firsts = np.unique(self.quantiles, return_index=True)
        return knots, np.array(self.below)[firsts]

    @property
    def middle(self) -> float:
        return self.quantiles[len(SHARES) // 2]

    @property
    def is_flag(self) -> bool:
        has_no_other = sum(self.levels.values()) > 0.999
        return has_no_other and not self.is_category and self.levels.keys() in ({"0", "1"}, {"1", "2"})

    @property
    def _ends_at_a_ceiling(self) -> bool:
        """As a coma score ends at 15, and a saturation at 100: a fifth of the patients are there, and none above."""
        top = self.quantiles[_FROM_THE_TOP_FIFTH:]
        return len(set(self.quantiles)) > 2 and len(set(top)) == 1 and top[0] % 1 == 0 and self.below[-1:] == (1.0,)

    def cannot_be(self, values: Floats) -> Mask:
        """Such a value is scored as missing. That depends on the value alone, and never on the rows around it."""
        low, high = self.fence or (-math.inf, math.inf)
        if self.n_patients >= _TO_KNOW_ITS_LIMITS and self.is_flag:
            low, high = sorted(map(float, self.levels))
        elif self.n_patients >= _TO_KNOW_ITS_LIMITS and self._ends_at_a_ceiling:
            high = self.quantiles[-1]
        is_impossible = (values < low) | (values > high)
        if self.is_never_negative and (is_negative := values < 0).any():
            codes = list(filter(looks_like_a_code, np.unique(values[is_negative]).tolist()))
            is_impossible |= is_negative if self.n_patients >= _TO_KNOW_ITS_LIMITS else np.isin(values, codes)
        return np.asarray(is_impossible)


def fence_of(values: Floats, patients: Patients) -> tuple[float, float] | None:
    """Wide limits for honest values, which are wider where the tail is long. They rest on no single patient."""
    known = values[patients.one_row_each(~np.isnan(values))]
    if len(known) < ENOUGH_TO_DESCRIBE or np.ptp(known) == 0:
        return None
    lowest, highest = np.sort(known)[[SMALLEST_GROUP - 1, -SMALLEST_GROUP]]
    centre, ends = float(np.median(known)), []
    for sign, extreme in ((-1, lowest), (1, highest)):
        distances = np.sort(sign * (known - centre))[::-1][SMALLEST_GROUP - 1 :]
        reach = float(np.clip(tail_reach(distances[distances > 0]), _LEAST_REACH, _MOST_REACH))
        ends.append(centre + sign * max(reach * abs(extreme - centre), highest - lowest))
    if lowest > 0 and np.quantile(known, 0.25) > 0.4 * centre and lowest > 0.1 * centre and known.min() > 0:
        ends[0] = max(ends[0], lowest / 8)  # a value in a smaller unit lies near zero
    if not ends[0] < ends[1]:
        return None
    step = 10.0 ** (math.floor(math.log10(ends[1] - ends[0])) - 1)
    low = rounded(ends[0], 1) if 0 < ends[0] < 5 * step else rounded(math.floor(ends[0] / step) * step, 10)
    return low, rounded(math.ceil(ends[1] / step) * step, 10)


def profile_columns(cohort: Cohort, names: Sequence[str]) -> dict[str, Profile]:
    """A column that few patients have gets none."""
    patients = cohort.one_stay_each()
    patients = patients.take(np.arange(patients.n_rows) % (1 + patients.n_rows // _MOST_PATIENTS) == 0)
    sizes = np.bincount(patients.site_codes)
    largest = [code for code in np.argsort(-sizes, kind="stable")[:_MOST_SITES] if sizes[code] >= ENOUGH_TO_DESCRIBE]
    sites = [np.flatnonzero(patients.site_codes == code) for code in largest]
    rest = np.flatnonzero(~np.isin(patients.site_codes, largest))
    sites += [rest] if len(rest) >= ENOUGH_TO_DESCRIBE else []
    usable = [name for name in names if patients.frame[name].count() >= ENOUGH_TO_DESCRIBE]
    return {name: _profile(patients.frame[name], sites or [np.arange(patients.n_rows)]) for name in usable}


def _profile(column: pd.Series, sites: Sequence[Integers]) -> Profile:
    everyone, is_gap = Patients.of(None, len(column)), column.isna().to_numpy()
    if not is_category(column):
        column = pd.Series(everyone.without_exceptions(column.to_numpy()))
    shares, by_site = _level_shares(as_levels(column), sites)
    gaps = rounded(is_gap.mean()), rounded(max(is_gap[rows].mean() for rows in sites))
    if is_category(column) or not column.count():
        return Profile(int(column.count()), *gaps, is_category(column), shares, by_site)
    values = column.to_numpy()
    known = values[~np.isnan(values)]
    tail = SMALLEST_GROUP / len(known)
    quantiles = np.quantile(known, np.clip(SHARES, tail, 1 - tail), method="inverted_cdf")
    # To about a hundredth of their range, so that none is a patient's own value.
    digits = 2 - math.floor(math.log10(np.ptp(quantiles) or 1))
    quantiles = np.round(quantiles, digits)
    large = [
        own
        for rows in sites
        if np.count_nonzero(np.nan_to_num(values[rows])) >= ENOUGH_TO_DESCRIBE and (own := Size.of(values[rows]))
    ]
    pooled = Size.of(values) if np.count_nonzero(known) >= ENOUGH_TO_DESCRIBE else None
    by_middle = sorted(filter(None, [*large, pooled]), key=lambda size: size.middle)
    return Profile(
        len(known),
        *gaps,
        levels=shares,
        levels_by_site=by_site,
        quantiles=tuple(quantiles.tolist()),
        below=tuple((np.searchsorted(np.sort(known), quantiles, side="right") / len(known)).round(3).tolist()),
        fence=fence_of(values, everyone),
        sizes=(by_middle[0], by_middle[-1]) if by_middle else (),
        is_never_negative=bool(known.min() >= 0),
    )


def _level_shares(
    levels: pd.Categorical | None, sites: Sequence[Integers]
) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    if levels is None:
        return {}, {}
    n_levels = len(levels.categories)
    counts, *tables = (
        np.bincount(codes[codes >= 0], minlength=n_levels)
        for codes in (levels.codes, *(levels.codes[rows] for rows in sites))
    )
    shares = np.array([own / own.sum() for own in (counts, *tables) if own.sum() >= ENOUGH_TO_DESCRIBE] or [counts])
    common = {label: i for i, label in enumerate(levels.categories) if counts[i] >= SMALLEST_GROUP}
    return (
        {label: rounded(shares[0, i]) for label, i in common.items()},
        {label: (rounded(shares[:, i].min(), 2), rounded(shares[:, i].max(), 2)) for label, i in common.items()},
    )

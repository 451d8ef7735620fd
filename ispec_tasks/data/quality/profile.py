"""What the training data were like, in aggregates that reveal no patient. New data are held against it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.common import enough_for_quartiles, min_patients
from ispec_tasks.data.cohort import OTHER, Cohort, Variable
from ispec_tasks.data.frames import Values, is_category
from ispec_tasks.data.quality.codings import count_levels
from ispec_tasks.data.quality.columns import rows_by_site
from ispec_tasks.data.quality.odd_values import looks_like_a_code, tail_reach
from ispec_tasks.data.quality.units import Size, rounded
from ispec_tasks.stats import Floats, Integers, Mask, Patients

SHARES = np.array([0.01, 0.025, 0.05, *np.arange(1, 10) / 10, 0.95, 0.975, 0.99])  # of a profile's quantiles
_FROM_THE_TOP_FIFTH = int(np.searchsorted(SHARES, 0.8))
_MOST_PATIENTS = 50_000  # the quantiles are settled by then
_FAR = 10  # standard deviations, for a model that has no profiles
_LEAST_REACH, _MOST_REACH = 4.0, 20.0  # times as far from the median as the most extreme patients
_TO_KNOW_ITS_LIMITS = 100  # patients without a negative value, or with no third value of a flag


@dataclass(frozen=True)
class Profile:
    """One column of the training rows."""

    n_patients: int  # with a value
    missing: float
    most_missing: float  # at any one site
    is_category: bool = False
    levels: dict[str, float] = field(default_factory=dict)  # their shares, if they are few
    levels_by_site: dict[str, tuple[float, float]] = field(default_factory=dict)  # the least and the greatest share
    quantiles: tuple[float, ...] = ()
    fence: tuple[float, float] | None = None  # the limits of an honest value
    sizes: tuple[Size, ...] = ()  # at the sites where its values are smallest and largest
    is_never_negative: bool = False
    below: tuple[float, ...] = ()  # the share of patients at or below each quantile, which ties make larger

    @property
    def steps(self) -> tuple[Floats, Floats]:
        """The distinct quantiles, and the share at or below each."""
        knots, firsts = np.unique(self.quantiles, return_index=True)
        return knots, np.array(self.below)[firsts]

    @property
    def has_no_other_levels(self) -> bool:
        return sum(self.levels.values()) > 0.999

    def covers(self, values: Floats | float, margin: float = 1.0) -> Mask:
        """Whether each lies among 98% of the training values, or within `margin` times of them."""
        quantiles = self.quantiles or (0.0,)
        return np.asarray((values >= quantiles[0] / margin) & (values <= quantiles[-1] * margin))

    def cannot_be(self, values: Floats) -> Mask:
        """Such a value is scored as missing. That depends on the value alone, and never on the rows around it."""
        low, high = self.limits
        is_impossible = (values < low) | (values > high)
        if self.is_never_negative and self.n_patients < _TO_KNOW_ITS_LIMITS:
            negatives = np.unique(values[values < 0]).tolist()
            is_impossible |= np.isin(values, list(filter(looks_like_a_code, negatives)))
        return np.asarray(is_impossible)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value that can be."""
        low, high = self.fence or (-math.inf, math.inf)
        if self.n_patients < _TO_KNOW_ITS_LIMITS:
            return low, high
        if self.has_no_other_levels and self.levels.keys() in ({"0", "1"}, {"1", "2"}):  # a flag
            return float(min(self.levels)), float(max(self.levels))
        # As a coma score ends at 15, and a saturation at 100: a fifth of the patients are there, and none above.
        top = self.quantiles[_FROM_THE_TOP_FIFTH:]
        is_a_ceiling = len(set(top)) == 1 and top[0] % 1 == 0 and self.below[-1:] == (1.0,)
        if is_a_ceiling and len(set(self.quantiles)) > 2:
            high = top[0]
        return max(low, 0) if self.is_never_negative else low, high


def profile_columns(cohort: Cohort, names: Sequence[str]) -> dict[str, Profile]:
    """A column that few patients have gets none. The small sites count as one."""
    patients = cohort.one_stay_each()
    patients = patients.take(np.arange(0, patients.n_rows, 1 + patients.n_rows // _MOST_PATIENTS))
    sites = list(rows_by_site(patients.sites, most=30, least_rows=enough_for_quartiles()).values())
    rest = np.setdiff1d(np.arange(patients.n_rows), np.concatenate([[], *sites]))
    sites += [rest] if len(rest) >= enough_for_quartiles() else []
    usable = [name for name in names if patients.frame[name].count() >= enough_for_quartiles()]
    return {name: _profile(patients.frame[name].values, sites) for name in usable}


def _profile(values: Values, sites: Sequence[Integers]) -> Profile:
    is_missing = pd.isna(values)
    missing = rounded(is_missing.mean()), rounded(max(is_missing[rows].mean() for rows in sites))
    if is_category(values):
        return Profile(int((~is_missing).sum()), *missing, True, *_level_shares(values, sites))
    values = Patients.of(None, len(values)).without_exceptions(values)
    known: Floats = np.sort(values[~np.isnan(values)])
    if not len(known):
        return Profile(0, *missing)

    tail = min_patients() / len(known)
    quantiles: Floats = np.quantile(known, np.clip(SHARES, tail, 1 - tail), method="inverted_cdf")
    # To about a hundredth of their range, so that none is a patient's exact value.
    quantiles = np.round(quantiles, 2 - math.floor(math.log10(np.ptp(quantiles) or 1)))
    sizes = filter(None, (Size.of(part, min_patients()) for part in [*(values[rows] for rows in sites), values]))
    large = [size for size in sizes if size.n_patients >= enough_for_quartiles()]
    by_middle = sorted(large, key=lambda size: size.middle)
    return Profile(
        len(known),
        *missing,
        False,
        *_level_shares(values, sites),
        quantiles=tuple(quantiles.tolist()),
        below=tuple((np.searchsorted(known, quantiles, side="right") / len(known)).round(3).tolist()),
        fence=_honest_limits(known),
        sizes=(by_middle[0], by_middle[-1]) if by_middle else (),
        is_never_negative=bool(known[0] >= 0),
    )


def _level_shares(values: Values, sites: Sequence[Integers]) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """Of each level that enough patients have: its share, and its least and greatest share at a site."""
    if not (pooled := count_levels(values)):
        return {}, {}
    tables = [pooled, *(count_levels(values[rows]) for rows in sites)]
    large = [counts for counts in tables if sum(counts.values()) >= enough_for_quartiles()]
    common = [level for level in pooled if pooled[level] >= min_patients()]
    shares = {level: [counts.get(level, 0) / sum(counts.values()) for counts in large] for level in common}
    ranges = {level: (rounded(min(shares[level]), 2), rounded(max(shares[level]), 2)) for level in common}
    return {level: rounded(shares[level][0]) for level in common}, ranges


def _honest_limits(known: Floats) -> tuple[float, float] | None:
    """From sorted values. They are wider where the tail is long, and rest on no single patient."""
    if known[0] == known[-1]:
        return None
    lowest, highest = known[[min_patients() - 1, -min_patients()]]
    centre, ends = float(np.median(known)), []
    for sign, extreme in ((-1, lowest), (1, highest)):
        distances = np.sort(sign * (known - centre))[::-1][min_patients() - 1 :]
        reach = float(np.clip(tail_reach(distances[distances > 0]), _LEAST_REACH, _MOST_REACH))
        ends.append(centre + sign * max(reach * abs(extreme - centre), highest - lowest))
    if lowest > 0 and np.quantile(known, 0.25) > 0.4 * centre and lowest > 0.1 * centre and known[0] > 0:
        ends[0] = max(ends[0], lowest / 8)  # a value in a smaller unit lies near zero
    if not ends[0] < ends[1]:
        return None
    step = 10.0 ** (math.floor(math.log10(ends[1] - ends[0])) - 1)
    low = rounded(ends[0], 1) if 0 < ends[0] < 5 * step else rounded(math.floor(ends[0] / step) * step, 10)
    return low, rounded(math.ceil(ends[1] / step) * step, 10)


def references_for(variables: Mapping[str, Variable], profiles: Mapping[str, Profile]) -> dict[str, Profile]:
    """What a model holds new values against: its profiles, each with just the levels that it can encode.

    Format 1 kept only a mean and a spread, from which a coarse profile is made.
    """
    references = dict(profiles)
    for name, variable in variables.items():
        levels = [level for level in variable.levels if level != OTHER]
        if variable.levels and name in profiles:
            usual = {level: profiles[name].levels_by_site.get(level, (0.0, 0.0)) for level in levels}
            references[name] = replace(profiles[name], levels_by_site=usual)
        elif variable.levels:
            shares = {level: 1 / len(levels) for level in levels}
            usual = {level: (share / 2, 1.0) for level, share in shares.items()}
            references[name] = Profile(_TO_KNOW_ITS_LIMITS, 0.0, 0.0, True, shares, usual)
        elif not profiles:
            references[name] = _coarse_profile(variable)
    return references


def _coarse_profile(variable: Variable) -> Profile:
    mean, spread = variable.centre, variable.scale
    profile = Profile(_TO_KNOW_ITS_LIMITS, 0.0, 0.0, fence=(mean - _FAR * spread, mean + _FAR * spread))
    if variable.two_values or mean <= 0:
        usual = {f"{value:g}": (0.4, 0.6) for value in variable.two_values or ()}
        return replace(profile, levels_by_site=usual)
    reach = 1 + 5 * spread / mean  # a median can lie far from a skewed column's mean
    log_spread = min(spread / mean, 1)
    sizes = (Size(profile.n_patients, mean * by, spread * by, log_spread, True) for by in (1 / reach, reach))
    return replace(profile, sizes=tuple(sizes))

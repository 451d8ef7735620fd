"""Synthetic patients, who have a site's histograms and moments and are nobody.

The graph, the sites' test and the additive learner see little else of a table. So the centre runs them on these rows
just as it would on real ones. The columns are made one at a time, the outcome first. A column's values follow from its
histogram, and `Dealer` says which row gets which.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.sharing.dealing import Dealer
from ispec_tasks.sharing.histograms import MISSING, VALUE, Histogram
from ispec_tasks.sharing.moments import Moments
from ispec_tasks.stats import Floats, Integers, Mask


def synthesise(
    histograms: Mapping[str, Histogram], moments: Moments, target: str, n_rows: int, rng: np.random.Generator
) -> pd.DataFrame:
    """A column of which the `moments` say nothing is unrelated to the others."""
    dealer = Dealer(moments, n_rows, rng)
    values: dict[str, Floats] = {name: np.zeros(n_rows) for name in histograms}
    for names in ([target], sorted(histograms.keys() - {target})):
        # Which values are missing often follows strict rules. A count is easier to fit to those than they to it.
        for name in names:
            values[name][dealer.choose((name, MISSING), np.arange(n_rows), histograms[name].missing)] = np.nan
        for name in sorted(names, key=lambda name: bool(histograms[name].bins)):
            deal = _deal_numbers if histograms[name].bins else _deal_levels
            deal(dealer, name, histograms[name], values[name])
    if len(histograms[target].levels) == 2:
        values[target] = dealer.swap_outcomes(values[target])
    return pd.DataFrame({name: histogram.decoded(values[name]) for name, histogram in histograms.items()})


def _deal_levels(dealer: Dealer, name: str, histogram: Histogram, values: Floats) -> None:
    """The commonest gets the rows that are left."""
    for position, (level, share) in list(enumerate(histogram.levels.items()))[1:]:
        values[dealer.choose((name, f"= {level}"), np.flatnonzero(values == 0), share)] = position


def _deal_numbers(dealer: Dealer, name: str, histogram: Histogram, values: Floats) -> None:
    def terms_of(numbers: Floats) -> dict[tuple[str, str], Floats]:
        return {(name, form): term for form, term in histogram.terms(numbers).items() if form != MISSING}

    rows: Integers = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        return
    bins = np.repeat(np.arange(len(histogram.bins)), _apportion(histogram.shares, len(rows)))
    is_exact = np.array([part.is_exact for part in histogram.bins])[bins]
    numbers = _numbers(histogram, bins, is_exact)
    rows = dealer.order(rows, terms_of(numbers))
    values[rows] = numbers
    if is_exact.mean() < 0.5:  # a measurement, and no grade or count
        change = dealer.correction((name, VALUE), terms_of(values)[name, VALUE], rows[~is_exact])
        values[rows[~is_exact]] = _within_limits(histogram, numbers[~is_exact] + histogram.spread * change)
    for term, made in terms_of(values).items():
        dealer.add(term, made)


def _apportion(shares: Floats, total: int) -> Integers:
    return np.asarray(np.diff(np.round(np.cumsum(shares) / shares.sum() * total), prepend=0), dtype=np.intp)


def _numbers(histogram: Histogram, bins: Integers, is_exact: Mask) -> Floats:
    """In order. They follow a line through the bins' means, on the scale of normal scores, and keep each mean."""
    means, knots = histogram.means, histogram.scores
    if len(means) == 1:
        return np.full(len(bins), means[0])
    scores = special.ndtri((np.arange(len(bins)) + 0.5) / len(bins))
    slopes = np.diff(means) / np.diff(knots)
    beyond = np.minimum(scores - knots[0], 0) * slopes[0] + np.maximum(scores - knots[-1], 0) * slopes[-1]
    numbers = np.interp(scores, knots, means) + beyond
    numbers += means[bins] - (np.bincount(bins, numbers) / np.maximum(np.bincount(bins), 1))[bins]
    return _within_limits(histogram, np.where(is_exact, means[bins], numbers))


def _within_limits(histogram: Histogram, numbers: Floats) -> Floats:
    lowest, highest = histogram.bins[0], histogram.bins[-1]
    floor = -np.inf if histogram.has_negatives else 0.0
    return numbers.clip(lowest.mean if lowest.is_exact else floor, highest.mean if highest.is_exact else np.inf)

"""Additive regression with a level for each site, and with a price on how far a shift could move its score.

    minimise   Σ loss(y, level[site] + w·terms)  +  ridge |w|² / 2  +  price √(wᵀ doubt w)

The root is what a shift costs at first order, so the fit gives up a column exactly when the shift could cost more
than the column brings.
"""

from dataclasses import dataclass, field

import numpy as np

from ispec_tasks.stats import WIDE, Floats, Strata

_PRIOR_VARIANCE = 4.0  # of the score, shared among all terms; in log-odds it allows an AUROC near 0.9
_SITE_RIDGE = 0.01  # keeps the level of a site with one outcome finite
_SETTLED = 0.05  # in log-likelihood
_MOST_STEPS, _LONGEST_STEP = 30, 4.0  # the step in log-odds
_REWEIGHTINGS = 4  # of the root, within each of Newton's steps
_NO_EXPOSURE = 0.002  # in log-odds; the root has a corner at 0


@dataclass(frozen=True, repr=False)
class AdditiveFit:
    slopes: Floats  # one for each term
    scores: Floats  # with the sites' levels


@dataclass(frozen=True, repr=False)
class Additive:
    design: Floats  # rows by terms, with 0 where a value is missing
    strata: Strata
    _fits: dict[tuple[int, ...], AdditiveFit] = field(default_factory=dict)

    def fit_terms(self, positions: list[int]) -> AdditiveFit:
        """With the other terms left out."""
        if (key := tuple(positions)) not in self._fits:
            self._fits[key] = self.fit(np.eye(self.design.shape[1])[:, positions])
        return self._fits[key]

    def curves_of(self, scores: Floats, positions: list[int]) -> Floats:
        """The slopes on these terms that come closest to another model's scores, within sites."""
        centred = self.strata.centred(self.design[:, positions])
        slopes = np.zeros(self.design.shape[1])
        ridge = len(slopes) / _PRIOR_VARIANCE * np.eye(len(positions))
        slopes[positions] = np.linalg.solve(centred.T @ centred + ridge, centred.T @ scores)
        return slopes

    def fit(
        self, directions: Floats, fixed: Floats | None = None, doubt: Floats | None = None, price: float = 0.0
    ) -> AdditiveFit:
        """The slopes are `fixed`, plus any combination of the columns of `directions`."""
        strata = self.strata
        (n_terms, width) = directions.shape
        fixed = np.zeros(n_terms) if fixed is None else fixed
        is_a_choice = np.count_nonzero(directions) == width == directions.sum()
        if is_a_choice and width:
            columns = self.design.take(directions.argmax(axis=0), axis=1)
        else:
            columns = self.design @ directions
        offset = self.design @ fixed
        rough = columns.astype(np.float32) if width > WIDE else columns
        ridge = n_terms / _PRIOR_VARIANCE * np.eye(width)
        priced = np.zeros((width, width)) if doubt is None else directions.T @ doubt @ directions
        outcome = strata.outcome
        base = strata.outcome.base_score
        slopes = np.zeros(width)
        levels = np.zeros(int(strata.sites.max()) + 1)
        scores = base + offset
        for _ in range(_MOST_STEPS):
            residuals, variances = outcome.gradients(scores)
            # The levels are eliminated first, since there may be thousands of sites.
            at_sites = strata.sums(variances) + _SITE_RIDGE
            crossed = strata.sums(columns, variances)
            level_steps = (strata.sums(residuals) - _SITE_RIDGE * levels) / at_sites
            scaled = rough * np.sqrt(variances).astype(rough.dtype)[:, None]
            information = scaled.T @ scaled - (crossed.T / at_sites) @ crossed
            moments = columns.T @ residuals - crossed.T @ level_steps + information @ slopes
            step = _penalised(information + ridge, moments, priced, price * outcome.weights.sum(), slopes) - slopes
            level_steps -= crossed @ step / at_sites
            change = columns @ step + level_steps[strata.sites]
            length = min(1.0, _LONGEST_STEP / max(float(np.abs(change).max()), 1e-12))
            slopes, levels, scores = slopes + length * step, levels + length * level_steps, scores + length * change
            if variances @ change**2 < _SETTLED:
                break
        return AdditiveFit(fixed + directions @ slopes, scores)


def levelled(scores: Floats, strata: Strata) -> Floats:
    """With each site's intercept corrected."""
    return Additive(scores[:, None], strata).fit(np.zeros((1, 0)), np.ones(1)).scores


def _penalised(information: Floats, moments: Floats, doubt: Floats, price: float, slopes: Floats) -> Floats:
    """Near given slopes the root is a ridge, whose strength is the price over the root's value there."""
    if not (price and doubt.any() and slopes.any()):
        slopes = np.linalg.solve(information, moments)
    for _ in range(_REWEIGHTINGS if price and doubt.any() else 0):
        exposure = max(float(np.sqrt(abs(slopes @ doubt @ slopes))), _NO_EXPOSURE)
        slopes = np.linalg.solve(information + price / exposure * doubt, moments)
    return slopes

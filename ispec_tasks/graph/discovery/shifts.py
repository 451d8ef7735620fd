"""How much each variable's mechanism differs between sites, as an effect size.

On real data nearly everything differs significantly, so p-values cannot rank shifts. Each variable is
regressed on its possible parents, and the residuals are compared between sites:

- level: their mean, in residual standard deviations;
- slope: what a site's coefficients add to the prediction, in the same unit;
- spread: the log of their standard deviation (continuous variables only);
- missingness: the share of missing values, as Cohen's h. A site that does not record the variable is left out.

An effect is the root mean square difference between the sites of two patients, less what chance explains.
With two sites it is simply the difference between them.
"""

import math
from dataclasses import asdict, dataclass, fields

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.data.cohort import Cohort, EncodedCohort
from ispec_tasks.graph import PAG
from ispec_tasks.stats import (
    ONE_SIDE,
    Answer,
    Floats,
    Integers,
    Mask,
    class_log_probabilities,
    fit_linear,
    fit_logistic,
    verdict_of_bounds,
)

NOTABLE_EFFECT = 0.1  # the usual bar for a standardised difference

_ROWS_PER_SLOPE = 10  # the usual floor for a regression
_MAX_COEFFICIENTS = 100  # past this a multinomial fit is slow
_NO_SPREAD = 1e-6  # in standard deviations; it is only rounding
_ROWS_OF_TYPICAL_SITE = 30  # a smaller one's spread is mostly noise
_MISSING_FOR_A_STEADY_SHARE = 10  # expected; fewer are far from normal
_NEARLY_NORMAL = 1e5  # a chi-square above this, whose exact inverse is slow


@dataclass(frozen=True)
class Shift:
    variable: str
    effect: float
    kind: str
    site: str  # the one that differs most
    site_edge: bool
    level: float
    slope: float
    spread: float
    missingness: float
    given: str
    # Bounds on the effect. The lower one allows for all the variables and kinds that were looked at.
    at_least: float = 0.0
    at_most: float = math.inf

    @property
    def bounds(self) -> tuple[float, float]:
        return self.at_least, self.at_most

    @property
    def is_shown(self) -> bool:
        return verdict_of_bounds(*self.bounds, bar=0) is Answer.PASS


@dataclass(frozen=True)
class _BySite:
    """One statistic at each site, as a vector, with the variance that chance alone gives it."""

    values: Floats
    noise: Floats
    rows: Floats
    n_directions: int = 1  # in which a site's vector varies
    kurtosis: float = 0.0  # of one row's share in it, beyond the Gaussian's

    def _sums_of_squares(self) -> tuple[float, float]:
        """Between the sites of two patients: as observed, and as chance alone would make it."""
        shares = self.rows / self.rows.sum()
        observed = shares @ ((self.values - shares @ self.values) ** 2).sum(axis=1)
        by_chance = max((shares * (1 - shares)) @ self.noise, 1e-300)
        scale = 2 / (1 - shares @ shares)
        return scale * observed, scale * by_chance

    def effect(self) -> float:
        if np.count_nonzero(self.rows) < 2:
            return 0.0
        observed, by_chance = self._sums_of_squares()
        return math.sqrt(max(observed - by_chance, 0))

    def bounds(self, risk_below: float) -> tuple[float, float]:
        """The sum of squares behind the effect is nearly a non-central chi-square, which is inverted."""
        n_sites = np.count_nonzero(self.rows)
        if n_sites < 2:
            return 0.0, math.inf
        observed, by_chance = self._sums_of_squares()
        freedom = (n_sites - 1) * self.n_directions
        # Rare values at small sites give it a longer tail than a chi-square's (Satterthwaite).
        freedom /= 1 + max(self.kurtosis, 0) * (1 / self.rows[self.rows > 0]).sum() / (2 * freedom)
        unit = by_chance / freedom
        ends = []
        for chance in (1 - risk_below, ONE_SIDE):
            statistic = observed / unit
            if statistic > _NEARLY_NORMAL:
                distance = max(math.sqrt(max(statistic - freedom, 0)) - special.ndtri(chance), 0) ** 2
            elif special.chdtr(freedom, statistic) > chance:
                distance = special.chndtrinc(statistic, freedom, chance)
            else:
                distance = 0.0
            ends.append(math.sqrt(distance * unit))
        # Sites that are more alike than chance allows prove no more than equal ones would.
        return ends[0], max(ends[1], 2 * math.sqrt(unit))

    def odd_one_out(self) -> int:
        typical = self.rows >= min(_ROWS_OF_TYPICAL_SITE, self.rows.max())
        distances = np.linalg.norm(self.values - np.median(self.values[typical], axis=0), axis=1)
        return int(np.where(self.rows > 0, distances - 3 * np.sqrt(self.noise), -np.inf).argmax())


def cohort_shifts(cohort: Cohort, pag: PAG) -> list[Shift]:
    """From one stay of each patient, with each family as one variable."""
    return measure_shifts(cohort.for_tests().by_family().encoded(), pag)


def shift_table(shifts: list[Shift]) -> pd.DataFrame:
    return pd.DataFrame([asdict(shift) for shift in shifts], columns=[field.name for field in fields(Shift)])


def measure_shifts(data: EncodedCohort, pag: PAG) -> list[Shift]:
    """A shift for each variable, the largest first."""
    if data.site is None:
        return []
    shifts = [_measure(name, data, pag) for name in data.variables if name != data.site]
    return sorted(shifts, key=lambda shift: (-shift.effect, shift.variable))


def _measure(name: str, data: EncodedCohort, pag: PAG) -> Shift:
    """At the sites that record it, and its mechanism at those that record its parents too."""
    parents = sorted(pag.possible_parents[name] - {data.site, pag.site})
    n_sites = len(data.site_names)
    if data.sites_recording([name, *parents]).sum() < 2:
        sites = data.sites_recording([name])
        parents = [parent for parent in parents if data.sites_recording([parent])[sites].all()]
    alone = data.where_recorded([name])
    observed = data.where_recorded([name, *parents])
    known = ~alone.gaps.get(name, np.zeros(alone.n_rows, dtype=bool))
    kinds = {"missingness": _missingness(known, alone.site_codes, n_sites)}
    observed = observed.take(~observed.gaps[name]) if name in observed.gaps else observed
    if observed.n_rows > 1 and data.variables[name].width:
        kinds = _mechanism(observed, name, parents, n_sites) | kinds
    effects = dict.fromkeys(("level", "slope", "spread"), 0.0)
    effects |= {kind: round(by_site.effect(), 4) for kind, by_site in kinds.items()}
    kind = max(effects, key=effects.__getitem__)
    differs = effects[kind] > 0
    bounds = [by_site.bounds(ONE_SIDE / (len(kinds) * len(data.variables))) for by_site in kinds.values()]
    return Shift(
        variable=name,
        effect=effects[kind],
        kind=kind if differs else "none",
        site=data.site_names[kinds[kind].odd_one_out()] if differs else "",
        site_edge=pag.site in pag.marks[name],
        given=", ".join(parents),
        at_least=round(min(max(lower for lower, _ in bounds), effects[kind]), 4),
        at_most=round(max([effects[kind], *(upper for _, upper in bounds if upper < math.inf)]), 4),
        **effects,
    )


def _missingness(known: Mask, sites: Integers, n_sites: int) -> _BySite:
    rows = np.bincount(sites, minlength=n_sites).astype(float)
    shares = np.bincount(sites, ~known, minlength=n_sites) / np.maximum(rows, 1)
    # Where a site lacks only a value or two, the arcsine's variance is up to half as large again as its usual 1/n.
    is_sparse = rows * min(known.mean(), 1 - known.mean()) < _MISSING_FOR_A_STEADY_SHARE
    noise = np.where(is_sparse & (known.mean() < 1), 1.6, 1.0) / np.maximum(rows, 1)
    return _BySite(2 * np.arcsin(np.sqrt(shares))[:, None], noise, rows)


def _mechanism(data: EncodedCohort, name: str, parents: list[str], n_sites: int) -> dict[str, _BySite]:
    rows = np.bincount(data.site_codes, minlength=n_sites).astype(float)
    counts = np.maximum(rows, 1)

    def site_means(matrix: Floats) -> Floats:
        sums = [np.bincount(data.site_codes, column, minlength=n_sites) for column in matrix.T]
        return np.asarray(np.array(sums).reshape(-1, n_sites).T / counts[:, None])

    design = data.design(parents)
    centred = design[:, 1:] - site_means(design[:, 1:])[data.site_codes]
    residuals = _residuals(data, name, design, centred)
    levels = site_means(residuals)
    residuals = residuals - levels[data.site_codes]
    freedom = max(data.n_rows - int(np.count_nonzero(rows)), 1)  # or small sites would inflate every effect
    unit = float(np.sqrt((residuals**2).sum() / freedom))
    if unit < _NO_SPREAD:  # a property of the site, such as its beds, has only the spread between sites
        unit = max(float(np.linalg.norm(levels[data.site_codes].std(axis=0))), _NO_SPREAD)
    residuals /= unit
    squares = (residuals**2).sum(axis=1)
    # Uneven classes vary mostly in a few directions.
    covariance = residuals.T @ residuals
    n_directions = max(int(np.trace(covariance) ** 2 / max((covariance**2).sum(), 1e-300) + 0.01), 1)
    kinds = {"level": _BySite(levels / unit, 1 / counts, rows, n_directions, _excess_kurtosis(squares))}

    has_slopes = rows >= _ROWS_PER_SLOPE * design.shape[1]
    if centred.shape[1]:
        spreads, directions = np.linalg.eigh(centred.T @ centred / len(centred))
        typical = (directions * np.sqrt(np.maximum(spreads, 0))).T  # turns slopes into what they add to a prediction
        changes = np.zeros((n_sites, centred.shape[1], residuals.shape[1]))
        noise = np.zeros(n_sites)
        for site in np.flatnonzero(has_slopes):
            here = data.site_codes == site
            inverse = typical @ np.linalg.pinv(centred[here], rtol=1e-6)
            changes[site] = inverse @ residuals[here]
            # The larger of the usual variance and the sandwich, which holds when the noise is uneven.
            pulls = (inverse**2).sum(axis=0)
            noise[site] = max(pulls.sum(), pulls @ squares[here])
            residuals[here] -= centred[here] @ fit_linear(centred[here], residuals[here])
        leverages = ((centred @ np.linalg.pinv(typical, rtol=1e-6)) ** 2).sum(axis=1)
        width = centred.shape[1] * n_directions
        tails = _excess_kurtosis(squares * leverages)
        kinds["slope"] = _BySite(changes.reshape(n_sites, -1), noise, rows * has_slopes, width, tails * width**2)
    if data.variables[name].n_classes == 0:
        variances = site_means(residuals**2) * (counts / np.maximum(rows - 1, 1))[:, None]
        kurtosis = ((residuals**2) ** 2).mean() / max(float((residuals**2).mean()) ** 2, 1e-12)
        log_spreads = np.log(np.maximum(variances, 1e-2)) / 2  # a site with no spread counts as a tenfold change
        noise = max(kurtosis - 1, 0) / (4 * np.maximum(rows - 2, 1))
        tails = _excess_kurtosis((squares - 1) ** 2)
        kinds["spread"] = _BySite(log_spreads, noise, rows * has_slopes, kurtosis=tails)
    return kinds


def _excess_kurtosis(squares: Floats) -> float:
    return float(np.mean(squares**2) / max(float(np.mean(squares)) ** 2, 1e-300)) - 3


def _residuals(data: EncodedCohort, name: str, design: Floats, centred: Floats) -> Floats:
    n_classes = data.variables[name].n_classes
    if n_classes == 0:
        values = data.design([name])[:, 1:]
        return values - design[:, 1:] @ fit_linear(centred, values)
    indicators = (data.classes(name)[:, None] == np.arange(n_classes)).astype(float)
    if n_classes * design.shape[1] > _MAX_COEFFICIENTS:
        return np.asarray(indicators - design[:, 1:] @ fit_linear(centred, indicators))
    fit = fit_logistic(design, data.classes(name), n_classes)
    return np.asarray(indicators - np.exp(class_log_probabilities((design @ fit.coefficients).T)).T)

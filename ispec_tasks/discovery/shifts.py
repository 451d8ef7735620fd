"""How much each variable's mechanism differs between sites, as an effect size.

On real data nearly everything differs significantly, so p-values cannot rank shifts. Each variable is
regressed on its possible parents, and the residuals are compared between sites:

- level: their mean, in residual standard deviations;
- slope: what a site's own coefficients add to the prediction, in the same unit;
- spread: the log of their standard deviation (continuous variables only);
- missingness: the share of missing values, as Cohen's h.

An effect is the root mean square difference between the sites of two patients, less what chance explains.
With two sites it is simply the difference between them.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields

import numpy as np
import pandas as pd

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.dataset import Dataset
from ispec_tasks.cohort.frames import tidy_frame
from ispec_tasks.cohort.preprocessing import preprocess
from ispec_tasks.common.errors import require_known
from ispec_tasks.common.regression import Floats, Integers, Mask, class_log_probabilities, fit_linear, fit_logistic
from ispec_tasks.graph.pag import PAG

__all__ = ["NOTABLE_EFFECT", "Shift", "cohort_shifts", "rank_shifts", "shift_table"]

NOTABLE_EFFECT = 0.1

_ROWS_PER_SLOPE = 10
_MAX_COEFFICIENTS = 100
_NO_SPREAD = 1e-6
_ROWS_OF_TYPICAL_SITE = 30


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


@dataclass(frozen=True)
class _BySite:
    """One statistic at each site, as a vector, with the variance that chance alone gives it."""

    values: Floats
    noise: Floats
    rows: Floats

    def effect(self) -> float:
        if np.count_nonzero(self.rows) < 2:
            return 0.0
        shares = self.rows / self.rows.sum()
        observed = shares @ ((self.values - shares @ self.values) ** 2).sum(axis=1)
        by_chance = (shares * (1 - shares)) @ self.noise
        return float(np.sqrt(2 * max(observed - by_chance, 0) / (1 - shares @ shares)))

    def odd_one_out(self) -> int:
        typical = self.rows >= min(_ROWS_OF_TYPICAL_SITE, self.rows.max())
        distances = np.linalg.norm(self.values - np.median(self.values[typical], axis=0), axis=1)
        return int(np.where(self.rows > 0, distances - 3 * np.sqrt(self.noise), -np.inf).argmax())


def rank_shifts(frame: pd.DataFrame, pag: PAG) -> pd.DataFrame:
    """The shift table for a frame and its graph, biggest shift first. It is empty without a site."""
    tidy = tidy_frame(frame, pag.site)
    require_known(pag.nodes, tidy.columns, where="The graph", what="column")
    tidy = tidy[list(pag.nodes)]
    return shift_table(_measure_shifts(tidy, preprocess(tidy, pag.site)[1], pag))


def cohort_shifts(cohort: Cohort, pag: PAG) -> list[Shift]:
    cohort = cohort.by_family()
    return _measure_shifts(cohort.frame, cohort.preprocess()[1], pag)


def shift_table(shifts: list[Shift]) -> pd.DataFrame:
    return pd.DataFrame([asdict(shift) for shift in shifts], columns=[field.name for field in fields(Shift)])


def _measure_shifts(frame: pd.DataFrame, data: Dataset, pag: PAG) -> list[Shift]:
    """`frame` still has its missing values, and `data` is the same rows after imputation."""
    if data.site is None:
        return []
    shifts = [_measure(name, frame[name].notna().to_numpy(), data, pag) for name in data.variables if name != data.site]
    return sorted(shifts, key=lambda shift: (-shift.effect, shift.variable))


def _measure(name: str, known: Mask, data: Dataset, pag: PAG) -> Shift:
    parents = sorted(pag.possible_parents[name] - {data.site, pag.site})
    n_sites = len(data.site_names)
    kinds = {"missingness": _missingness(known, data.site_codes, n_sites)}
    if known.sum() > 1 and data.variables[name].width:
        observed = data.select([name, *parents]).take(known)
        kinds = _mechanism(observed, name, parents, n_sites) | kinds
    effects = dict.fromkeys(("level", "slope", "spread"), 0.0) | {k: round(v.effect(), 4) for k, v in kinds.items()}
    kind = max(effects, key=effects.__getitem__)
    differs = effects[kind] > 0
    return Shift(
        variable=name,
        effect=effects[kind],
        kind=kind if differs else "none",
        site=data.site_names[kinds[kind].odd_one_out()] if differs else "",
        site_edge=pag.site in pag.marks[name],
        given=", ".join(parents),
        **effects,
    )


def _missingness(known: Mask, sites: Integers, n_sites: int) -> _BySite:
    rows = np.bincount(sites, minlength=n_sites).astype(float)
    shares = np.bincount(sites, ~known, minlength=n_sites) / np.maximum(rows, 1)
    return _BySite(2 * np.arcsin(np.sqrt(shares))[:, None], 1 / np.maximum(rows, 1), rows)


def _mechanism(data: Dataset, name: str, parents: list[str], n_sites: int) -> dict[str, _BySite]:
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
    kinds = {"level": _BySite(levels / unit, 1 / counts, rows)}

    has_slopes = rows >= _ROWS_PER_SLOPE * design.shape[1]
    if centred.shape[1]:
        slopes = np.zeros((n_sites, centred.shape[1], residuals.shape[1]))
        for site in np.flatnonzero(has_slopes):
            here = data.site_codes == site
            slopes[site] = fit_linear(centred[here], residuals[here])
            residuals[here] -= centred[here] @ slopes[site]
        spreads, directions = np.linalg.eigh(centred.T @ centred / len(centred))
        typical_change = (directions * np.sqrt(np.maximum(spreads, 0))).T @ slopes
        kinds["slope"] = _BySite(typical_change.reshape(n_sites, -1), centred.shape[1] / counts, rows * has_slopes)
    if data.variables[name].n_classes == 0:
        variances = site_means(residuals**2) * (counts / np.maximum(rows - 1, 1))[:, None]
        kurtosis = ((residuals**2) ** 2).mean() / max(float((residuals**2).mean()) ** 2, 1e-12)
        log_spreads = np.log(np.maximum(variances, 1e-2)) / 2  # a site with no spread counts as a tenfold change
        kinds["spread"] = _BySite(log_spreads, max(kurtosis - 1, 0) / (4 * np.maximum(rows - 2, 1)), rows * has_slopes)
    return kinds


def _residuals(data: Dataset, name: str, design: Floats, centred: Floats) -> Floats:
    n_classes = data.variables[name].n_classes
    if n_classes == 0:
        values = data.design([name])[:, 1:]
        return values - design[:, 1:] @ fit_linear(centred, values)
    indicators = (data.classes(name)[:, None] == np.arange(n_classes)).astype(float)
    if n_classes * design.shape[1] > _MAX_COEFFICIENTS:
        return np.asarray(indicators - design[:, 1:] @ fit_linear(centred, indicators))
    fit = fit_logistic(design, data.classes(name), n_classes)
    return np.asarray(indicators - np.exp(class_log_probabilities((design @ fit.coefficients).T)).T)

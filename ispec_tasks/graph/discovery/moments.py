"""Covariances by site, computed once. Nearly every test and score is read from them, at any row count."""

import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph.discovery.sampling import group_sites
from ispec_tasks.stats import Floats, Integers, Mask

try:
    kernel: Any = importlib.import_module("ispec_tasks.graph.discovery._kernel")
except ImportError:  # installed without a compiler
    kernel = None

DEGENERATE = 1e-8  # a residual variance below this is a column that the others determine

_RIDGE = 1e-11  # added to every variance, so that constant and collinear columns can be factorised
_CHUNK_ROWS = 50_000  # so that the expanded table never takes much memory


@dataclass(frozen=True)
class Moments:
    """Covariances of the expanded columns, scaled so that each varying column has a total variance of 1.

    A stratum is one site, or several small ones with each centred on its mean.
    """

    columns: Mapping[str, list[int]]  # of each variable; the site has none
    site: str | None
    n_rows: int
    n_sites: int
    total: Floats
    within: Floats
    strata: Floats  # strata by columns by columns
    stratum_freedom: Floats  # rows less sites
    is_indicator: Mask
    rarity: Floats  # strata by columns: an indicator's smaller share, and 1/2 for a number

    @cached_property
    def widths(self) -> Integers:
        return np.array([len(columns) for columns in self.columns.values()])

    def columns_of(self, names: Iterable[str]) -> list[int]:
        return [column for name in names for column in self.columns[name]]


def measure_moments(data: EncodedCohort) -> Moments:
    """The moments of a table, from one pass over its rows."""
    widths = [0 if name == data.site else variable.width for name, variable in data.variables.items()]
    columns = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
    site_rows = np.bincount(data.site_codes, minlength=len(data.site_names))
    site_strata = group_sites(site_rows)
    members = site_strata == np.arange(site_strata.max() + 1)[:, None]
    products, site_sums = _sums_of_products(data, site_strata, sum(widths))

    site_means = site_sums / np.maximum(site_rows, 1)[:, None]
    scatter = products - np.array([site_sums[sites].T @ site_means[sites] for sites in members])
    deviations = site_means - site_sums.sum(axis=0) / data.n_rows
    total = (scatter.sum(axis=0) + (deviations.T * site_rows) @ deviations) / data.n_rows
    freedom = np.maximum(members @ np.maximum(site_rows - 1, 0), 1).astype(float)

    spread = np.sqrt(np.maximum(np.diag(total), 0))
    units = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-9)
    scaling = np.outer(units, units)
    ridge = _RIDGE * np.eye(len(total))
    shares = (members @ site_sums) / (members @ site_rows)[:, None]
    is_indicator = np.repeat([variable.n_classes > 0 for variable in data.variables.values()], widths)
    return Moments(
        columns={name: span.tolist() for name, span in zip(data.variables, columns, strict=True)},
        site=data.site,
        n_rows=data.n_rows,
        n_sites=int(np.count_nonzero(site_rows)),
        total=total * scaling + ridge,
        within=_positive(scatter.sum(axis=0) / data.n_rows * scaling) + ridge,
        strata=_positive(scatter / freedom[:, None, None] * scaling) + ridge,
        stratum_freedom=freedom,
        is_indicator=is_indicator,
        rarity=np.where(is_indicator, np.minimum(shares, 1 - shares), 0.5),
    )


def _sums_of_products(data: EncodedCohort, site_strata: Integers, width: int) -> tuple[Floats, Floats]:
    """Cross-products by stratum, and sums by site."""
    names = [name for name in data.variables if name != data.site]
    products = np.zeros((site_strata.max() + 1, width, width))
    site_sums = np.zeros((len(site_strata), width))
    by_site = np.argsort(data.site_codes.astype(np.int16), kind="stable")
    for start in range(0, data.n_rows, _CHUNK_ROWS):
        is_in_order = len(site_strata) == 1 and data.n_rows <= _CHUNK_ROWS
        chunk = data if is_in_order else data.take(by_site[start : start + _CHUNK_ROWS])
        expanded = chunk.design(names)
        firsts = np.flatnonzero(np.diff(chunk.site_codes, prepend=-1))
        for site, block in zip(chunk.site_codes[firsts], np.split(expanded, firsts[1:]), strict=True):
            gram = block.T @ block  # the intercept's row holds the sums
            products[site_strata[site]] += gram[1:, 1:]
            site_sums[site] += gram[0, 1:]
    return products, site_sums


def _positive(covariances: Floats) -> Floats:
    """Remove the slightly negative eigenvalues that rounding leaves in a singular covariance."""
    values, vectors = np.linalg.eigh(covariances)
    negative = vectors * np.minimum(values, 0)[..., None, :]
    return np.asarray(covariances - negative @ vectors.swapaxes(-1, -2))

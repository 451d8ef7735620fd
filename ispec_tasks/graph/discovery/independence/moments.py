"""Covariances by site, computed once. Nearly every test and score is read from them, at any row count."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph.discovery import compiled
from ispec_tasks.stats import Floats, Integers

RIDGE = 1e-11  # added to every variance, so that constant and collinear columns can be factorised
DEGENERATE = 1e-8  # a residual variance below this is a column that the others determine

_MAX_STRATA = 8  # each one is factorised again in every test
_MIN_STRATUM_ROWS = 50  # a partial correlation from fewer is far from normal
_CHUNK_ROWS = 50_000  # so that the expanded table never takes much memory
_CELLS_PER_BATCH = 200_000  # which then stay in the processor's cache


@dataclass(frozen=True)
class Moments:
    """Covariances of the expanded columns, scaled so that each varying column has a total variance of 1.

    A stratum is one site, or several small ones with each centred on its own mean. Variables are addressed by
    their position in `names`, where the site has no columns.
    """

    names: tuple[str, ...]
    starts: Integers
    widths: Integers
    n_rows: int
    n_sites: int
    total: Floats
    within: Floats
    strata: Floats  # strata by columns by columns
    stratum_freedom: Floats  # rows less sites
    rarity: Floats  # strata by columns: an indicator's smaller share, and 1/2 for a number

    def columns_of(self, variables: Iterable[int]) -> Integers:
        spans = [range(self.starts[v], self.starts[v] + self.widths[v]) for v in variables]
        return np.array([column for span in spans for column in span], dtype=np.intp)

    def batches(self, variables: Integers, *, n_last: int) -> Iterator[tuple[Integers, Integers, list[int]]]:
        """Group rows of variable numbers whose matrices have one shape.

        Yields the rows, their columns, and the widths of the last `n_last` variables.
        """
        if not len(variables):
            return
        widths = self.widths.take(variables)
        if (widths == 1).all():  # plain numbers, which need no sorting by shape
            per_batch = self._rows_per_batch(variables.shape[1])
            for start in range(0, len(variables), per_batch):
                batch = variables[start : start + per_batch]
                yield np.arange(start, start + len(batch)), self.starts.take(batch), [1] * n_last
            return
        shapes = widths.sum(axis=1)
        for position in range(1, n_last + 1):
            shapes = shapes * (self.widths.max() + 1) + widths[:, -position]
        for shape in np.unique(shapes):
            members = np.flatnonzero(shapes == shape)
            size = int(widths[members[0]].sum())
            per_batch = self._rows_per_batch(size)
            for start in range(0, len(members), per_batch):
                rows = members[start : start + per_batch]
                lengths = widths[rows].ravel()
                offsets = self.starts[variables[rows]].ravel() - (np.cumsum(lengths) - lengths)
                columns = np.repeat(offsets, lengths) + np.arange(lengths.sum())
                yield rows, columns.reshape(len(rows), size), widths[rows[0], -n_last:].tolist()

    def _rows_per_batch(self, size: int) -> int:
        return max(1, _CELLS_PER_BATCH // (size * size * len(self.strata) + 1))


def cholesky_corners(covariances: Floats, columns: Integers, corner: int) -> Floats:
    """Each row of `columns` picks a submatrix from each covariance. This gives the end of its Cholesky factor.

    That corner describes the last columns given all before them, which is what a test of independence needs.
    """
    size, stacked = covariances.shape[-1], covariances.shape[:-2]
    if compiled.kernel is not None:
        corners: Floats = compiled.kernel.cholesky_corners(covariances.reshape(-1, size, size), columns, corner)
        return corners.reshape(*stacked, len(columns), corner, corner)
    cells = columns[:, :, None] * size + columns[:, None, :]
    start = columns.shape[1] - corner
    return np.linalg.cholesky(covariances.reshape(*stacked, -1).take(cells, axis=-1))[..., start:, start:]


def group_sites(site_rows: Integers) -> Integers:
    """A stratum for each site: the largest stand alone, and the rest fill up the lightest strata."""
    by_size = np.argsort(-site_rows, kind="stable")
    n_strata = min(_MAX_STRATA, int(np.count_nonzero(site_rows)))
    while True:
        loads = np.zeros(n_strata, dtype=int)
        strata = np.zeros(len(site_rows), dtype=np.intp)
        for site in by_size:
            strata[site] = loads.argmin()
            loads[strata[site]] += max(site_rows[site] - 1, 0)
        if n_strata == 1 or loads.min() >= _MIN_STRATUM_ROWS:
            return strata
        n_strata -= 1


def measure_moments(data: EncodedCohort) -> Moments:
    names = tuple(data.variables)
    measured = [name for name in names if name != data.site]
    widths = np.array([0 if name == data.site else data.variables[name].width for name in names])
    site_rows = np.bincount(data.site_codes, minlength=len(data.site_names))
    site_strata = group_sites(site_rows)
    members = site_strata == np.arange(site_strata.max() + 1)[:, None]
    products, site_sums = _sums_of_products(data, measured, site_strata)

    site_means = site_sums / np.maximum(site_rows, 1)[:, None]
    scatter = products - np.array([site_sums[sites].T @ site_means[sites] for sites in members])
    deviations = site_means - site_sums.sum(axis=0) / data.n_rows
    total = (scatter.sum(axis=0) + (deviations.T * site_rows) @ deviations) / data.n_rows
    freedom = np.maximum(members @ np.maximum(site_rows - 1, 0), 1).astype(float)

    spread = np.sqrt(np.maximum(np.diag(total), 0))
    units = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-9)
    scaling, ridge = np.outer(units, units), RIDGE * np.eye(len(total))
    shares = (members @ site_sums) / (members @ site_rows)[:, None]
    is_indicator = np.repeat([data.variables[name].n_classes > 0 for name in names], widths)
    return Moments(
        names=names,
        starts=np.cumsum(widths) - widths,
        widths=widths,
        n_rows=data.n_rows,
        n_sites=int(np.count_nonzero(site_rows)),
        total=total * scaling + ridge,
        within=_positive(scatter.sum(axis=0) / data.n_rows * scaling) + ridge,
        strata=_positive(scatter / freedom[:, None, None] * scaling) + ridge,
        stratum_freedom=freedom,
        rarity=np.where(is_indicator, np.minimum(shares, 1 - shares), 0.5),
    )


def _sums_of_products(data: EncodedCohort, names: Sequence[str], site_strata: Integers) -> tuple[Floats, Floats]:
    """Cross-products by stratum and sums by site, in chunks so that the expanded table is never whole."""
    width = sum(data.variables[name].width for name in names)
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
    return np.asarray(covariances - (vectors * np.minimum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2))

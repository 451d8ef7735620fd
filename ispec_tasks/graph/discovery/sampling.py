"""Which rows a test sees: a subsample of a large table, in strata of sites."""

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.stats import Integers

_HASHED_COLUMNS = 32  # enough to tell any two rows apart
_MAX_STRATA = 8  # each one is factorised again in every test
_MIN_STRATUM_ROWS = 50  # a partial correlation from fewer is far from normal


def subsample(data: EncodedCohort, most: int) -> EncodedCohort:
    """At most about `most` rows, whatever their order. The largest sites lose rows first."""
    if data.n_rows <= most:
        return data
    # Rounding keeps the last bits of an imputed mean, which depend on row order, out of the hash.
    names = sorted(data.columns, key=lambda name: (data.variables[name].n_classes > 0, name != data.site, name))
    rounded = pd.DataFrame({name: data.columns[name].astype(np.float32) for name in names[:_HASHED_COLUMNS]})
    keys = pd.util.hash_pandas_object(rounded, index=False)
    # Equal rows must not all be kept or all be dropped.
    numbered = pd.DataFrame({"key": keys, "copy": keys.groupby(keys).cumcount()})
    keys = pd.util.hash_pandas_object(numbered, index=False)
    ranks = keys.groupby(data.site_codes).rank(method="first").to_numpy()
    return data.take(ranks <= np.partition(ranks, most - 1)[most - 1])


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


def spans(sizes: Integers) -> list[slice]:
    """Consecutive slices of these sizes, without the empty ones."""
    return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True) if size]

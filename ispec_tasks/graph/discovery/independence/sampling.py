"""Subsamples that depend on what the rows hold, and not on their order."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import EncodedCohort

_HASHED_COLUMNS = 32  # enough to tell any two rows apart


def subsample(data: EncodedCohort, most: int) -> EncodedCohort:
    """At most about `most` rows, taken from the largest sites first so that small ones stay whole."""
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

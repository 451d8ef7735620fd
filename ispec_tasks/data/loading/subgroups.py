"""The groups of patients in which a study wants its model judged: a column's levels, or bands of its values."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError
from ispec_tasks.data.frames import as_category, is_category

_MOST_LEVELS = 20  # more would each be too small to judge, and too many to read
_UNKNOWN = "not recorded"


def split_into_subgroups(name: str, values: pd.Series, cuts: Sequence[float]) -> pd.Categorical:
    """Each cut is the lowest value of a band.

    >>> list(split_into_subgroups("age", pd.Series([40.0, 65.0, 80.0, np.nan]), [65, 80]))
    ['under 65', '65 to under 80', '80 or more', 'not recorded']
    """
    if cuts and is_category(values):
        raise InputError(f"'subgroups.{name}' has cuts, but '{name}' is a category. Name it without any.")
    if cuts:
        ends = sorted(set(cuts))
        between = [f"{low:g} to under {high:g}" for low, high in pairwise(ends)]
        codes = np.where(values.isna(), -1, np.searchsorted(ends, values, side="right"))
        groups = pd.Categorical.from_codes(codes, [f"under {ends[0]:g}", *between, f"{ends[-1]:g} or more"])
    else:
        groups = as_category(values).array
    if len(groups.categories) > _MOST_LEVELS:
        raise InputError(
            f"'subgroups' names '{name}', which has {len(groups.categories):,} values. If it is a number, give the "
            f"cuts between its bands, such as 'subgroups: {{{name}: [65, 80]}}'. Otherwise group its levels first."
        )
    return groups.set_categories(list(dict.fromkeys([*groups.categories, _UNKNOWN]))).fillna(_UNKNOWN)

"""Columns that are ticked or empty, as forms export a checkbox. Read as missing values, they would be constants."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.data.frames import Values
from ispec_tasks.data.reading import Column, are_empty, flag_of
from ispec_tasks.stats import Floats, Integers
from ispec_tasks.study import Feature

_EMPTY = ("", "na", "nan", "<na>", "null", "\\n", ".", "-")  # as programs write an empty cell
_BY_CHANCE = 0.001
_LEAST_EMPTY = 0.25  # of a site's rows, where other sites write "no"; fewer are its missing values


def as_checkbox(feature: Feature, values: Values, column: Column, sites: Integers) -> Feature | None:
    """The feature with what it takes to read it as a checkbox, if it is one at some site."""
    is_missing = np.asarray(pd.isna(values))
    if min(is_missing.sum(), (~is_missing).sum()) < SMALLEST_GROUP:
        return None
    recode = {}
    if isinstance(values, pd.Categorical):
        if len(values.categories) != 1 or flag_of(values.categories[0]) == 0:
            return None
        if column.text().null_count < SMALLEST_GROUP:  # beside a word, NA may be another word
            return None
        recode = {values.categories[0]: "1"}
        values = np.where(is_missing, np.nan, 1.0)
    if not np.isin(values[~is_missing], (0, 1)).all():
        return None
    is_empty = are_empty(column.text(), _EMPTY)
    rows, ticks, noes, empties = (np.bincount(sites, chosen) for chosen in (None, values == 1, values == 0, is_empty))
    if noes.any():
        share = ticks[noes > 0].sum() / (ticks + noes)[noes > 0].sum()
        is_ticked = (noes == 0) & (ticks >= SMALLEST_GROUP) & (share**ticks < _BY_CHANCE)
        is_checkbox = (is_ticked & (empties >= _LEAST_EMPTY * rows)).any()
    else:
        is_checkbox = empties[ticks > 0].sum() >= SMALLEST_GROUP
    if not is_checkbox:
        return None
    ticked = float(np.clip(round(ticks.sum() / rows[ticks + noes > 0].sum(), 2), 0.001, 0.99))
    return feature.model_copy(update={"type": "number", "recode": feature.recode | recode, "ticked": ticked})


def with_empty_as_no(values: Floats, column: Column, sites: Integers, ticked: float) -> Floats:
    """But at a site that writes its noes out, or that has too many rows to have no tick by chance."""
    is_empty = are_empty(column.text(), _EMPTY)
    rows, filled, noes, empties = (
        np.bincount(sites, chosen) for chosen in (None, ~np.isnan(values), values == 0, is_empty)
    )
    is_recorded = (filled > 0) | ((1 - ticked) ** rows >= _BY_CHANCE)
    return np.where(is_empty & (is_recorded & (noes <= empties))[sites], 0.0, values)

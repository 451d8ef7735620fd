"""Fill what is still missing with the site's mean or mode, as in the paper's appendix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.cohort.dataset import two_values_of
from ispec_tasks.cohort.frames import is_category
from ispec_tasks.common.limits import SMALLEST_GROUP
from ispec_tasks.common.regression import Floats, Integers

__all__ = ["Fill", "Imputer"]


@dataclass(frozen=True)
class Fill:
    pooled: float | str | None
    by_site: Mapping[str, float | str]


@dataclass(frozen=True)
class Imputer:
    """Fills learned from training rows. A row from an unknown site, or with no site, gets the pooled one."""

    site: str | None
    fills: Mapping[str, Fill]

    @classmethod
    def fit(cls, frame: pd.DataFrame, site: str | None, *, min_rows: int = SMALLEST_GROUP) -> Imputer:
        """A fill that rests on fewer than `min_rows` rows would give those patients away, and is not kept."""
        sites = list(frame[site].cat.categories) if site else []
        codes = frame[site].cat.codes.to_numpy(dtype=np.intp) if site else np.zeros(len(frame), dtype=np.intp)
        return cls(site, {name: _fit_fill(frame[name], codes, sites, min_rows) for name in frame if name != site})

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        sites = frame[self.site].array if self.site in frame else None
        with_gaps = frame.columns[frame.isna().any()]
        if with_gaps.empty:
            return frame.copy(deep=False)
        filled = dict(frame.items()) | {name: _fill(frame[name], self.fills.get(name), sites) for name in with_gaps}
        return pd.DataFrame(filled, copy=False)


def _fit_fill(column: pd.Series, site_codes: Integers, sites: list[str], min_rows: int) -> Fill:
    if is_category(column):
        return _modes(column.cat.codes.to_numpy(), list(column.cat.categories), site_codes, sites, min_rows)
    values = column.to_numpy()
    known = ~np.isnan(values)
    if not known.all():
        values, site_codes = values[known], site_codes[known]
    if (pair := two_values_of(values)) is not None:
        return _modes((values == pair[1]).astype(np.intp), list(pair), site_codes, sites, min_rows)
    return _means(values, site_codes, sites, min_rows)


def _means(values: Floats, site_codes: Integers, sites: list[str], min_rows: int) -> Fill:
    counts = np.bincount(site_codes, minlength=len(sites))
    totals = np.bincount(site_codes, values, minlength=len(sites))
    by_site = {name: float(totals[i] / counts[i]) for i, name in enumerate(sites) if counts[i] >= min_rows}
    return Fill(float(values.mean()) if len(values) >= min_rows else None, by_site)


def _modes(codes: Integers, levels: list[float | str], site_codes: Integers, sites: list[str], min_rows: int) -> Fill:
    if not levels:
        return Fill(None, {})
    cells = (site_codes * len(levels) + codes)[codes >= 0]
    counts = np.bincount(cells, minlength=max(len(sites), 1) * len(levels)).reshape(-1, len(levels))
    common = counts.sum(axis=0) >= min_rows
    counts = counts * common
    by_site = {name: levels[counts[i].argmax()] for i, name in enumerate(sites) if counts[i].sum() >= min_rows}
    return Fill(levels[counts.sum(axis=0).argmax()] if common.any() else None, by_site)


def _fill(column: pd.Series, fill: Fill | None, sites: pd.Categorical | None) -> pd.Series:
    if fill is None or fill.pooled is None:
        return column
    # The last entry serves rows without a site, whose code is -1.
    choices = [fill.by_site.get(name, fill.pooled) for name in ([] if sites is None else sites.categories)]
    choices.append(fill.pooled)
    rows = np.full(len(column), -1) if sites is None else sites.codes
    if not is_category(column):
        values = column.to_numpy()
        return pd.Series(np.where(np.isnan(values), np.array(choices)[rows], values), column.index)
    column = column.cat.set_categories(sorted({*column.cat.categories, *choices}))
    codes = column.cat.codes.to_numpy()
    filled = np.where(codes < 0, column.cat.categories.get_indexer(choices)[rows], codes)
    return pd.Series(pd.Categorical.from_codes(filled, dtype=column.dtype), column.index)

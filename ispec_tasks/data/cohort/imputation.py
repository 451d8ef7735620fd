"""Fill what is still missing with the site's mean or mode, as in the paper's appendix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.data.cohort.encoding import two_values_of
from ispec_tasks.data.frames import is_category
from ispec_tasks.stats import Floats, Integers, Mask, Patients


@dataclass(frozen=True)
class Fill:
    pooled: float | str | None
    by_site: Mapping[str, float | str]

    def choices(self, sites: pd.Categorical | None, n_rows: int) -> tuple[list[Any], Integers]:
        """The fills in use, and which of them each row takes. The last serves the rows without a site."""
        if sites is None:
            return [self.pooled], np.zeros(n_rows, dtype=np.intp)
        return [*(self.by_site.get(name, self.pooled) for name in sites.categories), self.pooled], sites.codes


@dataclass(frozen=True)
class Imputer:
    """Fills learned from training rows. A row from an unknown site, or with no site, gets the pooled one."""

    site: str | None
    fills: Mapping[str, Fill]

    @classmethod
    def fit(
        cls, frame: pd.DataFrame, site: str | None, *, min_rows: int = SMALLEST_GROUP, patients: Patients | None = None
    ) -> Imputer:
        """A fill that rests on a few patients would give them away, and is not kept.

        With `min_rows=1` all are kept, for a table that holds those patients anyway.
        """
        sites = list(frame[site].cat.categories) if site else []
        codes = frame[site].cat.codes.to_numpy(dtype=np.intp) if site else np.zeros(len(frame), dtype=np.intp)
        filler = _Filler(sites, codes, (patients or Patients.of(None, len(frame))) if min_rows > 1 else None)
        return cls(site, {name: filler.fit(frame[name]) for name in frame if name != site})

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        sites = frame[self.site].array if self.site in frame else None
        with_gaps = frame.columns[frame.isna().any()]
        if with_gaps.empty:
            return frame.copy(deep=False)
        filled = dict(frame.items()) | {name: _fill(frame[name], self.fills.get(name), sites) for name in with_gaps}
        return pd.DataFrame(filled, copy=False)


@dataclass(frozen=True, repr=False)
class _Filler:
    sites: list[str]
    site_codes: Integers
    patients: Patients | None  # None where nothing need be withheld

    def fit(self, column: pd.Series) -> Fill:
        if is_category(column):
            return self._modes(column.cat.codes.to_numpy(dtype=np.intp), list(column.cat.categories))
        values = column.to_numpy()
        is_known = ~np.isnan(values)
        if (pair := two_values_of(values[is_known])) is not None:
            return self._modes(np.where(is_known, values == pair[1], -1), list(pair))
        return self._means(values, is_known)

    def _means(self, values: Floats, is_known: Mask) -> Fill:
        if not self._may_tell(np.where(is_known, 0, -1), 1)[0]:
            return Fill(None, {})
        n_sites = max(len(self.sites), 1)
        counts = np.bincount(self.site_codes[is_known], minlength=n_sites)
        totals = np.bincount(self.site_codes[is_known], values[is_known], minlength=n_sites)
        is_told = self.patients.hide_mean_by(values, self.site_codes, n_sites) if self.patients else counts > 0
        by_site = {name: float(totals[i] / counts[i]) for i, name in enumerate(self.sites) if is_told[i]}
        return Fill(float(values[is_known].mean()), by_site)

    def _modes(self, codes: Integers, levels: list[float | str]) -> Fill:
        is_common = self._may_tell(codes, len(levels))
        if not is_common.any():
            return Fill(None, {})
        n_sites = max(len(self.sites), 1)
        cells = np.where(np.append(is_common, False)[codes], self.site_codes * len(levels) + codes, -1)
        counts = np.bincount(cells[cells >= 0], minlength=n_sites * len(levels)).reshape(n_sites, -1)
        is_told = self._may_tell(cells // len(levels), n_sites)
        by_site = {name: levels[counts[i].argmax()] for i, name in enumerate(self.sites) if is_told[i]}
        return Fill(levels[counts.sum(axis=0).argmax()], by_site)

    def _may_tell(self, groups: Integers, n_groups: int) -> Mask:
        if self.patients is None:
            return np.bincount(groups[groups >= 0], minlength=n_groups) > 0
        return self.patients.hide_by(groups, n_groups)


def _fill(column: pd.Series, fill: Fill | None, sites: pd.Categorical | None) -> pd.Series:
    if fill is None or fill.pooled is None:
        return column
    choices, rows = fill.choices(sites, len(column))
    if not is_category(column):
        values = column.to_numpy()
        return pd.Series(np.where(np.isnan(values), np.array(choices)[rows], values), column.index)
    column = column.cat.set_categories(sorted({*column.cat.categories, *choices}))
    codes = column.cat.codes.to_numpy()
    filled = np.where(codes < 0, column.cat.categories.get_indexer(choices)[rows], codes)
    return pd.Series(pd.Categorical.from_codes(filled, dtype=column.dtype), column.index)

"""Imputation and encoding: learned from training rows, and carried by the model.

A missing value gets its site's mean or mode, as in the paper's appendix. Nothing is learned that only a few patients
have, since a model would give it away.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort.encoding import OTHER, EncodedCohort, Variable
from ispec_tasks.data.frames import Values, is_category, values_by_name
from ispec_tasks.stats import Floats, Integers, Mask, Patients


@dataclass(frozen=True)
class Fill:
    """What replaces a column's missing values. A row of an unknown site, or of none, gets the pooled value."""

    pooled: float | str | None
    by_site: Mapping[str, float | str]

    def by_row(self, sites: pd.Categorical | None, variable: Variable) -> Floats:
        """Each row's value, encoded."""
        if self.pooled is None:
            return np.array(variable.fallback)
        names = [] if sites is None else sites.categories
        choices: list[Any] = [*(self.by_site.get(name, self.pooled) for name in names), self.pooled]
        encoded = np.array(variable.positions_of(choices) if variable.levels else choices, dtype=float)
        return encoded if sites is None else encoded[sites.codes]


_NO_FILL = Fill(None, {})


@dataclass(frozen=True)
class Preprocessor:
    """The fitted encoder, which turns tidy columns into an `EncodedCohort`."""

    site: str | None
    variables: Mapping[str, Variable]
    fills: Mapping[str, Fill]

    def transform(self, frame: pd.DataFrame) -> EncodedCohort:
        return self.transform_columns(values_by_name(frame), len(frame))

    def transform_columns(self, columns: Mapping[str, Values], n_rows: int) -> EncodedCohort:
        """On plain arrays, since pandas is slow for a single row. An unseen level counts as missing."""
        sites = columns.get(self.site) if self.site else None
        encoded = {name: variable.encode(columns[name]) for name, variable in self.variables.items() if name in columns}
        gaps = {name: is_missing for name, values in encoded.items() if (is_missing := np.isnan(values)).any()}
        for name, is_missing in gaps.items():
            fills = self.fills.get(name, _NO_FILL).by_row(sites, self.variables[name])
            encoded[name] = np.where(is_missing, fills, encoded[name])
        site = self.site if self.site in encoded else None
        return EncodedCohort(self.variables, encoded, n_rows, site, gaps)

    def restrict(self, names: Iterable[str]) -> Preprocessor:
        kept = set(names)
        variables = {name: variable for name, variable in self.variables.items() if name in kept}
        fills = {name: fill for name, fill in self.fills.items() if name in kept}
        return Preprocessor(self.site, variables, fills)


def preprocess(
    frame: pd.DataFrame, site: str | None, patients: Patients | None = None, *, outcome: str = "", once: bool = False
) -> tuple[Preprocessor, EncodedCohort]:
    """Learn the preprocessing from a tidy frame, and encode that frame. A binary `outcome` is left as it is.

    With `once`, no other rows will follow, so a column with no missing value needs no fill.
    """
    patients, columns = patients or Patients.of(None, len(frame)), values_by_name(frame)
    sites = columns[site] if site else None
    variables, fills, encoded = {}, {}, {}
    for name, values in sorted(columns.items()):
        if name != outcome and not is_category(values):
            values = patients.without_exceptions(values)
        if name != site and (not once or pd.isna(values).any()):
            fills[name] = _learn_fill(values, sites, patients)
            values = _filled(values, fills[name], sites)
        if is_category(values):
            variables[name] = _describe_levels(name, values, None if name == site else patients)
        else:
            variables[name] = _describe_numbers(name, values[~np.isnan(values)])
        encoded[name] = variables[name].encode(values)
        if (is_left := np.isnan(encoded[name])).any():
            encoded[name] = np.where(is_left, variables[name].fallback, encoded[name])
    data = EncodedCohort(variables, encoded, len(frame), site).with_gaps_of(columns)
    return Preprocessor(site, variables, fills), data


def encode_once(frame: pd.DataFrame, site: str | None) -> EncodedCohort:
    """A tidy frame as arrays, for an analysis that no model will follow."""
    return preprocess(frame, site, once=True)[1]


def impute(frame: pd.DataFrame, site: str | None) -> pd.DataFrame:
    """The frame with its missing values filled, however few patients a mean rests on: it holds them anyway."""
    columns = values_by_name(frame)
    sites = columns[site] if site else None
    filled = {name: _filled(values, _learn_fill(values, sites, None), sites) for name, values in columns.items()}
    return pd.DataFrame(filled, index=frame.index)


def _learn_fill(values: Values, sites: pd.Categorical | None, patients: Patients | None) -> Fill:
    names = [] if sites is None else list(sites.categories)
    site_codes = np.zeros(len(values), dtype=np.intp) if sites is None else sites.codes.astype(np.intp)
    if not isinstance(values, np.ndarray):
        return _modes(values.codes.astype(np.intp), list(values.categories), site_codes, names, patients)
    is_known = ~np.isnan(values)
    if pair := _two_values_of(values[is_known]):
        return _modes(np.where(is_known, values == pair[1], -1), pair, site_codes, names, patients)
    if not _may_tell(np.where(is_known, 0, -1), 1, patients)[0]:
        return _NO_FILL
    counts = np.bincount(site_codes[is_known], minlength=len(names))
    totals = np.bincount(site_codes[is_known], values[is_known], minlength=len(names))
    is_told = patients.hide_mean_by(values, site_codes, len(counts)) if patients else counts > 0
    by_site = {name: float(totals[i] / counts[i]) for i, name in enumerate(names) if is_told[i]}
    return Fill(float(values[is_known].mean()), by_site)


def _modes(
    codes: Integers, levels: Sequence[float | str], site_codes: Integers, sites: list[str], patients: Patients | None
) -> Fill:
    is_common = np.append(_may_tell(codes, len(levels), patients), False)[codes]
    if not is_common.any():
        return _NO_FILL
    counts = np.zeros((max(len(sites), 1), len(levels)), dtype=np.intp)
    np.add.at(counts, (site_codes[is_common], codes[is_common]), 1)
    is_told = _may_tell(np.where(is_common, site_codes, -1), len(counts), patients)
    by_site = {name: levels[counts[i].argmax()] for i, name in enumerate(sites) if is_told[i]}
    return Fill(levels[counts.sum(axis=0).argmax()], by_site)


def _may_tell(groups: Integers, n_groups: int, patients: Patients | None) -> Mask:
    """The groups that have enough patients to hide each other, or any row if nobody need be hidden."""
    if patients is None:
        return np.bincount(groups[groups >= 0], minlength=n_groups) > 0
    return patients.hide_by(groups, n_groups)


def _filled(values: Values, fill: Fill, sites: pd.Categorical | None) -> Values:
    if fill.pooled is None or not (is_missing := pd.isna(values)).any():
        return values
    if isinstance(values, np.ndarray):
        return np.where(is_missing, fill.by_row(sites, Variable("")), values)
    codes = fill.by_row(sites, Variable("", tuple(values.categories))).astype(np.intp)
    return pd.Categorical.from_codes(np.where(is_missing, codes, values.codes), dtype=values.dtype)


def _describe_levels(name: str, values: pd.Categorical, patients: Patients | None) -> Variable:
    """Rare levels become one, or join the commonest if they are rare even together."""
    is_common = _may_tell(values.codes.astype(np.intp), len(values.categories), patients)
    levels = tuple(values.categories[is_common])
    if not levels or (patients and patients.hide(np.append(~is_common, False)[values.codes])):
        return Variable(name, (*levels, OTHER), fallback=len(levels))
    counts = np.bincount(values.codes[values.codes >= 0], minlength=len(is_common))
    return Variable(name, levels, fallback=int(counts[is_common].argmax()))


def _describe_numbers(name: str, known: Floats) -> Variable:
    if len(known) == 0:
        return Variable(name)
    if pair := _two_values_of(known):
        return Variable(name, two_values=pair, centre=pair[0], scale=pair[1] - pair[0], fallback=pair[0])
    centre = float(known.mean())
    deviations = known - centre
    spread = float(np.sqrt(np.einsum("i,i", deviations, deviations) / len(known)))
    # Filling a constant with its mean leaves rounding noise, which must not be blown up into a signal.
    is_constant = spread <= 1e-12 * abs(centre)
    scale = max(abs(centre), 1.0) if is_constant else spread
    return Variable(name, centre=centre, scale=scale, fallback=centre)


def _two_values_of(known: Floats) -> tuple[float, float] | None:
    if len(known) == 0 or len(set(known[:32].tolist())) > 2:
        return None
    low, high = float(known.min()), float(known.max())
    return (low, high) if low < high and ((known == low) | (known == high)).all() else None

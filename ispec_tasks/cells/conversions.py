"""Bring a variable's values into one unit and one coding, as the study and the data themselves say."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.cells.labels import as_text, distinct, label_key
from ispec_tasks.cells.quantities import ANALYTES, analyte_of
from ispec_tasks.cells.units import convert, standard_unit
from ispec_tasks.cells.validation import numeric_codes
from ispec_tasks.common.errors import InputError, did_you_mean
from ispec_tasks.common.findings import Harm, Kind
from ispec_tasks.common.limits import ENOUGH_TO_DESCRIBE
from ispec_tasks.sources.problems import Problems
from ispec_tasks.statistics.regression import Floats, Integers, Mask
from ispec_tasks.study.schema import Feature

Value = TypeVar("Value", str, float)

_COMMON_FRACTION = 0.2  # as of a saturation or a haematocrit; a true percentage seldom lies between this and 1
_HOW_TO_CONVERT = " Between mass and moles, name its 'analyte' under 'columns'."


@dataclass(frozen=True)
class Conversion:
    """A feature's settings that change its numbers. A site of None stands for all."""

    unit: str | None = None
    analyte: str | None = None
    recorded_in: tuple[tuple[str | None, str], ...] = ()
    times: tuple[tuple[str | None, float], ...] = ()
    part: int | None = None
    feature: str = ""  # the name of one that joins several variables, which may be mere item numbers
    sources: tuple[str, ...] = ()  # those variables, which must all come into one unit

    @classmethod
    def of(cls, feature: Feature, name: str = "") -> Conversion:
        by_site = _by_site(feature.recorded_in), _by_site(feature.times)
        joined = (name, feature.sources) if len(feature.sources) > 1 else ()
        return cls(feature.unit, feature.analyte, *by_site, feature.part, *joined)


def _by_site(setting: Value | dict[str, Value] | None) -> tuple[tuple[str | None, Value], ...]:
    if isinstance(setting, dict):
        return tuple(setting.items())
    return () if setting is None else ((None, setting),)


def commonest_unit(counts: Mapping[str, int]) -> str | None:
    """Spellings of one unit count together. One that is not known is chosen only where several such are mixed."""
    totals: Counter[str | None] = Counter()
    for spelling, count in counts.items():
        totals[standard_unit(spelling)] += count
    stated = sorted(spelling for spelling in counts if spelling and counts[spelling])
    known = [spelling for spelling in stated if standard_unit(spelling)]
    if not known and len(set(map(label_key, stated))) > 1:
        return max(stated, key=counts.__getitem__)
    return max(known, key=lambda spelling: (totals[standard_unit(spelling)], counts[spelling]), default=None)


class Converter:
    """For one variable. Unless the study names its unit, that is the commonest one that the data state."""

    def __init__(self, name: str, conversion: Conversion, problems: Problems, usual_unit: str | None = None) -> None:
        if conversion.analyte is not None and conversion.analyte not in ANALYTES:
            raise InputError(
                f"'{name}' has an 'analyte' that is not known. {did_you_mean(conversion.analyte, ANALYTES)}"
            )
        self._name, self._conversion, self._problems = name, conversion, problems
        self._analyte = analyte_of(conversion.analyte or name) or analyte_of(conversion.feature)
        self.unit = conversion.unit or usual_unit

    def __call__(
        self, values: Floats, stated: pd.Categorical | None, sites: pd.Categorical | None, missing: Sequence[str] = ()
    ) -> Floats:
        """`stated` is the unit that stands beside each value, if any does. A code for `missing` is not converted."""
        if stated is None and not self._conversion.recorded_in and not self._conversion.times:
            self._doubt_percentages(values)
            return values
        values = values.copy()
        is_stated = np.zeros(len(values), dtype=bool) if stated is None else stated.codes >= 0
        is_number = np.isfinite(values) & ~np.isin(values, list(numeric_codes(missing)))
        if stated is not None:
            counts = {
                unit: int(((stated.codes == code) & is_number).sum()) for code, unit in enumerate(stated.categories)
            }
            self.unit = self.unit or commonest_unit(counts)
            for code, unit in enumerate(stated.categories if self.unit else ()):
                rows = (stated.codes == code) & is_number
                values[rows] = self._from_stated(values[rows], unit)
        for site, unit in self._conversion.recorded_in:
            rows = _at(site, sites, len(values)) & is_number & ~is_stated
            converted = convert(values[rows], unit, self.unit, self._analyte) if self.unit else None
            if converted is None:
                wanted = f"'{self.unit}'" if self.unit else "its 'unit', which the study must state"
                raise InputError(
                    f"'{self._name}' cannot be converted from '{unit}' to {wanted}. Between mass and moles, name its "
                    "'analyte'. For any other unit, give the factor as 'times'."
                )
            values[rows] = converted
        for site, factor in self._conversion.times:
            values[_at(site, sites, len(values)) & is_number] *= factor
        return values

    def _doubt_percentages(self, values: Floats) -> None:
        known = values[np.isfinite(values)] if self.unit and standard_unit(self.unit) == "percent" else np.zeros(0)
        if len(known) >= ENOUGH_TO_DESCRIBE and known.max() <= 1 and np.median(known) > _COMMON_FRACTION:
            self._problems.warn(
                f"'{self._name}' is said to be in %, but no value is above 1. A spreadsheet keeps 93% as 0.93. If "
                "these are fractions, give it 'recorded_in: fraction'.",
                kind=Kind.UNIT, harm=Harm.HIGH, column=self._name,
            )  # fmt: skip

    def _from_stated(self, values: Floats, unit: str) -> Floats:
        name, target, own = self._name, str(self.unit), standard_unit(unit)
        if own == standard_unit(target) and own is not None:
            return values
        converted = convert(values, unit, target, self._analyte)
        if converted is not None:
            message = f"{{count}} values of '{name}' in {unit} were converted to {target}."
            self._problems.warn(message, len(values) * (own is not None), kind=Kind.UNIT, harm=Harm.NONE, column=name)
            return converted
        # What is not a unit may be anything, so it is not repeated. Equivalents often equal moles.
        may_be_equal = (
            own is None
            or standard_unit(target) is None
            or ("meq" in f"{own}{standard_unit(target)}" and "mmol" in f"{own}{standard_unit(target)}")
        )
        told = target if standard_unit(target) or self._conversion.unit else "the other"
        fate = "were kept as they are" if may_be_equal else "were left out"
        self._problems.warn(
            f"'{name}' has two units: {{count}} values are in {unit if own else 'one that is not known'}, cannot be "
            f"converted to {told}, and {fate}.{_HOW_TO_CONVERT if own else ''}",
            len(values), kind=Kind.UNIT, harm=Harm.MEDIUM if may_be_equal else Harm.HIGH, column=name,
        )  # fmt: skip
        return values if may_be_equal else np.full(len(values), np.nan)


def _at(site: str | None, sites: pd.Categorical | None, n_rows: int) -> Mask:
    if site is None or sites is None:
        return np.full(n_rows, site is None)
    matches = [label_key(name) == label_key(site) for name in sites.categories]
    return np.asarray(np.array([*matches, False])[sites.codes])


def rewrite_cells(cells: pa.Array, feature: Feature, sites: pd.Categorical | None) -> pa.Array:
    """The cells after the feature's `part`, `recode` and `recode_at`. Each cell is mapped once, so two can swap."""
    codes, spellings = distinct(as_text(cells))
    if feature.part:
        spellings = [
            parts[feature.part - 1] if len(parts := own.split("/")) == 2 and own[:1].isdigit() else own
            for own in spellings
        ]
    texts = _mapped(codes, spellings, feature.recode)
    for site, recoding in feature.recode_at.items():
        rows = _at(site, sites, len(codes))
        texts[rows] = _mapped(codes[rows], spellings, {**feature.recode, **recoding})
    return pa.array(texts, pa.string())


def _mapped(codes: Integers, spellings: Sequence[str], recoding: Mapping[str, str | None]) -> np.ndarray:
    by_key = {label_key(old): new for old, new in recoding.items()}
    return np.array([*(by_key.get(label_key(own), own) for own in spellings), by_key.get("")], dtype=object)[codes]

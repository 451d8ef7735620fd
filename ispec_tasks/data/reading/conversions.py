"""Bring a variable's values into one unit and one coding, as the study and the data themselves say."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Harm, InputError, Kind, did_you_mean
from ispec_tasks.data.frames import match_labels
from ispec_tasks.data.reading.labels import as_text, distinct, label_key
from ispec_tasks.data.reading.numbers import numeric_codes
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.units import ANALYTES, analyte_of, convert, standard_unit
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import Feature

_COMMON_FRACTION = 0.2  # as of a saturation or a haematocrit; a true percentage seldom lies between this and 1
_SAMPLE_SIZE = 10_000
_FEWEST_TO_COMPARE = 10
_LEAST_FACTOR = 1.5  # two units of one quantity differ by more
_HARMFUL_SHARE = 0.05  # fewer lost values are like any other missing ones
_HOW_TO_NAME = "Spell that unit out in the export, such as mg/dL."
_HOW_TO_CONVERT = "Between mass and moles, name its 'analyte' under 'columns'."

T = TypeVar("T")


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


def _by_site(setting: object) -> tuple[tuple[str | None, Any], ...]:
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
        self._sample: Floats = np.zeros(0)  # of the values that are surely in that unit

    def __call__(
        self, values: Floats, stated: pd.Categorical | None, sites: pd.Categorical | None, missing: Sequence[str] = ()
    ) -> Floats:
        """`stated` is the unit that stands beside each value, if any does. A code for `missing` is not converted."""
        if stated is None and not self._conversion.recorded_in and not self._conversion.times:
            self._doubt_percentages(values)
            return values
        values = values.copy()
        is_stated = np.zeros(len(values), dtype=bool) if stated is None else stated.codes >= 0
        is_number = np.isfinite(values) & ~np.isin(values, numeric_codes(missing))
        if stated is not None:
            counts = stated[is_number].value_counts().to_dict()
            self.unit = self.unit or commonest_unit(counts)
            if self.unit:
                self._from_stated(values, stated, is_number)
        for unit, is_there in _with_rows(dict(self._conversion.recorded_in), sites, len(values)):
            rows = is_there & is_number & ~is_stated
            converted = convert(values[rows], unit, self.unit, self._analyte) if self.unit else None
            if converted is None:
                wanted = f"'{self.unit}'" if self.unit else "its 'unit', which the study must state"
                raise InputError(
                    f"'{self._name}' cannot be converted from '{unit}' to {wanted}. Between mass and moles, name its "
                    "'analyte'. For any other unit, give the factor as 'times'."
                )
            values[rows] = converted
        for factor, is_there in _with_rows(dict(self._conversion.times), sites, len(values)):
            values[is_there & is_number] *= factor
        return values

    def _doubt_percentages(self, values: Floats) -> None:
        if not self.unit or standard_unit(self.unit) != "percent":
            return
        known = values[np.isfinite(values)]
        if len(known) >= ENOUGH_TO_DESCRIBE and known.max() <= 1 and np.median(known) > _COMMON_FRACTION:
            message = (
                f"'{self._name}' is said to be in %, but no value is above 1. A spreadsheet keeps 93% as 0.93. If "
                "these are fractions, give it 'recorded_in: fraction'."
            )
            self._problems.warn(message, kind=Kind.UNIT, harm=Harm.HIGH, column=self._name)

    def _from_stated(self, values: Floats, stated: pd.Categorical, is_number: Mask) -> None:
        """In place. The units that are known go first, since they show the scale of the rest."""
        target, doubtful = str(self.unit), {}
        for code, unit in enumerate(stated.categories):
            rows = (stated.codes == code) & is_number
            is_known = standard_unit(unit) is not None
            is_the_target = is_known and standard_unit(unit) == standard_unit(target)
            converted = values[rows] if is_the_target else convert(values[rows], unit, target, self._analyte)
            if converted is None:
                doubtful[unit] = rows
                continue
            values[rows] = converted
            self._sample = np.concatenate([self._sample, converted[:_SAMPLE_SIZE]])[-_SAMPLE_SIZE:]
            if is_known and not is_the_target:
                message = f"'{self._name}' was converted from {unit} to {target} for {{count:value}}."
                self._problems.warn(message, len(converted), kind=Kind.UNIT, harm=Harm.NONE, column=self._name)
        for unit, rows in doubtful.items():
            if rows.any() and not self._keeps(values[rows], unit, share=rows.sum() / is_number.sum()):
                values[rows] = np.nan

    def _keeps(self, values: Floats, unit: str, *, share: float) -> bool:
        """Whether values that cannot be converted seem to be in the right unit already. It says which."""
        given, wanted = standard_unit(unit), standard_unit(str(self.unit))
        # Equivalents often equal moles.
        both = f"{given} {wanted}"
        may_be_equal = given is None or wanted is None or ("meq" in both and "mmol" in both)
        is_kept = may_be_equal and _are_on_the_scale(values, self._sample)
        # What is not a unit may be anything, so it is not repeated.
        told = self.unit if wanted or self._conversion.unit else "the other"
        fate = "The numbers were read as missing."
        if is_kept:
            fate = "No other scale showed, so the numbers were kept."
        message = (
            f"'{self._name}' has two units: {{count:value}} in {unit if given else 'one that is not known'} could not "
            f"be converted to {told}. {fate} {_HOW_TO_CONVERT if given else _HOW_TO_NAME}"
        )
        harm = Harm.MEDIUM if is_kept or share < _HARMFUL_SHARE else Harm.HIGH
        self._problems.warn(message, len(values), kind=Kind.UNIT, harm=harm, column=self._name)
        return is_kept


def _are_on_the_scale(values: Floats, others: Floats) -> bool:
    """True too if there are too few others to tell."""
    if len(others) < _FEWEST_TO_COMPARE:
        return True
    tail = 0.1 if len(values) >= _FEWEST_TO_COMPARE else 0  # a few may all be extreme
    low, middle, high = np.quantile(others, [tail, 0.5, 1 - tail])
    return bool(min(low, middle / _LEAST_FACTOR) <= np.median(values) <= max(high, middle * _LEAST_FACTOR))


def _with_rows(by_site: Mapping[Any, T], sites: pd.Categorical | None, n_rows: int) -> Iterator[tuple[T, Mask]]:
    """Each site's setting, and the rows that it is for."""
    named = None if sites is None or by_site.keys() <= {None} else match_labels(pd.Series(sites), by_site).array
    for site, setting in by_site.items():
        if site is None or named is None:
            yield setting, np.full(n_rows, site is None)
            continue
        matches = [label_key(name) == label_key(site) for name in named.categories]
        yield setting, np.array([*matches, False])[named.codes]


def rewrite_cells(cells: pa.Array, feature: Feature, sites: pd.Categorical | None) -> pa.Array:
    """The cells after the feature's `part`, `recode` and `recode_at`. Each cell is mapped once, so two can swap."""
    codes, spellings = distinct(as_text(cells))
    if feature.part:
        pairs = [re.fullmatch(r"(\d[^/]*)/([^/]*)", cell) for cell in spellings]
        spellings = [pair[feature.part] if pair else cell for pair, cell in zip(pairs, spellings, strict=True)]
    texts = _mapped(codes, spellings, feature.recode)
    for recoding, rows in _with_rows(feature.recode_at, sites, len(codes)):
        texts[rows] = _mapped(codes[rows], spellings, {**feature.recode, **recoding})
    return pa.array(texts, pa.string())


def _mapped(codes: Integers, spellings: Sequence[str], recoding: Mapping[str, str | None]) -> np.ndarray:
    by_key = {label_key(old): new for old, new in recoding.items()}
    texts = [by_key.get(label_key(cell), cell) for cell in spellings]
    return np.array([*texts, by_key.get("")], dtype=object)[codes]

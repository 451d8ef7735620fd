"""The variables of all event files together, and their results as clean readings."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Harm, Kind, did_you_mean, listed
from ispec_tasks.data.frames import category_of
from ispec_tasks.data.loading.event_file import EventFile, Results
from ispec_tasks.data.loading.stays import Purpose, Stays
from ispec_tasks.data.loading.summaries import Readings
from ispec_tasks.data.reading import (
    Column,
    Conversion,
    Converter,
    Limits,
    MissingSpellings,
    Parsed,
    Problems,
    check_numbers,
    commonest_unit,
    distinct,
    label_key,
    parse_labels,
    rewrite_cells,
    split_units,
    tidy_label,
)
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import Feature

_CHECK_THE_NAME = "Check the name, and the export."
_JOINERS = re.compile(r"(?<!\d)[\s._-]|[\s._-](?!\d)")  # between digits they belong to a code, as in 250.1


class Channel(NamedTuple):
    """A variable, and how it is cleaned. Features that differ only in their summary share it."""

    variable: str
    limits: Limits
    accepts_text: bool = False  # a count needs no number
    conversion: Conversion = Conversion()


class Cleaned(NamedTuple):
    readings: Readings  # in order
    implausible: Integers  # the stay of each reading that was dropped for that reason
    unit: str | None
    n_repeats: int


class Variables:
    """It reads the files once, and holds the results of the `wanted` variables, or of all."""

    def __init__(
        self, files: Sequence[EventFile], wanted: Collection[str] | None, stays: Stays, problems: Problems
    ) -> None:
        self._stays, self._problems = stays, problems
        keys = None if wanted is None else set(map(label_key, wanted))
        held = [pair for file in files for pair in file.read(keys).items()]
        codes = {tidy_label(name) for file in files if file.section.layout == "meds" for name in file.variables}
        self._clashing = {key for key, count in Counter(map(label_key, codes)).items() if count > 1}
        self._in_files = {self.key(name): name for file in files for name in sorted(file.variables)}

        self.results: dict[str, list[Results]] = defaultdict(list)
        self.names: dict[str, str] = {}  # only the spellings in the windows count
        self._units: dict[str, Counter[str]] = defaultdict(Counter)
        for name, results in held:
            key = self.key(name)
            self.results[key].append(results)
            self.names[key] = min(name, self.names.get(key, name))
            for found in () if results.units is None else results.units.drop_null().value_counts().to_pylist():
                self._units[key][found["values"]] += found["counts"]
        self._cleaned: dict[Channel, Cleaned] = {}
        self._in_windows: set[str] = set()
        self._spellings = MissingSpellings("reading")

    def key(self, name: str) -> str:
        """Equal for spellings of one variable. In MEDS, two codes that differ only in case are two variables."""
        key = label_key(name)
        return tidy_label(name) if key in self._clashing else key

    def labels(self, variables: Iterable[str], missing: Collection[str]) -> tuple[Readings, pd.Index]:
        """Text results in order, as positions among the labels, and those labels."""
        parts = {name: self.results[self.key(name)] for name in variables}
        self._in_windows |= {name for name in parts if any((part.hours >= 0).any() for part in parts[name])}
        every = [part for results in parts.values() for part in results]
        texts = pa.chunked_array([part.texts.text() for part in every], pa.string()).combine_chunks()
        labels = parse_labels(texts, missing).array
        codes = np.split(labels.codes.astype(float), np.cumsum([len(part.stays) for part in every]))
        readings = [self._readings(part, found, found >= 0) for part, found in zip(every, codes, strict=False)]
        return Readings.concatenate(readings).in_order(), labels.categories

    def _readings(self, results: Results, values: Floats, is_usable: Mask) -> Readings:
        readings = Readings(results.stays, results.hours, values).where(is_usable)
        max_age_hours = self._stays.study.cohort.locf_max_age_hours
        return results.spans.carry_forward(readings, max_age_hours) if results.spans else readings

    def numbers(self, channel: Channel) -> Cleaned:
        if channel not in self._cleaned:
            name = channel.variable
            usual_unit = self._usual_unit(channel.conversion.sources or [name])
            converter = Converter(name, channel.conversion, self._problems, usual_unit)
            parts = [self._clean(results, channel, converter) for results in self.results[self.key(name)]]
            readings = Readings.concatenate([readings for readings, _ in parts])
            implausible = np.concatenate([np.zeros(0, np.int32), *(stays for _, stays in parts)])
            ordered = readings.in_order()
            self._cleaned[channel] = Cleaned(ordered, implausible, converter.unit, len(readings) - len(ordered))
            if (ordered.hours >= 0).any():
                self._in_windows.add(name)
        return self._cleaned[channel]

    def clean_and_release(self, channels: Iterable[Channel]) -> None:
        """Clean these variable by variable, and let go of each one's cells, so that not all are held twice."""
        by_key = defaultdict(list)
        for channel in channels:
            by_key[self.key(channel.variable)].append(channel)
        for key, of_one_variable in by_key.items():
            for channel in of_one_variable:
                self.numbers(channel)
            self.results.pop(key, None)

    def _usual_unit(self, variables: Iterable[str]) -> str | None:
        """That of the first to have one. Failing that, units that we do not know may still differ between them."""
        counts = [self._units[self.key(name)] for name in variables]
        return next(filter(None, map(commonest_unit, [*counts, sum(counts, Counter())])), None)

    def _clean(self, results: Results, channel: Channel, converter: Converter) -> tuple[Readings, Integers]:
        """The readings, and the stays of those that were implausible."""
        name = channel.variable
        problems = self._problems
        missing = channel.limits.missing
        column, parsed, units = self._parse(results, channel)
        message = f"Bounds such as '<0.1' were read as the bound, in {{count:reading}} of '{name}'."
        problems.warn(message, parsed.n_bounds, kind=Kind.TEXT, column=name)
        if results.is_meds:  # there, text is a result of its own and no fault
            parsed = Parsed.of(parsed.values)
        is_by_site = channel.conversion.recorded_in or channel.conversion.times
        sites = self._stays.sites[results.stays] if is_by_site and self._stays.sites is not None else None
        parsed = parsed.with_values(converter(parsed.values, units, sites, missing))

        only_counts = np.isnan(parsed.values) if results.is_meds else parsed.is_unreadable & channel.accepts_text
        parsed = parsed.forgiving() if channel.accepts_text else parsed
        tolerant = self._stays.study.data.unreadable == "missing"
        checked = check_numbers(column, parsed, problems, channel.limits, tolerant=tolerant)
        message = f"Values that are not numbers were read as missing, in {{count:reading}} of '{name}'."
        problems.warn(message, checked.n_tolerated, kind=Kind.UNREADABLE, column=name)
        readings = self._readings(results, checked.values, only_counts | ~np.isnan(checked.values))
        return readings, results.stays[checked.implausible]

    def _parse(self, results: Results, channel: Channel) -> tuple[Column, Parsed, pd.Categorical | None]:
        """The cells, their numbers, and the units that stand in a column of their own or after the numbers."""
        column, missing = results.values, channel.limits.missing
        if results.texts is not column and results.texts.cells.null_count < len(column):
            column = column.with_cells(pc.coalesce(column.text(), results.texts.text()))
        if part := channel.conversion.part:
            column = column.with_cells(rewrite_cells(column.text(), Feature.model_validate({"part": part}), None))
        parsed, units = column.numbers(missing), None
        self._spellings.count(channel.variable, column.cells, np.isnan(parsed.values), missing)
        if parsed.is_unreadable.any():
            bare, units = split_units(column.text())
            parsed = parsed if units is None else column.with_cells(bare).numbers(missing)
        if results.units is not None:
            units = category_of(*distinct(results.units))
        return column, parsed, units

    def report(self, used: Iterable[str]) -> None:
        """Say what only all the files together can show of the variables that were used."""
        problems, purpose = self._problems, self._stays.purpose
        problems.note(*self._spellings.findings())
        # Signs such as % and # tell real variables apart, so only stops, dashes and spaces are overlooked.
        spellings = defaultdict(list)
        for key, name in self._in_files.items():
            spellings[_JOINERS.sub("", key)].append(name)
        if not self._in_files and purpose is not Purpose.TRAIN:
            problems.warn("There are no events at all, so every summary of them is missing.", kind=Kind.EMPTY)
            return
        for name in dict.fromkeys(used):
            if self.key(name) not in self._in_files:
                # Only a close match is shown: a wrongly mapped column could put identifiers among the names.
                remedy = did_you_mean(name, self._in_files.values(), otherwise=_CHECK_THE_NAME)
                absence = f"The events have no variable '{name}'. {remedy}"
                if purpose is Purpose.TRAIN and self._stays.study.has_all_sites:
                    problems.add(absence)
                # A few new patients may well lack a test.
                if remedy != _CHECK_THE_NAME or self._stays.patients.n_patients >= ENOUGH_TO_DESCRIBE:
                    problems.warn(absence, kind=Kind.EMPTY, column=name)
            elif name not in self._in_windows and purpose is not Purpose.SCORE:
                message = f"No reading of '{name}' lies in any stay's window. Check the events' times, and their unit."
                problems.warn(message, kind=Kind.TIME, harm=Harm.HIGH, column=name)
            if len(alike := sorted(spellings[_JOINERS.sub("", self.key(name))])) > 1:
                message = (
                    f"The event variables {listed(alike)} differ only in punctuation, and were kept apart. If they "
                    "are one, spell them alike in the export."
                )
                problems.warn(message, kind=Kind.CODING, column=alike[0])

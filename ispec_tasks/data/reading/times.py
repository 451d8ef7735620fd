"""Cells as times, in seconds since 1970. A missing cell becomes NaN, and an unreadable one infinity."""

from __future__ import annotations

import calendar
import datetime
import math
import re
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import listed
from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.labels import MISSING_VALUES, as_text, distinct
from ispec_tasks.data.reading.numbers import AMBIGUOUS, UNREADABLE
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Source
from ispec_tasks.stats import Floats, Integers, Mask

DAY = 86400.0  # seconds
_FEWEST_MIDNIGHTS = 5  # fewer may be chance

_SPLIT = r"(?s)^\s*(?P<day>.*?)(?:(?:[,\s]+|[T:_])(?P<clock>\d{1,2}:\d{2}.*?))?\s*$"
# Clock times without colons, as HL7 and Oracle write them, and their usual spelling.
_RESPELLINGS = (
    (r"^\s*(\d{8})[T ]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^\s*(\d{8})[T ]?(\d\d)(\d\d)", r"\1 \2:\3"),
    (r"^\s*(\d+[-/.]\w+[-/.]\d+)[ -](\d\d?)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (r"^\s*(\d+[-/.]\w+[-/.]\d+)[ -](\d\d?)\.(\d\d)", r"\1 \2:\3"),
)
_ISO_DAY = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
_NUMERIC_DAY = re.compile(r"(\d{1,4})[-/.]\s?(\d{1,2})[-/.]\s?(\d{1,4})\.?|(\d{4})(\d{2})(\d{2})")
_CLOCK = re.compile(
    r"(\d{1,2}):(\d{2})(?::(\d{2}(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?\s*"
    r"(?P<zone>(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d{2}):?(?P<minutes>\d{2})?|(?P<name>z|[a-z]{3,5}))?"
)
_NO_ZONE, _OFFSET = "", "offset"
_NUMBER = r"^\s*\d{5,}([.,]\d+)?\s*$|^\d\.\d+e\+\d+$"
_EARLIEST = 7305 * DAY  # 1990. Before it, a spreadsheet's days could be SAS's or R's
# Ways to count time: the count at the start of 1970, the seconds in one step, the last year and the zone.
_COUNTS = (
    (25569.0, DAY, 2050, _NO_ZONE),  # spreadsheets
    (2440587.5, DAY, 2250, _OFFSET),  # Julian days, as in SQLite
    *((0.0, step, 2250, _OFFSET) for step in (1, 1e-3, 1e-6, 1e-9)),  # Unix
)
_DAY_AND_HOUR = (1.99e9, 2.1e9)  # 2024013112 is more likely that than a second of 2034
# Hours ahead of UTC. Abbreviations in one group go together, and some mean another zone in other countries.
_ZONES: dict[str, dict[str, float]] = {
    _OFFSET: {
        "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3,
        "est": -5, "edt": -4, "mst": -7, "mdt": -6, "akst": -9, "akdt": -8, "hst": -10, "jst": 9, "kst": 9, "hkt": 8,
        "sgt": 8, "sast": 2, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
        "bst": 1,
    },
    "CST": {"cst": -6, "cdt": -5},
    "PST": {"pst": -8, "pdt": -7},
    "AST": {"ast": -4, "adt": -3},
    "IST": {"ist": 5.5},
}  # fmt: skip
_ZONE_OF = {name: (group, hours) for group, names in _ZONES.items() for name, hours in names.items()}
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip


@dataclass
class Zones:
    """What the times that were parsed have said of their zones."""

    kinds: set[str] = field(default_factory=set)  # the ways in which they state one, or do not
    offsets: set[float] = field(default_factory=set)  # from UTC, in seconds


def are_midnight(seconds: Floats, offsets: Collection[float] = ()) -> Mask:
    """By the clock that they were written in."""
    return np.isin((-seconds).round() % DAY, [offset % DAY for offset in offsets] or [0])


def are_dates_only(seconds: Floats, offsets: Collection[float] = ()) -> bool:
    """Whether there are times, and all are midnight."""
    known = seconds[np.isfinite(seconds)]
    return len(known) > 0 and bool(are_midnight(known, offsets).all())


def lack_a_clock(seconds: Floats, groupings: Sequence[Integers], offsets: Collection[float]) -> Mask:
    """The midnights that stand for a date alone: those of any group in which no other hour is nearly as common."""
    is_midnight = are_midnight(seconds, offsets)
    if not is_midnight.any() or are_dates_only(seconds, offsets):
        return is_midnight
    is_on_the_hour = ~is_midnight & (seconds % 1800 == 0)
    hours = (seconds[is_on_the_hour] % DAY // 3600).astype(np.intp)
    is_undated = np.zeros(len(seconds), dtype=bool)
    for grouping in groupings:
        groups, names = pd.factorize(grouping)
        by_hour = np.bincount(24 * groups[is_on_the_hour] + hours, minlength=24 * len(names)).reshape(-1, 24)
        usual = by_hour.max(axis=1) * max(len(offsets), 1)
        is_undated |= (np.bincount(groups, is_midnight) >= 2 * usual + _FEWEST_MIDNIGHTS)[groups]
    return is_undated & is_midnight


def counted_times(numbers: Floats, zones: Zones) -> Floats:
    """Numbers that count from a well-known day, as times. The ranges do not overlap, and any other number is NaN."""
    seconds = np.full(len(numbers), np.nan)
    is_unclear = (numbers >= max(_DAY_AND_HOUR[0], time.time())) & (numbers < _DAY_AND_HOUR[1])
    for origin, step, last_year, zone in _COUNTS:
        counted = (numbers - origin) * step
        fits = (counted >= _EARLIEST) & (counted < _day_start(str(last_year), 12, 31)) & ~is_unclear
        if fits.any():
            seconds[fits] = counted[fits].round() if step == DAY else counted[fits]
            zones.kinds.add(zone)
            zones.offsets.add(0)
    return seconds


def are_dates(numbers: Floats) -> bool:
    """Whether a column of numbers holds dates, such as 20240131 or a spreadsheet's 45322, and no durations."""
    known = numbers[np.isfinite(numbers)]
    is_spelt_out = (known >= 1900_01_01) & (known <= 9999_12_31) & (known % 100 <= 31) & (known // 100 % 100 <= 12)
    is_date = is_spelt_out | ~np.isnan(counted_times(known, Zones()))
    return len(known) > 0 and bool(is_date.mean() > 0.9)


def describe_zone_conflict(zones: Collection[str]) -> str | None:
    """Only differences between times matter, so an ambiguous abbreviation is harmless while every time has it."""
    if len(zones) < 2:
        return None
    if _NO_ZONE in zones:
        return "state a time zone and some do not"
    ambiguous = sorted(set(zones) - {_OFFSET})[0]
    return f"have the zone abbreviation {ambiguous}, which means other zones in other countries, and some another zone"


class TimeParser:
    """Parses one file's time columns."""

    def __init__(
        self,
        source: Source,
        columns: Sequence[str],
        missing: Collection[str] = (),
        problems: Problems | None = None,
        zones: Zones | None = None,
    ) -> None:
        self._problems = problems or Problems()
        self._source = source
        self._columns = columns
        self.zones = zones or Zones()
        stated = _split(pa.array(list(missing), pa.string()))[0][1]
        self._missing_words = MISSING_VALUES | {"0000-00-00", *map(fold, stated)}
        placeholders = filter(None, map(_ISO_DAY.fullmatch, stated))
        self._missing_days = [_day_start(day[1], int(day[2]), int(day[3])) for day in placeholders]

    def parse(self, array: pa.Array) -> Floats:
        seconds = self._parse(array)
        for start in self._missing_days:
            seconds = np.where((seconds >= start) & (seconds < start + DAY), np.nan, seconds)
        return seconds

    def _parse(self, array: pa.Array) -> Floats:
        if not pa.types.is_timestamp(array.type):
            text = as_text(array)
            try:
                array = text.cast(pa.timestamp("us"))
            except pa.ArrowInvalid:
                return self._parse_numbers_and_text(text)
        if array.null_count < len(array):
            self.zones.kinds.add(_NO_ZONE if array.type.tz is None else _OFFSET)
            self.zones.offsets |= _offsets_of(array)
        microseconds = array.cast(pa.timestamp("us", array.type.tz), safe=False).cast(pa.int64())
        seconds: Floats = microseconds.to_numpy(zero_copy_only=False) / 1e6
        return seconds

    def _parse_numbers_and_text(self, text: pa.Array) -> Floats:
        is_number = pc.match_substring_regex(text, _NUMBER)
        if not is_number.true_count:
            return self._parse_any_spelling(text)
        numbers = pc.replace_substring(pc.utf8_trim_whitespace(pc.if_else(is_number, text, None)), ",", ".")
        counted = counted_times(numbers.cast(pa.float64()).to_numpy(zero_copy_only=False), self.zones)
        spelt = self._parse_any_spelling(pc.if_else(pa.array(np.isnan(counted)), text, None))
        return np.where(np.isnan(counted), spelt, counted)

    def _parse_any_spelling(self, text: pa.Array) -> Floats:
        (day_codes, days), (clock_codes, clocks) = _split(text)
        day_starts = np.array([*map(self._parse_day, days), math.nan])[day_codes]
        offsets = np.array([*map(self._parse_clock, clocks), 0.0])[clock_codes]
        if np.isfinite(day_starts).any() and not any(clocks):
            self.zones.kinds.add(_NO_ZONE)
            self.zones.offsets.add(0)
        return np.where(np.isinf(offsets), UNREADABLE, day_starts + np.nan_to_num(offsets, posinf=0))

    def _parse_day(self, text: str) -> float:
        if fold(text) in self._missing_words:
            return math.nan
        if numeric := _NUMERIC_DAY.fullmatch(text):
            first, second, third = (part for part in numeric.groups() if part)
            if len(first) == 4 or self._is_year_first(third):
                return _day_start(first, int(second), int(third))
            if self._order in ("year_first", "perhaps_year_first"):
                return AMBIGUOUS
            order = "day_first" if int(first) == int(second) else self._order
            if order is None:
                return AMBIGUOUS
            day, month = (first, second) if order == "day_first" else (second, first)
            start = _day_start(third, int(month), int(day))
            if start == UNREADABLE and (swapped := _day_start(third, int(day), int(month))) != UNREADABLE:
                self._report_other_order()
                return swapped
            return start
        words = [word for word in re.findall(r"[a-z]+", fold(text)) if len(word) >= 3]
        months = [number for word in words for number, name in enumerate(_MONTHS, start=1) if name.startswith(word)]
        numbers = re.findall(r"\d+", text)
        if len(months) != 1 or len(numbers) != 2:
            return UNREADABLE
        day, year = numbers[::-1] if len(numbers[0]) == 4 or self._is_year_first(numbers[1]) else numbers
        return _day_start(year, months[0], int(day))

    def _report_other_order(self) -> None:
        name, stated = self._source.name, self._source.form.dates
        if stated:
            self._problems.add(f"'dates' is {stated}, but some dates in {name} can only be the other way round.")
        self._problems.add(
            f"{name} mixes day-first and month-first dates in {listed(self._columns)}. A date such as 03/04 could then "
            "be either, so mending only the impossible ones is not enough. Export all as year-month-day, or give each "
            "site a file of its own."
        )

    def _is_year_first(self, last: str) -> bool:
        return len(last) <= 2 and self._source.form.dates == "year_first"

    @cached_property
    def _order(self) -> str | None:
        """One date such as 25/03 anywhere in the file settles all its dates. A year in front is only suspected."""
        if self._source.form.dates is not None:
            return self._source.form.dates
        for batch in self._source.batches(self._columns):
            days = [day for array in batch.arrays.values() for day in _split(as_text(array))[0][1]]
            if order := "perhaps_year_first" if _suggests_year_first(days) else _proven_order(days):
                return order
        return None

    def _parse_clock(self, text: str) -> float:
        if not text:
            return 0.0
        clock = _CLOCK.fullmatch(fold(text))
        if clock is None:
            return UNREADABLE
        hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
        if hour > (12 if clock["half"] else 24) or minute > 59 or second >= 61:
            return UNREADABLE
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"] == "p")
        if clock["name"] and clock["name"] not in _ZONE_OF:
            self._problems.add(
                f"Times in {self._source.name} end in a zone abbreviation that is not known. Write an offset such as "
                "+05:30 in its place, or no zone in any file."
            )
            return 0.0
        group, hours = _ZONE_OF.get(clock["name"], (_OFFSET if clock["zone"] else _NO_ZONE, 0))
        zone = 3600 * int(clock["hours"] or 0) + 60 * int(clock["minutes"] or 0)
        offset = 3600 * hours + (-zone if clock["sign"] == "-" else zone)
        self.zones.kinds.add(group)
        self.zones.offsets.add(offset)
        return 3600 * hour + 60 * minute + second - offset


def _offsets_of(times: pa.Array) -> set[float]:
    if times.type.tz is None:
        return {0}
    ahead = pc.subtract(pc.local_timestamp(times), times.cast(pa.timestamp(times.type.unit)))
    return {own.total_seconds() for own in ahead.drop_null().unique().to_pylist()}


def _split(text: pa.Array) -> list[tuple[Integers, list[str]]]:
    """The distinct days and the distinct clock times, of which there are few."""
    parts = pc.extract_regex(text, _SPLIT)
    days = pc.struct_field(parts, "day").unique()
    for pattern, spelling in _RESPELLINGS:
        if pc.any(pc.match_substring_regex(days, pattern)).as_py():
            return _split(pc.replace_substring_regex(text, pattern, spelling))
    return [distinct(pc.struct_field(parts, name)) for name in ("day", "clock")]


def _suggests_year_first(days: Iterable[str]) -> bool:
    """Whether dates such as 24-03-05 all fit year, month, day, and vary more at the end than at the start."""
    short = [match for match in map(_NUMERIC_DAY.fullmatch, days) if match and match[1] and len(match[1]) <= 2]
    if not short or any(len(m[3]) > 2 or _day_start(m[1], int(m[2]), int(m[3])) == UNREADABLE for m in short):
        return False
    return bool(np.ptp([int(match[1]) for match in short]) < np.ptp([int(match[3]) for match in short]))


def _proven_order(days: Iterable[str]) -> str | None:
    for match in filter(None, map(_NUMERIC_DAY.fullmatch, days)):
        if match[1] and len(match[1]) <= 2 and (int(match[1]) > 12) != (int(match[2]) > 12):
            return "day_first" if int(match[1]) > 12 else "month_first"
    return None


def _day_start(year: str, month: int, day: int) -> float:
    if len(year) not in (2, 4):
        return UNREADABLE
    full_year = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return calendar.timegm(datetime.date(full_year, month, day).timetuple())
    except ValueError:
        return UNREADABLE

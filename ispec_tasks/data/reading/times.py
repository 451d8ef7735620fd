"""Cells as times, in seconds since 1970.

A cell is split into its day and its clock, of which there are few distinct ones. pandas' parser is not used for
either, since it swaps day and month in silence wherever the stated order fails.
"""

import calendar
import contextlib
import datetime
import math
import re
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.labels import MISSING_VALUES, as_text, distinct, matching
from ispec_tasks.data.reading.numbers import Mark, Parsed
from ispec_tasks.stats import Floats, Integers, Mask

DAY = 86400.0
SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": DAY, "months": 2629800.0, "years": 31557600.0}
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905

_DAY_AND_CLOCK = r"(?s)^\s*(?P<day>.*?)(?:(?:[,\s]+|[T:_])(?P<clock>\d{1,2}:\d{2}.*?))?\s*$"
# Clock times without colons, as HL7 and Oracle write them, and their usual spelling.
_RESPELLINGS = (
    (r"^\s*(\d{8})[T ]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^\s*(\d{8})[T ]?(\d\d)(\d\d)", r"\1 \2:\3"),
    (r"^\s*(\d+[-/.]\w+[-/.]\d+)[ -](\d\d?)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (r"^\s*(\d+[-/.]\w+[-/.]\d+)[ -](\d\d?)\.(\d\d)", r"\1 \2:\3"),
)
_NUMERIC_DAY = re.compile(r"(\d{1,4})[-/.]\s?(\d{1,2})[-/.]\s?(\d{1,4})\.?|(\d{4})(\d{2})(\d{2})")
_CLOCK = re.compile(
    r"(\d{1,2}):(\d{2})(?::(\d{2}(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?\s*"
    r"(?P<zone>(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d{2}):?(?P<minutes>\d{2})?|(?P<name>z|[a-z]{3,5}))?"
)
_NO_ZONE, _OFFSET = "", "offset"
# Hours ahead of UTC. Abbreviations in one group go together, and some mean another zone in other countries.
_ZONES = {
    _OFFSET: "z 0 utc 0 gmt 0 wet 0 west 1 bst 1 cet 1 cest 2 mez 1 mesz 2 eet 2 eest 3 sast 2 "
    "est -5 edt -4 mst -7 mdt -6 akst -9 akdt -8 hst -10 jst 9 kst 9 hkt 8 sgt 8 "
    "awst 8 acst 9.5 acdt 10.5 aest 10 aedt 11 nzst 12 nzdt 13",
    "CST": "cst -6 cdt -5",
    "PST": "pst -8 pdt -7",
    "AST": "ast -4 adt -3",
    "IST": "ist 5.5",
}
_ZONE_OF = {
    name: (group, float(hours)) for group, zones in _ZONES.items() for name, hours in re.findall(r"(\w+) (\S+)", zones)
}
_COUNT = r"^\s*\d{5,}([.,]\d+)?\s*$|^\d\.\d+e\+\d+$"
_EARLIEST = 7305 * DAY  # 1990. Before it, a spreadsheet's days could be SAS's or R's
# Ways to count time: the count at the start of 1970, the seconds in one step, the last year and the zone.
_COUNTS = (
    (25569.0, DAY, 2050, _NO_ZONE),  # spreadsheets
    (2440587.5, DAY, 2250, _OFFSET),  # Julian days, as in SQLite
    *((0.0, step, 2250, _OFFSET) for step in (1, 1e-3, 1e-6, 1e-9)),  # Unix
)
_DAY_AND_HOUR = (1.99e9, 2.1e9)  # 2024013112 is more likely that than a second of 2034
_FEWEST_MIDNIGHTS = 5  # fewer may be chance
# The first and last days of spreadsheets, SAS, Unix and databases, which exports write where there is no date.
_PLACEHOLDERS = np.array(
    [
        "0001-01-01", "1753-01-01", "1800-01-01", "1840-12-31", "1899-12-29", "1899-12-30", "1899-12-31", "1900-01-01",
        "1901-01-01", "1904-01-01", "1960-01-01", "1969-12-31", "1970-01-01", "2099-12-31", "2100-01-01", "2999-12-31",
        "3000-01-01", "4712-12-31", "9999-01-01", "9999-09-09", "9999-12-31",
    ],
    dtype="datetime64[D]",
).astype(float)  # fmt: skip
_LAST_DAY = _PLACEHOLDERS[-1] * DAY


@dataclass
class Zones:
    """What the times that were parsed have said of their zones."""

    kinds: set[str] = field(default_factory=set)  # the ways in which they state one, or do not
    offsets: set[float] = field(default_factory=set)  # from UTC, in seconds

    def add(self, kind: str, *offsets: float) -> None:
        self.kinds.add(kind)
        self.offsets.update(offsets)

    @property
    def are_stated(self) -> bool:
        return bool(self.kinds - {_NO_ZONE})


def parse_times(
    cells: pa.Array, missing: Collection[str], zones: Zones, stated: str | None, find_order: Callable[[], str | None]
) -> Parsed:
    """A day among the `missing` is missing at any hour. `zones` is added to.

    Unless the order of a date's parts is `stated`, `find_order` is asked for it when a date needs one.
    """
    words = {fold(day) for day in _days_in(pa.array(list(missing), pa.string()))} if missing else set()
    if not pa.types.is_timestamp(cells.type):
        cells = as_text(cells)
        with contextlib.suppress(pa.ArrowInvalid):
            cells = cells.cast(pa.timestamp("us"))
    if pa.types.is_timestamp(cells.type):
        parsed = Parsed.of(_from_timestamps(cells, zones))
    else:
        parsed = _from_text(cells, MISSING_VALUES | words | {"0000-00-00"}, zones, stated, find_order)
    parsed.values[parsed.values > _LAST_DAY - DAY] = _LAST_DAY  # whichever day its zone has moved it to
    for word in words:
        if day := re.fullmatch(r"(\d{4})-(\d\d)-(\d\d)", word):
            parsed.values[parsed.values // DAY * DAY == _start_of(*day.groups())] = np.nan
    return parsed


def may_be_placeholders(seconds: Floats) -> Mask:
    """Such a cell is written alike in every export, so it says nothing of the zone of the real times."""
    return np.isin(seconds // DAY, _PLACEHOLDERS)


def _from_timestamps(times: pa.Array, zones: Zones) -> Floats:
    microseconds = times.cast(pa.timestamp("us", times.type.tz), safe=False).cast(pa.int64())
    seconds = np.asarray(microseconds.to_numpy(zero_copy_only=False) / 1e6)
    if times.type.tz is not None and times.null_count < len(times):
        ahead = pc.subtract(pc.local_timestamp(times), times.cast(pa.timestamp(times.type.unit)))
        zones.add(_OFFSET, *(offset.total_seconds() for offset in ahead.drop_null().unique().to_pylist()))
    elif _NO_ZONE not in zones.kinds and _are_real(seconds).any():
        zones.add(_NO_ZONE, 0)
    return seconds


def _are_real(seconds: Floats) -> Mask:
    return ~np.isnan(seconds) & ~may_be_placeholders(seconds)


def _from_text(
    text: pa.Array, missing: Collection[str], zones: Zones, stated: str | None, find_order: Callable[[], str | None]
) -> Parsed:
    counts = pc.utf8_trim_whitespace(pc.if_else(matching(text, _COUNT), text, None))
    counts = pc.replace_substring(counts, ",", ".").cast(pa.float64())
    counted = counted_times(counts.to_numpy(zero_copy_only=False), zones)
    (day_codes, days), (clock_codes, clocks) = _split(pc.if_else(np.isnan(counted), text, None))
    read_days = [_parse_day(day, missing, stated, find_order) for day in days]
    is_real = _are_real(np.array([*(start for start, _ in read_days), np.nan]))[day_codes]
    of_real_days = {clocks[code] for code in pd.unique(clock_codes[is_real])}
    read_clocks = [_parse_clock(clock, zones if clock in of_real_days else Zones()) for clock in clocks]
    starts, elapsed = Parsed.spread(read_days, day_codes), Parsed.spread(read_clocks, clock_codes)
    if of_real_days == {""}:
        zones.add(_NO_ZONE, 0)
    seconds = np.where(np.isnan(counted), starts.values + elapsed.values, counted)
    return Parsed(seconds, np.where(elapsed.is_faulty, elapsed.marks, starts.marks))


def _split(text: pa.Array) -> list[tuple[Integers, list[str]]]:
    """The distinct days, and the distinct clock times."""
    parts = pc.extract_regex(text, _DAY_AND_CLOCK)
    days = pc.struct_field(parts, "day").unique()
    for pattern, spelling in _RESPELLINGS:
        if matching(days, pattern).any():
            return _split(pc.replace_substring_regex(text, pattern, spelling))
    return [distinct(pc.struct_field(parts, name)) for name in ("day", "clock")]


def _days_in(cells: pa.Array) -> list[str]:
    return _split(as_text(cells))[0][1]


def _parse_day(
    text: str, missing: Collection[str], stated: str | None, find_order: Callable[[], str | None]
) -> tuple[float, Mark]:
    if fold(text) in missing:
        return math.nan, Mark.EXACT
    numeric = _NUMERIC_DAY.fullmatch(text)
    parts = list(filter(None, numeric.groups())) if numeric else _with_month_as_number(text)
    if not parts:
        return math.nan, Mark.UNREADABLE
    first, second, third = parts
    if len(first) == 4 or (len(third) <= 2 and stated == "year_first"):
        start = _start_of(first, second, third)
    else:
        order = (stated or find_order()) if numeric else "day_first"
        if order == "year_first" or (order is None and int(first) != int(second)):
            return math.nan, Mark.AMBIGUOUS
        month, day = (first, second) if order == "month_first" else (second, first)
        start = _start_of(third, month, day)
        if start is None and numeric and _start_of(third, day, month) is not None:
            return math.nan, Mark.OTHER_ORDER
    return (math.nan, Mark.UNREADABLE) if start is None else (start, Mark.EXACT)


def _with_month_as_number(text: str) -> list[str]:
    """The parts of a date such as 5 Mar 2024 or March 5th, 2024, with the month in the middle. Else no parts."""
    words = re.findall(r"[a-z]{3,}", fold(text))
    months = [number for word in words for number, name in enumerate(MONTHS, 1) if name.startswith(word)]
    numbers = re.findall(r"\d+", text)
    return [numbers[0], str(months[0]), numbers[1]] if len(months) == 1 and len(numbers) == 2 else []


def _start_of(year: str, month: str, day: str) -> float | None:
    """None if there is no such day."""
    century = 2000 if int(year) < 69 else 1900
    try:
        date = datetime.date(int(year) if len(year) == 4 else century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return calendar.timegm(date.timetuple()) if len(year) in (2, 4) else None


def order_shown_by(columns: Iterable[pa.Array]) -> str | None:
    """One date such as 25/03 settles the order. Dates such as 24-03-05 only suggest that the year comes first."""
    matches = [_NUMERIC_DAY.fullmatch(day) for cells in columns for day in _days_in(cells)]
    dates = [match.groups()[:3] for match in matches if match and match[1] and len(match[1]) <= 2]
    if dates and all(len(date[2]) <= 2 and _start_of(*date) is not None for date in dates):
        first_spread, _, last_spread = np.ptp(np.array(dates, dtype=int), axis=0)
        if first_spread < last_spread:
            return "year_first"
    for first, second, _ in dates:
        if (int(first) > 12) != (int(second) > 12):
            return "day_first" if int(first) > 12 else "month_first"
    return None


def _parse_clock(text: str, zones: Zones) -> tuple[float, Mark]:
    """In seconds from the day's start in UTC."""
    if not text:
        return 0.0, Mark.EXACT
    clock = _CLOCK.fullmatch(fold(text))
    if clock is None:
        return math.nan, Mark.UNREADABLE
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 24) or minute > 59 or second >= 61:
        return math.nan, Mark.UNREADABLE
    if clock["name"] and clock["name"] not in _ZONE_OF:
        return math.nan, Mark.UNKNOWN_ZONE
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    kind, hours_ahead = _ZONE_OF.get(clock["name"], (_OFFSET if clock["zone"] else _NO_ZONE, 0.0))
    offset = 3600 * (hours_ahead + int(clock["hours"] or 0)) + 60 * int(clock["minutes"] or 0)
    offset = -offset if clock["sign"] == "-" else offset
    zones.add(kind, offset)
    return 3600 * hour + 60 * minute + second - offset, Mark.EXACT


def counted_times(numbers: Floats, zones: Zones) -> Floats:
    """Numbers that count from a well-known day, as times. The ranges do not overlap, and any other number is NaN."""
    seconds = np.full(len(numbers), np.nan)
    is_unclear = (numbers >= max(_DAY_AND_HOUR[0], time.time())) & (numbers < _DAY_AND_HOUR[1])
    for origin, step, last_year, kind in _COUNTS:
        counted = (numbers - origin) * step
        latest = calendar.timegm((last_year, 12, 31, 0, 0, 0))
        fits = (counted >= _EARLIEST) & (counted < latest) & ~is_unclear
        if fits.any():
            seconds[fits] = counted[fits].round() if step == DAY else counted[fits]
            zones.add(kind, 0)
    return seconds


def are_dates(numbers: Floats) -> bool:
    """Whether a column of numbers holds dates, such as 20240131 or a spreadsheet's 45322, and no durations."""
    known = numbers[np.isfinite(numbers)]
    has_a_year = (known >= 1900_01_01) & (known <= 9999_12_31)
    is_spelt_out = has_a_year & (known % 100 <= 31) & (known // 100 % 100 <= 12)
    is_date = is_spelt_out | ~np.isnan(counted_times(known, Zones()))
    return len(known) > 0 and bool(is_date.mean() > 0.9)


def describe_zone_conflict(kinds: Collection[str]) -> str | None:
    """Only differences between times matter, so an ambiguous abbreviation is harmless while every time has it."""
    if len(kinds) < 2:
        return None
    if _NO_ZONE in kinds:
        return "state a time zone and some do not"
    ambiguous = min(set(kinds) - {_OFFSET})
    return f"have the zone abbreviation {ambiguous}, which means other zones in other countries, and some another zone"


def are_midnight(seconds: Floats, offsets: Collection[float] = ()) -> Mask:
    """By the clock that they were written in."""
    is_midnight = np.zeros(len(seconds), dtype=bool)
    for offset in offsets or [0]:
        days = (seconds.round() + offset) / DAY
        is_midnight |= days == np.floor(days)  # many times quicker than a remainder
    return is_midnight


def are_dates_only(seconds: Floats, offsets: Collection[float] = ()) -> bool:
    """Whether there are times, and all are midnight."""
    known = seconds[np.isfinite(seconds)]
    return len(known) > 0 and bool(are_midnight(known, offsets).all())


def lack_a_clock(seconds: Floats, groupings: Sequence[Integers], offsets: Collection[float]) -> Mask:
    """The midnights that stand for a date alone: those of any group in which no other hour is nearly as common."""
    is_midnight = are_midnight(seconds, offsets)
    if np.count_nonzero(is_midnight) in (0, np.count_nonzero(np.isfinite(seconds))):
        return is_midnight
    half_hours = seconds / 1800
    round_times = np.flatnonzero((half_hours == np.floor(half_hours)) & ~is_midnight)
    midnights = np.flatnonzero(is_midnight)
    hours = half_hours[round_times].astype(np.intp) // 2 % 24
    is_undated = np.zeros(len(seconds), dtype=bool)
    for grouping in groupings:
        groups, names = pd.factorize(grouping[np.append(round_times, midnights)])
        of_round, of_midnights = np.split(groups, [len(hours)])
        by_hour = np.bincount(24 * of_round + hours, minlength=24 * len(names)).reshape(-1, 24)
        usual = by_hour.max(axis=1) * max(len(offsets), 1)
        n_midnights = np.bincount(of_midnights, minlength=len(names))
        is_undated[midnights] |= (n_midnights >= 2 * usual + _FEWEST_MIDNIGHTS)[of_midnights]
    return is_undated

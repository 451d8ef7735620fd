"""Stata, SPSS and SAS keep a time as a number, and only its display format says so.

ReadStat knows a list of exact formats. These go by families, and a duration of 30 hours stays one.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class _Family:
    pattern: str
    seconds: float  # in one unit
    epoch: str | None = None  # None for a duration
    shown: str = "s"  # "D" for a date alone


_DAY = 86_400
_LATEST = 3e11  # seconds from the epoch, which is past the year 9999
_STATA = (
    _Family(r"%-?t[cC][Hh]+:.*", 1e-3),
    _Family(r"%-?t[cC].*", 1e-3, "1960-01-01"),
    _Family(r"%-?t?d.*", _DAY, "1960-01-01", "D"),
)
# Stata counts these periods from 1960. Each is read as its first day.
_STATA_PERIOD = re.compile(r"%-?t([wmqh]).*")
_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_SPSS = (
    _Family(r"(DATETIME|YMDHMS)[\d.]*", 1, "1582-10-14"),
    _Family(r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*", 1, "1582-10-14", "D"),
    _Family(r"[DM]?TIME[\d.]*", 1),
)
_SAS = (
    _Family(
        r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[NTXZ]|EURDFDT).*",
        1, "1960-01-01",
    ),
    _Family(
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|(E|B|IS)8601DA|NLDATE[A-Z]*|W(ORD|EEK)DAT[EX]|MONYY|YYMON"
        r"|JULIAN|EURDFD[DE])[\d.]*",
        _DAY, "1960-01-01", "D",
    ),
    _Family(r"(TIME|TIMEAMPM|TOD|HHMM|MMSS|NLTIME|(E|B|IS)8601TM)[\d.]*", 1),
)  # fmt: skip
_FAMILIES = {"read_dta": _STATA, "read_sav": _SPSS, "read_por": _SPSS, "read_sas7bdat": _SAS, "read_xport": _SAS}


def is_a_time(display_format: str, reader: str) -> bool:
    return not pa.types.is_floating(as_times(pa.array([0.0]), display_format, reader).type)


def as_times(cells: pa.Array, display_format: str, reader: str) -> pa.Array:
    """Dates as ISO text, and durations as such. Anything else stays as it is."""
    if reader == "read_dta" and (period := _STATA_PERIOD.fullmatch(display_format)):
        cells, display_format = _first_days(cells, period[1]), "%td"
    spelt = display_format if reader == "read_dta" else display_format.upper()
    family = next((own for own in _FAMILIES[reader] if re.fullmatch(own.pattern, spelt)), None)
    if family is None or not pa.types.is_floating(cells.type):
        return cells
    seconds = cells.to_numpy(zero_copy_only=False) * family.seconds
    is_gap = np.isnan(seconds)
    if (np.abs(seconds[~is_gap]) > _LATEST).any():
        return cells
    elapsed = np.round(np.nan_to_num(seconds) * 1e3).astype("timedelta64[ms]")
    if family.epoch is None:
        return pa.array(elapsed, mask=is_gap)
    moments = (np.datetime64(family.epoch) + elapsed).astype(f"datetime64[{family.shown}]")
    return pa.array(moments.astype(str), pa.string(), mask=is_gap)


def _first_days(periods: pa.Array, length: str) -> pa.Array:
    """In days from 1960."""
    if not pa.types.is_floating(periods.type):
        return periods
    counts = periods.to_numpy(zero_copy_only=False)
    years, within = np.divmod(np.nan_to_num(counts).astype(np.int64), _PERIODS_A_YEAR[length])
    months, days = (0, 7 * within) if length == "w" else (within * 12 // _PERIODS_A_YEAR[length], 0)
    starts = (np.datetime64("1960-01") + 12 * years + months).astype("datetime64[D]") + days
    return pa.array((starts - np.datetime64("1960-01-01")).astype(float), mask=np.isnan(counts))

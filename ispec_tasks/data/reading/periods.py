"""Calendar periods. Their names sort as time does: 2022, 2022-Q1, 2022-03."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.data.reading.labels import distinct
from ispec_tasks.data.reading.times import MONTHS
from ispec_tasks.stats import Floats, Integers

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_WORD = re.compile(r"[^\d\s/.,:-]+")
_WHOLE_PERIODS = (
    (r"^\s*((?:19|20|21)\d\d)(?:\.0)?\s*$", r"\1-01-01"),
    (r"^\s*(\d{4})\s*(?:[-/–]|to)\s*\d{4}\s*$", r"\1-01-01"),
    (r"^\s*FY ?(\d{4})(?:[-/–]\d{2,4})?\s*$", r"\1-01-01"),
    (r"^\s*FY ?(\d\d)(?:[-/–]\d\d)?\s*$", r"20\1-01-01"),
    (r"^\s*((?:19|20)\d\d)(0[1-9]|1[0-2])(?:\.0)?\s*$", r"\1-\2-01"),
    (r"^\s*(\d{4})[-/M](\d\d?)\s*$", r"\1-\2-01"),
    (r"^\s*(\d\d?)[-/.](\d{4})\s*$", r"\2-\1-01"),
    (r"^\s*([A-Za-z]{3,9})[-/ ]+(\d\d|\d{4})\s*$", r"1 \1 \2"),
    *((rf"^\s*(\d{{4}})[- ]?[Qq]{quarter + 1}\s*$", rf"\1-{3 * quarter + 1:02}-01") for quarter in range(4)),
    *((rf"^\s*[Qq]{quarter + 1}[-/ ]?(\d{{4}})\s*$", rf"\1-{3 * quarter + 1:02}-01") for quarter in range(4)),
)
_SHORT_SPAN = r"^\s*(\d\d(\d\d))\s*[-/–]\s*(\d\d)\s*$"  # 2018/19, which 2011/12 alone would not prove


def as_first_days(cells: pa.Array, months: Sequence[str] = ()) -> pa.Array:
    """A span of years, a year, a quarter or a month becomes its first day. `months` are their names, if not English.

    >>> as_first_days(pa.array(["2021", "2021-07", "2021Q2", "Mar-93", "2021-07-09"])).to_pylist()
    ['2021-01-01', '2021-07-01', '2021-04-01', '1 Mar 93', '2021-07-09']
    """
    if months:
        codes, texts = distinct(cells)
        texts = [_WORD.sub(partial(_in_english, months), text) for text in texts]
        cells = pa.array(texts, pa.string()).take(pa.array(codes, mask=codes < 0))
    if _are_spans_of_years(cells):
        cells = pc.replace_substring_regex(cells, _SHORT_SPAN, r"\1-01-01")
    for pattern, spelling in _WHOLE_PERIODS:
        cells = pc.replace_substring_regex(cells, pattern, spelling)
    return cells


def _are_spans_of_years(cells: pa.Array) -> bool:
    spellings = cells.filter(pc.match_substring_regex(cells, _SHORT_SPAN)).unique().to_pylist()
    matches = [re.fullmatch(_SHORT_SPAN, text) for text in spellings]
    spans = [(int(span[2]), int(span[3])) for span in matches if span]
    lengths = {(last - first) % 100 for first, last in spans}
    are_no_months = any(last > 12 for _, last in spans) or (len(spans) > 1 and lengths == {1})
    return are_no_months and max(lengths) <= 10


def _in_english(months: Sequence[str], word: re.Match[str]) -> str:
    for english, name in zip(MONTHS, months, strict=True):
        if word[0].casefold().startswith(name.casefold()):
            return english[:3]
    return word[0]


def number_periods(seconds: Floats, length: str) -> Integers:
    """Counted from the one that begins 1970."""
    months = np.floor(seconds).astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
    return np.asarray(months // MONTHS_IN[length])


def start_of_period(number: int, length: str) -> float:
    """In seconds since 1970."""
    month = np.datetime64(int(number) * MONTHS_IN[length], "M")
    return float(month.astype("datetime64[s]").astype(np.int64))


def name_period(number: int, length: str) -> str:
    years, month = divmod(int(number) * MONTHS_IN[length], 12)
    suffixes = {"year": "", "quarter": f"-Q{month // 3 + 1}", "month": f"-{month + 1:02}"}
    return f"{1970 + years}{suffixes[length]}"

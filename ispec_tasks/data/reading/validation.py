"""Check parsed cells against pandera schemas. Only the rows of failures are reported, never their values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ispec_tasks.common import keeping_variables
from ispec_tasks.common.limits import is_mostly_lost
from ispec_tasks.data.reading.numbers import Mark, Parsed, numeric_codes
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Column
from ispec_tasks.stats import Floats, Integers

# pandera sets these for Spark. The first would make Arrow misread every time with a zone, in the user's code too.
with keeping_variables("PYARROW_IGNORE_TIMEZONE", "SPARK_LOCAL_IP"):
    import pandera.pandas as pandera
    from pandera.config import ValidationDepth, config_context

_IMPLAUSIBLE = "outside its range"
_NOT_A_NUMBER = "not a number. Correct it, or list its spelling under 'missing'."
_TO_TOLERATE = " Or set 'data.unreadable: missing'."
_MOSTLY_NO_NUMBERS = "not a number, like most of this column. Export it as numbers."
_UNCLEAR_MARK = (
    "a number like 1,234 or 1.234, whose mark may be for decimals or for thousands. "
    "Set 'decimal' to the mark of this file, '.' or ','."
)
_NOT_A_TIME = "not a date and time. Correct it, or if times are numbers, set 'time_unit'."
_OF_TIMES = {
    Mark.AMBIGUOUS: "a date that may have the day or the month first, or the year. "
    "Set 'dates' to day_first, month_first or year_first.",
    Mark.OTHER_ORDER: "a date that can only be the other way round. Either 'dates' is wrong, or the file mixes "
    "day-first and month-first dates. Then 03/04 could be either, so correcting these rows is not enough: export "
    "all as year-month-day, or give each site a file of its own.",
    Mark.UNKNOWN_ZONE: "a zone abbreviation that is not known. "
    "Write an offset such as +05:30 in its place, or no zone in any file.",
}
_NO_ID = "no identifier. Fill it in, or remove the row."
_REPEATED_ID = (
    "an identifier that an earlier row has too. Each stay needs one row, with an identifier of its own. "
    "If each site numbers its own, set 'data.ids: per_site'."
)
_NO_ROWS = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Limits:
    """What makes a number missing: a code for that, or lying outside the plausible range."""

    missing: tuple[str, ...] = ()
    plausible: tuple[float, float] | None = None


_NO_LIMITS = Limits()


class Checked(NamedTuple):
    """A column of numbers after validation."""

    values: Floats  # missing wherever a check failed
    implausible: Integers = _NO_ROWS  # the positions of the values that lay outside the range
    n_tolerated: int = 0  # unreadable cells that the study lets become missing


def check_numbers(
    column: Column,
    parsed: Parsed,
    problems: Problems,
    limits: Limits = _NO_LIMITS,
    *,
    tolerant: bool | None = None,
    advice: str = "",
) -> Checked:
    """A cell that is no number is an error, unless `tolerant`. One outside the limits becomes missing.

    `tolerant` is None for a column that no setting can make so.
    """
    values = parsed.values
    if codes := numeric_codes(limits.missing):
        values = np.where(np.isin(values, codes), np.nan, values)
    low, high = limits.plausible or (-np.inf, np.inf)
    if not (parsed.is_faulty | (values < low) | (values > high)).any():
        return Checked(values)  # pandera takes a millisecond a column, which is too long for scoring one row
    if is_mostly_lost(int(parsed.is_unreadable.sum()), len(values)):
        not_a_number = _MOSTLY_NO_NUMBERS + advice
    else:
        not_a_number = _NOT_A_NUMBER + ("" if tolerant is None else _TO_TOLERATE) + advice
    schema = {
        "mark": _without({Mark.UNREADABLE: not_a_number, Mark.AMBIGUOUS: _UNCLEAR_MARK}),
        "value": pandera.Column(float, pandera.Check.between(low, high, error=_IMPLAUSIBLE), nullable=True),
    }
    failures = _failures(pd.DataFrame({"mark": parsed.marks, "value": values}), schema)
    implausible = failures.pop(_IMPLAUSIBLE, _NO_ROWS)
    tolerated = failures.pop(not_a_number, _NO_ROWS) if tolerant else _NO_ROWS
    _report(column, failures, problems)
    values = values.copy()
    values[implausible] = np.nan
    return Checked(values, implausible, len(tolerated))


def check_times(column: Column, parsed: Parsed, problems: Problems, complaint: str = _NOT_A_TIME) -> Floats:
    """The times in seconds. `complaint` is the error for a cell that is no time at all."""
    if parsed.is_faulty.any():
        schema = {"mark": _without({Mark.UNREADABLE: complaint, **_OF_TIMES})}
        _report(column, _failures(pd.DataFrame({"mark": parsed.marks}), schema), problems)
    return parsed.values


def check_keys(column: Column, keys: pd.Series, problems: Problems, *, unique: bool) -> None:
    """Every row needs an identifier, and if `unique` one of its own."""
    checks = [pandera.Check(pd.Series.notna, error=_NO_ID, ignore_na=False)]
    if unique:
        checks.append(pandera.Check(lambda ids: ~ids.duplicated(), error=_REPEATED_ID))
    schema = {"key": pandera.Column(str, checks, nullable=True)}
    _report(column, _failures(pd.DataFrame({"key": keys.array}), schema), problems)


def _without(complaints: dict[Mark, str]) -> pandera.Column:
    checks = [pandera.Check.ne(mark.value, error=complaint) for mark, complaint in complaints.items()]
    return pandera.Column("int8", checks)


def _failures(frame: pd.DataFrame, schema: dict[str, pandera.Column]) -> dict[str, Integers]:
    """The positions that fail each check, by its complaint."""
    try:
        # The environment may switch pandera off for other programs, but these checks decide what the data mean.
        with config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA):
            pandera.DataFrameSchema(schema).validate(frame, lazy=True, inplace=True)
    except pandera.errors.SchemaErrors as errors:
        passed = {str(error.check.error): error.check_output for error in errors.schema_errors}
        return {complaint: rows.index[~rows].to_numpy() for complaint, rows in passed.items()}
    return {}


def _report(column: Column, failures: dict[str, Integers], problems: Problems) -> None:
    for complaint, positions in failures.items():
        column.report(positions, complaint, problems)

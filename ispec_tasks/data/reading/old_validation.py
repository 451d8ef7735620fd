"""pandera schemas built from the study file. Only the positions of failures leave this module, never values."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ispec_tasks.common import keeping_variables
from ispec_tasks.data.reading.old import AMBIGUOUS, UNREADABLE
from ispec_tasks.data.reading.validation import Limits as Limits
from ispec_tasks.stats import Integers

# pandera sets these for Spark. The first would make Arrow misread every time with a zone, in the user's code too.
with keeping_variables("PYARROW_IGNORE_TIMEZONE", "SPARK_LOCAL_IP"):
    import pandera.pandas as pandera
    from pandera.config import ValidationDepth, config_context

Column: TypeAlias = pandera.Column

_IMPLAUSIBLE = "implausible"
_TOLERATED = "tolerated"
_NOT_A_NUMBER = "not a number. Correct it, list its spelling under 'missing', or set 'data.unreadable: missing'."
_UNCLEAR_MARK = (
    "a number like 1,234 or 1.234, whose mark may be for decimals or for thousands. "
    "Set 'decimal' to the mark of this file, '.' or ','."
)
_NOT_A_TIME = "not a date and time. Correct it, or if times are numbers, set 'time_unit'."
_UNCLEAR_ORDER = (
    "a date that may have the day or the month first, or the year. Set 'dates' to day_first, month_first or year_first."
)


@dataclass(frozen=True)
class Validated:
    frame: pd.DataFrame
    implausible: Mapping[str, Integers]  # the rows of each column that became missing for that reason
    tolerated: Mapping[str, int]  # unreadable cells that the study lets become missing


def _check(passes: Callable[[pd.Series], pd.Series], complaint: str) -> pandera.Check:
    return pandera.Check(passes, error=complaint)


def number_schema(limits: Limits, *, tolerant: bool = False, advice: str = "") -> pandera.Column:
    codes = list(numeric_codes(limits.missing))
    checks = [
        _check(lambda values: values != UNREADABLE, _TOLERATED if tolerant else _NOT_A_NUMBER + advice),
        _check(lambda values: values != AMBIGUOUS, _UNCLEAR_MARK),
    ]
    if (plausible := limits.plausible) is not None:
        checks.append(_check(lambda values: values.between(*plausible) | np.isinf(values), _IMPLAUSIBLE))
    parsers = [pandera.Parser(lambda values: values.mask(values.isin(codes)))] if codes else []
    return pandera.Column(float, checks, parsers=parsers, nullable=True)


def time_schema(complaint: str = _NOT_A_TIME) -> pandera.Column:
    checks = [_check(lambda t: t != UNREADABLE, complaint), _check(lambda t: t != AMBIGUOUS, _UNCLEAR_ORDER)]
    return pandera.Column(float, checks, nullable=True)


def category_schema() -> pandera.Column:
    return pandera.Column("category", nullable=True)


def key_schema(*, unique: bool) -> pandera.Column:
    checks = [
        pandera.Check(lambda keys: keys.notna(), error="no identifier. Fill it in, or remove the row.", ignore_na=False)
    ]
    if unique:
        complaint = (
            "an identifier that an earlier row has too. Each stay needs one row, with an identifier of its own. "
            "If each site numbers its own, set 'data.ids: per_site'."
        )
        checks.append(_check(lambda keys: ~keys.duplicated(), complaint))
    return pandera.Column(str, checks, nullable=True)


def validate(
    frame: pd.DataFrame, columns: Mapping[str, pandera.Column], report: Callable[[str, Integers, str], None]
) -> Validated:
    """Calls `report(column, rows, complaint)` for each failure. In the result, failed numbers are missing."""
    if not columns:
        return Validated(frame, {}, {})
    schema = pandera.DataFrameSchema(dict(columns))
    try:
        # The environment may switch pandera off for other programs, but these checks decide what the data mean.
        with config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA):
            return Validated(schema.validate(frame, lazy=True), {}, {})
    except pandera.errors.SchemaErrors as errors:
        failures, parsed = errors.schema_errors, errors.data.copy()
    implausible, tolerated = {}, {}
    for failure in failures:
        name, complaint = str(failure.schema.name), str(failure.check.error)
        rows = failure.check_output.index[~failure.check_output].to_numpy()
        if complaint == _IMPLAUSIBLE:
            implausible[name] = rows
        elif complaint == _TOLERATED:
            tolerated[name] = len(rows)
        else:
            report(name, rows, complaint)
        if parsed[name].dtype == float:
            parsed.loc[rows, name] = np.nan
    return Validated(parsed, implausible, tolerated)


def numeric_codes(codes: Iterable[str]) -> Iterable[float]:
    for code in codes:
        with contextlib.suppress(ValueError):
            yield float(code)

"""One reading of typed values, so that a database, a Parquet file and a DataFrame with the same values agree."""

from __future__ import annotations

import contextlib
import datetime
import decimal
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

_BITS = {b"\x00": "0", b"\x01": "1"}  # MySQL's BIT(1)


def plain(array: pa.Array) -> pa.Array:
    """Numbers, flags, times and durations stay what they are. Anything else becomes text."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    is_bytes = kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind)
    if is_bytes or pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        return _as_texts(array.to_pylist())
    if pa.types.is_interval(kind):
        return pa.array([_as_duration(cell) for cell in array.to_pylist()], pa.duration("us"))
    is_whole = pa.types.is_decimal(kind) and kind.scale == 0  # a long identifier would lose digits as a float
    if is_whole or kind in (pa.large_string(), pa.string_view()):
        return array.cast(pa.string())
    # 36.6 in single precision is 36.599998 in double, unless it goes by way of its shortest spelling.
    if pa.types.is_float32(kind) or pa.types.is_decimal(kind):
        return array.cast(pa.string()).cast(pa.float64())
    return array


def from_objects(cells: Sequence[Any]) -> pa.Array:
    """As a database's driver gives them. Whatever is mixed, or of a type of the database's own, becomes text."""
    kinds = {type(cell) for cell in cells} - {type(None)}
    if kinds == {datetime.datetime}:
        return _as_times(cells)
    if any(hasattr(kind, "to_timedelta") for kind in kinds):  # pg8000's intervals of months or years
        cells = [_from_pg8000(cell) if hasattr(cell, "to_timedelta") else cell for cell in cells]
    if decimal.Decimal not in kinds:
        with contextlib.suppress(pa.ArrowException, OverflowError, TypeError):
            array = pa.array(cells)
            tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_date, pa.types.is_duration)
            if array.type in (pa.null(), pa.string(), pa.bool_()) or any(test(array.type) for test in tests):
                return array
    return _as_texts(cells)


def text_of(cell: object) -> str:
    r"""Bytes that are no text are written in hex, as PostgreSQL exports them.

    >>> text_of(b"A17"), text_of(memoryview(b"\xff\x00")), text_of(b"\x01")
    ('A17', '\\xff00', '1')
    """
    if not isinstance(cell, bytes | bytearray | memoryview):
        return str(cell)
    content = bytes(cell)
    with contextlib.suppress(UnicodeDecodeError):
        if content.decode().isprintable():
            return content.decode()
    return _BITS.get(content, f"\\x{content.hex()}")


def _as_texts(cells: Sequence[Any]) -> pa.Array:
    return pa.array([None if cell is None else text_of(cell) for cell in cells], pa.string())


def _as_times(cells: Sequence[datetime.datetime | None]) -> pa.Array:
    """Arrow is given no zone to apply, since importing pandera makes it take every wall clock for UTC."""
    has_zone = {cell.tzinfo is not None for cell in cells if cell is not None}
    if has_zone == {False}:
        return pa.array(cells, pa.timestamp("us"))
    if has_zone == {False, True}:
        return _as_texts(cells)
    epoch = datetime.datetime.fromtimestamp(0, datetime.UTC)
    since_epoch = pa.array([None if cell is None else cell - epoch for cell in cells], pa.duration("us"))
    return since_epoch.cast(pa.int64()).cast(pa.timestamp("us", "UTC"))


def _from_pg8000(interval: Any) -> datetime.timedelta:
    """As psycopg counts them."""
    units = ("years", "months", "days", "hours", "minutes", "seconds")
    years, months, days, hours, minutes, seconds = (getattr(interval, unit) or 0 for unit in units)
    return datetime.timedelta(days=365 * years + 30 * months + days, hours=hours, minutes=minutes, seconds=seconds)


def _as_duration(interval: Any) -> datetime.timedelta | None:
    """A month is 30 days, as in the drivers of PostgreSQL and DuckDB."""
    if interval is None:
        return None
    return datetime.timedelta(days=30 * interval.months + interval.days, microseconds=interval.nanoseconds // 1_000)

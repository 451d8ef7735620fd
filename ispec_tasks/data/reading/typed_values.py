"""Typed values as raw cells, so that a DataFrame, a Parquet file and a database with the same values agree."""

import contextlib
import datetime
import decimal
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as narwhals
import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.common import InputError, listed
from ispec_tasks.data.frames import is_category, label_of
from ispec_tasks.data.reading.labels import tidy_label
from ispec_tasks.data.reading.source import Source
from ispec_tasks.study import Feature, FileForm, Study

_BITS = {b"\x00": "0", b"\x01": "1"}  # MySQL's BIT(1)


def is_frame(table: object) -> bool:
    """Whether it is a table with named columns, from pandas, Polars, Arrow or another library that narwhals knows."""
    if isinstance(table, pd.DataFrame | pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        return True
    wrapped = narwhals.from_native(table, pass_through=True)
    return isinstance(wrapped, narwhals.DataFrame | narwhals.LazyFrame)


def as_frame(table: Any) -> pd.DataFrame:
    """Any DataFrame as a pandas one, with rows numbered from 0 and a text name for each column.

    Each named level of the index becomes a column, after the others. Names of several levels are joined by `_`.

    >>> labs = pd.DataFrame({"stay": [7, 7], "urea": [4.0, 9.0]})
    >>> as_frame(labs.groupby("stay").agg(["min", "max"]))
       urea_min  urea_max  stay
    0       4.0       9.0     7
    """
    frame = table if isinstance(table, pd.DataFrame) else _from_arrow(table)
    names = [_flat_name(label) for label in frame.columns.tolist()]
    _require_distinct(names)
    flat = frame.set_axis(names, axis="columns").reset_index(drop=True)
    levels = {
        _flat_name(label): frame.index.get_level_values(position)
        for position, label in enumerate(frame.index.names)
        if label is not None and _flat_name(label) not in names
    }
    return pd.concat([flat, pd.DataFrame(levels)], axis="columns") if levels else flat


def as_table(frame: pd.DataFrame) -> pa.Table:
    """The frame's cells, typed as a Parquet file of them would be."""
    arrays = [_as_cells(column) for _, column in frame.items()]
    return pa.table(arrays, names=list(map(str, frame.columns)))


def as_source(table: pa.Table) -> Source:
    """A table in memory, to be read as a file is."""
    return Source.of("The table", table, FileForm())


def with_frame_types(study: Study, frame: pd.DataFrame) -> Study:
    """What a frame says beyond its cells: which numbers are categories, and the exact spelling of each name."""
    roles = {study.target.column, study.site_column, study.data.stay, study.data.patient}
    columns = dict(study.columns)
    for label, column in frame.items():
        name = str(label)
        is_used = name not in roles and (name in study.features or not study.features)
        is_coded = is_category(column) and pd.api.types.is_numeric_dtype(column.cat.categories)
        if is_used and is_coded and study.define(name).type is None:
            stated = columns[name].model_dump(exclude_unset=True) if name in columns else {}
            columns[name] = Feature.model_validate(stated | {"type": "category"})
        elif is_used and tidy_label(name) not in (name, ""):
            columns.setdefault(name, Feature())
    return study if columns == study.columns else study.model_copy(update={"columns": columns})


def _from_arrow(table: Any) -> pd.DataFrame:
    if not isinstance(table, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        frame = narwhals.from_native(table)
        table = (frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame).to_arrow()
    cells = pa.table(table)
    _require_distinct(cells.column_names)
    for position, field in enumerate(cells.schema):
        if not pa.types.is_dictionary(field.type):
            cells = cells.set_column(position, field.name, plain(cells[position].combine_chunks()))
    # As floats, which is how pandas holds whole numbers with missing values, long identifiers would lose digits.
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    incomplete = {column.type for column in cells.columns if column.null_count}
    return cells.to_pandas(types_mapper=lambda kind: nullable.get(kind) if kind in incomplete else None)


def _flat_name(label: object) -> str:
    if isinstance(label, tuple):
        return "_".join(str(level) for level in label if level != "")
    return str(label)


def _require_distinct(names: list[str]) -> None:
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise InputError(f"Columns {listed(repeated)} appear twice. Rename them.")


def _as_cells(column: pd.Series) -> pa.Array:
    if column.dtype == np.float64:
        return pa.array(column.to_numpy(), from_pandas=True)
    if is_category(column):
        codes = column.cat.codes.to_numpy()
        labels = _as_labels(column.cat.categories.to_numpy(dtype=object))
        return labels.take(pa.array(codes, mask=codes < 0))
    if isinstance(column.dtype, pd.ArrowDtype):
        return plain(pa.chunked_array(column).combine_chunks())
    if column.dtype.kind in "iuMmb" or column.dtype in (np.float32, pd.Float32Dtype()):
        return plain(pa.array(column, from_pandas=True))
    if pd.api.types.is_numeric_dtype(column):
        return pa.array(column.to_numpy(dtype=float, na_value=np.nan), from_pandas=True)
    if isinstance(column.dtype, pd.StringDtype):
        return pa.array(column.to_numpy(dtype=object, na_value=None), pa.string())
    if pd.api.types.infer_dtype(column) == "timedelta":
        return pa.array(pd.to_timedelta(column))
    return _as_labels(column.to_numpy(dtype=object))


def _as_labels(cells: np.ndarray) -> pa.Array:
    labels = list(map(_label, cells))
    return pa.array(labels, pa.string(), mask=pd.isna(cells))


def _label(cell: object) -> str:
    return label_of(cell) if isinstance(cell, float | np.floating) else _text_of(cell)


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


def _text_of(cell: object) -> str:
    r"""Bytes that are no text are written in hex, as PostgreSQL exports them.

    >>> _text_of(b"A17"), _text_of(memoryview(b"\xff\x00")), _text_of(b"\x01")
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
    return pa.array([None if cell is None else _text_of(cell) for cell in cells], pa.string())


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
    days += 365 * years + 30 * months
    return datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)


def _as_duration(interval: Any) -> datetime.timedelta | None:
    """A month is 30 days, as in the drivers of PostgreSQL and DuckDB."""
    if interval is None:
        return None
    days = 30 * interval.months + interval.days
    return datetime.timedelta(days=days, microseconds=interval.nanoseconds // 1_000)

"""A DataFrame as the readers take a file, so that both are read in one way."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.common.frames import is_category, label_of
from ispec_tasks.sources.source import MemorySource, Source, tidy_label
from ispec_tasks.study.schema import Feature, FileForm, Study

IN_MEMORY = "table.csv"  # what a study calls a table that has no file


def as_table(frame: pd.DataFrame) -> pa.Table:
    return pa.table([_as_cells(column) for _, column in frame.items()], names=list(map(str, frame.columns)))


def as_source(table: pa.Table) -> Source:
    return MemorySource("The table", table, FileForm())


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


def _as_cells(column: pd.Series) -> pa.Array:
    if column.dtype == np.float64:
        return pa.array(column.to_numpy(), from_pandas=True)
    if column.dtype == np.float32:  # by way of its shortest spelling, or 36.6 would be 36.599998
        return pa.array(column.to_numpy(), from_pandas=True).cast(pa.string()).cast(pa.float64())
    if is_category(column):
        codes = column.cat.codes.to_numpy()
        return _as_labels(column.cat.categories.to_numpy(dtype=object)).take(pa.array(codes, mask=codes < 0))
    if pd.api.types.is_integer_dtype(column) or column.dtype.kind in "Mmb":
        return pa.array(column)
    if pd.api.types.is_numeric_dtype(column):
        return pa.array(column.to_numpy(dtype=float, na_value=np.nan), from_pandas=True)
    if isinstance(column.dtype, pd.StringDtype):
        return pa.array(column.to_numpy(dtype=object, na_value=None), pa.string())
    return _as_labels(column.to_numpy(dtype=object))


def _as_labels(cells: np.ndarray) -> pa.Array:
    labels = [None if is_gap else label_of(cell) for cell, is_gap in zip(cells, pd.isna(cells), strict=True)]
    return pa.array(labels, pa.string())

"""A table's columns for a model that ispec did not train: as that model expects them, and as features."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.data.frames import Values, is_category
from ispec_tasks.data.loading.columns import ColumnReader
from ispec_tasks.data.loading.features import with_features
from ispec_tasks.data.loading.stays import Purpose, Stays
from ispec_tasks.data.reading import Column, Limits, Problems, check_numbers, numeric_codes, tidy_label
from ispec_tasks.study import Feature


def usable_features(stays: Stays, names: Collection[str] = ()) -> dict[str, Values]:
    """Those of these columns, or else of all without a role, that training could use. No prediction rests on how they
    are read here, so a fault in one only makes it missing."""
    assert stays.cells is not None
    study = stays.study.changed(features={name: stays.study.define(name) for name in names}, subgroups={})
    # One row for each of the table's, even if each stay has become several predictions.
    firsts = stays.take(np.unique(stays.rows_in_table, return_index=True)[1])
    as_training = replace(firsts, study=study, purpose=Purpose.TRAIN, values={})
    read = with_features(as_training, ColumnReader(stays.cells, as_training, Problems()), {})
    return {name: values[stays.rows_in_table] for name, values in read.values.items()}


def as_written(stays: Stays, names: Sequence[str], frame: pd.DataFrame | None, *, are_needed: bool) -> pd.DataFrame:
    """As the caller's `frame` has them, or as pandas would read the file. What the study defines is read by that."""
    assert stays.cells is not None
    columns, problems = {}, Problems()
    labels = {} if frame is None else {tidy_label(label): label for label in frame}
    for name in names:
        column, feature = stays.cells.find(name), stays.features.get(name, Feature())
        if column is None or feature != Feature():
            values = stays.values[name]
            columns[name] = pd.Series(values, dtype="str" if is_category(values) else float)
            continue
        if frame is not None:
            cells = frame[labels[str(column.sources[0].find(name))]].iloc[column.rows - 1]
        else:
            cells = _typed(column, stays, problems)
        cells = cells.iloc[stays.rows_in_table].reset_index(drop=True)
        missing = stays.study.data.missing
        columns[name] = cells.mask(cells.isin([*missing, *numeric_codes(missing)])) if missing else cells
    if are_needed:
        problems.raise_if_any()
    return pd.DataFrame(columns, index=range(len(stays)))


def _typed(column: Column, stays: Stays, problems: Problems) -> pd.Series:
    if not column.has_text:
        return column.cells.to_pandas()
    data = stays.study.data
    numbers = column.numbers(data.missing)
    if numbers.is_faulty.sum() <= np.isfinite(numbers.values).sum():
        tolerant = data.unreadable == "missing"
        return pd.Series(check_numbers(column, numbers, problems, Limits(data.missing), tolerant=tolerant).values)
    labels = column.labels(data.missing).astype("str")
    flags = labels.str.lower().map({"true": True, "false": False})
    return flags if flags.count() == labels.count() else labels

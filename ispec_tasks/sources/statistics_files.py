"""Files of Stata, SPSS and SAS, with their value labels and missing codes. ReadStat reads them."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ispec_tasks.cells.labels import MISSING_VALUES
from ispec_tasks.common.errors import InputError
from ispec_tasks.common.frames import fold, label_of
from ispec_tasks.sources.source import MemorySource, Source
from ispec_tasks.study.schema import FileForm

__all__ = ["open_statistics_file"]

_SAS_MAGIC = bytes.fromhex("c2ea8160")
_UNKNOWN = MISSING_VALUES | {"refused", "don't know", "not applicable", "not known", "not available", "no answer"}


def open_statistics_file(path: Path, name: str, start: bytes, form: FileForm) -> Source | None:
    """None if the file, whose first bytes are `start`, is of no such package."""
    reader = _reader_for(path, start)
    if reader is None:
        return None
    import pyreadstat

    options = {"encoding": form.encoding} if form.encoding else {}
    try:
        columns, about = getattr(pyreadstat, reader)(str(path), output_format="dict", **options)
        label_sets = _catalogue(path, pyreadstat.read_sas7bcat) | about.value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise InputError(
            f"{name} is damaged, encrypted, or in an encoding that it does not state ({type(error).__name__}). "
            "Export it again, or set 'encoding'."
        ) from None
    formats = {**about.original_variable_types, **about.variable_to_label}
    labels = {
        column: label_sets.get(formats.get(column))
        or label_sets.get(str(formats.get(column)).rstrip("0123456789."), {})
        for column in columns
    }
    coded = {column: _as_array(list(values)) for column, values in columns.items()}
    labelled = {column: _labelled(list(columns[column]), own) for column, own in labels.items() if own}
    source = MemorySource(name, pa.table(coded | labelled), form)
    source.codes = {column: coded[column] for column in labelled if pa.types.is_string(labelled[column].type)}
    return source


def _reader_for(path: Path, start: bytes) -> str | None:
    is_old_stata = path.suffix.lower() == ".dta" and len(start) > 3 and 102 <= start[0] <= 116 and start[1] in (1, 2)
    if start.startswith(b"<stata_dta>") or is_old_stata:
        return "read_dta"
    if start.startswith((b"$FL2", b"$FL3")):
        return "read_sav"
    if start[12:16] == _SAS_MAGIC:
        return "read_sas7bdat"
    if start.startswith(b"HEADER RECORD*******LIB"):
        return "read_xport"
    return "read_por" if path.suffix.lower() == ".por" else None


def _catalogue(path: Path, read: Callable[..., Any]) -> dict[str, Mapping[Any, str]]:
    """SAS keeps its labels in files beside the data. One that has the data's own name wins."""
    if path.suffix.lower() not in (".sas7bdat", ".xpt"):
        return {}
    beside = [file for file in sorted(path.parent.iterdir()) if file.suffix.lower() == ".sas7bcat"]
    in_order = sorted(beside, key=lambda file: file.stem == path.stem)
    return {
        name: labels
        for file in in_order
        for name, labels in read(str(file), output_format="dict")[1].value_labels.items()
    }


def _labelled(values: Sequence[Any], labels: Mapping[Any, str]) -> pa.Array:
    """Labels, if every value has one. A measurement has a few at most, for the codes that mean unknown."""
    if all(value in labels for value in values if not _is_gap(value)):
        return _as_array([None if _is_gap(value) else labels[value] for value in values])
    unknown = {code for code, label in labels.items() if fold(label) in _UNKNOWN}
    return _as_array([None if value in unknown else value for value in values])


def _is_gap(value: Any) -> bool:
    return value is None or value == "" or pd.isna(value)


def _as_array(values: Sequence[Any]) -> pa.Array:
    values = [None if _is_gap(value) else value for value in values]
    if all(isinstance(value, int | float | None) for value in values):
        return pa.array(values, pa.float64())
    texts = (
        own.isoformat() if isinstance(own, datetime.date | datetime.time) else own and label_of(own) for own in values
    )
    return pa.array(list(texts), pa.string())

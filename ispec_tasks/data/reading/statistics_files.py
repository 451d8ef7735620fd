"""Files of Stata, SPSS and SAS, with their value labels and missing codes. ReadStat reads them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import SMALLEST_GROUP, Finding, Harm, InputError, amount, listed
from ispec_tasks.data.frames import fold, label_of
from ispec_tasks.data.reading.labels import MAY_MEAN_ZERO, MISSING_VALUES
from ispec_tasks.data.reading.source import MemorySource, Source
from ispec_tasks.data.reading.statistics_times import as_times, is_a_time
from ispec_tasks.study import FileForm

_SAS_MAGIC = bytes.fromhex("c2ea8160")
_KEEP_MISSING_CODES = ("read_dta", "read_sav", "read_sas7bdat")  # the others cannot be asked to
_MOST_STRAYS = 0.1  # of the values
_MARGIN_OF_TIMES = 1.0  # of their span
_UNKNOWN = MISSING_VALUES | {"refused", "don't know", "not applicable", "not known", "not available", "no answer"}


def open_statistics_file(path: Path, name: str, start: bytes, form: FileForm) -> Source | None:
    """None if the file, whose first bytes are `start`, is of no such package."""
    reader = _reader_for(path, start)
    if reader is None:
        return None
    import pyreadstat

    options: dict[str, Any] = {"encoding": form.encoding} if form.encoding else {}
    if reader in _KEEP_MISSING_CODES:
        options["user_missing"] = True
    try:
        read = getattr(pyreadstat, reader)
        columns, about = read(str(path), output_format="dict", disable_datetime_conversion=True, **options)
        label_sets = _catalogue(path, pyreadstat.read_sas7bcat) | about.value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise InputError(
            f"{name} is damaged, encrypted, or in an encoding that it does not state ({type(error).__name__}). "
            "Export it again, or set 'encoding'."
        ) from None
    formats = {**about.original_variable_types, **about.variable_to_label}
    read_columns = {}
    for column, values in columns.items():
        spelt = str(formats.get(column))
        labels = label_sets.get(spelt) or label_sets.get(spelt.rstrip("0123456789."), {})
        read_columns[column] = _read_column(column, list(values), labels, about, reader)
    source = MemorySource(name, pa.table({column: own.cells for column, own in read_columns.items()}), form)
    source.codes = {column: own.codes for column, own in read_columns.items() if own.codes is not None}
    source.labels = {column: own.labels for column, own in read_columns.items() if own.labels is not None}
    source.findings = {column: own.findings for column, own in read_columns.items()}
    return source


@dataclass(frozen=True, repr=False)
class _Column:
    cells: pa.Array
    findings: list[Finding]
    codes: pa.Array | None = None  # if the cells are labels
    labels: pa.Array | None = None  # if they are not, and some values have one


def _read_column(name: str, values: list[Any], labels: Mapping[Any, str], about: Any, reader: str) -> _Column:
    values = [None if _is_gap(value) else value for value in values]
    declared = {value for value in set(values) - {None} if _is_declared_missing(value, name, about)}
    findings = list(_about_gaps(name, values, declared, "the file declares to be missing", reader))
    values = [None if value in declared else value for value in values]
    labels = {code: label if label.strip() else label_of(code) for code, label in labels.items()}
    unknown = {code for code, label in labels.items() if _means_unknown(code, label)}
    display_format = str(about.original_variable_types.get(name))
    if labels and is_a_time(display_format, reader):
        unknown |= _far_from_the_times(labels.keys(), values)
        findings += _about_gaps(name, values, unknown, "has a label and is no time", reader)
        values, labels = [None if value in unknown else value for value in values], {}
    if not labels:
        stored = _as_array(values, is_single=about.readstat_variable_types.get(name) == "float")
        times = as_times(stored, display_format, reader)
        if pa.types.is_duration(times.type):
            findings.append(
                Finding(f"'{name}' holds durations or times of day, which were read in hours.", harm=Harm.NONE)
            )
        return _Column(times, findings)
    spelt = _as_array([labels.get(value, value) for value in values])
    codes = _as_array([None if value in unknown else value for value in values], is_single=True)
    if _is_a_category([value for value in values if value is not None], labels.keys() - unknown, unknown):
        return _Column(spelt, findings, codes=codes)
    findings += _about_gaps(name, values, unknown, "its label calls unknown", reader)
    return _Column(codes, findings, labels=spelt)


def _means_unknown(code: Any, label: str) -> bool:
    """A 0 that is labelled "None" counts no drinks or no children."""
    return fold(label) in _UNKNOWN and not (code == 0 and fold(label) in MAY_MEAN_ZERO)


def _far_from_the_times(labelled: Set[Any], values: Sequence[Any]) -> set[Any]:
    """A label may also mark a real date, such as the first day of a study."""
    times = [value for value in values if isinstance(value, int | float) and value not in labelled]
    if not times:
        return set()
    first, last = min(times), max(times)
    margin = _MARGIN_OF_TIMES * (last - first)
    return {code for code in labelled if isinstance(code, str) or not first - margin <= code <= last + margin}


def _is_declared_missing(value: Any, name: str, about: Any) -> bool:
    ranges = about.missing_ranges.get(name, ())
    return value in about.missing_user_values.get(name, ()) or any(own["lo"] <= value <= own["hi"] for own in ranges)


def _is_a_category(values: Sequence[Any], labelled: Set[Any], unknown: Set[Any]) -> bool:
    """A measurement has a few labels at most. A category may have a stray code without one."""
    strays = [value for value in values if value not in labelled and value not in unknown]
    is_stray = len(strays) <= _MOST_STRAYS * len(values) and len(set(strays)) < len(labelled & set(values))
    return not strays or is_stray


def _about_gaps(name: str, values: Sequence[Any], codes: Set[Any], why: str, reader: str) -> Iterator[Finding]:
    counts = Counter(value for value in values if value in codes)
    if counts:
        letter = "" if reader == "read_sav" else "."
        told = [
            f"{letter}{code}" if isinstance(code, str) else label_of(code)
            for code in counts
            if counts[code] >= SMALLEST_GROUP
        ]
        which = f" ({listed(told, most=4)})" if told else ""
        yield Finding(
            f"{amount(counts.total(), 'value')} of '{name}' {'has' if counts.total() == 1 else 'have'} a code that "
            f"{why}{which}, which was read as missing. To keep it, give it another code in the export.",
            harm=Harm.NONE, column=name, count=counts.total(),
        )  # fmt: skip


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


def _is_gap(value: Any) -> bool:
    return value is None or value == "" or pd.isna(value)


def _as_array(values: Sequence[Any], *, is_single: bool = False) -> pa.Array:
    if not all(isinstance(value, int | float | None) for value in values):
        return pa.array([None if own is None else label_of(own) for own in values], pa.string())
    numbers = pa.array(values, pa.float64())
    single = numbers.cast(pa.float32(), safe=False)
    if (
        is_single
        and single.cast(pa.float64()).equals(numbers)
        and not pc.all(pc.equal(numbers, pc.floor(numbers))).as_py()
    ):
        return single.cast(pa.string()).cast(pa.float64())  # or 36.6 would be 36.599998
    return numbers

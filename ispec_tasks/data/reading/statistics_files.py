"""Files of Stata, SPSS and SAS, with their value labels, missing codes and times. ReadStat reads the cells."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.common import Finding, Harm, InputError, amount, listed, min_patients
from ispec_tasks.data.frames import fold, label_of
from ispec_tasks.data.reading.labels import MAY_MEAN_ZERO, MISSING_VALUES
from ispec_tasks.data.reading.source import Source
from ispec_tasks.data.reading.times import DAY
from ispec_tasks.data.reading.typed_values import plain
from ispec_tasks.study import FileForm

# How each kind of file starts. Old Stata files and portable SPSS files are known by their suffix too.
_STARTS = {
    "dta": rb"<stata_dta>",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"(?s).{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_UNKNOWN = MISSING_VALUES | {"refused", "don't know", "no answer"}
_MOST_STRAYS = 0.1  # of a category's values, those without a label

# A time is a number, and only its display format says so. ReadStat knows exact formats, and these are their families:
# the pattern, the seconds in one unit, and the epoch, which for a date alone is a day and for a duration is None.
_DAY_1960, _SECOND_1960 = np.datetime64("1960-01-01"), np.datetime64("1960-01-01", "s")
_STATA = ((r"%-?t[cC][Hh]+:.*", 1e-3, None), (r"%-?t[cC].*", 1e-3, _SECOND_1960), (r"%-?t?d.*", DAY, _DAY_1960))
_SPSS = (
    (r"(?i)(DATETIME|YMDHMS)[\d.]*", 1, np.datetime64("1582-10-14", "s")),
    (r"(?i)([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*", 1, np.datetime64("1582-10-14")),
    (r"(?i)[DM]?TIME[\d.]*", 1, None),
)
_SAS_MOMENT = r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[NTXZ]|EURDFDT"
_SAS_DATE = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|(E|B|IS)8601DA|NLDATE[A-Z]*|W(ORD|EEK)DAT[EX]|MONYY|YYMON"
    r"|JULIAN|EURDFD[DE]"
)
_SAS = (
    (rf"(?i)({_SAS_MOMENT}).*", 1, _SECOND_1960),
    (rf"(?i)({_SAS_DATE})[\d.]*", DAY, _DAY_1960),
    (r"(?i)(TIME|TIMEAMPM|TOD|HHMM|MMSS|NLTIME|(E|B|IS)8601TM)[\d.]*", 1, None),
)
_TIME_FORMATS: dict[str, Any] = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xport": _SAS}
_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}  # Stata counts these from 1960
_LATEST = 3e11  # seconds from the epoch, which is past the year 9999


def statistics_format(path: Path, start: bytes) -> str | None:
    """ReadStat's name for the kind of file whose first bytes are `start`, if it is one of these."""
    if path.suffix.lower() == ".dta" and re.match(rb"[f-t][\x01\x02]", start):
        return "dta"
    by_suffix = "por" if path.suffix.lower() == ".por" else None
    return next((kind for kind, magic in _STARTS.items() if re.match(magic, start)), by_suffix)


def open_statistics_file(path: Path, name: str, kind: str, form: FileForm) -> Source:
    """A category is read as its labels, and a measurement as its codes. The source keeps both."""
    import pyreadstat

    options: dict[str, Any] = {"output_format": "dict", "disable_datetime_conversion": True, "encoding": form.encoding}
    if kind in ("dta", "sav", "sas7bdat"):  # the others cannot be asked to keep their missing codes
        options["user_missing"] = True
    try:
        columns, about = getattr(pyreadstat, f"read_{kind}")(str(path), **options)
        label_sets: dict[str, Any] = {}
        for catalogue in _sas_catalogues(path):
            label_sets |= pyreadstat.read_sas7bcat(str(catalogue), output_format="dict")[1].value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise InputError(
            f"{name} is damaged, encrypted, or in an encoding that it does not state ({type(error).__name__}). "
            "Export it again, or set 'encoding'."
        ) from None
    label_sets |= about.value_labels
    formats = about.original_variable_types | about.variable_to_label
    cells, value_labels = {}, {}
    findings: dict[str, list[Finding]] = {column: [] for column in columns}
    for column, values in columns.items():
        label_set = str(formats.get(column))
        labels = label_sets.get(label_set) or label_sets.get(label_set.rstrip("0123456789."), {})
        cells[column], spellings = _read_column(column, values, labels, about, kind, findings[column])
        if spellings:
            value_labels[column] = spellings
    return Source.of(name, pa.table(cells), form, value_labels=value_labels, findings=findings)


def _sas_catalogues(path: Path) -> list[Path]:
    """SAS keeps its labels in files beside the data. One that has the data's own name comes last, and wins."""
    if path.suffix.lower() not in (".sas7bdat", ".xpt"):
        return []
    beside = [file for file in path.parent.iterdir() if file.suffix.lower() == ".sas7bcat"]
    return sorted(beside, key=lambda file: (file.stem == path.stem, file))


def _read_column(
    name: str, values: Sequence[Any], labels: Mapping[Any, str], about: Any, kind: str, findings: list[Finding]
) -> tuple[pa.Array, tuple[pa.Array, pa.Array] | None]:
    """Its cells, and if it has value labels, the cells as codes and as labels. `findings` is added to."""

    def without(codes: Set[Any], why: str) -> list[Any]:
        if counts := Counter(value for value in values if value in codes):
            findings.append(_about_missing_codes(name, counts, why, prefix="" if kind == "sav" else "."))
        return [None if value in codes else value for value in values]

    values = [None if value == "" or pd.isna(value) else value for value in values]
    declared = _declared_missing(name, set(values) - {None}, about)
    values = without(declared, "the file declares to be missing")
    labels = {code: label if label.strip() else label_of(code) for code, label in labels.items()}
    # A 0 that is labelled "None" counts no drinks or no children.
    zero = {0} if fold(labels.get(0, "")) in MAY_MEAN_ZERO else set()
    unknown = {code for code, label in labels.items() if fold(label) in _UNKNOWN} - zero
    display = str(about.original_variable_types.get(name))
    is_single = about.readstat_variable_types.get(name) == "float"

    if not labels or _as_times(np.zeros(1), display, kind) is not None:
        unknown |= _far_from_the_times(labels.keys(), values)
        values = without(unknown, "has a label and is no time")
        cells = _as_array(values, is_single)
        is_numeric = pa.types.is_floating(cells.type)
        times = _as_times(cells.to_numpy(zero_copy_only=False), display, kind) if is_numeric else None
        if times is not None and pa.types.is_duration(times.type):
            cause = f"'{name}' holds durations or times of day, which were read in hours."
            findings.append(Finding(cause, harm=Harm.NONE))
        return cells if times is None else times, None
    as_labels = _as_array([labels.get(value, value) for value in values], is_single=False)
    as_codes = _as_array([None if value in unknown else value for value in values], is_single)
    if _is_a_category([value for value in values if value is not None], labels.keys(), unknown):
        return as_labels, (as_codes, as_labels)
    without(unknown, "its label calls unknown")
    return as_codes, (as_codes, as_labels)


def _declared_missing(name: str, values: Set[Any], about: Any) -> set[Any]:
    ranges = about.missing_ranges.get(name, ())
    in_ranges = {value for bounds in ranges for value in values if bounds["lo"] <= value <= bounds["hi"]}
    return in_ranges | set(about.missing_user_values.get(name, ()))


def _far_from_the_times(labelled: Set[Any], values: Sequence[Any]) -> set[Any]:
    """A label may also mark a real date, such as the first day of a study."""
    times = [value for value in values if isinstance(value, int | float) and value not in labelled]
    if not times:
        return set()
    first, last = min(times), max(times)
    margin = last - first
    low, high = first - margin, last + margin
    return {code for code in labelled if isinstance(code, str) or not low <= code <= high}


def _is_a_category(values: Sequence[Any], labelled: Set[Any], unknown: Set[Any]) -> bool:
    """A measurement has a few labels at most. A category may have a stray code without one."""
    strays = [value for value in values if value not in labelled]
    n_levels = len((labelled - unknown) & set(values))
    return not strays or (len(strays) <= _MOST_STRAYS * len(values) and len(set(strays)) < n_levels)


def _about_missing_codes(name: str, counts: Counter[Any], why: str, prefix: str) -> Finding:
    common = [code for code, count in counts.items() if count >= min_patients()]
    spelt = [prefix + code if isinstance(code, str) else label_of(code) for code in common]
    which = f" ({listed(spelt, most=4)})" if spelt else ""
    cause = (
        f"{amount(counts.total(), 'value')} of '{name}' {'has' if counts.total() == 1 else 'have'} a code that "
        f"{why}{which}, which was read as missing. To keep it, give it another code in the export."
    )
    return Finding(cause, harm=Harm.NONE, column=name, count=counts.total())


def _as_array(values: Sequence[Any], is_single: bool) -> pa.Array:
    if any(isinstance(value, str) for value in values):
        return pa.array([None if value is None else label_of(value) for value in values], pa.string())
    has_fractions = is_single and any(value % 1 for value in values if value is not None)
    return plain(pa.array(values, pa.float32() if has_fractions else pa.float64()))


def _as_times(numbers: np.ndarray, display: str, kind: str) -> pa.Array | None:
    """Dates as ISO text, and durations as such. None if the numbers are no times."""
    is_missing, numbers = np.isnan(numbers), np.nan_to_num(numbers)
    if kind == "dta" and (period := re.fullmatch(r"%-?t([wmqh]).*", display)):
        numbers, display = _first_days(numbers, period[1]), "%td"
    for pattern, seconds, epoch in _TIME_FORMATS[kind]:
        if re.fullmatch(pattern, display) and (np.abs(numbers * seconds) <= _LATEST).all():
            elapsed = np.round(numbers * seconds * 1e3).astype("timedelta64[ms]")
            if epoch is None:
                return pa.array(elapsed, mask=is_missing)
            moments = (epoch + elapsed).astype(epoch.dtype)
            return pa.array(moments.astype(str), pa.string(), mask=is_missing)
    return None


def _first_days(periods: np.ndarray, length: str) -> np.ndarray:
    """In days from 1960."""
    years, within = np.divmod(periods.astype(np.int64), _PERIODS_A_YEAR[length])
    months, days = (0, 7 * within) if length == "w" else (within * 12 // _PERIODS_A_YEAR[length], 0)
    starts = (np.datetime64("1960-01") + 12 * years + months).astype("datetime64[D]") + days
    return np.asarray((starts - _DAY_1960).astype(float))

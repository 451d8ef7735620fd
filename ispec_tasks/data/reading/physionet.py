"""The PhysioNet challenges of 2012 and 2019 as their publisher ships them: one small file a stay."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ispec_tasks.common import InputError
from ispec_tasks.data.reading.archives import read_members
from ispec_tasks.data.reading.formats import open_source
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.resaved import as_published
from ispec_tasks.data.reading.source import MemorySource, Source
from ispec_tasks.data.reading.table import StayFiles
from ispec_tasks.study import Data, Events, FileForm

_SETS = {
    "physionet2012": ("set-a", "set-b", "set-c"),
    "physionet2019": ("training_setA", "training_setB"),
}
_PAGES = {
    "physionet2012": "https://physionet.org/content/challenge-2012/",
    "physionet2019": "https://physionet.org/content/challenge-2019/",
}
_CLOCK = r"^(?P<hour>\d+):(?P<minute>\d\d)(?::00)?$"
_ENDINGS = (".tar.gz", ".tgz", ".zip", "")
STATIC_2012 = ("Age", "Gender", "Height", "ICUType")  # written as events, once for each stay
_DESCRIPTORS_2012 = (*STATIC_2012, "Weight")
_SCORES_2012 = ("SAPS-I", "SOFA")
_DESCRIPTORS_2019 = ("Age", "Gender", "Unit1", "Unit2", "HospAdmTime")


@dataclass(frozen=True)
class Challenge:
    """A challenge in the general form: stays, events, and the settings that describe the two."""

    data: Data
    stays: list[Source]
    events: list[tuple[Events, Source]]


def challenge_files(data: Data) -> list[Path]:
    """Every file that the reader will open."""
    sets = _find_sets(data)
    outcomes = [_outcomes_file(path, name) for name, path in sets.items() if data.reader == "physionet2012"]
    inside = [
        sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
        for path in sets.values()
    ]
    return [*outcomes, *(file for files in inside for file in files)]


def read_challenge(data: Data, problems: Problems, baseline: str | None = None) -> Challenge:
    stays, events = [], []
    for name, path in _find_sets(data).items():
        if data.reader == "physionet2012":
            own_stays, own_events = _read_2012(path, _outcomes_file(path, name), problems, baseline)
        else:
            own_stays, own_events = _read_2019(path, hospital=name[-1])
        stays.append(MemorySource(path.name, pa.Table.from_pandas(own_stays, preserve_index=False), FileForm()))
        events.append(MemorySource(path.name, own_events, FileForm()))
    if data.reader == "physionet2012":
        layout = Events(file=(), time="hours", time_unit="hours", variable="Parameter", value="Value")
        implied = {"stay": "RecordID", "missing": (*data.missing, "-1")}
    else:
        layout = Events(file=(), layout="wide", time="hours", time_unit="hours")
        implied = {"stay": "RecordID", "discharged": "hours_recorded", "time_unit": "hours"}
    return Challenge(data.model_copy(update=implied), list(stays), [(layout, source) for source in events])


def _find_sets(data: Data) -> dict[str, Path]:
    folder = Path(data.folder)
    found = {}
    for name in _SETS[data.reader]:
        candidates = [place / f"{name}{ending}" for place in (folder, folder / "training") for ending in _ENDINGS]
        if path := next((path for path in candidates if path.exists()), None):
            found[name] = path
    if not found:
        raise InputError(
            f"'{folder}' holds none of {', '.join(_SETS[data.reader])}, as archives or folders. Download them from "
            f"{_PAGES[data.reader]} and give their folder with --data, or as 'data.folder'."
        )
    return found


def _outcomes_file(records: Path, name: str) -> Path:
    path = records.parent / f"Outcomes-{name[-1]}.txt"
    if not path.is_file():
        raise InputError(
            f"'{path}' does not exist, so {name} has no outcomes. Download it from {_PAGES['physionet2012']}."
        )
    return path


def _read_records(
    path: Path, suffix: str, delimiter: str, text_columns: Sequence[str], needed: Sequence[str]
) -> tuple[pa.Table, list[str]]:
    """All records as one table with a RecordID column, and every record's id, empty ones included."""
    with contextlib.suppress(InputError):  # the slower way is only for records that a person has saved again
        return _join_records(path, suffix, delimiter, text_columns, needed, is_resaved=False)
    return _join_records(path, suffix, delimiter, text_columns, needed, is_resaved=True)


def _join_records(
    path: Path, suffix: str, delimiter: str, text_columns: Sequence[str], needed: Sequence[str], *, is_resaved: bool
) -> tuple[pa.Table, list[str]]:
    headers, records = set(), {}
    for name, content in read_members(path, suffix):
        header, *lines = [line for line in content.removeprefix(b"\xef\xbb\xbf").splitlines() if line.strip()] or [b""]
        if is_resaved:
            header, *lines = as_published(content, delimiter, needed)
        if name in records:
            raise InputError(f"{path.name} holds a record twice. Download it again.")
        headers.add(header.strip())
        records[name] = (b"\n".join([*lines, b""]), len(lines))
    columns = next(iter(headers), b"").decode(errors="replace").split(delimiter)
    if len(headers) != 1 or not set(needed) <= set(columns):
        raise InputError(
            f"{path.name} must hold {suffix} records that all start with the challenge's header. Download it again."
        )
    names = sorted(records)
    types = {column: pa.string() if column in text_columns else pa.float64() for column in columns}
    try:
        table = pa.csv.read_csv(
            io.BytesIO(b"".join(records[name][0] for name in names)),
            pa.csv.ReadOptions(column_names=columns),
            pa.csv.ParseOptions(delimiter=delimiter, quote_char=False),
            pa.csv.ConvertOptions(column_types=types),
        )
    except pa.ArrowInvalid:
        raise InputError(f"{path.name} has a line that is not in the challenge's format. Download it again.") from None
    texts = {name: table[name].unique() for name in text_columns}
    if "Time" in texts and not pc.all(pc.match_substring_regex(texts["Time"], _CLOCK), min_count=0).as_py():
        raise InputError(f"{path.name} has a time that is not hours and minutes, such as 26:30. Download it again.")
    if not is_resaved and any(pc.any(pc.match_substring_regex(own, r'^[\s"]|\s$')).as_py() for own in texts.values()):
        raise InputError(f"{path.name} has quotes or spaces around its cells.")
    owners = np.repeat(np.arange(len(names)), [records[name][1] for name in names])
    return table.append_column("RecordID", pa.array(names).take(owners)), names


def _read_2012(path: Path, outcomes: Path, problems: Problems, baseline: str | None) -> tuple[pd.DataFrame, pa.Table]:
    table, names = _read_records(path, ".txt", ",", ("Time", "Parameter"), needed=("Time", "Parameter", "Value"))
    times = table["Time"].unique()
    clock = pc.extract_regex(times, _CLOCK)
    hour, minute = (pc.struct_field(clock, part).cast(pa.float64()) for part in ("hour", "minute"))
    table = table.append_column("hours", pc.add(hour, pc.divide(minute, 60)).take(pc.index_in(table["Time"], times)))

    is_descriptor = pc.and_(pc.is_in(table["Parameter"], pa.array(_DESCRIPTORS_2012)), pc.equal(table["hours"], 0))
    descriptors = table.filter(is_descriptor).to_pandas().groupby(["RecordID", "Parameter"])["Value"].first()
    stays = descriptors.unstack().reindex(index=names, columns=_DESCRIPTORS_2012)

    scores = [name for name in _SCORES_2012 if name.casefold() == (baseline or "").casefold()]
    for name in ("In-hospital_death", *scores):
        stays[name] = _read_outcomes(outcomes, name, problems).reindex(names)
    return stays.rename_axis(index="RecordID", columns=None).reset_index(), table


def _read_outcomes(path: Path, column: str, problems: Problems) -> pd.Series:
    """By record. Besides two scores, the file's other columns would give the outcome away."""
    wanted = ["RecordID", column]
    table = StayFiles([open_source(path, path.parent, FileForm(), wanted, problems)], problems)
    records, values = map(table.find, wanted)
    if records is None or values is None:
        raise InputError(f"{path.name} lacks the columns {' and '.join(wanted)}. Download it again.")
    keys = records.identifiers()
    if keys.duplicated().any():
        raise InputError(f"{path.name} lists a record twice. Download it again.")
    return values.labels().astype("str").set_axis(keys)


def _read_2019(path: Path, hospital: str) -> tuple[pd.DataFrame, pa.Table]:
    needed = (*_DESCRIPTORS_2019, "ICULOS", "SepsisLabel")
    table, _ = _read_records(path, ".psv", "|", (), needed)
    hourly = table.select(["RecordID", *needed]).to_pandas()
    hourly["first_labelled_hour"] = hourly["ICULOS"].where(hourly["SepsisLabel"] == 1)
    by_stay = hourly.groupby("RecordID")
    stays = (
        by_stay[list(_DESCRIPTORS_2019)]
        .first()
        .assign(
            hospital=hospital,
            SepsisLabel=by_stay["SepsisLabel"].max(),
            hours_recorded=by_stay["ICULOS"].max(),
            first_labelled_hour=by_stay["first_labelled_hour"].min(),
        )
    )
    # The row with ICULOS 1 covers the first hour, so it is placed in the middle of it.
    events = table.append_column("hours", pc.subtract(table["ICULOS"], 0.5)).drop_columns(list(needed))
    return stays.reset_index(), events

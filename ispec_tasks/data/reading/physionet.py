"""The PhysioNet challenges of 2012 and 2019 as their publisher ships them: one small file a stay."""

import codecs
import io
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ispec_tasks.common import InputError
from ispec_tasks.data.reading.archives import read_members
from ispec_tasks.data.reading.formats import open_source
from ispec_tasks.data.reading.labels import matching
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Source
from ispec_tasks.data.reading.table import read_table
from ispec_tasks.data.reading.typed_values import as_table
from ispec_tasks.study import Data, Events, FileForm

_SETS = {"physionet2012": ("set-a", "set-b", "set-c"), "physionet2019": ("training_setA", "training_setB")}
_PAGE = "https://physionet.org/content/challenge-{}/"
_CLOCK = r"^(?P<hour>\d+):(?P<minute>\d\d)(?::00)?$"
_PATTERNS = {"Time": _CLOCK, "Parameter": r'^([^\s"](.*\S)?)?$'}  # of the columns that are no numbers
STATIC_2012 = ("Age", "Gender", "Height", "ICUType")  # written as events, once for each stay
_DESCRIPTORS_2012 = (*STATIC_2012, "Weight")
_DESCRIPTORS_2019 = ("Age", "Gender", "Unit1", "Unit2", "HospAdmTime")
_LABEL_LEAD_HOURS = 6


class Challenge(NamedTuple):
    """A challenge in the general form: stays, events, and the settings that describe the two."""

    data: Data
    stays: list[Source]
    events: list[tuple[Events, Source]]


def challenge_files(data: Data) -> list[Path]:
    """Every file that the reader will open."""
    sets = _find_sets(data)
    files = [_outcomes_file(path, name) for name, path in sets.items() if data.reader == "physionet2012"]
    for path in sets.values():
        files += sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    return files


def read_challenge(data: Data, problems: Problems, named: Collection[str] = ()) -> Challenge:
    """Read each of the challenge's sets that the folder holds. A score or an onset is read only if it is `named`."""
    stays, events, named = [], [], {name.casefold() for name in named}
    for name, path in _find_sets(data).items():
        if data.reader == "physionet2012":
            frame, readings = _read_2012(path, _outcomes_file(path, name), problems, named)
            layout = Events(file=(), time="hours", time_unit="hours", variable="Parameter", value="Value")
            implied = {"stay": "RecordID", "missing": (*data.missing, "-1")}
        else:
            frame, readings = _read_2019(path, name[-1], named)
            layout = Events(file=(), layout="wide", time="hours", time_unit="hours")
            implied = {"stay": "RecordID", "discharged": "hours_recorded", "time_unit": "hours"}
        stays.append(Source.of(path.name, as_table(frame), FileForm()))
        events.append((layout, Source.of(path.name, readings, FileForm())))
    return Challenge(data.model_copy(update=implied), stays, events)


def _find_sets(data: Data) -> dict[str, Path]:
    folder, found = Path(data.folder), {}
    for name in _SETS[data.reader]:
        files = [name + suffix for suffix in (".tar.gz", ".tgz", ".zip", "")]
        candidates = [place / file for place in (folder, folder / "training") for file in files]
        if path := next(filter(Path.exists, candidates), None):
            found[name] = path
    if not found:
        raise InputError(
            f"'{folder}' holds none of {', '.join(_SETS[data.reader])}, as archives or folders. Download them from "
            f"{_PAGE.format(data.reader[-4:])} and give their folder with --data, or as 'data.folder'."
        )
    return found


def _outcomes_file(records: Path, name: str) -> Path:
    path = records.parent / f"Outcomes-{name[-1]}.txt"
    if not path.is_file():
        raise InputError(f"'{path}' does not exist, so {name} has no outcomes. Download it from {_PAGE.format(2012)}.")
    return path


def _read_records(path: Path, suffix: str, delimiter: str, needed: Sequence[str]) -> tuple[pa.Table, list[str]]:
    """All records as one table with a RecordID column, and every record's id, empty ones included."""
    refusal = InputError(
        f"{path.name} must hold {suffix} records as the challenge published them, each once. Download it again, and "
        "do not save the records from a spreadsheet."
    )
    headers, records = set(), {}
    for name, content in read_members(path, suffix):
        lines = content.removeprefix(codecs.BOM_UTF8).splitlines()
        header, *lines = list(filter(bytes.strip, lines)) or [b""]
        if name in records:
            raise refusal
        headers.add(header.strip())
        records[name] = (b"\n".join([*lines, b""]), len(lines))
    columns = next(iter(headers), b"").decode(errors="replace").split(delimiter)
    if len(headers) != 1 or not set(needed) <= set(columns):
        raise refusal
    names = sorted(records)
    types = {column: pa.string() if column in _PATTERNS else pa.float64() for column in columns}
    try:
        table = pa.csv.read_csv(
            io.BytesIO(b"".join(records[name][0] for name in names)),
            pa.csv.ReadOptions(column_names=columns),
            pa.csv.ParseOptions(delimiter=delimiter, quote_char=False),
            pa.csv.ConvertOptions(column_types=types),
        )
    except pa.ArrowInvalid:
        raise refusal from None
    for name in _PATTERNS.keys() & columns:
        if not matching(table[name].unique(), _PATTERNS[name]).all():
            raise refusal
    owners = np.repeat(np.arange(len(names)), [records[name][1] for name in names])
    return table.append_column("RecordID", pa.array(names).take(owners)), names


def _read_2012(path: Path, outcomes: Path, problems: Problems, named: Collection[str]) -> tuple[pd.DataFrame, pa.Table]:
    table, names = _read_records(path, ".txt", ",", needed=("Time", "Parameter", "Value"))
    times = table["Time"].unique()
    hour, minute = (part.cast(pa.float64()) for part in pc.extract_regex(times, _CLOCK).flatten())
    hours = pc.add(hour, pc.divide(minute, 60))
    table = table.append_column("hours", hours.take(pc.index_in(table["Time"], times)))

    is_descriptor = pc.field("Parameter").isin(_DESCRIPTORS_2012) & (pc.field("hours") == 0)
    at_admission = table.filter(is_descriptor).to_pandas()
    descriptors = at_admission.groupby(["RecordID", "Parameter"])["Value"].first()
    stays = descriptors.unstack().reindex(index=names, columns=_DESCRIPTORS_2012)
    # Besides two scores, the other columns of the outcomes' file would give the outcome away.
    scores = [name for name in ("SAPS-I", "SOFA") if name.casefold() in named]
    for name in ("In-hospital_death", *scores):
        stays[name] = _read_outcomes(outcomes, name, problems).reindex(names)
    return stays.rename_axis(index="RecordID", columns=None).reset_index(), table


def _read_outcomes(path: Path, column: str, problems: Problems) -> pd.Series:
    wanted = ["RecordID", column]
    table = read_table([open_source(path, path.parent, FileForm(), wanted, problems)], problems)
    records, values = map(table.find, wanted)
    if records is None or values is None:
        raise InputError(f"{path.name} lacks the columns {' and '.join(wanted)}. Download it again.")
    keys = records.identifiers()
    if keys.duplicated().any():
        raise InputError(f"{path.name} lists a record twice. Download it again.")
    return values.labels().astype("str").set_axis(keys)


def _read_2019(path: Path, hospital: str, named: Collection[str]) -> tuple[pd.DataFrame, pa.Table]:
    needed = [*_DESCRIPTORS_2019, "ICULOS", "SepsisLabel"]
    table, _ = _read_records(path, ".psv", "|", needed)
    hourly = table.select(["RecordID", *needed]).to_pandas()
    by_stay = hourly.groupby("RecordID")
    stays = by_stay[list(_DESCRIPTORS_2019)].first()
    stays["hospital"] = hospital
    stays["SepsisLabel"] = by_stay["SepsisLabel"].max()
    stays["hours_recorded"] = by_stay["ICULOS"].max()
    stays["first_labelled_hour"] = hourly[hourly["SepsisLabel"] == 1].groupby("RecordID")["ICULOS"].min()
    if "sepsis_onset" in named:
        # The label turns 1 six hours before the onset. If a record opens with it, the onset may be at any earlier time.
        is_known = stays["first_labelled_hour"] != by_stay["ICULOS"].min()
        stays["sepsis_onset"] = (stays["first_labelled_hour"] + _LABEL_LEAD_HOURS).where(is_known, 0)
    if "sirs" in named:
        table = table.append_column("SIRS", pa.array(_sirs_criteria(table), from_pandas=True))
    # The row with ICULOS 1 covers the first hour, so it is placed in the middle of it.
    events = table.append_column("hours", pc.subtract(table["ICULOS"], 0.5)).drop_columns(needed)
    return stays.reset_index(), events


def _sirs_criteria(table: pa.Table) -> pd.Series:
    """How many of the four are met each hour, by the latest readings [Bone 1992]."""
    latest = table.select(["RecordID", "Temp", "HR", "Resp", "PaCO2", "WBC"]).to_pandas().groupby("RecordID").ffill()
    criteria = [
        (latest["Temp"] > 38) | (latest["Temp"] < 36),
        latest["HR"] > 90,
        (latest["Resp"] > 20) | (latest["PaCO2"] < 32),
        (latest["WBC"] > 12) | (latest["WBC"] < 4),
    ]
    return pd.concat(criteria, axis=1).sum(axis=1).astype(float)

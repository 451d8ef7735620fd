"""Stream one file of timestamped events, long or wide, and keep only the readings that a feature can use."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pandera.pandas as pandera
import pyarrow as pa

from ispec_tasks.cohort import validation
from ispec_tasks.cohort.identifiers import within_sites
from ispec_tasks.cohort.linking import KeyIndex, StayFinder
from ispec_tasks.cohort.reading.labels import as_text, distinct, label_key, parse_identifiers, parse_labels
from ispec_tasks.cohort.reading.numbers import SECONDS, UNREADABLE, parse_numbers
from ispec_tasks.cohort.reading.problems import Problems
from ispec_tasks.cohort.reading.source import Batch, Source, gathered
from ispec_tasks.cohort.reading.times import TimeParser
from ispec_tasks.cohort.readings import Channel, Readings
from ispec_tasks.cohort.stays import Stays
from ispec_tasks.common.regression import Floats, Integers
from ispec_tasks.study.schema import Events, Study

__all__ = ["Cells", "Collected", "EventFile", "event_columns"]


@dataclass(frozen=True, repr=False)
class Collected:
    readings: Readings
    implausible: Integers  # the stay of each reading that was dropped for that reason
    labels: tuple[str, ...] = ()  # for text results, sorted; each value is then a position among them

    @classmethod
    def concatenate(cls, parts: Sequence[Collected]) -> Collected:
        implausible = np.concatenate([np.zeros(0, dtype=np.int32), *(part.implausible for part in parts)])
        labels = sorted({label for part in parts for label in part.labels})
        return cls(Readings.concatenate([part._recoded(labels) for part in parts]), implausible, tuple(labels))

    def _recoded(self, labels: Sequence[str]) -> Readings:
        if not self.labels:
            return self.readings
        positions = pd.Index(labels).get_indexer(self.labels).astype(float)
        return replace(self.readings, values=positions[self.readings.values.astype(np.intp)])


@dataclass(frozen=True, repr=False)
class Cells:
    """One variable's results in one batch, placed in their stays but not yet read."""

    file: EventFile
    variable: str  # as these rows spell it
    column: str
    values: pa.Array
    texts: pa.Array  # the same, but where a layout keeps text apart
    rows: Integers  # as a person would count them in the file
    stays: Integers
    hours: Floats

    @classmethod
    def concatenate(cls, parts: Sequence[Cells]) -> Cells:
        """Of one file."""
        values, texts = (pa.concat_arrays(own) for own in zip(*((p.values, p.texts) for p in parts), strict=True))
        rows, stays, hours = (
            np.concatenate(own) for own in zip(*((p.rows, p.stays, p.hours) for p in parts), strict=True)
        )
        return cls(parts[0].file, parts[0].variable, parts[0].column, values, texts, rows, stays, hours)


def event_columns(events: Events, study: Study) -> dict[str, str]:
    """The column for each role that the layout has."""
    if events.layout == "meds":
        return {"key": "subject_id", "time": "time", "variable": "code", "value": "numeric_value"}
    columns = {"key": events.patient or events.stay or study.data.stay or "", "time": events.time}
    return columns if events.layout == "wide" else columns | {"variable": events.variable, "value": events.value}


class EventFile:
    def __init__(self, events: Events, source: Source, stays: Stays, study: Study, problems: Problems) -> None:
        self._events, self._source, self._stays, self._study, self._problems = events, source, stays, study, problems
        self.name = source.name
        self._columns = {}
        for role, name in event_columns(events, study).items():
            if (found := source.find(name)) is None:
                problems.add(source.describe_absence(name, "data.events"))
            self._columns[role] = found or ""
        self._is_per_site = study.data.ids == "per_site" and stays.sites is not None
        if self._is_per_site and events.site is None:
            self._columns["site"] = source.find(study.site_column or "") or ""
            if not self._columns["site"]:
                problems.add(
                    f"With 'data.ids: per_site', {source.name} needs a column '{study.site_column}', or its "
                    "section under 'data.events' a 'site' that names the one it comes from."
                )
        by_patient = events.patient is not None or events.layout == "meds"
        keys = stays.patient_ids if by_patient and stays.patient_ids is not None else stays.stay_ids
        self.is_readable = (
            keys is not None and all(self._columns.values()) and (bool(events.time_unit) or stays.admitted is not None)
        )
        if self.is_readable:
            self._index = KeyIndex(keys)
            self._finder = StayFinder(stays, self._index.find(pa.array(keys))) if by_patient else None
            self._times = TimeParser(source, [self._columns["time"]], study.data.missing)
        self.n_linked = self.n_strangers = 0

    def read(self, wanted: Collection[str] | None, variables: dict[str, str]) -> Iterator[tuple[int, str, Cells]]:
        """The rows read so far, a variable's key and its cells, for the `wanted` keys or for all.

        Also notes in `variables` every variable that the file has, by its key.
        """
        if not self.is_readable:
            return
        value, text = self._columns.get("value", ""), self._source.find("text_value")
        text = text if text and self._events.layout == "meds" else value
        wide = {}
        if self._events.layout == "wide":
            own = [column for column in self._source.columns if wanted or column not in self._columns.values()]
            variables |= {label_key(column): column for column in own}
            wide = {
                key: name for name in own if (key := label_key(name)) in (wanted or [key]) and self._source.find(name)
            }
        needed = list(dict.fromkeys(filter(None, [*self._columns.values(), text, *wide.values()])))
        n_read = 0
        for batch in gathered(self._source.batches(needed), self._index.worthwhile_batch):
            n_read += len(batch.rows)
            if self._events.layout == "wide":
                parts = [(wide[key], wide[key], wide[key], placed) for key, placed in self._place_wide(batch, wide)]
            else:
                parts = [(name, value, text, placed) for name, placed in self._place_long(batch, wanted, variables)]
            for name, column, text_column, placed in parts:
                values = batch.arrays[column].take(placed.rows)
                texts = values if text_column == column else batch.arrays[text_column].take(placed.rows)
                cells = Cells(self, name, column, values, texts, batch.rows[placed.rows], placed.stays, placed.hours)
                yield n_read, label_key(name), cells
        self._report_links()

    def _place_wide(self, batch: Batch, columns: dict[str, str]) -> Iterator[tuple[str, _Placed]]:
        is_filled = {key: ~np.asarray(batch.arrays[column].is_null()) for key, column in columns.items()}
        placed = self._place(batch, np.flatnonzero(np.any([np.zeros(len(batch.rows)), *is_filled.values()], axis=0)))
        for key, own in is_filled.items():
            if len(kept := np.flatnonzero(own.take(placed.rows))):
                yield key, placed[kept]

    def _place_long(
        self, batch: Batch, wanted: Collection[str] | None, variables: dict[str, str]
    ) -> Iterator[tuple[str, _Placed]]:
        codes, names = distinct(as_text(batch.arrays[self._columns["variable"]]))
        keys = [label_key(name) for name in names]
        variables |= dict(zip(keys, names, strict=True))
        used = {
            key: group for group, key in enumerate(sorted(set(keys) if wanted is None else set(keys) & set(wanted)))
        }
        # Small integers sort in linear time.
        groups = np.array([*(used.get(key, -1) for key in keys), -1], np.min_scalar_type(-len(used) - 1)).take(codes)
        placed = self._place(batch, np.flatnonzero(groups >= 0))
        groups = groups.take(placed.rows)
        ends = np.cumsum(np.bincount(groups, minlength=len(used)))
        for kept in np.split(np.argsort(groups, kind="stable"), ends[:-1]):
            if len(kept):
                spellings = np.flatnonzero(np.bincount(codes.take(placed.rows.take(kept))))
                yield min(names[code] for code in spellings), placed[kept]

    def _place(self, batch: Batch, rows: Integers) -> _Placed:
        """The stay and hour of each of these rows that lies in the window, or early enough to be carried into it."""
        keys = self._read_keys(batch, rows)
        stays = self._index.find(keys)
        if (stays < 0).any():
            near_misses = rows[stays < 0][self._index.differ_by_leading_zeros(keys.filter(stays < 0))]
            complaint = (
                "matches a stay only if leading zeros are ignored. Export both files with their identifiers as text."
            )
            self._problems.add_rows(
                self._source.name, self._columns["key"], batch.rows[near_misses].tolist(), complaint
            )
        self.n_strangers += int((stays < 0).sum())
        self.n_linked += int((stays >= 0).sum())
        rows, stays = rows[stays >= 0], stays[stays >= 0]

        times = self._read_times(batch, rows)
        if self._events.time_unit:
            hours = times * SECONDS[self._events.time_unit] / 3600
        else:
            assert self._stays.admitted is not None
            if self._finder is not None:
                rows, stays, times = self._find_stays(self._finder, self._stays.admitted, rows, stays, times)
            hours = (times - self._stays.admitted[stays]) / 3600
        self._problems.warn(
            f"{{count}} events in {self._source.name} were ignored: they or their stays have no time.",
            int(np.isnan(hours).sum()),
        )
        rules = self._study.cohort
        earliest = -np.inf if rules.locf_max_age_hours is None else -rules.locf_max_age_hours
        usable = (hours >= earliest) & (hours < rules.window_hours)
        return _Placed(rows[usable], stays[usable].astype(np.int32), hours[usable])

    def _read_keys(self, batch: Batch, rows: Integers) -> pa.Array:
        keys = batch.arrays[self._columns["key"]].take(rows)
        if not self._is_per_site or self._study.site is None:
            return keys
        stated = self._events.site
        sites = pa.repeat(stated, len(rows)) if stated else as_text(batch.arrays[self._columns["site"]].take(rows))
        ids = parse_identifiers(keys).dictionary_decode()
        return within_sites(ids, parse_labels(sites, names=self._study.site.names))

    def _find_stays(
        self, finder: StayFinder, admitted: Floats, rows: Integers, patients: Integers, times: Floats
    ) -> tuple[Integers, Integers, Floats]:
        is_static = np.isnan(times) & (self._events.layout == "meds")
        events, static_stays = finder.stays_of(patients[is_static])
        stays = np.where(is_static, -1, finder.find(patients, times))
        return (
            np.append(rows[stays >= 0], rows[is_static][events]),
            np.append(stays[stays >= 0], static_stays),
            np.append(times[stays >= 0], admitted[static_stays]),
        )

    def _read_times(self, batch: Batch, rows: Integers) -> Floats:
        column = self._columns["time"]
        cells = batch.arrays[column].take(rows)
        if self._events.time_unit:
            values = parse_numbers(cells, self._source, self._study.data.missing, self._events.time_unit).values
            schema = validation.number_schema(validation.Limits())
        else:
            values, schema = self._times.parse(cells), validation.time_schema()
        return np.asarray(self._validate(column, batch.rows[rows], values, schema).frame[column])

    def clean(self, cells: Cells, channel: Channel) -> Collected:
        if channel.as_labels:
            labels = parse_labels(as_text(cells.texts), channel.limits.missing).cat
            readings = Readings(cells.stays, cells.hours, labels.codes.to_numpy(dtype=float))
            return Collected(readings[readings.values >= 0], np.zeros(0, dtype=np.int32), tuple(labels.categories))
        name, column = channel.source, cells.column
        numbers = parse_numbers(cells.values, self._source, channel.limits.missing)
        self._problems.warn(
            f"{{count}} readings of '{name}' are bounds, such as '<0.1', and were read as the bound.",
            numbers.n_censored,
        )
        is_text = (numbers.values == UNREADABLE) & channel.accepts_text
        schema = validation.number_schema(channel.limits, tolerant=self._study.data.unreadable == "missing")
        checked = self._validate(column, cells.rows, np.where(is_text, np.nan, numbers.values), schema)
        self._problems.warn(
            f"{{count}} readings of '{name}' are not numbers, and were read as missing.",
            checked.tolerated.get(column, 0),
        )
        values = checked.frame[column].to_numpy()
        kept = ~np.isnan(values) | is_text | (np.isnan(numbers.values) & (self._events.layout == "meds"))
        implausible = cells.stays[checked.implausible.get(column, np.zeros(0, dtype=np.intp))]
        return Collected(Readings(cells.stays, cells.hours, values)[kept], implausible)

    def _validate(self, column: str, rows: Integers, values: Floats, schema: pandera.Column) -> validation.Validated:
        def report(_: str, failed: Integers, complaint: str) -> None:
            self._problems.add_rows(self._source.name, column, rows[failed].tolist(), complaint)

        return validation.validate(pd.DataFrame({column: values}, copy=False), {column: schema}, report)

    def describe_mismatch(self) -> str:
        return (
            f"No '{self._columns['key']}' in {self._source.name} matches the stays table. Check that both hold the "
            f"same kind of identifier{', and name the site alike' if self._is_per_site else ''}."
        )

    def _report_links(self) -> None:
        name = self._source.name
        self._problems.warn(
            f"{{count}} events in {name} belong to no stay in the stays table, and were ignored.", self.n_strangers
        )
        if not self._events.time_unit and len(self._times.zones | self._stays.zones) > 1:
            self._problems.add(
                f"Some times in {name} and the stays table state a time zone and some do not. "
                "Write all of them one way."
            )


@dataclass(frozen=True)
class _Placed:
    rows: Integers  # positions in the batch
    stays: Integers
    hours: Floats

    def __getitem__(self, kept: Integers) -> _Placed:
        return _Placed(self.rows.take(kept), self.stays.take(kept), self.hours.take(kept))

"""Stream one file of timestamped events, long or wide, and keep only the readings that a feature can use."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import Harm, Kind
from ispec_tasks.data.frames import fold
from ispec_tasks.data.loading.automatic import is_birth
from ispec_tasks.data.loading.catalogue import Catalogue, stated_units, unit_columns
from ispec_tasks.data.loading.identifiers import within_sites
from ispec_tasks.data.loading.placing import KeyIndex, StayFinder
from ispec_tasks.data.loading.readings import Channel, Collected, Readings
from ispec_tasks.data.loading.stays import Extract
from ispec_tasks.data.loading.timing import is_placeholder
from ispec_tasks.data.reading import (
    DAY,
    SECONDS,
    UNREADABLE,
    Batch,
    Converter,
    Numbers,
    Problems,
    Source,
    SpeltGaps,
    TimeParser,
    Zones,
    are_dates_only,
    as_text,
    counted_times,
    describe_zone_conflict,
    distinct,
    gathered,
    label_key,
    lack_a_clock,
    parse_identifiers,
    parse_labels,
    parse_numbers,
    rewrite_cells,
    split_units,
    validation,
)
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import Events, Feature, Study

_HOURS_A_YEAR = 365.25 * 24
_EVENTS_AT_ONCE = 50_000  # each is paired with every label of its patient
_SPELT_ALIKE = " spelt alike, in letter case, punctuation, prefix and digits"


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
    units: pa.Array | None = None

    @classmethod
    def concatenate(cls, parts: Sequence[Cells]) -> Cells:
        """Of one file."""
        values, texts = (pa.concat_arrays(own) for own in zip(*((p.values, p.texts) for p in parts), strict=True))
        rows, stays, hours = (
            np.concatenate(own) for own in zip(*((p.rows, p.stays, p.hours) for p in parts), strict=True)
        )
        units = None if parts[0].units is None else pa.concat_arrays([part.units for part in parts])
        return cls(parts[0].file, parts[0].variable, parts[0].column, values, texts, rows, stays, hours, units)


def event_columns(events: Events, study: Study) -> dict[str, str]:
    """The column for each role that the layout has."""
    if events.layout == "meds":
        return {"key": "subject_id", "time": "time", "variable": "code"}  # its values are optional
    columns = {"key": events.patient or events.stay or study.data.stay or "", "time": events.time}
    return columns if events.layout == "wide" else columns | {"variable": events.variable, "value": events.value}


class EventFile:
    def __init__(
        self,
        events: Events,
        source: Source,
        stays: Extract,
        study: Study,
        problems: Problems,
        catalogue: Catalogue,
        gaps: SpeltGaps | None = None,
    ) -> None:
        self._gaps, self.zones = gaps or SpeltGaps(), Zones()
        self._key, self._units = catalogue.key, unit_columns(events, source)
        if events.unit and not self._units:
            problems.add(source.describe_absence(events.unit, "data.events"))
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
        self._id_column = (by_patient and study.data.patient) or study.data.stay
        # Each row is then a prediction, whose window ends at its time. A MEDS label has no other time.
        is_a_label = events.layout == "meds" and fold(study.data.admitted or "") == "prediction_time"
        self._looks_back = study.looks_back or is_a_label
        self._anchors = stays.predicted_at if study.looks_back else stays.admitted
        is_placeable = self._anchors is not None or (bool(events.time_unit) and not self._looks_back)
        self.is_readable = keys is not None and all(self._columns.values()) and is_placeable
        if self.is_readable:
            self._index = KeyIndex(keys)
            anchored, needs_finder = replace(stays, admitted=self._anchors), by_patient or self._looks_back
            self._finder = StayFinder(anchored, self._index.find(pa.array(keys))) if needs_finder else None
            self._times = TimeParser(source, [self._columns["time"]], study.data.missing, problems, self.zones)
        self.n_linked = self.n_strangers = self._n_misspelt = 0

    def read(self, wanted: Collection[str] | None, variables: dict[str, str]) -> Iterator[tuple[int, str, Cells]]:
        """The rows read so far, a variable's key and its cells, for the `wanted` keys or for all.

        Also notes in `variables` every variable that the file has, by its key.
        """
        if not self.is_readable:
            return
        value = text = self._columns.get("value", "")
        if self._events.layout == "meds":
            value = self._source.find("numeric_value") or ""
            text = self._source.find("text_value") or value
        wide = {}
        if self._events.layout == "wide":
            own = [column for column in self._source.columns if wanted or column not in self._columns.values()]
            variables |= {label_key(column): column for column in own}
            wide = {
                key: name for name in own if (key := label_key(name)) in (wanted or [key]) and self._source.find(name)
            }
        needed = list(dict.fromkeys(filter(None, [*self._columns.values(), value, text, *self._units, *wide.values()])))
        n_read = 0
        for batch in gathered(self._source.batches(needed), self._index.worthwhile_batch):
            n_read += len(batch.rows)
            if self._events.layout == "wide":
                parts = [(wide[key], wide[key], wide[key], placed) for key, placed in self._place_wide(batch, wide)]
            else:
                parts = [(name, value, text, placed) for name, placed in self._place_long(batch, wanted, variables)]
            for name, column, text_column, placed in parts:
                values = batch.arrays[column].take(placed.rows) if column else pa.nulls(len(placed.rows), pa.float64())
                texts = values if text_column == column else batch.arrays[text_column].take(placed.rows)
                stated = [batch.arrays[own].take(placed.rows) for own in self._units]
                units = stated_units(stated) if stated else None
                rows, hours = batch.rows[placed.rows], placed.hours
                if self._events.layout == "meds" and is_birth(name):
                    values, hours = pa.array(self._ages(hours), from_pandas=True), np.zeros(len(hours))
                yield (
                    n_read,
                    self._key(name),
                    Cells(self, name, column or name, values, texts, rows, placed.stays, hours, units),
                )
        self._report_links()

    def _ages(self, born: Floats) -> Floats:
        """MEDS has an age only as the time of birth. It becomes a reading in years. One with no time is at hour 0."""
        now = self._study.cohort.window_hours if self._looks_back else 0
        return np.where(born == 0, np.nan, np.maximum(now - born, 0) / _HOURS_A_YEAR)

    def _place_wide(self, batch: Batch, columns: dict[str, str]) -> Iterator[tuple[str, _Placed]]:
        is_filled = {key: ~np.asarray(batch.arrays[column].is_null()) for key, column in columns.items()}
        first_filled = np.argmax([np.zeros(len(batch.rows), dtype=bool), *is_filled.values()], axis=0)
        placed = self._place(batch, np.flatnonzero(first_filled), first_filled)
        for key, own in is_filled.items():
            if len(kept := np.flatnonzero(own.take(placed.rows))):
                yield key, placed[kept]

    def _place_long(
        self, batch: Batch, wanted: Collection[str] | None, variables: dict[str, str]
    ) -> Iterator[tuple[str, _Placed]]:
        codes, names = distinct(as_text(batch.arrays[self._columns["variable"]]))
        keys = list(map(self._key, names))
        variables |= dict(zip(keys, names, strict=True))
        used = {
            key: group for group, key in enumerate(sorted(set(keys) if wanted is None else set(keys) & set(wanted)))
        }
        # Small integers sort in linear time.
        groups = np.array([*(used.get(key, -1) for key in keys), -1], np.min_scalar_type(-len(used) - 1)).take(codes)
        births = [code for code, name in enumerate(names) if self._events.layout == "meds" and is_birth(name)]
        placed = self._place(batch, np.flatnonzero(groups >= 0), groups, np.isin(codes, births) if births else None)
        groups = groups.take(placed.rows)
        ends = np.cumsum(np.bincount(groups, minlength=len(used)))
        for kept in np.split(np.argsort(groups, kind="stable"), ends[:-1]):
            if len(kept):
                spellings = np.flatnonzero(np.bincount(codes.take(placed.rows.take(kept))))
                yield min(names[code] for code in spellings), placed[kept]

    def _place(self, batch: Batch, rows: Integers, variables: Integers, is_birth: Mask | None = None) -> _Placed:
        """The stay and hour of each of these rows that lies in the window, or early enough to be carried into it.

        `variables` and `is_birth` have an entry for every row of the batch.
        """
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
            self._n_misspelt += int(self._index.differ_in_spelling(keys.filter(stays < 0)).sum())
        self.n_strangers += int((stays < 0).sum())
        self.n_linked += int((stays >= 0).sum())
        rows, stays = rows[stays >= 0], stays[stays >= 0]

        times, n_rows = self._read_times(batch, rows, stays), len(batch.rows)
        # A reading that is dated only by its day counts as of that day's end, so none from after the window is used.
        delays = np.zeros(n_rows)
        delays[rows] = self._doubt_in(times, variables[rows], stays)
        if is_birth is not None:
            delays[is_birth] = 0
        self._problems.warn(
            f"In {self.name}, {{count:event}} had no time of day. Each counts as of the end of its day, and is used "
            "only if all that day lies before the window's end. Export the times if you can.",
            int(np.count_nonzero(delays)), kind=Kind.TIME,
        )  # fmt: skip
        hours: Floats
        if self._events.time_unit and not self._looks_back:
            hours = (times + delays[rows]) / 3600
        else:
            if self._events.time_unit and self._stays.admitted is not None:
                times = self._stays.admitted[stays] + times
            rows, stays, hours = self._in_stays(rows, stays, times, delays)

        def count(chosen: Mask) -> int:
            """An event is paired with each of its patient's predictions, and counts once."""
            return int(np.count_nonzero(np.bincount(rows[chosen], minlength=n_rows)))

        self._problems.warn(
            f"In {self.name}, {{count:event}} had no time, or a stay with none, and went unused.",
            count(np.isnan(hours)),
            kind=Kind.TIME,
        )
        rules = self._study.cohort
        is_recent = (hours >= -rules.locf_max_age_hours) | (is_birth is not None and is_birth[rows])
        is_in_time = hours < rules.window_hours
        usable = is_recent & is_in_time
        self._note("came after the window, and went unused", count(~np.isnan(hours)) - count(is_in_time))
        self._note(
            f"came over {rules.locf_max_age_hours:g} hours before the window, which 'cohort.locf_max_age_hours' sets, "
            "and went unused",
            count(is_in_time) - count(usable),
        )
        stays, hours = stays[usable].astype(np.int32), hours[usable]
        if self._hours_stayed is not None:
            self._problems.warn(
                f"In {self.name}, {{count:event}} in the window came after discharge, and counted. Remove any that "
                "were not known in time.",
                int((hours - delays[rows[usable]] / 3600 > self._hours_stayed[stays]).sum()),
                kind=Kind.TIME,
            )
        return _Placed(rows[usable], stays, hours)

    def _doubt_in(self, times: Floats, variables: Integers, stays: Integers) -> Floats:
        """By how many seconds each event may really have been later than its time says."""
        if self._events.time_unit:
            step = SECONDS[self._events.time_unit]
            are_whole = step >= DAY and not np.nansum(times % step)
            return np.full(len(times), step - 1 if are_whole else 0.0)
        groupings = [variables]
        if self._stays.sites is not None:
            sites = self._stays.sites.cat.codes.to_numpy(dtype=np.intp)[stays] + 1
            groupings += [sites, variables.astype(np.intp) * (sites.max(initial=0) + 1) + sites]
        return (DAY - 1) * lack_a_clock(times, groupings, self.zones.offsets)

    def _in_stays(
        self, rows: Integers, stays: Integers, times: Floats, delays: Floats
    ) -> tuple[Integers, Integers, Floats]:
        """From dates and times to each event's stay, and its hour there."""
        admitted, predicted_at = self._anchors, None if self._study.time else self._stays.predicted_at
        assert admitted is not None
        if self._events.layout != "meds":  # where a birth may well be dated so
            is_undated = is_placeholder(times, admitted[stays])
            self._problems.warn(
                f"In {self.name}, {{count:event}} had 1900-01-01 or the like, which stands for no date, and went "
                "unused.",
                int(is_undated.sum()), kind=Kind.TIME, column=self._columns["time"],
            )  # fmt: skip
            rows, stays, times = rows[~is_undated], stays[~is_undated], times[~is_undated]
        if self._finder is not None and self._looks_back:
            return self._before_each_label(self._finder, admitted, rows, stays, times + delays[rows])
        if self._finder is not None:
            rows, stays, times = self._find_stays(self._finder, admitted, rows, stays, times)
        times = times + delays[rows]
        hours = (times - admitted[stays]) / 3600
        return rows, stays, hours if predicted_at is None else np.where(times > predicted_at[stays], np.inf, hours)

    def _before_each_label(
        self, finder: StayFinder, predicted_at: Floats, rows: Integers, patients: Integers, times: Floats
    ) -> tuple[Integers, Integers, Floats]:
        window, parts = self._study.cohort.window_hours, []
        for start in range(0, max(len(rows), 1), _EVENTS_AT_ONCE):
            events, stays = finder.stays_of(patients[start : start + _EVENTS_AT_ONCE])
            ago = (predicted_at[stays] - times[events + start]) / 3600
            is_known = ~(ago < 0)
            # An event at the very time of prediction counts, and in MEDS one without a time holds throughout.
            hours = np.minimum(window - ago, np.nextafter(window, 0))
            hours = np.nan_to_num(hours) if self._events.layout == "meds" else hours
            parts.append((rows[events + start][is_known], stays[is_known], hours[is_known]))
            n_late = len(np.unique(events)) - len(np.unique(events[is_known]))
            self._note("came after the last time of prediction, and went unused", n_late)
        kept_rows, kept_stays, kept_hours = map(np.concatenate, zip(*parts, strict=True))
        return kept_rows, kept_stays, kept_hours

    @cached_property
    def _hours_stayed(self) -> Floats | None:
        admitted, discharged = self._stays.admitted, self._stays.discharged
        if discharged is None or self._looks_back:
            return None
        is_day = not self._study.data.time_unit and are_dates_only(discharged, self._stays.offsets)
        return (discharged + DAY * is_day - (0 if admitted is None else admitted)) / 3600

    def _note(self, what: str, count: int) -> None:
        self._problems.warn(f"In {self.name}, {{count:event}} {what}.", count, kind=Kind.TIME, harm=Harm.NONE)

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
        self._note("came after the patient's last discharge, and went unused", int(((stays < 0) & ~is_static).sum()))
        return (
            np.append(rows[stays >= 0], rows[is_static][events]),
            np.append(stays[stays >= 0], static_stays),
            np.append(times[stays >= 0], admitted[static_stays]),
        )

    def _read_times(self, batch: Batch, rows: Integers, stays: Integers) -> Floats:
        """In seconds: from admission if the events have a unit of time, and else since 1970."""
        column, unit = self._columns["time"], self._events.time_unit
        cells = batch.arrays[column].take(rows)
        if unit:
            values = parse_numbers(cells, self._source, self._study.data.missing, unit).values
            schema = validation.number_schema(validation.Limits())
        else:
            values, schema = self._times.parse(cells), validation.time_schema()
        times = np.asarray(self._validate(column, batch.rows[rows], values, schema).frame[column])
        if unit == "seconds" and self._stays.admitted is not None:
            is_since_1970 = counted_times(times, Zones()) == times  # no stay lasts twenty years
            return np.where(is_since_1970, times - self._stays.admitted[stays], times)
        return times * SECONDS[unit] if unit else times

    def clean(self, cells: Cells, channel: Channel, converter: Converter) -> Collected:
        if channel.as_labels:
            labels = parse_labels(as_text(cells.texts), channel.limits.missing).cat
            readings = Readings(cells.stays, cells.hours, labels.codes.to_numpy(dtype=float))
            return Collected(readings[readings.values >= 0], np.zeros(0, dtype=np.int32), tuple(labels.categories))
        name, column = channel.source, cells.column
        numbers = self._read_numbers(cells, channel, converter)
        self._problems.warn(
            f"Bounds such as '<0.1' were read as the bound, in {{count:reading}} of '{name}'.",
            numbers.n_censored,
            kind=Kind.TEXT,
            column=name,
        )
        is_text = (numbers.values == UNREADABLE) & channel.accepts_text
        schema = validation.number_schema(channel.limits, tolerant=self._study.data.unreadable == "missing")
        checked = self._validate(column, cells.rows, np.where(is_text, np.nan, numbers.values), schema)
        self._problems.warn(
            f"Values that are not numbers were read as missing, in {{count:reading}} of '{name}'.",
            checked.tolerated.get(column, 0),
            kind=Kind.UNREADABLE,
            column=name,
        )
        values = checked.frame[column].to_numpy()
        kept = ~np.isnan(values) | is_text | (np.isnan(numbers.values) & (self._events.layout == "meds"))
        implausible = cells.stays[checked.implausible.get(column, np.zeros(0, dtype=np.intp))]
        return Collected(Readings(cells.stays, cells.hours, values)[kept], implausible)

    def _read_numbers(self, cells: Cells, channel: Channel, converter: Converter) -> Numbers:
        missing, values = channel.limits.missing, cells.values
        if self._events.layout == "meds" and cells.texts is not values and cells.texts.null_count < len(values):
            values = pc.coalesce(as_text(values), as_text(cells.texts))
        if channel.conversion.part:
            values = rewrite_cells(values, Feature.model_validate({"part": channel.conversion.part}), None)
        numbers, units = parse_numbers(values, self._source, missing), None
        self._gaps.count(channel.source, values, np.isnan(numbers.values), missing)
        if (numbers.values == UNREADABLE).any():
            bare, units = split_units(as_text(values))
            numbers = numbers if units is None else parse_numbers(bare, self._source, missing)
        if self._events.layout == "meds":  # there, text is a result of its own and no fault
            numbers = replace(numbers, values=np.where(np.isinf(numbers.values), np.nan, numbers.values))
        if cells.units is not None:
            codes, spellings = distinct(cells.units)
            units = pd.Categorical([*spellings, None])[codes]
        has_sites = self._stays.sites is not None and (channel.conversion.recorded_in or channel.conversion.times)
        sites = self._stays.sites.array[cells.stays] if has_sites and self._stays.sites is not None else None
        return replace(numbers, values=converter(numbers.values, units, sites, missing))

    def _validate(self, column: str, rows: Integers, values: Floats, schema: validation.Column) -> validation.Validated:
        def report(_: str, failed: Integers, complaint: str) -> None:
            self._problems.add_rows(self._source.name, column, rows[failed].tolist(), complaint)

        return validation.validate(pd.DataFrame({column: values}, copy=False), {column: schema}, report)

    def describe_mismatch(self) -> str:
        spelt = _SPELT_ALIKE if self._n_misspelt else ""
        return (
            f"No '{self._columns['key']}' in {self._source.name} matches the stays table. Check that both hold the "
            f"same kind of identifier{spelt}{', and name the site alike' if self._is_per_site else ''}."
        )

    def _report_links(self) -> None:
        name = self._source.name
        self._problems.warn(
            f"In {name}, {{count:event}} belonged to no stay in the stays table, and went unused.", self.n_strangers
        )
        self._problems.warn(
            f"{{count:event}} in {name} would match a stay if both files had their ids{_SPELT_ALIKE}.",
            self._n_misspelt, kind=Kind.ID, harm=Harm.HIGH, column=self._id_column,
        )  # fmt: skip
        if not self._events.time_unit and (conflict := describe_zone_conflict(self.zones.kinds | self._stays.zones)):
            self._problems.add(f"Some times in {name} and the stays table {conflict}. Write all of them one way.")


@dataclass(frozen=True)
class _Placed:
    rows: Integers  # positions in the batch
    stays: Integers
    hours: Floats

    def __getitem__(self, kept: Integers) -> _Placed:
        return _Placed(self.rows.take(kept), self.stays.take(kept), self.hours.take(kept))

"""Stream one file of timestamped events, long or wide, and keep those that lie in or shortly before a window."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import Harm, Heartbeat, Kind
from ispec_tasks.data.frames import fold
from ispec_tasks.data.loading.dates import is_placeholder
from ispec_tasks.data.loading.identifiers import within_sites
from ispec_tasks.data.loading.placing import Spans, find_ids
from ispec_tasks.data.loading.roles import PREDICTION_TIME
from ispec_tasks.data.loading.stays import Stays
from ispec_tasks.data.loading.summaries import ROUNDING
from ispec_tasks.data.reading import (
    DAY,
    SECONDS,
    Batch,
    Column,
    Problems,
    Source,
    Zones,
    are_dates_only,
    are_midnight,
    check_numbers,
    check_times,
    counted_times,
    describe_zone_conflict,
    differ_in_spelling,
    distinct,
    label_key,
    lack_a_clock,
    parse_identifiers,
    parse_labels,
    spell_unit,
)
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import Events, Study

_UNIT_COLUMN = "valueuom unit units uom value_unit result_unit unit_source_value labmeasurenamesystem"
_AVAILABLE_COLUMN = "available_at result_time resulted_at result_dttm lab_result_dttm storetime"
_FEW_DAYS = 3  # so few midnights do not show that a table has no times of day
_SPELT_ALIKE = "spelt alike, in letter case, punctuation, prefix and digits"
_ROWS_PER_ID = 6  # Arrow hashes all known ids anew for each batch, so smaller batches would take quadratic time


@dataclass(frozen=True, repr=False)
class Results:
    """One variable's results in one file, placed in their stays but not yet parsed."""

    values: Column
    texts: Column  # the same, unless the layout keeps text apart
    units: pa.Array | None
    stays: Integers
    hours: Floats  # from the start of the window
    is_meds: bool
    spans: Spans | None  # of the predictions, if each row is one

    @classmethod
    def concatenate(cls, parts: Sequence[Results]) -> Results:
        first = parts[0]
        values = Column.concatenate([part.values for part in parts])
        texts = values if first.texts is first.values else Column.concatenate([part.texts for part in parts])
        units = None if first.units is None else pa.concat_arrays([part.units for part in parts])
        stays = np.concatenate([part.stays for part in parts])
        hours = np.concatenate([part.hours for part in parts])
        return cls(values, texts, units, stays, hours, first.is_meds, first.spans)


def event_columns(events: Events, study: Study) -> dict[str, str]:
    """The column for each role that the layout has."""
    if events.layout == "meds":
        return {"key": "subject_id", "time": "time", "variable": "code"}  # its values are optional
    columns = {"key": events.patient or events.stay or study.data.stay or "", "time": events.time}
    return columns if events.layout == "wide" else columns | {"variable": events.variable, "value": events.value}


def is_birth(variable: str) -> bool:
    """MEDS's code, which is read as the age in years."""
    return label_key(variable).partition("//")[0] == "meds_birth"


class EventFile:
    """Opening it checks its header."""

    def __init__(self, section: Events, source: Source, stays: Stays, problems: Problems) -> None:
        self.section = section
        self._source = source
        self._stays = stays
        self._problems = problems
        self.variables: set[str] = set()  # all that the file has, wanted or not
        self.undated: Counter[str] = Counter()  # by variable: the readings with no time of day, less the others
        self.n_linked = self.n_strangers = self._n_misspelt = 0
        self._zones = Zones()
        self._is_meds = section.layout == "meds"
        self._by_patient = self._is_meds or section.patient is not None
        # Each row is then a prediction, whose window ends at its time. A MEDS label has no other time.
        is_a_label = self._is_meds and fold(stays.study.data.admitted or "") == PREDICTION_TIME
        self._looks_back = stays.study.looks_back or is_a_label
        self._anchors = stays.predicted_at if stays.study.looks_back else stays.admitted
        self._columns = self._find_columns()

    def _find_columns(self) -> dict[str, str]:
        section, source, study = self.section, self._source, self._stays.study
        needed = event_columns(section, study) | section.model_dump(include={"unit", "available"}, exclude_none=True)
        for name in needed.values():
            if not source.find(name):
                self._problems.add(source.describe_absence(name, "data.events"))
        columns = {role: source.find(name) for role, name in needed.items()}
        if self._is_meds:
            columns["text"] = source.find("text_value")
            columns["value"] = source.find("numeric_value")
        if not section.unit and section.layout != "wide":
            columns["unit"] = next(filter(None, map(source.find, _UNIT_COLUMN.split())), None)
            columns["unit id"] = source.find("unit_concept_id")
        if not section.available:
            columns["available"] = next(filter(None, map(source.find, _AVAILABLE_COLUMN.split())), None)
        if study.data.ids == "per_site" and self._stays.sites is not None and not section.site:
            columns["site"] = source.find(study.site_column or "")
            if not columns["site"]:
                self._problems.add(
                    f"With 'data.ids: per_site', {source.name} needs a column '{study.site_column}', or its section "
                    "under 'data.events' a 'site' that names the one it comes from."
                )
        return {role: name for role, name in columns.items() if name}

    @cached_property
    def _ids(self) -> pa.Array:
        stays = self._stays
        by_patient = self._by_patient and stays.patient_ids is not None
        return pa.array(stays.patient_ids if by_patient else stays.stay_ids, pa.string())

    @cached_property
    def _spans(self) -> Spans:
        patients, study = find_ids(self._ids, self._ids), self._stays.study
        if not self._looks_back or self._anchors is None:
            return Spans.until_discharge(self._stays, patients)
        window, carried = 3600 * study.cohort.window_hours, 3600 * study.cohort.locf_max_age_hours
        needs_all_earlier = any(feature.fio2 for feature in study.features.values())  # to pair each PaO2 with its FiO2
        spans = Spans.before(self._anchors, window + carried, patients, None if needs_all_earlier else window)
        if not (self.section.patient and study.cohort.predict_every_hours):
            return spans
        # What is older than the window at admission may be of an earlier stay, which a live table would not list.
        earliest = np.fmax(self._stays.starts - self._anchors, -carried) / 3600
        return replace(spans, earliest_hours=earliest)

    @property
    def _predictions(self) -> Spans | None:
        return self._spans if self._looks_back else None

    def read(self, wanted: Collection[str] | None) -> dict[str, Results]:
        """The results of each variable as the file spells it: of those whose `label_key` is `wanted`, or of all."""
        columns, wide = list(self._columns.values()), []
        if self.section.layout == "wide":
            self.variables |= {name for name in self._source.columns if wanted or name not in columns}
            wide = [name for name in self._source.columns if name in self.variables and _is_wanted(name, wanted)]
            wide = list(filter(self._source.find, wide))  # which refuses a name that two columns have
        parts: dict[str, list[Results]] = defaultdict(list)
        heartbeat, n_read = Heartbeat(), 0
        for batch in self._source.batches(list(dict.fromkeys([*columns, *wide])), _ROWS_PER_ID * len(self._ids)):
            is_wide = self.section.layout == "wide"
            for name, results in self._read_wide(batch, wide) if is_wide else self._read_long(batch, wanted):
                parts[name].append(results)
            n_read += len(batch.rows)
            heartbeat(f"{self._source.name}: {n_read:,} rows read")
        self._report_links()
        return {name: Results.concatenate(parts.pop(name)) for name in list(parts)}

    def _read_wide(self, batch: Batch, columns: Sequence[str]) -> Iterator[tuple[str, Results]]:
        is_filled = [np.asarray(batch.arrays[name].is_valid()) for name in columns]
        first_filled = np.argmax([np.zeros(len(batch.rows), dtype=bool), *is_filled], axis=0)
        rows, stays, hours = self._place(batch, np.flatnonzero(first_filled), first_filled, ["", *columns])
        units = self._read_units(batch)
        for name, has_value in zip(columns, is_filled, strict=True):
            if len(kept := np.flatnonzero(has_value[rows])):
                values = batch.column(name, rows[kept])
                stated = None if units is None else units.take(rows[kept])
                yield name, Results(values, values, stated, stays[kept], hours[kept], False, self._predictions)

    def _read_long(self, batch: Batch, wanted: Collection[str] | None) -> Iterator[tuple[str, Results]]:
        codes, names = distinct(batch.column(self._columns["variable"]).text())
        self.variables.update(names)
        is_wanted = np.array([*(_is_wanted(name, wanted) for name in names), False])
        births = [code for code, name in enumerate(names) if self._is_meds and is_birth(name)]
        rows, stays, hours = self._place(batch, np.flatnonzero(is_wanted.take(codes)), codes, names, births)
        units = self._read_units(batch)

        codes = codes.take(rows).astype(np.min_scalar_type(len(names)))  # small integers sort in linear time
        ends = np.cumsum(np.bincount(codes))
        for code, kept in enumerate(np.split(np.argsort(codes, kind="stable"), ends[:-1])):
            if len(kept):
                positions, kept_hours = rows.take(kept), hours.take(kept)
                values, texts = self._read_cells(batch, positions)
                if code in births:
                    values = texts = values.with_cells(self._ages(kept_hours))
                    kept_hours = np.zeros(len(kept))
                stated = None if units is None else units.take(positions)
                placed = stays.take(kept), kept_hours
                yield names[code], Results(values, texts, stated, *placed, self._is_meds, self._predictions)

    def _read_cells(self, batch: Batch, rows: Integers) -> tuple[Column, Column]:
        """The values, and the text results. MEDS may lack the column of either."""
        values, texts = (self._columns.get(role) for role in ("value", "text"))
        if values:
            column = batch.column(values, rows)
        else:
            column = batch.column(self._columns["variable"], rows).with_cells(pa.nulls(len(rows), pa.float64()))
        return column, batch.column(texts, rows) if texts else column

    def _read_units(self, batch: Batch) -> pa.Array | None:
        """OMOP's id is the standard, but one that we do not know gives way to the words."""
        spelt = []
        for name in filter(None, map(self._columns.get, ("unit id", "unit"))):
            codes, cells = distinct(batch.column(name).text())
            spelt.append(pa.array(map(spell_unit, cells), pa.string()).take(pa.array(codes, mask=codes < 0)))
        if len(spelt) > 1:
            spelt.insert(0, pc.if_else(pc.utf8_is_decimal(spelt[0]), spelt[1], None))
        return pc.coalesce(*spelt) if spelt else None

    def _ages(self, born: Floats) -> pa.Array:
        """MEDS has an age only as the hour of birth. One without a time has been placed at hour 0."""
        now = self._stays.study.cohort.window_hours if self._looks_back else 0
        return pa.array(np.maximum(now - born, 0) / (SECONDS["years"] / 3600), mask=born == 0)

    def _place(
        self, batch: Batch, rows: Integers, variables: Integers, names: Sequence[str], births: Sequence[int] = ()
    ) -> tuple[Integers, Integers, Floats]:
        """Those of these rows that a window can use, each with its stay and hour. A row may serve several stays.

        `variables` has a code among the `names` for every row of the batch, and `births` are the codes of births.
        """
        rules = self._stays.study.cohort
        rows, stays = self._link(batch, rows)
        variables = variables.take(rows)
        is_a_birth = np.isin(variables, births)
        times = self._read_times(batch, "time", rows, stays)
        delays = np.where(is_a_birth, 0, self._delays(times, variables, names, stays))
        if delays.any() or self.undated:
            self.undated.update(
                dict(zip(names, np.bincount(variables, np.where(delays, 1, -1)).tolist(), strict=False))
            )
        message = (
            "had no time of day. Each counts as of the end of its day, and is used only if all that day lies before "
            "the window's end. Export the times if you can"
        )
        self._count(delays > 0, message, Harm.MEDIUM)
        if "available" in self._columns:
            known_at = self._read_times(batch, "available", rows, stays)
            waits = known_at + self._delays(known_at, variables, names, stays) - times
            self._count(waits > delays, f"counted from '{self._columns['available']}', when the result was known")
            is_usually_stated = np.bincount(variables, np.where(np.isnan(known_at), -1, 1)) > 0
            message = f"had no '{self._columns['available']}', unlike most of that variable's, and counted at once"
            self._count(np.isnan(known_at) & is_usually_stated[variables], message, Harm.MEDIUM)
            delays = np.fmax(delays, waits)

        if self._by_patient or self._looks_back:
            events, stays, hours = self._hours_by_patient(stays, times, delays, is_a_birth)
            rows = rows[events]
            delays = delays[events]
            is_a_birth = is_a_birth[events]
        else:
            hours = self._hours_in_stays(stays, times + delays)
        is_late = hours >= rules.window_hours
        is_early = (hours < -rules.locf_max_age_hours) & ~is_a_birth
        self._count(np.isnan(hours), "had no time, or a stay with none, and went unused", Harm.MEDIUM)
        self._count(is_late, "came after the window, and went unused")
        limit = f"{rules.locf_max_age_hours:g} hours before the window, which 'cohort.locf_max_age_hours' sets"
        self._count(is_early, f"came over {limit}, and went unused")

        usable = np.flatnonzero(~(is_late | is_early | np.isnan(hours)))
        stays, hours = stays.take(usable), hours.take(usable)
        if self._hours_stayed is not None:
            message = "in the window came after discharge, and counted. Remove any that were not known in time"
            self._count(hours - delays[usable] / 3600 > self._hours_stayed[stays], message, Harm.MEDIUM)
        return rows.take(usable), stays.astype(np.int32), hours

    def _link(self, batch: Batch, rows: Integers) -> tuple[Integers, Integers]:
        """The rows whose id the stays table has, and the first stay with that id."""
        column, study = _cells(batch, self._columns["key"], rows), self._stays.study
        ids = column.cells
        if study.site and study.data.ids == "per_site" and self._stays.sites is not None:
            stated = self.section.site
            sites = pa.repeat(stated, len(rows)) if stated else _cells(batch, self._columns["site"], rows).text()
            sites = parse_labels(sites, names=study.site.names).array
            ids = within_sites(parse_identifiers(ids).dictionary_decode(), sites)
        stays = find_ids(ids, self._ids)
        strangers = np.flatnonzero(stays < 0)
        self.n_strangers += len(strangers)
        self.n_linked += len(rows) - len(strangers)
        if not len(strangers):
            return rows, stays

        # A spreadsheet that opens one of two files strips its zeros, and the two no longer match.
        unmatched = parse_identifiers(ids.take(strangers))
        spellings = unmatched.dictionary
        codes = unmatched.indices.fill_null(-1).to_numpy()
        without_zeros = pc.is_in(pc.utf8_ltrim(spellings, "0"), pc.utf8_ltrim(self._ids, "0"), skip_nulls=True)
        complaint = "matches a stay only if leading zeros are ignored. Export both files with their ids as text."
        column.report(strangers[np.append(without_zeros, False)[codes]], complaint, self._problems)
        self._n_misspelt += int(np.append(differ_in_spelling(spellings, self._ids), False)[codes].sum())
        return rows[stays >= 0], stays[stays >= 0]

    def _read_times(self, batch: Batch, role: str, rows: Integers, stays: Integers) -> Floats:
        """In seconds: from admission if the events have a unit of time, and else since 1970."""
        column = _cells(batch, self._columns[role], rows)
        unit = self.section.time_unit
        missing, admitted = self._stays.study.data.missing, self._stays.admitted
        if not unit:
            return check_times(column, column.times(missing, self._zones), self._problems)
        times = check_numbers(column, column.numbers(missing, unit), self._problems).values
        if unit == "seconds" and admitted is not None:
            is_since_1970 = counted_times(times, Zones()) == times  # no stay lasts twenty years
            return np.where(is_since_1970, times - admitted[stays], times)
        return times * SECONDS[unit]

    def _delays(self, times: Floats, variables: Integers, names: Sequence[str], stays: Integers) -> Floats:
        """A reading that is dated only by its day counts as of that day's end, so none from after a window is used."""
        step = SECONDS[self.section.time_unit or "days"]
        if step < DAY:
            return np.zeros(len(times))
        if self.section.time_unit:
            is_whole = times % step == 0
            is_undated = is_whole & (not np.nansum(times % step))
        else:
            groupings = [variables]
            if self._stays.sites is not None:
                sites = self._stays.site_codes.take(stays)
                groupings += [sites, variables * np.intp(len(self._stays.sites.categories) + 1) + sites]
            is_whole = are_midnight(times, self._zones.offsets)
            is_undated = lack_a_clock(times, groupings, self._zones.offsets)
        # One patient's few readings cannot show it, so they are read as the model's training rows were.
        if (in_training := self._stays.study.attached.undated) is not None and is_whole.any():
            was_undated = np.array([label_key(name) in in_training for name in names])
            is_shown = len(np.unique(times[is_undated])) > _FEW_DAYS
            is_undated = (is_undated & is_shown) | (is_whole & was_undated[variables])
        return np.where(is_undated, step - 1.0, 0.0)

    def _hours_in_stays(self, stays: Integers, times: Floats) -> Floats:
        """From admission. An event after a MEDS label's own time comes after its window."""
        if self.section.time_unit:
            return times / 3600
        assert self._anchors is not None
        admitted, predicted_at = self._anchors.take(stays), self._stays.predicted_at
        self._count_placeholders(times, admitted)
        hours = (times - admitted) / 3600
        if predicted_at is not None and not self._stays.study.time:
            hours[times > predicted_at[stays]] = np.inf
        return hours

    def _hours_by_patient(
        self, patients: Integers, times: Floats, delays: Floats, is_a_birth: Mask
    ) -> tuple[Integers, Integers, Floats]:
        """Each pair of an event and a stay, with its hour. A birth holds from then on, and a timeless code always."""
        assert self._anchors is not None
        if self.section.time_unit and self._stays.admitted is not None:
            times = times + self._stays.admitted[patients]
        is_timeless = np.isnan(times)
        placed_at = times + delays if self._looks_back else times
        earliest = np.where(is_timeless, -np.inf if self._is_meds else np.inf, placed_at)
        latest = np.where(is_timeless | is_a_birth, np.inf, placed_at)
        events, stays = self._spans.pairs(patients, earliest, latest)

        is_unused = np.bincount(events, minlength=len(times)) == 0
        self._count(is_unused & is_timeless, "had no time, or a stay with none, and went unused", Harm.MEDIUM)
        self._count(is_unused & ~is_timeless, "lay outside all the windows of the patient, and went unused")
        hours: Floats
        if self._looks_back:
            self._count_placeholders(times, self._anchors[patients])
            window = self._stays.study.cohort.window_hours
            hours = window - (self._anchors[stays] - placed_at[events]) / 3600
            hours = np.minimum(hours, np.nextafter(window, 0))  # an event at the very time of prediction counts
            if (earliest_hours := self._spans.earliest_hours) is not None:
                is_usable = hours >= earliest_hours[stays] - ROUNDING
                events, stays, hours = events[is_usable], stays[is_usable], hours[is_usable]
        else:
            hours = self._hours_in_stays(stays, (times + delays)[events])
        return events, stays, np.where(is_timeless[events], 0, hours)

    @cached_property
    def _hours_stayed(self) -> Floats | None:
        stays = self._stays
        if stays.discharged is None or self._looks_back:
            return None
        is_day = not stays.study.data.time_unit and are_dates_only(stays.discharged, stays.zones.offsets)
        ends = stays.discharged + DAY if is_day else stays.discharged
        return (ends - (0 if stays.admitted is None else stays.admitted)) / 3600

    def _count_placeholders(self, times: Floats, beside: Floats) -> None:
        if not self._is_meds:  # where a birth may well be dated so
            message = "had 1900-01-01 or the like, which stands for no date, and went unused"
            self._count(is_placeholder(times, beside), message, Harm.MEDIUM)

    def _count(self, events: Mask, what: str, harm: Harm = Harm.NONE) -> None:
        message = f"In {self._source.name}, {{count:event}} {what}."
        self._problems.warn(message, int(np.count_nonzero(events)), kind=Kind.TIME, harm=harm)

    def _report_links(self) -> None:
        name = self._source.name
        data = self._stays.study.data
        problems = self._problems
        message = f"In {name}, {{count:event}} belonged to no stay in the stays table, and went unused."
        problems.warn(message, self.n_strangers)
        message = f"{{count:event}} in {name} would match a stay if both files had their ids {_SPELT_ALIKE}."
        ids = data.patient if self._by_patient and data.patient else data.stay
        problems.warn(message, self._n_misspelt, kind=Kind.ID, harm=Harm.HIGH, column=ids)
        conflict = describe_zone_conflict(self._zones.kinds | self._stays.zones.kinds)
        if conflict and not self.section.time_unit:
            others = "the stays table" if self._stays.study.attached.at is None else "the stays table or 'at'"
            problems.add(f"Some times in {name} and {others} {conflict}. Write all of them one way.")

    def describe_mismatch(self) -> str:
        return (
            f"No '{self._columns['key']}' in {self._source.name} matches the stays table. Check that both hold the "
            f"same kind of identifier {_SPELT_ALIKE}. With 'data.ids: per_site' they must name the site alike too."
        )


def _is_wanted(variable: str, wanted: Collection[str] | None) -> bool:
    return wanted is None or label_key(variable) in wanted


def _cells(batch: Batch, name: str, rows: Integers) -> Column:
    """`rows` rise, so as many as the batch has are all of it, and need no copy."""
    return batch.column(name, None if len(rows) == len(batch.rows) else rows)

"""Read the columns of the stays table that are no features: the site, the ids, the times and the outcome."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.common import Kind, setting_line
from ispec_tasks.data.cohort import Meaning, read_name, sounds_late
from ispec_tasks.data.frames import category_of
from ispec_tasks.data.loading.columns import ColumnReader
from ispec_tasks.data.loading.dates import are_shifted, find_placeholders, find_strays
from ispec_tasks.data.loading.identifiers import read_identifiers, words_of
from ispec_tasks.data.loading.prediction_times import at_one_time, with_onsets
from ispec_tasks.data.loading.stays import Purpose, Stays
from ispec_tasks.data.reading import (
    DAY,
    SECONDS,
    Limits,
    Parsed,
    Problems,
    Table,
    Zones,
    are_dates,
    as_flags,
    check_numbers,
    describe_zone_conflict,
    read_target,
)
from ispec_tasks.stats import Floats
from ispec_tasks.study import Study

PREDICTION_TIME = "prediction_time"  # as MEDS names it in a label file
_NAMED_FOR_A_START = re.compile(
    r"adm|arriv|enrol|index|start|present|randomi|inclusion|visit|encounter|date|dttm|_(dt|at)$|^time$", re.IGNORECASE
)
_UNITS_IN_A_NAME = {
    "minutes": {"minutes", "mins"},
    "hours": {"hour", "hours", "hrs"},
    "months": {"month", "months", "mos"},
    "years": {"year", "years", "yrs"},
}


def read_roles(table: Table, study: Study, purpose: Purpose, problems: Problems) -> tuple[Stays, ColumnReader]:
    """The stays without their features, and the reader with which to go on."""
    sites = _read_sites(table, study, purpose, problems)
    reader = ColumnReader(table, read_identifiers(table, study, purpose, sites, problems), problems)
    stays = _with_times(reader.stays, reader)
    if study.cohort.min_age is not None:
        stays = replace(stays, ages=reader.ages(study.cohort.age, study.cohort.min_age))
    if study.target.within_hours:
        stays = with_onsets(stays, reader)
    elif purpose is not Purpose.SCORE:
        stays = _with_outcomes(stays, reader)
    if purpose is not Purpose.SCORE:
        stays = replace(
            stays,
            outcome_hours=reader.numbers(study.cohort.outcome_hours, "cohort.outcome_hours"),
            follow_up=_read_follow_up(stays, reader),
            baseline=_read_baseline(study.baseline, reader),
            began=_read_start(stays, reader),
        )
    _check_times(stays, problems)
    return (stays if study.attached.at is None else at_one_time(stays, reader)), reader


def _read_sites(table: Table, study: Study, purpose: Purpose, problems: Problems) -> pd.Categorical | None:
    if study.site is None:
        return None
    if study.attached.hospital:
        return category_of(np.zeros(table.n_rows, dtype=np.intp), [study.attached.hospital])
    if names := list(study.data.site_tables):
        return category_of(np.repeat(np.arange(len(names)), table.rows_by_source), names)
    name = study.site.column
    column = table.require(name, "the site") if purpose is Purpose.TRAIN and study.has_all_sites else table.find(name)
    if column is None:
        return None
    sites = column.labels(names=study.site.names).array
    if purpose is Purpose.TRAIN and sites.isna().all():
        problems.add(f"The site's column '{name}' is empty in every row. Fill it in, or name another.")
    return sites


def _with_times(stays: Stays, reader: ColumnReader) -> Stays:
    study, table = stays.study, reader.table
    stays = replace(stays, admitted=_read_time("admitted", reader), discharged=_read_time("discharged", reader))
    if study.makes_times:  # until then, a stay is dated by its admission
        return replace(stays, predicted_at=stays.admitted if study.time else None)
    if study.time and (stays.purpose is not Purpose.SCORE or study.looks_back):
        column = table.require(study.time.column, "time")
    else:
        column = table.find(study.time.column) if study.time else None
    if column is None and any(events.layout == "meds" for events in study.data.events):
        column = table.find(PREDICTION_TIME)
    if column is None:
        return stays

    seconds = reader.dates(column, may_be_periods=True)
    if stays.purpose is not Purpose.SCORE and not are_shifted(seconds):
        is_stray = find_strays(seconds)
        message = (
            f"In {{count:row}} '{column.name}' lies over a year beyond all other dates, as a mistyped year would, and "
            "was read as missing."
        )
        reader.problems.warn(message, is_stray.sum(), kind=Kind.TIME, column=column.name)
        seconds = np.where(is_stray, np.nan, seconds)
    return replace(stays, predicted_at=seconds, time_labels=pd.Series(column.text(), dtype="str", name=column.name))


def _read_time(role: str, reader: ColumnReader) -> Floats | None:
    """Of admission or discharge, in seconds."""
    name = getattr(reader.stays.study.data, role)
    if not name or not (column := reader.table.require(name, f"data.{role}")):
        return None
    return reader.moments(column, may_have_codes=role == "discharged")  # whereas 0 or -1 may well be a real start


def _read_start(stays: Stays, reader: ColumnReader) -> Floats | None:
    """The dates that put the stays in order, which show whether the latest outcomes are still unknown."""
    began = _likely_start(reader.table, stays.study) if stays.times is None else stays.times
    if began is None or not are_shifted(began):
        return began
    if time := stays.study.time:
        message = (
            f"The dates in '{time.column}' lie far in the future, as when each patient's are shifted for privacy. They "
            "cannot put the patients in order, so nothing is judged over time. For that, name a column with the real "
            "period as 'time'."
        )
        reader.problems.warn(message, kind=Kind.TIME, column=time.column)
    return None


def _likely_start(table: Table, study: Study) -> Floats | None:
    """The dates in a column that is named like an admission's."""
    for name in filter(_NAMED_FOR_A_START.search, table.names):
        is_another_date = sounds_late(name) or read_name(name) is Meaning.PERSON
        if not is_another_date and (column := table.find(name)):
            seconds = column.times(study.data.missing, Zones()).values
            if np.isfinite(seconds).mean() > 0.9:
                return np.where(find_placeholders(seconds), np.nan, seconds)
    return None


def _check_times(stays: Stays, problems: Problems) -> None:
    study, target = stays.study, stays.study.target
    if stays.admitted is not None and stays.discharged is not None:
        message = "The discharge comes before the admission in {count:stay}. Check those two times."
        count = int((stays.discharged < stays.admitted).sum())
        problems.warn(message, count, kind=Kind.TIME, column=study.data.discharged)
    if not study.data.events and (conflict := describe_zone_conflict(stays.zones.kinds)):
        if study.cohort.min_stay_hours or (target.horizon and SECONDS[target.time_unit] < DAY):
            problems.add(f"Some times {conflict}, and this study counts their hours. Write all of them one way.")
        problems.warn(f"Some times {conflict}. Those without one were read as UTC.", kind=Kind.TIME)
    if study.time and stays.stay_ids is not None and stays.predicted_at is not None:
        message = "{count:row} repeated an earlier row's stay and time. Check the join that made the table."
        pairs = pd.DataFrame({"stay": stays.stay_ids, "time": stays.predicted_at})
        problems.warn(message, pairs.duplicated().sum(), kind=Kind.ID, column=study.data.stay)


def _with_outcomes(stays: Stays, reader: ColumnReader) -> Stays:
    target = stays.study.target
    if not (column := reader.table.require(target.column, "the target")):
        return stays
    stated = reader.stated(target.column)
    missing = (*reader.missing(stated), *target.missing)
    column = reader.recoded(column, stated)
    outcome = read_target(column, target, reader.missing(stated), reader.problems, stays.patients)
    values = outcome.values
    reader.note_missing(column, values, missing)
    if not outcome.is_binary or outcome.above is not None:
        parsed = reader.converted(target.column, stated, outcome.parsed)
        if outcome.above is not None or stays.purpose is Purpose.EVALUATE:  # else the cohort's screening does it
            parsed = reader.without_codes(target.column, stated, parsed, missing)
        values = check_numbers(column, parsed, reader.problems, Limits(missing)).values
    if outcome.above is not None:
        values = np.where(np.isnan(values), np.nan, values > outcome.above)
    return replace(stays, outcomes=values, is_binary=outcome.is_binary, is_competing=outcome.is_competing)


def _read_follow_up(stays: Stays, reader: ColumnReader) -> Floats | None:
    """Its length in the target's unit of time, from a duration or from the date of its end."""
    name, unit = stays.study.target.time, stays.study.target.time_unit
    if not name or not (column := reader.table.require(name, "target.time")):
        return None
    parsed = column.numbers(stays.study.data.missing, unit)
    if not (_is_mostly_text(parsed) or are_dates(parsed.values)):
        _require_stated_unit(name, stays.study, reader.problems)
        lengths = reader.numbers(name, "target.time", unit)
    elif (start := stays.times if stays.predicted_at is None else stays.predicted_at) is not None:
        lengths = (reader.dates(column, may_be_periods=True) - start) / SECONDS[unit]
    else:
        reader.problems.add(f"'{name}' holds dates, so name the date that follow-up starts, as 'time.column'.")
        return None
    assert lengths is not None
    # A date without a clock is some time on that day, and so not before a start on the same day.
    is_impossible = lengths * SECONDS[unit] <= -DAY
    message = f"By '{name}', follow-up ends before it begins in {{count:stay}}, and was read as missing there."
    reader.problems.warn(message, is_impossible.sum(), kind=Kind.TIME, column=name)
    return np.where(is_impossible, np.nan, lengths.clip(min=0))


def _require_stated_unit(name: str, study: Study, problems: Problems) -> None:
    """The default is days, which a column that is named for another unit contradicts."""
    words = words_of(name).split()
    named = [unit for unit, spellings in _UNITS_IN_A_NAME.items() if spellings.intersection(words)]
    if named and "time_unit" not in study.target.model_fields_set and not study.define(name).times:
        problems.add(
            f"'{name}' seems to be in {named[0]}, and the study takes it and the horizon for days. Paste into the "
            f"study: {setting_line('target.time_unit', named[0])}, and give 'target.horizon' in that unit too."
        )


def _read_baseline(name: str | None, reader: ColumnReader) -> Floats | None:
    """A score that the table lacks may be among the events."""
    study = reader.stays.study
    if not name or ((study.has_events or not study.has_all_sites) and not reader.table.find(name)):
        return None
    if not (column := reader.table.require(name, "baseline")):
        return None
    stated = reader.stated(name)
    missing = reader.missing(stated)
    column = reader.recoded(column, stated)
    flags = as_flags(column.labels(missing))
    parsed = column.numbers(missing) if flags is None else Parsed.of(flags)
    if _is_mostly_text(parsed):
        reader.problems.add(
            f"The baseline '{name}' holds text. It must be points or risks, so map its labels to numbers with "
            f"'columns.{name}.recode'."
        )
        return None
    parsed = reader.converted(name, stated, parsed)
    return check_numbers(column, parsed, reader.problems, Limits(missing, stated.range)).values


def _is_mostly_text(parsed: Parsed) -> bool:
    return bool(parsed.is_faulty.sum() > np.isfinite(parsed.values).sum())

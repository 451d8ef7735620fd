"""When predictions are made during a stay, and which of them an onset follows.

A table has a row for each stay. An early-warning study turns it into a row for each prediction, and live scoring gives
each stay one time. A stay that gets no prediction keeps one row without a time, so that its events still find it.
"""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.common import InputError, Kind, limits
from ispec_tasks.data.cohort import Monitoring
from ispec_tasks.data.loading.columns import ColumnReader
from ispec_tasks.data.loading.stays import Purpose, Stays
from ispec_tasks.data.reading import (
    DAY,
    SECONDS,
    Column,
    Problems,
    Source,
    are_dates_only,
    as_flags,
    describe_zone_conflict,
)
from ispec_tasks.stats import Floats, Mask
from ispec_tasks.study import FileForm

PREDICTED_AT = "predicted_at"
_LONGEST_STAY = 366 * DAY  # a longer one has a mistyped year, and would add thousands of empty rows


def with_onsets(stays: Stays, reader: ColumnReader) -> Stays:
    """The target's column as times. Each row's outcome is whether one follows within `target.within_hours`."""
    study, name = stays.study, stays.study.target.column
    is_needed = stays.purpose is not Purpose.SCORE
    column = reader.table.require(name, "the target") if is_needed else reader.table.find(name)
    if column is None:
        return stays
    flags = as_flags(column.labels(study.data.missing))
    if flags is not None and (flags == 0).any() and (flags == 1).any():
        if study.cohort.predict_every_hours and is_needed:
            reader.problems.add(f"'{name}' is yes or no, but 'target.within_hours' needs the time of each onset.")
        return replace(stays, outcomes=flags if is_needed else None)  # as `ispec prepare` writes them

    onsets = reader.moments(column)
    stays = replace(stays, onsets=onsets)
    if not is_needed:
        return stays
    if stays.first_predictions is None:
        reader.problems.add(f"'{name}' holds times, so name the time of each prediction as 'time' or 'data.admitted'.")
        return stays
    _check_onsets(stays, name, reader)
    if not study.cohort.predict_every_hours:
        return _labelled(stays)
    is_over = ~np.isnan(ends_of(stays))
    return replace(stays, outcomes=np.where(is_over, ~np.isnan(onsets), np.nan))


def _check_onsets(stays: Stays, name: str, reader: ColumnReader) -> None:
    assert stays.onsets is not None and stays.first_predictions is not None
    within = stays.study.target.within_hours or 0
    if not np.isnan(stays.onsets).any() and np.mean(stays.onsets <= stays.first_predictions) > 0.5:
        reader.problems.add(f"In most rows '{name}' is not after the first prediction. With no onset, leave it empty.")
    if not stays.study.data.time_unit and are_dates_only(stays.onsets, stays.zones.offsets):
        cause = f"'{name}' has no time of day"
        if within < 24:
            reader.problems.add(f"{cause}, so it cannot say what came within {within:g} hours. Export the times.")
        reader.problems.warn(f"{cause}. Each onset counts as of the start of its day.", kind=Kind.TIME, column=name)


def _labelled(stays: Stays) -> Stays:
    times, within_hours = stays.first_predictions, stays.study.target.within_hours
    assert stays.onsets is not None and times is not None and within_hours is not None
    return replace(stays, outcomes=(stays.onsets - times <= 3600 * within_hours).astype(float))


def ends_of(stays: Stays) -> Floats:
    """The onset or the discharge, whichever comes first. NaN for a stay that has had neither."""
    unknown = np.full(len(stays), np.nan)
    onsets = unknown if stays.onsets is None else stays.onsets
    return np.asarray(np.fmin(onsets, unknown if stays.discharged is None else stays.discharged))


def have_a_span(stays: Stays) -> Mask:
    """The stays with a start and, within a year of it, an end."""
    lengths = ends_of(stays) - stays.starts
    return (lengths > 0) & (lengths <= _LONGEST_STAY)


def every_few_hours(stays: Stays, problems: Problems) -> Stays:
    """A row for each prediction: at admission, and then every `predict_every_hours` until onset or discharge."""
    hours = stays.study.cohort.predict_every_hours
    assert hours is not None
    step, has_span = 3600 * hours, have_a_span(stays)
    if stays.purpose is Purpose.SCORE and not has_span.any():
        raise InputError("No stay has an admission and a discharge between which to predict. Give the time, as 'at'.")
    counts = np.where(has_span, np.ceil((ends_of(stays) - stays.starts) / step), 1).astype(np.intp)
    if counts.sum() > limits.MAX_PREDICTIONS:
        raise InputError(
            f"That is {counts.sum():,} predictions; the limit is {limits.MAX_PREDICTIONS:,}. Raise "
            "'cohort.predict_every_hours', or check the unit of the times."
        )
    of_stay = np.repeat(np.arange(len(stays)), counts)
    numbers = np.arange(len(of_stay)) - np.repeat(np.cumsum(counts) - counts, counts)
    times = np.where(has_span[of_stay], stays.starts[of_stay] + step * numbers, np.nan)

    repeated = _with_times(stays.take(of_stay), times)
    assert repeated.failed_rule is not None
    n_kept = int(((repeated.failed_rule == "") & ~np.isnan(times)).sum())
    implausible = {name: np.flatnonzero(np.isin(of_stay, rows)) for name, rows in stays.implausible.items()}
    repeated = replace(repeated, rows=np.arange(len(times)), implausible=implausible, table_rows=of_stay)
    if stays.purpose is Purpose.SCORE:
        message = "No prediction was made for {count:stay} with no end, or with an onset at admission."
        problems.warn(f"{message} To score those who are still in, give a time as 'at'.", (~has_span).sum())
        return repeated
    repeated = replace(repeated, audit=stays.audit.with_step(f"predictions, one every {hours:g} hours", n_kept))
    if repeated.began is not None and stays.study.time:
        repeated = replace(repeated, began=times)
    return repeated if stays.onsets is None else _labelled(repeated)


def at_one_time(stays: Stays, reader: ColumnReader) -> Stays:
    """The study's time `at`, for whoever is in by then and has had no onset. A first window must be over by then."""
    study = stays.study
    at = _read_moment(study.attached.at, reader)
    if conflict := describe_zone_conflict(stays.zones.kinds):
        reader.problems.add(f"Of the time to predict at and the stays' times, some {conflict}. Write them one way.")
    is_due = ~(stays.starts > at) & ~(ends_of(stays) <= at)
    if study.has_events and not study.looks_back:
        hours = study.cohort.window_hours
        is_early = is_due & (stays.starts + 3600 * hours > at)
        message = f"The model reads the first {hours:g} hours, which are not over for {{count:stay}}."
        reader.problems.warn(f"{message} Those were not scored.", is_early.sum(), kind=Kind.TIME)
        is_due &= ~is_early
    return _with_times(stays, np.where(is_due, at, np.nan))


def _read_moment(at: object, reader: ColumnReader) -> float:
    """It is read as the stays' own times are. 'now' is the present minute, on their clock."""
    study, zones = reader.stays.study, reader.stays.zones
    if str(at).strip().casefold() == "now" and not study.data.time_unit:
        local_offset = 0 if zones.are_stated else time.localtime().tm_gmtoff
        return 60 * (time.time() // 60) + local_offset
    source = Source.of("'at'", pa.table({"at": [str(at)]}), FileForm(dates=study.data.dates))
    column: Column = next(source.batches(["at"])).column("at")
    if study.data.time_unit:
        moment = column.numbers((), study.data.time_unit).values[0] * SECONDS[study.data.time_unit]
        example = f"this study counts {study.data.time_unit} and has no dates, so give a number such as 12"
    else:
        moment = column.times((), zones).values[0]
        example = "write it as '2024-03-01 08:00', or as 'now'"
    if np.isnan(moment):
        raise InputError(f"'at' is no time: {example}.")
    return float(moment)


def _with_times(stays: Stays, times: Floats) -> Stays:
    unit = stays.study.data.time_unit
    distinct, codes = np.unique(times, return_inverse=True)
    if unit:
        spelt = pd.Index([f"{seconds / SECONDS[unit]:.12g}" for seconds in distinct])
    else:
        spelt = pd.to_datetime(distinct, unit="s").strftime(
            "%Y-%m-%d %H:%M:%S" + ("Z" if stays.zones.are_stated else "")
        )
    labels = pd.Series(spelt[codes], dtype="str", name=PREDICTED_AT)
    return replace(stays, predicted_at=times, time_labels=labels)


def monitoring_of(stays: Stays) -> Monitoring | None:
    """None unless the rows are repeated predictions during stays."""
    if stays.repeated_ids is None or stays.predicted_at is None:
        return None
    codes = pd.factorize(stays.repeated_ids)[0]
    onsets = None if stays.onsets is None else stays.onsets / 3600
    return Monitoring.of(codes, stays.predicted_at / 3600, ends_of(stays) / 3600, onsets, stays.study.snooze_hours)

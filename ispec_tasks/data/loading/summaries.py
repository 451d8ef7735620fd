"""One value a stay from its readings: a summary of the window, else the last observation carried forward."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.data.loading.readings import Readings
from ispec_tasks.data.loading.saps import SAPS
from ispec_tasks.stats import Floats
from ispec_tasks.study import Feature

_ROUNDING = 1e-9  # in hours, so that a reading of exactly the maximum age still counts
_LEAST_SPREAD = 0.5  # of a trend's times, in hours squared: that of two readings an hour apart. Closer ones show noise


@dataclass(frozen=True, repr=False)
class Summarised:
    values: Floats
    n_carried: int = 0


def summarise(readings: Readings, feature: Feature, n_stays: int) -> Summarised:
    """The readings must be in order, and end with the window. Those before admission have negative hours."""
    if feature.summary == "count":
        return Summarised(np.bincount(readings.stays[readings.hours >= 0], minlength=n_stays).astype(float))
    readings = readings[~np.isnan(readings.values)]
    window = readings[readings.hours >= 0]
    rule = SAPS[feature.saps] if feature.summary == "worst" and feature.saps else None
    summary = rule.worst if rule else str(feature.summary)
    if rule and summary == "either":
        values = rule.worse_of(_reduce(window, "min", n_stays), _reduce(window, "max", n_stays))
    else:
        values = _reduce(window, summary, n_stays)
    # One earlier void is no day's urine output: carried forward, it would read as kidney failure.
    if not (summary not in ("sum", "trend") if feature.carry_forward is None else feature.carry_forward):
        return Summarised(values)
    before = readings[readings.hours < 0]
    earlier = _reduce(before, "last", n_stays)
    is_carried = np.isnan(values) & ~np.isnan(earlier)
    return Summarised(np.where(is_carried, earlier, values), int(is_carried.sum()))


def _reduce(readings: Readings, summary: str, n_stays: int) -> Floats:
    result = np.full(n_stays, np.nan)
    if len(readings) == 0:
        return result
    starts = np.flatnonzero(np.diff(readings.stays, prepend=-1))
    counts = np.diff(starts, append=len(readings))
    if summary == "last":
        reduced = readings.values[starts + counts - 1]
    elif summary == "trend":
        hours = readings.hours - np.repeat(np.add.reduceat(readings.hours, starts) / counts, counts)
        values = readings.values - np.repeat(readings.values[starts], counts)
        reduced = np.add.reduceat(hours * values, starts) / np.maximum(np.add.reduceat(hours**2, starts), _LEAST_SPREAD)
    else:
        reduced = {"min": np.minimum, "max": np.maximum}.get(summary, np.add).reduceat(readings.values, starts)
    result[readings.stays[starts]] = reduced / counts if summary == "mean" else reduced
    return result


def pao2_over_fio2(pao2: Readings, fio2: Readings, max_age_hours: float) -> Readings:
    """Each PaO2 over the latest FiO2 at or before it. FiO2 may be a fraction or a percentage."""
    fractions = np.where(fio2.values > 1, fio2.values / 100, fio2.values)
    settings = Readings(fio2.stays, fio2.hours, fractions)[fractions >= 0.21].in_order()

    def by_time(readings: Readings, name: str) -> pd.DataFrame:
        table = pd.DataFrame({"stay": readings.stays, "hour": readings.hours, name: readings.values})
        return table.sort_values("hour", kind="stable")

    paired = pd.merge_asof(
        by_time(pao2, "pao2"), by_time(settings, "fio2"), on="hour", by="stay", tolerance=max_age_hours + _ROUNDING
    ).dropna()
    return Readings(
        paired["stay"].to_numpy(), paired["hour"].to_numpy(), (paired["pao2"] / paired["fio2"]).to_numpy()
    ).in_order()

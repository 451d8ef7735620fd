"""Find the stays that an event belongs to: by its id, and among one patient's stays by its time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.data.loading.stays import Stays
from ispec_tasks.data.loading.summaries import ROUNDING, Readings
from ispec_tasks.data.reading import DAY, are_dates_only, as_text, parse_identifiers
from ispec_tasks.stats import Floats, Integers


def find_ids(cells: pa.Array, known: pa.Array) -> Integers:
    """The first position of each among the known ids, or -1."""

    def positions_of(ids: pa.Array) -> Integers:
        return np.array(pc.index_in(ids, known, skip_nulls=True).fill_null(-1))

    text = as_text(cells)
    positions = positions_of(text)
    is_unmatched = positions < 0
    if is_unmatched.any():  # only these can need tidying, which costs more than the look-up
        tidied = parse_identifiers(text.filter(is_unmatched))
        by_id = np.append(positions_of(tidied.dictionary), -1)
        positions[is_unmatched] = by_id[tidied.indices.fill_null(-1).to_numpy()]
    return positions


@dataclass(frozen=True, repr=False)
class Spans:
    """The stretch of a patient's time whose events count for each stay. Starts and ends both rise within a patient."""

    stays: Integers
    starts: np.ndarray  # as made by `_moments`
    ends: np.ndarray  # the first moments that no longer count
    window_starts: np.ndarray | None = None  # if a reading from before its window is left to `carry_forward`
    earliest_hours: Floats | None = None  # by stay: the hour in its window before which it takes no reading

    @classmethod
    def before(cls, times: Floats, seconds: float, patients: Integers, window: float | None = None) -> Spans:
        """For predictions: so many seconds up to and including each time. They may overlap.

        With a `window`, an event meets only the first of the predictions for which it is older than that.
        """
        order = _in_order(patients, times)
        patients, times = patients[order], times[order]
        do_repeat = (np.diff(patients) == 0).any()
        window_starts = _moments(patients, times - window) if window and do_repeat else None
        ends = _moments(patients, np.nextafter(times, np.inf))
        return cls(order, _moments(patients, times - seconds), ends, window_starts)

    @classmethod
    def until_discharge(cls, stays: Stays, patients: Integers) -> Spans:
        """An event belongs to the patient's first stay that had not yet ended.

        Without times of discharge, a stay lasts until the next begins. So no reading is carried into another stay.
        """
        assert stays.admitted is not None
        discharged = np.full(len(stays), np.nan) if stays.discharged is None else stays.discharged
        if are_dates_only(discharged, stays.zones.offsets):
            discharged = discharged + DAY - 1
        # Where one of a patient's stays has no time, an event between the others may be that stay's.
        has_untimed_stay = np.isin(patients, patients[np.isnan(stays.admitted)])
        # Of stays that begin together the longest comes last, and so gets the events, whatever the rows' order.
        names = stays.rows if stays.stay_ids is None else pd.factorize(stays.stay_ids, sort=True)[0]
        order = _in_order(patients, stays.admitted, discharged, names)
        patients, admitted = patients[order], stays.admitted[order]

        next_admitted = pd.Series(admitted).groupby(patients).shift(-1, fill_value=np.inf)
        ends = np.fmin(np.nextafter(np.maximum(discharged[order], admitted), np.inf), next_admitted)
        last_ends = ends.groupby(patients).shift(1, fill_value=-np.inf)
        starts = np.where(has_untimed_stay[order], admitted, last_ends)
        return cls(order, _moments(patients, starts), _moments(patients, ends))

    def pairs(self, patients: Integers, earliest: Floats, latest: Floats) -> tuple[Integers, Integers]:
        """Every event and stay that meet, where each event holds from its earliest to its latest time."""
        first = np.searchsorted(self.ends, _moments(patients, earliest), side="right")
        after = np.searchsorted(self.starts, _moments(patients, latest), side="right")
        if self.window_starts is not None:
            after = np.minimum(after, np.searchsorted(self.window_starts, _moments(patients, latest), side="right") + 1)
        counts = np.maximum(after - first, 0)
        events = np.repeat(np.arange(len(patients)), counts)
        offsets = np.arange(len(events)) - np.repeat(np.cumsum(counts) - counts, counts)
        return events, self.stays[first[events] + offsets]

    def carry_forward(self, readings: Readings, max_age_hours: float) -> Readings:
        """Give each prediction the last value from before its window, which `pairs` gave only to the first."""
        is_earlier = readings.hours < 0
        if self.window_starts is None or not is_earlier.any():
            return readings
        earlier = readings.where(is_earlier & ~np.isnan(readings.values)).in_order()
        last = earlier.where(np.diff(earlier.stays, append=-1) != 0)
        held = pd.Index(last.stays).get_indexer(self.stays)  # by each prediction in order, or -1
        donors = np.maximum.accumulate(np.where(held >= 0, np.arange(len(held)), 0))
        patients, seconds = self.window_starts.real, self.window_starts.imag
        takers = np.flatnonzero((held[donors] >= 0) & (patients[donors] == patients))
        carried = last.take(held[donors[takers]])
        hours = carried.hours - (seconds[takers] - seconds[donors[takers]]) / 3600
        carried = Readings(self.stays[takers].astype(np.int32), hours, carried.values)
        limits = -max_age_hours if self.earliest_hours is None else self.earliest_hours[carried.stays]
        return Readings.concatenate([readings.where(~is_earlier), carried.where(hours >= limits - ROUNDING)])


def _in_order(patients: Integers, times: Floats, *tie_breakers: np.ndarray) -> Integers:
    """The stays that have a time, by patient and time."""
    order = np.lexsort([*reversed(tie_breakers), times, patients])
    return order[~np.isnan(times[order])]


def _moments(patients: Integers, times: Floats) -> np.ndarray:
    """Pairs as complex numbers, which NumPy orders by their first part and then their second."""
    return np.column_stack([patients, times]).view(complex).ravel()

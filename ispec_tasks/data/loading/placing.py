"""Place each event in a stay, at a number of hours from that stay's admission."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.data.loading.stays import Extract
from ispec_tasks.data.reading import DAY, are_dates_only, as_text, differ_in_spelling, parse_identifiers
from ispec_tasks.stats import Floats, Integers, Mask

_CELLS_PER_KNOWN = 6  # hashing the known ids is then a small share of each call


class KeyIndex:
    """Finds identifiers among known ones."""

    def __init__(self, known: pd.Series) -> None:
        self._known = pa.array(known, pa.string())

    @property
    def worthwhile_batch(self) -> int:
        """Arrow hashes all the known ones anew in each call, so many smaller calls would take quadratic time."""
        return _CELLS_PER_KNOWN * len(self._known)

    def find(self, cells: pa.Array) -> Integers:
        """The first position of each, or -1."""
        text = as_text(cells)
        positions = self._positions(text)
        is_unmatched = positions < 0
        if is_unmatched.any():  # only these can need tidying, which costs more than the look-up
            keys = parse_identifiers(text.filter(is_unmatched))
            by_key = np.append(self._positions(keys.dictionary), -1)
            positions[is_unmatched] = by_key[keys.indices.fill_null(-1).to_numpy()]
        return positions

    def _positions(self, keys: pa.Array) -> Integers:
        return np.array(pc.index_in(keys, self._known, skip_nulls=True).fill_null(-1))

    def differ_by_leading_zeros(self, unmatched: pa.Array) -> Mask:
        """A spreadsheet that opens one of two files strips its zeros, and the two no longer match."""
        keys = parse_identifiers(unmatched)
        matches = pc.is_in(pc.utf8_ltrim(keys.dictionary, "0"), pc.utf8_ltrim(self._known, "0"), skip_nulls=True)
        return np.asarray(matches.take(keys.indices).fill_null(False))

    def differ_in_spelling(self, unmatched: pa.Array) -> Mask:
        keys = parse_identifiers(unmatched)
        is_near = np.append(differ_in_spelling(keys.dictionary, self._known), False)
        return np.asarray(is_near[keys.indices.fill_null(-1).to_numpy()])


class StayFinder:
    """For events that name a patient and no stay.

    An event belongs to the patient's first stay that had not yet ended. Without times of discharge, a stay
    lasts until the next begins. So one stay's readings are never carried into another.
    """

    def __init__(self, stays: Extract, patients: Integers) -> None:
        assert stays.admitted is not None
        known = np.flatnonzero(~np.isnan(stays.admitted))
        discharged = np.full(len(stays), np.nan) if stays.discharged is None else stays.discharged
        if are_dates_only(discharged, stays.offsets):
            discharged = discharged + DAY - 1
        # Of stays that begin together the longest comes last, and so gets the events, whatever the rows' order.
        names = np.zeros(len(stays)) if stays.stay_ids is None else pd.factorize(stays.stay_ids, sort=True)[0]
        self._stays = known[np.lexsort([key[known] for key in (names, discharged, stays.admitted, patients)])]
        self._patients = patients[self._stays]
        admitted = stays.admitted[self._stays]
        has_next = np.append(self._patients[1:] == self._patients[:-1], False)
        next_start = np.where(has_next, np.roll(admitted, -1), np.inf)
        self._ends = np.fmin(np.nextafter(np.maximum(discharged[self._stays], admitted), np.inf), next_start)
        # Where one of a patient's stays has no time, an event between the others may be that stay's.
        has_untimed_stay = np.isin(self._patients, patients[np.isnan(stays.admitted)])
        self._starts = np.where(has_untimed_stay, admitted, -np.inf)

    def find(self, patients: Integers, times: Floats) -> Integers:
        """The stay of each event, or -1 for one after the patient's last discharge."""
        positions = np.searchsorted(self._patients, patients)
        owners, ends, stays = np.append(self._patients, -2), np.append(self._ends, np.inf), np.append(self._stays, -1)
        moving = np.arange(len(patients))
        while len(moving):
            is_over = (owners[positions[moving]] == patients[moving]) & (times[moving] >= ends[positions[moving]])
            moving = moving[is_over]
            positions[moving] += 1
        is_early = times < np.append(self._starts, -np.inf)[positions]
        return np.where((owners[positions] == patients) & ~is_early, stays[positions], -1)

    def stays_of(self, patients: Integers) -> tuple[Integers, Integers]:
        """Every (event, stay) pair, for events without a time, which hold for all of a patient's stays."""
        first, last = (np.searchsorted(self._patients, patients, side=side) for side in ("left", "right"))
        events = np.repeat(np.arange(len(patients)), last - first)
        offsets = np.arange(len(events)) - np.repeat(np.cumsum(last - first) - (last - first), last - first)
        return events, self._stays[first[events] + offsets]

"""Ordering and linking of readings, against plain Python."""

import numpy as np
import pyarrow as pa
import pytest

from ispec_tasks.data.loading.placing import find_ids
from ispec_tasks.data.loading.summaries import Readings


@pytest.mark.parametrize("earliest_hour", [-3, -1e6, -1e15])
@pytest.mark.parametrize("n_rows", [0, 1, 2, 1024, 3000])
def test_readings_come_in_order_and_once_however_wide_their_times_lie(n_rows, earliest_hour):
    rng = np.random.default_rng(n_rows)
    stays = rng.choice([0, 1, 2, 499_999, 500_000], n_rows).astype(np.int32)
    hours = rng.choice([earliest_hour, 0, 1e-9, 1 / 3600, 5, 23.99], n_rows)
    values = rng.choice([np.nan, -1, 0.5, 7], n_rows)

    def rows(readings):
        return list(zip(readings.stays, readings.hours, np.nan_to_num(readings.values, nan=99), strict=True))

    readings = Readings(stays, hours, values)
    assert rows(readings.in_order()) == sorted(set(rows(readings)))


def test_identifiers_are_found_as_written_or_after_tidying():
    known = pa.array(["007", "7", None, "a1", "7"])
    cells = ["7", "007", " 007 ", "7.0", '="007"', "'a1", "A1", "07", "", "NA", None]
    assert find_ids(pa.array(cells), known).tolist() == [1, 0, 0, 1, 0, 3, -1, -1, -1, -1, -1]
    assert find_ids(pa.array([7.0, np.nan, 8.0]), known).tolist() == [1, -1, -1]
    assert find_ids(pa.array([None], pa.string()), known).tolist() == [-1]

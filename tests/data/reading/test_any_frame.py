"""A table gives the same cells whichever library holds it."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ispec_tasks import InputError
from ispec_tasks.data.reading import as_frame, as_table, is_frame

ADMITTED = datetime.datetime(2021, 6, 1, 6, tzinfo=datetime.UTC)
CELLS = {
    "stay": [2**60 + 1, None],
    "patient": ["\\xff00", "A17"],
    "ward": ["north", None],
    "temp": [36.6, None],
    "admitted": [ADMITTED, None],
    "followed": [datetime.timedelta(hours=30), None],
}
TABLE = pa.table(
    CELLS
    | {
        "patient": [b"\xff\x00", b"A17"],
        "ward": pa.array(CELLS["ward"]).dictionary_encode(),
        "temp": pa.array(CELLS["temp"], pa.float32()),
        "admitted": pa.array([int(ADMITTED.timestamp()), None], pa.timestamp("s", "America/New_York")),
    }
)
HOLDERS = {
    "Arrow": lambda: TABLE,
    "a batch": lambda: TABLE.to_batches()[0],
    "a stream": TABLE.to_reader,
    "Polars": lambda: pl.from_arrow(TABLE),
    "lazy Polars": lambda: pl.from_arrow(TABLE).lazy(),
    "pandas on Arrow": lambda: TABLE.to_pandas(types_mapper=pd.ArrowDtype),
    "nullable pandas": lambda: TABLE.to_pandas(
        types_mapper={pa.int64(): pd.Int64Dtype(), pa.float32(): pd.Float32Dtype()}.get
    ),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_library_gives_the_same_cells(holder):
    table = HOLDERS[holder]()
    assert is_frame(table)
    assert as_table(as_frame(table)).to_pydict() == CELLS


@pytest.mark.parametrize("other", [np.zeros((2, 2)), [[1, 2]], "a.csv", pd.Series([1]), pl.Series([1]), {"a": [1]}])
def test_what_has_no_named_columns_is_no_frame(other):
    assert not is_frame(other)


@pytest.mark.parametrize("convert", [lambda frame: frame, pa.table])
def test_named_levels_of_the_index_become_columns(convert):
    frame = pd.read_csv(io.StringIO("age,site,stay\n70,north,5\n60,south,3"))
    pd.testing.assert_frame_equal(as_frame(convert(frame.set_index(["site", "stay"]))), frame)
    pd.testing.assert_frame_equal(as_frame(convert(frame.set_axis([9, 4]))), frame)


def test_an_index_that_is_also_a_column_is_not_repeated():
    frame = pd.DataFrame({"stay": [5, 3], "age": [70, 60]})
    pd.testing.assert_frame_equal(as_frame(frame.set_index("stay", drop=False)), frame)


def test_names_of_two_levels_are_joined():
    labs = pd.DataFrame({"stay": [7, 7], "urea": [4.0, 9.0]}).groupby("stay").agg(["min", "max"]).reset_index()
    assert as_frame(labs).to_dict("list") == {"stay": [7], "urea_min": [4.0], "urea_max": [9.0]}


@pytest.mark.parametrize("table", [pd.DataFrame([[1, 2]], columns=[1, "1"]), pa.table([[1], [2]], names=["1", "1"])])
def test_a_name_that_appears_twice_is_refused(table):
    with pytest.raises(InputError, match="'1' appear twice"):
        as_frame(table)

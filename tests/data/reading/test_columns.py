"""A column's cells are read as their own file writes them, and a fault is traced to its file and row."""

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import InputError
from ispec_tasks.data.reading import (
    Limits,
    Problems,
    Zones,
    check_numbers,
    check_times,
    open_source,
    open_text,
    read_table,
)
from ispec_tasks.study import FileForm


def source(text, name="t.csv", problems=None, **form):
    return open_text(text.encode(), name, FileForm(**form), ["x"], problems or Problems())


def column_of(*sources):
    return read_table(sources, Problems()).find("x")


def errors_in(problems):
    with pytest.raises(InputError) as refusal:
        problems.raise_if_any()
    return str(refusal.value)


def test_each_file_keeps_its_decimal_mark():
    column = column_of(source("x;y\n1.250;2,5\n"), source("x,y\n1.250,2.5\n"))
    assert column.numbers().values.tolist() == [1250, 1.25]


def test_each_file_keeps_its_order_of_day_and_month():
    column = column_of(source("x\n03/04/2024\n25/04/2024\n"), source("x\n04/03/2024\n04/25/2024\n"))
    days = pd.to_datetime(column.times((), Zones()).values, unit="s")
    assert days.strftime("%m-%d").tolist() == ["04-03", "04-25"] * 2


def test_typed_numbers_are_not_read_with_another_files_mark(tmp_path):
    pd.DataFrame({"x": [1.125, 2.5]}).to_parquet(tmp_path / "t.parquet")
    typed = open_source(tmp_path / "t.parquet", tmp_path, FileForm(decimal=","), (), Problems())
    assert column_of(typed, source("x;y\n1,125;0\n", decimal=",")).numbers().values.tolist() == [1.125, 2.5, 1.125]


def test_durations_are_not_stacked_on_numbers(tmp_path):
    pd.DataFrame({"x": pd.to_timedelta([30], "h")}).to_parquet(tmp_path / "t.parquet")
    durations = open_source(tmp_path / "t.parquet", tmp_path, FileForm(), (), Problems())
    np.testing.assert_equal(column_of(durations, source("x,y\n,a\n")).numbers().values, [30, np.nan])
    with pytest.raises(InputError, match="'x' holds durations"):
        column_of(durations, source("x\n5\n"))


def test_a_bound_is_compared_as_it_stands():
    numbers = column_of(source("x\n>7\n>=7\n>5\n<3\n≤7\n<9\n8+\n7\n")).numbers()
    values = numbers.beside(7)
    np.testing.assert_equal(np.where(np.isnan(values), np.nan, values > 7), [1, np.nan, np.nan, 0, 0, np.nan, 1, 0])
    assert numbers.n_bounds == 7


@pytest.mark.parametrize("tolerant", [False, True])
def test_faults_are_missing_values_and_are_traced_to_their_rows(tolerant):
    column = column_of(source("x\n1\n-1\n900\n", "a.csv"), source("x\ninf\n2\nlysed\n", "b.csv"))
    problems = Problems()
    checked = check_numbers(column, column.numbers(), problems, Limits(("-1",), (0, 10)), tolerant=tolerant)
    np.testing.assert_equal(checked.values, [1, np.nan, np.nan, np.nan, 2, np.nan])
    assert (checked.implausible.tolist(), checked.n_tolerated) == ([2], 2 if tolerant else 0)
    if tolerant:
        problems.raise_if_any()
    else:
        assert errors_in(problems).startswith("b.csv, column 'x', rows 2, 4: not a number")


def test_a_joined_fault_is_traced_to_the_joined_file():
    problems = Problems()
    table = read_table([source("key,y\nb,1\nc,2\na,3\n")], problems)
    table.join(read_table([source("key,x\na,lysed\nb,5\n", "labs.csv")], problems), "key")
    column = table.find("x")
    np.testing.assert_equal(check_numbers(column, column.numbers(), problems).values, [5, np.nan, np.nan])
    assert errors_in(problems).startswith("labs.csv, column 'x', row 2:")


def test_a_stated_order_that_a_date_contradicts_is_refused():
    column, problems = column_of(source("x\n03/04/2024\n04/25/2024\n", dates="day_first")), Problems()
    check_times(column, column.times((), Zones()), problems)
    assert "row 3: a date that can only be the other way round" in errors_in(problems)


def test_rows_keep_their_numbers_across_batches():
    problems, n_rows = Problems(), 600_000
    lines = [f"{row},0" for row in range(2, n_rows + 3)]
    lines[300_000] += ",0"
    batches = list(source("\n".join(["x,y", *lines]), problems=problems).batches(["x"], min_rows=450_000))
    assert len(batches) == 2 and len(batches[0].rows) >= 450_000
    for batch in batches:
        np.testing.assert_array_equal(batch.column("x").numbers().values, batch.rows)
    rows = np.concatenate([batch.rows for batch in batches])
    np.testing.assert_array_equal(rows, np.delete(np.arange(2, n_rows + 3), 300_000))
    assert "row 300002: not 2 cells" in errors_in(problems)

"""A Parquet data set gives what pandas reads from it."""

import pandas as pd
import pytest

from ispec_tasks.data.loading.building import load
from ispec_tasks.data.reading import Problems, open_source
from ispec_tasks.execution.provenance import take_provenance
from ispec_tasks.study import FileForm, load_study
from tests.support.tables import write_study


@pytest.fixture
def table(tmp_path, rng):
    sites = rng.choice(["St Mary's/ICU", "North"], 200)
    columns = {"age": rng.integers(20, 90, 200), "died": rng.integers(2, size=200), "hospital": sites}
    pd.DataFrame(columns).to_parquet(tmp_path / "cohort", partition_cols=["hospital", "died"])
    (tmp_path / "cohort/_temporary").mkdir()
    pd.DataFrame(columns).to_parquet(tmp_path / "cohort/_temporary/part.parquet")
    return pd.read_parquet(tmp_path / "cohort").astype({"died": int, "hospital": str})


def study_of(folder, pattern):
    return load_study(write_study(folder, {"data": {"table": pattern}, "target": "died", "site": "hospital"}))


@pytest.mark.parametrize("pattern", ["cohort", "cohort/*/*/*.parquet"])
def test_the_folders_names_are_columns(tmp_path, table, pattern):
    frame = load(study_of(tmp_path, pattern)).cohort.frame
    assert frame.to_dict("list") == table.to_dict("list")


def test_so_they_are_for_rows_to_score(tmp_path, table):
    (batch,) = open_source(tmp_path / "cohort", tmp_path, FileForm(), (), Problems()).batches(["age", "hospital"])
    assert {name: cells.to_pylist() for name, cells in batch.arrays.items()} == table[["age", "hospital"]].to_dict(
        "list"
    )


@pytest.mark.usefixtures("table")
def test_a_renamed_folder_is_other_data(tmp_path):
    before = take_provenance(study_of(tmp_path, "cohort"))
    (tmp_path / "cohort/hospital=North").rename(tmp_path / "cohort/hospital=Nord")
    assert take_provenance(study_of(tmp_path, "cohort")).data != before.data


def test_ids_that_pandas_stored_as_a_range_are_a_column(tmp_path):
    pd.DataFrame({"age": [70, 60, 50]}, pd.RangeIndex(10, 16, 2, name="stay")).to_parquet(tmp_path / "t.parquet")
    (batch,) = open_source(tmp_path / "t.parquet", tmp_path, FileForm(), (), Problems()).batches(["stay"])
    assert batch.arrays["stay"].to_pylist() == [10, 12, 14]

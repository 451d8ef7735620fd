"""Patients' rows leave the disk when they are no longer needed, and nothing else does."""

import os
import pickle
import signal
import stat
import subprocess
import sys
import time

import pandas as pd
import pytest

import ispec_tasks as ispec
from ispec_tasks.execution.cache import cached, clear_cache, drop_unused
from ispec_tasks.execution.provenance import take_provenance
from ispec_tasks.study import load_study
from tests.support.databases import answer, execute
from tests.support.tables import CLINIC_STUDY, clinic, write_study

pytestmark = pytest.mark.usefixtures("empty_home")


@pytest.fixture
def address(tmp_path):
    execute(f"sqlite:///{tmp_path}/w.db", "CREATE TABLE t AS SELECT 5 AS a")
    return f"sqlite:///{tmp_path}/w.db"


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def test_python_leaves_no_rows_on_disk(tmp_path, address, empty_home):
    clinic(300).to_sql("stays", address, index=False)
    data = {"database": address, "query": "SELECT * FROM stays", "patient": "patient"}
    found = ispec.discover(write_study(tmp_path, CLINIC_STUDY | {"data": data}), progress=False)
    assert found.study.data.query == data["query"]
    assert files_in(empty_home) == []


def test_the_next_run_removes_what_a_killed_one_left(address, empty_home):
    program = f"""
import os
from ispec_tasks.data.reading.databases import Data, take_snapshots
held = take_snapshots(Data(database={address!r}, query="SELECT a FROM t"))
os.kill(os.getpid(), 9)"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGKILL
    assert any(name.endswith(".parquet") for name in files_in(empty_home))
    drop_unused()
    assert files_in(empty_home) == []


def test_studies_that_share_a_folder_each_read_their_own_answer(tmp_path, address):
    def provenance(query):
        data = {"database": address, "query": query, "snapshots": "snaps"}
        return take_provenance(load_study(write_study(tmp_path, {"data": data, "target": "a"})))

    first, second = provenance("SELECT a FROM t"), provenance("SELECT a + 1 AS a FROM t")
    clear_cache()
    first.require_unchanged_files()
    assert [pd.read_parquet(own.snapshot.table[0])["a"].item() for own in (first, second)] == [5, 6]
    assert stat.S_IMODE((tmp_path / "snaps/query.parquet").stat().st_mode) == 0o600


def test_a_snapshot_that_dvc_restored_as_a_link_is_replaced(tmp_path, address):
    kept, in_dvc = tmp_path / "snaps/query.parquet", tmp_path / "object"
    answer(address, "SELECT a FROM t", snapshots=str(kept.parent))
    kept.rename(in_dvc).chmod(0o444)
    kept.symlink_to(in_dvc)
    answer(address, "SELECT 6 AS b", snapshots=str(kept.parent))
    assert [pd.read_parquet(file).to_dict("list") for file in (in_dvc, kept)] == [{"a": [5]}, {"b": [6]}]


def test_the_users_file_is_not_taken_for_a_snapshot(tmp_path, address):
    pd.DataFrame({"a": [1]}).to_parquet(tmp_path / "query.parquet")
    with pytest.raises(ispec.InputError, match="was not written by ispec"):
        answer(address, "SELECT a FROM t", snapshots=str(tmp_path))
    assert pd.read_parquet(tmp_path / "query.parquet")["a"].item() == 1


@pytest.mark.parametrize("tidy", [drop_unused, clear_cache])
def test_old_entries_go_and_the_users_files_stay(empty_home, tidy):
    cached("key", lambda: 1)
    users = dict.fromkeys(["a" * 32 + ".pickle", "features.pickle", "snapshots/mine.parquet"], pickle.dumps([1]))
    of_an_earlier_release = {
        "b" * 32 + ".pickle": pickle.dumps(ispec.Knowledge()),
        "snapshots/query-0123456789abcdef.parquet": b"rows",
        "snapshots/.reading-abcd1234/0.parquet": b"rows",
    }
    for name, content in (users | of_an_earlier_release).items():
        (empty_home / "cache" / name).parent.mkdir(parents=True, exist_ok=True)
        (empty_home / "cache" / name).write_bytes(content)
    drop_unused()
    assert len(files_in(empty_home)) == 7
    for path in empty_home.rglob("*"):
        os.utime(path, (time.time() - 8 * 24 * 3600,) * 2)
    tidy()
    assert files_in(empty_home / "cache") == sorted(users)

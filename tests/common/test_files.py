import pandas as pd
import pytest

from ispec_tasks.common import private_home, replacing_file
from ispec_tasks.common.files import replacing_folder
from ispec_tasks.report.files import write_csv
from tests.support.tables import prepare


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("users_files", [{}, {"out/notes.txt": "mine"}])
def test_a_folder_is_replaced_whole_or_not_at_all(tmp_path, users_files):
    before = {"out/a": "old", "out/stale": "old", **users_files}
    (tmp_path / "out").mkdir()
    for name, text in before.items():
        (tmp_path / name).write_text(text)

    with pytest.raises(KeyboardInterrupt), replacing_folder(tmp_path / "out", lambda fresh: ["a", "stale"]) as fresh:
        (fresh / "a").write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == before

    with replacing_folder(tmp_path / "out", lambda fresh: ["a", "stale"]) as fresh:
        (fresh / "a").write_text("new")
    assert contents(tmp_path) == {"out/a": "new", **users_files}


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    (tmp_path / "f").write_text("old")
    with pytest.raises(OSError), replacing_file(tmp_path / "f") as fresh:
        fresh.write_text("half")
        raise OSError
    assert contents(tmp_path) == {"f": "old"}


def test_text_stays_text_in_a_spreadsheet_and_reads_back_as_it_was(tmp_path):
    sites = ["=1+1", "@SUM(A1)", "-ward", "-3"]
    write_csv(pd.DataFrame({"site": sites, "=x": [-1.5, 2, 3, 4], "y": [0, 1, 0, 1]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines()[:2] == ["site,'=x,y", "'=1+1,-1.5,0"]
    frame = prepare(tmp_path, data={"table": "t.csv"}, target="y", site="site").cohort.frame
    assert (frame["site"].tolist(), frame["=x"][0]) == (sites, -1.5)


@pytest.mark.parametrize(
    ("entry", "modes"), [("mlflow", {".": 0o700}), ("thesis", {".": 0o755, "mlflow": 0o700, "journals": 0o700})]
)
def test_a_home_is_closed_to_others_but_a_folder_of_the_users_stays_as_it_is(tmp_path, monkeypatch, entry, modes):
    (tmp_path / entry).mkdir()
    tmp_path.chmod(0o755)
    monkeypatch.setenv("ISPEC_HOME", str(tmp_path))
    assert {name: (private_home() / name).stat().st_mode & 0o777 for name in modes} == modes

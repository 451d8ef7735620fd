"""No command changes a file of the user's, whatever it is called."""

import json
import re
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ispec_flows.cli import run_command
from ispec_tasks import InputError, ISpecClassifier, adapt, discover, evaluate, load_model
from ispec_tasks.common import files, layouts, swapping, writing_file, writing_folder
from ispec_tasks.common.ownership import RECORD
from tests.support.tables import clinic, write_clinic_study, write_study

LAYOUTS = [layout for name, layout in vars(layouts).items() if re.fullmatch("[A-Z][A-Z_]+", name)]
NAMES = sorted(
    {pattern.replace("[0-9]*", "0") for layout in LAYOUTS for pattern in layout}
    | {"predictions.csv", "predictions.quality.json", "model/weights.pt", "recommended/notes.txt"}
)
ON_THE_CLINIC = "--target died --site hospital"
COMMANDS = {
    "prepare": f"prepare ../clinic.csv {ON_THE_CLINIC} --out predictions.csv",
    "discover": f"discover ../clinic.csv {ON_THE_CLINIC} --out .",
    "run": f"run ../clinic.csv {ON_THE_CLINIC} --mutable lab_time --repeats 1 --local --out .",
    "predict": "predict ../model ../clinic.csv --out predictions.csv",
    "check": "check ../model ../clinic.csv --out .",
    "evaluate": "evaluate ../model ../clinic.csv --out .",
    "recalibrate": "recalibrate ../model ../clinic.csv --out .",
    "adapt": "adapt ../model ../clinic.csv --out .",
    "pool": "pool ../evaluated --out .",
    "simulate": "simulate --out .",
    "demo": "demo --local --data . --out .",
    "retrain": "retrain ../study.yaml --out .",
}
SLOW = ("simulate", "demo", "retrain")  # these are tried only where they must refuse


def snapshot(folder):
    return {path: (path.read_bytes(), path.stat().st_mode) for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def desk(tmp_path, ispec):
    """A table, a study, a model and an evaluation."""
    table = clinic(600)
    write_clinic_study(tmp_path, table)
    model = ISpecClassifier(mutable=[]).fit(table[["age", "lactate"]], table["died"])
    model.save("model")
    return model, table


@pytest.mark.parametrize("command", COMMANDS)
def test_nothing_of_the_users_changes(desk, tmp_path, monkeypatch, capsys, command):
    evaluate(*desk, "evaluated")
    rng, codes = np.random.default_rng(0), []
    shares = [1.0] if command in SLOW else [1.0, 0.5, 0.2, 0.1, 0.05]
    for trial, names in enumerate([*([n for n in NAMES if rng.random() < share] for share in shares), ["notes.txt"]]):
        if command in SLOW and trial:
            break
        for name in names:
            (path := tmp_path / f"mine-{trial}" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"the user's {name}\n")
        monkeypatch.chdir(tmp_path / f"mine-{trial}")
        before = snapshot(tmp_path)
        codes.append(run_command(COMMANDS[command].split()))
        assert before.items() <= snapshot(tmp_path).items()
        assert codes[-1] == 0 or "was not written by ispec" in capsys.readouterr().err
    assert (codes[0], codes[-1]) == (2, 2 if command in SLOW else 0)


@pytest.mark.parametrize(
    "command",
    [
        "predict model study.yaml --out clinic.csv",
        "predict model wild.yaml --out risks.csv",
        "predict model risks.csv --out risks.csv",
        "predict model clinic.csv --out link.csv",
        "predict model clinic.csv --out model/model_card.md",
        "prepare cohort.csv --target died --out cohort.csv",
        "predict model clinic.csv --out cohort.csv",
        "discover found/study.yaml --out found",
        "run study.yaml --set discovery.graph=found/pag.txt --local --out found",
        "evaluate model evaluated/metrics.csv --out evaluated",
        "pool evaluated --out evaluated",
        "recalibrate model clinic.csv --out model",
        "adapt . clinic.csv --out linked_model",
    ],
)
def test_no_input_is_replaced_however_it_was_reached(desk, ispec, tmp_path, command):
    ispec("predict", "model", "clinic.csv", "--out", "risks.csv")
    ispec("prepare", "study.yaml", "--out", "cohort.csv")
    if "found" in command:
        discover("study.yaml", "found")
    if "evaluated" in command:
        evaluate(*desk, "evaluated")
    write_study(tmp_path, {"data": {"table": "r*.csv"}, "target": "died"}, "wild.yaml")
    Path("link.csv").symlink_to("clinic.csv")
    Path("linked_model").symlink_to("model")
    before = snapshot(tmp_path)
    assert "would be replaced" in ispec(*command.split(), code=2)
    assert snapshot(tmp_path) == before


def test_an_edited_file_is_the_users_and_an_unedited_one_is_replaced(desk, ispec):
    command = "discover", "clinic.csv", *ON_THE_CLINIC.split(), "--out", "found"
    ispec(*command)
    ispec(*command, "--features", "age,lab_time")
    written = Path("found/study.yaml").read_text()
    assert "lactate" not in written
    Path("found/study.yaml").write_text(written + "# mine\n")
    printed = ispec(*command, code=2)
    assert ("'found/study.yaml' has been changed" in printed, "Reading" in printed) == (True, False)


def test_a_runs_model_is_not_replaced_by_a_local_one(desk, ispec):
    ispec("run", "study.yaml", "--repeats", 1, "--save", "unstable", "--local", "--out", "results")
    Path("results/model/notes.txt").write_text("mine")
    assert "belongs to a run" in ispec("recalibrate", "model", "clinic.csv", "--out", "results/model", code=2)
    with pytest.raises(InputError, match="belongs to a run"):
        adapt(*desk).save("results")
    ispec("run", "study.yaml", "--repeats", 1, "--local", "--out", "results")
    assert (load_model("results").mutable_, Path("results/model/notes.txt").read_text()) == (["lab_time"], "mine")
    assert not Path("results/recommended").exists()


def test_permissions_are_kept(desk, ispec):
    commands = (
        ("predict", "model", "clinic.csv", "--out", "risks.csv"),
        ("check", "model", "clinic.csv", "--out", "out"),
    )
    modes = {"risks.csv": 0o640, "out": 0o700, "out/report.html": 0o640}
    for command in commands:
        ispec(*command)
    for name, mode in modes.items():
        Path(name).chmod(mode)
    for command in commands:
        ispec(*command)
    assert {name: stat.S_IMODE(Path(name).stat().st_mode) for name in modes} == modes


def test_a_file_without_a_record_is_the_users_however_like_ours_it_looks(desk, ispec, tmp_path):
    evaluate(*desk, "evaluated")
    shutil.copytree("evaluated", "copied", ignore=shutil.ignore_patterns(".*"))
    Path("risks.csv").write_text("prediction\n0.25\n")
    Path("other.quality.json").write_text('{"findings": ["my own notes"]}')
    before = snapshot(tmp_path)
    for command, out in ("evaluate", "copied"), ("predict", "risks.csv"), ("predict", "other.csv"):
        assert "Choose another --out, or move it away" in ispec(command, "model", "clinic.csv", "--out", out, code=2)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("protected", ["model", "model/model.json"])
def test_a_write_protected_model_stays(desk, tmp_path, protected):
    Path(protected).chmod(0o555)
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=r"write-protected|not a writable folder"):
        desk[0].save("model")
    assert snapshot(tmp_path) == before


def test_write_protected_predictions_stay(desk, ispec):
    ispec("predict", "model", "clinic.csv", "--out", "risks.csv")
    Path("risks.csv").chmod(0o400)
    assert "write-protected" in ispec("predict", "model", "clinic.csv", "--out", "risks.csv", code=2)


@pytest.mark.parametrize("command", COMMANDS)
def test_an_address_is_no_place_to_write(desk, ispec, tmp_path, monkeypatch, command):
    evaluate(*desk, "evaluated")
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    for address in "sqlite:///x.db", "postgresql+psycopg2://me:hunter2@host/db", "s3://bucket/out":
        printed = ispec(*COMMANDS[command].split()[:-1], address, code=2)
        assert ("is an address" in printed, "hunter2" in printed) == (True, False)
    assert list(Path().iterdir()) == []


def test_files_of_rows_are_their_owners_alone(desk, ispec):
    Path("reserved.csv").touch()
    Path("reserved.csv").chmod(0o644)
    ispec("predict", "model", "clinic.csv", "--out", "risks.csv")
    ispec("predict", "model", "clinic.csv", "--out", "reserved.csv")
    ispec("prepare", "study.yaml", "--out", "cohort.csv")
    assert {stat.S_IMODE(Path(name).stat().st_mode) for name in ("risks.csv", "reserved.csv", "cohort.csv")} == {0o600}


def test_files_written_at_once_can_all_be_written_again(tmp_path):
    def write(number):
        with writing_file(tmp_path / f"site-{number}.csv", "predictions") as fresh:
            fresh.write_text("prediction\n0.5\n")

    for _ in range(2):
        with ThreadPoolExecutor(8) as threads:
            list(threads.map(write, range(24)))
    assert len(json.loads((tmp_path / RECORD).read_text())["files"]) == 24


KILLED_WRITER = """
import os, sys
from pathlib import Path
from ispec_tasks.common import layouts, swapping
from ispec_tasks.common.ownership import writing_folder

swap, done = swapping._swap, []
def swap_until_killed(*pair):
    swap(*pair)
    done.append(pair)
    if len(done) == int(sys.argv[2]):
        os.kill(os.getpid(), 9)
swapping._swap = swap_until_killed
with writing_folder(Path(sys.argv[1]), layouts.MODEL) as fresh:
    for name in "factor-1.json", "model.json", "projection.npz":
        (fresh / name).write_text("new")
"""


@pytest.mark.parametrize("swaps", [2, 3, 4, 5])
@pytest.mark.parametrize("is_inside", [False, True])
def test_a_folder_whose_writer_was_killed_is_put_back(tmp_path, swaps, is_inside):
    with writing_folder(out := tmp_path / "out", layouts.MODEL) as fresh:
        for name in "factor-0.json", "model.json", "projection.npz":
            (fresh / name).write_text("old")
    (out / "notes.txt").write_text("mine")
    before = snapshot(tmp_path)
    command = [sys.executable, "-c", KILLED_WRITER, out, str(swaps)]
    assert subprocess.run(command, cwd=out if is_inside else tmp_path).returncode == -9
    assert not (out / "factor-0.json").exists()
    files.undo_interrupted(out)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("can_exchange", [True, False])
def test_ctrl_c_at_any_moment_leaves_the_old_results_or_the_new(tmp_path, monkeypatch, can_exchange):
    def write(text, names):
        with writing_folder(tmp_path / "out", layouts.RUN) as fresh:
            (fresh / "model").mkdir()
            for name in names:
                (fresh / name).write_text(text)

    def interrupting(work):
        def call(*arguments):
            result = work(*arguments)
            calls.append(work)
            if len(calls) == moment:
                raise KeyboardInterrupt
            return result

        return call

    write("old", ["edges.csv", "report.html", "model/model.json"])
    (tmp_path / "out/study.yaml").write_text("mine")
    before = snapshot(tmp_path)
    monkeypatch.setattr(swapping, "_exchange", interrupting(swapping._exchange) if can_exchange else lambda *_: False)
    monkeypatch.setattr(Path, "rename", interrupting(Path.rename))
    moment = 0
    while True:
        calls, moment = [], moment + 1
        try:
            write("new", ["metrics.csv", "report.html", "model/model.json"])
            break
        except KeyboardInterrupt:
            assert snapshot(tmp_path) == before
    assert moment > 4
    after = {
        str(path.relative_to(tmp_path / "out")): own[0]
        for path, own in snapshot(tmp_path).items()
        if path.name[0] != "."
    }
    assert after == {"study.yaml": b"mine", **dict.fromkeys(["metrics.csv", "report.html", "model/model.json"], b"new")}

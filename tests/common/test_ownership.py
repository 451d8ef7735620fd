"""No command changes a file of the user's, whatever it is called."""

import os
import re
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest

from ispec_flows.cli import run_command
from ispec_tasks import InputError, ISpecClassifier, adapt, discover, evaluate, load_model
from ispec_tasks.common import files, layouts
from ispec_tasks.common.ownership import writing_folder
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
    modes = {"risks.csv": 0o600, "out": 0o700, "out/report.html": 0o640}
    for command in commands:
        ispec(*command)
    for name, mode in modes.items():
        Path(name).chmod(mode)
    for command in commands:
        ispec(*command)
    assert {name: stat.S_IMODE(Path(name).stat().st_mode) for name in modes} == modes


def test_an_earlier_releases_predictions_are_kept_aside(desk, ispec):
    Path("risks.csv").write_text("prediction\n0.25\n")
    ispec("predict", "model", "clinic.csv", "--out", "risks.csv")
    assert Path("risks.earlier-1.csv").read_text() == "prediction\n0.25\n"
    Path("mine.csv").write_text("label,prediction\n1,0.25\n")
    ispec("predict", "model", "clinic.csv", "--out", "mine.csv", code=2)


def test_a_file_in_an_earlier_releases_folder_that_was_edited_later_is_the_users(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored/format-2/auto", tmp_path / "model")
    model, card = load_model(folder), folder / "model_card.md"
    card.write_text("# Model card, with the authors' own words")
    os.utime(card, (later := (folder / "model.json").stat().st_mtime + 3600, later))
    with pytest.raises(InputError, match=r"model_card\.md"):
        model.save(folder)
    card.unlink()
    model.save(folder)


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
    monkeypatch.setattr(files, "_exchange", interrupting(files._exchange) if can_exchange else lambda *_: False)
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

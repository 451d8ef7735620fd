"""No command changes a file of the user's, whatever it is called."""

import contextlib
import itertools
import json
import re
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ispec_flows.cli import run_command
from ispec_tasks import InputError, ISpecClassifier, adapt, discover, evaluate, load_model, run
from ispec_tasks.common import clear_leftovers, layouts, undo_interrupted, writing_file, writing_folder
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


@pytest.fixture(scope="module")
def original_desk(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("desk"), clinic(600)
    write_clinic_study(folder, table)
    model = ISpecClassifier(mutable=[]).fit(table[["age", "lactate"]], table["died"])
    with contextlib.chdir(folder):
        model.save("model")
        evaluate(model, table, "evaluated")
        discover("study.yaml", "found", learner="logistic")
        assert run_command(["predict", "model", "clinic.csv", "--out", "risks.csv"]) == 0
        assert run_command(["prepare", "study.yaml", "--out", "cohort.csv"]) == 0
    return folder, model, table


@pytest.fixture
def desk(original_desk, tmp_path, ispec):
    """A table and a study, and what ispec wrote of them: a model, an evaluation, a discovery, risks and a cohort."""
    folder, model, table = original_desk
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    return model, table


@pytest.mark.parametrize("command", COMMANDS)
def test_nothing_of_the_users_changes(desk, tmp_path, monkeypatch, capsys, command):
    """The user has a file of every name that ispec knows, and moves away only those that a refusal names."""
    for name in NAMES:
        (path := tmp_path / "mine" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"the user's {name}\n")
    monkeypatch.chdir(tmp_path / "mine")
    for attempt in itertools.count():
        before = snapshot(tmp_path)
        code = run_command(COMMANDS[command].split())
        assert before.items() <= snapshot(tmp_path).items()
        if code == 0:
            assert attempt > 0
            return
        refusal = capsys.readouterr().err
        assert (code, "was not written by ispec" in refusal) == (2, True)
        if command in SLOW:
            return
        named = [Path(name) for name in re.findall(r"'([^' ]+)'", refusal)]
        assert named[0].exists()
        for path in filter(Path.exists, named):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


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
    write_study(tmp_path, {"data": {"table": "r*.csv"}, "target": "died"}, "wild.yaml")
    Path("link.csv").symlink_to("clinic.csv")
    Path("linked_model").symlink_to("model")
    before = snapshot(tmp_path)
    assert "would be replaced" in ispec(*command.split(), code=2)
    assert snapshot(tmp_path) == before


def test_an_edited_file_is_the_users_and_an_unedited_one_is_replaced(desk, ispec):
    command = "discover", "clinic.csv", *ON_THE_CLINIC.split(), "--out", "found"
    assert "lactate" in Path("found/study.yaml").read_text()
    ispec(*command, "--features", "age,lab_time")
    written = Path("found/study.yaml").read_text()
    assert "lactate" not in written
    Path("found/study.yaml").write_text(written + "# mine\n")
    printed = ispec(*command, code=2)
    assert ("'found/study.yaml' has been changed" in printed, "Reading" in printed) == (True, False)


def test_a_runs_model_is_not_replaced_by_a_local_one(desk, ispec):
    quick = {"evaluation": {"repeats": 1, "max_folds": 0}, "progress": False}
    run("study.yaml", "results", save="unstable", **quick)
    assert Path("results/recommended").exists()
    Path("results/model/notes.txt").write_text("mine")
    assert "belongs to a run" in ispec("recalibrate", "model", "clinic.csv", "--out", "results/model", code=2)
    with pytest.raises(InputError, match="belongs to a run"):
        adapt(*desk).save("results")
    run("study.yaml", "results", **quick)
    assert (load_model("results").mutable_, Path("results/model/notes.txt").read_text()) == (["lab_time"], "mine")
    assert not Path("results/recommended").exists()


def test_permissions_are_kept(desk, ispec):
    commands = (
        ("predict", "model", "clinic.csv", "--out", "risks.csv"),
        ("check", "model", "clinic.csv", "--out", "out"),
    )
    modes = {"risks.csv": 0o640, "out": 0o700, "out/report.html": 0o640}
    ispec(*commands[1])
    for name, mode in modes.items():
        Path(name).chmod(mode)
    for command in commands:
        ispec(*command)
    assert {name: stat.S_IMODE(Path(name).stat().st_mode) for name in modes} == modes


def test_a_file_without_a_record_is_the_users_however_like_ours_it_looks(desk, ispec, tmp_path):
    shutil.copytree("evaluated", "copied", ignore=shutil.ignore_patterns(".*"))
    Path("mine.csv").write_text("prediction\n0.25\n")
    Path("other.quality.json").write_text('{"findings": ["my own notes"]}')
    before = snapshot(tmp_path)
    for command, out in ("evaluate", "copied"), ("predict", "mine.csv"), ("predict", "other.csv"):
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
    Path("risks.csv").chmod(0o400)
    assert "write-protected" in ispec("predict", "model", "clinic.csv", "--out", "risks.csv", code=2)


@pytest.mark.parametrize("command", COMMANDS)
def test_an_address_is_no_place_to_write(desk, ispec, tmp_path, monkeypatch, command):
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    for address in "sqlite:///x.db", "postgresql+psycopg2://me:hunter2@host/db", "s3://bucket/out":
        printed = ispec(*COMMANDS[command].split()[:-1], address, code=2)
        assert ("is an address" in printed, "hunter2" in printed) == (True, False)
    assert list(Path().iterdir()) == []


def test_files_of_rows_are_their_owners_alone(desk, ispec):
    Path("reserved.csv").touch()
    Path("reserved.csv").chmod(0o644)
    ispec("predict", "model", "clinic.csv", "--out", "reserved.csv")
    assert {stat.S_IMODE(Path(name).stat().st_mode) for name in ("risks.csv", "reserved.csv", "cohort.csv")} == {0o600}


def test_files_written_at_once_can_all_be_written_again(tmp_path):
    def write(number):
        with writing_file(tmp_path / f"site-{number}.csv", "predictions") as fresh:
            fresh.write_text("prediction\n0.5\n")

    for _ in range(2):
        with ThreadPoolExecutor(8) as threads:
            list(threads.map(write, range(24)))
    assert len(json.loads((tmp_path / RECORD).read_text())["files"]) == 24


KILLED_WRITERS = """
import itertools, os, sys
from pathlib import Path
from ispec_tasks.common import layouts, writing_folder

def write(place, moment):
    renames = itertools.count()
    def kill_at_the_moment(event, arguments):
        if event == "os.rename" and next(renames) == moment:
            os.kill(os.getpid(), 9)
    os.chdir(place / sys.argv[1])
    sys.addaudithook(kill_at_the_moment)
    with writing_folder(place / "out", layouts.MODEL) as fresh:
        for name in "factor-1.json", "model.json", "projection.npz":
            (fresh / name).write_text("new")

for moment, place in enumerate(sys.argv[2:]):
    if not os.fork():
        write(Path(place), moment)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.parametrize(("has_notes", "start"), [(False, "."), (True, "."), (False, "out"), (True, "out")])
def test_a_folder_whose_writer_was_killed_is_never_mixed_and_is_put_back(tmp_path, has_notes, start):
    places = [tmp_path / str(moment) for moment in range(10)]
    for place in places:
        with writing_folder(place / "out", layouts.MODEL) as fresh:
            for name in "factor-0.json", "model.json", "projection.npz":
                (fresh / name).write_text("old")
        if has_notes:
            (place / "out/notes.txt").write_text("mine")
    before = [snapshot(place / "out") for place in places]
    codes = subprocess.check_output([sys.executable, "-c", KILLED_WRITERS, start, *places], text=True).split()
    assert (codes[:3], codes[-1]) == (["-9"] * 3, "0")
    for place, old, code in zip(places, before, codes, strict=True):
        found = [path.read_text() for path in place.glob("out/[fmp]*")]
        assert len(set(found)) <= 1
        assert has_notes or start == "out" or len(found) in (0, 3)
        undo_interrupted(place / "out")
        if code == "0":
            assert found == ["new"] * 3
        else:
            assert old.items() <= snapshot(place).items()
            clear_leftovers(place / start)
            assert snapshot(place) == old


def test_a_file_that_was_edited_after_its_writer_was_killed_stays(tmp_path):
    places = [tmp_path / str(moment) for moment in range(4)]
    for place in places:
        (place / "out").mkdir(parents=True)
    subprocess.run([sys.executable, "-c", KILLED_WRITERS, ".", *places], check=True, capture_output=True)
    out = places[-1] / "out"
    assert (out / "factor-1.json").read_text() == "new"
    (out / "factor-1.json").write_text("mine")
    undo_interrupted(out)
    assert {path.name: path.read_text() for path in out.iterdir()} == {"factor-1.json": "mine"}


@pytest.mark.parametrize("has_a_study", [True, False])
def test_ctrl_c_at_any_moment_leaves_the_old_results_or_the_new(tmp_path, monkeypatch, has_a_study):
    def write(text, names):
        with writing_folder(tmp_path / "out", layouts.RUN) as fresh:
            (fresh / "model").mkdir()
            for name in names:
                (fresh / name).write_text(text)

    def rename_until_interrupted(source, target, rename=Path.rename):
        rename(source, target)
        if next(renames) == moment:
            raise KeyboardInterrupt

    write("old", ["edges.csv", "report.html", "model/model.json"])
    mine = {"study.yaml": b"mine"} if has_a_study else {}
    for name, content in mine.items():
        (tmp_path / "out" / name).write_bytes(content)
    before = snapshot(tmp_path)
    monkeypatch.setattr(Path, "rename", rename_until_interrupted)
    for moment in itertools.count():  # noqa: B007
        renames = itertools.count()
        with contextlib.suppress(KeyboardInterrupt):
            write("new", ["metrics.csv", "report.html", "model/model.json"])
            break
        assert snapshot(tmp_path) == before
    assert moment == (8 if has_a_study else 2)
    after = {str(path.relative_to(tmp_path / "out")): content for path, (content, _) in snapshot(tmp_path).items()}
    del after[RECORD], after[f"model/{RECORD}"]
    assert after == mine | dict.fromkeys(["metrics.csv", "report.html", "model/model.json"], b"new")

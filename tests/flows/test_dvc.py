import json
import shutil

import pytest
import yaml

from ispec_flows.operations.dvc_data import pull
from ispec_flows.servers.embedded import free_port
from ispec_tasks import InputError
from ispec_tasks.execution.dvc_pins import pinned_hash
from ispec_tasks.simulation.simulated_icu import write_simulated_extracts
from tests.support.services import REPOSITORY, Shell

pytestmark = pytest.mark.slow


def test_push_then_pull_and_repro_in_a_second_clone(connected):
    root, settings = connected.folder, connected.settings | {"DVC_SITE_CACHE_DIR": str(connected.folder / "site")}
    first, second = Shell(root / "first", settings), Shell(root / "second", settings)
    for name in ("conf", "flows", "ispec_tasks"):
        shutil.copytree(REPOSITORY / name, first.folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    (first.folder / ".dvc").mkdir()
    for name in (
        ".gitignore",
        ".dvcignore",
        ".dvc/config",
        ".dvc/.gitignore",
        "data.dvc",
        "dvc.yaml",
        "requirements.lock",
    ):
        shutil.copy(REPOSITORY / name, first.folder / name)
    with (first.folder / "conf/demo.yaml").open("a") as study:
        study.write("evaluation: {repeats: 2, max_folds: 0}\nretraining: {dvc_pull: true}\nsearch: {budget: 8}\n")
    first.run("git", "init")
    first.run("dvc", "remote", "add", "--default", "store", root / "remote")
    first.run("git", "add", ".")
    first.run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "Start")

    write_simulated_extracts(first.folder / "data")
    first.run("dvc", "repro")
    assert "up to date" in first.run("dvc", "repro").stdout
    assert first.run("git", "status", "--short").stdout.split() == ["??", "dvc.lock"]
    first.run("dvc", "push")

    connected.run("git", "clone", "first", "second")
    second.run("dvc", "pull")
    second.run("dvc", "repro")
    ours, theirs = ((shell.folder / "outputs/pipeline/metrics.csv").read_bytes() for shell in (first, second))
    assert ours == theirs
    assert "ispec.pooled_holdout_mean_auroc" in second.run("dvc", "metrics", "show", "--md").stdout

    model = (second.folder / "outputs/pipeline/model/model.json").read_bytes()
    (second.folder / "requirements.lock").write_text("another library")
    broken = second.with_settings(PREFECT_API_URL=f"http://127.0.0.1:{free_port()}/api")
    assert "No Prefect server answers" in broken.run("dvc", "repro", code=255).stderr
    assert (second.folder / "outputs/pipeline/model/model.json").read_bytes() == model

    shutil.rmtree(second.folder / "data")
    second.run("ispec", "retrain", "conf/demo.yaml", "--out", "pulled")
    (pinned,) = yaml.safe_load((REPOSITORY / "data.dvc").read_text())["outs"]
    assert json.loads((second.folder / "pulled/summary.json").read_text())["provenance"]["dvc_md5"] == pinned["md5"]


@pytest.fixture
def tracked(terminal, monkeypatch):
    """A repository whose data/ is pinned and pushed."""
    monkeypatch.setenv("DVC_SITE_CACHE_DIR", str(terminal.folder / "site"))
    shell = Shell(terminal.folder / "repository")
    (data := shell.folder / "data").mkdir(parents=True)
    for name in ("stays.csv", "events.csv"):
        (data / name).write_text(name)
    shell.run("dvc", "init", "--no-scm")
    shell.run("dvc", "remote", "add", "--default", "store", terminal.folder / "remote")
    shell.run("dvc", "add", "data")
    shell.run("dvc", "push")
    return data


def test_a_pull_steps_around_stray_files_and_keeps_edits(tracked):
    (tracked / "notes, old.txt").write_text("mine")
    (tracked / "stays.csv").write_text("edited")
    (tracked / "events.csv").unlink()
    pull(tracked, minutes=5)
    contents = {path.name: path.read_text() for path in tracked.iterdir()}
    assert contents == {"stays.csv": "stays.csv", "events.csv": "events.csv", "notes, old.txt": "mine"}
    assert [path.read_text() for path in tracked.parent.glob("dvc-set-aside/*/data/*")] == ["edited"]

    assert pinned_hash([tracked / "stays.csv"]) is None
    (tracked.parent / ".dvcignore").write_text("*.txt\n")
    assert pinned_hash([tracked / "stays.csv"]).endswith(".dir")


def test_a_pull_that_cannot_work_says_why(tracked):
    (other := tracked.with_name("other")).mkdir()
    with pytest.raises(InputError, match="no .dvc file tracks"):
        pull(other, minutes=5)
    with pytest.raises(ConnectionError, match="did not finish in time"):
        pull(tracked, minutes=0.001)
    for folder in (tracked, tracked.parent / ".dvc/cache", tracked.parents[1] / "remote"):
        shutil.rmtree(folder)
    with pytest.raises(InputError, match="It said: .*(missing|not exist|Checkout failed)"):
        pull(tracked, minutes=5)

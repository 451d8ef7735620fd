import json
import shutil

import pytest
import yaml

from ispec_tasks.simulation.simulated_icu import write_simulated_extracts
from tests.support.services import REPOSITORY, Shell

pytestmark = pytest.mark.slow


def test_push_then_pull_and_repro_in_a_second_clone(connected):
    root, settings = connected.folder, connected.settings | {"DVC_SITE_CACHE_DIR": str(connected.folder / "site")}
    first, second = Shell(root / "first", settings), Shell(root / "second", settings)
    for name in ("conf", "flows", "ispec_tasks"):
        shutil.copytree(REPOSITORY / name, first.folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    (first.folder / ".dvc").mkdir()
    for name in (".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore", "data.dvc", "dvc.yaml"):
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

    shutil.rmtree(second.folder / "data")
    second.run("ispec", "retrain", "conf/demo.yaml", "--out", "pulled")
    (pinned,) = yaml.safe_load((REPOSITORY / "data.dvc").read_text())["outs"]
    assert json.loads((second.folder / "pulled/summary.json").read_text())["provenance"]["dvc_md5"] == pinned["md5"]

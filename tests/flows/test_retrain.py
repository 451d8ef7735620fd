import json
from pathlib import Path

import pandas as pd
import pytest
from filelock import FileLock

from ispec_tasks.common.home import home
from ispec_tasks.tracking.store import connect
from tests.support.tables import clinic, write_clinic_study

pytestmark = pytest.mark.usefixtures("prefect_api")


def champion(name):
    with connect() as client:
        return int(client.get_model_version_by_alias(name, "champion").version)


@pytest.mark.slow
def test_promote_skip_hold_back_and_roll_back(ispec, tmp_path, rng):
    table = clinic(6000)
    write_clinic_study(tmp_path, table, name="nightly")
    retrain = ["retrain", "study.yaml", "--out", "out"]
    assert "Version 1 of 'nightly' is the champion" in ispec(*retrain)
    assert "unchanged" in ispec(*retrain)
    ispec("predict", "out/model", "clinic.csv", "--out", "first.csv")

    table = pd.concat([table, clinic(seed=1)])
    table.to_csv("clinic.csv", index=False)
    assert "Version 2 of 'nightly' is the champion" in ispec(*retrain)
    assert json.loads(Path("out/summary.json").read_text())["changes_since_champion"]
    good_model = Path("out/model/model.json").read_bytes()

    table.assign(died=rng.permutation(table["died"])).to_csv("clinic.csv", index=False)
    assert "Version 3 of 'nightly' was held back" in ispec(*retrain)
    assert (champion("nightly"), Path("out/model/model.json").read_bytes()) == (2, good_model)
    with connect() as client:
        assert "Failed: AUROC on the holdout" in client.get_model_version("nightly", "3").description

    ispec("rollback", "study.yaml")
    ispec("predict", "models:/nightly@champion", "clinic.csv", "--out", "restored.csv")
    pd.testing.assert_frame_equal(pd.read_csv("restored.csv")[:6000], pd.read_csv("first.csv"))
    assert "none to go back to" in ispec("rollback", "nightly", code=2)
    ispec("promote", "nightly", 2)
    assert champion("nightly") == 2


def test_a_retraining_never_overlaps_the_one_before(ispec, tmp_path):
    write_clinic_study(tmp_path, name="busy")
    with FileLock(home() / "retraining-busy.lock"):
        assert "still running" in ispec("retrain", "study.yaml", "--out", "out")
    assert not Path("out").exists()


def test_a_bad_schedule_is_refused(ispec, tmp_path, monkeypatch):
    monkeypatch.setenv("ISPEC_SHOW_PROGRESS", "")
    write_clinic_study(tmp_path)
    assert "is not a schedule" in ispec("schedule", "study.yaml", "--cron", "nightly", code=2)

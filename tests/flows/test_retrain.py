import json
from pathlib import Path

import pandas as pd
import pytest
from filelock import FileLock

from ispec_tasks.common import home
from ispec_tasks.tracking.store import connect
from tests.support.services import receiver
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
    first_model = Path("out/model/model.json").read_bytes()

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
    assert Path("out/model/model.json").read_bytes() == first_model
    ispec("predict", "models:/nightly@champion", "clinic.csv", "--out", "restored.csv")
    pd.testing.assert_frame_equal(pd.read_csv("restored.csv")[:6000], pd.read_csv("first.csv"))
    assert "none to go back to" in ispec("rollback", "nightly", code=2)
    ispec("promote", "nightly", 2)
    assert champion("nightly") == 2


@pytest.mark.slow
def test_a_retraining_never_overlaps_the_one_before(ispec, tmp_path):
    write_clinic_study(tmp_path, name="busy")
    with FileLock(home() / "retraining-busy.lock"):
        assert "still running" in ispec("retrain", "study.yaml", "--out", "out")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("cron", "message"),
    [
        ("nightly", "is not a schedule"),
        ("0 0 2 * * *", "seconds first"),
        ("0 0 2 * * 1", "seconds first"),
        ("*/30 * * * * *", "seconds first"),
        ("0 0 2 * * ? 2027", "seconds first"),
        ("0 2 30 2 *", "never fire"),
        ("0 2 31 4,6 *", "never fire"),
    ],
)
def test_a_bad_schedule_is_refused(ispec, tmp_path, cron, message):
    write_clinic_study(tmp_path)
    assert message in ispec("schedule", "study.yaml", "--cron", cron, code=2)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        ({"name": "KNeighborsClassifier"}, "keeps training rows"),
        ({"name": "KNeighborsClassifier", "params": {"metric": "canberra"}, "allow_memorising": True}, "registry"),
    ],
)
def test_a_learner_that_cannot_be_stored_is_refused_before_training(ispec, tmp_path, learner, message):
    write_clinic_study(tmp_path, name="unstorable", learner=learner)
    printed = ispec("retrain", "study.yaml", code=2)
    assert (message in printed, "Learning the graph" in printed) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "learner",
    [
        {"name": "KNeighborsClassifier", "params": {"p": 3, "n_neighbors": 50}, "allow_memorising": True},
        {"name": "gradient_boosting", "params": {"early_stopping": True, "scoring": "roc_auc"}},
    ],
)
def test_a_learner_with_unusual_parameters_is_promoted(ispec, tmp_path, own_home, learner):
    write_clinic_study(tmp_path, learner=learner, evaluation={"repeats": 1, "max_folds": 0})
    assert "is the champion" in ispec("retrain", "study.yaml")


@pytest.mark.slow
def test_each_ending_sends_one_notice_and_shows_in_the_status(ispec, tmp_path, own_home, rng):
    table = clinic()
    with receiver() as (address, notices):
        write_clinic_study(tmp_path, table, name="watched", retraining={"notify": {"webhook": f"{address}/secret"}})
        assert "no champion" in ispec("status", "study.yaml", code=6)
        ispec("retrain", "study.yaml")
        ispec("retrain", "study.yaml")
        table.assign(died=rng.permutation(table["died"])).to_csv("clinic.csv", index=False)
        ispec("retrain", "study.yaml")
        status = ispec("status", "study.yaml", code=6).replace("1 min", "0 min")
        assert "version 1 of 'watched', 0 min old" in status
        assert "the champion's own AUROC" in status.partition("Champion:")[0]
        assert "overdue" in ispec("status", "study.yaml", "--max-age", 0, code=6)
        table.drop(columns="died").to_csv("clinic.csv", index=False)
        ispec("retrain", "study.yaml", code=2)
        Path("clinic.csv").unlink()
        ispec("retrain", "study.yaml", code=2)
    assert [json.loads(notice)["event"] for notice in notices] == ["promoted", "held back", "failed", "failed"]
    assert "Failed: AUROC" in json.loads(notices[1])["text"]
    assert not any(patient in "".join(notices) for patient in table["patient"])
    assert not any(b"/secret" in path.read_bytes() for path in (own_home / "mlflow").rglob("*") if path.is_file())
    assert "The last retraining failed" in ispec("status", "study.yaml", code=6)

    assert "notice could not be sent" in ispec("retrain", "study.yaml", code=2)  # the receiver has gone
    assert "webhook does not answer" in ispec("status", "study.yaml", code=6)


def test_a_notice_goes_through_a_prefect_block(ispec, tmp_path):
    from prefect.blocks.notifications import CustomWebhookNotificationBlock

    with receiver() as (address, notices):
        content = {"title": "{{subject}}", "text": "{{body}}"}
        CustomWebhookNotificationBlock(name="ward", url=address, json_data=content).save("ward")
        write_clinic_study(
            tmp_path, name="blocked", target="absent", retraining={"notify": {"block": "custom-webhook/ward"}}
        )
        ispec("retrain", "study.yaml", code=2)
    assert [json.loads(notice)["title"] for notice in notices] == ["ispec: 'blocked' failed to retrain"]

"""A retraining holds tonight's rows against the champion, and the gate and `status` obey the verdict."""

import json

import numpy as np
import pytest

from ispec_tasks import load_model
from tests.support.harm import KEYS, leak, stays
from tests.support.services import receiver
from tests.support.tables import write_study

TABLE = stays(2000).assign(stay=np.arange(2000))
STUDY = KEYS | {"name": "ward", "data": {"table": "stays.csv", "stay": "stay"}, "mutable": []}


@pytest.fixture
def retrain(ispec, prefect_api, own_home, tmp_path):
    def once(table, **changes):
        write_study(tmp_path, STUDY | {"evaluation": {"repeats": 1, "max_folds": 0}} | changes)
        table.to_csv("stays.csv", index=False)
        return ispec("retrain", "study.yaml", "--out", "out")

    return once


@pytest.mark.slow
def test_a_new_leak_or_unit_is_named_in_a_notice_and_by_status_until_it_is_accepted(ispec, retrain, rng, monkeypatch):
    retrain(TABLE)
    assert "Version 2 of 'ward' was held back" in retrain(leak(TABLE, rng))
    assert "'went_to'" in ispec("status", "study.yaml", code=6).partition("Champion")[0]
    assert "went_to" not in load_model("out").estimand_.inputs

    with receiver() as (address, notices):
        monkeypatch.setenv("ISPEC_WEBHOOK", address)
        assert "Version 3 of 'ward' was held back" in retrain(TABLE.assign(urea=TABLE["urea"] * 0.357))
    assert "'urea' is far outside" in json.loads(notices[0])["text"]
    assert "Skipped" in ispec("retrain", "study.yaml", "--out", "out")
    assert "'urea'" in ispec("status", "study.yaml", code=6).partition("Champion")[0]
    ispec("promote", "study.yaml", 3)
    assert "good health" in ispec("status", "study.yaml")


def test_a_withheld_model_never_becomes_the_champion(ispec, retrain, rng):
    assert "Version 1 of 'ward' was held back" in retrain(leak(TABLE, rng), features=["age", "went_to"])
    assert "withheld" in ispec("promote", "study.yaml", 1, code=2)
    assert "has no champion" in ispec("status", "study.yaml", code=6)

"""A bad setting is refused before any server starts."""

from types import SimpleNamespace

import pytest

from ispec_flows.servers import embedded
from tests.support.tables import write_clinic_study


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("target.column=dead", "Did you mean 'died'"),
        ("site.column=hospitl", "Did you mean 'hospital'"),
        ("data.patient=person", "'person'"),
        ("mutable=[labtime]", "Did you mean 'lab_time'"),
        ("knowledge.affects={age: [lactat]}", "Did you mean 'lactate'"),
        ("features=[age, lactat, lab_time]", "Did you mean 'lactate'"),
        ("subgroups=[sex]", "'sex'"),
        ("columns.lactat.range=[0, 30]", "Did you mean 'lactate'"),
        ("save=unstabel", "'save' names 'unstabel'"),
        ("learner.name=LogisticRegresion", "LogisticRegression"),
        ("learner.name=Ridge", "classifier"),
        ("learner={name: LogisticRegression, params: {depth: 3}}", "depth"),
        ("learner={name: LogisticRegression, params: {C: -1}}", "'C'"),
        ("discovery.graph=absent.txt", "absent.txt"),
        ("data.table=absent.csv", "absent.csv"),
    ],
)
def test_a_bad_setting_starts_nothing(ispec, tmp_path, setting, message):
    write_clinic_study(tmp_path)
    printed = ispec("run", "study.yaml", "--set", setting, code=2)
    assert message in printed
    assert "Prefect" not in printed


def test_on_windows_a_flow_is_refused_at_once_in_favour_of_local(ispec, tmp_path, monkeypatch):
    write_clinic_study(tmp_path)
    monkeypatch.setattr(embedded, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(embedded, "named_server", lambda: None)  # other tests leave one running
    assert "'ispec run --local'" in ispec("run", "study.yaml", code=2)

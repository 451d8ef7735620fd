"""A bad setting is refused before any server starts."""

import pytest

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

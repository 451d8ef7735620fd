import shutil
from importlib.resources import files

import pandas as pd
import pytest

from ispec_tasks import InputError
from ispec_tasks.data.loading.building import load
from ispec_tasks.study import load_study, override
from tests.support.tables import prepare

HEADER_2019 = "HR|Age|Gender|Unit1|Unit2|HospAdmTime|ICULOS|SepsisLabel\n"
HEART_RATE = {"hr": {"from": "HR", "summary": "max"}, "readings": {"from": "HR", "summary": "count"}}


def pack(folder, kind):
    if kind != "folder":
        shutil.make_archive(folder, kind, folder.parent, folder.name)
        shutil.rmtree(folder)


@pytest.mark.parametrize("kind", ["folder", "gztar", "zip"])
def test_the_2012_challenge(tmp_path, kind):
    (tmp_path / "set-a").mkdir()
    series = {"7": "00:30,HR,80\n01:00,HR,-1\n05:10,,3\n23:59,HR,95\n24:00,HR,190\n", "8": ""}
    for record, lines in series.items():
        start = f"Time,Parameter,Value\n00:00,RecordID,{record}\n00:00,Age,6{record}\n00:00,ICUType,3\n"
        (tmp_path / "set-a" / f"{record}.txt").write_text(start + lines)
    (tmp_path / "Outcomes-a.txt").write_text("RecordID,Survival,In-hospital_death\n8,-1,0\n7,5,1\n")
    pack(tmp_path / "set-a", kind)

    features = {"Age": None, **HEART_RATE}
    frame = prepare(
        tmp_path, data={"reader": "physionet2012"}, target="In-hospital_death", features=features
    ).cohort.frame
    assert frame.fillna(-9).to_numpy().tolist() == [[67, 95, 2, 1], [68, -9, 0, 0]]


def read_2012_with(folder, outcomes):
    (folder / "set-a").mkdir()
    for record in "789":
        (folder / "set-a" / f"{record}.txt").write_text(f"Time,Parameter,Value\n00:00,Age,6{record}\n")
    (folder / "Outcomes-a.txt").write_text(outcomes)
    return prepare(folder, data={"reader": "physionet2012"}, target="In-hospital_death", features=["Age"])


def test_outcomes_saved_by_a_spreadsheet_still_meet_their_records(tmp_path):
    prepared = read_2012_with(tmp_path, "RECORDID;in-hospital_death\n8.0;0\n 7 ;1.0\n")
    assert prepared.cohort.frame.to_numpy().tolist() == [[67, 1], [68, 0]]
    assert "1 stay has no outcome, and was left out." in map(str, prepared.audit.warnings)


def test_two_outcomes_for_a_record_are_refused(tmp_path):
    with pytest.raises(InputError, match="Outcomes-a.txt lists a record twice"):
        read_2012_with(tmp_path, "RecordID,In-hospital_death\n7,1\n8,0\n7,0\n")


@pytest.mark.parametrize("kind", ["folder", "gztar"])
def test_the_2019_challenge(tmp_path, kind):
    for hospital, labels in {"A": "0001", "B": "0000"}.items():
        (tmp_path / f"training_set{hospital}").mkdir()
        rows = [f"{rate}|50|1|NaN|NaN|-2|{i + 1}|{labels[i]}\n" for i, rate in enumerate(["NaN", 70, 150, 160])]
        (tmp_path / f"training_set{hospital}" / f"p{hospital}.psv").write_text(HEADER_2019 + "".join(rows))
        pack(tmp_path / f"training_set{hospital}", kind)

    settings = {"target": "SepsisLabel", "site": "hospital", "features": HEART_RATE, "cohort": {"window_hours": 2}}
    frame = prepare(tmp_path, data={"reader": "physionet2019"}, **settings).cohort.frame
    assert frame.to_numpy().tolist() == [[70, 1, 1, "A"], [70, 1, 0, "B"]]


def test_an_empty_folder_says_where_to_download(tmp_path):
    with pytest.raises(InputError, match="physionet.org/content/challenge-2012"):
        prepare(tmp_path, data={"reader": "physionet2012"}, target="In-hospital_death")


@pytest.mark.slow
def test_the_real_2012_data_have_their_published_counts(public_data):
    study = load_study(
        files("ispec_conf") / "physionet2012.yaml", [override("data.folder", str(public_data / "physionet2012"))]
    )
    frame = load(study).cohort.frame
    counts = frame.groupby("ICUType")["In-hospital_death"].agg(["size", "sum"])
    expected = {
        "cardiac surgery": [2530, 123],
        "coronary": [1769, 224],
        "medical": [4293, 852],
        "surgical": [3408, 508],
    }
    assert dict(zip(counts.index, counts.to_numpy().tolist(), strict=True)) == expected
    mornings = pd.pivot_table(frame, "lab_time", "ICUType", "In-hospital_death")
    assert mornings.loc[["medical", "coronary"]].to_numpy().ravel() == pytest.approx([0.4, 0.65, 0.65, 0.4], abs=0.06)

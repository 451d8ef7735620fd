import hashlib
import json
from importlib.resources import files

import pytest
import yaml

from ispec_tasks import InputError
from ispec_tasks.data.loading.building import load
from ispec_tasks.simulation.simulated_icu import write_simulated_extracts
from ispec_tasks.study import load_study, override
from tests.support.services import REPOSITORY


@pytest.fixture(scope="module")
def extracts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "data"
    write_simulated_extracts(folder)
    return folder


def test_the_bytes_are_those_that_data_dvc_pins(extracts):
    listing = [
        {"md5": hashlib.md5(path.read_bytes()).hexdigest(), "relpath": path.name}
        for path in sorted(extracts.glob("[!.]*"))
    ]
    (pinned,) = yaml.safe_load((REPOSITORY / "data.dvc").read_text())["outs"]
    assert hashlib.md5(json.dumps(listing).encode()).hexdigest() + ".dir" == pinned["md5"]


def test_the_cohort_has_the_papers_shape(extracts):
    study = load_study(files("ispec_conf") / "paper_cohort.yaml", [override("data.folder", str(extracts))])
    prepared = load(study)
    frame = prepared.cohort.frame

    assert frame.groupby("hospital").size().tolist() == [16_608, 5_621, 2_558]
    assert frame.groupby("hospital")["died"].mean().tolist() == pytest.approx([0.07, 0.10, 0.12], abs=0.006)
    mornings = (frame["lab_time"] == "morning").groupby([frame["hospital"], frame["died"]]).mean()
    assert mornings.tolist() == pytest.approx([0.4, 0.65, 0.5, 0.5, 0.65, 0.4], abs=0.05)
    assert len(prepared.cohort.features) == 18
    assert len({count for _, count in prepared.audit.steps}) == 4  # each of the three rules excludes stays
    assert prepared.audit.carried_forward["bun"] > 0
    assert prepared.audit.warnings == ()


def test_a_users_own_files_are_never_overwritten(tmp_path):
    (tmp_path / "stays.csv").write_text("mine")
    with pytest.raises(InputError, match="was not written by ispec"):
        write_simulated_extracts(tmp_path)
    assert (tmp_path / "stays.csv").read_text() == "mine"

import json

import numpy as np
import pytest

from ispec_tasks import run
from tests.support.tables import clinic, write_clinic_study


@pytest.mark.slow
def test_the_verdict_admits_a_loss_and_a_shift_in_the_target(ispec, tmp_path, rng):
    # Lab time follows death in the same way everywhere, so giving it up buys nothing. West simply has more deaths.
    table = clinic(6000)
    table["died"] |= (table["hospital"] == "West") & (rng.random(6000) < 0.3)
    table["lab_time"] = np.where(rng.random(6000) < 0.2 + 0.6 * table["died"], "morning", "night")
    write_clinic_study(tmp_path, table.astype({"died": int}))
    ispec("run", "study.yaml", "--local", "--out", "out")

    verdict = json.loads((tmp_path / "out/summary.json").read_text())["verdict"]
    assert "did worse than an ordinary one on average" in verdict["headline"]
    assert "The mechanism of died itself differs" in verdict["unprotected"][0]
    assert any("calibration still differs" in line for line in verdict["unprotected"])
    assert verdict["unprotected"][0] in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_a_gain_at_the_worst_site_is_not_hidden_by_the_mean(ispec, tmp_path):
    table = clinic(9000)
    write_clinic_study(tmp_path, table[(table["hospital"] != "West") | (table.index % 5 == 0)])
    assert "did worse at 'West'" in " ".join(ispec("run", "study.yaml", "--local", "--out", "out").split())
    assert "It did better at 'West'" in json.loads((tmp_path / "out/summary.json").read_text())["verdict"]["headline"]


@pytest.mark.slow
def test_a_column_s_name_is_not_taken_for_a_finding(ispec, tmp_path):
    table = clinic()[["patient", "hospital", "age", "lab_time", "died"]].assign(valve_repaired=1)
    write_clinic_study(tmp_path, table, search={"procedure": "paper"})
    ispec("run", "study.yaml", "--local", "--out", "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert any("'valve_repaired' is constant" in note for note in summary["notes"])
    assert "repaired" not in " ".join(summary["verdict"]["assumes"])


def test_a_candidate_that_the_sites_never_tested_is_said_to_be_untested(tmp_path):
    keys = {"target": "died", "site": "hospital", "patient": "patient", "mutable": ["lab_time"]}
    run(clinic(), tmp_path, evaluation={"repeats": 1}, progress=False, **keys)
    answers = [check["by_sites"] for check in json.loads((tmp_path / "summary.json").read_text())["checks"]]
    page = (tmp_path / "report.html").read_text()
    assert page.count("<td>not tested</td>") == answers.count("cannot tell") > 0

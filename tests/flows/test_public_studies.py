import json
from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("prefect_api")]


def run_study(ispec, name, folder, *options):
    ispec("run", files("ispec_conf") / f"{name}.yaml", "--data", folder, "--out", "out", *options)
    assert "What stability gained and cost" in Path("out/report.html").read_text()
    return json.loads(Path("out/summary.json").read_text())


def test_physionet_2012_is_protected_from_the_planted_habit_at_no_cost(ispec, public_data):
    assert run_study(ispec, "physionet2012_paper", public_data / "physionet2012")["stays"] == 12_000
    metrics = pd.read_csv("out/metrics.csv").query("train_site == 'medical' and metric == 'auroc'")
    auroc = metrics.pivot(index="test_site", columns="model", values="value")
    assert len(auroc) == 4
    assert auroc.loc["coronary", "ispec"] >= auroc.loc["coronary", "unstable"] + 0.05
    assert (auroc["ispec"] >= auroc["drop_mutable"] - 0.02).all()


@pytest.mark.parametrize(
    ("name", "folder", "options", "n_stays", "n_sites"),
    [
        ("physionet2012", "physionet2012", [], 12_000, 4),
        ("physionet2012_treatment", "physionet2012", [], 12_000, 4),
        ("light_tunnel", "light_tunnel", [], 60_000, 6),
        ("heart_disease", "heart_disease", [], 920, 4),
        ("eicu_demo", "eicu_demo", [], 2_283, 4),
        ("stroke_trial", "ist", [], 19_279, 36),
        ("stroke_trial", "ist", ["--site", "HOSPNUM", "--set", "learner.name=logistic"], 19_279, 464),
        ("physionet2019", "physionet2019", [], 38_957, 2),
    ],
)
def test_a_shipped_study_runs_to_a_report(ispec, public_data, name, folder, options, n_stays, n_sites):
    brief = ["--repeats", 1, "--set", "evaluation.max_folds=2", "--set", "evaluation.max_training_sites=2"]
    summary = run_study(ispec, name, public_data / folder, *brief, *options)
    assert (summary["stays"], len(summary["stays_by_site"])) == (n_stays, n_sites)
    assert summary["estimand"]["inputs"]

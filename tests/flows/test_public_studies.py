import json
from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow


def run_study(ispec, name, folder, *options):
    ispec("run", files("ispec_conf") / f"{name}.yaml", "--data", folder, "--local", "--out", "out", *options)
    assert "What stability gained and cost" in Path("out/report.html").read_text()
    return json.loads(Path("out/summary.json").read_text())


def run_briefly(ispec, name, folder, *options, n_folds=2):
    brief = ["--repeats", 1, "--set", f"evaluation.max_folds={n_folds}", "--set", "evaluation.max_training_sites=1"]
    return run_study(ispec, name, folder, *brief, *options)


def figures(metric, protocol="leave_one_site_out", site="(mean)"):
    """By model."""
    rows = pd.read_csv("out/metrics.csv").query("protocol == @protocol and metric == @metric and test_site == @site")
    return rows[rows["period"].isna()].set_index("model")


def test_physionet_2012_is_protected_from_the_planted_habit_at_no_cost(ispec, public_data):
    assert run_study(ispec, "physionet2012_paper", public_data / "physionet2012")["stays"] == 12_000
    metrics = pd.read_csv("out/metrics.csv").query("train_site == 'medical' and metric == 'auroc'")
    auroc = metrics.pivot(index="test_site", columns="model", values="value")
    assert len(auroc) == 4
    assert auroc.loc["coronary", "ispec"] >= auroc.loc["coronary", "unstable"] + 0.05
    assert (auroc["ispec"] >= auroc["drop_mutable"] - 0.02).all()


# Each floor is about 0.05 below what an ordinary model is known to reach on that data.
@pytest.mark.parametrize(
    ("name", "folder", "options", "n_stays", "n_sites", "floor"),
    [
        ("heart_disease", "heart_disease", [], 920, 4, 0.78),
        ("smac_malaria", "smac_malaria", [], 25_941, 6, 0.80),
        ("stroke_trial", "ist", [], 19_279, 36, 0.75),
        ("stroke_trial", "ist", ["--site", "HOSPNUM", "--set", "learner.name=logistic"], 19_279, 464, 0.75),
        ("stroke_trial_180_days", "ist", ["--set", "learner.name=logistic"], 16_483, 36, 0.75),
        ("physionet2019", "physionet2019", ["--set", "learner.name=logistic"], 38_957, 2, 0.58),
    ],
)
def test_a_shipped_study_gives_a_model_that_holds_at_other_sites(
    ispec, public_data, name, folder, options, n_stays, n_sites, floor
):
    summary = run_briefly(ispec, name, public_data / folder, *options)
    assert (summary["stays"], len(summary["stays_by_site"])) == (n_stays, n_sites)
    auroc, advised = figures("auroc")["value"], summary["recommendation"]["model"]
    assert auroc["ispec"] > floor
    assert auroc[advised] > auroc["unstable"] - 0.02


@pytest.mark.parametrize(
    ("name", "folder", "site"),
    [
        ("physionet2012_treatment", "physionet2012", "(worst)"),
        ("physionet2012_ventilation", "physionet2012", "cardiac surgery"),
    ],
)
def test_protection_pays_where_a_habit_reverses(ispec, public_data, name, folder, site):
    assert run_briefly(ispec, name, public_data / folder, n_folds=4)["stays"] == 12_000
    auroc = figures("auroc", site=site)["value"]
    assert auroc["ispec"] > max(auroc["unstable"], auroc["drop_mutable"]) + 0.02


def test_the_light_tunnel_s_recommended_model_holds_in_other_environments(ispec, public_data):
    summary = run_briefly(ispec, "light_tunnel", public_data / "light_tunnel")
    assert (summary["stays"], len(summary["stays_by_site"])) == (60_000, 6)
    model = Path("out", summary["recommendation"]["folder"])
    ispec("evaluate", model, public_data / "light_tunnel/d_spur_test.csv.gz", "--out", "away")
    away = pd.read_csv("away/metrics.csv").query("metric == 'auroc' and test_site == '(worst)'")
    assert away["value"].item() > 0.9


def test_physionet_2012_beats_the_score_of_its_day(ispec, public_data):
    summary = run_briefly(ispec, "physionet2012", public_data / "physionet2012")
    assert (summary["stays"], len(summary["stays_by_site"])) == (12_000, 4)
    assert figures("auroc_gain").loc["ispec", "lower"] > 0.05
    assert "SAPS-I" in summary["recommendation"]["baseline"]


def test_the_eicu_demo_is_too_small_to_beat_apache(ispec, public_data):
    summary = run_briefly(ispec, "eicu_demo", public_data / "eicu_demo", n_folds=4)
    assert (summary["stays"], len(summary["stays_by_site"])) == (2_283, 4)
    auroc = figures("auroc")["value"]
    assert 0.75 < auroc["ispec"] < auroc["baseline"]
    assert figures("auroc_gain").loc["ispec", "lower"] < 0


def test_the_stroke_trial_holds_in_later_years(ispec, public_data):
    summary = run_briefly(ispec, "stroke_trial_by_year", public_data / "ist", "--set", "learner.name=logistic")
    assert figures("auroc", "forward").loc["ispec", "value"] > 0.75
    assert summary["forward"]["refits"]

import numpy as np
import pandas as pd
import pytest

from tests.support.tables import prepare, write_study

STUDY = {
    "data": {"table": "times.csv", "stay": "stay", "events": {"file": "events.csv"}},
    "target": "worsens",
    "site": "site",
    "time": "at",
    "cohort": {"window_hours": 6},
    "features": {"pulse": {"summary": "max"}},
    "mutable": [],
    "evaluation": {"repeats": 1},
}


@pytest.fixture
def highest(rng, tmp_path):
    """Four predictions a stay, and a pulse every two hours. Returns each one's highest of the last six hours."""
    admitted = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300, size=400), unit="D")
    pulses = rng.normal(85, 15, (400, 16)).round()
    hours = np.tile(1 + 2 * np.arange(16), 400)
    events = {"stay": np.repeat(range(400), 16), "time": admitted.repeat(16) + pd.to_timedelta(hours, unit="h")}
    pd.DataFrame(events).assign(variable="pulse", value=pulses.ravel()).to_csv(tmp_path / "events.csv", index=False)
    highest = pulses[:, :12].reshape(1600, 3).max(axis=1)
    at = admitted.repeat(4) + pd.to_timedelta(np.tile([6, 12, 18, 24], 400), unit="h")
    times = pd.DataFrame(
        {"stay": np.repeat(range(400), 4), "at": at, "site": np.repeat(rng.choice(["A", "B"], 400), 4)}
    )
    times.assign(worsens=(highest + rng.normal(0, 15, 1600) > 110) * 1).to_csv(tmp_path / "times.csv", index=False)
    return highest


def test_each_prediction_sees_its_own_window_and_a_stay_is_one_patient(highest, tmp_path):
    cohort = prepare(tmp_path, **STUDY).cohort
    np.testing.assert_array_equal(cohort.frame["pulse"], highest)
    assert len(set(cohort.patients)) == 400


@pytest.mark.slow
def test_predict_keeps_the_id_and_the_time(highest, ispec, tmp_path):
    write_study(tmp_path, STUDY)
    said = ispec("run", "study.yaml", "--local", "--out", "run")
    assert "1,600 predictions read" in said
    ispec("predict", "run/model", "study.yaml", "--out", "risks.csv")
    risks, times = pd.read_csv("risks.csv"), pd.read_csv("times.csv")
    pd.testing.assert_frame_equal(risks[["stay", "at"]], times[["stay", "at"]])
    assert risks["prediction"].corr(pd.Series(highest), method="spearman") > 0.99

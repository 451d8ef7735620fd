"""Small tables and studies for the tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import tidy_frame
from ispec_tasks.data.loading.building import load
from ispec_tasks.study import load_study

CLINIC_STUDY = {
    "data": {"table": "clinic.csv", "patient": "patient"},
    "target": "died",
    "site": "hospital",
    "mutable": ["lab_time"],
    "knowledge": {"causes_nothing": ["lab_time"]},
    "evaluation": {"repeats": 4},
}


def clinic(n_rows=3000, seed=0, sites=("North", "South", "West")):
    """Death depends on age, lactate and admission. Lab time follows death one way, not at all, or the other way."""
    rng = np.random.default_rng(seed)
    site = rng.integers(len(sites), size=n_rows)
    age, lactate = rng.normal(65, 12, n_rows).round(), rng.lognormal(0.5, 0.4, n_rows).round(2)
    admission = rng.choice(["elective", "emergency", "transfer"], n_rows)
    risk = expit(-1.6 + 0.06 * (age - 65) + 0.9 * (lactate - 1.8) + 0.8 * (admission == "emergency"))
    died = rng.random(n_rows) < risk
    is_morning = rng.random(n_rows) < 0.5 + np.array([0.3, 0.2, -0.2])[site % 3] * np.where(died, 1, -1)
    return pd.DataFrame(
        {
            "patient": [f"P{seed}-{number:05d}" for number in range(n_rows)],
            "hospital": np.array(sites)[site],
            "age": age.astype(int),
            "lactate": np.where(rng.random(n_rows) < 0.1, np.nan, lactate),
            "admission": admission,
            "lab_time": np.where(is_morning, "morning", "night"),
            "died": died.astype(int),
        }
    )


def cohort_of(frame, target="died", site="hospital"):
    patients = pd.factorize(frame["patient"])[0] if "patient" in frame else np.arange(len(frame))
    tidy = tidy_frame(frame.drop(columns="patient", errors="ignore"), site)
    return Cohort(tidy, target, site, frame[target].nunique() == 2, patients)


def write_study(folder: Path, settings, name="study.yaml"):
    (folder / name).write_text(yaml.safe_dump(settings, allow_unicode=True, sort_keys=False), encoding="utf-8")
    return folder / name


def write_clinic_study(folder: Path, table=None, **changes):
    (clinic() if table is None else table).to_csv(folder / "clinic.csv", index=False)
    return write_study(folder, CLINIC_STUDY | changes)


def prepare(folder: Path, **settings):
    return load(load_study(write_study(folder, settings)))


def linear_with_a_sum(rng, n_rows, set_a=None):
    x, first, second, *noise = rng.normal(size=(7, n_rows))
    m = first + noise[0]
    a = m + noise[1] if set_a is None else set_a
    return pd.DataFrame({"M": m, "A": a, "X": x, "W": first + second + noise[2], "Y": a + x + 2 * second + noise[3]})

"""Three simulated hospitals, shaped like the paper's private cohort and written as raw extracts.

The true graph, with hidden variables in brackets:

    hospital -> age, the three chronic diseases, admit_type, bicarbonate, urine_output, lab_time
    age -> died, bun, systolic_bp          each chronic disease -> died
    [severity] -> died, and all twelve physiology variables
    [reason for admission] -> admit_type, died
    died -> lab_time
    hospital, died -> vasopressor -> mean_bp, lactate          [severity] -> mean_bp, lactate

Death's mechanism is the same everywhere: mortality differs because age and chronic disease do. The
coefficients are round, clinically plausible guesses. Only the sizes, the mortality and lab time follow the paper.

The last line is not in the paper's cohort. H1 gives a vasopressor to most of the dying, H2 to some, and H3 turns to
comfort care and withholds it. The drug raises the pressure and the lactate, and does not change who dies.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from scipy import special

from ispec_tasks.common import layouts, require_folder, writing_folder
from ispec_tasks.stats import Floats, Integers

_MARKER = "SIMULATED.txt"
_ADMIT_TYPES = np.array(["scheduled surgical", "medical", "unscheduled surgical"])
_FIRST_DAY = np.datetime64("2016-02-01T00:00", "m")


class _Hospital(NamedTuple):
    name: str
    patients: int
    mean_age: float
    chronic_rate: float  # relative to the first hospital's
    surgical_habit: float
    assay_offset: float  # of bicarbonate, in standard deviations, and the reverse for urine charting
    morning: tuple[float, float]  # the chance for those who die, and for the others
    vasopressor: tuple[float, float]  # likewise


_HOSPITALS = (
    _Hospital("H1", 16_608, 58, 1.0, 0.0, 0.0, (0.65, 0.4), (0.8, 0.15)),
    _Hospital("H2", 5_621, 70, 1.7, -0.5, 0.4, (0.5, 0.5), (0.55, 0.25)),
    _Hospital("H3", 2_558, 74, 2.0, -0.9, -0.4, (0.4, 0.65), (0.1, 0.6)),
)
# The median, the spread of its log, the correlation with severity, readings a day, and decimals.
_MEASUREMENTS = {
    "heart_rate": (92, 0.2, 0.4, 5, 0),
    "systolic_bp": (118, 0.16, -0.45, 5, 0),
    "temperature": (37.2, 0.018, 0.2, 4, 1),
    "gcs": (13.5, 0.28, -0.6, 3, 0),
    "pao2": (110, 0.3, -0.4, 1.2, 0),
    "bun": (20, 0.6, 0.5, 2, 0),
    "urine": (400, 0.6, -0.45, 4, 0),
    "sodium": (139, 0.03, 0.1, 2, 0),
    "potassium": (4.1, 0.13, 0.2, 2, 1),
    "bicarbonate": (24, 0.17, -0.45, 2, 0),
    "bilirubin": (0.8, 0.8, 0.3, 0.7, 1),
    "wbc": (11, 0.45, 0.3, 2, 1),
}


def write_simulated_extracts(folder: Path, *, scale: float = 1.0) -> None:
    """The same bytes every time. `scale` multiplies the number of patients."""
    require_folder(folder, layouts.EXTRACTS)
    # RandomState, unlike NumPy's newer generators, promises the same numbers in every version.
    random = np.random.RandomState(2020)
    stays = pd.concat([_simulate_stays(hospital, round(hospital.patients * scale), random) for hospital in _HOSPITALS])
    stays = stays.sort_values(["admitted", "patient_id"], kind="stable", ignore_index=True)
    stays.insert(0, "stay_id", [f"{number:07d}" for number in range(1, len(stays) + 1)])
    measurements = pd.concat([_simulate_readings(name, stays, random) for name in _MEASUREMENTS])
    measurements = measurements.drop_duplicates().sort_values(["stay_id", "time"], kind="stable")
    measurements["stay_id"] = stays["stay_id"].take(measurements["stay_id"]).array
    stays = stays.assign(**_simulate_treatment(stays, random))
    with writing_folder(folder, layouts.EXTRACTS) as fresh:
        (fresh / _MARKER).write_text("These extracts are simulated. They describe no real patient.\n", newline="\n")
        _write(stays.drop(columns=["severity", "assay_offset", "chance_of_treatment"]), fresh / "stays.csv")
        _write(measurements, fresh / "measurements.csv")


def _write(table: pd.DataFrame, path: Path) -> None:
    with path.open("wb") as stream:
        stream.write(f"{','.join(table.columns)}\n".encode())
        options = pa.csv.WriteOptions(include_header=False, quoting_style="none")
        pa.csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), stream, options)


def _simulate_stays(hospital: _Hospital, n_cohort: int, random: np.random.RandomState) -> pd.DataFrame:
    """The cohort, then children, short stays and readmissions, which the cohort rules exclude."""
    sizes = [n_cohort, n_cohort // 50, n_cohort // 10, n_cohort // 15]
    is_child, is_short, is_readmission = np.repeat(np.eye(4, dtype=bool)[1:], sizes, axis=1)
    n = sum(sizes)
    patients = np.arange(n)
    patients[is_readmission] = random.choice(n_cohort, sizes[3], replace=False)

    child_age = random.randint(1, 16, n)
    adult_age = random.normal(hospital.mean_age, 15, n).clip(16, 100).round()
    age = np.where(is_child, child_age, adult_age)[patients]
    rates = hospital.chronic_rate * np.array([[0.05], [0.025], [0.01]])
    chronic = (random.random_sample((3, n)) < rates)[:, patients]
    severity, reason = random.normal(size=(2, n))
    urgency = reason - hospital.surgical_habit + random.logistic(size=n)
    log_odds = -3.7 + 0.04 * (age - 58) + np.array([1.0, 0.9, 0.7]) @ chronic + 1.4 * severity + 0.6 * reason
    died = random.random_sample(n) < special.expit(log_odds)
    is_morning = random.random_sample(n) < np.where(died, *hospital.morning)
    # Only survivors come back.
    is_possible = ~(is_readmission & died[patients])

    minutes = np.where(is_short, random.randint(120, 1440, n), 1441 + random.exponential(3600, n).astype(int))
    start = random.randint(0, 2 * 365 * 1440, n)
    at_home = random.randint(5 * 1440, 90 * 1440, n)
    start = np.where(is_readmission, (start + minutes)[patients] + at_home, start)
    table = {
        "patient_id": [f"{hospital.name}-{number:06d}" for number in patients],
        "hospital": hospital.name,
        "admitted": (_FIRST_DAY + start).astype("datetime64[s]"),
        "discharged": (_FIRST_DAY + start + minutes).astype("datetime64[s]"),
        "age": age.astype(int),
        "admit_type": _ADMIT_TYPES[np.digitize(urgency, [-1.2, 2.4])],
        "metastatic_cancer": chronic[0].astype(int),
        "hematologic_malignancy": chronic[1].astype(int),
        "aids": chronic[2].astype(int),
        "lab_time": np.where(is_morning, "morning", "night"),
        "died": died.astype(int),
        "severity": severity,
        "assay_offset": hospital.assay_offset,
        "chance_of_treatment": np.where(died, *hospital.vasopressor),
    }
    return pd.DataFrame(table)[is_possible]


def _simulate_treatment(stays: pd.DataFrame, random: np.random.RandomState) -> dict[str, Floats | Integers]:
    is_treated = random.random_sample(len(stays)) < stays["chance_of_treatment"].to_numpy()
    severity = stays["severity"].to_numpy()
    noise = random.normal(size=(2, len(stays)))
    return {
        "vasopressor": is_treated.astype(int),
        "mean_bp": (78 - 8 * severity + 16 * is_treated + 6 * noise[0]).round().astype(int),
        "lactate": (2 * np.exp(0.25 * severity + 0.7 * is_treated + 0.2 * noise[1])).round(1),
    }


def _simulate_readings(name: str, stays: pd.DataFrame, random: np.random.RandomState) -> pd.DataFrame:
    """From 12 hours before admission to 30 after, at random times, so some stays have none."""
    median, log_spread, correlation, per_day, decimals = _MEASUREMENTS[name]
    level = correlation * stays["severity"].to_numpy()
    level += np.sqrt(1 - correlation**2) * random.normal(size=len(stays))
    level += {"bun": 0.02, "systolic_bp": 0.01}.get(name, 0) * (stays["age"].to_numpy() - 60)
    level += {"bicarbonate": 1, "urine": -1}.get(name, 0) * stays["assay_offset"].to_numpy()

    rows = np.repeat(np.arange(len(stays)), random.poisson(per_day * 42 / 24, len(stays)))
    times = stays["admitted"].to_numpy()[rows] + 60 * random.randint(-12 * 60, 30 * 60, len(rows))
    values = median * np.exp(log_spread * (level[rows] + random.normal(scale=0.25, size=len(rows))))
    if name == "gcs":
        values = values.clip(3, 15)
    table = pd.DataFrame({"stay_id": rows, "time": times, "variable": name, "value": values.round(decimals)})
    in_stay = times <= stays["discharged"].to_numpy()[rows]
    if name != "pao2":
        return table[in_stay]
    fio2 = table.assign(variable="fio2", value=(0.4 - 0.1 * level[rows]).clip(0.21, 1).round(2))
    return pd.concat([table[in_stay], fio2[in_stay]])

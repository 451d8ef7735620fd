"""Real tables with real habits, and a treatment that is planted in one of them. Each has the columns `y` and `site`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import shipped_study
from benchmarks.tidy import tidy_table
from ispec_tasks.data.loading.building import load

# Model-labelled, and named before any fit.
_HABITS = {
    "smac_malaria": ("transfused", "temp_method", "gas_done", "lactate_done"),
    "mexico_covid": ("admitted", "intubated", "icu", "contact", "sentinel_unit"),
    "gusto": ("tx", "ttr", "prevcabg"),
    "chop_covid": ("drive_thru_ind", "orderset", "patient_class", "col_rec_tat", "rec_ver_tat"),
    "orchestra_icu": ("vasopressors", "ventilated", "source", "days_before_icu"),
    "severe_malaria_trials": ("transfusion", "drug_AS"),
    "nhanes_ascvd": (
        "bp_med_use", "bp_med_ace", "bp_med_angioten", "bp_med_beta", "bp_med_ccb", "bp_med_diur_loop",
        "bp_med_diur_thz", "chol_med_statin",
    ),
    "diabetes130": (
        "admission_type", "discharge_to", "payer", "specialty", "max_glu_serum", "A1Cresult", "num_lab_procedures",
        "change",
    ),
}  # fmt: skip
# A date, 419 reasons for admission, three columns that leak the outcome, and a published model's risk.
_NO_FEATURES = {"orchestra_icu": ["admitted", "reason", "time", "event", "y_ordinal", "saps3_risk"]}
DESIGN_TABLES = ("smac_malaria", "mexico_covid", "physionet2012")  # the priors were chosen on these
TIDY_TABLES = ("orchestra_icu", "severe_malaria_trials", "nhanes_ascvd", "diabetes130")
TABLES = (*DESIGN_TABLES, "gusto", "chop_covid", "eicu_demo", *TIDY_TABLES)
FORMS = ("adds", "holds at a floor", "sets to one value", "is recorded wrongly", "follows a risk score")

TUNNEL_UNMOVED, SENSORS, KNOBS = ("red", "green", "blue", "ir_2", "vis_2"), ("ir_3", "vis_3"), ("led_3_ir", "pol_2")

_VITALS = ("HR", "Temp", "GCS", "NIMAP", "NISysABP", "Urine", "MAP", "SysABP", "FiO2", "pH")
_SUMMARIES = ("min", "max", "mean", "last", "trend")
_LABS = ("BUN", "Creatinine", "Glucose", "HCO3", "HCT", "K", "Na", "Platelets", "WBC", "Lactate")
_RARER = ("Mg", "PaO2", "PaCO2", "Bilirubin", "Albumin", "AST", "RespRate", "Weight", "SaO2", "ALP")
COUNTS = tuple(f"{name}_count" for name in (*_VITALS, *_LABS))
_RISKS = {"age": 1, "BUN_last": 1, "GCS_last": -1, "Lactate_last": 1, "Urine_mean": -1, "HCO3_last": -1}
_EICU = (
    "age", "gender", "ethnicity", "admissionheight", "admissionweight", "unittype", "unitadmitsource", "vent", "eyes",
    "motor", "verbal", "urine", "wbc", "temperature", "respiratoryrate", "sodium", "heartrate", "meanbp", "ph",
    "hematocrit", "creatinine", "albumin", "pao2", "pco2", "bun", "glucose", "bilirubin", "fio2",
)  # fmt: skip


@dataclass(frozen=True, repr=False)
class Problem:
    training: pd.DataFrame
    new: pd.DataFrame  # of other sites
    habits: tuple[str, ...]
    moved: tuple[str, ...] = ()  # by a planted habit


def _frame(data: Path, study: str, *overrides: str) -> pd.DataFrame:
    cohort = load(shipped_study(study, data / study, *overrides)).cohort
    frame = cohort.one_stay_each().frame.rename(columns={cohort.target: "y", cohort.site: "site"})
    return frame.astype({"y": int, "site": str})


@cache
def real_table(data: Path, name: str) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """With its habits."""
    if name == "physionet2012":
        summaries = [f"{vital}_{summary}" for vital in _VITALS for summary in _SUMMARIES]
        columns = ["y", "site", "age", "sex", *summaries, *(f"{lab}_last" for lab in (*_LABS, *_RARER)), *COUNTS]
        return _frame(data, name, "planted={}", "mutable=[]", "knowledge.causes_nothing=[]")[columns], COUNTS
    if name == "eicu_demo":
        return _frame(data, name, f"features=[{', '.join(_EICU)}]"), ("vent", "unitadmitsource")
    return tidy_table(data, name).drop(columns=_NO_FEATURES.get(name, [])), _HABITS[name]


def read_tunnel(data: Path) -> list[pd.DataFrame]:
    """The training and the test environments, without the sensor that defines the outcome."""
    files = [next((data / "light_tunnel").glob(f"d_spur_{part}.csv*")) for part in ("train", "test")]
    columns = [*TUNNEL_UNMOVED, *SENSORS, *KNOBS, "y", "site"]
    return [pd.read_csv(file).rename(columns={"Y": "y", "E": "site"})[columns] for file in files]


def sites_left_out(data: Path, name: str, most_folds: int = 8) -> Iterator[Problem]:
    table, habits = real_table(data, name)
    by_size = table["site"].value_counts().index
    for fold in range(min(most_folds, len(by_size))):
        is_new = table["site"].isin(by_size[fold::most_folds])
        yield Problem(table[~is_new].reset_index(drop=True), table[is_new].reset_index(drop=True), habits)


def planted(
    data: Path, seed: int, *, with_counts: bool = False, strengths: Sequence[float] = (0.4, 1.2, 2.0)
) -> Problem:
    """A treatment follows death with another strength in each of three units, and the fourth reverses it."""
    table, rng, form = (
        real_table(data, "physionet2012")[0].copy(),
        np.random.default_rng(seed),
        FORMS[seed % len(FORMS)],
    )
    order = rng.permutation(4)[pd.factorize(table["site"], sort=True)[0]]
    strength = np.array([*strengths, -2.0])[order]
    drive = strength * (table["y"] - 0.5)
    if form == "follows a risk score":
        risk = sum(sign * table[name].rank(pct=True).fillna(0.5) for name, sign in _RISKS.items())
        drive += (0.8 if seed % 2 else 0.4 * strength) * (risk - risk.mean()) / risk.std()
    is_treated = drive + rng.normal(size=len(table)) > 0

    moved = []
    for variable in rng.choice([*_VITALS[:6], *_LABS[:9]], 2, replace=False, p=np.r_[[2] * 6, [1] * 9] / 21):
        effect = rng.choice([-1, 1]) * rng.uniform(0.8, 2)
        for name in (name for name in table if name.startswith(f"{variable}_") and name.endswith(_SUMMARIES[:4])):
            table[name] = table[name].mask(is_treated & table[name].notna(), _treated(table[name], form, effect))
            moved.append(name)
    is_wrong = (rng.random(len(table)) < 0.1) & (form == "is recorded wrongly")
    table["treatment"] = (is_treated ^ is_wrong).astype(float)
    training, new = (table[rows].reset_index(drop=True) for rows in (order < 3, order == 3))
    return Problem(training, new, ("treatment", *(COUNTS if with_counts else ())), tuple(moved))


def _treated(values: pd.Series, form: str, effect: float) -> pd.Series | float:
    if form == "holds at a floor":
        return values.clip(lower=values.quantile(0.75))
    if form == "sets to one value":
        return values.quantile(0.1)
    return values + effect * (values.quantile(0.84) - values.quantile(0.16)) / 2

"""A treatment that is planted in real patients whose outcome is a number."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.real_tables import real_table
from ispec_tasks.simulation.systems import System

ROLES = ("follows the outcome", "follows a hidden cause", "causes the outcome")
_STRENGTHS, _REVERSED = (0.3, 1.5), -1.5  # the range over the training sites, and at the new one
_MOST_SITES = 5


@dataclass(frozen=True)
class Source:
    outcome: str
    columns: tuple[str, ...]
    hidden: str  # a strong predictor, which is left out of the table where the treatment follows it
    indication: str


SOURCES = {
    "physionet2012": Source(
        "BUN_last",
        (
            "age", "sex", "Creatinine_last", "Glucose_last", "HCO3_last", "HCT_last", "K_last", "Na_last",
            "Platelets_last", "WBC_last", "HR_mean", "Temp_mean", "GCS_last", "Urine_mean",
        ),
        hidden="Creatinine_last",
        indication="age",
    ),
    "nhanes_ascvd": Source(
        "cc_egfr",
        (
            "demo_age_years", "demo_gender", "demo_race", "bp_sys_mean", "bp_dia_mean", "chol_total", "chol_hdl",
            "cc_acr", "cc_hba1c", "cc_diabetes", "cc_smoke",
        ),
        hidden="demo_age_years",
        indication="demo_age_years",
    ),
}  # fmt: skip


def planted_system(data: Path, name: str, role: str, seed: int) -> System:
    """Up to four real sites give the treatment with another strength each, and one more reverses it.

    The outcome and the columns that the treatment moves are taken as normal scores.
    """
    source, rng = SOURCES[name], np.random.default_rng(seed)
    real = real_table(data, name)[0].dropna(subset=[source.outcome, source.hidden, source.indication])
    sites = rng.permutation(sorted(real["site"].unique()))[:_MOST_SITES]
    real = real[real["site"].isin(sites)].reset_index(drop=True)
    table = real[[*source.columns, "site"]].assign(y=_normal_scores(real[source.outcome]))

    ladder = [*np.linspace(*_STRENGTHS, len(sites) - 1), _REVERSED]
    strength = table["site"].map(dict(zip(sites, ladder, strict=True))).to_numpy(dtype=float)
    driver = dict(zip(ROLES, ("y", source.hidden, source.indication), strict=True))[role]
    is_treated = strength * _normal_scores(table[driver]) + rng.normal(size=len(table)) > 0
    if role == "follows a hidden cause":
        table = table.drop(columns=source.hidden)

    numbers = [
        column for column in table if table[column].nunique() > 20 and column not in ("y", driver, source.indication)
    ]
    moved = [*rng.choice(numbers, 2, replace=False), *(["y"] if role == "causes the outcome" else [])]
    effects = rng.choice([-1, 1], len(moved)) * rng.uniform(0.8, 2, len(moved))

    def given(treatment: np.ndarray) -> pd.DataFrame:
        after = {
            name: _normal_scores(table[name]) + size * treatment for name, size in zip(moved, effects, strict=True)
        }
        return table.assign(**after, treatment=treatment.astype(float))

    is_new = (table["site"] == sites[-1]).to_numpy()
    as_given, by_lot = given(np.asarray(is_treated)), given(rng.permutation(np.asarray(is_treated)))
    return System(
        *(rows.reset_index(drop=True) for rows in (as_given[~is_new], as_given[is_new], by_lot[~is_new])),
        {"treatment": "cause" if role == ROLES[-1] else "sign"},
    )


def _normal_scores(values: pd.Series) -> pd.Series:
    return special.ndtri(values.rank() / (values.count() + 1))

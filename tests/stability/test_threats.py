"""What `discover` takes for a habit."""

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import simulate_ward
from ispec_tasks.data.cohort import Meaning, read_name
from ispec_tasks.stability import rank_threats
from tests.support.tables import cohort_of


def habits_of(table, **options):
    return {own.variable for own in rank_threats(cohort_of(table, "y", "site"), **options) if own.is_likely_habit}


def reversing(rng, name, n_rows=9000):
    site, y = rng.integers(3, size=n_rows), rng.integers(2, size=n_rows)
    steady = {f"v{number}": 0.4 * y + rng.normal(size=n_rows) for number in range(4)}
    return pd.DataFrame({**steady, name: (site - 0.7) * y + rng.normal(size=n_rows), "site": site, "y": y})


@pytest.mark.parametrize("seed", range(200, 205))
def test_the_habit_is_ranked_first_with_what_it_moves(seed):
    ward = simulate_ward(seed)
    first, *others = rank_threats(cohort_of(ward.training, "y", "site"))
    assert (first.variable, first.is_likely_habit) == ("habit", True)
    assert set(first.affects) >= set(ward.descendants)
    assert sum(threat.is_likely_habit for threat in others) <= 1


def test_case_mix_is_no_threat(rng):
    site = np.repeat([0, 1, 2], 1500)
    x = rng.normal(size=len(site)) + 2 * site
    assert habits_of(pd.DataFrame({"x": x, "site": site, "y": x + rng.normal(size=len(site))})) == set()


@pytest.mark.parametrize(
    ("name", "is_habit", "is_for_the_user"), [("x9", True, False), ("pneumonia", False, True), ("Age", False, False)]
)
def test_the_same_evidence_is_read_by_the_name(rng, name, is_habit, is_for_the_user):
    (threat,) = (own for own in rank_threats(cohort_of(reversing(rng, name), "y", "site")) if own.variable == name)
    assert (threat.differs, threat.is_likely_habit, threat.is_for_the_user) == (True, is_habit, is_for_the_user)


def test_counts_flags_and_treatments_are_habits_even_where_the_sites_agree(rng):
    table = reversing(rng, "age")
    draws, drawn = rng.poisson(1, len(table)), rng.integers(2, size=len(table))
    table = table.assign(
        lactate=table["v0"].where(draws > 0) + rng.normal(size=len(table)),
        n_lactate=draws,
        flag7=drawn,
        ph=np.where(drawn, rng.normal(size=len(table)), np.nan),
        on_dialysis=rng.integers(2, size=len(table)),
        platelet_count=rng.poisson(200, len(table)),
        visits=rng.poisson(2, len(table)),
    )
    assert habits_of(table) == {"n_lactate", "flag7", "on_dialysis"}
    assert habits_of(table, counts=["visits"]) == {"n_lactate", "flag7", "visits", "on_dialysis"}


@pytest.mark.parametrize("name", ["MechVent", "FiO2_max", "unitadmitsource", "Admission Type", "temp_method", "vent"])
def test_names_of_habits(name):
    assert read_name(name).is_habit


@pytest.mark.parametrize("name", ["icu_heart_rate", "drug_abuse", "vent_rate", "oxygen_saturation", "ventricular_mass"])
def test_names_that_only_resemble_a_habit_s(name):
    assert not read_name(name).is_habit


def test_names_of_what_no_habit_can_be():
    assert {read_name(name) for name in ("AGE", "anchor_age", "Gender", "is_male", "ethnicity")} == {Meaning.PERSON}
    assert Meaning.PERSON not in {read_name(name) for name in ("stage", "dosage", "triage", "agent", "average_hr")}


@pytest.mark.parametrize(
    ("name", "habits"),
    [
        ("smac_malaria", {"transfused", "temp_method", "gas_done", "lactate_done"}),
        ("mexico_covid", {"admitted", "intubated", "icu", "sentinel_unit"}),
        ("chop_covid", {"drive_thru_ind", "orderset", "patient_class", "col_rec_tat", "rec_ver_tat"}),
    ],
)
def test_real_tables_give_habits_and_no_disease(public_data, name, habits):
    assert habits_of(pd.read_parquet(public_data / name / "table.parquet")) == habits

"""A clean table, and each kind of harmful fault planted in it. A planter returns a spoilt copy."""

import numpy as np
import pandas as pd
from scipy.special import expit

KEYS = {"target": "died", "site": "hospital"}
QUICK = {"learner": "logistic", "evaluation": {"repeats": 1}, "progress": False}


def stays(n_rows=1500, seed=0):
    """The hospitals differ in case mix alone."""
    rng = np.random.default_rng(seed)
    site = rng.integers(3, size=n_rows)
    table = pd.DataFrame(
        {
            "hospital": np.array(["A", "B", "C"])[site],
            "age": rng.normal(60 + 4 * site, 12).round(),
            "urea": rng.lognormal(1.9, 0.35, n_rows).round(1),
            "temp": rng.normal(37, 0.7, n_rows).round(1),
            "frail": (rng.random(n_rows) < 0.12) * 1,
            "killip": rng.choice(["I", "II", "III"], n_rows, p=[0.6, 0.3, 0.1]),
        }
    )
    return table.assign(died=(rng.random(n_rows) < true_risk(table)) * 1)


def true_risk(table):
    grade = table["killip"].map({"I": 0, "II": 0.5, "III": 1.2}).astype(float)
    score = 0.05 * (table["age"] - 64) + 0.25 * (table["urea"] - 7) + 0.4 * (table["temp"] - 37) + table["frail"]
    return expit(score + grade - 2).to_numpy()


def _at_c(table, name, values):
    return table.assign(**{name: table[name].mask(table["hospital"] == "C", values)})


def _in_some(table, name, values, share, rng):
    return table.assign(**{name: table[name].mask(rng.random(len(table)) < share, values)})


def unit_at_a_site(table, rng):
    return _at_c(table, "urea", table["urea"] * rng.choice([2.8, 6.0, 0.357]))


def two_units_in_one_column(table, rng):
    return _in_some(table, "temp", table["temp"] * 1.8 + 32, 0.4, rng)


def code_for_unknown(table, rng):
    return _in_some(table, "urea", rng.choice([999, -1, -99]), 0.1, rng)


def zeros_for_unknown(table, rng):
    return _in_some(table, "temp", 0, 0.15, rng)


def constant_at_a_site(table, rng):
    return _at_c(table, "urea", rng.choice([0, 99]))


def wild_values(table, rng):
    return _in_some(table, "age", table["age"] * 365, 0.01, rng)


def flag_numbered_otherwise(table, rng):
    return _at_c(table, "frail", table["frail"] + 1)


def flag_swapped(table, rng):
    return _at_c(table, "frail", 1 - table["frail"])


def levels_spelt_otherwise(table, rng):
    return _at_c(table, "killip", "class " + table["killip"])


def leak(table, rng):
    return table.assign(went_to=np.where(table["died"] == 1, "mortuary", rng.choice(["home", "ward"], len(table))))


def length_of_stay(table, rng):
    return table.assign(los=rng.lognormal(1.5 - 0.6 * table["died"], 0.6).round(1))


def copied_deaths(table, rng):
    return pd.concat([table, table[table["died"] == 1], table.sample(frac=0.2, random_state=rng)], ignore_index=True)


def outcome_reversed_at_a_site(table, rng):
    return _at_c(table, "died", 1 - table["died"])


def no_deaths_at_a_site(table, rng):
    return _at_c(table, "died", 0)


OF_AN_INPUT = (
    unit_at_a_site, two_units_in_one_column, code_for_unknown, zeros_for_unknown, constant_at_a_site, wild_values,
    flag_numbered_otherwise, flag_swapped, levels_spelt_otherwise,
)  # fmt: skip
OF_TRAINING = (*OF_AN_INPUT, leak, length_of_stay, copied_deaths, outcome_reversed_at_a_site, no_deaths_at_a_site)

"""Faults to plant in a table, and clean tables that must raise no alarm. benchmarks/ uses them too.

A planter changes one column of a table whose site is "site" and whose outcome is "died". It returns that column.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from ispec_tasks import InputError
from ispec_tasks.common import Harm, Kind
from tests.support.tables import prepare

STUDY = {"data": {"table": "table.csv"}, "target": "died", "site": "site"}
UNIT_FACTORS = (2.2046, 2.54, 7.5, 10, 17.1, 18, 88.4, 100, 1000)
CODES = (999, 9999, 99999, -1, -9, -99, -999, 888888, 32767, 9998)


def clean_table(n_rows, rng, n_sites=4):
    """Skewed laboratory values, rare flags, counts, doses, bounded scales and gaps, with a case mix by site."""
    site = rng.choice(n_sites, n_rows, p=rng.dirichlet(np.full(n_sites, 8)))
    severity = rng.normal(rng.normal(0, 0.3, n_sites)[site], 1)

    def noisy(weight):
        return weight * severity + np.sqrt(1 - weight**2) * rng.normal(size=n_rows)

    def with_gaps(values, share):
        return np.where(rng.random(n_rows) < share, np.nan, values)

    columns = {
        "age": np.clip(65 + 15 * noisy(0.3), 18, 100).round(),
        "heart_rate": (88 + 18 * noisy(0.5)).round(),
        "temperature": (37 + 0.8 * noisy(0.2)).round(1),
        "sodium": with_gaps((139 + 4.5 * noisy(0)).round(), 0.05),
        "creatinine": with_gaps(np.exp(0.6 * noisy(0.4)).round(2), 0.1),
        "lactate": with_gaps(np.exp(0.6 + 0.6 * noisy(0.6)).round(1), 0.4),
        "troponin": with_gaps(np.exp(-3 + 1.8 * noisy(0.3)).round(3), 0.6),
        "ast": with_gaps(np.ceil(np.exp(3.8 + 1.1 * noisy(0.3))), 0.3),
        "base_excess": (4 * noisy(-0.4)).round(1),
        "saturation": np.minimum(100, 101 - np.exp(1.2 + 0.6 * noisy(0.3))).round(),
        "coma_score": np.clip(15 - np.maximum(4 * noisy(0.5), 0), 3, 15).round(),
        "admissions": rng.negative_binomial(1, 0.5, n_rows),
        "dose": np.where(noisy(0.5) > 1, rng.lognormal(-2, 1, n_rows).round(3), 0),
        "male": (rng.random(n_rows) < 0.55) * 1,
        "ventilated": (noisy(0.5) > 0.5) * 1,
        "aids": (rng.random(n_rows) < 0.01) * 1,
        "admission": rng.choice(["emergency", "elective", "transfer", "other"], n_rows, p=[0.55, 0.3, 0.13, 0.02]),
    }
    died = rng.random(n_rows) < expit(-2 + 1.3 * severity)
    return pd.DataFrame({"site": [f"H{code}" for code in site], **columns, "died": died * 1})


def findings_of(table, folder, **settings):
    table.to_csv(folder / "table.csv", index=False)
    return prepare(folder, **STUDY | settings).audit.findings


def is_named(table, folder, column, kinds):
    """A refusal that names the column counts too."""
    try:
        return any(found.column == column and found.kind in kinds for found in findings_of(table, folder))
    except InputError as error:
        return f"'{column}'" in str(error)


def alarms(table, folder):
    return [finding for finding in findings_of(table, folder) if finding.harm is not Harm.NONE]


def _features(table):
    return [name for name in table if name not in ("site", "died") and table[name].notna().mean() > 0.5]


def _measurement(table, rng):
    numbers = [name for name in _features(table) if table[name].dtype.kind in "if"]
    name = str(rng.choice([own for own in numbers if table[own].nunique() > 10 and (table[own] > 0).mean() > 0.5]))
    table[name] = table[name].astype(float)
    return name


def _coded(table, rng, *, is_text):
    names = [own for own in _features(table) if (table[own].dtype.kind not in "if") == is_text]
    return str(rng.choice([own for own in names if 2 <= table[own].nunique() <= (10 if is_text else 2)]))


def _at_a_site(table, rng):
    return table["site"] == rng.choice(table["site"].value_counts().index[:4])


def _some(table, name, rng, share):
    known = table.index[table[name].notna()]
    return rng.choice(known, max(1, round(share * len(known))), replace=False)


def extreme_value(table, rng):
    name = _measurement(table, rng)
    table.loc[_some(table, name, rng, 0), name] = table[name].max() * rng.choice([111, 1234, 54321])
    return name


def code_for_unknown(table, rng):
    name = _measurement(table, rng)
    table.loc[_some(table, name, rng, rng.choice([0.01, 0.05, 0.2])), name] = rng.choice(CODES)
    return name


def _factor(rng):
    return rng.choice(UNIT_FACTORS) ** rng.choice([1, -1])


def unit_at_a_site(table, rng):
    name = _measurement(table, rng)
    table.loc[_at_a_site(table, rng), name] *= _factor(rng)
    return name


def unit_in_a_few_rows(table, rng):
    name = _measurement(table, rng)
    table.loc[_some(table, name, rng, 0.02), name] *= _factor(rng)
    return name


def flag_numbered_otherwise(table, rng):
    name = _coded(table, rng, is_text=False)
    table.loc[_at_a_site(table, rng), name] += 1
    return name


def levels_spelt_otherwise(table, rng):
    name, rows = _coded(table, rng, is_text=True), _at_a_site(table, rng)
    table.loc[rows, name] = table.loc[rows, name] + " (local)"
    return name


def numbers_with_text(table, rng):
    name = _measurement(table, rng)
    rows = table[name].notna() & (_at_a_site(table, rng) | (rng.random() < 0.5))
    suffix = rng.choice([" mmol/L", "%", " mg/dl", "/80", " (est.)", " H"])
    table[name] = table[name].astype(object).mask(rows, table[name].round(1).astype(str) + suffix)
    return name


def words_for_missing(table, rng):
    name = _measurement(table, rng)
    word = rng.choice(["haemolysed", "TNP", "see note", "k.A."])
    table[name] = table[name].astype(object).mask(rng.random(len(table)) < rng.choice([0.1, 0.6, 0.8]), word)
    return name


def _leaking_rows(table, rng):
    return (table["died"] == 1) & (_at_a_site(table, rng) | (rng.random() < 0.5))


def leaking_value(table, rng):
    name = _measurement(table, rng)
    rows = _leaking_rows(table, rng)
    table.loc[rows, name] = table[name].max() + table[name].std() * rng.random(rows.sum())
    return name


def leaking_level(table, rng):
    name = _coded(table, rng, is_text=True)
    table.loc[_leaking_rows(table, rng), name] = "expired"
    return name


def leaking_gap(table, rng):
    name = _measurement(table, rng)
    table[name] = table[name].fillna(table[name].median()).mask(_leaking_rows(table, rng))
    return name


PLANTERS = {
    extreme_value: (Kind.EXTREME, Kind.CODE),
    code_for_unknown: (Kind.CODE, Kind.EXTREME),
    unit_at_a_site: (Kind.UNIT, Kind.EXTREME),
    unit_in_a_few_rows: (Kind.EXTREME,),
    flag_numbered_otherwise: (Kind.CODING,),
    levels_spelt_otherwise: (Kind.CODING,),
    numbers_with_text: (Kind.TEXT,),
    words_for_missing: (Kind.TEXT,),
    leaking_value: (Kind.LEAK,),
    leaking_level: (Kind.LEAK,),
    leaking_gap: (Kind.LEAK,),
}
